"""Cuts long rows into morsels, so that a hub becomes many work items and stalls no worker."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import load


class Morsels(NamedTuple):
    """Morsel i is part `parts[i]` of item `items[i]`. Both are empty if no item had to be cut."""

    items: Array
    parts: Array
    grain: int
    total: int


def uncut(backend: Backend, items: int) -> Morsels:
    none = backend.xp.zeros(0, np.int64)
    return Morsels(none, none, 0, items)


def cut(backend: Backend, lengths: Array, grain: int) -> Morsels:
    """Morsels of at most `grain` slots, in the order of their items, and at least one for each."""
    xp = backend.xp
    if len(lengths) == 0 or int(lengths.max()) <= grain:
        return uncut(backend, len(lengths))
    counts = xp.maximum((lengths + (grain - 1)) // grain, 1)
    items = xp.repeat(xp.arange(len(lengths), dtype=np.int64), counts)
    parts = xp.arange(len(items), dtype=np.int64) - (xp.cumsum(counts) - counts)[items]
    return Morsels(items, parts, grain, len(items))


def offsets_of(backend: Backend, counts: Array) -> Array:
    """Where each count starts when they are laid end to end, and last their total."""
    offsets = backend.xp.zeros(len(counts) + 1, np.int64)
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
