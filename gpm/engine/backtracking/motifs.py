"""Sends a census of 3 or 4 vertices, and the costliest orbits of 4 vertices, to their own counting kernel."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking import motifs as K
from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of, uncut
from gpm.engine.backtracking.lots import Lots
from gpm.engine.backtracking.roots import costliest_first
from gpm.engine.backtracking.workers import CACHE_LINE, SCRATCH_SHARE, RootBatch, Workers, pool_bytes
from gpm.engine.distributed.surroundings import Surroundings
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution
from gpm.partition.arrays.basics import inverse
from gpm.partition.arrays.exchanging import sent_by
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.csr import Partition
from gpm.partition.loading.ends import NEIGHBOUR, ROW, sort_ends
from gpm.planner import costs

BYTES_PER_SLOT = 40  # while the graph is put in degree order
BYTES_PER_PULLED_SLOT = 96  # likewise on partitions
PASSES_SAVED = 16  # over counting plain patterns one by one; so fewer of the workers would not pay
TALLIES = 3  # of a vertex
MOST_CELLS = 1 << 25  # of the tables; reading more takes longer than counting the few that occur
OUT, IN = 1, 2  # states


class Found(NamedTuple):
    """Subgraphs, by the classes of their vertices and the states of the pairs that are known."""

    classes: list[np.ndarray]
    states: dict[tuple[int, int], np.ndarray]
    counts: np.ndarray
    at_edges: bool  # each is found at every edge that all else is beside, in each order of the rest


class _Part(NamedTuple):
    """A graph for the kernel: all of it, or the surroundings of some roots."""

    graph: K.Ordered
    roots: Iterator[Array]
    positions: Array  # of its vertices


def in_degree_order(graph: Partition, states: Array | None = None) -> tuple[Array, K.DegreeOrdered]:
    """The vertices in that order, and their rows. The slots' `states` are put in order with them."""
    backend, xp, degrees = graph.backend, graph.backend.xp, graph.degrees()
    order, vertices = stable_order([degrees], backend), xp.arange(graph.size)
    ends, numbers = xp.empty((graph.slots, 2), np.uint32), inverse(order, backend)
    ends[:, ROW] = xp.repeat(numbers, degrees)
    ends[:, NEIGHBOUR] = backend.take(numbers, graph.rows.neighbours)
    sort_ends(ends, states, graph.size, backend)
    later = xp.searchsorted(ends.reshape(-1).view(np.int64), vertices << 32 | vertices)
    offsets, neighbours = offsets_of(backend, degrees[order]), ends[:, NEIGHBOUR].astype(np.int32)
    return order, K.DegreeOrdered(offsets, neighbours, later)


def may_be_whole(engine: Engine, execution: Execution) -> bool:
    """Whether each rank may have the whole graph, and put it in degree order."""
    graph, ordering = engine.graph, BYTES_PER_SLOT * engine.dataset.slots
    fits = graph.total_bytes * costs.REPLICA_COPIES <= execution.memory or graph.comm.size == 1
    return execution.consolidate and fits and ordering <= 2 * pool_bytes(execution)


