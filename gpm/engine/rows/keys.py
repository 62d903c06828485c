"""Columns of any type as keys: to group, to sort and to hash by."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.backends.cpu import ONE_THREAD
from gpm.cuda_kernels.numbering import number_by_hash, number_values
from gpm.partition.arrays.basics import mix
from gpm.partition.arrays.vectors import TEXT, flags_of, unwrap
from gpm.partition.ids import value_words
from gpm.partition.tables import from_buffers, offsets_of

TABLE_PER_ROW = 4  # cells


def valid_of(values: pa.Array) -> np.ndarray:
    return flags_of(values.is_valid()) if values.null_count else np.ones(len(values), np.bool_)


def items_of(lists: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Their items end to end, and the offsets. A null has none."""
    return lists.flatten(), offsets_of(pc.list_value_length(lists).fill_null(0).to_numpy())


def lists_of(items: pa.Array, offsets: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    mask = None if valid is None or valid.all() else pa.array(~valid)
    return pa.LargeListArray.from_arrays(pa.array(offsets, pa.int64()), items, mask=mask)


def owners_of(offsets: np.ndarray) -> np.ndarray:
    """For each item, the index of its list."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _ranks(values: pa.Array) -> np.ndarray:
    return pc.rank(flat(values), tiebreaker="dense").to_numpy() if len(values) else np.zeros(0, np.uint64)


def flat(values: pa.Array) -> pa.Array:
    """Plain values that compare among themselves as these do. Arrow would tell -0 from 0."""
    kind = values.type
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_dictionary(kind):
        return flat(values.dictionary_decode() if pa.types.is_dictionary(kind) else values.storage)
    if pa.types.is_null(kind):
        return values.cast(pa.int8())
    if pa.types.is_floating(kind):
        return pc.add(values, pa.scalar(0.0, kind))
    if not pa.types.is_nested(kind):
        return values
    if pa.types.is_struct(kind):
        if kind.num_fields == 1 and values.flatten()[0].null_count == values.null_count:
            return flat(values.flatten()[0])
        ranks = np.array([_ranks(field) for field in values.flatten()]).T.ravel()
        offsets = np.arange(len(values) + 1) * kind.num_fields
    else:
        items, offsets = items_of(values)
        ranks = _ranks(items)
    texts = from_buffers(offsets * 8, ranks.astype(">u8").view(np.uint8), pa.large_binary())
    return pc.if_else(values.is_valid(), texts, None)


def codes_of(values: pa.Array) -> np.ndarray:
    """Integers that are equal where the values are. Nulls are equal too."""
    values = flat(values)
    if values.type != pa.int64() or values.null_count:
        values = values.dictionary_encode(null_encoding="encode").indices
    return unwrap(values).astype(np.int64, copy=False)


def _numbered(values: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
    """As `groups_of`. Unless their `span` is too wide for a table, they lie from 0 up to it."""
    rows = len(values)
    numbers, firsts = np.empty(rows, np.int64), np.empty(rows + 1, np.int64)
    kind: Any = np.int32 if rows < 1 << 31 else np.int64
    if span > TABLE_PER_ROW * rows:
        table = np.zeros(1 << (rows + rows // 2).bit_length(), kind)
        tags = int(np.iinfo(kind).max) & -1 << rows.bit_length()
        ONE_THREAD.launch(number_by_hash, 1, values, table, tags, numbers, firsts, cost=4 * rows)
    else:
        ONE_THREAD.launch(number_values, 1, values, np.zeros(int(span), kind), numbers, firsts, cost=4 * rows)
    return firsts[: firsts[-1]], numbers


def groups_of(columns: Sequence[pa.Array], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each combination of values, ascending; and each row's index among those."""
    if not (columns and rows):
        return np.zeros(min(rows, 1), np.int64), np.zeros(rows, np.int64)
    cells, span = None, 1  # a number for each combination of the columns so far, and their bound
    for key in map(codes_of, columns):
        low = int(key.min())
        own = int(key.max()) - low + 1
        if cells is not None and span * own >= 1 << 63:
            firsts, cells = _numbered(cells, span)
            span = len(firsts)
        if span * own >= 1 << 63:
            firsts, key = _numbered(key.copy(), math.inf)
            low, own = 0, len(firsts)
        if cells is None:
            cells = key - low
        else:  # in place, as fresh memory costs more than the arithmetic
            cells *= own
            cells -= low
            cells += key
        span *= own
    assert cells is not None
    return _numbered(cells, span)


def _hashes(values: pa.Array) -> np.ndarray:
    kind = values.type
    if pa.types.is_struct(kind):
        return hashes_of(values.flatten(), len(values))
    if pa.types.is_nested(kind):
        items, offsets = items_of(values)
        return np.diff(np.append(np.uint64(0), np.cumsum(_hashes(items)))[offsets])
    if pa.types.is_duration(kind):
        return value_words(values.cast(pa.int64()))
    return value_words(values.cast(TEXT) if pa.types.is_string(kind) else flat(values))


def hashes_of(columns: Iterable[pa.Array], rows: int, salt: int = 0) -> np.ndarray:
    """uint64 for each row, the same on any rank."""
    hashes = np.full(rows, salt, np.uint64)
    for column in columns:
        hashes = mix(hashes ^ _hashes(column))
    return hashes
