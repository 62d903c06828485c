"""Tells whether two patterns are the same but for the numbers of their vertices."""

from collections import Counter
from collections.abc import Hashable

from gpm.pattern.model import Pattern
from gpm.pattern.symmetry import Digraph


def isomorphism(p: Pattern, q: Pattern) -> tuple[int, ...] | None:
    """For each vertex of p, its vertex in q, so that labels, pins and all edges agree; None if impossible."""
    if (len(p), len(p.edges), len(p.forbidden)) != (len(q), len(q.edges), len(q.forbidden)):
        return None
    palette: tuple[dict[Hashable, int], dict[Hashable, int]] = ({}, {})
    first, second = Digraph(p.colours, p.pairs, palette), Digraph(q.colours, q.pairs, palette)
    if (first.census, first.trace) != (second.census, second.trace):
        return None
    moves = first.map_onto(first.cells, second, second.cells)
    return None if moves is None else tuple(moves.get(v, v) for v in range(len(p)))


def invariant(p: Pattern) -> Hashable:
    """A value that isomorphic patterns share and others seldom do. It holds only within one process."""
    marks = [hash(colour) for colour in p.colours]
    for _ in range(2):
        sums = marks.copy()
        for (r, s), key in p.pairs.items():
            sums[r] += hash((key, marks[s], (p.adjacency[r] & p.adjacency[s]).bit_count()))
        marks = sums
    return frozenset(Counter(marks).items())