class MotifCounter:
    """Every method is collective. Without `labelled`, labels play no part; without `directed`, direction."""

    def __init__(
        self, engine: Engine, execution: Execution, size: int, labelled: bool = False, directed: bool = False
    ) -> None:
        self._engine, self._execution, self._backend = engine, execution, execution.backend
        self._dataset, self._size, self._labelled = engine.dataset, size, labelled
        classes = len(self._dataset.label_names) if labelled else 1
        self._bits = 2 if directed else 1
        states = 1 << self._bits
        edge, place = (classes, classes, states - 1), (classes, states, states)
        wedge = classes, states - 1, states - 1
        of_four = [edge + place + place, (classes, classes, *wedge, *wedge), edge + wedge + wedge + wedge[2:]]
        self._digits = [edge + place, *(of_four if size == 4 else [(0,)] * 3)]
        self._cells = list(map(math.prod, self._digits))
        self._wedges, self._places = math.prod(wedge), math.prod(place)

    def _scratch(self, vertices: int) -> K.MotifScratch:
        """The length and the type of each."""
        return K.MotifScratch(
            (vertices, np.uint8),
            (vertices * (self._size == 4), np.int32),
            (vertices * (self._size == 4) * (1 + self._wedges), np.int32),
            (2 * self._places, np.int64),
        )

    def _affordable(self, vertices: int) -> int:
        """Workers. Those of one lane have their own counts, and warps share theirs."""
        own = (
            sum(length * np.dtype(kind).itemsize for length, kind in self._scratch(vertices)) + 8 * CACHE_LINE
        )
        counts = 8 * (sum(self._cells) + (0 if self._labelled else TALLIES * vertices))
        room = int(self._execution.memory * SCRATCH_SHARE)
        return room // (own + counts) if self._backend.lanes == 1 else (room - counts) // own

    def _fits(self, vertices: int) -> bool:
        return self._affordable(vertices) >= (
            1 if self._labelled else -(-self._backend.workers // PASSES_SAVED)
        )

    @functools.cached_property
    def is_whole(self) -> bool:
        """Whether each rank can have the whole graph."""
        fits = may_be_whole(self._engine, self._execution) and self._fits(self._dataset.vertices)
        return not self._execution.comm.any(not fits)

    @functools.cached_property
    def _surroundings(self) -> Surroundings:
        graph = self._engine.graph
        return Surroundings(graph, self._states(graph), self._dataset.vertices, self._execution)

    @property
    def _room(self) -> int:
        """The slots of one batch of surroundings: no more than a rank's share, unless one root needs more."""
        affordable = pool_bytes(self._execution) // BYTES_PER_PULLED_SLOT
        return max(
            self._surroundings.widest, min(affordable, self._dataset.slots // self._execution.comm.size)
        )

    @property
    def suits(self) -> bool:
        """Whether the tables and the rows fit the budget, and no count can outgrow 64 bits."""
        execution, dataset = self._execution, self._dataset
        small = sum(self._cells) <= MOST_CELLS and 0 < 2 * dataset.slots * dataset.max_degree**2 < 1 << 63
        if not small or execution.tuning.decompose == "never":
            return False
        if self.is_whole:
            return True
        if execution.comm.any(BYTES_PER_PULLED_SLOT * self._engine.graph.slots > execution.memory):
            return False
        with self._backend.active():
            room = self._room
        fits = BYTES_PER_PULLED_SLOT * room <= 2 * pool_bytes(execution)
        return not execution.comm.any(not (fits and self._fits(min(dataset.vertices, 2 * room))))

    def _states(self, graph: Partition) -> Array:
        """int32[slots]."""
        if self._bits == 1:
            return self._backend.xp.ones(graph.slots, np.int32)
        ways = ({OUT if direction > 0 else IN for direction, _ in arcs} for arcs in self._dataset.arc_sets)
        return self._backend.upload(np.array(list(map(sum, ways)), np.int32))[graph.rows.codes]

    def _ordered(
        self, positions: Array, offsets: Array, neighbours: Array, later: Array, states: Array
    ) -> K.Ordered:
        backend, starts = self._backend, self._dataset.label_starts[1 : None if self._labelled else 1]
        classes = backend.xp.searchsorted(backend.upload(starts), positions, "right")
        classes = classes.astype(np.int32)
        places = backend.take(classes << 2 * self._bits, neighbours) | states
        return K.Ordered(offsets, neighbours, later, classes, places, self._bits)

    def _whole(self) -> _Part:
        backend, comm = self._backend, self._execution.comm
        graph = self._engine.replica if comm.size > 1 else self._engine.graph
        states = self._states(graph) if self._bits > 1 else None
        order, rows = in_degree_order(graph, states)
        roots = Lots(comm, backend).of(
            costliest_first(backend.xp.flatnonzero(rows.later > rows.offsets[:-1]))
        )
        return _Part(self._ordered(order, *rows, 1 if states is None else states), roots, order)

    def _parts(self) -> Iterator[_Part]:
        if self.is_whole:
            yield self._whole()
            return
        for roots, positions, *rows in self._surroundings.batches(self._room):
            yield _Part(self._ordered(positions, *rows), iter([costliest_first(roots)]), positions)

    def _count(self, part: _Part, by_vertex: bool) -> list[Array]:
        """This rank's `Subgraphs`, and last its tallies. May raise Expired."""
        backend, xp, vertices = self._backend, self._backend.xp, len(part.positions)
        workers = max(1, min(backend.workers, self._affordable(vertices), vertices))
        scratch = K.MotifScratch(
            *(xp.zeros((workers, length), kind) for length, kind in self._scratch(vertices))
        )
        lengths = *self._cells, TALLIES * vertices * by_vertex
        counts = [xp.zeros((workers if backend.lanes == 1 else 1, cells), np.int64) for cells in lengths]

        def launch(queue: W.Queue, time_slice: int) -> None:
            arguments = part.graph, queue, scratch, K.Subgraphs(*counts[:-1]), counts[-1]
            backend.launch(K.count_motifs, workers, *arguments, cost=time_slice / workers)

        batches = (RootBatch(some, uncut(backend, len(some)), launch) for some in part.roots)
        expected = len(part.graph.neighbours) * K.STEPS_PER_ROW
        Workers(self._execution, workers, batches, expected=expected).finish()
        return [one.sum(axis=0) for one in counts]

    def subgraphs(self) -> Iterator[Found]:
        """Vertex 0 is the root, and 1 the other end of the edge, or the vertex opposite in a cycle."""
        backend = self._backend
        with backend.active():
            tables = [backend.xp.zeros(cells, np.int64) for cells in self._cells if cells]
            for part in self._parts():
                for table, found in zip(tables, self._count(part, by_vertex=False), strict=False):
                    table += found
            tables = [self._execution.comm.allreduce(table, "sum", backend) for table in tables]
            cells = [backend.xp.flatnonzero(table) for table in tables]
            counts = [backend.download(table[some]) for table, some in zip(tables, cells, strict=True)]
            digits = list(map(np.unravel_index, map(backend.download, cells), self._digits))
        if self._size == 3:
            a, b, ab, c, ac, bc = digits[0]
            yield Found([a, b, c], {(0, 1): ab + 1, (0, 2): ac, (1, 2): bc}, counts[0], at_edges=True)
            return
        a, b, ab, c, ac, bc, d, ad, bd = digits[1]
        states = {(0, 1): ab + 1, (0, 2): ac, (1, 2): bc, (0, 3): ad, (1, 3): bd}
        yield Found([a, b, c, d], states, counts[1], at_edges=True)
        a, b, c, ac, cb, d, ad, db = digits[2]
        states = {(0, 2): ac + 1, (2, 1): cb + 1, (0, 3): ad + 1, (3, 1): db + 1}
        yield Found([a, b, c, d], states, counts[2], at_edges=False)
        a, b, ab, c, ac, bc, d, ad, bd, cd = digits[3]
        states = {(0, 1): ab, (0, 2): ac, (1, 2): bc, (0, 3): ad, (1, 3): bd, (2, 3): cd}
        yield Found([a, b, c, d], {pair: state + 1 for pair, state in states.items()}, counts[3], False)

    def by_vertex(self) -> list[np.ndarray]:
        """For the vertices that are dealt to this rank: the cycles, the tips of diamonds, and the cliques."""
        comm, backend = self._execution.comm, self._backend
        with backend.active():
            own = backend.xp.zeros(
                (len(range(comm.rank, self._dataset.vertices, comm.size)), TALLIES), np.int64
            )
            for part in self._parts():
                found = self._count(part, by_vertex=True)[-1].reshape(-1, TALLIES)
                columns = [part.positions, *backend.xp.ascontiguousarray(found.T)]
                positions, *tallies = sent_by(part.positions, columns, comm, backend)
                for column, tally in enumerate(tallies):
                    backend.xp.add.at(own.reshape(-1), positions // comm.size * TALLIES + column, tally)
            own = backend.download(own)
        return [own[:, K.CYCLES] // 2, own[:, K.DIAMOND_TIPS].copy(), own[:, K.CLIQUES].copy()]
