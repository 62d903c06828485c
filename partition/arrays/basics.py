"""Scans, scatters and gathers. Those that take a back end use all of the CPU's threads, or the device."""

from typing import Any

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.jit import Array


def index_type(low: int, high: int) -> type:
    """The narrowest usual type for values in [low, high]."""
    return np.uint32 if low >= 0 and high < 1 << 32 else np.int64


def extremes(values: Array, backend: Backend = HOST) -> list[Any]:
    """The least and the greatest, if there are any."""
    ends = backend.in_blocks(lambda block: (values[block].min(), values[block].max()), len(values))
    if not ends:
        return []
    found = backend.download(backend.xp.stack([end for pair in ends for end in pair]))
    return [found.min().item(), found.max().item()]


def largest(values: Array) -> int:
    """Of integers that are not negative; 0 if there are none."""
    return int(values.max()) if len(values) else 0


def run_starts(columns: list[Array], backend: Backend = HOST) -> Array:
    """bool[n]: whether a row of the columns differs from the one before it."""
    first = backend.xp.ones(len(columns[0]), np.bool_)
    backend.xp.not_equal(columns[0][1:], columns[0][:-1], out=first[1:])
    for column in columns[1:]:
        first[1:] |= column[1:] != column[:-1]
    return first


def gather(values: Array, indices: Array, backend: Backend) -> Array:
    """`values[indices]`, for indices that are not negative."""
    if len(indices) <= backend.block:
        return backend.take(values, indices)
    out = backend.xp.empty((len(indices), *values.shape[1:]), values.dtype)
    backend.in_blocks(lambda block: backend.take(values, indices[block], out[block]), len(indices))
    return out


def compress(values: Array, flags: Array, backend: Backend) -> Array:
    """`values[flags]`, whose branch for each item is slow on a CPU where the flags are irregular."""
    xp, step = backend.xp, backend.block
    if len(flags) <= step:
        return backend.take(values, xp.flatnonzero(flags))
    places = np.cumsum([0, *backend.in_blocks(lambda block: int(xp.count_nonzero(flags[block])), len(flags))])
    kept = xp.empty(int(places[-1]), values.dtype)

    def copy(block: slice) -> None:
        start, stop = places[block.start // step :][:2]
        backend.take(values[block], xp.flatnonzero(flags[block]), kept[start:stop])

    backend.in_blocks(copy, len(flags))
    return kept


def occurrences(indices: Array, size: int, backend: Backend) -> Array:
    """int64[size]: how often each index occurs."""
    xp, narrow = backend.xp, np.int32 if len(indices) < 1 << 31 else np.int64  # to stay in cache
    counts = xp.zeros(size, narrow)
    for start in range(0, len(indices), backend.block):
        xp.add.at(counts, indices[start : start + backend.block].astype(np.intp, copy=False), narrow(1))
    return counts.astype(np.int64)


def inverse(order: Array, backend: Backend = HOST) -> Array:
    """The permutation that undoes `order`."""
    places = backend.xp.empty(len(order), index_type(0, len(order)))
    places[order] = backend.xp.arange(len(order), dtype=places.dtype)
    return places


def expand(starts: Array, groups: Array, backend: Backend = HOST) -> tuple[Array, Array]:
    """For each member of the listed groups, which begin at `starts`: its group's index, and its own."""
    xp, sizes = backend.xp, backend.xp.diff(starts)
    if not xp.count_nonzero(sizes != 1):
        return xp.arange(len(groups)), groups.astype(np.int64)
    sizes = sizes[groups]
    indices = xp.repeat(xp.arange(len(groups)), sizes)
    return indices, xp.arange(len(indices)) + (starts[groups] - xp.cumsum(sizes) + sizes)[indices]


def mix(words: Array) -> Array:
    """Scramble 64-bit integers one to one, as SplitMix64 does with its counter."""
    words = words.astype(np.uint64)
    words += np.uint64(1)
    for factor, shift in ((0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)):
        words *= np.uint64(factor)
        words ^= words >> np.uint64(shift)
    return words
