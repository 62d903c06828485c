"""Slices of rows that a search would otherwise look for again and again, found once in a linear sweep."""

import numpy as np

from gpm.cuda_kernels.plan import CUT_BITS, UNCUT
from gpm.cuda_kernels.pruning.edges import cut_rows
from gpm.partition.csr import Partition
from gpm.planner import costs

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
                visits > costs.FEWEST_VISITS
                and visits * costs.VERTICES_PER_VISIT > count
                and targets != (0, graph.size)
            )
            if not pays or 16 * (len(self.array) + count) > self._budget or graph.longest_row >> CUT_BITS:
                return UNCUT
            cuts = xp.empty(count, np.int64)
            graph.backend.launch(cut_rows, count, graph.rows, sources[0], *targets, cuts, cost=16)
            self._known[sources, targets] = len(self.array) - sources[0]
            self.array = xp.concatenate([self.array, cuts])
        return self._known[sources, targets]
