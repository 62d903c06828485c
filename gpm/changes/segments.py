"""A *segment* is a graph of its own that holds some edges of a changing one, and all about their vertices.

Each numbers its vertices in its own way. So across segments a vertex goes by its *key*: the id itself, or a
hash of its text. Keys only narrow a search, so two that are equal by chance cost time and change no answer.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import EDGE, VERTEX
from gpm.engine.encoding.checked import CheckedPattern
from gpm.engine.entry import Engine
from gpm.language.syntax import Labels
from gpm.language.types import Type
from gpm.partition.arrays.basics import gather, run_starts
from gpm.partition.arrays.numbering import index_of
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.arrays.vectors import array_of, wrap
from gpm.partition.attributes import Attributes
from gpm.partition.comm import Comm
from gpm.pattern.model import Pattern
from gpm.pattern.semantics import Semantics

ZONE = 1 << 10  # rows, of which the least and the greatest value are kept
MOST_SCANNED, SCANNED_PER_KEY = 1 << 18, 64  # up to so many rows, reading all is quicker than an index
SPARSE_BITS = 5
PATTERNS_KEPT = 8


def by_owner(rows: Attributes | None) -> dict[str, Mapping[str, Any]]:
    """The columns of the vertices, and of the edges."""
    return {VERTEX: rows.vertex_columns if rows else {}, EDGE: rows.edge_columns if rows else {}}


class Keys:
    """A set of them, the same on every rank."""

    def __init__(self, pieces: Iterable[Array], comm: Comm) -> None:
        """Collective. The union of all ranks' pieces."""
        values = np.sort(comm.allgather(np.concatenate([np.empty(0, np.int64), *map(HOST.asarray, pieces)])))
        self.values = values[run_starts([values])]
        self._on: dict[str, tuple[Array, Array]] = {}

    def __len__(self) -> int:
        return len(self.values)

    def find(self, keys: Array, backend: Backend) -> Array:
        """The indices of those that are in the set. A table of their low bits turns most others away."""
        if backend.name not in self._on:
            table = np.zeros(1 << len(self).bit_length() + SPARSE_BITS, np.bool_)
            table[self.values & len(table) - 1] = True
            self._on[backend.name] = backend.upload(self.values), backend.upload(table)
        (values, table), xp = self._on[backend.name], backend.xp
        some = xp.flatnonzero(backend.take(table, keys & len(table) - 1))
        return some[values[xp.searchsorted(values[:-1], keys[some])] == keys[some]]


class Window(NamedTuple):
    """Of a column of the edges. A time counts microseconds."""

    column: str
    low: float
    high: float


class _Index:
    def __init__(self, keys: Array, backend: Backend) -> None:
        self._order, self._backend = stable_order([keys], backend), backend
        self._keys = gather(keys, self._order, backend)

    def find(self, wanted: Keys) -> Array:
        xp, values = self._backend.xp, self._backend.upload(wanted.values)
        starts = xp.searchsorted(self._keys, values)
        lengths = xp.searchsorted(self._keys, values, "right") - starts
        shifts = xp.repeat(starts + lengths - xp.cumsum(lengths), lengths)
        return self._order[shifts + xp.arange(len(shifts))].astype(np.int64)


