"""Counts by the classes of twins."""

import itertools
import math
import random
from unittest import mock

import brute
import compare
import networkx as nx
import pytest
from launch import on_ranks

import gpm
from gpm.api.graph import engine_of
from gpm.engine.backtracking import classes
from gpm.engine.execution import Impatient
from gpm.planner import steps
from gpm.planner.tuning import Tuning

FORCED = Tuning(classes="always", prune_first="always", decompose="never")


def blown_up(rng):
    """Each vertex of a small graph becomes a few twins, which may be a clique. Then an edge or two go."""
    directed, sizes = rng.random() < 0.4, [rng.choice([1, 1, 2, 3]) for _ in range(rng.randint(3, 6))]
    members = [[f"{number}.{index}" for index in range(size)] for number, size in enumerate(sizes)]
    labels = {v: label for own in members for label in rng.choice("xxy") for v in own}
    edges, edge_labels = [], rng.choice([[None], "ppq"])
    for one, other in itertools.product(members, repeat=2):
        if (directed or one <= other) and rng.random() < 0.75:
            label = rng.choice(edge_labels)
            edges += [(v, w, label) for v in one for w in other if v != w]
    return brute.SmallGraph(labels, edges[rng.randint(0, 2) :], directed=directed)


def last_step(search):
    return type(search.plans[-1].steps[-1])


def check_blown_up_cases(count, backend="cpu"):
    by_classes = 0
    for seed in range(count):
        rng = random.Random(seed)
        small, induced = blown_up(rng), seed % 4 == 3
        features = {"wildcards": seed % 3 == 0, "forbidden": seed % 5 == 0, "induced": induced}
        graph, pattern = compare.build(small, backend), brute.random_pattern(rng, small, **features)
        engine_of(graph).tuning = FORCED
        mappings = len(list(brute.find_mappings(small, pattern, induced)))
        found = graph.count(pattern, induced=induced)
        assert found.mappings == mappings, seed
        by_classes += mappings > 0 and found.phases[-1].name == "count by classes"
    assert by_classes >= count // 4


def test_counts_agree_with_brute_force():
    check_blown_up_cases(400)


@pytest.mark.parametrize("ranks", [2])
def test_ranks_with_a_copy_each_agree(ranks):
    on_ranks(ranks, check_blown_up_cases, 40)


def graph_of(host, tuning=FORCED):
    graph = gpm.Graph.from_edges(*zip(*host.edges, strict=True))
    engine_of(graph).tuning = tuning
    return graph


def clique_less_a_path(size):
    edges = [(v, w) for v, w in itertools.combinations(range(size), 2) if w > v + 1]
    return gpm.Pattern.from_parts(range(size), None, edges)


def test_a_dense_pattern_in_overlapping_cliques_is_counted_so_beyond_64_bits():
    host = nx.compose(nx.complete_graph(70), nx.complete_graph(range(67, 130)))
    search = compare.search_of(graph_of(host, Tuning()), clique_less_a_path(16))
    assert search.count() == (math.perm(70, 16) + math.perm(63, 16), True)  # three vertices cannot cut it
    assert last_step(search) is steps.CountByClasses


def test_more_classes_than_a_word_has_bits():
    host, pattern = nx.gnp_random_graph(150, 0.08, seed=1), "(a)--(b)--(c)--(d)--(a)--(e)"
    search = compare.search_of(graph_of(host), pattern)
    assert search.count() == (graph_of(host, Tuning(classes="never")).count(pattern).mappings, True)
    assert last_step(search) is steps.CountByClasses


def test_what_it_has_counted_when_it_gives_up_rises_to_the_count():
    graph, found = graph_of(nx.gnp_random_graph(12, 0.7, seed=2)), []
    search = compare.search_of(graph, "path:5")
    for work_limit in itertools.count(10_000, 10_000):
        try:
            mappings = classes.count_by_classes(search.candidates, work_limit)
            break
        except Impatient as impatient:
            found.append(impatient.found)
    assert len(found) > 5 and found == sorted(set(found)) and mappings / 2 < found[-1] <= mappings


def test_a_search_takes_over_when_the_memo_is_full():
    host = nx.gnp_random_graph(12, 0.7, seed=2)
    with mock.patch.object(classes, "MOST_WORDS", 200):
        search = compare.search_of(graph_of(host), "path:5")
        assert search.count() == (graph_of(host, Tuning(classes="never")).count("path:5").mappings, True)
    assert [type(plan.steps[-1]) for plan in search.plans[-2:]] == [steps.CountByClasses, steps.CountTerms]
