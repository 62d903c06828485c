"""Brings this rank's share of pruned candidates back to the host, in the whole graph's positions."""

from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import OWNER_MASK, POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.rows import rows_of_arcs
from gpm.engine.candidates import Candidates
from gpm.engine.query import Query, as_masks


class Sizes(NamedTuple):
    """Of a whole solution. `roles` counts the pairs of a vertex and a pattern vertex that it plays."""

    vertices: int
    edges: int
    roles: int


class Part(NamedTuple):
    """One rank's share of a solution. No vertex or edge is in two ranks' shares."""

    positions: np.ndarray
    plays: np.ndarray  # int64: for each vertex, a mask of pattern vertices
    sources: np.ndarray  # for each edge, the positions of its ends, the earlier first,
    targets: np.ndarray
    arcs: np.ndarray  # and its row in `Dataset.arcs`, as seen from the earlier


def reported(candidates: Candidates, vertices: Array) -> Array:
    """Which of these local vertices this rank reports: those that it owns, in a replica too."""
    return (candidates.graph.addresses[vertices] & OWNER_MASK) == candidates.run.comm.rank


def positions_of(candidates: Candidates, vertices: Array) -> np.ndarray:
    return candidates.backend.download(candidates.graph.addresses[vertices] >> POSITION_SHIFT)


def owned_roles(candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """The positions of this rank's vertices that have a role, and the pattern vertices that they play."""
    vertices = candidates.alive()
    if candidates.run.comm.size > 1:
        vertices = vertices[reported(candidates, vertices)]
    columns = candidates.graph.addresses[vertices], candidates.roles[vertices]
    addresses, roles = candidates.backend.download(candidates.xp.stack(columns))
    plays = np.zeros(len(roles), np.int64)
    for role, members in enumerate(as_masks(candidates.query.members)):
        plays |= -(roles >> role & 1) & members
    return addresses >> POSITION_SHIFT, plays


def part_of(candidates: Candidates) -> Part:
    """Does not communicate."""
    graph, xp, used, query = candidates.graph, candidates.xp, candidates.used, candidates.query
    assert used is not None
    slots = xp.flatnonzero(used[0] if len(used) == 1 else used.any(axis=0))
    sources, targets = graph.sources(slots), graph.rows.neighbours[slots]
    mine = (sources < targets) & reported(candidates, sources) if candidates.replicated else sources < targets
    mine = xp.flatnonzero(mine)
    ends = graph.addresses[xp.stack([sources[mine], targets[mine]])]
    sources, targets = candidates.backend.download(ends) >> POSITION_SHIFT
    if len(query.dataset.arcs) == 1:
        return Part(*owned_roles(candidates), sources, targets, np.zeros(len(sources), np.int64))
    slots = slots[mine]
    pairs, arcs = query.dataset.expand_arcs(candidates.backend.download(graph.rows.codes[slots]))
    chosen = np.zeros(len(arcs), np.bool_)
    for kind, flags in enumerate(candidates.backend.download(used[:, slots])):
        chosen |= (flags[pairs] != 0) & query.uses[kind, arcs]
    return Part(*owned_roles(candidates), sources[pairs[chosen]], targets[pairs[chosen]], arcs[chosen])


def numbers_of(part: Part, query: Query) -> np.ndarray:
    """Collective. A share of the input's rows that the ranks' parts stand for, ascending."""
    return np.sort(rows_of_arcs(query, part.sources, part.targets, part.arcs)[0])


def sizes_of(candidates: Candidates) -> Sizes:
    """Collective."""
    comm, query = candidates.run.comm, candidates.query
    vertices, slots = candidates.sizes()
    if query.has_rows:
        edges = comm.sum(len(numbers_of(part_of(candidates), query)))
    elif len(query.dataset.arcs) == 1:
        edges = comm.sum(slots) // 2
    else:
        edges = comm.sum(len(part_of(candidates).arcs))
    roles = sum(
        count * members.bit_count() for count, members in zip(candidates.counts, query.members, strict=True)
    )
    return Sizes(comm.sum(vertices), edges, roles)
