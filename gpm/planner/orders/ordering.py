"""Chooses a matching order: the best of greedy ones from ever longer prefixes, while planning pays."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from gpm.pattern.masks import bits, mask_of, reachable, two_core
from gpm.pattern.subpattern import Subpattern
from gpm.planner import costs
from gpm.planner.estimates import Estimates, Statistics
from gpm.planner.orders.matching_order import MatchingOrder, Purpose, Wedge
from gpm.planner.orders.partial import PartialOrder, Setting

Prefix = tuple[int, ...]


class Means(NamedTuple):
    """What a search has to work with."""

    statistics: Statistics
    tables: bool = True  # of wedges, or with tokens the filters that stand for them
    marks: bool = False  # which test adjacency to an earlier vertex by one lookup
    cost_bound: float = math.inf  # a search that costs more will not be run, so it deserves no more planning
    check_clock: Callable[[], None] = lambda: None  # raises if the time is up
    twins_gains: Callable[[float], Sequence[float] | None] = lambda cost: None  # by role, for such a search
    speedup: float = 1  # of the search over the planning, which has only one thread


class Ordering:
    def __init__(self, subpattern: Subpattern, means: Means, goal: Purpose) -> None:
        self.subpattern, self.means = subpattern, means
        self.vertices = bits(subpattern.vertices)
        self.setting = Setting(
            subpattern=subpattern,
            estimates=Estimates(subpattern, means.statistics),
            goal=goal,
            related={vertex: subpattern.related(vertex) for vertex in self.vertices},
            cyclic=two_core(subpattern.adjacent, subpattern.vertices),
            latest_row=costs.LATEST_ROW if means.marks else 1.0,
        )

    def best(self, weighing: bool = False, wanted: float = math.inf) -> MatchingOrder:
        """The cheapest matching order found. With `weighing`, its wedge may stand in for its middle vertex.

        A search that stops after `wanted` mappings deserves less planning.
        """
        starts = self._starts(weighing)
        best = self._greedy(*next(starts))
        each = costs.PLANNING_COST * sum(1 + len(arms) for arms in self.setting.estimates.arms.values())
        for tried, start in enumerate(itertools.islice(starts, costs.MOST_ORDERS), 1):
            at_remaining_cost = min(self.means.cost_bound, best.cost_of(wanted)) / self.means.speedup
            if tried * each > min(costs.MOST_PLANNING, at_remaining_cost * costs.PLANNING_SHARE):
                break
            best = min(best, self._greedy(*start), key=lambda order: order.cost)
        return best

    def beginning_with(self, prefix: Prefix) -> MatchingOrder:
        return self._greedy(prefix, None)

    def _greedy(self, prefix: Prefix, wedge: Wedge | None) -> MatchingOrder:
        self.means.check_clock()
        order = PartialOrder(self.setting, prefix[0], wedge)
        for vertex in prefix[1:]:
            order.match(vertex)
        return order.finish()

    def _promise(self, root: int) -> float:
        """Less is better: few candidates, many edges, and a place on a cycle."""
        estimates = self.setting.estimates
        penalty = 1 if self.setting.cyclic >> root & 1 else costs.TREE_PENALTY
        return penalty * estimates.candidates[root] / max(1, len(estimates.arms[root])) ** 2

    def _starts(self, weighing: bool) -> Iterator[tuple[Prefix, Wedge | None]]:
        """The most promising first."""
        prefixes = [self.subpattern.seeds]
        if not self.subpattern.seeds:
            prefixes = [(root,) for root in sorted(self.vertices, key=self._promise)]
        yield from ((prefix, None) for prefix in prefixes)
        if self.means.tables:
            yield from ((prefix, wedge) for prefix in prefixes for wedge in self._wedges(prefix, weighing))
        while prefixes:
            shorter, prefixes = prefixes, []
            for prefix in itertools.chain.from_iterable(map(self._longer, shorter)):
                prefixes.append(prefix)
                yield prefix, None

    def _longer(self, prefix: Prefix) -> Iterator[Prefix]:
        """By a neighbour that leads on to others."""
        placed = mask_of(prefix)
        for vertex in bits(self.subpattern.vertices & ~placed):
            if self.subpattern.adjacent[vertex] & placed and self.setting.related[vertex] & ~placed:
                yield *prefix, vertex

    def _wedges(self, prefix: Prefix, weighing: bool) -> Iterator[Wedge]:
        """The paths of two steps from the root that lie on a longer cycle."""
        subpattern, root = self.subpattern, prefix[0]
        for middle in bits(subpattern.adjacent[root] & self.setting.cyclic & ~mask_of(prefix)):
            around = reachable(subpattern.adjacent, root, subpattern.vertices ^ 1 << middle)
            for far in bits(subpattern.adjacent[middle] & around & ~subpattern.adjacent[root] & ~(1 << root)):
                yield Wedge(middle, far, weighing and self._only_joins(middle, root, far))

    def _only_joins(self, middle: int, root: int, far: int) -> bool:
        """Whether nothing is asked of the middle but one link to each of the two, so that a count will do."""
        subpattern, links = self.subpattern, self.subpattern.links[middle]
        ordered = (subpattern.lower[middle] | subpattern.upper[middle]) >> far & 1
        alone = self.setting.related[middle] == 1 << root | 1 << far
        return alone and len(links[root]) == len(links[far]) == 1 and not ordered
