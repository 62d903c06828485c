"""Sends cliques of interchangeable vertices to their own counting kernel."""

from collections.abc import Iterator

import numpy as np

from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.backtracking.cliques import CliqueScratch, count_cliques
from gpm.cuda_kernels.backtracking.later import (
    Bitmap,
    Later,
    count_triangles,
    fill_matrices,
    pack_later,
    slice_later,
    tally_triangles,
    words_for,
)
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import Morsels, cut, offsets_of, runs_within, uncut
from gpm.engine.backtracking.lots import Lots
from gpm.engine.backtracking.roots import costliest_first
from gpm.engine.backtracking.workers import (
    CACHE_LINE,
    SCRATCH_SHARE,
    RootBatch,
    Workers,
    has_private_scratch,
    pool_words,
)
from gpm.engine.pruning.candidates import Candidates

BYTES_PER_WORD = 12  # of a bit row or a bitmap
MOST_LATER = 1 << 13  # more later neighbours than this, and a matrix is slower than a plain search
MOST_SET_WORDS = 1500  # of a worker: a block of four must fit the shared memory of any GPU
ROWS_PER_MORSEL = 8  # of the intersections
ROWS_COST = 1000  # steps for such a morsel
WORDS_PER_MORSEL = 2


class CliqueCounter:
    """For a whole graph where the role is certain. Making one measures the graph's rows."""

    def __init__(self, candidates: Candidates, size: int) -> None:
        self.candidates = candidates
        self.execution, self.backend, self.xp = candidates.execution, candidates.backend, candidates.xp
        self.graph, self.size = candidates.graph, size
        self.budget = int(self.execution.memory * SCRATCH_SHARE)
        self._bitmap_words = words_for(self.graph.size) + CACHE_LINE
        private = has_private_scratch(self.execution, BYTES_PER_WORD * self._bitmap_words)
        self.later = self._slice(*candidates.range_of(1), with_bit_rows=private)
        self.widest = int(self.later.widths.max()) if self.graph.size else 0
        own_words = self._set_words + self._matrix_words(self.widest)
        self.private = (
            private
            and has_private_scratch(self.execution, 8 * own_words)
            and BYTES_PER_WORD * int(self.later.firsts[-1]) <= self.budget
        )

    @property
    def suits(self) -> bool:
        """Whether the widest root's matrix is worth building, and fits."""
        words = self._set_words + self._matrix_words(self.widest)
        return self.widest <= MOST_LATER and self._set_words <= MOST_SET_WORDS and 8 * words <= self.budget

    def _matrix_words(self, width: Array) -> Array:
        """Triangles need none."""
        return width * words_for(width) if self.size > 3 else 0

    @property
    def _set_words(self) -> int:
        """Of one worker."""
        return self.size * words_for(self.widest) + CACHE_LINE

    @property
    def _row_cost(self) -> float:
        return 16 + self.graph.slots / max(1, self.graph.size)

    def _slice(self, low: int, high: int, with_bit_rows: bool) -> Later:
        xp = self.xp
        starts, widths = xp.zeros((2, self.graph.size), np.int64)
        lengths = xp.zeros(self.graph.size if with_bit_rows else 0, np.int64)
        later = Later(starts, widths, lengths, xp.empty(0, np.int32), xp.empty(0, np.int64))
        self.backend.launch(slice_later, high - low, self.graph.rows, low, high, later, cost=self._row_cost)
        return later._replace(firsts=offsets_of(self.backend, lengths)) if with_bit_rows else later

    def _batch(self, roots: Array, morsels: Morsels, later: Later, scratch: CliqueScratch) -> RootBatch:
        def launch(queue: W.Queue, time_slice: int) -> None:
            workers, on_chip = len(scratch.sets), W.STATUS_COLUMNS + self._set_words
            arguments = self.graph.rows, later, self.size, queue, scratch
            self.backend.launch(
                count_cliques, workers, *arguments, cost=time_slice / workers, on_chip=on_chip
            )

        return RootBatch(roots, morsels, launch)

    def _scratch(self, workers: int, bitmap_words: int, matrix_words: int) -> CliqueScratch:
        xp = self.xp
        return CliqueScratch(
            sets=xp.empty((workers, self._set_words), np.int64),
            bitmaps=Bitmap(*(xp.zeros((workers, bitmap_words), dtype) for dtype in (np.int64, np.uint16))),
            bits=xp.empty(matrix_words, np.int64),
            matrices=xp.empty(0, np.int64),
        )

    def _whole_roots(self, lots: Iterator[Array], workers: int) -> Iterator[RootBatch]:
        """Each worker builds its own matrices, from bit rows."""
        xp, packed = self.xp, int(self.later.firsts[-1])
        later = self.later._replace(words=xp.empty(packed, np.int32), masks=xp.empty(packed, np.int64))
        self.backend.launch(pack_later, self.graph.size, self.graph.rows, later, cost=self._row_cost)
        stride = self._matrix_words(self.widest) + CACHE_LINE
        scratch = self._scratch(workers, self._bitmap_words, workers * stride)
        scratch = scratch._replace(matrices=xp.arange(workers, dtype=np.int64) * stride)
        yield from (self._batch(roots, uncut(self.backend, len(roots)), later, scratch) for roots in lots)

    def _runs(self, costs: Array, limit: int) -> Iterator[tuple[slice, tuple[float, float]]]:
        """The roots of each batch, and its progress."""
        for some in runs_within(self.backend, costs, limit):
            yield some, (some.start / len(costs), some.stop / len(costs))

    def _row_morsels(self, widths: Array) -> Morsels:
        return cut(self.backend, widths - 1, min(ROWS_PER_MORSEL, self.backend.grain))

    def _triangles(self, roots: Array, tallies: Array | None = None) -> Iterator[RootBatch]:
        """Without private scratch. The morsels are so alike that no worker need draw them."""

        def launch(queue: W.Queue, time_slice: int) -> None:
            body, out = (count_triangles, queue.control) if tallies is None else (tally_triangles, tallies)
            arguments = self.graph.rows, self.later, queue.roots, queue.morsels, out
            self.backend.launch(body, queue.morsels.total, *arguments, cost=ROWS_COST)

        widths = self.later.widths[roots]
        for some, progress in self._runs(widths, pool_words(self.execution)):
            yield RootBatch(roots[some], self._row_morsels(widths[some]), launch, progress)

    def _morsels_of_roots(self, roots: Array, workers: int) -> Iterator[RootBatch]:
        """All workers build the matrices of a batch of roots in a pool, and then each takes one edge."""
        backend, later, widths = self.backend, self.later, self.later.widths[roots]
        costs = self._matrix_words(widths) + WORDS_PER_MORSEL * widths
        scratch = self.execution.shrinking(
            lambda words: self._scratch(workers, 0, max(words, self._matrix_words(self.widest))),
            min(pool_words(self.execution), int(costs.sum())),
        )
        for some, progress in self._runs(costs, len(scratch.bits)):
            morsels = self._row_morsels(widths[some])
            matrices = offsets_of(backend, self._matrix_words(widths[some]))
            scratch.bits[: int(matrices[-1])].fill(0)
            arguments = self.graph.rows, later, roots[some], morsels, matrices, scratch.bits
            backend.launch(fill_matrices, morsels.total, *arguments, cost=ROWS_COST)
            edges = cut(backend, widths[some] - (self.size - 2), 1)
            batch = self._batch(roots[some], edges, later, scratch._replace(matrices=matrices))
            yield batch._replace(progress=progress)

    def _lots(self) -> Iterator[Array]:
        """Collective. Of roots."""
        roots = costliest_first(self.xp.flatnonzero(self.later.widths >= self.size - 1))
        return Lots(self.candidates.holders, self.backend).of(roots) if len(roots) else iter(())

    def diamonds(self) -> int:
        """Collective. A diamond is any two of the triangles on one edge."""
        tallies = self.xp.zeros(self.graph.slots, np.int64)
        batches = (batch for roots in self._lots() for batch in self._triangles(roots, tallies))
        Workers(self.execution, 1, batches).finish()
        tallies = self.candidates.holders.allreduce(tallies, "sum", self.backend)
        pairs = tallies * (tallies - 1) >> 1
        return (int((pairs >> 32).sum()) << 32) + int((pairs & 0xFFFFFFFF).sum())

    def matches(self) -> int:
        """Collective. On a timeout, `Expired.found` is a lower bound."""
        lots = self._lots()
        workers = max(1, min(self.backend.workers, self.budget // (16 * self._set_words)))
        if self.private:
            batches = self._whole_roots(lots, workers)
        elif self.size == 3:
            batches = (batch for roots in lots for batch in self._triangles(roots))
        else:
            batches = (batch for roots in lots for batch in self._morsels_of_roots(roots, workers))
        return Workers(self.execution, workers, batches).finish() or 0
