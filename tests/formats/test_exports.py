"""What other programs export: tables whose ends must be found, and whole formats. See test_read.py."""

import gzip
import io
import json
import random

import networkx as nx
import openpyxl
import pandas as pd
import pytest
from files import save
from launch import on_ranks
from test_read import BACKEND, PATH, check_bad, check_good, check_labels, edges_of, graphml, parse

import gpm
from gpm.io.shards import read_graph
from gpm.io.text import source
from gpm.partition.comm import ALONE

KITE = [("ann", "bob"), ("bob", "cy"), ("cy", "ann"), ("cy", "dee"), ("dee", "ann"), ("dee", "zoë")]
KITE_TEXT = " ".join(map("-".join, KITE))


def table(header, row):
    """The kite, with `row` formatted by each edge's number and ends."""
    return header + "\n" + "".join(row.format(n=n, u=u, v=v) + "\n" for n, (u, v) in enumerate(KITE))


def workbook(*rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


PAYMENTS = table("hash,nonce,from_address,to_address,value", "0x{n}f,{n},{u},{v},1.5")
TWO_PAIRS = "from_user,to_user,from_account,to_account\na,b,1,2\nb,c,1,3\nc,a,1,2\nc,d,4,2\n"

TABLES = [
    ("a.csv", PAYMENTS, KITE_TEXT),
    (
        "a.csv",
        table("from_user,to_user,from_city,to_city", "{u},{v},x,x") + "zoë,al,x,y\n",
        KITE_TEXT + " zoë-al",
    ),
    ("a.csv", table("creationDate|Person1Id|Person2Id", "2012-01-1{n}T10:00|{u}|{v}"), KITE_TEXT),
    ("a.csv", table("id,weight,post,pre", "{n},0.{n}1,{v},{u}"), KITE_TEXT),
    ("a.csv", table("Time,Bank,Account,Bank,Account,Paid", "2022/09/0{n} 00:20,1,{u},2,{v},3.5"), KITE_TEXT),
    ("a.csv", table("row,start,end,who,whom", "{n},1{n},1{n},{u},{v}"), KITE_TEXT),
    ("a.tsv", table("#Id\tInteractor A\tInteractor B", "{n}\t{u}\t{v}"), KITE_TEXT),
    ("a.tsv", table("#Id\tInteractor A\tInteractor B", "{n}\t{u}\t{v}"), KITE_TEXT, {"columns": "1,2"}),
    ("a.tsv", table("V1\tV2", "{u}\t{v}"), KITE_TEXT, {"columns": "0,1"}),
    ("a.txt", table('"from" "to"', '"{n}" "{u}" "{v}"'), KITE_TEXT, {}, {"note": "row names"}),
    ("a.csv", PAYMENTS + "0x9,9,ann,,2.5\n", KITE_TEXT, {"skip_incomplete": True}, {"note": "skipped: 1"}),
    ("a.csv", ":START_ID(Person),:END_ID(City),:TYPE\n1,1,in\n", "Person:1-City:1-in"),
    ("a.csv", "0,11,12\n1,12,13\n2,13,14\n3,14,15\n4,15,11\n", "11-12 12-13 13-14 14-15 15-11"),
    ("a.csv", "id,name,manager_id\n1,ann,2\n2,bob,3\n3,cy,1\n4,di,3\n", "1-2 2-3 3-1 4-3"),
    ("a.csv", "id,parent_id,depth\n1,0,1\n2,1,2\n3,1,2\n4,2,3\n", "1-0 2-1 3-1 4-2"),
    ("a.csv", table("#Person,Friend", "{u},{v}"), KITE_TEXT, {}, {"note": "header"}),
    ("a.csv", table("Person,Friend,when", "{u},{v},2020-01-1{n}"), KITE_TEXT, {"columns": "0,1"}),
    ("a.csv", table("0,1", "{u},{v}"), KITE_TEXT),
    ("a.csv", "# target,source\n2,1\n3,2\n4,3\n", PATH),
    ("a.xlsx", workbook(("to", "from"), (2, 1), (3, 2), (4.0, 3)), PATH, {}, {"note": "sheet"}),
]

GEXF = """<?xml version="1.0"?>
<gexf xmlns="http://gexf.net/1.3"><graph defaultedgetype="directed">
<attributes class="node"><attribute id="0" title="type"><default>org</default></attribute></attributes>
<nodes><node id="1" label="é"><attvalues><attvalue for="0" value="gov"/></attvalues></node>
<node id="2" label="b"/></nodes>
<edges><edge source="1" target="2" label="x"/></edges></graph></gexf>
"""
DOT = """/* a comment */ strict digraph "g" {
  node [label=org]; rankdir = LR
  é [label="gov", shape=box]  // another
  é:port -> {b; "c d"} -> e [label=x];
}
"""
NODE_LINK = '{"directed": true,\n"nodes": [{"id": "é", "label": "x"}, {"id": 2}],\n'
NODE_LINK += '"links": [{"source": "é", "target": 2}]}\n'
TRIPLES = '# c\n<é> <p> <b> .\n<b> <q> <c> .\n<b> <name> "a \\" <x> ."@en .\n'
NAMED = '<graphml><key id="n" for="node" attr.name="name"/><graph><node id="n0"><data key="n">a</data></node>'
NAMED += '<node id="n1"><data key="n">b</data></node><edge source="n0" target="n1"/></graph></graphml>'

FORMATS = [
    ("a.csv", ",é,b,c\né,0,1,0\nb,1,0,2.5\nc,0,2.5,0\n", "é-b b-é b-c c-b", {}, {"directed": False}),
    ("a.txt", "0 1 0 0\n0 0 1 0\n0 0 0 1\n0 0 0 0\n", "0-1 1-2 2-3", {}, {"directed": True}),
    ("a.txt", "0 5 2 0\n5 0 7 0\n2 7 0 3\n0 0 3 0\n", "0-1 1-0 0-2 2-0 1-2 2-1 2-3 3-2"),
    ("a.txt", "2 3 0 0 0\n3 2 0 0 0\n0 0 2 0 0\n0 0 0 2 0\n0 0 0 0 2\n", "0-1 1-0 0-0 1-1 2-2 3-3 4-4"),
    ("a.adjlist", "# c\né b c\nb c\nd\n", "é-b é-c b-c", {}, {"ids": "é b d"}),
    ("a.sif", "é pp b c\nb pd c\nd\n", "é-b-pp é-c-pp b-c-pd", {}, {"ids": "é b d"}),
    ("a.sif", "a b\tbinds to\té\n", "a_b-é-binds_to"),
    ("a.net", '% c\n*Vertices 3\n1 "é a"\n2 b\n3 c\n*Arcs\n1 2 0.5\n*Edges\n2 3\n', "é_a-b b-c c-b"),
    ("a.net", "*vertices 3\n*edgeslist\n1 2 3\n", "1-2 1-3", {}, {"directed": False, "ids": "1 2 3"}),
    ("a.gexf", GEXF, "1-2-x", {}, {"directed": True, "ids": "1-gov 2-org"}),
    ("a.gexf", GEXF, "é-b-x", {"id_column": "label"}),
    ("a.json", NODE_LINK, "é-2", {}, {"directed": True, "ids": "é-x 2-"}),
    ("a.nt", TRIPLES, "é-b-p b-c-q", {}, {"directed": True, "note": "literal"}),
    ("a.dot", DOT, "é-b-x é-c_d-x b-e-x c_d-e-x", {}, {"directed": True, "ids": "é-gov b-org c_d-org e-org"}),
    ("a.graphml", NAMED, "a-b", {"id_column": "name"}, {"note": "name"}),
    ("a.graphml", NAMED, "n0-n1", {}, {"note": "--id-column"}),
]

REFUSED = [
    ("a.csv", TWO_PAIRS, "--columns from_user,to_user or --columns from_account,to_account"),
    ("a.csv", table("SUID,selected,name", "{n},false,{u} (pp) {v}"), "The columns are 'SUID', 'selected'"),
    ("a.csv", PAYMENTS + "0x9,9,ann,,2.5\n", "line 8: an id is empty (--skip-incomplete"),
    ("a.csv", ",a,b,c\na,0,1,0\nb,1,0,1\n", "3 columns, but 2 rows", {"format": "matrix"}),
    ("a.csv", ",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\nTotal,1,2,1\n", "looks like an adjacency matrix"),
    ("a.csv", ",A,B,C\na,0,1,0\nb,1,0,1\nc,0,1,0\n", "looks like an adjacency matrix"),
    ("a.csv", "a,b,c\n0,1,1\n1,0,1\n1,1,0\n", "looks like an adjacency matrix"),
    ("a.csv", "0,1,2,3\n0,1,1,0\n1,0,1,0\n1,1,0,1\n0,0,1,0\n", "looks like an adjacency matrix"),
    ("a.csv", '"","V1","V2","V3"\n"1",0,1,1\n"2",1,0,1\n"3",1,1,0\n', "looks like an adjacency matrix"),
    ("a.csv", table("employee,mate,from,to", "{u},{v},200{n},201{n}"), "--columns employee,mate"),
    ("a.txt", "31220 1 2\n31240 2 3\n31240 3 4\n31280 4 1\n", "--columns 1,2 or --columns 0,1"),
    ("a.sif", "a pp b\nc pp\n", "line 2: "),
    ("a.net", "*Vertices 2\n*Edges\n1 3\n", "line 3: expected a vertex number from 1 to 2"),
    ("a.net", f"*Vertices {10**12}\n", "vertices"),
    ("a.gexf", GEXF[:-9], "truncated"),
    ("a.json", NODE_LINK[:-3], "truncated"),
    ("a.json", '[{"from": 1}]', "not a node-link graph"),
    ("a.nt", "<a> <p> <b> .\n<a> <p>\n", "line 2: "),
    ("a.dot", DOT[:-2], "line 5: "),
    ("a.xlsx", workbook((1, 2))[:-40], "damaged"),
]

LABELS = [
    ("a\nb\n\nc\n", "1-a 2-b 3- 4-c", None),
    ("party\n5\n6\n", "1-5 2-6", None),
    ("name,key:ID,:LABEL\nAnn,7,Person\n", "7-Person", None),
]


def check_all(folder):
    for check, cases in ((check_good, TABLES + FORMATS), (check_bad, REFUSED), (check_labels, LABELS)):
        for case in cases:
            check(folder, *case)


@pytest.mark.parametrize("case", TABLES + FORMATS, ids=range(len(TABLES + FORMATS)))
def test_read_right(tmp_path, case):
    check_good(tmp_path, *case)


@pytest.mark.parametrize("case", REFUSED, ids=range(len(REFUSED)))
def test_refused_by_cause(tmp_path, case):
    check_bad(tmp_path, *case)


@pytest.mark.parametrize("case", LABELS, ids=range(len(LABELS)))
def test_label_file(tmp_path, case):
    check_labels(tmp_path, *case)


@pytest.mark.parametrize("ranks", [3])
def test_on_ranks(tmp_path, ranks):
    on_ranks(ranks, check_all, str(tmp_path))


@pytest.mark.parametrize("case", FORMATS, ids=range(len(FORMATS)))
def test_however_it_was_saved(tmp_path, case):
    name, text, *rest = case
    spellings = [text.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")]
    spellings += [text.replace("\n", end) for end in ("\r\n", "\r")] + [text.rstrip("\n")]
    spellings += [gzip.compress(text.encode())] + ([] if "<gexf" in text else [text.encode("cp1252")])
    for content in spellings:
        check_good(tmp_path, name, content, *rest)


def test_mutations_give_only_our_errors(tmp_path):
    draw, outcomes = random.Random(0), set()
    for name, content, *_ in (TABLES + FORMATS) * 40:
        data = bytearray(content.encode() if isinstance(content, str) else content)
        for _ in range(draw.randint(1, 3)):
            place, other = draw.randrange(len(data)), draw.randrange(len(data))
            piece = draw.choice(
                [b"", draw.randbytes(1), data[other : other + 9], *b'" \n , < { 0 *'.split(b" ")]
            )
            data[place : place + draw.randrange(4)] = piece
        try:
            read_graph(save(tmp_path, name, bytes(data)), ALONE, BACKEND)
            outcomes.add("read")
        except gpm.InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("suffix", ["adjlist", "gexf", "net", "json", "graphml"])
def test_what_networkx_writes(tmp_path, suffix, kind):
    host, path = kind(nx.gnm_random_graph(300, 2000, seed=1, directed=True)), tmp_path / f"g.{suffix}"
    if suffix == "json":
        path.write_text(json.dumps(nx.node_link_data(host, edges="edges")))
    else:
        getattr(nx, "write_pajek" if suffix == "net" else f"write_{suffix}")(host, path)
    graph = gpm.load(path, directed=host.is_directed() if suffix == "adjlist" else None)
    edges = graph.to_arrow()[1].to_pydict()
    assert graph.directed == host.is_directed() and graph.num_vertices == 300
    assert nx.utils.edges_equal(kind(zip(*edges.values(), strict=True)).edges, host.edges)


def test_plain_graphml_reads_as_any_other(tmp_path):
    """Runs of plain elements skip the XML parser. Single quotes keep the same elements out of such runs."""
    draw, elements = random.Random(0), []
    for number in range(3000):
        data = draw.choice(["", '<data key="labelE"> x </data>', '<data key="w">1</data>'])
        edge = f'<edge source="{number}" target="é{draw.randrange(99)}">{data}</edge>\n'
        odd = [f"<!-- {edge * 3} -->", f"<desc><![CDATA[{edge * 3}]]></desc>", edge.replace("é", "&amp;")]
        elements.append(edge if draw.random() < 0.99 else draw.choice(odd))
    plain, quoted = (
        edges_of(read_graph(save(tmp_path, "a.graphml", graphml(body)), ALONE, BACKEND))
        for body in ("".join(elements), "".join(elements).replace('"', "'"))
    )
    assert plain == quoted and len(plain) > 2900


def test_a_guess_among_many_columns_warns(tmp_path):
    path = save(tmp_path, "a.csv", table("who,whom,note,paid", "{u},{v},n{n},{n}.5"))
    with pytest.warns(gpm.GpmWarning, match="--columns who,whom"):
        assert gpm.load(path).count("triangle").matches == 2


def test_one_id_space_leaves_the_ids_alone(tmp_path):
    edges = save(tmp_path, "e.csv", ":START_ID(Person),:END_ID(Person)\n1,2\n")
    labels = save(tmp_path, "n.csv", "name,:ID(Person),:LABEL\nAnn,1,a\nBob,2,b\n")
    assert gpm.load(edges, labels).to_arrow()[0].to_pydict() == {"id": [1, 2], "label": ["a", "b"]}


def test_frames_follow_the_same_rules():
    frame = pd.read_csv(io.StringIO(PAYMENTS + "0x9,9,ann,,2.5\n"))
    frame["from_address"] = frame["from_address"].str.pad(6)
    with pytest.raises(gpm.InputError, match="skip_incomplete"):
        gpm.Graph.from_dataframe(frame)
    edges = gpm.Graph.from_dataframe(frame, directed=True, skip_incomplete=True).to_arrow()[1]
    assert sorted(zip(*edges.to_pydict().values(), strict=True)) == parse(KITE_TEXT)
    with pytest.raises(gpm.InputError, match=r"several pairs.* say source='from_\w+', target='to_"):
        gpm.Graph.from_dataframe(pd.read_csv(io.StringIO(TWO_PAIRS)))
    with pytest.raises(gpm.InputError, match=r"adjacency matrix.* Graph\.from_scipy"):
        gpm.Graph.from_dataframe(nx.to_pandas_adjacency(nx.gnm_random_graph(40, 99, seed=1), dtype=int))
    spaced = gpm.Graph.from_dataframe(pd.DataFrame({":START_ID(Person)": [1, 2], ":END_ID(City)": [1, 1]}))
    assert (spaced.num_vertices, spaced.num_edges) == (3, 2)
    with pytest.warns(gpm.GpmWarning, match="directed=True"):
        gpm.Graph.from_dataframe(pd.DataFrame({"Source": [1], "Target": [2], "Type": ["Directed"]}))
    months = pd.Series(pd.period_range("2020-01", periods=2, freq="M"))
    assert gpm.Graph.from_edges([0], [1], months).to_arrow()[0]["label"].to_pylist() == ["2020-01", "2020-02"]


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "LONGEST_LINE", 1 << 20)
    check_bad(tmp_path, "a.txt", "1 2\n" * 99_999 + "3" * (4 << 20), "line 100000: ")
