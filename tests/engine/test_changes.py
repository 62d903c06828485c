"""Graphs that change: add, drop and not_in."""

import datetime
import gc
import warnings
import weakref

import change_checks
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from compare import rows_of
from launch import TESTS, on_ranks

import gpm
from gpm.api.graph import engine_of, version_of
from gpm.changes import segments
from gpm.partition.ids import IdDirectory
from gpm.partition.tables import allgather_table

RING = """(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.time < y.time AND y.time < z.time
          AND z.time - x.time <= duration("P3D") RETURN x, y, z"""


@pytest.mark.parametrize(("ranks", "first", "count"), [(1, 0, 30), (2, 101, 4), (3, 200, 2), (4, 301, 1)])
def test_random_cases(ranks, first, count):
    on_ranks(ranks, change_checks.random_cases, first, count)


@pytest.mark.parametrize(("ranks", "first", "count"), [(1, 0, 80), (2, 100, 4)])
def test_streams_of_edges(ranks, first, count):
    on_ranks(ranks, change_checks.streams, first, count)


def test_a_count_of_new_matches_takes_no_other_texts_edges(monkeypatch):
    monkeypatch.setattr(IdDirectory, "words", property(lambda own: np.zeros(len(own.ids), np.uint64)))
    old = gpm.Graph.from_edges(["a", "b"], ["b", "c"], dict.fromkeys("abcd", "x"))
    for end, count in ("a", 1), ("d", 0), ("e", 0):
        new = old.add({"source": ["c"], "target": [end]})
        assert new.count("(a:x)--(:x)--(:x)--(a)", not_in=old).matches == count


def test_a_query_leaves_no_arrays_to_the_collector(paid):
    gc.collect()
    gc.disable()
    try:
        new = paid.add(batch())
        held = weakref.ref(version_of(new).parts[-1].segment.columns)
        assert listed(new, "(a)-[x]->(b)-[y]->(c) WHERE x.amount < y.amount RETURN x", not_in=paid) == [(2,)]
        assert len(new.query("MATCH (a)-[x]->(b) WHERE EXISTS { (b)-->() } RETURN a").read_all()) == 3
        whole = weakref.ref(engine_of(new).columns)
        del new
        assert held() is None and whole() is None
    finally:
        gc.enable()


@pytest.fixture
def paid():
    edges = {"payer": [1, 2], "payee": [2, 3], "amount": [5, 7], "note": [None, None]}
    nodes = {"id": [1, 2], "label": ["firm", "bank"], "age": [30, None]}
    with pytest.warns(gpm.GpmWarning, match="without a label"):
        return gpm.Graph.from_dataframe(edges, "payee", "payer", directed=True, nodes=nodes, attributes=True)


def batch(**columns):
    return {"amount": [1], "note": ["x"], "payer": [3], "payee": [1]} | columns


def listed(graph, text, **options):
    return sorted(rows_of(graph.match(text, **options).read_all()))


def test_a_batch_is_read_as_the_first_table_was(paid):
    new = paid.add(batch(amount=[1.5]), {"id": [2, 3], "label": [None, "firm"], "age": [40, 50]})
    text = "(a)-[x]->(b) RETURN x, a, b, x.amount, x.note, b.age"
    assert listed(new, text, not_in=paid) == [(2, 1, 3, 1.5, "x", 50)]
    assert listed(new, text) == [(0, 2, 1, 5, None, 30), (1, 3, 2, 7, None, 40), (2, 1, 3, 1.5, "x", 50)]
    assert (new.labels, paid.labels) == ({"bank": 1, "firm": 2}, {"bank": 1, "firm": 1})
    assert listed(paid, "(a) WHERE a.age IS NULL", not_in=new) == [(2,), (3,)]


