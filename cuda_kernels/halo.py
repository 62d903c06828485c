"""Packs news of the flagged vertices that ranks share, and applies the news that arrives.

A *record* is a vertex's position and then its value, each in as few 32-bit words as it needs. Packing takes
two passes: the first only counts the records for each rank, and the second writes them in any order.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import OWNER_MASK, POSITION_SHIFT
from gpm.cuda_kernels.jit import Array, helper, kernel
from gpm.cuda_kernels.primitives import atomic_add, atomic_or, bits_below, load, lower_bound, unsigned
from gpm.cuda_kernels.shard import Shard, first_from

WORD_BITS = 32


class Mirrors(NamedTuple):
    """For each owned vertex, the ranks that have a ghost of it."""

    vertices: Array  # int32[owned]
    starts: Array  # int64[owned + 1]
    ranks: Array  # unsigned, and no wider than the job needs


class Records(NamedTuple):
    words: Array  # uint32, grouped by rank; empty while they are counted
    cursors: Array  # int64[ranks]: the next record for each
    position_words: int
    value_words: int  # without any, a record stands for a flag


@helper
def write_number(words: Array, first: Any, count: Any, number: Any) -> None:
    for index in range(count):
        words[unsigned(first + index)] = number >> index * WORD_BITS & bits_below(WORD_BITS)


@helper
def read_number(words: Array, first: Any, count: Any) -> Any:
    number = np.int64(0)
    for index in range(count):
        number |= load(words, first + index) << index * WORD_BITS
    return number


@helper
def pack(shard: Shard, vertex: Any, rank: Any, out: Records) -> None:
    """The shard's roles stand for whatever values are sent."""
    first = atomic_add(out.cursors, rank, 1) * (out.position_words + out.value_words)
    if len(out.words):
        write_number(out.words, first, out.position_words, load(shard.addresses, vertex) >> POSITION_SHIFT)
        if out.value_words:
            write_number(out.words, first + out.position_words, out.value_words, load(shard.roles, vertex))


@kernel
def pack_for_ghosts(i: int, shard: Shard, mirrors: Mirrors, flags: Array, out: Records) -> None:
    vertex = load(mirrors.vertices, i)
    if load(flags, vertex):
        for index in range(load(mirrors.starts, i), load(mirrors.starts, i + 1)):
            pack(shard, vertex, load(mirrors.ranks, index), out)


@kernel
def pack_for_owners(i: int, shard: Shard, flags: Array, out: Records) -> None:
    if load(flags, i):
        owner = load(shard.addresses, i) & OWNER_MASK
        if owner != shard.rank:
            pack(shard, np.int64(i), owner, out)


@helper
def vertex_in(shard: Shard, arrived: Records, record: Any) -> Any:
    first = record * (arrived.position_words + arrived.value_words)
    return first_from(shard, read_number(arrived.words, first, arrived.position_words) << POSITION_SHIFT)


@kernel
def list_mirrors(i: int, shard: Shard, ghosts: Records, starts: Array, cursors: Array, ranks: Array) -> None:
    """Note which rank has a ghost, at its vertex's cursor; or without `ranks`, only count it.

    The ghosts of each rank begin at its `starts`.
    """
    place = atomic_add(cursors, vertex_in(shard, ghosts, i), 1)
    if len(ranks):
        ranks[unsigned(place)] = lower_bound(starts, 0, len(starts), i + 1) - 1


@kernel
def unpack(i: int, shard: Shard, arrived: Records, flags: Array, unites: bool) -> None:
    """Store a value if one came, or its bits if it `unites`, and otherwise raise a flag."""
    vertex, end = vertex_in(shard, arrived, i), (i + 1) * (arrived.position_words + arrived.value_words)
    value = read_number(arrived.words, end - arrived.value_words, arrived.value_words)
    if not arrived.value_words:
        flags[unsigned(vertex)] = True
    elif unites:
        atomic_or(shard.roles, vertex, value)
    else:
        shard.roles[unsigned(vertex)] = value
