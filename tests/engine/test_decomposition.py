"""Counting and ranking by decomposition. The random cases of the other files force it too."""

import collections
import dataclasses
import itertools
import math
import random
import warnings

import brute
import compare
import networkx as nx
import pytest
import scenario_checks
from launch import on_ranks
from test_engine import small_graph

import gpm
from gpm.api.graph import engine_of
from gpm.engine.backtracking.workers import RootBatch
from gpm.engine.decomposition import bags
from gpm.planner.stages.rivals import Surprised
from gpm.planner.steps import SumParts
from gpm.planner.tuning import Tuning

ALWAYS = Tuning(decompose="always")


def check_forced(small, graph, pattern, rng, **options):
    engine_of(graph).tuning = dataclasses.replace(engine_of(graph).tuning, decompose="always")
    answer = brute.solve(small, pattern, options["induced"])
    assert graph.count(pattern, **options).mappings == len(answer.mappings)
    if rng.random() < 0.3:
        scenario_checks.check_ranking(small, graph, pattern, rng, **options)


def random_cases(first, count):
    compare.random_cases(first, count, check=check_forced)


@pytest.mark.parametrize(("ranks", "first", "count"), [(1, 7000, 120), (3, 7200, 25)])
def test_random_cases(ranks, first, count):
    on_ranks(ranks, random_cases, first, count)


def check_beyond_64_bits(route, backend="cpu"):
    """Every vertex of a wheel is next to the same leaves, of which each of the pattern's picks its own."""
    wheel, kinds, each = nx.wheel_graph(6), 13, 32  # 32^13 is a multiple of 2^64
    host = wheel.copy()
    host.add_edges_from((v, 100 + leaf) for v in wheel for leaf in range(kinds * each))
    small = small_graph(host, lambda v: "core" if v < 100 else f"leaf{v % kinds}")
    core = "(a:core)--(b:core)--(c:core)--(d:core)--(a)--(e:core)--(b)"
    answer = brute.solve(small, gpm.Pattern(core), False)
    pattern = ", ".join([core, *(f"({'aac'[kind % 3]})--(:leaf{kind})" for kind in range(kinds))])
    graph = compare.build(small, backend, hub_degree=100)
    engine_of(graph).tuning, engine_of(graph).backend.grain = ALWAYS, 16
    count = graph.count(pattern, consolidate=route)
    assert count.mappings == len(answer.mappings) * each**kinds and count.phases[-1].name == "count by parts"
    if backend == "cpu" and route == "auto":
        ranks = dict(compare.rows_of(graph.rank(pattern, edges=False).gather().vertices))
        assert ranks[100] == count.matches // each
        assert sum(int(ranks[v]) for v in wheel) == 5 * count.matches


def check_a_wide_tree(route):
    """Its leaves collide, so the terms that overflow have both signs."""
    leaves, host = 3000, nx.complete_bipartite_graph(2, 3000)
    host.add_edge(0, 1)
    graph = compare.build(small_graph(host, lambda v: "hub" if v < 2 else "ab"[v % 2]), hub_degree=100)
    engine_of(graph).tuning = ALWAYS
    pattern = "(u:hub)--(v:hub), " + ", ".join(
        f"({end})--(:{label})" for end, label in zip("uuvvuvv", "aaaabbb", strict=True)
    )
    count = graph.count(pattern, consolidate=route)
    assert count.mappings == 2 * math.perm(leaves // 2, 4) * math.perm(leaves // 2, 3) > 2**64
    assert count.phases[-1].name == "count by parts"


def check_large_counts():
    for route in ("auto", "never"):
        check_beyond_64_bits(route)
        check_a_wide_tree(route)


@pytest.mark.parametrize("ranks", [1, 2])
def test_large_counts_are_exact(ranks):
    on_ranks(ranks, check_large_counts)


def check_roots_that_overfill_their_tables(backend="cpu"):
    host, rounds = nx.barabasi_albert_graph(300, 2, seed=1), []

    def noting(roots, *rest):
        rounds.append(len(roots))
        return RootBatch(roots, *rest)

    graph = compare.build(small_graph(host), backend)
    engine_of(graph).tuning = Tuning(decompose="always", scratch=False, prune_first="never")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bags, "RootBatch", noting)
        count = graph.count("cycle:4", memory="20K")
    assert count.matches == sum(len(cycle) == 4 for cycle in nx.simple_cycles(host, 4))
    assert rounds[0] == 300 > rounds[1] > 0


def test_roots_that_overfill_their_tables():
    check_roots_that_overfill_their_tables()


