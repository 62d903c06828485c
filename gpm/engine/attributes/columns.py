"""One graph's attributes, in the forms that conditions use."""

import difflib
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.backends.threads import blocks, each
from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes import scaled
from gpm.engine.attributes.singles import widened
from gpm.language.syntax import shown
from gpm.language.types import Type
from gpm.memo import memoized
from gpm.partition.arrays.basics import extremes, gather
from gpm.partition.arrays.exchanging import ask
from gpm.partition.arrays.numbering import renumber
from gpm.partition.arrays.vectors import AnyArray, Vector, arrow_of, concatenated, unwrap, vector_of
from gpm.partition.attributes import Attributes, Doubt, Reading, column_called
from gpm.partition.dataset import Dataset
from gpm.partition.tables import offsets_of
from gpm.values.inference import reading_of_given

VERTEX, EDGE = "vertex", "edge"
FIRST_VALUES, SAMPLED_TEXTS, REPEATS_WORTH_ENCODING = 64, 4096, 4

_TYPES = (
    (pa.types.is_null, Type.NULL),
    (pa.types.is_boolean, Type.BOOLEAN),
    (pa.types.is_signed_integer, Type.INTEGER),
    (pa.types.is_decimal, Type.DECIMAL),
    (pa.types.is_floating, Type.FLOAT),
    (pa.types.is_large_string, Type.TEXT),
    (pa.types.is_string, Type.TEXT),
    (pa.types.is_date, Type.TIME),
    (pa.types.is_timestamp, Type.TIME),
    (pa.types.is_duration, Type.DURATION),
)
_RESCALED = (Type.DECIMAL, Type.TIME, Type.DURATION)


class ColumnFacts(NamedTuple):
    """The same on every rank."""

    type: Type  # NULL if it has no values
    scale: int = 0  # see scaled.py
    is_single: bool = False  # it holds float32
    reading: Reading | None = None
    is_coded: bool = False  # text that repeats itself, or is on a device

    @property
    def doubt(self) -> Doubt:
        return self.reading.doubt if self.reading else Doubt.NONE

    @property
    def remark(self) -> str:
        return self.reading.remark if self.reading else ""


