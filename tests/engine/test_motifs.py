"""Estimates, roles, orbits and the labelled census."""

import math
import warnings
from unittest import mock

import brute
import compare
import motif_checks
import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
import rich_compare
from launch import on_ranks

import gpm
from gpm.api.graph import engine_of
from gpm.engine.distributed.surroundings import Surroundings
from gpm.planner.tuning import Tuning


def random_cases(first, count, backend="cpu"):
    compare.random_cases(first, count, backend, motif_checks.check_plain_estimate)
    rich_compare.random_cases("estimates", first, count // 2, backend)
    rich_compare.random_cases("roles", first, count // 2, backend)


@pytest.mark.parametrize(("ranks", "first", "count"), [(1, 0, 80), (2, 100, 12), (3, 200, 4)])
def test_random_cases(ranks, first, count):
    on_ranks(ranks, random_cases, first, count)


@pytest.mark.parametrize(("seed", "size"), [(0, 3), (1, 4), (2, 5), (3, 5)])
def test_orbits(seed, size):
    motif_checks.check_orbits(seed, size)


@pytest.mark.parametrize("induced", [False, True])
@pytest.mark.parametrize(("size", "directed"), [(3, False), (4, False), (3, True), (4, True)])
def test_the_labelled_census(size, directed, induced):
    motif_checks.check_labelled_census(size, size, directed, induced)


@pytest.mark.parametrize("seed", range(12))
def test_one_pass_agrees_with_counting_each_labelling(seed):
    """With vertices of no label and of several, odd names, edge labels, and workers that pause."""
    rng, directed = np.random.default_rng(seed), seed % 3 == 0
    ends = (rng.random((2, [20, 50, 200, 400][seed % 4])) ** 2 * 40).astype(int)
    choices = [["{0}"], ["b c"], [], ["{0}", "b c"], ["10"]][: 4 if directed else 5]
    labels = pa.array([choices[one] for one in rng.integers(len(choices), size=40)])
    edges = {"source": ends[0], "target": ends[1], "label": rng.choice(["p", "q"], ends.shape[1])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpm.GpmWarning)
        graph = gpm.Graph.from_dataframe(edges, nodes={"id": range(40), "label": labels}, directed=directed)
        engine_of(graph).backend.interval, engine_of(graph).backend.time_slice = 20, 1000
        size, induced = 3 if directed else 4, seed % 2 == 0
        found = graph.census(size, induced, labelled=True)
        engine_of(graph).backend.time_slice, engine_of(graph).tuning = 1 << 20, Tuning(decompose="never")
        assert found.num_rows and found == graph.census(size, induced, labelled=True)
    assert all(str(gpm.Pattern(text)) == text for text in found["pattern"].to_pylist())


def test_a_labelled_census_may_exceed_64_bits():
    leaves = 4_000_000
    graph = gpm.Graph.from_edges(np.zeros(leaves, int), np.arange(1, leaves + 1), np.zeros(leaves + 1, int))
    assert graph.census(4, labelled=True)["matches"].to_pylist() == [math.comb(leaves, 3)]


def check_both_routes(backend="cpu"):
    for route in ("auto", "never"):
        motif_checks.check_orbits(4, 4, backend, route)
        motif_checks.check_labelled_census(5, 3, False, True, backend, route)
        motif_checks.check_labelled_census(6, 4, True, False, backend, route)


@pytest.mark.parametrize("ranks", [1, 2])
def test_on_both_routes(ranks):
    on_ranks(ranks, check_both_routes)


def check_surroundings_in_batches():
    """With hubs, and ranks that have no roots left. A budget too small for a hub's gives the same counts."""
    ends = (np.random.default_rng(0).random((2, 1500)) ** 3 * 400).astype(int)
    small = brute.SmallGraph(
        {v: "xy"[v % 2] for v in range(400)}, [(*e, None) for e in ends.T.tolist()], directed=True
    )
    graph = compare.build(small, hub_degree=30)
    for ask in (lambda **how: graph.census(4, True, True, **how), lambda **how: graph.orbits(4, **how)):
        with mock.patch.object(
            Surroundings, "_pulled", autospec=True, side_effect=Surroundings._pulled
        ) as pulled:
            assert ask(consolidate="never") == ask()
        assert pulled.call_count > 1
    with mock.patch.object(Surroundings, "_pulled", None):
        assert graph.census(3, consolidate="never", memory="100K") == graph.census(3)


@pytest.mark.parametrize("ranks", [2, 3])
def test_surroundings_come_in_batches(ranks):
    on_ranks(ranks, check_surroundings_in_batches)


@pytest.mark.parametrize(
    ("edges", "orbits"),
    [
        ("01 12 23 34", [15, 16, 17, 16, 15]),
        ("01 12 20 23 34", [29, 29, 30, 28, 27]),
        ("01 12 23 30 04", [38, 37, 36, 37, 35]),
        ("01 12 23 30 04 14", [53, 53, 51, 51, 52]),
        ("01 12 23 30 04 14 24 34", [68, 68, 68, 68, 69]),
    ],
)
def test_orbits_have_their_published_numbers(edges, orbits):
    graph = gpm.Graph.from_edges(*zip(*(map(int, edge) for edge in edges.split()), strict=True))
    assert [row.index(1, 16) - 1 for row in compare.rows_of(graph.orbits(5))] == orbits


@pytest.fixture(scope="module")
def sampled():
    graph = gpm.Graph.from_edges(*np.array(nx.powerlaw_cluster_graph(500, 8, 0.4, seed=2).edges).T)
    engine_of(graph).tuning = Tuning(count_exactly="never")
    return graph


@pytest.mark.parametrize("route", ["auto", "never"])
def test_a_seed_gives_the_same_estimate_again(sampled, route):
    first, again, other = (sampled.estimate("house", 0.1, seed=s, consolidate=route) for s in (1, 1, 2))
    assert first == again != other and first.complete and not first.exact


@pytest.mark.parametrize("induced", [False, True])
def test_bounds_hold_as_often_as_they_say(sampled, induced):
    matches = sampled.count("cycle:5", induced=induced).matches
    found = [sampled.estimate("cycle:5", 0.2, seed=seed, induced=induced) for seed in range(100)]
    assert sum(one.low <= matches <= one.high for one in found) >= 93


@pytest.mark.parametrize("timeout", [0, 0.2])
def test_without_a_hit_the_bounds_are_honest(timeout):
    """One odd cycle hides in a bipartite graph."""
    sources, targets = np.array(
        [*nx.complete_bipartite_graph(60, 60).edges, *nx.cycle_graph(range(200, 207)).edges]
    ).T
    graph = gpm.Graph.from_edges(sources, targets)
    engine_of(graph).tuning = Tuning(count_exactly="never")
    found = graph.estimate("cycle:7", 1e-4, timeout=timeout)
    assert found.low <= 1 <= found.high
    assert "estimate" in graph.count("cycle:7", timeout=0).describe()


def test_an_estimate_may_exceed_64_bits():
    graph = gpm.Graph.from_edges(np.zeros(3000, int), np.arange(1, 3001))
    engine_of(graph).tuning = Tuning(count_exactly="never")
    found = graph.estimate("star:21")
    assert 2**64 < found.low <= math.comb(3000, 20) <= found.high


@pytest.mark.parametrize("given", [{"error": 0}, {"error": "5%"}, {"confidence": 1}, {"seed": -1}])
def test_bad_options_are_named(sampled, given):
    with pytest.raises(gpm.InputError, match=next(iter(given))):
        sampled.estimate("triangle", **given)


def test_a_census_by_labels_needs_some(sampled):
    with pytest.raises(gpm.InputError, match="no labels"):
        sampled.census(3, labelled=True)
    with pytest.raises(gpm.InputError, match="3 or 4 vertices"):
        sampled.census(5, labelled=True)