class Segment:
    """Collective to make. Its rows and vertices are this rank's, and go by their indices here."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.dataset, self.columns = engine, engine.dataset, engine.columns
        self.backend = self.dataset.backend
        self._checks: dict[tuple[Pattern, Semantics], CheckedPattern] = {}
        # The rows that a pattern's edges could lie on
        self.usable = WeakKeyDictionary[CheckedPattern, Array]()
        directory = self.dataset.directory
        self.total = (
            self.dataset.edges if self.dataset.attributes is None else int(self.columns.row_starts[-1])
        )
        words = directory.words.view(np.int64) if directory.textual else array_of(directory.ids, self.backend)
        self.keys = self.backend.asarray(words).astype(np.int64, copy=False)
        self._having: dict[Labels, np.ndarray] = {}
        self._indexes: dict[int | None, _Index] = {}
        self._zones: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        if self.dataset.comm.size > 1:  # while all ranks are here to ask
            _ = self.ends, self.columns.row_starts

    @property
    def rows(self) -> Attributes:
        return self.dataset.rows

    @functools.cached_property
    def ends(self) -> list[Array]:
        """The keys of the rows' sources, and of their targets."""
        return [self.columns.at_positions(self.keys, end) for end in (self.rows.sources, self.rows.targets)]

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """Those that users know the rows by. They ascend."""
        given = self.rows.input_rows
        return np.arange(len(self.rows.sources)) + self.columns.first_row if given is None else given

    def checked(self, pattern: Pattern, semantics: Semantics) -> CheckedPattern:
        """Collective. It keeps which rows pass the pattern's conditions, for the next batch."""
        if (pattern, semantics) not in self._checks:
            if len(self._checks) >= PATTERNS_KEPT:
                del self._checks[next(iter(self._checks))]
            self._checks[pattern, semantics] = CheckedPattern(pattern, semantics, self.columns)
        return self._checks[pattern, semantics]

    def may_have(self, labels: Labels) -> np.ndarray:
        """bool[classes]: whether they could have one of these. A vertex without a label may get one later."""
        if labels not in self._having:
            classes = map(self.dataset.labels_of, range(len(self.dataset.label_names)))
            fitting = [not (own and labels and labels.isdisjoint(own)) for own in classes]
            self._having[labels] = np.array(fitting, np.bool_)
        return self._having[labels]

    def is_blank(self, owner: str, name: str) -> bool:
        """Collective. Whether a column has no values."""
        self.columns.prepare([name])
        return self.columns.facts(owner, name).type is Type.NULL

    def _find(self, wanted: Keys, side: int | None, span: slice) -> Array:
        keys = self.keys if side is None else self.ends[side]
        if span.stop - span.start <= max(MOST_SCANNED, SCANNED_PER_KEY * len(wanted)):
            return wanted.find(keys[span], self.backend) + span.start
        if side not in self._indexes:
            self._indexes[side] = _Index(keys, self.backend)
        return self._indexes[side].find(wanted)

    def vertices_among(self, wanted: Keys) -> Array:
        return self._find(wanted, None, slice(0, self.columns.length(VERTEX)))

    @functools.cached_property
    def _positions(self) -> Callable[[Array], Array]:
        return index_of(self.keys, self.backend)

    def positions_of(self, other: "Segment") -> Array | None:
        """On one rank: those of another's vertices, or -1. None if keys cannot tell their texts apart."""
        positions = self._positions(self.backend.asarray(other.keys))
        own, theirs = self.dataset.directory, other.dataset.directory
        if own.textual or theirs.textual:
            known = HOST.asarray(self.backend.xp.flatnonzero(positions >= 0))
            if own.host_ids.take(wrap(HOST.asarray(positions)[known])) != theirs.host_ids.take(wrap(known)):
                return None
        return positions

    def values(self, column: str, rows: Array | slice) -> Array | None:
        """float64, near enough, and NaN for null. None if the numbers are too wide for that."""
        xp, facts = self.backend.xp, self.columns.facts(EDGE, column)
        if facts.type is Type.NULL:
            return xp.full(len(self.ends[0][rows]), np.nan)
        if (numbers := self.columns.numbers(EDGE, column)) is None:
            return None
        values = numbers.values[rows] / 10.0**facts.scale
        return values if numbers.valid is None else xp.where(numbers.valid[rows], values, np.nan)

    def _span(self, window: Window | None) -> slice:
        """The rows that could lie in it. Edges mostly come in the order of their times."""
        xp, length = self.backend.xp, self.columns.length(EDGE)
        if window is None or length <= ZONE:
            return slice(0, length)
        if window.column not in self._zones:
            if (values := self.values(window.column, slice(None))) is None:
                return slice(0, length)
            zones = xp.concatenate([values, xp.full(-length % ZONE, values[-1])]).reshape(-1, ZONE)
            lows, highs = xp.where(zones == zones, zones, np.inf), xp.where(zones == zones, zones, -np.inf)
            self._zones[window.column] = HOST.asarray(lows.min(axis=1)), HOST.asarray(highs.max(axis=1))
        lows, highs = self._zones[window.column]
        met = np.flatnonzero((lows <= window.high) & (highs >= window.low)).tolist()
        return slice(met[0] * ZONE, min(length, (met[-1] + 1) * ZONE)) if met else slice(0, 0)

    def rows_at(self, wanted: Keys, side: int, window: Window | None = None) -> Array:
        """Those whose source (side 0) or target (1) is wanted, less most of those outside the window."""
        rows = self._find(wanted, side, self._span(window))
        if window is None or (values := self.values(window.column, rows)) is None:
            return rows
        return rows[(values >= window.low) & (values <= window.high)]
