"""Finds the connected parts of a partitioned graph, and an owner for each that one rank can take whole."""

from collections.abc import Callable

import numpy as np

from gpm.cuda_kernels.csr import HUB_FLAG, OWNER_MASK
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pruning.parts import take_least_name
from gpm.partition.arrays.exchanging import by_rank
from gpm.partition.csr import Partition

MOST_ROUNDS = 64  # a part that is longer stays in pieces, which costs speed but no match
UNMOVED = -1


def _names(graph: Partition, check_clock: Callable[[], None]) -> Array:
    """For each local vertex, the least address in its part."""
    backend, comm, hubs = graph.backend, graph.comm, graph.hubs
    names, changed = graph.addresses.copy(), backend.xp.empty(graph.size, np.bool_)
    for _ in range(MOST_ROUNDS):
        check_clock()
        before = names[hubs]
        backend.launch(
            take_least_name, graph.size, graph.rows, names, changed, cost=4 + graph.slots / max(1, graph.size)
        )
        if len(hubs):
            names[hubs] = comm.allreduce(names[hubs], "min", backend)
            changed[hubs] = names[hubs] < before
        if not graph.halo.refresh_changed(names, changed, note=int(changed.any())):
            break
    return names


def _sums_by(graph: Partition, keys: Array, values: Array) -> tuple[Array, Array, Array]:
    """The distinct keys, the sum of each one's values, and where each of `keys` is among them."""
    xp = graph.backend.xp
    distinct, places = xp.unique(keys, return_inverse=True)
    sums = xp.zeros(len(distinct), np.int64)
    xp.add.at(sums, places, values)
    return distinct, sums, places


def _owners(graph: Partition, sizes: Array, largest: int) -> tuple[Array, int]:
    """For the parts that this rank names. Those that may move are laid end to end, and cut evenly.

    Also returns the size of those, over all ranks.
    """
    comm, xp = graph.comm, graph.backend.xp
    moving = xp.where(sizes <= largest, sizes, 0)
    totals = comm.allgather(np.array([int(moving.sum())], np.int64))
    starts = xp.cumsum(moving) - moving + int(totals[: comm.rank].sum())
    each = int(totals.sum()) // comm.size + 1
    return xp.where(moving > 0, starts // each, UNMOVED), int(totals.sum())


def addresses_by_part(graph: Partition, largest: int, check_clock: Callable[[], None]) -> Array | None:
    """Collective. New addresses, which give each part of up to `largest` slots and vertices to one rank.

    None if those parts are less than half of the graph.
    """
    comm, backend = graph.comm, graph.backend
    weights = graph.degrees() + graph.owned
    counted = backend.xp.flatnonzero(weights)
    names, sizes, of_vertex = _sums_by(graph, _names(graph, check_clock)[counted], weights[counted])
    order, asking = by_rank(names & OWNER_MASK, comm.size, backend)
    (theirs, their_sizes), asked = comm.exchange([names[order], sizes[order]], asking, backend)
    _, sizes, of_question = _sums_by(graph, theirs, their_sizes)
    answers, moving = _owners(graph, sizes, largest)
    if 2 * moving < graph.total_slots + graph.total_vertices:
        return None
    owners = backend.xp.empty(len(names), np.int64)
    owners[order] = comm.exchange([answers[of_question]], asked, backend, receiving=asking)[0][0]
    owners, addresses = owners[of_vertex], graph.addresses.copy()
    moved = counted[owners != UNMOVED]
    addresses[moved] = addresses[moved] & ~(HUB_FLAG | OWNER_MASK) | owners[owners != UNMOVED]
    graph.halo.refresh(addresses)
    return addresses
