"""Ranking, early stopping, incremental and exploratory search."""

import doctest
import itertools
import math
import random
import warnings
from pathlib import Path

import brute
import cases
import compare
import launch
import pyarrow as pa
import pytest
import scenario_checks
from compare import build, check_solution, check_superset, rows_of

import gpm
from gpm.engine.execution import Execution
from gpm.scenarios import incremental

DOCS = Path(__file__).parents[2] / "docs"
ROUTES = ["auto", "never"]


@pytest.mark.parametrize("name", scenario_checks.CHECKS)
def test_random_cases(name):
    scenario_checks.run(name, 0, 30)


def everything_on_ranks():
    for name in scenario_checks.CHECKS:
        scenario_checks.run(name, 100, 6)
    for consolidate in ROUTES:
        scenario_checks.check_wide_ranks(400, 12, consolidate)
        scenario_checks.check_dense_exploration(0, consolidate)


@pytest.mark.mpi
def test_three_ranks():
    launch.on_ranks(3, everything_on_ranks)


@pytest.mark.parametrize(
    ("leaves", "wanted", "kind", "consolidate"),
    [
        *((64, 32, pa.int64(), route) for route in ROUTES),  # only the mappings overflow
        *((400, 12, pa.decimal128(38, 0), route) for route in ROUTES),
        (3000, 20, pa.decimal256(76, 0), "auto"),
        (3000, 40, pa.string(), "auto"),
    ],
)
@pytest.mark.slow
def test_ranks_of_any_size(leaves, wanted, kind, consolidate):
    assert scenario_checks.check_wide_ranks(leaves, wanted, consolidate) == kind


@pytest.mark.parametrize(
    "case", [case for case in cases.CASES if case.enumerable], ids=lambda case: case.name
)
def test_ranks_of_tricky_cases(case):
    pattern, rng = gpm.Pattern(case.pattern), random.Random(1)
    for consolidate in ROUTES:
        options = {"induced": case.induced, "consolidate": consolidate}
        scenario_checks.check_ranking(case.graph, build(case.graph), pattern, rng, **options)


@pytest.mark.parametrize("shape", ["cycle:4", "cycle:5", "house", "diamond", "path:4"])
def test_ranks_add_up_under_the_plans_of_large_graphs(shape):
    graph, pattern = gpm.generate_rmat(7, edge_factor=4), gpm.Pattern(shape)
    matches = graph.count(pattern).matches
    one, other = (graph.rank(pattern, consolidate=consolidate) for consolidate in ROUTES)
    assert one.vertices == other.vertices and one.edges == other.edges
    assert sum(one.vertices["matches"].to_pylist()) == matches * len(pattern) > 0
    assert sum(one.edges["matches"].to_pylist()) == matches * len(pattern.edges)


@pytest.mark.parametrize("seed", range(4))
def test_exploration_with_shared_constraints(seed):
    scenario_checks.check_dense_exploration(seed, ROUTES[seed % 2])


def test_variants_share_their_searches():
    graph = build(cases.graph("a1-b1-c1-d1-e1-a1"))
    clique = list(itertools.combinations(range(5), 2))
    found = graph.explore(gpm.Pattern.from_parts("vwxyz", "abcde", clique))
    assert (found.removed, len(found.variants)) == (5, 1)
    # No triangle matches, and every variant with seven edges or more has one.
    assert [level[1:3] for level in found.levels[:4]] == [(1, 1), (10, 0), (45, 0), (120, 0)]
    alike = graph.explore("clique:5")
    assert (alike.removed, len(alike.variants)) == (5, 12)
    assert alike.levels[-1].searched <= 5


def test_an_edit_starts_from_what_is_known():
    small = cases.graph("a1-b1-c1-a1 a2-b2 b3-c3 a4-a5 z1-z2-z3-z4-z5-z6-z7-z8-a1")
    search = build(small).incremental("(x:a)--(y:b)--(z:c)")
    first = search.solution
    assert [(p.vertices, p.edges) for p in first.phases if p.name == "candidate set"] == [(7, 5)]
    assert search.add_edge("x", "z").sizes == (3, 3, 3)  # on an edge that the first solution lacks
    assert search.remove_edge("x", "z") is first
    search.undo()
    assert "candidate set" not in [phase.name for phase in search.remove_edge("x", "y").phases]


def test_undo_reaches_beyond_the_kept_solutions(monkeypatch):
    monkeypatch.setattr(incremental, "MOST_REMEMBERED", 1)
    scenario_checks.run("edits", 40, 8)


