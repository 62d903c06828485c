"""Tells whether two patterns are the same but for the numbers of their vertices."""

from collections import Counter
from collections.abc import Hashable, Sequence

from gpm.pattern.query_graph import QueryGraph
from gpm.pattern.symmetry import Digraph


def isomorphism(p: QueryGraph, q: QueryGraph) -> tuple[int, ...] | None:
    """For each vertex of p, its vertex in q, so that labels, pins and all edges agree; None if impossible."""
    if (len(p), len(p.edges), len(p.forbidden)) != (len(q), len(q.edges), len(q.forbidden)):
        return None
    palette: tuple[dict[Hashable, int], dict[Hashable, int]] = ({}, {})
    first, second = Digraph(p.colours, p.pairs, palette), Digraph(q.colours, q.pairs, palette)
    if (first.census, first.trace) != (second.census, second.trace):
        return None
    moves = first.map_onto(first.cells, second, second.cells)
    if moves is None:
        return None
    mapping = tuple(moves.get(v, v) for v in range(len(p)))
    if p.is_simple and q.is_simple:
        return mapping
    # Colours and pair keys say neither which edges are bound nor how elements are related.
    same = _edges(p, mapping) == _edges(q, range(len(q))) and set(p.relations) == set(q.relations)
    return mapping if same else None


def _edges(p: QueryGraph, mapping: Sequence[int]) -> Counter[Hashable]:
    """The required edges between the vertices' images, with their details but for the names of paths."""
    edges: Counter[Hashable] = Counter()
    for edge, detail in zip(p.edges, p.details, strict=True):
        ends = mapping[edge.source], mapping[edge.target]
        kept = detail._replace(name=None) if detail.lengths else detail
        edges[ends if edge.directed else frozenset(ends), edge.labels, kept] += 1
    return edges


def invariant(p: QueryGraph) -> Hashable:
    """A value that isomorphic patterns share and others seldom do. It holds only within one process."""
    marks = [hash(colour) for colour in p.colours]
    for _ in range(2):
        sums = marks.copy()
        for (r, s), key in p.pairs.items():
            sums[r] += hash((key, marks[s], (p.adjacency[r] & p.adjacency[s]).bit_count()))
        marks = sums
    return frozenset(Counter(marks).items())
