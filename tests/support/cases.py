"""Small cases, each built around one way in which a matcher goes wrong."""

import itertools
import math
import re
from typing import NamedTuple

from brute import SmallGraph


class Sizes(NamedTuple):
    matches: int
    mappings: int
    vertices: int
    edges: int
    roles: int  # vertex-role pairs


class Case(NamedTuple):
    name: str
    graph: SmallGraph
    pattern: str
    answers: Sizes
    induced: bool = False
    enumerable: bool = True  # False: there are too many mappings to list


def graph(orders):
    """A graph from paths such as `a1-b1-c1` or `v1>v2>v3:pays`. The letter of an id is the vertex's label."""
    arcs = []
    for order in orders.split():
        stops, _, label = order.partition(":")
        arcs += [(u, v, label or None) for u, v in itertools.pairwise(re.split("[->]", stops))]
    return SmallGraph({end: end[0] for arc in arcs for end in arc[:2]}, arcs, directed=">" in orders)


def star_case(name, leaves, wanted):
    """A star in a star: a match is a choice of leaves, and every leaf plays every leaf."""
    star = graph(" ".join(f"v0-v{leaf + 1}" for leaf in range(leaves)))
    sizes = Sizes(
        math.comb(leaves, wanted), math.perm(leaves, wanted), leaves + 1, leaves, leaves * wanted + 1
    )
    return Case(name, star, f"star:{wanted + 1}", sizes, enumerable=False)


CASES = [
    # An edge joins two vertices of different matches.
    Case("stray-edge", graph("a1-b1-c1-a1-b2 a2-b2-c2-a2"), "(x:a)--(y:b)--(z:c)--(x)", Sizes(2, 2, 6, 6, 6)),
    # A hexagon looks like a triangle from every vertex.
    Case("unrolled-cycle", graph("a1-b1-c1-a2-b2-c2-a1"), "(x:a)--(y:b)--(z:c)--(x)", Sizes(0, 0, 0, 0, 0)),
    # Enough neighbours of the label, but two roles need the same one.
    Case(
        "hall",
        graph("a1-b1-c1 a1-b2-e1 a1-b3-e2 b1-d1"),
        "(x:a)--(p:b)--(q:c), (x)--(r:b)--(s:d), (x)--(t:b)--(u:e)",
        Sizes(0, 0, 0, 0, 0),
    ),
    # Two paths meet, and only one can go on; both ways round.
    Case(
        "history-1",
        graph("a1-b1-c1-b2 a1-b2 b1-d1"),
        "(p:a)--(q:b)--(r:c)--(s:b)--(t:d)",
        Sizes(1, 1, 5, 4, 5),
    ),
    Case(
        "history-2", graph("a1-b1-c1-b2-d1 a1-b2"), "(p:a)--(q:b)--(r:c)--(s:b)--(t:d)", Sizes(1, 1, 5, 4, 5)
    ),
    # A vertex of the solution passes local checks for a role that it never plays.
    Case(
        "stray-role", graph("v1-v2-v3-v1 v3-v4-v5-v6-v7-v4"), "(x)--(y)--(z)--(x)--(t)", Sizes(1, 2, 4, 4, 6)
    ),
    # Each triangle is there, but never both on one edge.
    Case(
        "glued-triangles",
        graph(
            "a0-b0-c0-b2-d0 a0-b1-d0 a0-c0 a0-d0 a1-b1-c1-b0-d1 a1-b2-d1 a1-c1 a1-d1 "
            "a2-b2-c2-b1-d2 a2-b0-d2 a2-c2 a2-d2"
        ),
        "(x:a)--(y:b)--(z:c)--(x)--(w:d)--(y)",
        Sizes(0, 0, 0, 0, 0),
    ),
    Case("repeated-label-in-itself", graph("a1-a2-b1-a1"), "(x:a)--(y:a)--(z:b)--(x)", Sizes(1, 2, 3, 3, 5)),
    Case("one-vertex", graph("a1-b1-a2"), "(x:a)", Sizes(2, 2, 2, 0, 2)),
    Case("one-edge", graph("v1-v2-v3-v4"), "(x)--(y)", Sizes(3, 6, 4, 3, 8)),
    Case(
        "symmetric-copies", graph("v1-v2-v3-v4 v1-v3 v1-v4-v2"), "(x)--(y)--(z)--(x)", Sizes(4, 24, 4, 6, 12)
    ),
    Case("loops-and-repeats", graph("v1-v2-v1-v2-v2-v3"), "(x)--(y)--(z)", Sizes(1, 2, 3, 2, 5)),
    Case("chord-allowed", graph("v1-v2-v3-v4 v1-v3 v2-v4"), "(w)--(x)--(y)--(z)--(w)", Sizes(1, 8, 4, 4, 16)),
    Case(
        "chord-induced",
        graph("v1-v2-v3-v4 v1-v3 v2-v4"),
        "(w)--(x)--(y)--(z)--(w)",
        Sizes(0, 0, 0, 0, 0),
        induced=True,
    ),
    Case(
        "induced-in-itself",
        graph("v1-v2-v3-v4-v5-v1-v6 v2-v7"),
        "(p)--(q)--(r)--(s)--(t)--(p)--(u), (q)--(w)",
        Sizes(1, 2, 7, 7, 13),
        induced=True,
    ),
    Case("no-directed-cycle", graph("v1>v2>v3 v1>v3"), "(x)-->(y)-->(z)-->(x)", Sizes(0, 0, 0, 0, 0)),
    Case("fan-in", graph("v1>v4 v2>v4 v3>v4"), "(x)-->(z)<--(y)", Sizes(3, 6, 4, 3, 7)),
    Case("no-vertex-twice", graph("v1>v2>v1 v2>v3"), "(x)-->(y)-->(z)", Sizes(1, 1, 3, 2, 3)),
    Case("one-way-only", graph("v1>v2>v1 v2>v3"), "(x)-->(y), NOT (y)-->(x)", Sizes(1, 1, 2, 1, 2)),
    Case(
        "edge-labels",
        graph("v1>v2:pays v2>v3:owns v3>v1:pays v4>v2:pays v4>v2:owns"),
        "(x)-[:pays]->(y)-[:owns]->(z)",
        Sizes(2, 2, 4, 3, 4),
    ),
    # Labels that look like the absence of one.
    Case("label-named-none", graph("v1>v2:none v2>v3:0"), "(x)-[:none]->(y)", Sizes(1, 1, 2, 1, 2)),
    Case(
        "pinned-edge",
        graph("v1-v2-v3-v4 v1-v3 v1-v4-v2"),
        '(x {id: "v1"})--(y {id: "v2"})--(z)--(x)',
        Sizes(2, 2, 4, 5, 4),
    ),
    star_case("wide-star", 40, 8),
    star_case("huge-count", 3000, 7),
]
