"""Slices of rows that a search would otherwise look for again and again, found once in a linear sweep."""

import numpy as np

from cuda_kernels.edges import cut_rows
from cuda_kernels.plan import CUT_BITS, UNCUT
from partition.csr import Partition

VERTICES_PER_VISIT = 3  # a sweep slices this many rows in the time of one random visit
FEWEST_VISITS = 4000  # to repay a launch

Range = tuple[int, int]


class Cuts:
    """For one query and one state of its graph."""

    def __init__(self, graph: Partition, budget: int) -> None:
        self._graph, self._budget = graph, budget
        self._known: dict[tuple[Range, Range], int] = {}
        self.array = graph.backend.xp.zeros(0, np.int64)

    def offset(self, sources: Range, targets: Range, visits: float) -> int:
        """What to add to a source vertex to find its slice of `targets` in `array`; UNCUT if not worth it."""
        graph, xp, count = self._graph, self._graph.backend.xp, sources[1] - sources[0]
        if (sources, targets) not in self._known:
            pays = (
                visits > FEWEST_VISITS and visits * VERTICES_PER_VISIT > count and targets != (0, graph.size)
            )
            if not pays or 16 * (len(self.array) + count) > self._budget or graph.longest_row >> CUT_BITS:
                return UNCUT
            cuts = xp.empty(count, np.int64)
            graph.backend.launch(cut_rows, count, graph.rows, sources[0], *targets, cuts, cost=16)
            self._known[sources, targets] = len(self.array) - sources[0]
            self.array = xp.concatenate([self.array, cuts])
        return self._known[sources, targets]
