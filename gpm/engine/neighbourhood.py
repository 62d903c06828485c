"""Starts a query from the surroundings of its rarest role, so that a pin costs only its neighbourhood."""

import numpy as np

from cuda_kernels.csr import POSITION_SHIFT
from cuda_kernels.edges import slice_rows
from cuda_kernels.jit import Array
from gpm.engine.candidates import Candidates
from gpm.engine.query import Query, as_masks
from gpm.engine.run import Run
from gpm.pattern.symmetry import bits
from partition.compact import join_runs
from partition.csr import Partition

SMALL_GRAPH = 50_000  # with fewer candidates than this, one sweep over all is quicker
RARE = 256  # the rarest role must have at most one in so many of the candidates
REACH_SHARE = 4  # give up once the slots followed reach a quarter of the candidates
BYTES_PER_SLOT = 64


def near_rarest(query: Query, run: Run, graph: Partition) -> Candidates | None:
    """Collective. Candidates found by walking the pattern outwards, or None if they are too many."""
    backend, xp, comm = run.backend, run.backend.xp, graph.comm
    sizes = query.populations
    everyone = sum(stop - start for start, stop in {span for spans in query.spans for span in spans})
    rarest = sizes.index(min(sizes))
    allowance = min(everyone // REACH_SHARE, run.memory // BYTES_PER_SLOT)
    if run.tuning.neighbourhood == "never" or query.impossible:
        return None
    if run.tuning.neighbourhood == "always":
        allowance = run.memory
    elif everyone < SMALL_GRAPH or sizes[rarest] * RARE > everyone:
        return None
    candidates = Candidates(query, run, graph, xp.zeros(graph.size, np.int64))

    def localised(addresses: Array, role: int) -> Array:
        """Those of all ranks' addresses that are local here and have a label of this role."""
        addresses = xp.unique(comm.allgather(addresses, backend))
        ends = backend.upload(np.array(query.spans[role], np.int64).ravel() << POSITION_SHIFT)
        addresses = addresses[xp.searchsorted(ends, addresses, side="right") % 2 == 1]
        if graph.size == 0:
            return addresses[:0]
        vertices = xp.minimum(xp.searchsorted(graph.addresses, addresses), graph.size - 1)
        return vertices[graph.addresses[vertices] == addresses]

    found = {rarest: xp.concatenate([xp.arange(*span, dtype=np.int64) for span in candidates.spans[rarest]])}
    queue = [rarest]
    for role in queue:
        for other in bits(query.template.adjacent[query.leaders[role]]):
            target = query.role_of[other]
            if target in found:
                continue
            vertices, (low, high) = found[role], candidates.hull(1 << target)
            starts, lengths = xp.empty(len(vertices), np.int64), xp.empty(len(vertices), np.int64)
            backend.launch(
                slice_rows, len(vertices), graph.rows, vertices, low, high, starts, lengths, cost=20
            )
            allowance -= comm.sum(int(lengths.sum()))
            if allowance < 0:
                return None
            neighbours = join_runs(backend, graph.rows.neighbours, starts, lengths)
            found[target] = localised(graph.addresses[neighbours], target)
            queue.append(target)
    for role, vertices in found.items():
        candidates.roles[vertices] |= as_masks([1 << role]).item()
    candidates.compact(xp.unique(xp.concatenate(list(found.values()))))
    return candidates