class Columns:
    """One graph's attributes, and what is worth keeping of them between queries.

    Its arrays are those of the dataset's back end.
    """

    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.comm, self.backend = dataset, dataset.comm, dataset.backend
        self.keys: dict[Any, Any] = {}  # see keys.py
        self.tested: set[tuple[str, str]] = set()  # the columns of text that some query has tested
        self._facts: dict[tuple[str, str], ColumnFacts] = {}

    @property
    def rows(self) -> Attributes:
        return self.dataset.rows

    @functools.cached_property
    def row_starts(self) -> np.ndarray:
        """The number of each rank's first edge, and last their total. Collective at first use."""
        return offsets_of(self.comm.allgather(np.array([len(self.rows.sources)], np.int64)))

    @property
    def first_row(self) -> int:
        return int(self.row_starts[self.comm.rank])

    @functools.cached_property
    def has_loops(self) -> bool:
        """Whether this rank's rows may have any."""
        return self.dataset.attributes is not None and self.dataset.report.loops_dropped > 0

    def at_positions(self, held: Array, positions: Array) -> Array:
        """Collective. From values for the vertices whose attributes each rank holds, those of any."""
        backend, comm, positions = self.backend, self.comm, self.backend.asarray(positions)
        if comm.size == 1:
            return gather(held, positions, backend)
        wanted, (places,) = renumber([positions], backend)
        return ask(wanted % comm.size, [wanted // comm.size], lambda own: [held[own]], comm, backend)[0][
            places
        ]

    def at_rows(self, numbers: Array, answer: Callable[[Array], list[Array]]) -> list[Array]:
        """Collective. For any edges, what `answer` says on the rank of each, given its indices there."""
        backend, numbers = self.backend, self.backend.asarray(numbers)
        if self.comm.size == 1:
            return answer(numbers)
        ranks = backend.xp.searchsorted(backend.upload(self.row_starts), numbers, "right") - 1
        return ask(ranks, [numbers], lambda asked: answer(asked - self.first_row), self.comm, backend)

    def length(self, owner: str) -> int:
        return len(self.dataset.directory.ids) if owner == VERTEX else len(self.rows.sources)

    def _kept(self, owner: str) -> dict[str, AnyArray]:
        attributes = self.dataset.attributes
        if owner == EDGE:
            return attributes.edge_columns if attributes else {}
        return {**(attributes.vertex_columns if attributes else {}), "id": self.dataset.directory.ids}

    def column(self, owner: str, name: str) -> AnyArray:
        return self._kept(owner)[self.name_of(owner, name)]

    def name_of(self, owner: str, name: str) -> str:
        """A pattern may write it in another letter case."""
        kept = self._kept(owner)
        if (own := column_called(name, kept)) is not None:
            return own
        other, unkept = EDGE if owner == VERTEX else VERTEX, self.dataset.unkept_columns
        nearest = difflib.get_close_matches(name, [*kept, *unkept]) or [*kept, *unkept][:8]
        if name in self._kept(other):
            advice = f"that is an attribute of each {other}"
        elif name in unkept or (self.dataset.attributes is None and not unkept):
            advice = "to keep columns, load the graph with attributes=True"
        else:
            advice = f"nearest: {', '.join(map(shown, nearest))}" if nearest else "it has none"
        raise PatternError(f"the graph has no {owner} attribute {shown(name)} ({advice})")

    def prepare(self, names: Iterable[str]) -> None:
        """Collective. Learn the `facts` of the columns with these names, unless they are known."""
        for owner, name in itertools.product((VERTEX, EDGE), sorted(names)):
            if (owner, name) not in self._facts and (
                own := column_called(name, self._kept(owner))
            ) is not None:
                self._facts[owner, name] = self._facts_of(owner, own)

    def _facts_of(self, owner: str, name: str) -> ColumnFacts:
        column = self.column(owner, name)
        its_type = next((found for test, found in _TYPES if test(column.type)), Type.OTHER)
        if not self.comm.any(_has_values(column)):
            return ColumnFacts(Type.NULL)
        reading, is_coded = self.reading(owner, name), False
        if its_type is Type.TEXT:
            start = arrow_of(column[:SAMPLED_TEXTS])
            repeats = 0 < len(start.unique()) * REPEATS_WORTH_ENCODING <= len(start)
            is_coded = self.comm.any(isinstance(column, Vector) or repeats)
            if reading is None and (owner, name) != (VERTEX, "id"):
                reading = reading_of_given(name, start, self.comm)
        scale = self.comm.max(scaled.least_scale(column)) if its_type in _RESCALED else 0
        return ColumnFacts(its_type, scale, column.type == pa.float32(), reading, is_coded)

    def facts(self, owner: str, name: str) -> ColumnFacts:
        """Of a column that was prepared."""
        if (owner, name) not in self._facts:
            self.column(owner, name)  # says why there is none
        return self._facts[owner, name]

    def reading(self, owner: str, name: str) -> Reading | None:
        kept = self.dataset.attributes
        return None if kept is None else kept.readings.get(owner, {}).get(self.name_of(owner, name))

    @memoized
    def usable(self, owner: str, name: str) -> pa.Array:
        """On the host. Times and decimals are scaled integers, and floats have 64 bits and no NaN."""
        column, facts = arrow_of(self.column(owner, name)), self.facts(owner, name)
        if facts.type in _RESCALED:
            return scaled.from_column(column, facts.scale)
        return without_nan(column.cast(pa.float64())) if facts.type is Type.FLOAT else column

    @memoized
    def numbers(self, owner: str, name: str) -> Vector | None:
        """Likewise on the back end, for anything but text; None if they do not fit 64 bits."""
        column, facts = self.column(owner, name), self.facts(owner, name)
        if facts.type is Type.FLOAT:
            return _floats(vector_of(column, self.backend))
        if facts.type not in _RESCALED:
            return vector_of(column, self.backend)
        if not pa.types.is_decimal(column.type):
            return scaled.from_times(vector_of(column, self.backend), facts.scale)
        values = self.usable(owner, name)
        return None if scaled.is_wide(values) else vector_of(values, self.backend)

    @memoized
    def extremes(self, owner: str, name: str) -> list[int]:
        """Of this rank's `numbers`."""
        numbers = self.numbers(owner, name)
        assert numbers is not None
        return extremes(numbers.present(), self.backend)

    @memoized
    def coded(self, owner: str, name: str) -> Vector:
        """A column of text. Testing its few different values is many times faster."""
        column = self.column(owner, name)
        if isinstance(column, Vector):
            return column

        def encoded(block: slice) -> Vector:
            part = column[block].dictionary_encode(null_encoding="encode")
            return Vector.of_text(unwrap(part.indices), part.dictionary, HOST)

        threads = self.backend.threads
        parts = list(blocks(len(column), max(HOST.block, -(-len(column) // threads)))) or [slice(0, 0)]
        whole = concatenated(each(encoded, parts, threads))
        assert whole.dictionary is not None
        whole.values = whole.values.astype(np.min_scalar_type(len(whole.dictionary)))
        return whole.on(self.backend)


def _floats(column: Vector) -> Vector:
    values, backend = widened(column.values, column.backend), column.backend
    valid = column.valid
    if any(backend.in_blocks(lambda block: bool(backend.xp.isnan(values[block]).any()), len(values))):
        valid = values == values if valid is None else valid & (values == values)
    return Vector.of_numbers(values, backend, valid)


def without_nan(values: Any) -> Any:
    nan = pc.is_nan(values)
    if isinstance(values, pa.Scalar):
        return pa.scalar(None, pa.float64()) if nan.as_py() else values
    return pc.if_else(nan, None, values) if nan.true_count else values


def _has_values(column: AnyArray) -> bool:
    """pandas makes a column without any into floats."""
    if pc.is_null(arrow_of(column[:FIRST_VALUES]), nan_is_null=True).false_count:
        return True
    if isinstance(column, Vector):
        return (_floats(column) if pa.types.is_floating(column.type) else column).null_count < len(column)
    return pc.is_null(column, nan_is_null=True).false_count > 0
