"""The *vicinity* of a change: a small part of the graph, with all that decides the matches through it.

From each edge of the pattern in turn it follows the changed rows along the other edges, by semi-joins. What
it keeps is a superset, and the usual search then runs on that.
"""

import datetime
import itertools
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpm.changes.merging import Piece, vertex_classes
from gpm.changes.segments import Keys, Segment, Window
from gpm.changes.versions import Part, Version
from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import EDGE
from gpm.engine.attributes.scaled import exact_value
from gpm.engine.encoding.query import as_masks
from gpm.language.expressions import ORDERS, Attribute, Constant, Expression, Operation, summands
from gpm.partition.arrays.basics import extremes
from gpm.partition.arrays.exchanging import ask, sent_by
from gpm.partition.attributes import column_called
from gpm.pattern.masks import bits, mask_of
from gpm.pattern.model import Pattern
from gpm.pattern.paths import length_ranges, unrolled
from gpm.pattern.query_graph import QueryGraph
from gpm.pattern.semantics import Semantics
from gpm.planner.joins.edges import EdgeTest, required_tests
from gpm.planner.joins.rules import Field, chained

MOST_STEPS = 100  # of semi-joins; beyond them it is quicker to keep all rows with fitting labels
ROWS_PER_STEP = 1000  # are loaded and searched in the time of one
ROUNDING = 1e-6  # of a float32, with room to spare
_MEASURED = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_temporal

Rows = list[tuple[Segment, Array]]


def _lacking(part: Part, other: Version, numbers: np.ndarray) -> np.ndarray:
    """Collective. Whether the other version lacks each of some rows' numbers."""
    held = [
        one.segment.numbers if one.alive is None else one.segment.numbers[HOST.asarray(one.alive)]
        for one in other.parts
    ]
    low, high = (
        -other.comm.max(-int(numbers.min(initial=other.next_row))),
        other.comm.max(int(numbers.max(initial=0))),
    )
    own = np.concatenate([some[slice(*np.searchsorted(some, [low, high + 1]))] for some in held])
    (own,) = sent_by(own, [own], other.comm)
    return ask(numbers % other.comm.size, [numbers], lambda asked: [~np.isin(asked, own)], other.comm)[0]


def rows_only_in(version: Version, other: Version) -> Rows:
    """Collective. One of them stems from the other."""
    found, theirs = [], {part.segment: part for part in other.parts}
    for part in version.parts:
        segment, xp = part.segment, part.segment.backend.xp
        if version.step >= other.step:
            rows = xp.arange(np.searchsorted(segment.numbers, other.next_row), len(segment.numbers))
        elif version.dropped == other.dropped or (
            segment in theirs and theirs[segment].dropped == part.dropped
        ):
            continue
        elif segment in theirs:
            rows = xp.flatnonzero(~theirs[segment].alive)  # type: ignore[operator]
        else:
            rows = segment.backend.upload(np.flatnonzero(_lacking(part, other, segment.numbers)))
        if version.comm.any(len(rows := part.living(rows)) > 0):
            found.append((segment, rows))
    return found


def _gaps(predicate: Expression, edges: Sequence[Any]) -> Iterator[tuple[str, int, int, float, float]]:
    """A column, two edges, the most by which the first exceeds the second, and the size of the constants."""
    if not isinstance(predicate, Operation) or predicate.operator not in (*ORDERS, "="):
        return
    for sign in {"<": [1], ">": [-1], "=": [1, -1]}[predicate.operator[0]]:
        terms = [*summands(predicate.operands[0], sign), *summands(predicate.operands[1], -sign)]
        named = {own: term for own, term in terms if isinstance(term, Attribute) and term.element in edges}
        amounts = [
            own * float(term.value if term.kind is float else exact_value(term.value))  # type: ignore[arg-type]
            for own, term in terms
            if isinstance(term, Constant) and term.kind in (int, float, Decimal, datetime.timedelta)
        ]
        if len(named) == 2 == len(terms) - len(amounts) and named[1].name == named[-1].name:
            first, second = (edges.index(named[own].element) for own in (1, -1))
            yield named[1].name, first, second, -sum(amounts), sum(map(abs, amounts))


