"""Roles by the labels of neighbours. The random cases of the other files force that too, with few labels."""

import collections
import random

import brute
import compare
import networkx as nx
import pytest
from launch import on_ranks
from test_engine import small_graph

import gpm
from gpm.api.graph import engine_of
from gpm.cuda_kernels.pruning.neighbour_labels import LONGEST_READ
from gpm.planner.tuning import Tuning

ALWAYS = Tuning(filter_by_neighbours="always", neighbourhood="never", prune_first="never")


def check_stars(labels, backend="cpu"):
    """Each is all or most of one vertex's neighbours, so that its needs are barely met."""
    rng, host = random.Random(labels), nx.gnm_random_graph(200, 320, seed=labels)
    host.add_edges_from((0, leaf) for leaf in range(200, 201 + LONGEST_READ))
    label_of = {vertex: f"l{vertex % labels}" if vertex < 200 else "leaf" for vertex in host}
    small = small_graph(host, label_of.get)
    graph = compare.build(small, backend, hub_degree=7)
    engine_of(graph).tuning = ALWAYS
    for centre in [0, *rng.sample([vertex for vertex in range(1, 200) if host.degree[vertex] > 1], 5)]:
        # Brute force would list every choice of several of the long row's leaves.
        around = [centre, *sorted(other for other in host[centre] if other <= 200)[:4]]
        edges = [(0, leaf) for leaf in range(1, len(around))]
        pattern = gpm.Pattern.from_parts("abcde"[: len(around)], [label_of[v] for v in around], edges)
        mappings = len(brute.solve(small, pattern, False).mappings)
        for route in "auto", "never":
            assert graph.count(pattern, consolidate=route).mappings == mappings > 0


@pytest.mark.parametrize(("ranks", "labels"), [(1, 3), (1, 20), (1, 63), (1, 150), (3, 20)])
def test_no_match_is_lost(ranks, labels):
    on_ranks(ranks, check_stars, labels)


def test_just_the_vertices_with_enough_neighbours_keep_a_role():
    host = nx.gnm_random_graph(300, 600, seed=1)
    graph = compare.build(small_graph(host, lambda vertex: "xyz"[vertex % 3]))
    candidates = compare.search_of(graph, "(a:x)--(:y), (a)--(:y), (a)--(:z)").candidates
    candidates.filter_by_neighbours()
    around = [collections.Counter(other % 3 for other in host[vertex]) for vertex in range(0, 300, 3)]
    assert candidates.counts == [sum(some[1] >= 2 and some[2] >= 1 for some in around), 100, 100]


def test_a_need_may_exceed_its_bucket():
    graph = compare.build(small_graph(nx.star_graph(18), lambda vertex: "leaf" if vertex else "hub"))
    engine_of(graph).tuning = ALWAYS
    counts = [graph.count(", ".join(["(a:hub)--(:leaf)"] * size)).matches for size in (17, 18, 19)]
    assert counts == [18, 1, 0]