@pytest.mark.parametrize(
    ("edges", "nodes", "message"),
    [
        (batch(extra=[1]), None, "no edge attribute 'extra'"),
        ({"payer": [3], "payee": [1], "note": ["x"]}, None, "lack the graph's column 'amount'"),
        ({"from": [3], "to": [1], "amount": [1], "note": ["x"]}, None, "payee"),
        (batch(amount=["much"]), None, "'amount' holds int64, but text"),
        (batch(payer=["ann"]), None, "ids are integers, unlike 'ann'"),
        (batch(payer=[None]), None, "missing"),
        (batch(), {"id": [1], "label": ["bank"]}, "vertex 1 has two labels"),
        (batch(), {"id": [1], "age": [31]}, "vertex 1 has two values of 'age'"),
        (batch(), {"id": [1], "height": [2]}, "no vertex attribute 'height'"),
        (batch(), "nodes.csv", "both be files"),
        (7, None, "table"),
    ],
)
def test_a_bad_batch_is_refused_and_changes_nothing(paid, edges, nodes, message):
    before = paid.to_arrow()
    with pytest.raises(gpm.InputError, match=message):
        paid.add(edges, nodes)
    assert paid.to_arrow() == before
    assert listed(paid.add(batch()), "(a)-[x]->(b) RETURN x", not_in=paid) == [(2,)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "either a condition"),
        (("amont < 3",), "nearest: 'amount'"),
        (("x.amount < 3",), "name alone"),
        (("amount < 3 3",), "expected the end"),
        (("amount < $least",), "no value for the parameter"),
        (("amount + 1",), "true or false|condition"),
        (({"source": [1]},), "edges="),
    ],
)
def test_a_bad_condition_is_refused(paid, arguments, message):
    with pytest.raises(gpm.InputError, match=message):
        paid.drop(*arguments)


def test_one_graph_must_stem_from_the_other(paid):
    one, other = paid.add(batch()), paid.add(batch(payer=[2]))
    for graph, stranger in (one, other), (other.drop("amount > 6"), one), (paid, gpm.generate_rmat(3)):
        with pytest.raises(gpm.InputError, match="stems from"):
            graph.count("(a)--(b)", not_in=stranger)
    assert listed(other.drop("amount > 6"), "(a)-->(b)", not_in=paid) == [(1, 2)]
    assert not one.exists("(a)--(b)", not_in=one)


def test_a_files_cells_are_read_as_the_graphs_were(tmp_path):
    (tmp_path / "a.csv").write_text("source;target;day;sum;code\nann;7;31/12/2024;1.234,50;x1\n")
    (tmp_path / "b.csv").write_text("source;target;day;sum;code\n7;8;03/04/2025;1,250;007\n")
    (tmp_path / "c.csv").write_text("source;target;day;sum;code\n7;8;03/04/2025;1;x\n8;9;soon;2;y\n")
    gpm.load(tmp_path / "a.csv", directed=True, attributes=True).save(tmp_path / "store")
    old = gpm.load(tmp_path / "store")
    (row,) = listed(old.add(tmp_path / "b.csv"), "(a)-[x]->(b) RETURN a, x.day, x.sum, x.code", not_in=old)
    assert row == ("7", datetime.date(2025, 4, 3), 1.25, "007")
    (tmp_path / "d.csv").write_text("Source;Target;DAY;Sum;code\n7;8;NA;NA;NA\n")
    text = "(a)-[x]->(b) RETURN x.day, x.sum, x.code"
    assert listed(old.add(tmp_path / "d.csv"), text, not_in=old) == [(None, None, "NA")]
    with pytest.raises(gpm.InputError, match=r"c\.csv, line 3"):
        old.add(tmp_path / "c.csv")


@pytest.mark.parametrize(
    ("first", "columns", "more"),
    [
        ("payee,payer\n2,1\n", "payer,payee", "4,3\n"),
        ("payee,payer\n2,1\n", "payer,payee", "x,y\n4,3\n"),
        ("target,source\n2,1\n", None, "4,3\n"),
        ("one,other\n1,2\n", None, "other,more\n4,3\n"),
    ],
)
def test_unknown_names_turn_no_arc_round(tmp_path, first, columns, more):
    (tmp_path / "a.csv").write_text(first)
    (tmp_path / "b.csv").write_text(more)
    gpm.load(tmp_path / "a.csv", directed=True, columns=columns).save(tmp_path / "store")
    old = gpm.load(tmp_path / "store")
    with pytest.raises(gpm.InputError, match="no column is called"):
        old.add(tmp_path / "b.csv")
    assert listed(old.add(tmp_path / "b.csv", columns="1,0"), "(a)-->(b)") == [(1, 2), (3, 4)]
    assert gpm.load(tmp_path / "a.csv", columns=columns).add(tmp_path / "b.csv").num_edges == 2


def test_no_number_is_used_twice_after_a_store(paid, tmp_path):
    paid.add(batch()).drop("amount <> 7").save(tmp_path / "store")
    assert listed(gpm.load(tmp_path / "store").add(batch()), "(a)-[x]->(b) RETURN x, a") == [(1, 3), (3, 1)]


def test_a_graph_may_begin_empty():
    empty = gpm.Graph.from_edges([], [])
    graph = empty.add({"source": ["a", "b"], "target": ["b", "c"]}).add({"source": ["c"], "target": ["a"]})
    assert graph.count("triangle", not_in=empty).matches == 1 and graph.num_edges == 3


