"""Symmetries, isomorphisms and variants, against enumeration and igraph."""

import itertools
import math
import random

import igraph
import networkx as nx
import pytest
from brute import automorphisms, random_case

from gpm.cuda_kernels.errors import PatternError
from gpm.pattern.isomorphism import invariant, isomorphism
from gpm.pattern.model import Pattern
from gpm.pattern.symmetry import Symmetry
from gpm.pattern.variants import levels


def mask(vertices):
    return sum(1 << vertex for vertex in set(vertices))


def renumbered(pattern, new):
    """The pattern in which vertex v is number `new[v]`. The names stay where they were."""
    old = [new.index(v) for v in range(len(new))]
    edges, forbidden = (
        [(new[r], new[s], *rest) for r, s, *rest in kind] for kind in (pattern.edges, pattern.forbidden)
    )
    labels, pins = ([values[v] for v in old] for values in (pattern.labels, pattern.pins))
    return Pattern.from_parts(pattern.names, labels, edges, forbidden, pins)


def pattern_of(graph):
    graph = nx.convert_node_labels_to_integers(graph)
    return Pattern.from_parts(range(len(graph)), None, graph.edges)


def torus(steps):
    points = itertools.product(range(4), repeat=2)
    return nx.Graph([((x, y), ((x + i) % 4, (y + j) % 4)) for x, y in points for i, j in steps])


def under_hub(*parts):
    graph = nx.disjoint_union_all(parts)
    graph.add_edges_from([("hub", vertex) for vertex in graph])
    return graph


# Strongly regular with the same parameters, so refinement alone cannot tell them apart.
SHRIKHANDE = torus([(0, 1), (1, 0), (1, 1)])
ROOK = torus([(0, 1), (0, 2), (1, 0), (2, 0)])
HARD = {
    "clique": (nx.complete_graph(64), math.factorial(64)),
    "star": (nx.star_graph(63), math.factorial(63)),
    "cycle": (nx.cycle_graph(64), 128),
    "biclique": (nx.complete_bipartite_graph(32, 32), 2 * math.factorial(32) ** 2),
    "cube": (nx.hypercube_graph(6), 2**6 * 720),
    "shrikhande": (SHRIKHANDE, 192),
    "paley": (nx.paley_graph(61).to_undirected(), 61 * 30),
    "tree": (nx.balanced_tree(2, 5), 2**31),
    "windmill": (nx.windmill_graph(31, 3), 2**31 * math.factorial(31)),
    "frucht": (nx.frucht_graph(), 1),
    "lookalikes": (under_hub(SHRIKHANDE, ROOK, SHRIKHANDE), 2 * 192**2 * 1152),
    "dense lookalikes": (nx.complement(nx.disjoint_union_all([SHRIKHANDE, ROOK] * 2)), 4 * (192 * 1152) ** 2),
}


def check_against(group, symmetry, pairs, rng):
    size = len(group[0])
    assert symmetry.order == len(group)
    assert symmetry.orbits == tuple(mask(image[v] for image in group) for v in range(size))
    orbits = {frozenset((image[r], image[s]) for image in group) for r, s in pairs}
    assert symmetry.pair_orbits() == sorted(map(sorted, orbits))
    for _ in range(3):
        order, left, expected = rng.sample(range(size), rng.randint(1, size)), group, []
        for vertex in order:
            expected.append(mask(image[vertex] for image in left))
            left = [image for image in left if image[vertex] == vertex]
        assert symmetry.chain(order) == expected


def test_patterns_against_enumeration():
    rng = random.Random(5)
    for trial in range(600):
        pattern = random_case(rng, plain=trial % 2)[1]
        check_against(automorphisms(pattern), pattern.symmetry, pattern.pairs, rng)


def test_coloured_digraphs_against_enumeration():
    rng = random.Random(6)
    for _ in range(150):
        size = rng.randint(1, 6)
        colours = [v % rng.choice([1, 1, 1, 2]) for v in range(size)]
        steps = {step: rng.choice([None, "x"]) for step in range(size) if rng.random() < 0.5}
        pairs = {(v, (v + step) % size): colour for v in range(size) for step, colour in steps.items()}
        if rng.random() < 0.4:
            pairs[rng.randrange(size), rng.randrange(size)] = "y"
        group = [
            image
            for image in itertools.permutations(range(size))
            if [colours[v] for v in image] == colours
            and {(image[r], image[s]): colour for (r, s), colour in pairs.items()} == pairs
        ]
        check_against(group, Symmetry(colours, pairs), pairs, rng)


