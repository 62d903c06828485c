"""Cuts long rows into morsels, so that a hub becomes many work items and stalls no worker."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array, helper, kernel, warp_kernel
from gpm.cuda_kernels.primitives import load, unsigned
from gpm.cuda_kernels.warp import lane, lanes, shuffle, warp_sum

# So few counts take one launch on a GPU, where CuPy needs several.
SCANNED_RUN, MOST_SCANNED = 1 << 9, 1 << 14


class Morsels(NamedTuple):
    """Morsel i is part `parts[i]` of item `items[i]`. Both are empty if no item had to be cut."""

    items: Array
    parts: Array
    grain: int
    total: int


def uncut(backend: Backend, items: int) -> Morsels:
    none = backend.xp.empty(0, np.int64)
    return Morsels(none, none, 0, items)


@helper
def morsels_in(length: Any, grain: int) -> Any:
    return max(1, (length + grain - 1) // grain)


@kernel
def count_morsels(i: int, lengths: Array, grain: int, counts: Array) -> None:
    counts[i] = morsels_in(load(lengths, i), grain)


@kernel
def number_morsels(i: int, starts: Array, items: Array, parts: Array) -> None:
    for morsel in range(load(starts, i), load(starts, i + 1)):
        items[unsigned(morsel)] = i
        parts[unsigned(morsel)] = morsel - load(starts, i)


def cut(backend: Backend, lengths: Array, grain: int) -> Morsels:
    """Morsels of at most `grain` slots, in the order of their items, and at least one for each."""
    if len(lengths) == 0 or not (backend.on_device or int(lengths.max()) > grain):
        return uncut(backend, len(lengths))
    starts = offsets_of(backend, lengths.astype(np.int64, copy=False), grain)
    if (total := int(starts[-1])) == len(lengths):
        return uncut(backend, total)
    items, parts = backend.xp.empty(total, np.int64), backend.xp.empty(total, np.int64)
    backend.launch(number_morsels, len(lengths), starts, items, parts, cost=total / len(lengths))
    return Morsels(items, parts, grain, total)


@helper
def count_at(counts: Array, index: Any, grain: int) -> Any:
    return morsels_in(load(counts, index), grain) if grain else load(counts, index)


@warp_kernel
def scan_run(i: int, counts: Array, grain: int, offsets: Array) -> None:
    """Write the offsets after each count of run i. It adds up the earlier counts itself, and never waits."""
    start, total = i * SCANNED_RUN, np.int64(0)
    for index in range(lane(), start, lanes()):
        total += count_at(counts, index, grain)
    total = warp_sum(total)
    for first in range(start, min(len(counts), start + SCANNED_RUN), lanes()):
        index = first + lane()
        own = count_at(counts, index, grain) if index < len(counts) else np.int64(0)
        for distance in (1, 2, 4, 8, 16):
            earlier = shuffle(own, max(0, lane() - distance))
            own += earlier if lane() >= distance else 0
        if index < len(counts):
            offsets[index + 1] = total + own
        total += shuffle(own, lanes() - 1)


def offsets_of(backend: Backend, counts: Array, grain: int = 0) -> Array:
    """Where each count starts when they are laid end to end, and last their total.

    With a `grain`, each stands for its number of morsels.
    """
    offsets = backend.xp.zeros(len(counts) + 1, np.int64)
    if backend.lanes > 1 and len(counts) <= MOST_SCANNED and counts.dtype == np.int64:
        backend.launch(scan_run, -(-len(counts) // SCANNED_RUN), counts, grain, offsets)
        return offsets
    if grain:
        lengths, counts = counts, backend.xp.empty(len(counts), np.int64)
        backend.launch(count_morsels, len(lengths), lengths, grain, counts)
    backend.xp.cumsum(counts, out=offsets[1:])
    return offsets


def end_within(backend: Backend, offsets: Array, first: int, limit: int) -> int:
    """The end of the longest run of items from `first` whose counts add up to `limit`; at least one item."""
    beyond = backend.xp.searchsorted(offsets, offsets[first : first + 1] + limit, side="right")
    return max(first + 1, int(beyond[0]) - 1)


def runs_within(backend: Backend, counts: Array, limit: int) -> Iterator[slice]:
    """Divide the items into such runs."""
    offsets, first = offsets_of(backend, counts), 0
    while first < len(counts):
        end = end_within(backend, offsets, first, limit)
        yield slice(first, end)
        first = end


@helper
def item_of(morsels: Morsels, morsel: Any) -> Any:
    return load(morsels.items, morsel) if len(morsels.items) else np.int64(morsel)


@helper
def part_of(morsels: Morsels, morsel: Any, start: Any, stop: Any) -> tuple[Any, Any]:
    """A morsel's share of its item's slots [start, stop)."""
    if len(morsels.parts):
        start = min(stop, start + load(morsels.parts, morsel) * morsels.grain)
        stop = min(stop, start + morsels.grain)
    return start, stop
