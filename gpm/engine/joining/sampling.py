"""The statistics from which a join is planned, from a few thousand rows of each of its edges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.filters import Filters
from gpm.engine.joining.lowering import Lowering
from gpm.engine.joining.tables import WORTH_COPYING
from gpm.memo import memoized
from gpm.planner.joins.edges import Choice, JoinEdge
from gpm.planner.joins.extensions import JoinStatistics
from gpm.planner.joins.rules import Field, is_float

SAMPLES = 2048  # of an edge's rows in one direction, over all ranks


class _EdgeSample(NamedTuple):
    rows: int
    ends: dict[int, np.ndarray]  # by pattern vertex, positions


class Sampler:
    """Collective to build. Every rank has all samples, and so makes the same plan."""

    def __init__(self, filters: Filters, edges: Sequence[JoinEdge], allowed: Sequence[Array | None]) -> None:
        self._filters, self._comm, self._vertices = filters, filters.comm, max(1, filters.dataset.vertices)
        self._random = np.random.default_rng(filters.comm.rank)
        self._samples = [self._sample(edge) for edge in edges]
        populations = [
            self._vertices if flags is None else self._comm.sum(int(filters.xp.count_nonzero(flags)))
            for flags in allowed
        ]
        self._shares = {
            (index, vertex): self._share(ends, allowed[vertex], populations[vertex])
            for index, sample in enumerate(self._samples)
            for vertex, ends in sample.ends.items()
        }

    def _drawn(self, choice: Choice) -> np.ndarray:
        """int64[2, any]: the sources and targets of some of this rank's rows that are chosen."""
        filters, backend, rows = self._filters, self._filters.backend, self._filters.columns.rows
        count, length, wanted = filters.count(choice), len(rows.sources), -(-SAMPLES // self._comm.size)
        if count == length > wanted:
            drawn = backend.upload(self._random.integers(length, size=wanted))
        elif count <= max(wanted, length * WORTH_COPYING) or backend.on_device:
            drawn = filters.chosen_rows(choice)
            if len(drawn) > wanted:
                drawn = drawn[backend.upload(self._random.integers(len(drawn), size=wanted))]
        else:  # without listing them all
            drawn = self._random.integers(length, size=wanted * length // count)
            drawn = drawn[filters.chosen(choice)[drawn]]  # type: ignore[index]
        ends = backend.xp.empty((2, len(drawn)), np.int64)
        for column, out in zip((rows.sources, rows.targets), ends, strict=True):
            backend.take(column, drawn, out)
        return backend.download(ends)

    def _sample(self, edge: JoinEdge) -> _EdgeSample:
        if edge.forbids:
            return _EdgeSample(0, {})
        ways = [
            (choice, way) for choice, way in zip(edge.selection, (1, -1), strict=True) if choice is not None
        ]
        ends = np.concatenate([self._drawn(choice)[::way] for choice, way in ways], axis=1)
        near, far = map(self._comm.allgather, ends)
        total = self._comm.sum(sum(self._filters.count(choice) for choice, _ in ways))
        return _EdgeSample(total, {edge.source: near, edge.target: far})

    def _share(self, ends: np.ndarray, allowed: Array | None, population: int) -> float:
        if allowed is None:
            return 1.0
        hits = int(self._filters.xp.count_nonzero(self._filters.columns.at_positions(allowed, ends)))
        return (hits + population / self._vertices) / (len(ends) + 1)

    @memoized
    def _counted(self, edge: int, vertex: int) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self._samples[edge].ends[vertex], return_counts=True)

    @memoized
    def _fan(self, vertex: int, before: int, edge: int) -> float:
        """Two samples meet at a vertex as often as their degrees there multiply, which finds the hubs."""
        (one, times), (other, other_times) = self._counted(before, vertex), self._counted(edge, vertex)
        _, mine, theirs = np.intersect1d(one, other, assume_unique=True, return_indices=True)
        chance = int(times[mine] @ other_times[theirs]) / max(1, int(times.sum()) * int(other_times.sum()))
        return self._samples[edge].rows * max(chance, 1 / self._vertices)

    def statistics(self, lowering: Lowering) -> JoinStatistics:
        def spread(field: Field) -> float:
            low, high = lowering.range_of_field(field)
            return high - low + (not is_float(field))

        rows = [float(sample.rows) for sample in self._samples]
        return JoinStatistics(rows, lambda edge, vertex: self._shares[edge, vertex], self._fan, spread)
