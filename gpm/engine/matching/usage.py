"""The vertices and edges that matches use, in the whole graph's positions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.csr import OWNER_MASK, POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.rows import rows_of_arcs
from gpm.engine.encoding.query import Query, as_masks
from gpm.engine.pruning.candidates import Candidates
from gpm.engine.rows.counts import from_limbs, largest_of, limbs_of
from gpm.partition.arrays.grouping import Groups
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.comm import Comm
from gpm.partition.csr import Partition
from gpm.partition.dataset import Dataset

NOTHING = np.zeros(0, np.int64)


class Sizes(NamedTuple):
    """Of a whole solution. `roles` counts the pairs of a vertex and a pattern vertex that it plays."""

    vertices: int
    edges: int
    roles: int


class Usage(NamedTuple):
    """One rank's share. No vertex or edge is in two ranks' shares.

    `edges` is either the numbers of rows of the input, or three columns: the positions of the ends, and the
    row of `Dataset.arcs` as seen from the first. Each array is on the dataset's back end, or on the host.
    """

    positions: Array
    of_vertices: Array  # of a prune, masks of the pattern vertices that each plays; otherwise counts
    edges: list[Array]
    of_edges: Array = NOTHING  # counts, if any

    def on_host(self) -> "Usage":
        positions, of_vertices, of_edges = map(
            HOST.asarray, (self.positions, self.of_vertices, self.of_edges)
        )
        return Usage(positions, of_vertices, list(map(HOST.asarray, self.edges)), of_edges)


class Solved(NamedTuple):
    exact: bool  # it is the solution, and no superset
    complete: bool  # the time did not run out
    sizes: Sizes
    usage: Callable[[], Usage]  # collective; many callers want only the sizes


def of_vertices_alone(positions: Array, counts: Array | None = None) -> Usage:
    return Usage(positions, positions * 0 + 1 if counts is None else counts, [NOTHING])


def _translated(masks: Array, meanings: Sequence[int]) -> Array:
    """With the mask that each bit means in its place."""
    result = masks & 0
    for bit, meaning in enumerate(as_masks(meanings).tolist()):
        result |= -(masks >> bit & 1) & meaning
    return result


def reported(candidates: Candidates, vertices: Array) -> Array:
    """Which of these local vertices this rank reports: those that it owns, in a replica too."""
    return _is_own(candidates.graph.addresses[vertices], candidates)


def _is_own(addresses: Array, candidates: Candidates) -> Array:
    return (addresses & OWNER_MASK) == candidates.execution.comm.rank


def positions_of(candidates: Candidates, vertices: Array) -> Array:
    return candidates.graph.addresses[vertices] >> POSITION_SHIFT


def owned_roles(candidates: Candidates) -> tuple[Array, Array]:
    """The positions of this rank's vertices that have a role, and the pattern vertices that they play."""
    graph, home = _graph_of(candidates), candidates.query.loaded.backend
    roles = candidates.host_roles if candidates.mirrored else candidates.roles
    vertices = np.flatnonzero(roles) if candidates.mirrored else candidates.alive()
    if candidates.execution.comm.size > 1:
        vertices = vertices[_is_own(graph.addresses[vertices], candidates)]
    addresses, roles = home.asarray(graph.addresses[vertices]), home.asarray(roles[vertices])
    return addresses >> POSITION_SHIFT, _translated(roles, candidates.query.members)


def _graph_of(candidates: Candidates) -> Partition:
    return candidates.graph.on(HOST) if candidates.mirrored else candidates.graph


def usage_of(candidates: Candidates) -> Usage:
    """Of a prune. Does not communicate."""
    graph, query = _graph_of(candidates), candidates.query
    xp, used, home = graph.backend.xp, graph.backend.asarray(candidates.used), query.loaded.backend
    slots = xp.flatnonzero(used[0] if len(used) == 1 else used.any(axis=0))
    sources, targets = graph.addresses[graph.sources(slots)], graph.addresses[graph.rows.neighbours[slots]]
    mine = (sources < targets) & _is_own(sources, candidates) if candidates.replicated else sources < targets
    mine = xp.flatnonzero(mine)
    sources, targets = (home.asarray(ends[mine]) >> POSITION_SHIFT for ends in (sources, targets))
    if len(query.dataset.arcs) == 1:
        return Usage(*owned_roles(candidates), [sources, targets, home.xp.zeros(len(sources), np.int64)])
    slots = slots[mine]
    pairs, arcs = query.dataset.expand_arcs(home.asarray(graph.rows.codes[slots]), home)
    chosen = home.xp.zeros(len(arcs), np.bool_)
    for kind, flags in enumerate(home.asarray(used[:, slots])):
        chosen |= (flags[pairs] != 0) & home.upload(query.uses[kind])[arcs]
    chosen = home.xp.flatnonzero(chosen)
    return Usage(*owned_roles(candidates), [sources[pairs[chosen]], targets[pairs[chosen]], arcs[chosen]])


def in_rows(usage: Usage, query: Query) -> Usage:
    """Collective. With the ascending rows of the input that the ranks' arcs stand for."""
    largest, home = largest_of(usage.of_edges, query.dataset.comm), query.loaded.backend
    given = *usage.edges, *(limbs_of(usage.of_edges, largest) if largest else ())
    numbers, *limbs = rows_of_arcs(query, *map(home.asarray, given))
    if not limbs:
        return usage._replace(edges=[home.xp.sort(numbers)])
    order = stable_order([numbers], home)
    return usage._replace(edges=[numbers[order]], of_edges=from_limbs([limb[order] for limb in limbs]))


def sizes_of(candidates: Candidates) -> Sizes:
    """Collective."""
    comm, query = candidates.execution.comm, candidates.query
    vertices, slots = candidates.sizes()
    if query.has_rows:
        edges = comm.sum(len(in_rows(usage_of(candidates), query).edges[0]))
    elif len(query.dataset.arcs) == 1:
        edges = comm.sum(slots) // 2
    else:
        edges = comm.sum(len(usage_of(candidates).edges[0]))
    roles = sum(
        count * members.bit_count() for count, members in zip(candidates.counts, query.members, strict=True)
    )
    return Sizes(comm.sum(vertices), edges, roles)


class Supports:
    """Unites the outcomes of several prunes. Each vertex keeps the lowest `level` at which it came."""

    def __init__(self, edge_keys: int, backend: Backend) -> None:
        self._vertices = Groups(1, (np.bitwise_or, np.minimum), backend)
        self._edges = Groups(edge_keys, backend=backend)

    def add(self, usage: Usage, roles: Sequence[int] = (), level: int = 0) -> None:
        """`roles` has the mask that each of its pattern vertices gets, if they are numbered otherwise."""
        plays = _translated(usage.of_vertices, roles) if roles else usage.of_vertices
        self._vertices.add(usage.positions, plays, plays * 0 + level)
        self._edges.add(*usage.edges)

    def united(self, comm: Comm) -> tuple[Usage, Array]:
        """Collective. And the vertices' levels."""
        positions, plays, levels = self._vertices.shared(comm)
        return Usage(positions, plays, self._edges.shared(comm)), levels


def solved_as(usage: Usage, exact: bool, complete: bool, dataset: Dataset) -> Solved:
    """Collective."""
    roles = int(dataset.backend.xp.bitwise_count(usage.of_vertices.view(np.uint64)).sum())
    sizes = Sizes(*dataset.comm.sums([len(usage.positions), len(usage.edges[0]), roles]))
    return Solved(exact, complete, sizes, lambda: usage)
