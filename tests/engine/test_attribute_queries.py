"""What the random cases leave out: refusals, limits, threads, and text that looks like something else."""

import itertools
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from compare import world
from launch import on_ranks

import gpm
from gpm.api.graph import engine_of
from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.engine.attributes import evaluator
from gpm.engine.joining import tables
from gpm.partition.arrays.basics import compress
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.arrays.vectors import flags_of
from gpm.planner.tuning import Tuning

TRICKY = ["007", "7", "=1+1", '" OR true //', "<b>$x$</b>", "NaN"]
RING = "(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.time < y.time < z.time"


def graph_of(edges, nodes=None, **options):
    nodes = None if nodes is None else pa.table(nodes)
    options = {"directed": True, "attributes": True} | options
    return gpm.Graph.from_dataframe(pa.table(edges), "source", "target", nodes=nodes, **options)


def payments(**options):
    edges = {
        "source": [0, 1, 2, 0, 3, 4],
        "target": [1, 2, 0, 1, 4, 5],
        "time": [1, 2, 3, 4, 5, 2**62],
        "memo": TRICKY,
    }
    return graph_of(edges, {"id": range(6), "name": TRICKY}, **options)


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("x.tiem > 1", "no edge attribute 'tiem' .nearest: 'time'"),
        ("a.time > 1", "no vertex attribute 'time' .that is an attribute of each edge"),
        ("a.name = 7", "column 'name' of 'a', which is text"),
        ("a.name < x.time", "which is text, and column 'time' of 'x'"),
        ("a.name < b.name", "only by = and <>"),
        ("x.time", "must be true or false"),
        ("x.time * 4 > 0", "does not fit 64 bits"),
        ("x.time * y.time > 0", "could outgrow 64 bits"),
        ("true RETURN a.nmae", "no vertex attribute 'nmae'"),
        ("x.time > $least", "least"),
    ],
)
def test_a_bad_condition_is_refused_by_its_cause(condition, cause):
    with pytest.raises(gpm.PatternError, match=cause):
        payments().count(f"(a)-[x]->(b)-[y]->(c) WHERE {condition}")


def test_a_graph_without_attributes_says_how_to_keep_them():
    graph = payments(attributes=None)
    for pattern in ("(a)-[x]->(b) WHERE x.time > 1", "(a)-[x]->(b) RETURN x"):
        with pytest.raises(gpm.PatternError, match="attributes=True"):
            graph.count(pattern)
    assert payments(attributes=[]).count("(a)-[x]->(b) RETURN x").matches == 6


def test_ids_paths_and_homomorphisms_need_no_attributes():
    graph = gpm.Graph.from_edges([0, 1, 2], [1, 2, 3])
    assert graph.count("(a)--(b)--(c) WHERE a.id + 1 < c.id").matches == 2
    assert graph.count("(a {id: 0})-[*2..3]-(b)").matches == 2
    assert graph.count("path:3", homomorphic=True).matches == 1 + 4 + 4 + 1


@pytest.mark.parametrize("text", TRICKY)
def test_a_parameter_is_only_a_value(text):
    found = payments().match("(a) WHERE a.name = $name RETURN a.id, a.name", parameters={"name": text})
    assert found.read_all().to_pylist() == [{"a.id": TRICKY.index(text), "a.name": text}]


def test_a_notebook_shows_attributes_as_text():
    graph = payments()
    for result in (graph.prune("(a)-->(b)"), graph.rank("(a)-->(b)")):
        page = result._repr_html_()
        assert "<td>007</td>" in page and "&lt;b&gt;<span>$</span>x" in page


def test_a_ranking_shows_any_type_of_attribute():
    nanoseconds = pa.array([1, 10**9], pa.timestamp("ns"))
    graph = graph_of({"source": [0, 1], "target": [1, 2], "at": nanoseconds, "tags": [["p", "q"], None]})
    page = graph.rank("(a)-->(b)")._repr_html_()
    assert "00:00:00.000000001" in page and "<td>p, q</td>" in page


def test_one_graph_answers_for_each_value_of_a_parameter():
    graph, pattern = payments(), "(a)-[x]->(b)-[y]->(c) WHERE x.time + $gap = y.time AND x.time < $end"
    asked = [(1, 9), (-2, 9), (1, 2), (7, 9), (1, 9)]
    counts = [graph.count(pattern, parameters={"gap": gap, "end": end}).matches for gap, end in asked]
    assert counts == [3, 2, 1, 0, 3]


def skewed(edges, vertices):
    random = np.random.default_rng(5)
    sources, targets = (random.random((2, edges)) ** 3 * vertices).astype(np.int64)
    return {"source": sources, "target": targets, "time": random.integers(1000, size=edges)}


def rings_in(edges):
    rows = enumerate(zip(*(column.tolist() for column in edges.values()), strict=True))
    leaving, between = {}, {}
    for number, (source, target, when) in rows:
        if source != target:
            leaving.setdefault(source, []).append((number, target, when))
            between.setdefault((source, target), []).append((number, when))
    return sorted(
        (x, y, z)
        for a, own in leaving.items()
        for x, b, first in own
        for y, c, second in leaving.get(b, ())
        if first < second
        for z, third in between.get((c, a), ())
        if second < third
    )


@pytest.mark.parametrize("memory", [None, "1M"])
def test_threads_share_a_join_with_hubs(memory):
    edges = skewed(3000, 400)
    graph, expected = graph_of(edges, threads=3), rings_in(edges)
    engine_of(graph).tuning = Tuning(effort=1e6)
    pattern = f"{RING} RETURN x, y, z"
    assert graph.count(pattern, memory=memory).matches == len(expected) > 5000
    rows = graph.match(pattern, memory=memory).read_all().to_pydict().values()
    assert sorted(zip(*rows, strict=True)) == expected
    assert graph.prune(pattern, memory=memory).sizes.edges == len(set(itertools.chain(*expected)))


