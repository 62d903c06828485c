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
    none = backend.xp.zeros(0, np.int64)
    return Morsels(none, none, 0, items)


@kernel
def count_morsels(i: int, lengths: Array, grain: int, counts: Array) -> None:
    counts[i] = max(1, (load(lengths, i) + grain - 1) // grain)


@kernel
def number_morsels(i: int, starts: Array, items: Array, parts: Array) -> None:
    for morsel in range(load(starts, i), load(starts, i + 1)):
        items[unsigned(morsel)] = i
        parts[unsigned(morsel)] = morsel - load(starts, i)


def cut(backend: Backend, lengths: Array, grain: int) -> Morsels:
    """Morsels of at most `grain` slots, in the order of their items, and at least one for each."""
    if len(lengths) == 0 or int(lengths.max()) <= grain:
        return uncut(backend, len(lengths))
    counts = backend.xp.empty(len(lengths), np.int64)
    backend.launch(count_morsels, len(lengths), lengths.astype(np.int64, copy=False), grain, counts)
    starts = offsets_of(backend, counts)
    total = int(starts[-1])
    items, parts = backend.xp.empty(total, np.int64), backend.xp.empty(total, np.int64)
    backend.launch(number_morsels, len(lengths), starts, items, parts, cost=total / len(lengths))
    return Morsels(items, parts, grain, total)


@warp_kernel
def scan_run(i: int, counts: Array, offsets: Array) -> None:
    """Write the offsets after each count of run i. It adds up the earlier counts itself, and never waits."""
    start, total = i * SCANNED_RUN, np.int64(0)
    for index in range(lane(), start, lanes()):
        total += load(counts, index)
    total = warp_sum(total)
    for first in range(start, min(len(counts), start + SCANNED_RUN), lanes()):
        index = first + lane()
        own = load(counts, index) if index < len(counts) else np.int64(0)
        for distance in (1, 2, 4, 8, 16):
            earlier = shuffle(own, max(0, lane() - distance))
            own += earlier if lane() >= distance else 0
        if index < len(counts):
            offsets[index + 1] = total + own
        total += shuffle(own, lanes() - 1)


def offsets_of(backend: Backend, counts: Array) -> Array:
    """Where each count starts when they are laid end to end, and last their total."""
    offsets = backend.xp.zeros(len(counts) + 1, np.int64)
    if backend.lanes > 1 and len(counts) <= MOST_SCANNED and counts.dtype == np.int64:
        backend.launch(scan_run, -(-len(counts) // SCANNED_RUN), counts, offsets)
    else:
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
