"""Counts bags in a graph that this rank has whole, in tables that fit the budget.

A worker whose tables have no cell for every vertex hashes them. A root that overfills one is put off to
another round with larger tables, for as many workers as the budget then holds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.decomposition import bags as B
from gpm.cuda_kernels.decomposition import tables as T
from gpm.cuda_kernels.decomposition.weights import Weights
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import Morsels, cut, uncut
from gpm.engine.backtracking import roots as R
from gpm.engine.backtracking.lots import Lots
from gpm.engine.backtracking.workers import CACHE_LINE, RootBatch, Workers, has_private_scratch, pool_bytes
from gpm.engine.decomposition.assembly import Assembly
from gpm.engine.decomposition.halves import sums_by
from gpm.engine.pruning.candidates import Candidates
from gpm.partition.arrays.basics import occurrences

CELL_BYTES, KEY_BYTES = 12, 8
GROWTH = 4  # of the tables, from one round to the next
FEWEST_CELLS_PER_LANE = 4
MORSELS_PER_WORKER, MOST_PARTS = 8, 128  # each part of a root makes its tables again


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


def _bytes_of(layout: np.ndarray, cells: int) -> int:
    """For one worker."""
    return cells * (CELL_BYTES + KEY_BYTES * bool(layout[:, T.MASK].any()))


class _Round(NamedTuple):
    code: B.Code
    tallies: B.Tallies
    cells: T.TableCells
    shares: bool  # several workers may take one root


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
        left, lots = roots, Lots(self._candidates.holders, backend).of(R.costliest_first(roots))
        code = B.Code(
            instructions=backend.upload(assembly.instructions),
            layout=None,
            links=backend.upload(np.array(assembly.links, np.int64)),
            fits=xp.concatenate([xp.empty(0, np.uint8), *assembly.fits]),
            weights=xp.concatenate([xp.empty(0, np.int64), *assembly.weights]),
            modulus=modulus,
        )
        tallies = B.Tallies(own, results, by_slot, postponed=None, parts=xp.empty(0, np.int64))
        sizes = [high - low for low, high in assembly.ranges]
        private = has_private_scratch(self._execution, CELL_BYTES * sum(sizes))
        capacity = 1 << max(sizes).bit_length()
        while not private and capacity > FEWEST_CELLS_PER_LANE * backend.lanes:
            if self._affordable(*_layout(assembly, capacity, backend.lanes)) == backend.workers:
                break
            capacity //= 2
        while True:
            layout, cells = _layout(assembly, capacity, backend.lanes)
            workers = backend.workers if private else self._affordable(layout, cells)
            shares, postponed = assembly.can_share and not private, [roots[:0]]
            workers = max(1, min(workers, len(left) * (MOST_PARTS if shares else 1)))
            scratch = self._scratch(workers, cells, len(layout), hashed=bool(layout[:, T.MASK].any()))
            size = _Round(code._replace(layout=backend.upload(layout)), tallies, scratch, shares)
            Workers(self._execution, len(scratch.state), self._batches(lots, size, postponed)).finish()
            left = xp.concatenate(postponed)
            if not self._execution.comm.any(len(left) > 0):
                break
            lots = iter([left])
            capacity *= GROWTH
        results.values[...] = self._candidates.holders.allreduce(results.values, "sum", backend)

    def _affordable(self, layout: np.ndarray, cells: int) -> int:
        """Workers."""
        return max(1, min(self._backend.workers, pool_bytes(self._execution) // _bytes_of(layout, cells)))

    def _cut(self, roots: Array, workers: int) -> Morsels:
        """A root's degree stands for its work."""
        degrees = self._candidates.graph.degrees(roots)
        grain = max(self._backend.lanes, int(degrees.sum()) // (workers * MORSELS_PER_WORKER))
        return cut(self._backend, degrees.clip(0, grain * MOST_PARTS), grain)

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

    def _batches(self, lots: Iterator[Array], size: _Round, postponed: list[Array]) -> Iterator[RootBatch]:
        """After each batch, the roots that overfilled a table are added to `postponed`."""
        backend, xp, rows = self._backend, self._backend.xp, self._candidates.graph.rows
        for roots in lots:
            morsels = self._cut(roots, len(size.cells.state)) if size.shares else uncut(backend, len(roots))
            tallies = size.tallies._replace(postponed=xp.zeros(len(roots), np.uint8))
            if len(morsels.items):
                by_morsel = Weights(0, morsels.total, xp.zeros(morsels.total, np.int64))
                tallies = tallies._replace(
                    results=by_morsel, parts=occurrences(morsels.items, len(roots), backend)
                )

            def launch(queue: W.Queue, time_slice: int, tallies: B.Tallies = tallies) -> None:
                workers = len(size.cells.state)
                arguments = rows, size.code, queue, tallies, size.cells
                backend.launch(B.count_bags, workers, *arguments, cost=time_slice / workers)

            yield RootBatch(roots, morsels, launch)
            if len(morsels.items):
                results = size.tallies.results
                sums = sums_by(morsels.items, tallies.results.values, len(roots), size.code.modulus, backend)
                results.values[roots - results.low] = sums * (tallies.postponed == 0)
            if size.cells.keys.size:
                postponed.append(roots[xp.flatnonzero(tallies.postponed)])