def test_regular_graphs_against_igraph():
    rng = random.Random(7)
    for seed in range(60):
        parts = [nx.random_regular_graph(3, rng.choice([4, 6, 8, 8, 10]), seed + k // 2) for k in range(4)]
        pattern = pattern_of(under_hub(*parts))
        assert pattern.symmetry.order == igraph.Graph([e[:2] for e in pattern.edges]).count_automorphisms()


@pytest.mark.parametrize("name", HARD)
def test_large_groups(name):
    graph, order = HARD[name]
    rng, pattern = random.Random(8), pattern_of(graph)
    other = renumbered(pattern, rng.sample(range(len(pattern)), len(pattern)))
    assert pattern.symmetry.order == other.symmetry.order == order
    chain = pattern.symmetry.chain(rng.sample(range(len(pattern)), len(pattern)))
    assert math.prod(orbit.bit_count() for orbit in chain) == order
    assert renumbered(pattern, isomorphism(pattern, other)) == other


def test_lookalikes_are_not_isomorphic():
    assert isomorphism(pattern_of(SHRIKHANDE), pattern_of(ROOK)) is None
    one, two = (pattern_of(under_hub(ROOK, SHRIKHANDE, last)) for last in (ROOK, SHRIKHANDE))
    assert isomorphism(one, two) is None
    assert isomorphism(Pattern("(a:x)-->(b:y)"), Pattern("(a:x)<--(b:y)")) is None
    assert isomorphism(Pattern("(a:x)"), Pattern("(a:y)")) is None


def test_renumbered_patterns_are_isomorphic():
    rng = random.Random(9)
    for _ in range(300):
        pattern = random_case(rng)[1]
        other = renumbered(pattern, rng.sample(range(len(pattern)), len(pattern)))
        assert invariant(pattern) == invariant(other)
        assert renumbered(pattern, isomorphism(pattern, other)) == other


def connected_without(pattern, removed):
    try:
        return pattern.without_edges(removed) is not None
    except PatternError:
        return False


def test_variants_against_every_subset():
    rng = random.Random(10)
    patterns = [random_case(rng, plain=trial % 2)[1] for trial in range(120)]
    patterns = [pattern for pattern in patterns if len(pattern.edges) <= 9]
    for pattern in [*patterns, Pattern("clique:5"), Pattern("(a)-->(b)-->(c)-->(a)-->(c)-->(b)-->(a)")]:
        found = list(levels(pattern, 3))
        for k in range(4):
            classes = found[k] if k < len(found) else []
            subsets = itertools.combinations(range(len(pattern.edges)), k)
            expected = [removed for removed in subsets if connected_without(pattern, removed)]
            assert sorted(member.removed for _, members in classes for member in members) == expected
            for representative, members in classes:
                for removed, mapping in members:
                    assert renumbered(representative, mapping) == pattern.without_edges(removed)
            for first, second in itertools.combinations(classes, 2):
                assert isomorphism(first.representative, second.representative) is None


def test_variants_of_a_clique_are_the_connected_graphs():
    atlas = [g.number_of_edges() for g in nx.graph_atlas_g() if len(g) == 6 and nx.is_connected(g)]
    found = list(levels(Pattern("clique:6")))
    assert [len(level) for level in found] == [atlas.count(edges) for edges in range(15, 4, -1)]
    assert sum(len(members) for _, members in found[-1]) == 6**4  # Cayley's count of trees


def test_different_labels_make_every_variant_a_class():
    pattern = Pattern.from_parts("abcdef", "ABCDEF", Pattern("clique:6").edges)
    assert [len(level) for level in levels(pattern, 4)] == [math.comb(15, k) for k in range(5)]


def test_levels_are_lazy():
    _, (only,) = itertools.islice(levels(Pattern("clique:12")), 2)
    assert len(only.members) == 66
