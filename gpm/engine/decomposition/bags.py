"""Counts bags in a graph that this rank has whole, in tables that fit the budget.

A worker whose tables have no cell for every vertex hashes them. A root that overfills one is put off to
another round, with fewer workers and larger tables.
"""

import numpy as np

from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.decomposition import bags as B
from gpm.cuda_kernels.decomposition import tables as T
from gpm.cuda_kernels.decomposition.weights import Weights
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import uncut
from gpm.engine.backtracking import roots as R
from gpm.engine.backtracking.workers import CACHE_LINE, RootBatch, Workers, has_private_scratch, pool_words
from gpm.engine.decomposition.assembly import Assembly, Range
from gpm.engine.pruning.candidates import Candidates

CELL_BYTES, KEY_BYTES = 12, 8
GROWTH = 16  # of the tables, from one round to the next
FEWEST_CELLS_PER_LANE = 4


def _layout(assembly: Assembly, capacity: int, lanes: int) -> tuple[np.ndarray, int]:
    """With at most `capacity` cells for a table, which is a power of two. Also returns all the cells."""
    rows, cells = [], 0
    for (low, high), limit in zip(assembly.ranges, assembly.limits, strict=True):
        if high - low <= capacity:
            rows.append((low, high, cells, 0, high - low, *limit))
            cells += high - low + 1
        else:
            rows.append((low, high, cells, capacity - 1, capacity * 3 // 4 - lanes, *limit))
            cells += capacity
    return np.array(rows, np.int64), cells + CACHE_LINE


class BagCounter:
    """It keeps its cells from one bag to the next, as the kernel leaves them empty."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates, self._execution, self._backend = (
            candidates,
            candidates.execution,
            candidates.backend,
        )
        self._cells: dict[str, Array] = {}

    def count(self, assembly: Assembly, own: Weights, results: Weights, by_slot: bool, modulus: int) -> None:
        """Collective. Fill `results`, which are 0, for the roots that have a weight of their `own`."""
        backend, xp = self._backend, self._backend.xp
        roots = xp.flatnonzero(own.values) + own.low if len(own.values) else xp.arange(own.low, own.high)
        roots = R.own_share(self._candidates, R.costliest_first(roots))
        code = B.Code(
            instructions=backend.upload(assembly.instructions),
            layout=None,
            links=backend.upload(np.array(assembly.links, np.int64)),
            fits=xp.concatenate([xp.empty(0, np.uint8), *assembly.fits]),
            weights=xp.concatenate([xp.empty(0, np.int64), *assembly.weights]),
            modulus=modulus,
        )
        tallies = B.Tallies(own, results, by_slot, postponed=None)
        workers, capacity = self._first_round(assembly.ranges)
        while True:
            layout, cells = _layout(assembly, capacity, backend.lanes)
            hashed = bool(layout[:, T.MASK].any())
            postponed = xp.zeros(len(roots), np.uint8)
            self._run_round(
                roots,
                code._replace(layout=backend.upload(layout)),
                tallies._replace(postponed=postponed),
                self._scratch(max(1, min(workers, len(roots))), cells, len(layout), hashed),
            )
            roots = roots[xp.flatnonzero(postponed)] if hashed else roots[:0]
            if not self._execution.comm.any(len(roots) > 0):
                break
            workers, capacity = max(1, workers // GROWTH), capacity * GROWTH
        results.values[...] = self._candidates.holders.allreduce(results.values, "sum", backend)

    def _first_round(self, ranges: list[Range]) -> tuple[int, int]:
        """The workers, and the most cells of a table."""
        execution, backend, sizes = self._execution, self._backend, [high - low for low, high in ranges]
        if has_private_scratch(execution, CELL_BYTES * sum(sizes)):
            return backend.workers, 1 << max(sizes).bit_length()
        room = 8 * pool_words(execution) // (CELL_BYTES + KEY_BYTES) // sum(size > 1 for size in [2, *sizes])
        capacity = 1 << max(FEWEST_CELLS_PER_LANE * backend.lanes, room // backend.workers).bit_length() - 1
        return max(1, min(backend.workers, room // capacity)), capacity

    def _zeros(self, name: str, dtype: type, workers: int, cells: int) -> Array:
        if name not in self._cells or len(self._cells[name]) < workers * cells:
            self._cells.pop(name, None)
            self._cells[name] = self._backend.xp.zeros(workers * cells, dtype)
        return self._cells[name][: workers * cells].reshape(workers, cells)

    def _scratch(self, workers: int, cells: int, tables: int, hashed: bool) -> T.TableCells:
        def allocate(workers: int) -> T.TableCells:
            return T.TableCells(
                values=self._zeros("values", np.int64, workers, cells),
                keys=self._zeros("keys", np.int64, workers, cells if hashed else 0),
                used=self._zeros("used", np.int32, workers, cells),
                state=self._backend.xp.zeros((workers, tables + CACHE_LINE // 4, T.STATE_COLUMNS), np.int64),
            )

        return self._execution.shrinking(allocate, workers)

    def _run_round(self, roots: Array, code: B.Code, tallies: B.Tallies, scratch: T.TableCells) -> None:
        rows, workers = self._candidates.graph.rows, len(scratch.state)

        def launch(queue: W.Queue, time_slice: int) -> None:
            self._backend.launch(
                B.count_bags, workers, rows, code, queue, tallies, scratch, cost=time_slice / workers
            )

        batch = RootBatch(roots, uncut(self._backend, len(roots)), launch)
        Workers(self._execution, workers, iter([batch])).finish()
