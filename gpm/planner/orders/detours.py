"""Other matching orders for the seeds that a search for witnesses has put off.

Estimates describe the average seed, and these are not average. What is known of them is their *obstacle*:
the pattern vertex beyond which most did not get.
"""

from typing import NamedTuple

from gpm.pattern.masks import bits, mask_of
from gpm.pattern.subpattern import Subpattern
from gpm.pattern.symmetry import Symmetry
from gpm.planner.estimates import Statistics
from gpm.planner.orders.matching_order import MatchingOrder, Purpose
from gpm.planner.orders.ordering import Means, Ordering, Prefix


class Obstacle(NamedTuple):
    order: MatchingOrder
    depth: int

    def with_ancestors(self) -> Prefix:
        """The matching order up to it, less the depths on which its candidates do not depend."""
        subpattern, depths = self.order.subpattern, self.order.vertices[: self.depth + 1]
        needed = mask_of(subpattern.seeds) | 1 << depths[-1]
        for depth in reversed(range(len(depths))):
            if needed >> depths[depth] & 1:
                needed |= subpattern.adjacent[depths[depth]] & mask_of(depths[:depth])
        return tuple(vertex for vertex in depths if needed >> vertex & 1)

    def by_shortest_path(self) -> Prefix:
        subpattern = self.order.subpattern
        paths: dict[int, Prefix] = dict.fromkeys(subpattern.seeds, subpattern.seeds)
        reached = list(subpattern.seeds)
        for vertex in reached:
            for other in bits(subpattern.adjacent[vertex] & ~mask_of(reached)):
                paths[other] = *paths[vertex], other
                reached.append(other)
        return paths[self.order.vertices[self.depth]]


class Detours(NamedTuple):
    subpattern: Subpattern  # with its seeds, and no symmetry broken beyond them
    symmetry: Symmetry
    statistics: Statistics
    marks: bool

    def order(self, restart: int, obstacle: Obstacle, for_twins: bool) -> MatchingOrder:
        """In turn, one that closes cycles as soon as it can, and two that hurry to the obstacle."""
        prefixes = obstacle.by_shortest_path(), self.subpattern.seeds, obstacle.with_ancestors()
        ordering = Ordering(self.subpattern, Means(self.statistics, marks=self.marks), Purpose.LIST)
        order = ordering.beginning_with(prefixes[restart % len(prefixes)])
        if for_twins:
            return order
        return order._replace(subpattern=self.subpattern.broken(self.symmetry, order.vertices)[0])
