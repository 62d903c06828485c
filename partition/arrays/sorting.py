"""Sorting: by Thrust on a device, and on the CPU by NumPy's vector instructions on every thread."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.backends.threads import each
from gpm.cuda_kernels.jit import Array

KEY_BITS = 64
BLOCKS_WORTH_A_THREAD = 4


def sort_keys(keys: Array, backend: Backend) -> None:
    """In place."""

    def halves(piece: np.ndarray) -> list[np.ndarray]:
        piece.partition(len(piece) // 2)
        return np.split(piece, [len(piece) // 2])

    pieces, threads = [keys], backend.array_threads
    while len(pieces) < threads and len(pieces[0]) > BLOCKS_WORTH_A_THREAD * backend.block:
        pieces = [half for pair in each(halves, pieces, threads) for half in pair]
    each(lambda piece: piece.sort(), pieces, threads)


class _Digit(NamedTuple):
    """Some bits of a key less its least value."""

    key: np.ndarray
    low: int
    shift: int
    width: int


def _refined(order: np.ndarray | None, digits: list[_Digit], backend: Backend) -> np.ndarray:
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

    backend.in_blocks(pack, count)
    sort_keys(packed, backend)
    backend.in_blocks(unpack, count)
    return places


def _order_by_packing(keys: Sequence[np.ndarray], backend: Backend) -> np.ndarray:
    """NumPy sorts plain words many times faster than it sorts indices."""
    count, order, digits = len(keys[0]), None, list[_Digit]()
    room = KEY_BITS - count.bit_length()
    for key in reversed(keys):
        if order is None and not digits and (key[:-1] <= key[1:]).all():
            continue
        low, high, shift = int(key.min()), int(key.max()), 0
        while left := ((high - low) >> shift).bit_length():
            digits.append(_Digit(key, low, shift, min(left, room - sum(digit.width for digit in digits))))
            shift += digits[-1].width
            if sum(digit.width for digit in digits) == room:
                order, digits = _refined(order, digits, backend), []
    if digits:
        order = _refined(order, digits, backend)
    return np.arange(count) if order is None else order


def stable_order(keys: Sequence[Array], backend: Backend = HOST) -> Array:
    """As `np.lexsort(keys[::-1])`, for int64."""
    if not backend.on_device:
        return _order_by_packing(keys, backend)
    order = backend.xp.argsort(keys[-1], kind="stable")
    for key in reversed(keys[:-1]):  # a radix sort each; CuPy's `lexsort` compares, and is slower
        order = order[backend.xp.argsort(key[order], kind="stable")]
    return order
