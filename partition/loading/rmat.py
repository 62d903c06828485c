"""R-MAT graphs. Edge i depends only on the seed and on i, so the graph does not depend on the ranks."""

import itertools

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.errors import InputError
from gpm.cuda_kernels.loading.rmat import DRAWS_PER_EDGE, rmat_edge
from gpm.partition.arrays.basics import index_type, mix
from gpm.partition.arrays.numbering import renumber
from gpm.partition.comm import Comm
from gpm.partition.ids import fetch_joined
from gpm.partition.loading.routing import Keepers
from gpm.partition.loading.share import Share, VertexTable
from gpm.partition.resources import available_memory

# The chances of the first three quadrants; the fourth has the rest.
PARAMETERS = {"g500": (0.57, 0.19, 0.19), "chakrabarti": (0.45, 0.15, 0.15), "uniform": (0.25, 0.25, 0.25)}
MAX_SCALE = 40
LEAST_BYTES_PER_EDGE = 20  # assembling takes more than this
_SHUFFLE_COUNTER = 1 << 60


def rmat_share(
    scale: int, comm: Comm, threads: int, *, parameters: str = "g500", edge_factor: int = 16, seed: int = 0
) -> Share:
    """This rank's share of 2^scale vertices and edge_factor * 2^scale edges, some repeated. Collective."""
    with comm.agreed():
        _check(scale, parameters, edge_factor, seed, comm)

    def share_of(count: int) -> range:
        return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)

    edges, mine = share_of(edge_factor << scale), share_of(1 << scale)
    vertices = np.arange(mine.start, mine.stop)
    bounds = tuple(int(chance * 2**32) for chance in itertools.accumulate(PARAMETERS[parameters]))
    # The seed's low 16 bits are the counter's highest; the others must not get lost.
    origin = (seed << 48) + (int(mix(np.array([seed >> 16]))[0]) if seed >> 16 else 0)
    first_draw = np.uint64((origin + edges.start * DRAWS_PER_EDGE) % (1 << 64))
    ends: np.ndarray = np.empty((2, len(edges)), index_type(0, (1 << scale) - 1))
    host = CpuBackend(threads)
    host.launch(rmat_edge, len(edges), first_draw, scale, bounds, ends, cost=scale)
    _shuffle(ends, vertices, comm, host)
    pa.default_memory_pool().release_unused()
    note = f"R-MAT: scale {scale}, edge factor {edge_factor}, {parameters} parameters, seed {seed}"
    return Share(pa.array(ends[0]), pa.array(ends[1]), vertices=VertexTable(pa.array(vertices)), notes=[note])


def _check(scale: int, parameters: str, edge_factor: int, seed: int, comm: Comm) -> None:
    if parameters not in PARAMETERS:
        raise InputError(f"unknown R-MAT parameters {parameters!r}: choose from {', '.join(PARAMETERS)}")
    if not 0 <= scale <= MAX_SCALE:
        raise InputError(f"the scale must lie between 0 and {MAX_SCALE}, not {scale}")
    if edge_factor < 1:
        raise InputError(f"the edge factor must be at least 1, not {edge_factor}")
    if not 0 <= seed < 1 << 64:
        raise InputError(f"the seed must lie between 0 and 2^64 - 1, not {seed}")
    needed, free = (
        LEAST_BYTES_PER_EDGE * (edge_factor << scale) * comm.node_size // comm.size,
        available_memory(),
    )
    if needed > free:
        raise InputError(
            f"scale {scale} with edge factor {edge_factor} needs over {needed >> 20:,} MiB on this node, "
            f"which has {free >> 20:,} MiB free: use more nodes or a smaller scale"
        )


def _shuffle(ends: np.ndarray, vertices: np.ndarray, comm: Comm, host: CpuBackend) -> None:
    """Rename row k of the matrix to the vertex with the k-th smallest hash, so ids say nothing of degree."""
    hashes = (mix(vertices + _SHUFFLE_COUNTER) ^ (1 << 63)).view(np.int64)  # signed, in the same order
    order = np.argsort(hashes)
    names = Keepers(hashes[order], comm, host).combine(vertices[order], np.maximum)
    del hashes, order
    indices = ends
    if comm.size > 1:
        rows, (indices,) = renumber([ends], host, reuse=True)
        names = fetch_joined(pa.array(names), rows, comm).to_numpy()
    names, old, new = names.astype(ends.dtype), indices.reshape(-1), ends.reshape(-1)
    host.in_blocks(lambda block: new.__setitem__(block, names.take(old[block])), len(new))