def test_the_columns_have_their_types_when_nothing_is_new():
    old = gpm.Graph.from_edges(["a"], ["b"], attributes={"amount": [1.5]})
    text = "(a)-[x]-(b)--(c) RETURN a, x, x.amount"
    new = old.add({"source": ["c"], "target": ["d"], "amount": [2]})
    found = new.match(text, not_in=old).read_all()
    assert len(found) == 0 and found.schema == new.match(text).schema


@pytest.mark.parametrize("kind", [pa.int64(), pa.float32(), pa.decimal128(30, 2), pa.decimal256(60, 30)])
@pytest.mark.parametrize("window", ["y.t - x.t <= 3", "x.t + 3 >= y.t", "y.t = x.t + 2", "y.t - 4 < x.t"])
def test_a_window_loses_no_match(kind, window, monkeypatch):
    monkeypatch.setattr(segments, "ZONE", 8)
    random, text = (
        np.random.default_rng(0),
        f"(a)-[x]->(b)-[y]->(c) WHERE x.t <= y.t AND {window} RETURN x, y",
    )
    times = pa.array(np.arange(300) // 4 + random.integers(6, size=300), mask=random.random(300) < 0.1)
    edges = pa.table([*random.integers(8, size=(2, 300)), times.cast(kind)], names=["source", "target", "t"])
    old = gpm.Graph.from_dataframe(edges[:280], directed=True, attributes=True)
    new = old.add(edges[280:])
    found = listed(new, text, not_in=old)
    assert found == sorted({*listed(new, text)} - {*listed(old, text)}) != []


def test_only_a_label_that_the_whole_graph_lacks_is_warned_of(paid):
    new = paid.add(batch(), {"id": [3], "label": ["shop"]})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert new.count("(a:firm)-->(b:shop)", not_in=paid).matches == 1
    with pytest.warns(gpm.GpmWarning, match="no label 'shops'"):
        new.count("(a:firm)-->(b:shops)", not_in=paid)


def test_a_timeout_never_looks_complete(paid):
    new = paid.add(batch())
    for options in {}, {"induced": True}:
        assert not new.count("cycle:3", not_in=paid, timeout=0, **options).complete
    solution = new.prune("triangle", not_in=paid, timeout=0)
    assert not solution.exact and not solution.complete and solution.sizes.vertices == 3
    with pytest.raises(gpm.SearchTimeout):
        new.match("triangle", not_in=paid, timeout=0).read_all()


def test_a_stream_of_transfers_gives_each_ring_once():
    accounts, transfers = gpm.generate_transfers(60_000)
    options = {"nodes": accounts, "directed": True, "attributes": True}
    graph = gpm.Graph.from_dataframe(transfers[:30_000], **options)
    found, base = listed(graph, RING), weakref.ref(engine_of(graph).dataset)
    late = np.random.default_rng(0).permutation(np.arange(58_000, 60_000))
    transfers = pa.concat_tables([transfers[:58_000], transfers.take(late)])
    for start in range(30_000, 60_000, 1000):
        graph, old = graph.add(transfers[start : start + 1000]), graph
        found += listed(graph, RING, not_in=old)
        assert len(version_of(graph).parts) <= 4
    assert sorted(found) == listed(gpm.Graph.from_dataframe(transfers, **options), RING) and len(found) > 10
    cut = transfers["time"][45_000].as_py()
    recent = graph.drop("time < $old", {"old": cut})
    kept = set(np.flatnonzero(pc.greater_equal(transfers["time"], cut)).tolist())
    assert listed(graph, RING, not_in=recent) == sorted(row for row in found if not kept.issuperset(row))
    del graph, old
    gc.collect()
    assert base() is None and recent.num_vertices == len(accounts)


def check_released_stores(folder):
    for name in sorted(path.name for path in (TESTS / "fixtures").glob("store-*")):
        old = gpm.load(TESTS / "fixtures" / name)
        edges = old.to_arrow()[1]
        turned = edges.rename_columns(["target", "source", *edges.column_names[2:]])
        old.add(turned).save(f"{folder}/{name}")
        arcs = {row[:2] for row in rows_of(allgather_table(edges, engine_of(old).comm))}
        new = gpm.load(f"{folder}/{name}")
        assert new.count("(a)-->(b)").matches == len(arcs | {arc[::-1] for arc in arcs}) > len(arcs)
        assert (new.labels, new.edge_attributes) == (old.labels, old.edge_attributes)


@pytest.mark.parametrize("ranks", [1, 2])
def test_stores_of_every_released_version_can_be_added_to(tmp_path, ranks):
    on_ranks(ranks, check_released_stores, str(tmp_path))