def check_shared_roots(backend="cpu"):
    """Several workers each take a part of a hub's last sum."""
    host, cut_roots = nx.barabasi_albert_graph(90, 2, seed=3), []
    host.add_edges_from((0, other) for other in range(1, 90))

    def noting(roots, morsels, *rest):
        cut_roots.append(morsels.total > len(roots))
        return RootBatch(roots, morsels, *rest)

    graph = compare.build(small_graph(host), backend)
    engine_of(graph).tuning = Tuning(decompose="always", scratch=False, prune_first="never")
    cycles = collections.Counter(map(len, nx.simple_cycles(host, 6)))
    for size, memory in itertools.product((4, 5, 6), ("20K", None)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(bags, "RootBatch", noting)
            assert graph.count(f"cycle:{size}", memory=memory).matches == cycles[size]
    assert any(cut_roots)


def test_roots_that_workers_share():
    check_shared_roots()


def check_a_weight_that_differs_by_direction(backend="cpu"):
    """The triangle that hangs on the square's edge is read from both ends of that."""
    small = small_graph(nx.gnm_random_graph(14, 55, seed=2), lambda v: "xy"[v % 2])
    pattern = gpm.Pattern("(a:x)--(b:y)--(c:x)--(d:x)--(a)--(e:y)--(b)")
    graph = compare.build(small, backend)
    engine_of(graph).tuning = ALWAYS
    assert graph.count(pattern).mappings == len(brute.solve(small, pattern, False).mappings) > 0


def test_a_weight_that_differs_by_direction():
    check_a_weight_that_differs_by_direction()


def test_a_tree_costs_no_visits():
    """Two adjacent hubs with the same 20,000 neighbours: a search would visit each of 8 x 10^8 paths."""
    leaves = 20_000
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpm.GpmWarning)
        graph = gpm.Graph.from_edges([0] * leaves + [1] * (leaves + 1), [*range(2, leaves + 2)] * 2 + [0])
    count = graph.count("path:5")
    assert count.matches == math.perm(leaves, 3) and count.phases[-1].name == "count by parts"


SYMMETRIC = [
    *(nx.cycle_graph(size) for size in (4, 5, 6)),
    *(nx.wheel_graph(size) for size in (4, 5, 6)),
    *(
        nx.complete_multipartite_graph(*sides)
        for sides in [(2, 3), (3, 3), (1, 1, 3), (2, 2, 2), (1, 1, 1, 2)]
    ),
    nx.circular_ladder_graph(3),
]


def check_symmetric_bags(shapes=SYMMETRIC, backend="cpu"):
    """Their loops keep some vertices in order, and halve the terms in which two of those tie."""
    for seed, shape in enumerate(shapes):
        rng = random.Random(seed)
        small = small_graph(nx.gnm_random_graph(8, 22, seed), lambda v: "xxxy"[v % 4])
        for labels in [None] * len(shape), [rng.choice(["x", "x", None]) for _ in shape]:
            pattern = gpm.Pattern.from_parts("abcdef"[: len(shape)], labels, shape.edges)
            graph = compare.shaken(small, rng, backend)
            check_forced(small, graph, pattern, rng, induced=False, consolidate="auto")


@pytest.mark.parametrize("ranks", [1, 2])
def test_symmetric_bags(ranks):
    on_ranks(ranks, check_symmetric_bags)


@pytest.mark.parametrize("pages", [1, 3, 6])
def test_heavy_slots_in_a_bag_are_exact_beyond_64_bits(pages):
    """So many triangles hang on each edge of a square. In a clique its homomorphisms are colourings."""
    square = [(v, (v + 1) % 4) for v in range(4)]
    edges = [(end, 4 + tip) for tip in range(4 * pages) for end in square[tip % 4]]
    pattern = gpm.Pattern.from_parts(range(4 + 4 * pages), None, square + edges)
    graph = gpm.Graph.from_edges(*zip(*itertools.combinations(range(40), 2), strict=True))
    engine_of(graph).tuning = Tuning(decompose="always")
    found = graph.count(pattern, homomorphic=True)
    assert found.mappings == (39**4 + 39) * 38 ** (4 * pages) and found.phases[-1].name == "count by parts"


def test_a_search_that_overruns_its_estimate_is_planned_again():
    host = nx.gnp_random_graph(120, 0.5, seed=1)
    graph, pattern = gpm.Graph.from_networkx(host), "cycle:6"
    engine_of(graph).tuning = Tuning(decompose="always")
    expected = graph.count(pattern).mappings
    engine_of(graph).tuning = Tuning(prune_first="always", effort=1e-6, work_limit_factor=1e-4)
    search = compare.search_of(graph, pattern)
    assert search.count() == (expected, True)
    assert isinstance(search.plans[1].otherwise, Surprised) and isinstance(
        search.plans[-1].steps[-1], SumParts
    )
