"""Moves a pruned graph: to every rank whole, or to new owners.

Both are collective, and carry per-vertex values along.
"""

import numpy as np

from gpm.cuda_kernels.csr import HUB_FLAG, OWNER_MASK, Rows
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of
from gpm.partition.arrays.exchanging import by_rank
from gpm.partition.comm import ALONE
from gpm.partition.compact import join_runs
from gpm.partition.csr import Partition

HUB_SHARE = 8  # a row with more than an eighth of a rank's fair load is split
HUB_MIN_DEGREE = 64


def replicate(graph: Partition, values: list[Array]) -> tuple[Partition, list[Array]]:
    """The whole graph, on every rank. Addresses still say which rank reports each vertex."""
    comm, backend, xp = graph.comm, graph.backend, graph.backend.xp
    owned = xp.flatnonzero(graph.owned)
    addresses = comm.allgather(graph.addresses[owned], backend)
    order = xp.argsort(addresses, kind="stable")  # merges the ranks' sorted runs
    addresses = addresses[order]
    values = [comm.allgather(value[owned], backend)[order] for value in values]

    index = xp.searchsorted(addresses, graph.addresses).astype(np.int32)
    degrees = graph.degrees()
    filled = xp.flatnonzero(degrees)
    rows, lengths = (comm.allgather(column[filled], backend) for column in (index, degrees))
    order = xp.argsort(rows, kind="stable")
    starts, lengths = offsets_of(backend, lengths)[order], lengths[order]
    everyone = xp.arange(len(addresses) + 1, dtype=np.int32)
    offsets = offsets_of(backend, lengths)[xp.searchsorted(rows[order], everyone)]
    neighbours = join_runs(backend, comm.allgather(index[graph.rows.neighbours], backend), starts, lengths)
    codes = comm.allgather(graph.rows.codes, backend)
    if len(codes):
        codes = join_runs(backend, codes, starts, lengths)

    if len(graph.hubs):  # their rows are runs from several ranks, and so not yet sorted
        hubs = index[graph.hubs].astype(np.int64)
        lengths = offsets[hubs + 1] - offsets[hubs]
        places = offsets_of(backend, lengths)
        hub_of = xp.repeat(xp.arange(len(hubs), dtype=np.int64), lengths)
        slots = xp.arange(len(hub_of), dtype=np.int64) + (offsets[hubs] - places[:-1])[hub_of]
        in_order = slots[xp.argsort((hub_of << 32) | neighbours[slots], kind="stable")]
        neighbours[slots] = neighbours[in_order]
        if len(codes):
            codes[slots] = codes[in_order]
    return Partition(Rows(offsets, neighbours, codes), addresses, ALONE, backend), values


def imbalance(graph: Partition) -> float:
    """The fullest rank's slots over the mean."""
    return graph.comm.max(graph.slots) * graph.comm.size / max(1, graph.comm.sum(graph.slots))


def dealt_evenly(graph: Partition) -> Array:
    """New addresses: each rank deals its vertices out by degree, back and forth, and names new hubs."""
    comm, xp = graph.comm, graph.backend.xp
    addresses = graph.addresses.copy()
    moving = xp.flatnonzero(graph.owned & ((addresses & HUB_FLAG) == 0))
    degrees = graph.degrees(moving)
    order = xp.argsort(-degrees, kind="stable")
    turn = xp.arange(len(moving), dtype=np.int64) % (2 * comm.size)
    owners = (xp.minimum(turn, 2 * comm.size - 1 - turn) + comm.rank) % comm.size
    hub_degree = max(HUB_MIN_DEGREE, comm.sum(graph.slots) // (comm.size * HUB_SHARE))
    hub_flags = (degrees[order] > hub_degree).astype(np.int64) * HUB_FLAG
    addresses[moving[order]] = (addresses[moving[order]] & ~OWNER_MASK) | hub_flags | owners
    graph.halo.refresh(addresses)
    return addresses


def move(graph: Partition, values: list[Array], dealt: Array) -> tuple[Partition, list[Array]]:
    """The same graph under new owners. `dealt` are the new addresses of the local vertices."""
    comm, backend, xp = graph.comm, graph.backend, graph.backend.xp

    def send(homes: Array, columns: list[Array]) -> list[Array]:
        order, counts = by_rank(homes, comm.size, backend)
        return comm.exchange([column[order] for column in columns], counts, backend)[0]

    sources, targets = xp.repeat(dealt, graph.degrees()), dealt[graph.rows.neighbours]
    coded = comm.any(len(graph.rows.codes) > 0)
    homes = xp.where((sources & HUB_FLAG) != 0, targets, sources) & OWNER_MASK
    sources, targets, *codes = send(
        homes, [sources, targets, graph.rows.codes] if coded else [sources, targets]
    )
    owned = xp.flatnonzero(graph.owned)
    hubs = comm.allgather(dealt[owned][(dealt[owned] & HUB_FLAG) != 0], backend)
    mine, *arrived = send(dealt[owned] & OWNER_MASK, [column[owned] for column in (dealt, *values)])

    addresses = xp.unique(xp.concatenate([mine, hubs, targets]))
    keys = (xp.searchsorted(addresses, sources) << 32) | xp.searchsorted(addresses, targets)
    order = xp.argsort(keys)
    keys = keys[order]
    offsets = xp.searchsorted(keys, xp.arange(len(addresses) + 1, dtype=np.int64) << 32)
    rows = Rows(offsets, (keys & 0xFFFFFFFF).astype(np.int32), codes[0][order] if coded else graph.rows.codes)
    moved = Partition(rows, addresses, comm, backend)
    values = [xp.zeros(moved.size, column.dtype) for column in arrived]
    for value, column in zip(values, arrived, strict=True):
        value[xp.searchsorted(addresses, mine)] = column
        moved.halo.refresh(value)
    return moved, values
