"""Other walks for the seeds that a search for witnesses has put off.

Estimates describe the average seed, and these are not average. What is known of them is their *obstacle*:
the pattern vertex beyond which most did not get.
"""

from typing import NamedTuple

from gpm.pattern.masks import bits, mask_of
from gpm.pattern.plans.estimates import Statistics
from gpm.pattern.plans.ordering import Means, Ordering, Prefix
from gpm.pattern.plans.walks import Goal, Walk
from gpm.pattern.symmetry import Symmetry
from gpm.pattern.template import Template


class Obstacle(NamedTuple):
    walk: Walk
    level: int

    def with_ancestors(self) -> Prefix:
        """The walk up to it, less the levels on which its candidates do not depend."""
        template, levels = self.walk.template, self.walk.levels[: self.level + 1]
        needed = mask_of(template.seeds) | 1 << levels[-1]
        for depth in reversed(range(len(levels))):
            if needed >> levels[depth] & 1:
                needed |= template.adjacent[levels[depth]] & mask_of(levels[:depth])
        return tuple(vertex for vertex in levels if needed >> vertex & 1)

    def by_shortest_path(self) -> Prefix:
        template = self.walk.template
        paths: dict[int, Prefix] = dict.fromkeys(template.seeds, template.seeds)
        reached = list(template.seeds)
        for vertex in reached:
            for other in bits(template.adjacent[vertex] & ~mask_of(reached)):
                paths[other] = *paths[vertex], other
                reached.append(other)
        return paths[self.walk.levels[self.level]]


class Detours(NamedTuple):
    template: Template  # with its seeds, and no symmetry broken beyond them
    symmetry: Symmetry
    statistics: Statistics
    marks: bool

    def walk(self, attempt: int, obstacle: Obstacle, for_twins: bool) -> Walk:
        """In turn, one that closes cycles as soon as it can, and two that hurry to the obstacle."""
        prefixes = obstacle.by_shortest_path(), self.template.seeds, obstacle.with_ancestors()
        ordering = Ordering(self.template, Means(self.statistics, marks=self.marks), Goal.LIST)
        walk = ordering.beginning_with(prefixes[attempt % len(prefixes)])
        if for_twins:
            return walk
        return walk._replace(template=self.template.broken(self.symmetry, walk.levels)[0])
