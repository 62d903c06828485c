"""Searches that try one of the graph's twins for all."""

import dataclasses
import itertools
import math

import brute
import compare
import networkx as nx
import pytest
import scenario_checks
from launch import on_ranks
from test_engine import small_graph

import gpm
from gpm.api.graph import engine_of
from gpm.cuda_kernels.backtracking import twins as K
from gpm.planner.tuning import Tuning

ALWAYS = Tuning(twins="always", decompose="never")


def with_copies(small, rng):
    """Some vertices get copies: apart, joined both ways, or joined one way and so perhaps no twins."""
    vertices, edges = dict(small.vertices), sorted(small.edges, key=repr)  # in one order on all ranks
    for original in rng.sample(sorted(vertices), min(2, len(vertices))):
        alike, arrows = [original], rng.randrange(3)
        label = rng.choice(sorted({label for _, _, label in edges}, key=str) or [None])
        for _ in range(rng.randint(1, 2)):
            copy = f"copy{len(vertices)}" if isinstance(original, str) else 1000 + len(vertices)
            vertices[copy] = vertices[original]
            outside = [edge for edge in edges if (edge[0] in alike) != (edge[1] in alike)]
            edges += [(copy, target, kind) for source, target, kind in outside if source == original]
            edges += [(source, copy, kind) for source, target, kind in outside if target == original]
            edges += [
                edge for other in alike for edge in [(other, copy, label), (copy, other, label)][:arrows]
            ]
            alike.append(copy)
    return brute.SmallGraph(vertices, edges, directed=small.directed)


def check_copied(small, _, pattern, rng, **options):
    small = with_copies(small, rng)
    graph, options = compare.shaken(small, rng), {"induced": options["induced"]}
    engine_of(graph).tuning = dataclasses.replace(engine_of(graph).tuning, twins="always", decompose="never")
    answer = brute.solve(small, pattern, options["induced"])
    assert graph.count(pattern, **options).mappings == len(answer.mappings)
    compare.check_solution(small, graph.prune(pattern, **options), answer)
    if rng.random() < 0.3:
        scenario_checks.check_ranking(small, graph, pattern, rng, **options)


def random_cases(first, count):
    compare.random_cases(first, count, check=check_copied)


@pytest.mark.parametrize(("ranks", "first", "count"), [(1, 8000, 150), (2, 8200, 25)])
def test_random_cases(ranks, first, count):
    on_ranks(ranks, random_cases, first, count)


def test_peers_choose_subsets_of_twins_at_any_size():
    """A clique of 20 with a path on it, in a clique of 60 with one edge missing."""
    host = nx.complete_graph(60)
    host.remove_edge(0, 1)
    pattern = nx.lollipop_graph(20, 3)
    graph = compare.build(small_graph(host))
    engine_of(graph).tuning = ALWAYS
    on_the_gap = 2 * pattern.number_of_edges() * math.perm(58, 21)
    assert graph.count(pattern).mappings == math.perm(60, 23) - on_the_gap


def test_a_set_too_large_for_its_field_is_cut_up():
    leaves = K.LARGEST_SET + 10
    host = nx.complete_bipartite_graph(3, leaves)
    graph = compare.build(small_graph(host, lambda v: "ab"[v >= 3]))
    engine_of(graph).tuning = ALWAYS
    assert graph.count("(:a)--(:b)--(:a)--(:b)--(:a)").mappings == 6 * leaves * (leaves - 1)


def test_no_witness_is_sought_once_for_each_order_of_twins():
    """Five parts have no clique of six, which without twins would take some 10^10 steps to find out."""
    graph = compare.build(small_graph(nx.complete_multipartite_graph(*[120] * 5), lambda v: v % 6))
    engine_of(graph).tuning = Tuning(sweep="never")  # a sweep must see every match, twins or not
    clique = gpm.Pattern.from_parts("abcdef", range(6), itertools.combinations(range(6), 2))
    assert graph.prune(clique).sizes == (0, 0, 0)
