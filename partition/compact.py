"""Copies what is left of a partition into a smaller one, so that later work costs only that."""

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.csr import HUB_FLAG, Rows
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import cut, offsets_of
from gpm.cuda_kernels.pruning.edges import (
    Compacted,
    Sieve,
    copy_passing,
    copy_runs,
    count_passing,
    flag_codes,
)
from gpm.partition.csr import Partition

SLOTS_PER_BLOCK = 1 << 14


def compact(
    graph: Partition, kept: Array, sieve: Sieve, flags: Array | None = None
) -> tuple[Partition, Array, Array]:
    """The `kept` vertices (ascending; all that have roles) and the slots that pass the sieve.

    `flags`, uint8[any, slots], are carried along with their slots. Nothing is sent: the ranks must
    already agree on their ghosts' roles. Also returns the flags, and the vertices that were kept in the end.
    """
    backend, xp = graph.backend, graph.backend.xp
    if flags is None:
        flags = xp.zeros((0, graph.slots), np.uint8)
    morsels = graph.morsels(kept)
    cost = 4 + graph.slots / max(1, graph.size)
    counts = xp.empty(morsels.total, np.int64)
    backend.launch(count_passing, morsels.total, graph.rows, sieve, kept, morsels, counts, cost=cost)
    places = offsets_of(backend, counts)
    slots = int(places[-1])

    renumbered = xp.zeros(graph.size, np.int32)
    renumbered[kept] = xp.arange(len(kept), dtype=np.int32)
    codes = xp.empty(slots if len(graph.rows.codes) else 0, np.int32)
    out = Compacted(
        places, renumbered, xp.empty(slots, np.int32), codes, xp.empty((len(flags), slots), np.uint8)
    )
    backend.launch(copy_passing, morsels.total, graph.rows, sieve, kept, morsels, flags, out, cost=cost)
    if len(morsels.items):
        places = places[xp.searchsorted(morsels.items, xp.arange(len(kept) + 1, dtype=np.int64))]
    smaller = Partition(Rows(places, out.neighbours, codes), graph.addresses[kept], graph.comm, backend)
    if graph.comm.size == 1:
        return smaller, out.flags, kept
    smaller, needed = _without_stray_ghosts(smaller)
    return smaller, out.flags, kept[needed]


def _without_stray_ghosts(graph: Partition) -> tuple[Partition, Array]:
    """On many ranks most ghosts lose their few slots. Returns the graph, and its vertices' former indices."""
    xp, rows = graph.backend.xp, graph.rows
    needed = graph.owned | (graph.addresses & HUB_FLAG != 0)
    needed[rows.neighbours] = True
    kept = xp.flatnonzero(needed)
    if len(kept) == graph.size:
        return graph, kept
    renumbered = xp.cumsum(needed, dtype=np.int32) - 1
    offsets = xp.concatenate([rows.offsets[kept], rows.offsets[-1:]])
    rows = Rows(offsets, renumbered[rows.neighbours], rows.codes)
    return Partition(rows, graph.addresses[kept], graph.comm, graph.backend), kept


def with_codes(graph: Partition, wanted: Array) -> Partition:
    """Only the slots whose codes are `wanted`, which is bool[codes]; and on one rank, only their ends."""
    backend, xp, rows = graph.backend, graph.backend.xp, graph.rows
    flags, block = xp.empty(graph.slots, np.bool_), min(backend.grain, SLOTS_PER_BLOCK)
    backend.launch(flag_codes, -(-graph.slots // block), rows.codes, wanted, block, flags, cost=block / 4)
    kept = xp.flatnonzero(flags)
    offsets, addresses = xp.searchsorted(kept, rows.offsets.astype(np.int64)), graph.addresses
    neighbours, codes = rows.neighbours.take(kept), rows.codes.take(kept)
    if graph.comm.size == 1:
        ends = xp.flatnonzero(offsets[1:] != offsets[:-1])
        renumbered = xp.empty(graph.size, np.int32)
        renumbered[ends] = xp.arange(len(ends), dtype=np.int32)
        offsets, neighbours = xp.concatenate([offsets[ends], offsets[-1:]]), renumbered.take(neighbours)
        addresses = addresses[ends]
    return Partition(Rows(offsets, neighbours, codes), addresses, graph.comm, backend)


def join_runs(backend: Backend, source: Array, starts: Array, lengths: Array) -> Array:
    """The runs `source[start : start + length]`, laid end to end."""
    places, morsels = offsets_of(backend, lengths), cut(backend, lengths, backend.grain)
    joined = backend.xp.empty(int(places[-1]), source.dtype)
    cost = 1 + len(joined) / max(1, morsels.total)
    backend.launch(copy_runs, morsels.total, source, starts, places, morsels, joined, cost=cost)
    return joined
