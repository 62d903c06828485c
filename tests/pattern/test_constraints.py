"""Which non-local constraints a pattern gets, and in which order."""

import itertools
import random

import networkx as nx
import pytest
from brute import random_case

from gpm.pattern.constraints import MAX_CYCLES, MAX_PATHS, describe, generate
from gpm.pattern.model import Pattern


def described(text, frequency=None):
    pattern = Pattern(text)
    return [describe(found, pattern) for found in generate(pattern, frequency or [1] * len(pattern))]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(a)", []),
        ("(a)-->(b)-->(a)", []),
        ("(a:x)--(b:x)--(c:y)--(d:z)", []),
        ("(a {id: 1})--(b)--(c {id: 2})", []),
        ("(a:x)--(b:y)--(c:x)", ["tds a, b, c (2 edges)"]),
        ("(a:x)--(b:y)--(c:z), NOT (a)--(c)", ["tds a, b, c (2 edges)"]),
        ("(a:x|w)--(b:y)--(c:z)--(d:w)", ["path a-b-c-d", "tds a, b, c, d (3 edges)"]),
        ("(a:x)--(b:y)--(c:z)--(d)", ["path a-b-c-d", "tds a, b, c, d (3 edges)"]),
        ("cycle:6", ["cycle a-b-c-d-e-f-a", "tds a, b, c, d, e, f (6 edges)"]),
        ("clique:4", ["cycle a-b-c-a", "tds a, b, c, d (6 edges)"]),
        ("house", ["cycle a-d-e-a", "cycle a-b-c-d-a", "tds a, b, c, d, e (6 edges)"]),
    ],
)
def test_what_is_needed(text, expected):
    assert described(text) == expected


def test_short_and_rare_come_first_and_unions_last():
    text = "(a:1)--(b:2)--(c:3)--(a)--(d:4)--(b), (d)--(e:5)--(f:6)--(g:7)--(h:8)--(i:4)"
    assert described(text, [50, 40, 30, 2, 9, 9, 9, 9, 1]) == [
        "cycle d-b-a-d",
        "cycle c-b-a-c",
        "path i-h-g-f-e-d",
        "tds d, b, c, a (5 edges)",
        "tds i, h, g, f, e, d, b, c, a (10 edges)",
    ]


def test_paths_that_meet_are_united():
    text = "(a:x)--(b:y)--(c:1)--(d:x)--(e:y)--(f:2)"
    assert described(text)[:3] == ["path a-b-c-d", "path b-c-d-e", "tds a, b, c, d, e (4 edges)"]


def large_patterns():
    for seed, edges in enumerate([70, 120, 1000]):
        graph = nx.gnm_random_graph(64, edges - 63, seed)
        yield Pattern.from_parts(range(64), None, [*graph.edges, *itertools.pairwise(range(64))])
    yield from map(Pattern, ["clique:64", "path:64", "cycle:64"])


def test_constraints_are_walks_on_the_pattern():
    rng = random.Random(11)
    for pattern in [*(random_case(rng)[1] for _ in range(400)), *large_patterns()]:
        whole = nx.Graph([edge[:2] for edge in pattern.edges])
        frequency = [rng.randrange(5) for _ in pattern.names]
        constraints = generate(pattern, frequency)
        kinds = [constraint.kind for constraint in constraints]
        assert kinds.count("cycle") <= MAX_CYCLES and kinds.count("path") <= MAX_PATHS
        assert ("cycle" in kinds) == bool(nx.cycle_basis(whole))
        assert constraints == sorted(constraints, key=lambda found: (found.kind == "tds", len(found.edges)))
        assert not constraints or nx.utils.graphs_equal(nx.Graph(list(constraints[-1].edges)), whole)
        for kind, vertices, edges, sources in constraints:
            part = nx.Graph(list(edges))
            assert sorted(part) == sorted(vertices) and part.number_of_edges() == len(edges)
            assert all(whole.has_edge(*edge) for edge in edges)
            assert all(set(part[v]) & set(vertices[:i]) for i, v in enumerate(vertices) if i)
            assert sources[0] == vertices[0] and set(sources) <= set(vertices)
            assert list(sources) == sorted(sources, key=frequency.__getitem__)
            if kind != "tds":
                assert edges == tuple(itertools.pairwise(vertices + vertices[: kind == "cycle"]))