def _reaches(pattern: Pattern) -> dict[str, float]:
    """For each column in which the conditions hold all the edges together: how far apart they may be."""
    edges, gaps, sizes = [one.bound and one.name for one in pattern.details], dict[str, Any](), 0.0
    for predicate in pattern.relations:
        for column, first, second, gap, size in _gaps(predicate, edges):
            pair, known = (Field(first), Field(second)), gaps.setdefault(column, {})
            known[pair], sizes = min(gap, known.get(pair, gap)), sizes + size
    pairs = list(itertools.permutations(map(Field, range(len(edges))), 2))
    closed = {column: chained(own) for column, own in gaps.items()} if sizes < np.inf and pairs else {}
    return {
        column: max(0, *(own[pair] for pair in pairs)) + ROUNDING * sizes
        for column, own in closed.items()
        if all(pair in own for pair in pairs)
    }


def _steps_for(graph: QueryGraph) -> int:
    return len(graph.edges) ** 2


def keeps_all(pattern: Pattern, usable_rows: int) -> bool:
    """Whether the vicinity for a simple pattern would be all rows with fitting labels."""
    return _steps_for(pattern) > MOST_STEPS or usable_rows <= _steps_for(pattern) * ROWS_PER_STEP


class Change(NamedTuple):
    """What a match must meet, if it is in one version and not in the other."""

    rows: Rows  # that the other lacks
    vertices: Keys  # that differ, or that have an edge in the other which could forbid a match


