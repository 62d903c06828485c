"""Remembers the size of a tail set by root and vertex: in private scratch, or in a cache that all share.

The cache has one word for an entry, so that no worker sees half of another's write. Root and vertex are
scrambled one to one; the top bits choose the entry, and the others are kept in it above the size.
"""

from typing import Any

import numpy as np

from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.jit import helper
from gpm.cuda_kernels.primitives import bit, bits_below, highest_bit, load
from gpm.cuda_kernels.warp import lane, lanes, shuffle

KEY_BITS = 62  # two local vertices
SCRAMBLE = 0x2545F4914F6CDD1D  # odd, so multiplying by it loses nothing


@helper
def has_own_sizes(me: S.Worker) -> bool:
    return lanes() == 1 and len(me.sizes) > 0


@helper
def shared_entry(me: S.Worker, vertex: Any) -> tuple[Any, Any, Any]:
    """The entry's index, its tag, and how many bits below the tag hold the size (plus one)."""
    key = ((S.vertex_at(me, 0) << 31 | vertex) * np.int64(SCRAMBLE)) & bits_below(KEY_BITS)
    index_bits = highest_bit(len(me.memo))
    tag_bits = KEY_BITS - index_bits
    return key >> tag_bits, key & bits_below(tag_bits), index_bits + 1


@helper
def recall(me: S.Worker, vertex: Any) -> Any:
    """The size, or -1."""
    if has_own_sizes(me):
        entry = load(me.sizes, vertex)
        return entry & bits_below(32) if entry >> 32 == S.vertex_at(me, 0) + 1 else -1
    index, tag, size_bits = shared_entry(me, vertex)
    entry = shuffle(load(me.memo, index), 0)
    return (entry & bits_below(size_bits)) - 1 if entry >> size_bits == tag else -1


@helper
def remember(me: S.Worker, vertex: Any, size: Any) -> None:
    """A size too large for its bits is not kept."""
    if has_own_sizes(me):
        if size < bit(32):
            me.sizes[np.uint64(vertex)] = (S.vertex_at(me, 0) + 1) << 32 | size
        return
    index, tag, size_bits = shared_entry(me, vertex)
    if lane() == 0 and size + 1 < bit(size_bits):
        me.memo[np.uint64(index)] = tag << size_bits | (size + 1)
