"""From distinct pairs of numbered vertices to each rank's CSR."""

import numpy as np

from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.csr import HUB_FLAG, POSITION_SHIFT, Rows
from gpm.partition.comm import Comm
from gpm.partition.csr import Partition
from gpm.partition.dataset import ArcSet
from gpm.partition.loading.edges import Edges, mirror_image
from gpm.partition.loading.routing import RoutedEdges, deliver
from gpm.partition.loading.sorting import NEIGHBOUR, ROW, blocks, each, keys_of, renumber, sort_ends


def addresses_of(positions: np.ndarray, hubs: np.ndarray, ranks: int) -> np.ndarray:
    """The addresses of ascending positions, among which are all the hubs."""
    addresses = positions << POSITION_SHIFT
    if ranks > 1:
        addresses |= positions % ranks
        addresses[np.searchsorted(positions, hubs)] |= HUB_FLAG
    return addresses


def send_slots(
    edges: Edges, positions: np.ndarray, hubs: np.ndarray, arc_sets: list[ArcSet], comm: Comm, threads: int
) -> None:
    """Replace the pairs, whose ends index `positions`, by the slots that live on this rank. Collective."""
    code_of = {arcs: code for code, arcs in enumerate(arc_sets)}
    mirrors = np.array([code_of[mirror_image(arcs)] for arcs in arc_sets], np.int32)
    is_hub = np.isin(positions, hubs, kind="sort") if len(hubs) else None

    def piece(block: slice) -> RoutedEdges:
        local, codes, homes = edges.ends[block], None, None
        pairs = positions.take(local)
        ends = np.empty((2, len(pairs), 2), pairs.dtype)
        ends[0], ends[1, :, ROW], ends[1, :, NEIGHBOUR] = pairs, pairs[:, NEIGHBOUR], pairs[:, ROW]
        ends = ends.reshape(-1, 2)
        if edges.tags is not None:
            codes = np.concatenate([edges.tags[block], mirrors.take(edges.tags[block])])
        if comm.size > 1:
            pivots = ends[:, ROW]
            if is_hub is not None:
                from_hub = is_hub.take(np.concatenate([local[:, ROW], local[:, NEIGHBOUR]]))
                pivots = np.where(from_hub, ends[:, NEIGHBOUR], pivots)
            homes = pivots % comm.size
        return RoutedEdges(ends, codes, homes)

    edges.ends, edges.tags = deliver(piece, len(edges.ends), 2, comm, threads)


def build_partition(slots: Edges, vertices: int, hubs: np.ndarray, comm: Comm, threads: int) -> Partition:
    """The CSR of the slots that `send_slots` left, which are used up."""
    positions = np.arange(comm.rank, vertices, comm.size)
    if comm.size > 1:
        positions, (slots.ends, _, _) = renumber([slots.ends, positions, hubs], threads, reuse=True)
    sort_ends(slots.ends, slots.tags, len(positions), threads)
    offsets, neighbours = np.empty(len(positions) + 1, np.int64), np.empty(len(slots.ends), np.int32)

    def find_rows(block: slice) -> None:
        firsts = np.arange(block.start, block.stop, dtype=np.uint64) << 32
        offsets[block] = np.searchsorted(keys_of(slots.ends), firsts)

    def copy_neighbours(block: slice) -> None:
        neighbours[block] = slots.ends[block, NEIGHBOUR]

    each(find_rows, blocks(len(offsets)), threads)
    each(copy_neighbours, blocks(len(neighbours), 1 << 20), threads)
    slots.ends = np.empty((0, 2), np.uint32)
    codes = np.empty(0, np.int32) if slots.tags is None else slots.tags
    addresses = addresses_of(positions, hubs, comm.size)
    return Partition(Rows(offsets, neighbours, codes), addresses, comm, CpuBackend(threads))
