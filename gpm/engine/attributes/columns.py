"""One graph's attributes, in the forms that conditions use."""

import difflib
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.errors import PatternError
from gpm.engine.attributes import scaled
from gpm.language.syntax import shown
from gpm.language.types import Type
from gpm.partition.attributes import Attributes, Doubt, Reading, column_called
from gpm.partition.dataset import Dataset, rows_of
from gpm.values.inference import reading_of_given

VERTEX, EDGE = "vertex", "edge"
TEXT = pa.large_string()
SAMPLED_TEXTS, REPEATS_WORTH_ENCODING = 4096, 4
SPARSE = 32  # booleans for each that is true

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


def _merged_rows(dataset: Dataset) -> Attributes:
    """Of a graph that kept no rows: one for each arc."""
    partition = dataset.partition
    offsets, neighbours, codes = partition.rows
    rows = rows_of(offsets, slice(0, partition.slots))
    slots = np.flatnonzero(rows < neighbours)
    pairs, arcs = dataset.expand_arcs(codes[slots] if len(codes) else np.zeros(len(slots), np.int32))
    low, high = (partition.addresses[end[slots[pairs]]] >> POSITION_SHIFT for end in (rows, neighbours))
    inward, labels = dataset.arcs[arcs, 0] < 0, dataset.arcs[arcs, 1].astype(np.int32)
    return Attributes({}, {}, np.where(inward, high, low), np.where(inward, low, high), labels)


class ColumnFacts(NamedTuple):
    """The same on every rank."""

    type: Type  # NULL if it has no values
    scale: int = 0  # see scaled.py
    is_single: bool = False  # it holds float32
    reading: Reading | None = None

    @property
    def doubt(self) -> Doubt:
        return self.reading.doubt if self.reading else Doubt.NONE

    @property
    def remark(self) -> str:
        return self.reading.remark if self.reading else ""


class Encoded(NamedTuple):
    values: pa.Array
    codes: np.ndarray


class Columns:
    """One graph's attributes, and what is worth keeping of them between queries."""

    def __init__(self, dataset: Dataset, threads: int = 1) -> None:
        self.dataset, self.comm, self.threads = dataset, dataset.comm, threads
        self._facts: dict[tuple[str, str], ColumnFacts] = {}
        self.usable, self.encoded = functools.cache(self._usable), functools.cache(self._encoded)

    @functools.cached_property
    def rows(self) -> Attributes:
        return self.dataset.attributes or _merged_rows(self.dataset)

    @functools.cached_property
    def first_row(self) -> int:
        """The number of this rank's first edge. Collective at first use."""
        return int(self.comm.allgather(np.array([len(self.rows.sources)], np.int64))[: self.comm.rank].sum())

    @functools.cached_property
    def has_loops(self) -> bool:
        """Among this rank's rows."""
        return bool((self.rows.sources == self.rows.targets).any())

    def length(self, owner: str) -> int:
        return len(self.dataset.directory.ids) if owner == VERTEX else len(self.rows.sources)

    def _kept(self, owner: str) -> dict[str, pa.Array]:
        attributes = self.dataset.attributes
        if owner == EDGE:
            return attributes.edge_columns if attributes else {}
        return {**(attributes.vertex_columns if attributes else {}), "id": self.dataset.directory.ids}

    def column(self, owner: str, name: str) -> pa.Array:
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
        reading = self.reading(owner, name)
        if reading is None and its_type is Type.TEXT and (owner, name) != (VERTEX, "id"):
            reading = reading_of_given(name, column[:SAMPLED_TEXTS], self.comm)
        scale = self.comm.max(scaled.least_scale(column)) if its_type in _RESCALED else 0
        return ColumnFacts(its_type, scale, column.type == pa.float32(), reading)

    def facts(self, owner: str, name: str) -> ColumnFacts:
        """Of a column that was prepared."""
        if (owner, name) not in self._facts:
            self.column(owner, name)  # says why there is none
        return self._facts[owner, name]

    def reading(self, owner: str, name: str) -> Reading | None:
        kept = self.dataset.attributes
        return None if kept is None else kept.readings.get(owner, {}).get(self.name_of(owner, name))

    def _usable(self, owner: str, name: str) -> pa.Array:
        """With scaled integers for times and decimals, and with 64 bits and no NaN for floats."""
        column, facts = self.column(owner, name), self.facts(owner, name)
        if facts.type in _RESCALED:
            return scaled.from_column(column, facts.scale)
        return without_nan(column.cast(pa.float64())) if facts.type is Type.FLOAT else column

    def _encoded(self, owner: str, name: str) -> Encoded | None:
        """A column of text that repeats itself. Testing its few different values is many times faster."""
        column = self.column(owner, name)
        start = column[:SAMPLED_TEXTS]
        if self.facts(owner, name).type is not Type.TEXT or len(
            start.unique()
        ) * REPEATS_WORTH_ENCODING > len(start):
            return None
        encoded = column.dictionary_encode(null_encoding="encode")
        codes = encoded.indices.to_numpy().astype(np.min_scalar_type(len(encoded.dictionary)))
        return Encoded(encoded.dictionary, codes)


def flags_of(passing: pa.Array) -> np.ndarray:
    """Of booleans without nulls. NumPy unpacks bits ten times as fast as Arrow does."""
    bits = np.frombuffer(passing.buffers()[1] or b"", np.uint8)
    flags = np.unpackbits(bits, count=passing.offset + len(passing), bitorder="little")
    return flags[passing.offset :].view(np.bool_)


def indices_of(passing: pa.Array) -> np.ndarray:
    """Of those that are true. Where they are few, only the bytes that have one are unpacked."""
    if passing.true_count * SPARSE >= len(passing):
        return np.flatnonzero(flags_of(passing))
    bits = np.frombuffer(passing.buffers()[1], np.uint8)
    used = np.flatnonzero(bits != 0)
    found = np.flatnonzero(np.unpackbits(bits[used], bitorder="little").view(np.bool_))
    indices = used[found >> 3] * 8 + (found & 7) - passing.offset
    return indices[slice(*np.searchsorted(indices, [0, len(passing)]))]


def booleans_of(flags: np.ndarray, codes: np.ndarray) -> pa.Array:
    """`flags[codes]`. A comparison is quicker than a look-up, and mostly one value passes."""
    passing = np.flatnonzero(flags).tolist()
    chosen = codes == passing[0] if len(passing) == 1 else flags[codes]
    bits = pa.py_buffer(np.packbits(chosen, bitorder="little"))
    return pa.Array.from_buffers(pa.bool_(), len(codes), [None, bits])


def without_nan(values: Any) -> Any:
    nan = pc.is_nan(values)
    if isinstance(values, pa.Scalar):
        return pa.scalar(None, pa.float64()) if nan.as_py() else values
    return pc.if_else(nan, None, values) if nan.true_count else values


def _has_values(column: pa.Array) -> bool:
    """pandas makes a column without any into floats."""
    return any(pc.is_null(some, nan_is_null=True).false_count for some in (column[:SAMPLED_TEXTS], column))
