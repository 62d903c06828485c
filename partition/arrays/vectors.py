"""Columns in a back end's arrays, and what is done alike with those and with Arrow's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import gather
from gpm.partition.comm import Comm
from gpm.partition.tables import decoded_columns, encoded_by_rank

TEXT = pa.large_string()


@dataclass(eq=False)
class Vector:
    """Numbers, booleans or times as they are, or text as codes. Its members are named as Arrow's."""

    type: pa.DataType
    values: Array  # anything where they are null. A time counts its unit, and text indexes the dictionary
    backend: Backend
    valid: Array | None = None  # bool; None if all are, and for text
    dictionary: pa.Array | None = None  # on the host. Its texts may repeat, be null or go unused

    @classmethod
    def of_numbers(cls, values: Array, backend: Backend, valid: Array | None = None) -> "Vector":
        return cls(pa.from_numpy_dtype(values.dtype), values, backend, valid)

    @classmethod
    def of_text(cls, codes: Array, dictionary: pa.Array, backend: Backend) -> "Vector":
        return cls(TEXT, codes, backend, None, dictionary.cast(TEXT))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> "Vector":
        return replace(self, values=self.values[rows], valid=None if self.valid is None else self.valid[rows])

    def is_valid(self) -> Array | None:
        """None if that is known of all."""
        if self.dictionary is None or not self.dictionary.null_count:
            return self.valid
        return self.backend.upload(flags_of(self.dictionary.is_valid()))[self.values]

    @property
    def null_count(self) -> int:
        valid = self.is_valid()
        return 0 if valid is None else len(self) - int(self.backend.xp.count_nonzero(valid))

    def present(self) -> Array:
        """The numbers that are not null."""
        return self.values if self.valid is None else self.values[self.valid]

    def take(self, indices: Array) -> "Vector":
        with self.backend.active():
            indices = self.backend.asarray(indices)
            valid = None if self.valid is None else gather(self.valid, indices, self.backend)
            return replace(self, values=gather(self.values, indices, self.backend), valid=valid)

    def on(self, backend: Backend) -> "Vector":
        valid = None if self.valid is None else backend.asarray(self.valid)
        return replace(self, values=backend.asarray(self.values), valid=valid, backend=backend)

    def to_arrow(self) -> pa.Array:
        with self.backend.active():
            held = self.on(HOST)
        if self.dictionary is not None:
            return self.dictionary.take(wrap(held.values))
        return wrap(held.values, held.valid).view(self.type)


AnyArray: TypeAlias = pa.Array | Vector


def wrap(values: np.ndarray, present: np.ndarray | None = None) -> pa.Array:
    """Booleans as Arrow, or numbers without a copy. `pa.array` would import pandas, which is slow."""

    def bits(flags: np.ndarray) -> pa.Buffer:
        return pa.py_buffer(np.packbits(flags, bitorder="little"))

    data = bits(values) if values.dtype == np.bool_ else pa.py_buffer(np.ascontiguousarray(values))
    buffers = [None if present is None else bits(present), data]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def unwrap(column: pa.Array) -> np.ndarray:
    """A view of floats or signed integers, with anything where they are null."""
    size = column.type.byte_width
    kind = "f" if pa.types.is_floating(column.type) else "i"
    return np.frombuffer(column.buffers()[1] or b"", f"{kind}{size}", len(column), column.offset * size)


def flags_of(booleans: pa.Array) -> np.ndarray:
    """With anything where they are null. NumPy unpacks bits ten times as fast as Arrow does."""
    bits = np.frombuffer(booleans.buffers()[1] or b"", np.uint8)
    flags = np.unpackbits(bits, count=booleans.offset + len(booleans), bitorder="little")
    return flags[booleans.offset :].view(np.bool_)


def vector_of(column: AnyArray, backend: Backend) -> Vector:
    """Of booleans, signed integers, floats or times."""
    if not isinstance(column, Vector):
        values = flags_of(column) if column.type == pa.bool_() else unwrap(column)
        column = Vector(column.type, values, HOST, flags_of(column.is_valid()) if column.null_count else None)
    return column.on(backend)


