"""Row numbers, ends and labels on the way in; warnings; and text on the way out."""

import datetime
import warnings
from decimal import Decimal
from unittest import mock

import igraph
import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
from files import parquet, save
from launch import on_ranks

import gpm
from gpm import cli
from gpm.io.text import source
from gpm.partition.comm import world
from gpm.partition.tables import allgather_table


def rows_of(graph, pattern):
    table = allgather_table(graph.match(pattern).read_all(), world())
    return sorted(zip(*table.to_pydict().values(), strict=True))


def check_row_numbers(folder):
    sources = [None if row % 7 in (0, 3) or 40 < row < 60 else row for row in range(100)]
    targets = [row + 1000 for row in range(100)]
    lines = [f"{'' if one is None else one},{other}\n" for one, other in zip(sources, targets, strict=True)]
    text = "source,target\n" + "".join(lines[:20]) + "\n# a comment\nsource,target\n" + "".join(lines[20:])
    options = {"directed": True, "attributes": [], "skip_incomplete": True}
    with mock.patch.object(source, "BLOCK_BYTES", 100):
        graphs = [gpm.load(save(folder, "t.csv", text), **options)]
    for shard, part in enumerate((slice(0, 45), slice(45, 55), slice(55, 100))):
        ends = {"source": pa.array(sources[part], pa.int64()), "target": targets[part]}
        save(folder, f"shards/{shard}.parquet", parquet(group=16, **ends))
    mine = slice(*(100 * rank // world().size for rank in (world().rank, world().rank + 1)))
    frame = pa.table({"source": sources, "target": targets})[mine]
    graphs += [gpm.load(f"{folder}/shards", **options), gpm.Graph.from_dataframe(frame, **options)]
    graphs[0].save(f"{folder}/store")
    graphs += [gpm.load(f"{folder}/store"), gpm.load(f"{folder}/store", labels="degree")]
    expected = [(row, row) for row in sources if row is not None]
    for graph in graphs:
        assert rows_of(graph, "(a)-[x]->(b) RETURN a, x") == expected
        edges = graph.rank("(a)-->(b)").gather().edges.to_pydict()
        assert sorted(zip(edges["source"], edges["row"], strict=True)) == expected


@pytest.mark.parametrize("ranks", [1, 3])
def test_skipped_rows_keep_their_numbers(tmp_path, ranks):
    on_ranks(ranks, check_row_numbers, str(tmp_path))


def test_numbers_that_are_not_the_inputs_get_a_warning():
    with pytest.warns(gpm.GpmWarning, match="numbers of 'x' are not those of the input"):
        gpm.Graph.from_edges([2, 1], [1, 0], directed=True).match("(a)-[x]->(b) RETURN x")


@pytest.mark.filterwarnings("ignore:.*were guessed")
@pytest.mark.parametrize(
    ("name", "text", "edges"),
    [
        ("a.sif", "source\tinteraction\ttarget\np\tbinds\tq\tr\n", ["pq", "pr"]),
        ("a.sif", "# made up\nNode1 Type Node2\np pp q\n", ["pq"]),
        ("a.sif", "PARTICIPANT_A\tINTERACTION_TYPE\tPARTICIPANT_B\tDATA_SOURCE\np\tpp\tq\tr\n", ["pq"]),
        ("a.sif", "BRCA1 pp BRCA2\np pp q\n", ["BRCA1BRCA2", "pq"]),
        ("a.sif", "TF interaction target\np pp q\n", ["pq"]),
        ("a.csv", "source,target,from_account,to_account\nEUR,EUR,p,q\nEUR,EUR,q,r\n", ["pq", "qr"]),
        ("a.sif", "u pp v\n", ["uv"]),
        ("a.csv", "from_till_id,from_account_id,to_till_id,to_account_id\n1,p,3,q\n2,q,4,r\n", ["pq", "qr"]),
        ("a.csv", "src_batch_id,dst_batch_id,src_firm,dst_firm\n1,3,p,q\n2,4,q,r\n", ["pq", "qr"]),
        ("a.csv", "from_account,to_account,from_bank,to_bank\np,q,A,B\nr,s,B,A\n", ["pq", "rs"]),
        ("a.csv", "source,target,amount\np,p,1\nq,q,2\n", []),
        ("a.csv", "from_account,to_account,amount\np,p,1\nq,q,2\n", []),
    ],
)
def test_headers_and_ends(tmp_path, name, text, edges):
    graph = gpm.load(save(tmp_path, name, text), directed=True)
    assert [a + b for a, b in rows_of(graph, "(a)-->(b) RETURN a, b")] == edges


@pytest.mark.parametrize(
    ("keys", "data"), [('<key id="labels" for="node" attr.name="labels"/>', True), ("", True), ("", False)]
)
def test_labels_that_neo4j_exports(tmp_path, keys, data):
    nodes = "".join(
        f'<node id="{name}" labels="{labels}">' + f'<data key="labels">{labels}</data>' * data + "</node>\n"
        for name, labels in (("p", ":Firm"), ("q", ":Firm:Listed"), ("r", ":Bank"))
    )
    edges = '<edge source="q" target="r" label="OWES"/>'
    text = f'<graphml>{keys}<graph edgedefault="directed">{nodes}{edges}</graph></graphml>'
    graph = gpm.load(save(tmp_path, "a.graphml", text))
    assert graph.labels == {"Bank": 1, "Firm": 2, "Listed": 1} and graph.edge_labels == ["OWES"]
    nodes = save(tmp_path, "nodes.csv", "id,_labels\nq,:Firm:Listed\nr,a:b\n")
    assert gpm.load(save(tmp_path, "a.csv", "q,r\n"), nodes=nodes).labels == {
        "Firm": 1,
        "Listed": 1,
        "a:b": 1,
    }


def test_a_pattern_that_loses_its_labels_is_warned_of():
    network, pattern = nx.path_graph(3), nx.path_graph(2)
    nx.set_node_attributes(network, "gov", "sector")
    graph = gpm.Graph.from_networkx(network, label="sector")
    nx.set_node_attributes(pattern, 5, "size")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        graph.count(pattern)
    for name, value in ("sector", "unheard of"), ("branch", "gov"), ("type", "other"):
        labelled = pattern.copy()
        nx.set_node_attributes(labelled, value, name)
        for given in (labelled, igraph.Graph.from_networkx(labelled)):
            with pytest.warns(gpm.GpmWarning, match=f"label='{name}'"):
                graph.count(given)


DIAMOND = "(a)-[x]->(b)-[y]->(d), (a)-[u]->(c)-[v]->(d) WHERE "
FAN = "(a)-[x]->(d), (b)-[y]->(d), (c)-[u]->(d) WHERE "


@pytest.mark.parametrize(
    ("pattern", "times"),
    [
        (DIAMOND + "x.t < y.t AND u.t < v.t", 2),
        (DIAMOND + "x.t < y.t AND v.t > u.t AND x.t + u.t > 0", 2),
        (DIAMOND + "x.t < y.t AND u.t <= v.t", 1),
        (DIAMOND + "x.t < y.t AND u.t < v.t AND x.t > 0", 1),
        (FAN + "x.t <> y.t AND y.t <> u.t AND u.t <> x.t", 6),
        (FAN + "x.t + y.t + u.t > 9", 6),
        (FAN + "x.t < y.t AND y.t < u.t", 1),
        ("(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.t < y.t < z.t", 1),
        ("(a)--(b)--(c) WHERE a.id <> c.id", 2),
    ],
)
def test_symmetric_conditions_are_warned_of_with_a_remedy_that_works(pattern, times):
    ends = np.array(list("pqrstuv"))[np.random.default_rng(0).integers(7, size=(2, 40))]
    graph = gpm.Graph.from_edges(*ends, directed=True, attributes={"t": range(40)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        matches = graph.count(pattern).matches
        graph.count(pattern, homomorphic=True), graph.prune(pattern), graph.match(f"{pattern} RETURN a")
        assert len(caught) == (times > 1) and matches
        if caught:
            assert f"counts as {times} matches" in str(caught[0].message)
            remedy = str(caught.pop().message).partition(" add ")[2]
            assert graph.count(f"{pattern} {remedy}").matches * times == matches and not caught


def test_a_prune_that_times_out_has_been_checked_locally():
    accounts, transfers = gpm.generate_transfers(50_000)
    graph = gpm.Graph.from_dataframe(transfers, nodes=accounts, directed=True, attributes=True)
    fan = ", ".join(f"(p{i})-[x{i}]->(t)" for i in range(8)) + " WHERE "
    fan += " < ".join(f"x{i}.time" for i in range(8)) + ' AND x7.time - x0.time <= duration("P7D")'
    for pattern in (fan, "(a:firm)-[*2..5]->(b:bank)-[x]->(c), (a)-[y]->(d) WHERE x.time = y.time"):
        local = graph.prune(pattern, until="local")
        with mock.patch("gpm.engine.executor.LEAST_GRACE", 600):  # however slow the machine is
            late = graph.prune(pattern, timeout=1e-9)
        assert not late.complete and late.sizes == local.sizes and late.sizes.vertices < graph.num_vertices


def test_formulas_for_a_spreadsheet(tmp_path, capsys):
    texts = ["=1+1", "@SUM(A1)", "-2+3", " +cmd", "-5.5", "-", "a=b"]
    lines = "".join(f'{row},{row + 1},-1,"{text}"\n' for row, text in enumerate(texts))
    path = str(save(tmp_path, "t.csv", "source,target,n,note\n" + lines))
    command = ["match", path, "(a)-[x]->(b) RETURN x.note AS `=h`, x.n", "--directed", "-q"]
    assert cli.run(command) == 0
    plain = capsys.readouterr()
    assert plain.err.count("--spreadsheet") == 1 and "'" not in plain.out
    assert cli.run([*command, "--spreadsheet"]) == 0
    safe = capsys.readouterr()
    expected = [f"'{text},-1" for text in texts[:4]] + [f"{text},-1" for text in texts[4:]]
    assert not safe.err and sorted(safe.out.splitlines()) == sorted(["'=h,x.n", *expected])
    solution = gpm.Graph.from_edges(["=a"], ["=b"]).prune("(a)--(b)")
    with pytest.warns(gpm.GpmWarning, match="spreadsheet=True") as caught:
        solution.write(tmp_path / "out", "csv")
    solution.write(tmp_path / "out", "csv", spreadsheet=True)
    assert len(caught) == 1 and (tmp_path / "out" / "edges.csv").read_text().count("'=") == 2


def test_the_way_to_graphml_takes_any_column(tmp_path):
    columns = {
        "time": [datetime.datetime(2024, 1, 2, 3)],
        "paid": [Decimal("0.10")],
        "tags": [[1, 2]],
        "n": [5],
    }
    solution = gpm.Graph.from_edges([0], [1], attributes=columns).prune("(a)--(b)")
    nx.write_graphml(solution.to_networkx(roles="text"), tmp_path / "a.graphml")
    solution.to_igraph(roles="text").write_graphml(str(tmp_path / "b.graphml"))
    for name in ("a.graphml", "b.graphml"):
        ((*_, values),) = nx.read_graphml(tmp_path / name).edges(data=True)
        assert values == {"time": "2024-01-02 03:00:00.000000", "paid": "0.10", "tags": "[1, 2]", "n": 5}
