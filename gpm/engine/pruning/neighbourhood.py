"""Starts a query from the surroundings of its rarest role, so that a pin costs only its neighbourhood."""

import numpy as np

from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pruning.edges import slice_rows
from gpm.engine.pruning.candidates import Candidates
from gpm.partition.compact import join_runs
from gpm.pattern.masks import bits


def _slices(candidates: Candidates, vertices: Array, role: int) -> tuple[Array, Array]:
    """The starts and lengths of the vertices' slots that could lead to a role."""
    starts, lengths = candidates.xp.empty((2, len(vertices)), np.int64)
    arguments = candidates.graph.rows, vertices, *candidates.range_of(1 << role), starts, lengths
    candidates.backend.launch(slice_rows, len(vertices), *arguments, cost=20)
    return starts, lengths


def _localised(candidates: Candidates, addresses: Array, role: int) -> Array:
    """Collective. Those of all ranks' addresses that are local here and have a label of this role."""
    graph, backend, xp = candidates.graph, candidates.backend, candidates.xp
    addresses = xp.unique(graph.comm.allgather(addresses, backend))
    ends = backend.upload(np.array(candidates.query.ranges[role], np.int64).ravel() << POSITION_SHIFT)
    addresses = addresses[xp.searchsorted(ends, addresses, side="right") % 2 == 1]
    if graph.size == 0:
        return addresses[:0]
    vertices = xp.minimum(xp.searchsorted(graph.addresses, addresses), graph.size - 1)
    return vertices[graph.addresses[vertices] == addresses]


def surround(candidates: Candidates, rarest: int, most_slots: int) -> None:
    """Collective. Keep only what walking the pattern outwards reaches, unless that takes too many slots."""
    query, graph, xp = candidates.query, candidates.graph, candidates.xp
    found = {
        rarest: xp.concatenate(
            [xp.arange(*id_range, dtype=np.int64) for id_range in candidates.ranges[rarest]]
        )
    }
    queue = [rarest]
    for role in queue:
        for other in bits(query.subpattern.adjacent[query.leaders[role]]):
            target = query.role_of[other]
            if target in found:
                continue
            starts, lengths = _slices(candidates, found[role], target)
            most_slots -= graph.comm.sum(int(lengths.sum()))
            if most_slots < 0:
                return
            neighbours = join_runs(candidates.backend, graph.rows.neighbours, starts, lengths)
            found[target] = _localised(candidates, graph.addresses[neighbours], target)
            queue.append(target)
    candidates.restrict(found)
    candidates.compact()
