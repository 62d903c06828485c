"""One state of a changing graph: segments that it shares with other states, and which of their rows remain.

Each segment is several times as large as the next, so there are few, and a row is merged only a few times.
A batch that brings only edges waits to be merged until some question needs the segments.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpm.changes.merging import Piece, Types, engine_like, merged, vertex_classes, without_rows
from gpm.changes.segments import Keys, Segment, by_owner
from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.errors import InputError
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import EDGE, VERTEX
from gpm.engine.entry import Engine, warn_once
from gpm.partition.arrays.basics import largest
from gpm.partition.arrays.vectors import arrow_of, flags_of, taken
from gpm.partition.attributes import Readings
from gpm.partition.dataset import Dataset, Layout

GROWTH, SMALL = 3, 1 << 12  # a segment is merged with later ones unless it is so many times as large
MOST_WAITING = 64  # batches


class Part(NamedTuple):
    segment: Segment
    alive: Array | None = None  # bool[this rank's rows], unless all are
    dropped: int = 0  # on all ranks

    @property
    def size(self) -> int:
        return self.segment.total - self.dropped + self.segment.dataset.vertices

    def living(self, rows: Array) -> Array:
        return rows if self.alive is None else rows[self.alive[rows]]

    def rows(self) -> Array | None:
        return None if self.alive is None else self.segment.backend.xp.flatnonzero(self.alive)


class Batch(NamedTuple):
    """Edges and vertices that have been checked against a version. Its rows are numbered from 0."""

    segment: Segment
    types: Types  # of the graph with it
    readings: Readings
    layout: Layout
    has_nodes: bool


@dataclasses.dataclass(eq=False)
class _Line:
    """Versions that follow one another. They hold no arrays through it, so old ones can be freed."""

    parent: "_Line | None" = None
    fork: int = 0  # the last step that it shares with its parent
    tip: int = 0


def facts_known(segment: Segment, vertices: Array) -> np.ndarray:
    """For each vertex, how many of its label and its attributes are not null."""
    comm, names = segment.dataset.comm, segment.dataset.label_names
    classes = HOST.asarray(vertex_classes(segment, vertices * comm.size + comm.rank))
    known = np.array([name is not None for name in names], np.int64)[classes]
    for column in segment.rows.vertex_columns.values():
        known += flags_of(arrow_of(taken(column, vertices)).is_valid())
    return known


def _bare(batch: Segment) -> Piece:
    """Its vertices are only the ends of its rows."""
    return Piece(batch, None, batch.backend.xp.arange(0), knows_all=False)


class Version:
    """A value: only its caches change. Every method is collective."""

    def __init__(self, engine: Engine) -> None:
        self._whole: Engine | None = engine
        dataset, kept = engine.dataset, engine.dataset.attributes
        self.types: Types = {
            owner: {name: one.type for name, one in own.items()} for owner, own in by_owner(kept).items()
        }
        self.readings: Readings = kept.readings if kept else {}
        self.keeps_rows, self.layout, self.inputs = kept is not None, dataset.layout, dataset.inputs
        self.comm, self._unkept = dataset.comm, dataset.unkept_columns
        self.has_edge_labels = bool(dataset.row_label_names)
        self._line, self.step = _Line(), 0
        self.dropped = 0  # rows, since the first version
        self.amended: tuple[
            tuple[int, np.ndarray], ...
        ] = ()  # by step, the known vertices that gained a fact
        self.forgets = False  # merging leaves out the vertices that have no edge, label or attribute
        self._waiting: tuple[Segment, ...] = ()
        self.last_batch: Segment | None = None  # if the last step brought only edges
        self.views: dict[Any, Any] = {}  # see recounting.py

    @functools.cached_property
    def _merged(self) -> Sequence[Part]:
        with self.first.backend.active():
            return [Part(Segment(self.first))]

    @property
    def parts(self) -> Sequence[Part]:
        if self._waiting:
            self._merged, self._waiting = self._parts_with(self._waiting), ()
        return self._merged

    @property
    def segments(self) -> list[Segment]:
        """Also those of the batches that wait, which know nothing of their vertices."""
        return [*(part.segment for part in self._merged), *self._waiting]

    @functools.cached_property
    def next_row(self) -> int:
        dataset, last = self.first.dataset, self.segments[0].total
        if dataset.attributes is not None and dataset.attributes.input_rows is not None:
            last = self.comm.max(largest(dataset.attributes.input_rows[-1:] + 1))
        return max(last, dataset.report.edges_read, (self.layout or Layout()).next_row)

    @property
    def is_whole(self) -> bool:
        return self._whole is not None

    @property
    def first(self) -> Engine:
        """For what all segments have in common. Not collective."""
        return self._whole or self._merged[0].segment.engine

    def merged(self, pieces: Sequence[Piece]) -> Segment:
        segment = merged(pieces, self.types, self.readings, self.first)
        segment.dataset.unkept_columns, segment.dataset.inputs = self._unkept, self.inputs
        return segment

    def as_loaded(self, dataset: Dataset) -> Engine:
        """Of a segment, for users' questions."""
        return engine_like(self.first, dataset if self.keeps_rows else without_rows(dataset))

    def whole(self) -> Engine:
        """Its segments are merged at the first call."""
        if self._whole is None:
            with self.first.backend.active():
                segment = self.merged([*map(self._piece, self._merged), *map(_bare, self._waiting)])
                self._merged, self._waiting = [Part(segment)], ()
                whole = segment.engine if self.keeps_rows else self.as_loaded(segment.dataset)
            whole.is_part, whole.dataset.layout = (
                False,
                (self.layout or Layout())._replace(next_row=self.next_row),
            )
            self._whole = whole
        return self._whole

    def _piece(self, part: Part) -> Piece:
        segment, vertices = part.segment, None
        if self.forgets:
            known = facts_known(segment, segment.backend.xp.arange(len(segment.keys)))
            vertices = segment.backend.upload(np.flatnonzero(known))
        return Piece(segment, part.rows(), vertices)

    def _next(self) -> "Version":
        parts, next_row = self._merged, self.next_row
        new = copy.copy(self)
        new._whole, new._merged, new.next_row, new.step = None, parts, next_row, self.step + 1
        new.last_batch, new.views = None, {}
        return new

    def _follows(self, new: "Version") -> "Version":
        new._line = self._line if self._line.tip == self.step else _Line(self._line, self.step)
        new._line.tip = new.step
        return new

    def stems_from(self, other: "Version") -> bool:
        """Not collective."""
        line, step = self._line, self.step
        while line is not other._line and line.parent is not None:
            line, step = line.parent, line.fork
        return line is other._line and other.step <= step

    def added(self, batch: Batch) -> "Version":
        new, segment = self._next(), batch.segment
        new.types, new.readings, new.layout = batch.types, batch.readings, batch.layout
        new.has_edge_labels |= bool(segment.dataset.row_label_names)
        new.inputs = tuple(dict.fromkeys(self.inputs + segment.dataset.inputs))
        segment.numbers = segment.numbers + self.next_row
        new.next_row += max(
            segment.dataset.report.edges_read, self.comm.max(largest(segment.numbers + 1)) - self.next_row
        )
        if not batch.has_nodes and batch.types == self.types and len(self._waiting) < MOST_WAITING:
            new._waiting, new.last_batch = (*self._waiting, segment), segment
            return self._follows(new)
        rounds = any(  # conditions would see other values in the older segments
            pa.types.is_floating(kind) and kind != self.types[owner][name]
            for owner in (VERTEX, EDGE)
            for name, kind in batch.types[owner].items()
        )
        new._merged, new._waiting = self.parts, ()
        new._merged = new._parts_with([segment], batch.has_nodes, rounds)
        new.last_batch = None if batch.has_nodes else segment
        with self.first.backend.active():
            last = new._merged[-1].segment
            if batch.has_nodes and len(amended := self._amended(last, Keys([segment.keys], self.comm))):
                new.amended = (*self.amended, (new.step, amended))
        return self._follows(new)

    def _parts_with(
        self, batches: Sequence[Segment], have_nodes: bool = False, all_in_one: bool = False
    ) -> list[Part]:
        """The batches, the facts of their vertices, and the segments that are not far larger become one."""
        older, tail = list(self._merged), list[Part]()
        size = sum(batch.total + batch.dataset.vertices for batch in batches)
        with self.first.backend.active():
            while older and (all_in_one or older[-1].size <= max(SMALL, GROWTH * size)):
                tail.insert(0, older.pop())
                size += tail[0].size
            wanted = Keys([batch.keys for batch in batches], self.comm)
            known = [Piece(one, one.backend.xp.arange(0), one.vertices_among(wanted)) for one, *_ in older]
            new = [
                Piece(batch, None, None, knows_all=False) if have_nodes else _bare(batch) for batch in batches
            ]
            return [*older, Part(self.merged([*known, *map(self._piece, tail), *new]))]

    def _amended(self, last: Segment, wanted: Keys) -> np.ndarray:
        """The keys of the vertices that this version has, and of which a later segment knows more."""

        def gathered(segments: Sequence[Segment]) -> Iterator[np.ndarray]:
            own = [(segment, segment.vertices_among(wanted)) for segment in segments]
            yield self.comm.allgather(np.concatenate([HOST.asarray(one.keys[some]) for one, some in own]))
            yield self.comm.allgather(np.concatenate([facts_known(*pair) for pair in own]))

        before, after = np.full((2, len(wanted)), -1)
        for most, segments in (before, [part.segment for part in self.parts]), (after, [last]):
            keys, known = gathered(segments)
            np.maximum.at(most, np.searchsorted(wanted.values, keys), known)
        return wanted.values[(before >= 0) & (before < after)]

    def without(self, doomed: Callable[[Segment], Array]) -> "Version":
        """`doomed` is collective, and flags some of a segment's rows."""
        new, parts = self._next(), []
        with self.first.backend.active():
            for part in self.parts:
                segment, alive = part.segment, ~doomed(part.segment)
                alive = alive if part.alive is None else alive & part.alive
                dropped = segment.total - self.comm.sum(int(segment.backend.xp.count_nonzero(alive)))
                new.dropped += dropped - part.dropped
                part = part if dropped == part.dropped else Part(segment, alive, dropped)
                parts.append(Part(self.merged([self._piece(part)])) if dropped > part.size else part)
        new._merged, new._waiting = parts, ()
        return self._follows(new)

    def warn(self, messages: Iterable[str]) -> None:
        """Of the whole graph. Not collective."""
        warn_once(messages, self.comm)

    def check_kin(self, other: "Version") -> None:
        if not (self.stems_from(other) or other.stems_from(self)):
            with self.comm.alike():
                raise InputError("not_in needs two graphs of which one stems from the other, by add and drop")