def arrow_of(column: AnyArray | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    return column.to_arrow() if isinstance(column, Vector) else column


def array_of(integers: AnyArray | pa.ChunkedArray, backend: Backend) -> Array:
    """Of a column without nulls."""
    return backend.asarray(integers.values if isinstance(integers, Vector) else np.asarray(integers))


def column_of(integers: Array, backend: Backend) -> AnyArray:
    return Vector.of_numbers(integers, backend) if backend.on_device else wrap(integers)


def taken(column: AnyArray | Array, indices: Array) -> AnyArray | Array:
    """A column stays where it is, wherever the indices are."""
    if not isinstance(column, Vector | pa.Array | pa.ChunkedArray):
        return column[indices]
    return column.take(indices if isinstance(column, Vector) else wrap(HOST.asarray(indices)))


def chained(parts: Sequence[pa.Array]) -> pa.Array:
    """`pa.concat_arrays`. NumPy asks for huge pages, which fill several times as fast."""
    kind = parts[0].type
    if pa.types.is_primitive(kind) and all(part.null_count == len(part) for part in parts):
        return pa.nulls(sum(map(len, parts)), kind)
    if sum(map(len, parts)) > HOST.block and not any(part.null_count for part in parts):
        if pa.types.is_struct(kind):
            fields = map(chained, zip(*(part.flatten() for part in parts), strict=True))
            return pa.Array.from_buffers(kind, sum(map(len, parts)), [None], children=list(fields))
        if kind in (pa.int64(), pa.float64()) or pa.types.is_timestamp(kind):
            return wrap(np.concatenate(list(map(unwrap, parts)))).view(kind)
    return pa.concat_arrays(parts)


def concatenated(parts: Sequence[Vector]) -> Vector:
    """Of one type."""
    first, xp = parts[0], parts[0].backend.xp
    if len(parts) == 1:
        return first
    if first.dictionary is not None:
        texts = pa.concat_arrays([part.dictionary for part in parts]).dictionary_encode(
            null_encoding="encode"
        )
        ends = np.cumsum([len(part.dictionary) for part in parts])  # type: ignore[arg-type]
        tables = map(first.backend.upload, np.split(unwrap(texts.indices), ends[:-1]))
        codes = [table[part.values] for table, part in zip(tables, parts, strict=True)]
        return Vector.of_text(xp.concatenate(codes), texts.dictionary, first.backend)
    valid = None
    if any(part.valid is not None for part in parts):
        valid = xp.concatenate([xp.ones(len(p), np.bool_) if p.valid is None else p.valid for p in parts])
    return replace(first, values=xp.concatenate([part.values for part in parts]), valid=valid)


def exchanged(columns: list[Any], counts: np.ndarray, comm: Comm, backend: Backend = HOST) -> list[Any]:
    """`Comm.exchange` for columns that all ranks hold alike: as arrays, Arrow's, or with one dictionary.

    It empties the list, to free their memory as it goes.
    """
    kinds = [column.type if isinstance(column, pa.Array) else None for column in columns]
    texts = [column for column in columns if isinstance(column, pa.Array)]
    data, sizes = encoded_by_rank(texts, counts) if texts else (np.empty(0, np.uint8), counts * 0)
    others = [column for column in columns if not isinstance(column, pa.Array)]
    del columns[:], texts
    has_nulls = [np.full(comm.size, getattr(column, "valid", None) is not None) for column in others]
    receiving, lengths, *with_nulls = comm.transpose(np.stack([counts, sizes, *has_nulls], axis=1)).T
    arrays = []
    for column, flags in zip(others, with_nulls, strict=True):
        arrays.append(column.values if isinstance(column, Vector) else column)
        if flags.any():
            arrays.append(backend.xp.ones(len(column), np.bool_) if column.valid is None else column.valid)
    arrived = iter(comm.exchange(arrays, counts, backend, receiving)[0])
    for index, flags in enumerate(with_nulls):
        values, valid = next(arrived), next(arrived) if flags.any() else None
        is_vector = isinstance(others[index], Vector)
        others[index] = replace(others[index], values=values, valid=valid) if is_vector else values
    if any(kind is not None for kind in kinds):
        (data,), _ = comm.exchange([data], sizes, receiving=lengths)
    decoded = decoded_columns(data, lengths, [kind for kind in kinds if kind is not None])
    return [(others if kind is None else decoded).pop(0) for kind in kinds]
