"""From distinct pairs of numbered vertices to each rank's CSR."""

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.csr import HUB_FLAG, POSITION_SHIFT, Rows
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of
from gpm.partition.arrays.basics import occurrences
from gpm.partition.arrays.numbering import renumber
from gpm.partition.comm import Comm
from gpm.partition.csr import Partition
from gpm.partition.dataset import ArcSet
from gpm.partition.loading.edges import Edges, mirror_image
from gpm.partition.loading.ends import NEIGHBOUR, ROW, keys_of, sort_ends
from gpm.partition.loading.routing import RoutedEdges, deliver

SLOTS_PER_SEARCH = 8  # counting so many takes as long as finding one row does


def addresses_of(positions: Array, hubs: Array, ranks: int, backend: Backend = HOST) -> Array:
    """The addresses of ascending positions, among which are all the hubs."""
    addresses = positions << POSITION_SHIFT
    if ranks > 1:
        addresses |= positions % ranks
        addresses[backend.xp.searchsorted(positions, hubs)] |= HUB_FLAG
    return addresses


def send_slots(edges: Edges, positions: Array, hubs: Array, arc_sets: list[ArcSet], comm: Comm) -> None:
    """Replace the pairs, whose ends index `positions`, by the slots that live on this rank. Collective."""
    backend, xp = edges.backend, edges.backend.xp
    code_of = {arcs: code for code, arcs in enumerate(arc_sets)}
    mirrors = backend.upload(np.array([code_of[mirror_image(arcs)] for arcs in arc_sets], np.int32))
    is_hub = hubs[xp.searchsorted(hubs[:-1], positions.astype(np.int64))] == positions if len(hubs) else None

    def piece(block: slice) -> RoutedEdges:
        local, codes, homes = edges.ends[block], None, None
        pairs = backend.take(positions, local)
        ends = xp.empty((2, len(pairs), 2), pairs.dtype)
        ends[0], ends[1, :, ROW], ends[1, :, NEIGHBOUR] = pairs, pairs[:, NEIGHBOUR], pairs[:, ROW]
        ends = ends.reshape(2 * len(pairs), 2)
        if edges.tags is not None:
            codes = xp.concatenate([edges.tags[block], backend.take(mirrors, edges.tags[block])])
        if comm.size > 1:
            pivots = ends[:, ROW]
            if is_hub is not None:
                from_hub = backend.take(is_hub, xp.concatenate([local[:, ROW], local[:, NEIGHBOUR]]))
                pivots = xp.where(from_hub, ends[:, NEIGHBOUR], pivots)
            homes = pivots % comm.size
        return RoutedEdges(ends, codes, homes)

    edges.ends, edges.tags = deliver(piece, len(edges.ends), 2, comm, backend)


def build_partition(slots: Edges, vertices: int, hubs: Array, comm: Comm) -> Partition:
    """The CSR of the slots that `send_slots` left, which are used up."""
    backend, xp = slots.backend, slots.backend.xp
    positions = xp.arange(comm.rank, vertices, comm.size, dtype=np.int64)
    if comm.size > 1:
        positions, (slots.ends, _, _) = renumber([slots.ends, positions, hubs], backend, reuse=True)
    sort_ends(slots.ends, slots.tags, len(positions), backend)
    neighbours = xp.empty(len(slots.ends), np.int32)

    def find_rows(block: slice) -> None:
        firsts = xp.arange(block.start, block.stop, dtype=np.uint64) << 32
        offsets[block] = xp.searchsorted(keys_of(slots.ends), firsts)

    def copy_neighbours(block: slice) -> None:
        neighbours[block] = slots.ends[block, NEIGHBOUR]

    if backend.on_device or len(positions) * SLOTS_PER_SEARCH < len(neighbours):
        offsets = xp.empty(len(positions) + 1, np.int64)
        backend.in_blocks(find_rows, len(offsets))
    else:  # most are ghosts
        offsets = offsets_of(backend, occurrences(slots.ends[:, ROW], len(positions), backend))
    backend.in_blocks(copy_neighbours, len(neighbours))
    slots.ends = xp.empty((0, 2), np.uint32)
    codes = xp.empty(0, np.int32) if slots.tags is None else slots.tags
    addresses = addresses_of(positions, hubs, comm.size, backend)
    return Partition(Rows(offsets, neighbours, codes), addresses, comm, backend)
