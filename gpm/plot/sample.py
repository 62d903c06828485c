"""Chooses what to draw of a solution that is too large: overlapping copies of the pattern."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.pattern.elements import Edge
from gpm.pattern.masks import bits
from gpm.pattern.model import Pattern
from gpm.pattern.paths import unrolled

EDGES_PER_VERTEX = 3
STEPS_PER_COPY, MOST_SEARCHES, MOST_STARTS = 500, 300, 30
MOST_LENGTHS = 4  # of a path, that a sample shows


class Excerpt(NamedTuple):
    """Rows of the solution's tables."""

    vertices: list[int]
    edges: list[int]
    ends: list[tuple[int, int]]  # of each edge, as indices into `vertices`


Unrolled = tuple[Pattern, list[str]]  # and by vertex, its role


class _Adjacency:
    """The tables as adjacency rows, in which a bounded search finds copies of the pattern's edges."""

    def __init__(self, shape: Unrolled, vertices: pa.Table, edges: pa.Table) -> None:
        self.pattern, self.size, self.edges = shape[0], vertices.num_rows, edges
        ids = vertices["id"].combine_chunks()
        self.ends = np.stack([pc.index_in(edges[end], ids).to_numpy() for end in ("source", "target")])
        self.slots = np.argsort(self.ends.ravel(), kind="stable")  # an edge's row, plus all rows if incoming
        self.degrees = np.bincount(self.ends.ravel(), minlength=self.size)
        self.stops = np.cumsum(self.degrees)
        roles = vertices["roles"].combine_chunks()
        names, players = roles.flatten(), pc.list_parent_indices(roles).to_numpy()
        self.plays = np.zeros(self.size, np.int64)  # masks of pattern vertices; a path's share one role
        for vertex, role in enumerate(shape[1]):
            self.plays[players[np.asarray(pc.equal(names, role))]] |= np.int64(1) << vertex

    def roles(self, vertex: int) -> list[int]:
        return list(bits(int(self.plays[vertex]) % (1 << 64)))

    def along(self, edge: Edge, role: int, vertex: int) -> tuple[np.ndarray, np.ndarray]:
        """The neighbours of a vertex that plays one end of a pattern edge, and the rows to them."""
        slots = self.slots[self.stops[vertex] - self.degrees[vertex] : self.stops[vertex]]
        incoming, rows = np.divmod(slots, max(1, self.edges.num_rows))
        keep = (incoming == (role == edge.target)) | (not edge.directed)
        if edge.labels is not None:
            labels = (
                self.edges["label"].take(rows)
                if "label" in self.edges.column_names
                else pa.nulls(len(rows), pa.string())
            )
            keep &= np.asarray(pc.is_in(labels, pa.array(edge.labels, pa.string())))
        return self.ends[1 - incoming[keep], rows[keep]], rows[keep]

    def copy_through(self, vertex: int, role: int, drawn: list[int]) -> dict[int, int]:
        """Vertices by role, new ones if there is a choice. If the steps run out, the largest part found."""
        placed, steps = {role: vertex}, STEPS_PER_COPY
        best, adjacency = dict(placed), self.pattern.adjacency

        def extend() -> bool:
            nonlocal best, steps
            best, steps = max(best, dict(placed), key=len), steps - 1
            taken = sum(1 << role for role in placed)
            waiting = [role for role in range(len(adjacency)) if role not in placed]
            if not waiting or not steps:
                return True
            following = max(waiting, key=lambda role: (adjacency[role] & taken).bit_count())
            for choice in self._choices(following, placed, drawn):
                placed[following] = choice
                if extend():
                    return True
                del placed[following]
            return False

        extend()
        return best

    def _choices(self, role: int, placed: dict[int, int], drawn: list[int]) -> list[int]:
        found = None
        for edge in self.pattern.edges:
            other = edge.source + edge.target - role
            if role in edge[:2] and other in placed:
                neighbours = self.along(edge, other, placed[other])[0]
                found = np.unique(neighbours) if found is None else np.intersect1d(found, neighbours)
        assert found is not None
        found = found[(self.plays[found] >> role & 1 == 1) & ~np.isin(found, list(placed.values()))]
        return found[np.argsort(np.isin(found, drawn), kind="stable")][:STEPS_PER_COPY].tolist()

    def rows_of(self, copy: dict[int, int]) -> Iterator[int]:
        for edge in self.pattern.edges:
            if edge.source in copy and edge.target in copy:
                neighbours, rows = self.along(edge, edge.source, copy[edge.source])
                yield from rows[neighbours == copy[edge.target]][:1].tolist()

    def copies(self, room: int) -> tuple[list[int], list[int]]:
        """Grow outwards from a busy vertex, and start again elsewhere only if that leads to little."""
        vertices: dict[int, None] = {}
        rows: dict[int, None] = {}
        fallback: dict[int, int] = {}
        waiting: collections.deque[tuple[int, int]] = collections.deque()
        busiest = np.argsort(-self.degrees, kind="stable")
        busiest = busiest[self.plays[busiest] != 0]  # the others lie only on paths of another length
        starts = iter(busiest[:: max(1, len(busiest) // MOST_STARTS**2)].tolist())
        for _ in range(MOST_SEARCHES):
            if not waiting:
                start = next((vertex for vertex in starts if vertex not in vertices), None)
                if start is None or 2 * len(vertices) >= room:
                    break
                waiting.append((start, self.roles(start)[0]))
            copy = self.copy_through(*waiting.popleft(), list(vertices))
            fallback = max(fallback, copy, key=len)
            new = [vertex for vertex in copy.values() if vertex not in vertices]
            if len(copy) == len(self.pattern) and new:
                if vertices and len(vertices) + len(new) > room:
                    break
                vertices.update(dict.fromkeys(new))
                rows.update(dict.fromkeys(self.rows_of(copy)))
                waiting.extend((vertex, role) for role, vertex in reversed(copy.items()))
        # A superset need not hold any copy.
        return (
            (list(vertices), list(rows))
            if vertices
            else (list(fallback.values()), list(self.rows_of(fallback)))
        )


def _shapes(pattern: Pattern) -> list[Unrolled]:
    """The pattern with its paths at a few lengths, from the shortest to the longest."""
    ranges = [detail.lengths for detail in pattern.details if detail.lengths]
    if not ranges:
        return [(pattern, [*pattern.names])]
    steps = MOST_LENGTHS - 1
    choices = (
        tuple(fewest + (most - fewest) * step // steps for fewest, most in ranges)
        for step in range(MOST_LENGTHS)
    )
    return [unrolled(pattern, lengths) for lengths in dict.fromkeys(choices)]


def _copies(solutions: list[_Adjacency], room: int) -> tuple[list[int], list[int]]:
    """Of each shape that has whole ones, while there is room; or else the largest part of one."""
    found = [solution.copies(max(1, room // len(solutions))) for solution in solutions]
    whole = [
        one for one, solution in zip(found, solutions, strict=True) if len(one[0]) >= len(solution.pattern)
    ]
    vertices: dict[int, None] = {}
    rows: dict[int, None] = {}
    for some_vertices, some_rows in whole or [max(found, key=lambda one: len(one[0]))]:
        if not vertices or len({*vertices, *some_vertices}) <= room:
            vertices.update(dict.fromkeys(some_vertices))
            rows.update(dict.fromkeys(some_rows))
    return list(vertices), list(rows)


def sample_of(pattern: Pattern, vertices: pa.Table, edges: pa.Table, room: int) -> Excerpt:
    """All of a solution if it has at most `room` vertices and is not dense; else never less than one copy."""
    if not vertices.num_rows:
        return Excerpt([], [], [])
    solutions = [_Adjacency(shape, vertices, edges) for shape in _shapes(pattern)]
    if vertices.num_rows <= room and edges.num_rows <= room * EDGES_PER_VERTEX:
        chosen, rows = list(range(vertices.num_rows)), list(range(edges.num_rows))
    else:
        chosen, rows = _copies(solutions, room)
    index = {vertex: place for place, vertex in enumerate(chosen)}
    return Excerpt(chosen, rows, [(index[u], index[v]) for u, v in solutions[0].ends[:, rows].T.tolist()])