def test_a_refused_edit_changes_nothing():
    search = build(cases.graph("a1-b1-c1")).incremental("(x:a)--(y:b)--(z:c)")
    before = search.solution
    for message, edit in {
        "disconnect": lambda: search.remove_edge("x", "y"),
        "no edge between": lambda: search.remove_edge("x", "z"),
        "already": lambda: search.add_edge("y", "x"),
        "undirected": lambda: search.add_edge("x", "z", directed=True),
        "not connected": lambda: search.add_edge("p", "q"),
        "no edit": search.undo,
    }.items():
        with pytest.raises(gpm.PatternError, match=message):
            edit()
        assert search.solution is before


def test_an_unknown_label_warns_once_at_the_caller():
    graph = build(cases.graph("a1-b1-c1"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        graph.incremental("(x:a)--(y:b)--(z:q)").add_edge("x", "z")
        found = graph.explore("(x:a)--(y:b)--(z:q)--(x)")
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert (found.removed, found.variants, found.complete, found.solution.sizes) == (
        None,
        [],
        True,
        (0, 0, 0),
    )


def expire_after(monkeypatch, looks):
    """Time runs out at a given look at the clock."""
    clock = itertools.count()
    expired = property(lambda execution: execution.timeout is not None and next(clock) >= looks)
    monkeypatch.setattr(Execution, "expired", expired)


@pytest.mark.parametrize("consolidate", ROUTES)
def test_a_timeout_at_any_point_never_looks_complete(monkeypatch, consolidate):
    small = cases.graph("a1-b1-c1-a1-d1 c1-d2 a2-b2-c2-a3-b3-c3-a2-d3")
    graph, options = build(small), {"consolidate": consolidate, "timeout": 1}
    pattern = gpm.Pattern("(w:a)--(x:b)--(y:c)--(w)--(z:d)--(y), (x)--(z)")
    whole, tail = graph.explore(pattern), pattern.without_edge("x", "z").without_edge("y", "z")
    ranks, seen = graph.rank(tail), set()
    for looks in [*range(12), *(int(1.5**power) for power in range(7, 16)), math.inf]:
        expire_after(monkeypatch, looks)
        found = graph.explore(pattern, **options)
        assert found.complete == found.solution.complete == found.solution.exact
        assert found.variants == whole.variants or not found.complete
        assert set(found.variants) <= set(whole.variants) and found.removed in (None, whole.removed)
        assert ("cut short" in repr(found)) == ("only some" in repr(found.solution)) != found.complete
        seen.add(found.complete)

        expire_after(monkeypatch, looks)
        try:
            assert graph.rank(tail, **options).edges == ranks.edges
        except gpm.SearchTimeout:
            seen.add("rank")

        expire_after(monkeypatch, looks)
        search = graph.incremental(tail.without_edge("w", "x"), **options)
        check_superset(small, search.add_edge("w", "x"), brute.solve(small, tail))
        expire_after(monkeypatch, math.inf)  # what was cut short is not taken for the answer later
        search.add_edge("x", "z")
        check_solution(small, search.undo(), brute.solve(small, tail))
    assert seen == {True, False, "rank"}


def test_results_show_text_as_text():
    graph = gpm.Graph.from_edges(["<b>\x1b", "x"], ["x", "y"])
    pattern = "(`<i>`)--(b)--(c)--(`<i>`)"
    ranking, found = graph.rank("(`<i>`)--(b)"), graph.explore(pattern)
    assert rows_of(ranking.top(1).vertices) == [("x", 2)]
    for result in (ranking, found):
        assert "&lt;i&gt;" in result._repr_html_() and "<i>" not in result._repr_html_()
        assert "\x1b" not in repr(result) + result._repr_html_()
    assert "&lt;b&gt;" in ranking._repr_html_()


def test_bad_arguments():
    graph = compare.build(cases.graph("a1-b1"))
    with pytest.raises(gpm.InputError, match="max_removed"):
        graph.explore("triangle", max_removed=-1)
    with pytest.raises(gpm.InputError, match="top"):
        graph.rank("path:2").top(-1)
    with pytest.raises(gpm.InputError, match="memory"):
        graph.incremental("path:2", memory="much")


@pytest.mark.parametrize(("page", "examples"), [("scenarios.md", 20), ("python.md", 5)])
def test_the_walk_through(page, examples):
    failed, attempted = doctest.testfile(str(DOCS / page), module_relative=False)
    assert attempted > examples and not failed
