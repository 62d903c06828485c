"""Builds one matching order greedily, a vertex at a time, and keeps count of its cost."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from gpm.pattern.masks import bits
from gpm.pattern.subpattern import Subpattern
from gpm.planner import costs
from gpm.planner.estimates import Estimates
from gpm.planner.orders.matching_order import TABLE, MatchingOrder, Purpose, Wedge
from gpm.planner.orders.tails import TailGroup, groups_of

LAST = 1e200  # scales the urgency of a vertex that should come after all others


class Setting(NamedTuple):
    """What all the matching orders of one subpattern share."""

    subpattern: Subpattern
    estimates: Estimates
    goal: Purpose
    related: Mapping[int, int]  # `Subpattern.related`, by vertex
    cyclic: int  # the vertices on or between cycles
    latest_row: float  # how much longer than another the latest vertex's row may be, and still be scanned


class PartialOrder:
    def __init__(self, setting: Setting, root: int, wedge: Wedge | None) -> None:
        self.setting, self.subpattern, self.estimates = setting, setting.subpattern, setting.estimates
        self.wedge = wedge
        self.unplaced = self.subpattern.vertices ^ 1 << root
        self.vertices: list[int] = []
        self.tails = 0
        self.bordering = 0  # the neighbours of those placed

        # By vertex next to those placed
        self.pivots: dict[int, int] = {}
        self.scan: dict[int, float] = {}  # the slots to scan
        self.growth: dict[int, float] = {}  # the candidates among them; only while it is unplaced
        self.narrowest: dict[int, tuple[float, float]] = {}  # the least fan to it, and that arm's closure

        # By placed vertex: the partial matches before it, and those once it is matched or counted
        self.before: dict[int, float] = {}
        self.after: dict[int, float] = {}

        self.visited = self.matches = float(self.estimates.candidates[root])  # and those they stand for
        self.cost = self.visited * costs.MATCH_COST
        self.wedges = self.paths = 0.0  # from a root, and between a root and a far end
        self.held: int | None = None  # the wedge's middle, which waits for the far end
        if wedge:
            self._build_table(root, wedge)
        self._spread(root)

    def _build_table(self, root: int, wedge: Wedge) -> None:
        middles = self.estimates.arms[root][wedge.middle].mean
        self.wedges = self.estimates.wedges(root, wedge.middle, wedge.far)
        self.paths = self.estimates.wedges_between(root, wedge.middle, wedge.far)
        self.cost += self.visited * (middles * costs.OPEN_COST + self.wedges * costs.TABLE_COST)
        self.before[TABLE] = self.visited * middles
        self.held = wedge.middle
        if wedge.weighs:
            self.unplaced ^= 1 << wedge.middle

    def match(self, vertex: int) -> None:
        """Place a vertex at the next depth."""
        self._place(vertex, multiplies=True)
        self._spread(vertex)

    def _place(self, vertex: int, multiplies: bool) -> None:
        """Pay for finding a vertex's candidates, which are only counted unless it `multiplies`."""
        found, scan, wedge = self.growth.pop(vertex), self.scan[vertex], self.wedge
        scanning = scan * costs.SCAN_COST if multiplies or found < scan else 0
        self.cost += self.visited * (costs.OPEN_COST + scanning)
        if wedge and vertex == wedge.far and not multiplies:
            self.cost += self.visited * scan * costs.SCAN_COST
        stood_for, passing = self._through_table(vertex, found)
        self.matches *= stood_for
        if wedge and vertex == wedge.far and not wedge.weighs:
            self.held = None
        self.before[vertex] = self.after[vertex] = self.visited
        self.unplaced ^= 1 << vertex
        if multiplies:
            self.visited *= passing
            self.cost += self.visited * costs.MATCH_COST
        else:
            self.visited *= min(1.0, passing)

    def _through_table(self, vertex: int, found: float) -> tuple[float, float]:
        """The matches that so many candidates stand for, and how many candidates are left to visit."""
        wedge = self.wedge
        if wedge and vertex == wedge.far:
            return self.paths * found if wedge.weighs else found, found * min(1.0, self.paths)
        if wedge and vertex == wedge.middle:  # the filter has done this filtering already
            return found, found / max(1e-9, min(1.0, self.paths))
        return found, found

    def _spread(self, vertex: int) -> None:
        """Revise what is expected of the unplaced neighbours of a vertex just placed."""
        arms, growth, scan, narrowest = self.estimates.arms, self.growth, self.scan, self.narrowest
        self.bordering |= self.subpattern.adjacent[vertex]
        self.vertices.append(vertex)
        self.after[vertex] = self.visited
        if len(self.vertices) == 2:  # from here on, a root counts once for each of its edges
            for other, arm in arms[self.vertices[0]].items():
                if other in growth:
                    growth[other] = scan[other] = arm.reached
                    narrowest[other] = arm.reached, arm.closure
        for other, arm in arms[vertex].items():
            if not self.unplaced >> other & 1:
                continue
            fan = arm.mean if len(self.vertices) == 1 else arm.reached
            if other not in growth:
                growth[other] = scan[other] = fan
                self.pivots[other], narrowest[other] = vertex, (fan, arm.closure)
                continue
            crowded = self.estimates.crowding(vertex, other, self.pivots[other])
            if fan < scan[other] * self.setting.latest_row:
                scan[other], self.pivots[other] = fan, vertex
            least_fan, its_closure = narrowest[other]
            if fan < least_fan:
                growth[other] *= fan / least_fan * max(crowded, its_closure)
                narrowest[other] = fan, arm.closure
            else:
                growth[other] *= max(crowded, arm.closure)

    def _urgency(self, vertex: int) -> float:
        """The vertex with the least goes next."""
        if vertex == self.held:
            return math.inf
        growth = self.growth[vertex]
        if not self.setting.related[vertex] & self.unplaced:  # it leads nowhere: now if it filters, else last
            return growth if growth < 1 else LAST * growth
        closing = (self.subpattern.adjacent[vertex] & self.bordering & self.unplaced).bit_count()
        return growth * (1 if self.setting.cyclic >> vertex & 1 else costs.TREE_PENALTY) / (1 + 2 * closing)

    def _count_leaves(self) -> None:
        """Place the vertices that no unplaced one depends on, without multiplying the partial matches."""
        related = self.setting.related
        for vertex in [v for v in self.growth if not related[v] & self.unplaced and v != self.held]:
            if self.setting.goal is Purpose.COUNT:
                self._place(vertex, multiplies=False)
                self.tails |= 1 << vertex
            elif not self.subpattern.distinct[vertex] & self.unplaced:
                self._place(vertex, multiplies=False)
                self.vertices.append(vertex)

    def _tractable_groups(self) -> list[TailGroup]:
        """Place tails until the rest can be counted by inclusion-exclusion."""
        weighed = 1 << self.wedge.far if self.wedge and self.wedge.weighs else 0
        while True:
            groups = groups_of(self.subpattern, self.tails & ~weighed)
            unwieldy = [members for group in groups if not group.tractable for members in group.classes]
            if not unwieldy:
                return groups
            vertex = min(unwieldy, key=lambda members: (len(members), self.scan[members[0]]))[-1]
            self.tails ^= 1 << vertex
            self.vertices.append(vertex)
            self.cost += self.visited * costs.OPEN_COST
            self.visited = self.after[vertex] = self.visited * max(1.0, self.scan[vertex])
            self.cost += self.visited * costs.MATCH_COST

    def _pay_for_collisions(self, group: TailGroup) -> None:
        after, scan, firsts = self.after, self.scan, [members[0] for members in group.classes]
        for tail in firsts:
            colliders = bits(self.subpattern.distinct[tail] & ~self.tails)
            self.cost += costs.DROP_COST * sum(max(after[tail], after.get(other, 0)) for other in colliders)
        for one, other in itertools.combinations(firsts, 2):
            intersection = costs.OPEN_COST + min(scan[one], scan[other]) * costs.SCAN_COST
            self.cost += max(after[one], after[other]) * intersection

    def finish(self) -> MatchingOrder:
        """Go on by always matching the vertex that multiplies the partial matches least."""
        while self.unplaced:
            if self.setting.goal is not Purpose.LIST:
                self._count_leaves()
            if self.unplaced:
                self.match(min(self.growth, key=self._urgency))
        for group in self._tractable_groups():
            self._pay_for_collisions(group)
        return MatchingOrder(
            subpattern=self.subpattern,
            vertices=tuple(self.vertices),
            pivots=self.pivots,
            visits=self.before,
            tails=self.tails,
            wedge=self.wedge,
            wedges=self.wedges,
            cost=self.cost,
            matches=self.matches,
        )
