"""What searches for related patterns share: the candidate set, and bounds on who can play what.

A mapping of a pattern is also one of each of its sub-patterns. So the solution of a sub-pattern, in any
part of the graph that holds all the pattern's matches, bounds the pattern's solution. Everything here
is collective.
"""

import functools
from collections.abc import Iterable, Sequence
from types import ModuleType

import numpy as np

from gpm.cuda_kernels.csr import HUB_FLAG, POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pruning.edges import Sieve
from gpm.engine.encoding.query import Query, as_masks
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution
from gpm.engine.matching.search import Search
from gpm.engine.pruning.candidates import Candidates, worth_extracting
from gpm.partition.compact import compact
from gpm.partition.csr import Partition
from gpm.pattern.masks import bits
from gpm.planner import costs

# By pattern vertex, the ascending positions of this rank's local vertices (ghosts too) that may play it.
# A pattern vertex that is left out may be played by any vertex with its label.
Bound = dict[int, Array]

BYTES_PER_SHARED_VERTEX = 64


def candidate_set(query: Query, execution: Execution, graph: Partition, partners: Sequence[int]) -> Partition:
    """A part of the graph with every match of every connected pattern on the query's vertices.

    Those patterns may join, or forbid to join, vertex v only to those in the mask `partners[v]`. The part
    has the vertices that fit a pattern vertex and have a neighbour that fits one of its partners.
    """
    backend, xp, comm = execution.backend, execution.backend.xp, graph.comm
    if len(partners) == 1:
        return graph
    with execution.phase("candidate set", lambda: (int(xp.count_nonzero(graph.owned)), graph.slots)):
        plays = xp.zeros(graph.size, np.int64)
        for ranges, members in zip(query.ranges, as_masks(query.members).tolist(), strict=True):
            for start, stop in graph.first_at(np.array(ranges).ravel()).reshape(-1, 2).tolist():
                plays[start:stop] |= members
        kept = xp.flatnonzero(plays)
        if comm.sum(len(kept)) > costs.WORTH_COMPACTING * comm.sum(graph.size):
            return graph
        graph, _, kept = compact(graph, kept, _sieve(query, graph, plays, partners))
        plays = plays[kept]
        if comm.size > 1:  # only its owner sees a row whole, and nobody sees a hub's
            plays[(graph.degrees() == 0) & ((graph.addresses & HUB_FLAG) == 0)] = 0
            graph.halo.refresh(plays)
        else:
            plays[graph.degrees() == 0] = 0
        graph = compact(graph, xp.flatnonzero(plays), _sieve(query, graph, plays, partners))[0]
        backend.release()
    return graph


def _sieve(query: Query, graph: Partition, plays: Array, partners: Sequence[int]) -> Sieve:
    """Passes every slot between partners, whatever its arcs: other patterns may ask for other arcs."""
    outer_ranges = []
    for mask in partners:
        ends = [
            end
            for vertex in bits(mask)
            for id_range in query.ranges[query.role_of[vertex]]
            for end in id_range
        ]
        outer_ranges.append((min(ends, default=0), max(ends, default=0)))
    low, high = graph.first_at(np.array(outer_ranges).T.ravel()).reshape(2, -1).astype(np.int64)
    table = np.tile(as_masks(partners), (max(1, query.fits.shape[1]), 1))
    return Sieve(plays, *map(graph.backend.upload, (table, low, high)))


def all_pairs(size: int) -> list[int]:
    return [(1 << size) - 1 ^ 1 << vertex for vertex in range(size)]


def _find(graph: Partition, positions: Array) -> tuple[Array, Array]:
    """The local vertices at those of the positions that have one, and which positions those are."""
    xp = graph.backend.xp
    if graph.size == 0:
        return positions[:0], xp.zeros(len(positions), np.bool_)
    vertices = xp.minimum(xp.searchsorted(graph.addresses, positions << POSITION_SHIFT), graph.size - 1)
    found = graph.addresses[vertices] >> POSITION_SHIFT == positions
    return vertices[found], found


def bound_of(candidates: Candidates, whole: Partition) -> Bound:
    """What is left after pruning, wherever the engine has moved it, as seen from the partition `whole`."""
    graph, xp, comm, query = candidates.graph, candidates.xp, candidates.graph.comm, candidates.query
    vertices = candidates.alive()
    if comm.size > 1:
        vertices = vertices[graph.owned[vertices]]
    positions, roles = graph.addresses[vertices] >> POSITION_SHIFT, candidates.roles[vertices]
    if whole.comm.size > 1:
        step = comm.max(max(1, candidates.execution.memory // (BYTES_PER_SHARED_VERTEX * comm.size)))
        morsels = [(positions[:0], roles[:0])]
        for start in range(0, comm.max(len(vertices)), step):
            some, theirs = (
                comm.allgather(c[start : start + step], graph.backend) for c in (positions, roles)
            )
            local = _find(whole, some)[1]
            morsels.append((some[local], theirs[local]))
        positions, roles = (xp.concatenate(column) for column in zip(*morsels, strict=True))
        order = xp.argsort(positions)
        positions, roles = positions[order], roles[order]
    by_role = [positions[roles >> role & 1 != 0] for role in range(len(query.members))]
    return {vertex: by_role[role] for vertex, role in enumerate(query.role_of)}


def _common(xp: ModuleType, sets: Iterable[Array]) -> Array:
    def both(few: Array, many: Array) -> Array:
        return few[many[xp.minimum(xp.searchsorted(many, few), len(many) - 1)] == few] if len(few) else few

    return functools.reduce(both, sorted({id(one): one for one in sets}.values(), key=len))


def tightest(bounds: Sequence[Bound], xp: ModuleType) -> Bound:
    """What all these bounds allow."""
    vertices = sorted({vertex for bound in bounds for vertex in bound})
    return {v: _common(xp, (bound[v] for bound in bounds if v in bound)) for v in vertices}


def rules_out(bound: Bound, execution: Execution) -> bool:
    """Whether some pattern vertex has nobody left to play it."""
    sizes = np.array([1, *(len(bound[vertex]) for vertex in sorted(bound))], np.int64)
    return not execution.comm.allreduce(sizes).all()


def narrowed(query: Query, graph: Partition, bound: Bound, surely: bool = False) -> Partition:
    """The bound's vertices with all their edges to each other, if that repays the copy; or else `graph`."""
    xp = graph.backend.xp
    players = [_find(graph, bound[vertex])[0] for vertex in query.leaders]
    if not (surely or worth_extracting(graph, xp.concatenate(players))):
        return graph
    plays = xp.zeros(graph.size, np.int64)
    for vertices, members in zip(players, as_masks(query.members).tolist(), strict=True):
        plays[vertices] |= members
    kept = xp.unique(xp.concatenate(players))
    return compact(graph, kept, _sieve(query, graph, plays, all_pairs(len(query.pattern))))[0]


def search_within(
    engine: Engine, query: Query, execution: Execution, graph: Partition, bound: Bound
) -> Search:
    """A search of a part of the graph, by only the vertices that the bound allows."""
    start = Candidates(query, execution, graph)
    if bound:
        players = {}
        for role, members in enumerate(query.members):
            # Unlike the bound, the solution is symmetric: a vertex plays a whole orbit or none of it.
            if sets := [bound[vertex] for vertex in bits(members) if vertex in bound]:
                players[role], _ = _find(graph, _common(execution.backend.xp, sets))
        start.restrict(players)
        start.extract()
    return engine.search_among(start)
