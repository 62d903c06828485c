"""Sends a labelled census, and the costliest orbits of 4 vertices, to their own counting kernel."""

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
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution
from gpm.partition.arrays.basics import inverse
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.csr import Partition
from gpm.partition.loading.ends import NEIGHBOUR, ROW, sort_ends
from gpm.planner import costs

BYTES_PER_SLOT = 40  # while the graph is put in degree order
MOST_CELLS = 1 << 25  # of the tables; reading more takes longer than counting the few that occur
OUT, IN = 1, 2  # states


class Found(NamedTuple):
    """Subgraphs, by the classes of their vertices and the states of the pairs that are known."""

    classes: list[np.ndarray]
    states: dict[tuple[int, int], np.ndarray]
    counts: np.ndarray
    at_edges: bool  # each is found at every edge that all else is beside, in each order of the rest


class MotifCounter:
    """Every method is collective. Without `labelled`, labels and direction play no part."""

    def __init__(self, engine: Engine, execution: Execution, size: int, labelled: bool) -> None:
        self._engine, self._execution, self._backend = engine, execution, execution.backend
        self._dataset, self._size, self._labelled = engine.dataset, size, labelled
        classes = len(self._dataset.label_names) if labelled else 1
        self._bits = 2 if labelled and self._dataset.directed else 1
        states = 1 << self._bits
        edge, place = (classes, classes, states - 1), (classes, states, states)
        wedge = classes, states - 1, states - 1
        of_four = [edge + place + place, (classes, classes, *wedge, *wedge), edge + wedge + wedge + wedge[2:]]
        self._digits = [edge + place, *(of_four if size == 4 and labelled else [(0,)] * 3)]
        vertices = self._dataset.vertices
        self._scratch = K.MotifScratch(  # the length and the type of each
            (vertices, np.uint8),
            (vertices * (size == 4), np.int32),
            (vertices * (size == 4) * (1 + math.prod(wedge)), np.int32),
            (2 * math.prod(place), np.int64),
        )
        self._cells = [*map(math.prod, self._digits), 0 if labelled else 3 * vertices]

    def _affordable(self) -> int:
        """Workers. Those of one lane have their own counts, and warps share theirs."""
        own = sum(length * np.dtype(kind).itemsize for length, kind in self._scratch) + 8 * CACHE_LINE
        counts, room = 8 * sum(self._cells), int(self._execution.memory * SCRATCH_SHARE)
        return room // (own + counts) if self._backend.lanes == 1 else (room - counts) // own

    @property
    def suits(self) -> bool:
        """Whether each rank can have the whole graph and the tables, and no count can outgrow 64 bits."""
        execution, dataset, graph = self._execution, self._dataset, self._engine.graph
        fits = graph.total_bytes * costs.REPLICA_COPIES <= execution.memory or graph.comm.size == 1
        fits &= 0 < BYTES_PER_SLOT * dataset.slots <= 2 * pool_bytes(execution)
        small = sum(self._cells[:-1]) <= MOST_CELLS and 2 * dataset.slots * dataset.max_degree**2 < 1 << 63
        wanted = execution.consolidate and execution.tuning.decompose != "never"
        return not execution.comm.any(not (wanted and fits and small and self._affordable() > 0))

    def _ordered(self, graph: Partition) -> tuple[K.Ordered, Array]:
        """Also each vertex's number in it."""
        backend, xp, dataset = self._backend, self._backend.xp, self._dataset
        offsets, neighbours, codes = graph.rows
        degrees, vertices = xp.diff(offsets), xp.arange(graph.size)
        order = stable_order([degrees], backend)
        numbers, classes, states = inverse(order, backend), xp.zeros(graph.size, np.int32), None
        if self._labelled:
            classes[numbers] = xp.searchsorted(backend.upload(dataset.label_starts[1:]), vertices, "right")
        if self._bits > 1:
            ways = ({OUT if direction > 0 else IN for direction, _ in arcs} for arcs in dataset.arc_sets)
            states = backend.upload(np.array(list(map(sum, ways)), np.int32))[codes]
        ends = xp.empty((graph.slots, 2), np.uint32)
        ends[:, ROW], ends[:, NEIGHBOUR] = xp.repeat(numbers, degrees), backend.take(numbers, neighbours)
        sort_ends(ends, states, graph.size, backend)
        neighbours = ends[:, NEIGHBOUR].astype(np.int32)
        later = xp.searchsorted(ends.reshape(-1).view(np.int64), vertices << 32 | vertices)
        places = backend.take(classes << 2 * self._bits, neighbours) | (1 if states is None else states)
        offsets = offsets_of(backend, degrees[order])
        return K.Ordered(offsets, neighbours, later, classes, places, self._bits), numbers

    def _count(self) -> tuple[list[Array], Array]:
        """The sums of `Subgraphs` and of the tallies, and each vertex's number. May raise Expired."""
        execution, backend, xp, comm = self._execution, self._backend, self._backend.xp, self._execution.comm
        graph, numbers = self._ordered(self._engine.replica if comm.size > 1 else self._engine.graph)
        roots = costliest_first(xp.flatnonzero(graph.later > graph.offsets[:-1]))
        workers = min(backend.workers, self._affordable(), len(roots))
        scratch = K.MotifScratch(*(xp.zeros((workers, length), kind) for length, kind in self._scratch))
        counts = [xp.zeros((workers if backend.lanes == 1 else 1, cells), np.int64) for cells in self._cells]

        def launch(queue: W.Queue, time_slice: int) -> None:
            arguments = graph, queue, scratch, K.Subgraphs(*counts[:-1]), counts[-1]
            backend.launch(K.count_motifs, workers, *arguments, cost=time_slice / workers)

        batches = (
            RootBatch(some, uncut(backend, len(some)), launch) for some in Lots(comm, backend).of(roots)
        )
        Workers(execution, workers, batches, expected=len(graph.neighbours) * K.STEPS_PER_ROW).finish()
        return [comm.allreduce(one.sum(axis=0), "sum", backend) for one in counts], numbers

    def subgraphs(self) -> Iterator[Found]:
        """Vertex 0 is the root, and 1 the other end of the edge, or the vertex opposite in a cycle."""
        backend = self._backend
        with backend.active():
            tables = self._count()[0][: 4 if self._size == 4 else 1]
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
        comm = self._execution.comm
        with self._backend.active():
            (*_, tallies), numbers = self._count()
            own = self._backend.download(tallies.reshape(-1, 3)[numbers[comm.rank :: comm.size]])
        return [own[:, K.CYCLES] // 2, own[:, K.DIAMOND_TIPS].copy(), own[:, K.CLIQUES].copy()]
