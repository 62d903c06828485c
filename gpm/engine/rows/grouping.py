"""Sorts and groups rows of integers on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpm.partition.comm import Comm
from gpm.partition.loading.routing import by_rank
from gpm.partition.loading.sorting import BLOCK, KEY_BITS, blocks, each, run_starts, sort_keys

Columns = list[np.ndarray]


class _Digit(NamedTuple):
    """Some bits of a key less its least value."""

    key: np.ndarray
    low: int
    shift: int
    width: int


def _refined(order: np.ndarray | None, digits: list[_Digit], threads: int) -> np.ndarray:
    """Sort by some digits, the least significant first, and leave ties in the given order."""
    count = len(digits[0].key)
    packed, index_bits = np.empty(count, np.uint64), count.bit_length()
    places = packed.view(np.int64)

    def pack(block: slice) -> None:
        words, used = np.arange(block.start, block.stop, dtype=np.uint64), index_bits
        for key, low, shift, width in digits:
            own = ((key[block] if order is None else key.take(order[block])) - low).view(np.uint64)
            words |= (own >> shift & (1 << width) - 1) << used
            used += width
        packed[block] = words

    def unpack(block: slice) -> None:
        places[block] &= (1 << index_bits) - 1
        if order is not None:
            places[block] = order.take(places[block])

    each(pack, blocks(count), threads)
    sort_keys(packed, threads)
    each(unpack, blocks(count), threads)
    return places


def stable_order(keys: Sequence[np.ndarray], threads: int = 1) -> np.ndarray:
    """As `np.lexsort(keys[::-1])`, for int64. NumPy sorts plain words many times faster, so it packs them."""
    count, order, digits = len(keys[0]), None, list[_Digit]()
    room = KEY_BITS - count.bit_length()
    for key in reversed(keys if count else ()):
        if order is None and not digits and (key[:-1] <= key[1:]).all():
            continue
        low, high, shift = int(key.min()), int(key.max()), 0
        while left := ((high - low) >> shift).bit_length():
            digits.append(_Digit(key, low, shift, min(left, room - sum(digit.width for digit in digits))))
            shift += digits[-1].width
            if sum(digit.width for digit in digits) == room:
                order, digits = _refined(order, digits, threads), []
    if digits:
        order = _refined(order, digits, threads)
    return np.arange(count) if order is None else order


def sent_by(key: np.ndarray, columns: Sequence[np.ndarray], comm: Comm) -> Columns:
    """Collective. Each row goes to the rank `key % ranks`."""
    if comm.size == 1:
        return list(columns)
    order, counts = by_rank(key % comm.size, comm.size)
    return comm.exchange([column[order] for column in columns], counts)[0]


class Groups:
    """One row for each value of the first `keys` columns, with each other column combined by its function.

    Rows are merged whenever they have doubled and fill a block, so that repeats never fill the memory.
    """

    def __init__(self, keys: int, combine: Sequence[np.ufunc] = ()) -> None:
        self._keys, self._combine, self._pending = keys, combine, 0
        self._pieces = [[np.zeros(0, np.int64)] * (keys + len(combine))]

    def add(self, *columns: np.ndarray) -> None:
        if len(columns[0]):
            self._pieces.append(list(columns))
            self._pending += len(columns[0])
            if self._pending > max(BLOCK, len(self._pieces[0][0])):
                self.merged()

    def merged(self) -> Columns:
        """This rank's, sorted."""
        if self._pending:
            columns = [np.concatenate(column) for column in zip(*self._pieces, strict=True)]
            order = stable_order(columns[: self._keys])
            keys, values = (
                [column[order] for column in part] for part in (columns[: self._keys], columns[self._keys :])
            )
            starts = np.flatnonzero(run_starts(*keys))
            values = [how.reduceat(column, starts) for how, column in zip(self._combine, values, strict=True)]
            self._pieces, self._pending = [[column[starts] for column in keys] + values], 0
        return self._pieces[0]

    def shared(self, comm: Comm) -> Columns:
        """Collective. Rows meet at the rank that their first key is dealt to."""
        columns = self.merged()
        if comm.size == 1:
            return columns
        met = Groups(self._keys, self._combine)
        met.add(*sent_by(columns[0], columns, comm))
        return met.merged()
