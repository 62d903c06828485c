"""Turns the id and label columns of a share into integers that mean the same on every rank."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.errors import InputError
from gpm.partition.comm import Comm
from gpm.partition.ids import PLAIN_INTEGER, fetch_joined
from gpm.partition.loading.routing import Keepers
from gpm.partition.loading.share import Column
from gpm.partition.loading.sorting import distinct, each, index_type
from gpm.partition.tables import offsets_of

NO_IDS = pa.array([], pa.int64())
TEXT = pa.large_string()
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
_DIGITS = re.compile(r"([0-9]+)")


def natural_order(name: str) -> tuple[Any, ...]:
    """A sort key: numbers first, by value, then texts, with `a2` before `a10`."""
    if _NUMBER.fullmatch(name):
        return 0, Decimal(name), name
    return 1, [Decimal(part) if index % 2 else part for index, part in enumerate(_DIGITS.split(name))], name


def is_text(column: Column) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def checked_ids(column: Column, what: str) -> Column:
    """An id column as integers that fit int64, or as text."""
    if len(column) == 0:
        return NO_IDS
    if pa.types.is_dictionary(column.type) and not is_text(column):
        column = column.cast(column.type.value_type)
    if column.null_count:
        raise InputError(f"{what} is missing in row {pc.index(column.is_null(), True).as_py() + 1}")
    if not is_text(column) and not pa.types.is_integer(column.type):
        raise InputError(f"{what} must be an integer or text, not {column.type}")
    if column.type == pa.uint64():
        return column.cast(pa.int64() if pc.max(column).as_py() < 1 << 63 else TEXT)
    return column


def encode(column: Column) -> tuple[pa.Array, np.ndarray]:
    """A column as texts, which may repeat, be null or go unused, and each row's index in them."""
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    chunks = [chunk for chunk in chunks if len(chunk)]
    if chunks and not pa.types.is_dictionary(column.type):
        whole = pa.chunked_array(chunks)
        small = pa.types.is_integer(column.type) or (column.type == pa.string() and whole.nbytes < 1 << 31)
        chunks = (whole if small else whole.cast(TEXT)).dictionary_encode().chunks
    texts, indices = [pa.array([], TEXT)], np.empty(len(column), np.int32)
    row, base, last = 0, 0, None
    for chunk in chunks:
        if last is None or not _same_memory(chunk.dictionary, last):
            base, last = base + len(texts[-1]), chunk.dictionary
            texts.append(last.cast(TEXT))
        places = chunk.indices.cast(pa.int32()).fill_null(-1 - base)  # -1: the null that is added last
        np.add(places.to_numpy(), base, out=indices[row : row + len(chunk)])
        row += len(chunk)
    return pa.concat_arrays(texts + ([pa.nulls(1, TEXT)] if column.null_count else [])), indices


def _same_memory(first: pa.Array, second: pa.Array) -> bool:
    def place(array: pa.Array) -> list[Any]:
        return [array.offset, len(array), *(buffer and buffer.address for buffer in array.buffers())]

    return place(first) == place(second)


def label_indices(column: Column | None, rows: int, comm: Comm) -> tuple[list[str], np.ndarray]:
    """The labels of all ranks in natural order, and each row's index in them or -1. Collective."""
    with comm.agreed():
        if column is not None and len(column) != rows:
            raise InputError(f"there are {len(column):,} labels for {rows:,} rows")
        texts, indices = encode(NO_IDS if column is None else column)
        used = np.zeros(len(texts), np.bool_)
        used[indices] = True
        mine = pc.unique(texts.filter(pa.array(used))).drop_null().to_pylist()
    names = sorted({name for some in comm.allgather_json(mine) for name in some}, key=natural_order)
    if column is None or not names:
        return names, np.broadcast_to(np.int32(-1), rows)
    return names, pc.index_in(texts, pa.array(names, TEXT)).fill_null(-1).to_numpy()[indices]


def plain_integers(column: Column) -> tuple[np.ndarray, pa.Array, pa.Array]:
    """Which texts are the plain form of an int64, those integers, and the other texts."""
    texts, indices = encode(column)
    texts = texts.take(indices)
    digits = pc.utf8_ltrim(texts, "-")
    limits = pc.if_else(pc.starts_with(texts, "-"), str(1 << 63), str((1 << 63) - 1)).cast(TEXT)
    fits = pc.or_(pc.less(pc.binary_length(digits), 19), pc.less_equal(digits, limits))
    plain = pc.and_(pc.match_substring_regex(texts, f"^(?:{PLAIN_INTEGER})$"), fits)
    others = texts.filter(pc.invert(plain))
    return plain.to_numpy(zero_copy_only=False), texts.filter(plain).cast(pa.int64()), others


class Serials:
    """Numbers the texts of all ranks in their sort order, so that text ids can be treated as integers."""

    def __init__(self, columns: Sequence[Column], comm: Comm, threads: int) -> None:
        with comm.agreed():
            encoded = each(encode, columns, threads)
            texts = pa.concat_arrays([some for some, _ in encoded])
            if texts.null_count:
                raise InputError("a vertex id is missing")
            values, places = distinct(texts)
        keepers = Keepers(values, comm, threads)
        self._comm, self._kept = comm, keepers.kept
        starts = offsets_of(comm.allgather(np.array([len(keepers.kept)], np.int64)))
        mine = np.arange(*starts[comm.rank : comm.rank + 2], dtype=index_type(0, starts[-1]))
        tables = np.split(keepers.answer(mine)[places], np.cumsum([len(some) for some, _ in encoded])[:-1])
        self.columns = [pa.array(table[indices]) for table, (_, indices) in zip(tables, encoded, strict=True)]

    def texts(self, serials: np.ndarray) -> pa.Array:
        """Collective."""
        return fetch_joined(self._kept, serials, self._comm)
