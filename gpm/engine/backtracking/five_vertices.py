"""The census of 5 vertices, from the sums of cuda_kernels/backtracking/five_vertices.py."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking import five_vertices as K
from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.decomposition.weights import HALF_BITS
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of, uncut
from gpm.engine.backtracking.lots import Lots
from gpm.engine.backtracking.motifs import PASSES_SAVED, in_degree_order, may_be_whole
from gpm.engine.backtracking.roots import costliest_first
from gpm.engine.backtracking.workers import CACHE_LINE, RootBatch, Workers, pool_bytes
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution

MOST_ENTRIES = 1 << 29  # of slots and of thirds, so that places and floors fit 32 bits


class Formula(NamedTuple):
    """A pattern's matches are its sum over the `repeats`, less so many for each match of smaller patterns."""

    edges: str
    repeats: int
    overlaps: dict[int, int]


FORMULAS = {
    K.TRIANGLES: Formula("", 6, {}),
    K.PAWS: Formula("", 2, {}),
    K.SQUARES: Formula("", 2, {}),
    K.DIAMONDS: Formula("", 2, {}),
    K.CLIQUES: Formula("", 4, {}),
    K.FOLDS: Formula("", 1, {}),
    K.FORKS: Formula("ab ac ad de", 1, {K.PAWS: 2}),
    K.PATHS: Formula("ab bc cd de", 2, {K.SQUARES: 4, K.PAWS: 2, K.TRIANGLES: 3}),
    K.CRICKETS: Formula("ab bc ca ad ae", 2, {}),
    K.LONG_TAILS: Formula("ab bc ca ad de", 1, {K.DIAMONDS: 4}),
    K.BULLS: Formula("ab bc ca ad be", 2, {K.DIAMONDS: 2}),
    K.BANNERS: Formula("ab bc cd da ae", 2, {K.DIAMONDS: 2}),
    K.CYCLES: Formula("ab bc cd de ea", 1, {K.FOLDS: 1}),
    K.BOWTIES: Formula("ab bc ca ad de ea", 4, {K.DIAMONDS: 2}),
    K.DARTS: Formula("ab ac bc ad bd ae", 1, {}),
    K.KITES: Formula("ab ac bc ad bd ce", 1, {K.CLIQUES: 12}),
    K.HOUSES: Formula("ab bc cd da ae be", 1, {K.DIAMONDS: 4}),
    K.BICLIQUES: Formula("ac ad ae bc bd be", 2, {}),
    K.BOOKS: Formula("ab ac ad ae bc bd be", 6, {}),
    K.CHORDED_BICLIQUES: Formula("ac ad ae bc bd be cd", 1, {}),
    K.GEMS: Formula("ab ac ad ae bc cd de", 1, {K.CLIQUES: 12}),
    K.TAILED_CLIQUES: Formula("ab ac ad bc bd cd ae", 3, {}),
    K.HATTED_CLIQUES: Formula("ab ac ad bc bd cd ae be", 2, {}),
    K.WHEELS: Formula("ab ac ad ae bc cd de eb", 1, {}),
    K.NEAR_CLIQUES: Formula("ab ac bc ad bd cd ae be ce", 2, {}),
}


class _Passes:
    """Each rank has the whole graph, and lists all thirds for itself."""

    def __init__(self, engine: Engine, execution: Execution, workers: int) -> None:
        self._execution, self._backend, self._workers = execution, execution.backend, workers
        _, self.rows = in_degree_order(engine.replica if execution.comm.size > 1 else engine.graph)
        xp = self._backend.xp
        self.roots = costliest_first(xp.flatnonzero(xp.diff(self.rows.offsets)))

    def run(self, job: int, thirds: K.Thirds, lots: Iterable[Array]) -> Array:
        """Collective. This rank's halves of the sums."""
        backend, xp, workers = self._backend, self._backend.xp, self._workers
        scratch = K.ByVertex(*xp.full((len(K.ByVertex._fields), workers, len(self.rows.later)), -1, np.int32))
        found = xp.zeros((workers if backend.lanes == 1 else 1, 2 * K.SUMS + CACHE_LINE), np.int64)

        def launch(queue: W.Queue, time_slice: int) -> None:
            arguments = self.rows, queue, job, thirds, scratch, found
            backend.launch(K.sum_five_vertices, workers, *arguments, cost=time_slice / workers)

        batches = (RootBatch(roots, uncut(backend, len(roots)), launch) for roots in lots)
        Workers(self._execution, workers, batches, expected=len(thirds.counts) * K.STEPS_PER_ROW).finish()
        return found.sum(axis=0)[: 2 * K.SUMS]

    def thirds(self) -> K.Thirds | None:
        """Collective. None if they do not fit."""
        xp, rows = self._backend.xp, self.rows
        thirds = K.Thirds(
            *(xp.zeros(size, np.int32) for size in (len(rows.neighbours), len(rows.neighbours), 0))
        )
        self.run(K.COUNT_THIRDS, thirds, [self.roots])
        to_earlier = rows.neighbours < xp.repeat(xp.arange(len(rows.later)), xp.diff(rows.offsets))
        starts = offsets_of(self._backend, thirds.counts * to_earlier)
        size = int(starts[-1])
        if self._execution.comm.any(size > min(MOST_ENTRIES, pool_bytes(self._execution) // 4)):
            return None
        thirds = K.Thirds(thirds.counts, starts[:-1].astype(np.int32), xp.empty(size, np.int32))
        self.run(K.LIST_THIRDS, thirds, [self.roots])
        return thirds


def _sums(engine: Engine, execution: Execution) -> list[int] | None:
    dataset, backend, comm = engine.dataset, execution.backend, execution.comm
    workers = min(
        backend.workers, pool_bytes(execution) // (4 * len(K.ByVertex._fields) * dataset.vertices + 1)
    )
    small = 0 < dataset.slots <= MOST_ENTRIES and 4 * dataset.slots * dataset.max_degree**2 < 1 << 63
    if comm.any(
        not (small and may_be_whole(engine, execution) and workers * PASSES_SAVED >= backend.workers)
    ):
        return None
    with backend.active():
        passes = _Passes(engine, execution, min(workers, dataset.vertices))
        if (thirds := passes.thirds()) is None:
            return None
        found = passes.run(K.SUM, thirds, Lots(comm, backend).of(passes.roots))
        halves = comm.sums(backend.download(found).tolist())
    return [low + (high << HALF_BITS) for low, high in zip(halves[::2], halves[1::2], strict=True)]


def five_vertex_matches(engine: Engine, execution: Execution) -> Iterator[tuple[str, int]]:
    """Collective. The edges and the matches of each pattern but the star and the clique. May raise Expired.

    There are none if the graph or its triangles are too large.
    """
    if (sums := _sums(engine, execution)) is None:
        return
    matches: dict[int, int] = {}
    for index, (edges, repeats, overlaps) in FORMULAS.items():
        matches[index] = sums[index] // repeats - sum(
            times * matches[other] for other, times in overlaps.items()
        )
        if edges:
            yield edges, matches[index]
