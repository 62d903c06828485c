"""Other walks for the seeds that a search for witnesses has put off.

Estimates describe the average seed, and these are not average. What is known of them is their *obstacle*:
the pattern vertex beyond which most did not get.
"""

from typing import NamedTuple

from gpm.pattern.masks import bits, mask_of
from gpm.pattern.subpattern import Subpattern
from gpm.pattern.symmetry import Symmetry
from gpm.planner.estimates import Statistics
from gpm.planner.orders.ordering import Means, Ordering, Prefix
from gpm.planner.orders.walks import Purpose, Walk


class Obstacle(NamedTuple):
    walk: Walk
    level: int

    def with_ancestors(self) -> Prefix:
        """The walk up to it, less the levels on which its candidates do not depend."""
        subpattern, levels = self.walk.subpattern, self.walk.levels[: self.level + 1]
        needed = mask_of(subpattern.seeds) | 1 << levels[-1]
        for depth in reversed(range(len(levels))):
            if needed >> levels[depth] & 1:
                needed |= subpattern.adjacent[levels[depth]] & mask_of(levels[:depth])
        return tuple(vertex for vertex in levels if needed >> vertex & 1)

    def by_shortest_path(self) -> Prefix:
        subpattern = self.walk.subpattern
        paths: dict[int, Prefix] = dict.fromkeys(subpattern.seeds, subpattern.seeds)
        reached = list(subpattern.seeds)
        for vertex in reached:
            for other in bits(subpattern.adjacent[vertex] & ~mask_of(reached)):
                paths[other] = *paths[vertex], other
                reached.append(other)
        return paths[self.walk.levels[self.level]]


class Detours(NamedTuple):
    subpattern: Subpattern  # with its seeds, and no symmetry broken beyond them
    symmetry: Symmetry
    statistics: Statistics
    marks: bool

    def walk(self, attempt: int, obstacle: Obstacle, for_twins: bool) -> Walk:
        """In turn, one that closes cycles as soon as it can, and two that hurry to the obstacle."""
        prefixes = obstacle.by_shortest_path(), self.subpattern.seeds, obstacle.with_ancestors()
        ordering = Ordering(self.subpattern, Means(self.statistics, marks=self.marks), Purpose.LIST)
        walk = ordering.beginning_with(prefixes[attempt % len(prefixes)])
        if for_twins:
            return walk
        return walk._replace(subpattern=self.subpattern.broken(self.symmetry, walk.levels)[0])
