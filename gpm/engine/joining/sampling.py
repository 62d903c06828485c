"""The statistics from which a join is planned, from a few thousand rows of each of its edges."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpm.engine.attributes.filters import Filters, at_positions
from gpm.engine.joining.lowering import Lowering
from gpm.engine.joining.tables import WORTH_COPYING
from gpm.planner.joins.edges import Choice, JoinEdge
from gpm.planner.joins.extensions import JoinStatistics
from gpm.planner.joins.rules import Field, is_float

SAMPLES = 2048  # of an edge's rows in one direction, over all ranks


class _EdgeSample(NamedTuple):
    rows: int
    ends: dict[int, np.ndarray]  # by pattern vertex, positions


class Sampler:
    """Collective to build. Every rank has all samples, and so makes the same plan."""

    def __init__(
        self, filters: Filters, edges: Sequence[JoinEdge], allowed: Sequence[np.ndarray | None]
    ) -> None:
        self._filters, self._comm, self._vertices = filters, filters.comm, max(1, filters.dataset.vertices)
        self._random = np.random.default_rng(filters.comm.rank)
        self._samples = [self._sample(edge) for edge in edges]
        populations = [
            self._vertices if flags is None else self._comm.sum(int(np.count_nonzero(flags)))
            for flags in allowed
        ]
        self._shares = {
            (index, vertex): self._share(ends, allowed[vertex], populations[vertex])
            for index, sample in enumerate(self._samples)
            for vertex, ends in sample.ends.items()
        }
        self._counted = functools.cache(
            lambda edge, vertex: np.unique(self._samples[edge].ends[vertex], return_counts=True)
        )

    def _drawn(self, choice: Choice) -> tuple[int, np.ndarray]:
        """How many of this rank's rows are chosen, and some of them."""
        chosen, length = self._filters.chosen(choice), len(self._filters.columns.rows.sources)
        count, wanted = length if chosen is None else chosen.true_count, -(-SAMPLES // self._comm.size)
        if count <= max(wanted, length * WORTH_COPYING):
            rows = self._filters.chosen_rows(choice)
            return count, rows if len(rows) <= wanted else self._random.choice(rows, wanted)
        rows = self._random.integers(length, size=wanted * length // count)
        return count, rows if chosen is None else rows[chosen.take(rows).to_numpy(zero_copy_only=False)]

    def _sample(self, edge: JoinEdge) -> _EdgeSample:
        if edge.forbids:
            return _EdgeSample(0, {})
        rows, total, parts = self._filters.columns.rows, 0, []
        for choice, ends in zip(
            edge.selection, ((rows.sources, rows.targets), (rows.targets, rows.sources)), strict=True
        ):
            if choice is not None:
                count, drawn = self._drawn(choice)
                total += count
                parts.append([end[drawn] for end in ends])
        near, far = (self._comm.allgather(np.concatenate(end)) for end in zip(*parts, strict=True))
        return _EdgeSample(self._comm.sum(total), {edge.source: near, edge.target: far})

    def _share(self, ends: np.ndarray, allowed: np.ndarray | None, population: int) -> float:
        if allowed is None:
            return 1.0
        hits = int(np.count_nonzero(at_positions(self._filters.columns, allowed, ends)))
        return (hits + population / self._vertices) / (len(ends) + 1)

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
        return JoinStatistics(
            rows, lambda edge, vertex: self._shares[edge, vertex], functools.cache(self._fan), spread
        )