def check_timeouts(consolidate):
    pairs = list(itertools.permutations(range(40), 2))
    share = pairs[world().rank :: world().size]
    sources, targets = zip(*share, strict=True)
    graph = graph_of({"source": sources, "target": targets, "time": np.ones(len(share), np.int64)})
    options = {"timeout": 0.05, "consolidate": consolidate}
    chain = "(a)-[x]->(b)-->(c)-->(d)-->(e)-->(f)-->(g)-->(h)-[y]->(i)"
    never, always = (f"{chain} WHERE x.time * y.time {test} 1" for test in ("<>", "="))
    assert graph.count(never, **options) == gpm.Count(0, 0, complete=False)
    assert not graph.count(always, **options).complete
    solution = graph.prune(never, **options)
    assert (solution.exact, solution.complete, solution.sizes.vertices) == (False, False, 40)
    for question in (
        lambda: graph.exists(never, **options),
        lambda: graph.match(never, **options).read_all(),
        lambda: graph.rank(always, **options),
        lambda: graph.rank("(a)-[*1..9]->(b)", homomorphic=True, **options),
        lambda: graph.match("(a)-[*1..9]->(b) RETURN a, b, count(*)", **options).read_all(),
        lambda: graph.rank("(a)-[*1..9]->(b)", timeout=0),
    ):
        with pytest.raises(gpm.SearchTimeout):
            question()


@pytest.mark.parametrize(("ranks", "consolidate"), [(1, "auto"), (2, "auto"), (2, "never")])
def test_a_timeout_ends_joins_and_paths(ranks, consolidate):
    on_ranks(ranks, check_timeouts, consolidate)


@pytest.mark.parametrize("bits", [(1,), (20, 20), (62, 3, 62), (64, 64)])
def test_rows_are_ordered_as_lexsort_orders_them(bits):
    random = np.random.default_rng(len(bits))
    values = [random.integers(-(1 << width - 1), (1 << width - 1) - 1, 9, endpoint=True) for width in bits]
    keys = [random.choice(some, 500) for some in values]
    assert stable_order(keys, CpuBackend(2)).tolist() == np.lexsort(keys[::-1]).tolist()


@pytest.mark.parametrize("share", [0, 0.005, 0.5, 1])
def test_flags_select_as_numpy_does(share):
    flags = np.random.default_rng(0).random(150_001) < share
    flags[[2, 3, -3, -2]] = share > 0  # on both sides of each end of the slice
    assert np.array_equal(flags_of(pa.array(flags)[3:-2]), flags[3:-2])
    assert np.array_equal(compress(np.arange(len(flags)), flags, CpuBackend(2)), np.flatnonzero(flags))


def test_threads_share_a_long_comparison(monkeypatch):
    monkeypatch.setattr(evaluator, "ROWS_PER_THREAD", 7)
    paid = [None if i % 11 == 0 else i * 7 % 10 for i in range(50)]
    graph = graph_of(
        {"source": range(50), "target": range(1, 51), "paid": paid, "due": [5.0] * 50}, threads=2
    )
    rows = graph.match("(a)-[x]->(b) WHERE x.paid < x.due AND 1 <= x.paid RETURN a").read_all()
    assert sorted(rows["a"].to_pylist()) == [i for i, one in enumerate(paid) if one and one < 5]


def test_only_a_second_query_sorts_the_rows_that_fail(monkeypatch):
    sorted_rows, records = [], tables.records_by_row
    monkeypatch.setattr(tables, "records_by_row", lambda *a: sorted_rows.append(a[0].size) or records(*a))
    graph = graph_of({"source": range(100), "target": range(1, 101), "paid": [*range(10)] * 10})
    for most, rows in (1, [10]), (2, [100]), (3, []):
        sorted_rows.clear()
        count = graph.count("(a)-[x]->(b) WHERE x.paid < $most RETURN x", parameters={"most": most})
        assert (count.matches, sorted_rows) == (10 * most, rows)


def check_kept_tables_serve_other_orders():
    ends, times = np.random.default_rng(0).integers(40, size=(2, 400)), np.arange(400) * 7 % 400
    ends[0, ::3] = 0  # a hub
    rows = [row for row in zip(*ends.tolist(), times.tolist(), strict=True) if row[0] != row[1]]
    pairs = [(x, y) for x in rows for y in rows if x[1] == y[0] and x[0] != y[1]]
    early = {(*x[:2], y[1]) for x, y in pairs if x[2] < 99 and y[2] < 99}
    columns = dict(zip(("source", "target", "time"), zip(*rows[world().rank :: world().size])))  # noqa: B905
    for consolidate in ("auto", "never"):
        graph = graph_of(columns)
        engine_of(graph).tuning = Tuning(join="always", prune_first="never")

        def count(text, graph=graph, consolidate=consolidate):
            return graph.count(text, consolidate=consolidate).matches

        for _ in range(2):  # the second sorts the times into its tables
            count(RING), count("(a)-[x]->(b)-[y]->(c) WHERE x.time < y.time")
        with mock.patch.object(
            tables.Tables, "_build", autospec=True, side_effect=tables.Tables._build
        ) as built:
            assert count("(a)-[x]->(b)-[y]->(c) WHERE x <> y") == len(pairs)
            assert not built.called
        assert count("(a)-[x WHERE x.time < 99]->(b)-[y WHERE y.time < 99]->(c)") == len(early)


@pytest.mark.parametrize("ranks", [1, 3])
def test_kept_tables_serve_other_orders(ranks):
    on_ranks(ranks, check_kept_tables_serve_other_orders)