class Vicinity:
    """Collective, as are its methods."""

    def __init__(self, version: Version, change: Change, pattern: Pattern, semantics: Semantics) -> None:
        self._version, self._change, self._pattern, self._semantics = version, change, pattern, semantics
        self._comm, self._forbids = version.comm, bool(pattern.forbidden) or semantics.induced
        self.window = None if self._forbids or len(change.vertices) else self._window()
        self._vertices: Keys | None = None  # unless it has all
        self.fruitless: set[str | None] = set()  # the names of edges that no match puts on a changed row
        lengths = list(itertools.islice(itertools.product(*length_ranges(pattern)), MOST_STEPS + 1))
        graphs = [unrolled(pattern, one)[0] if one else pattern for one in lengths]
        steps = sum(map(_steps_for, graphs))
        if 0 < steps <= MOST_STEPS and not self._are_few(steps * ROWS_PER_STEP):
            reached = [keys.values for graph in graphs for keys in self._reached(graph)]
            self._vertices = Keys(reached if self._comm.rank == 0 else [], self._comm)

    def _are_few(self, rows: float) -> bool:
        """Whether the labels leave so few rows that it is quicker to keep all of them."""
        if self.window is not None or self._forbids or not all(self._pattern.labels):
            return False
        usable = self._comm.sum(sum(len(self._all_usable(part.segment)) for part in self._version.parts))
        return usable * self._version.first.tuning.effort <= rows

    def _all_usable(self, segment: Segment) -> Array:
        if (checked := segment.checked(self._pattern, self._semantics)) not in segment.usable:
            segment.usable[checked] = segment.backend.xp.flatnonzero(self._usable(segment, slice(None)))
        return segment.usable[checked]

    def _window(self) -> Window | None:
        """A row with null there is in no match, as a comparison must hold of it."""
        types = self._version.types[EDGE]
        for column, reach in sorted(_reaches(self._pattern).items()):
            if not any(test(types[column_called(column, types) or column]) for test in _MEASURED):
                continue
            ends = list[float]()
            for segment, rows in self._change.rows:
                values = segment.values(column, rows)
                ends += [np.inf] if values is None else extremes(values[values == values], segment.backend)
            values = self._comm.allgather(np.array(ends, np.float64))
            if len(values) and np.isfinite(values).all():
                margin = reach + ROUNDING * len(self._pattern.edges) * float(abs(values).max())
                return Window(column, float(values.min()) - margin, float(values.max()) + margin)
        return None

    def _passing(self, segment: Segment, test: EdgeTest) -> Array | None:
        if test == EdgeTest():
            return None
        return segment.checked(self._pattern, self._semantics).filters.rows(test)

    def _fitting(self, segment: Segment, rows: Array, graph: Pattern, index: int, side: int) -> Array:
        """Those on which an edge could lie, with its source at that side."""
        if (passing := self._passing(segment, required_tests(graph)[index])) is not None:
            rows = rows[passing[rows]]
        ends = segment.rows.sources, segment.rows.targets
        for vertex, end in zip(graph.edges[index][:2], (ends[side], ends[1 - side]), strict=True):
            if graph.labels[vertex] is not None:
                plays = segment.backend.upload(segment.may_have(graph.labels[vertex]))
                rows = rows[plays[vertex_classes(segment, end[rows])]]
        return rows

    def _narrowed(self, graph: Pattern, index: int, allowed: dict[int, Keys]) -> dict[int, Keys]:
        """The ends of an edge: of the changed rows if nothing is `allowed` yet, or else of those that fit."""
        source, target, directed, _ = graph.edges[index]
        found: dict[int, list[Array]] = {source: [], target: []}
        for side in range(1 if directed else 2):
            sides, some = {source: side, target: 1 - side}, self._change.rows
            if allowed:
                near = min(sides.keys() & allowed.keys(), key=lambda vertex: len(allowed[vertex]))
                some = [
                    (part.segment, part.living(part.segment.rows_at(allowed[near], sides[near], self.window)))
                    for part in self._version.parts
                ]
            for segment, rows in some:
                for vertex in sides.keys() & allowed.keys() - {near} if allowed else ():
                    rows = rows[allowed[vertex].find(segment.ends[sides[vertex]][rows], segment.backend)]
                rows = self._fitting(segment, rows, graph, index, side)
                for vertex, own in sides.items():
                    found[vertex].append(segment.ends[own][rows])
        return {vertex: Keys(pieces, self._comm) for vertex, pieces in found.items()}

    def _reached(self, graph: Pattern) -> Iterator[Keys]:
        edges = range(len(graph.edges))
        starts = [(i, self._narrowed(graph, i, {})) for i in edges if self._change.rows]
        starts += [(-1, {v: self._change.vertices}) for v in range(len(graph))]
        for first, allowed in starts:
            left = {*edges} - {first}
            while left and all(allowed.values()):
                # Edges that close a cycle come first, and then those from the fewest vertices.
                sizes = {
                    i: [len(allowed[v]) for v in graph.edges[i][:2] if v in allowed] for i in sorted(left)
                }
                index = min((i for i in sizes if sizes[i]), key=lambda i: (-len(sizes[i]), min(sizes[i])))
                allowed |= self._narrowed(graph, index, allowed)
                left.remove(index)
            if all(allowed.values()):
                yield from allowed.values()
            elif first >= 0:
                self.fruitless.add(graph.details[first].name)

    def _usable(self, segment: Segment, rows: Array | slice) -> Array:
        """bool: whether some edge of the pattern could lie on each."""
        pattern, backend = self._pattern, segment.backend
        usable = backend.xp.ones(len(segment.ends[0][rows]), np.bool_)
        if self._forbids:
            return usable
        tests = [self._passing(segment, test) for test in dict.fromkeys(required_tests(pattern))]
        if all(flags is not None for flags in tests):
            usable = ~usable
            for flags in tests:
                usable |= flags[rows]  # type: ignore[index]
        if any(pattern.labels) and not length_ranges(pattern):
            plays = np.array([segment.may_have(labels) for labels in pattern.labels])
            roles = [mask_of(np.flatnonzero(own).tolist()) for own in plays.T]
            beside = [mask_of(w for v in bits(mask) for w in bits(pattern.adjacency[v])) for mask in roles]
            sources, targets = (
                vertex_classes(segment, end[rows]) for end in (segment.rows.sources, segment.rows.targets)
            )
            usable &= (
                backend.upload(as_masks(beside))[sources] & backend.upload(as_masks(roles))[targets] != 0
            )
        return usable

    def _piece(self, part: Part) -> Piece:
        segment, wanted = part.segment, self._vertices
        if wanted is not None:
            rows = part.living(segment.rows_at(wanted, 0, self.window))
            rows = segment.backend.xp.sort(rows[wanted.find(segment.ends[1][rows], segment.backend)])
            return Piece(segment, rows[self._usable(segment, rows)], segment.vertices_among(wanted))
        if not self._pattern.edges:
            return Piece(segment, segment.backend.xp.arange(0), None)
        return Piece(segment, part.living(self._all_usable(segment)), None)

    def within(self, version: Version) -> Segment:
        """As that version has it."""
        pieces = [self._piece(part) for part in version.parts]
        if self._vertices is None and self._pattern.edges:
            ends = Keys((end[rows] for segment, rows, *_ in pieces for end in segment.ends), self._comm)
            pieces = [piece._replace(vertices=piece.segment.vertices_among(ends)) for piece in pieces]
        return version.merged(pieces)
