"""Searches that are tried before the graph is sampled."""

import collections
import random
from unittest import mock

import brute
import compare
import networkx as nx
from test_engine import small_graph

import gpm
from gpm.api.graph import engine_of
from gpm.cuda_kernels.backtracking.plain import FRAME_COLUMNS
from gpm.planner import costs, steps
from gpm.planner.goals import Listing
from gpm.planner.tuning import Tuning


def cut_patterns(count, backend):
    """Connected parts of a small world with five labels, with most of their edges."""
    rng, host = random.Random(count), nx.connected_watts_strogatz_graph(70, 6, 0.2, seed=1)
    label_of = {vertex: rng.choice("vwxyz") for vertex in host}
    small = small_graph(host, label_of.get)
    graph = compare.build(small, backend)
    for _ in range(count):
        chosen, edges = [rng.randrange(70)], []
        while len(chosen) < rng.randint(2, 9):
            new = rng.choice(sorted(nx.node_boundary(host, chosen)))
            first, *others = (index for index, vertex in enumerate(chosen) if host.has_edge(vertex, new))
            edges += [
                (index, len(chosen)) for index in [first, *others] if index == first or rng.random() < 0.6
            ]
            chosen.append(new)
        yield small, graph, gpm.Pattern.from_parts(range(len(chosen)), [*map(label_of.get, chosen)], edges)


def check_plain_counts(count, backend="cpu"):
    last_steps = collections.Counter()
    for number, (small, graph, pattern) in enumerate(cut_patterns(count, backend)):
        mappings = len(brute.solve(small, pattern).mappings)
        with mock.patch.object(costs, "PLAIN_STEPS", 30 if number % 3 == 0 else costs.PLAIN_STEPS):
            search = compare.search_of(graph, pattern)
            assert search.count() == (mappings, True)
        last_steps[tuple(type(plan.steps[-1]) for plan in search.plans)] += 1
    assert last_steps[steps.CountPlainly,] and last_steps[steps.CountPlainly, steps.CountTerms]


def test_plain_counts_are_right_also_after_giving_up():
    check_plain_counts(90)


def test_a_plain_count_of_homomorphisms_lets_vertices_repeat():
    for _, graph, pattern in cut_patterns(30, "cpu"):
        engine_of(graph).tuning = Tuning(prune_first="always")
        expected = graph.count(pattern, homomorphic=True).mappings
        engine_of(graph).tuning = Tuning()
        assert graph.count(pattern, homomorphic=True).mappings == expected


def test_the_first_rows_need_no_sample():
    for small, graph, pattern in cut_patterns(30, "cpu"):
        mappings = set(brute.solve(small, pattern).mappings)
        rows = compare.listed(graph, pattern, limit=3, mappings=True)
        assert len(set(rows)) == min(3, len(mappings)) and set(rows) <= mappings
        with mock.patch("gpm.engine.pruning.candidates.take_sample", side_effect=AssertionError):
            assert sum(batch.rows for batch in compare.search_of(graph, pattern).rows(Listing(1))) == 1


def test_a_plain_count_keeps_to_the_budget():
    _, graph, pattern = next(cut_patterns(1, "cpu"))
    for bytes_per_depth, first_step in ((32, steps.CountPlainly), (1 << 20, steps.CountTerms)):
        with mock.patch.object(costs, "PLAIN_BYTES_PER_DEPTH", bytes_per_depth):
            search = compare.search_of(graph, pattern, memory="16M")
            search.count()
        assert type(search.plans[0].steps[-1]) is first_step
    assert 8 * FRAME_COLUMNS == costs.PLAIN_BYTES_PER_DEPTH


def test_a_listing_goes_on_for_as_long_as_its_rows_come():
    graph = gpm.Graph.from_networkx(nx.complete_graph(30))
    for steps_per_row, gives_up in ((costs.STEPS_PER_FOUND_ROW, False), (0, True)):
        with mock.patch.multiple(
            costs, GUESSED_STEPS=1, STEPS_PER_WANTED_ROW=0, STEPS_PER_FOUND_ROW=steps_per_row
        ):
            search = compare.search_of(graph, "path:5")
            assert sum(batch.rows for batch in search.rows(Listing(500_000, mappings=True))) == 500_000
        assert (len(search.plans) > 1) == gives_up


def test_a_listing_that_gives_up_in_a_small_graph_prunes_it_next():
    graph = gpm.Graph.from_networkx(nx.complete_graph(30))
    with mock.patch.multiple(costs, GUESSED_STEPS=1, STEPS_PER_WANTED_ROW=0, STEPS_PER_FOUND_ROW=0):
        search = compare.search_of(graph, "path:5")
        assert sum(batch.rows for batch in search.rows(Listing(500_000, mappings=True))) == 500_000
    kinds = [type(plan.steps[-1]) for plan in search.plans]
    assert kinds == [steps.ListRows, steps.CheckLocally, steps.ListRows]
