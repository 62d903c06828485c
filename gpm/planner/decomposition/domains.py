"""Where the vertices of a quotient may lie, and what the statistics say of such places."""

from gpm.pattern.masks import bits
from gpm.pattern.shape import Shape
from gpm.planner import costs
from gpm.planner.decomposition.tables import Way
from gpm.planner.estimates import Statistics


class Domains:
    """With `by_label`, a vertex needs only its label, and the first role with that label stands for it.

    That makes more parts equal than roles do. It finds no false match in a pruned graph either, unless
    pruning may have dropped a slot that the pattern forbids.
    """

    def __init__(self, shape: Shape, statistics: Statistics, slots: int, labels_suffice: bool) -> None:
        self._row_cost = costs.ROW_COST if slots <= costs.CACHED_SLOTS else costs.FAR_ROW_COST
        self.by_label = labels_suffice and all(len(ranges) == 1 for ranges in shape.ranges)
        roles = range(len(shape.ranges))
        first = [shape.ranges.index(shape.ranges[role]) if self.by_label else role for role in roles]
        self.of_vertex = [1 << first[role] for role in shape.role_of]
        self._clustering = statistics.clustering
        self._counts: dict[int, float] = {}
        for role in roles:
            self._counts[first[role]] = max(statistics.counts[role], self._counts.get(first[role], 1.0))
        self._fans: dict[tuple[int, int], tuple[float, float]] = {}  # a reached vertex's slots, and all
        for r, s in {(link.source_role, link.target_role) for link in shape.links if link.required}:
            fan = statistics.reached[r][s], statistics.counts[r] * statistics.mean[r][s]
            self._fans[first[r], first[s]] = max(fan, self._fans.get((first[r], first[s]), fan))
        self._widest = max(self._fans.values(), default=(1.0, 1.0))  # for a pair that no edge joins

    def count(self, domain: int) -> float:
        return min([self._counts[role] for role in bits(domain)])

    def slots(self, domain: int) -> float:
        """Of its candidates, to those of any role."""
        return sum(total for (role, _), (_, total) in self._fans.items() if role == bits(domain)[0])

    def way(self, slots: int, source: int, target: int, bare: bool = True) -> Way:
        fans = [self._fans[r, s] for r in bits(source) for s in bits(target) if (r, s) in self._fans]
        reached, total = min(fans, default=self._widest)
        return Way(
            slots, self.count(target), total, reached, self._clustering[bits(source)[0]], self._row_cost, bare
        )
