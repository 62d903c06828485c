"""The oracle is checked against known answers and against NetworkX, and its cases for their variety."""

import random
from collections import Counter

import networkx as nx
import pytest
from brute import SmallGraph, random_case, random_graph, random_pattern, solve
from cases import CASES, graph

from gpm.pattern.model import Pattern


@pytest.mark.parametrize("case", [case for case in CASES if case.enumerable], ids=lambda case: case.name)
def test_known_answers(case):
    found = solve(case.graph, Pattern(case.pattern), case.induced)
    roles = sum(map(len, found.roles.values()))
    assert (found.matches, len(found.mappings), len(found.vertices), len(found.edges), roles) == case.answers


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("induced", [False, True])
def test_mappings_agree_with_networkx(directed, induced):
    rng = random.Random(1)
    kind = nx.DiGraph if directed else nx.Graph
    matcher = nx.isomorphism.DiGraphMatcher if directed else nx.isomorphism.GraphMatcher
    for _ in range(60):
        small = random_graph(
            rng, directed=directed, vertex_labels=rng.randint(1, 3), loops=True, repeats=True
        )
        pattern = random_pattern(rng, small, multi_edges=True, induced=induced)
        host = kind([(u, v) for u, v, _ in small.arcs if u != v])
        host.add_nodes_from((v, {"label": {label}}) for v, label in small.vertices.items())
        query = kind([edge[:2] for edge in pattern.edges])
        query.add_nodes_from((r, {"label": labels}) for r, labels in enumerate(pattern.labels))
        search = matcher(host, query, node_match=dict.__eq__)
        found = search.subgraph_isomorphisms_iter() if induced else search.subgraph_monomorphisms_iter()
        answer = solve(small, pattern, induced)
        assert sorted(answer.mappings) == sorted(tuple(sorted(image, key=image.get)) for image in found)
        own = matcher(query, query, node_match=dict.__eq__)
        assert answer.symmetries == len(list(own.isomorphisms_iter()))


def test_ranks_and_canonical_forms():
    answer = solve(graph("v1-v2-v3-v1-v4-v2"), Pattern("triangle"))
    assert answer.vertex_rank == {"v1": 2, "v2": 2, "v3": 1, "v4": 1}
    assert answer.edge_rank == dict.fromkeys(answer.edges, 1) | {("v1", "v2", None): 2}
    assert answer.canonical(["v3", "v1", "v2"]) == answer.canonical(["v2", "v1", "v3"])
    assert answer.canonical(["v3", "v1", "v2"]) != answer.canonical(["v2", "v1", "v4"])


def test_parallel_edges_are_used_but_not_counted():
    small = SmallGraph({1: "A", 2: None}, [(1, 2, "p"), (1, 2, "q"), (2, 1, None)], directed=True)
    answer = solve(small, Pattern("(x:A)-[:p|q]-(y)"))
    assert (answer.mappings, answer.edges) == ([(1, 2)], {(1, 2, "p"), (1, 2, "q")})
    assert solve(small, Pattern("(x:A)-[:p|q]-(y)"), induced=True).matches == 0
    assert solve(small, Pattern("(x:A)--(y)"), induced=True).edges == small.edges
    assert solve(small, Pattern("(x:A)--(y:A|None)")).matches == 0


def test_random_cases_are_varied_and_mostly_match():
    rng, seen = random.Random(2), Counter()
    for _ in range(400):
        small, pattern, induced = random_case(rng)
        answer = solve(small, pattern, induced)
        pairs = {frozenset(edge[:2]) for edge in pattern.edges}
        traits = {
            "matched": answer.matches > 0,
            "unmatched": answer.matches == 0,
            "induced": induced and answer.matches > 1,
            "symmetric": answer.symmetries > 2,
            "forbidden": bool(pattern.forbidden),
            "pinned": any(pattern.pins),
            "cyclic": len(pairs) >= len(pattern),
            "multi": len(pairs) < len(pattern.edges),
        }
        seen.update([len(pattern), *(name for name, held in traits.items() if held)])
    assert seen["matched"] > 300
    assert min(seen[trait] for trait in [*traits, *range(1, 8)]) >= 15, seen
