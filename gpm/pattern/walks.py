"""Chooses the order in which a search matches a template's vertices, by estimated cost.

Costs are roughly nanoseconds on one core. A greedy walk is tried from ever longer prefixes, for as
long as planning stays a small share of the best cost so far.
"""

import enum
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpm.pattern.symmetry import bits
from gpm.pattern.tails import groups_of
from gpm.pattern.template import Template

OPEN_COST = 60.0  # to find a row's slice
SCAN_COST = 1.5  # per slot
MATCH_COST = 40.0  # per partial match
DROP_COST = 20.0  # to test a matched vertex against a tail set
TABLE_COST = 4.0  # per wedge
PLANNING_COST = 5_000.0  # per vertex and arm of one greedy walk
MOST_PLANNING = 3e8  # planning cannot be cut short by a timeout
PLANNING_SHARE = 0.05
MOST_WALKS = 200
SUREST_CLOSURE = 0.6
LATEST_ROW = 8.0  # scanning the latest vertex's row saves marking it, unless it is so many times longer
TABLE = -1  # in `Walk.visits`, the rows that the wedge table scans
LONGER_CYCLE = 0.7  # closes less often than a triangle
TREE_PENALTY = 16.0  # cycles fail sooner than trees, so they go first


class Goal(enum.Enum):
    LIST = "every vertex is matched"
    COUNT = "tails are only counted"
    MERGE = "a vertex that no later one needs does not multiply the tokens"


class Statistics(NamedTuple):
    """By role: candidates, and their neighbours that can play each other role."""

    counts: Sequence[int]
    mean: Sequence[Sequence[float]]
    reached: Sequence[Sequence[float]]  # the mean over vertices reached by an edge, which favours hubs
    clustering: Sequence[float]  # for a reached vertex: the chance that two such neighbours are adjacent,
    viable: Sequence[float]  # and that it has a neighbour for every role that it needs one for
    horizon: float = math.inf  # a search that costs more will not be run, so it deserves no more planning


class Wedge(NamedTuple):
    """A path root, middle, far end. Its table screens the far end, or stands in for the middle."""

    middle: int
    far: int
    weighs: bool = False


class Walk(NamedTuple):
    template: Template
    levels: tuple[int, ...]
    anchors: dict[int, int]  # by vertex, the neighbour whose row is scanned
    tails: int
    wedge: Wedge | None
    wedges: float  # per root
    cost: float
    matches: float  # mappings, before any symmetry is broken
    visits: dict[int, float]  # by vertex, how often its candidates are looked for

    def cost_of(self, wanted: float) -> float:
        """The cost of finding only so many mappings."""
        return self.cost if self.matches <= wanted else self.cost / self.matches * wanted


class Planner:
    def __init__(
        self, template: Template, statistics: Statistics, goal: Goal, wedges: bool = True, marks: bool = False
    ) -> None:
        """With `marks`, the search tests adjacency to earlier vertices by one lookup."""
        self.template, self.goal, self.wedges = template, goal, wedges
        self.latest_row = LATEST_ROW if marks else 1.0
        self.vertices = list(bits(template.vertices))
        self.related = {v: template.related(v) for v in self.vertices}
        self.cyclic = _two_core(template)
        counts, mean, reached, clustering, _, self.horizon = statistics
        self.clustering = {v: clustering[template.roles[v].bit_length() - 1] for v in self.vertices}
        self.candidates = {v: min(counts[role] for role in bits(template.roles[v])) for v in self.vertices}
        # By vertex: each neighbour, the slots to it from any vertex and from a reached one, and the
        # chance that two reached vertices are adjacent.
        self.arms: dict[int, list[tuple[int, float, float, float]]] = {v: [] for v in self.vertices}
        for v in self.vertices:
            for w, ((_, required, r, s), *_) in template.links[v].items():
                if required:
                    closure = reached[r][s] * reached[s][r] / max(1.0, counts[r] * mean[r][s])
                    self.arms[v].append((w, mean[r][s], reached[r][s], min(SUREST_CLOSURE, closure)))

    def best(self, weighing: bool = False, wanted: float = math.inf) -> Walk:
        """The cheapest walk found. With `weighing`, its wedge may stand in for its middle vertex.

        A search that stops after `wanted` mappings deserves less planning.
        """
        starts = self._starts(weighing)
        best = self.greedy(*next(starts))
        each = PLANNING_COST * sum(1 + len(arms) for arms in self.arms.values())
        for tried, start in enumerate(itertools.islice(starts, MOST_WALKS), 1):
            if tried * each > min(MOST_PLANNING, min(self.horizon, best.cost_of(wanted)) * PLANNING_SHARE):
                break
            best = min(best, self.greedy(*start), key=lambda walk: walk.cost)
        return best

    def _starts(self, weighing: bool) -> Iterator[tuple[tuple[int, ...], Wedge | None]]:
        template = self.template

        def promise(v: int) -> float:
            penalty = 1 if self.cyclic >> v & 1 else TREE_PENALTY
            return penalty * self.candidates[v] / max(1, len(self.arms[v])) ** 2

        prefixes = [template.seeds] if template.seeds else [(v,) for v in sorted(self.vertices, key=promise)]
        yield from ((prefix, None) for prefix in prefixes)
        for prefix in prefixes if self.wedges else ():
            yield from ((prefix, wedge) for wedge in self._wedges(prefix, weighing))
        while prefixes:
            longer = []
            for prefix in prefixes:
                placed = sum(1 << v for v in prefix)
                for w in self.vertices:
                    if template.adjacent[w] & placed and not placed >> w & 1 and self.related[w] & ~placed:
                        longer.append((*prefix, w))
                        yield longer[-1], None
            prefixes = longer

    def _wedges(self, prefix: tuple[int, ...], weighing: bool) -> Iterator[Wedge]:
        template, root = self.template, prefix[0]
        for middle in bits(template.adjacent[root] & self.cyclic):
            reached = _reach(template, root, template.vertices ^ 1 << middle)
            for far in bits(template.adjacent[middle] & reached & ~template.adjacent[root] & ~(1 << root)):
                if middle not in prefix:
                    links = template.links[middle]
                    simple = (
                        self.related[middle] == 1 << root | 1 << far and len(links[root] + links[far]) == 2
                    )
                    ordered = (template.lower[middle] | template.upper[middle]) >> far & 1
                    yield Wedge(middle, far, weighing and simple and not ordered)

    def _fans(self, v: int, w: int) -> tuple[float, float]:
        return next((mean, reached) for other, mean, reached, _ in self.arms[v] if other == w)

    def _crowding(self, v: int, w: int, other: int) -> float:
        """The chance that a community closes the edge from v to w, which `other` is adjacent to already."""
        chance = min(SUREST_CLOSURE, self.clustering[v], self.clustering[w], self.clustering[other])
        return chance if self.template.adjacent[v] >> other & 1 else chance * LONGER_CYCLE

    def greedy(self, prefix: tuple[int, ...], wedge: Wedge | None) -> Walk:
        """Start with `prefix`, then always match the vertex that multiplies the partial matches least."""
        template, goal, related = self.template, self.goal, self.related
        unplaced, levels, tails, bordering = template.vertices, [], 0, 0
        anchors: dict[int, int] = {}
        scan: dict[int, float] = {}  # by vertex next to the walk: slots to scan, and candidates found
        growth: dict[int, float] = {}
        narrowest: dict[int, tuple[float, float]] = {}  # the least fan to it so far, and that arm's closure
        visits: dict[int, float] = {}  # by vertex: the partial matches when it was matched or counted
        looks: dict[int, float] = {}
        rows = matches = float(self.candidates[prefix[0]])
        cost, wedges, held = rows * MATCH_COST, 0.0, -1
        if wedge:
            held, far, weighs = wedge
            first, first_reached = self._fans(prefix[0], held)
            wedges = first * self._fans(held, far)[1]
            cost += rows * (first * OPEN_COST + wedges * TABLE_COST)
            looks[TABLE] = rows * first
            # A walk meets the root and the far end through other edges, so it favours their hubs.
            back, back_reached = self._fans(far, held)
            paths = wedges / max(1, self.candidates[far]) * first_reached / first * back_reached / back
            paths = max(paths, 2 * min(self.clustering[v] for v in (prefix[0], held, far)))
            if weighs:
                unplaced ^= 1 << held

        def take(v: int, multiplies: bool) -> None:
            nonlocal rows, matches, cost, unplaced, held
            found = growth.pop(v)
            cost += rows * (OPEN_COST + (scan[v] * SCAN_COST if multiplies or found < scan[v] else 0))
            if wedge and v == far:
                cost += 0 if multiplies else rows * scan[v] * SCAN_COST
                matches *= paths * found if weighs else found
                found *= min(1.0, paths)
                held = held if weighs else -1
            else:
                matches *= found
                if wedge and v == wedge.middle:  # the screen has done this filtering already
                    found /= max(1e-9, min(1.0, paths))
            visits[v] = looks[v] = rows
            rows *= found if multiplies else min(1.0, found)
            cost += rows * MATCH_COST * multiplies
            unplaced ^= 1 << v

        def spread(v: int) -> None:
            nonlocal bordering
            bordering |= template.adjacent[v]
            levels.append(v)
            visits[v] = rows
            for w, _, reached, closure in self.arms[levels[0]] if len(levels) == 2 else ():
                if w in growth:  # from here on, a root counts once for each of its edges
                    growth[w], scan[w], narrowest[w] = reached, reached, (reached, closure)
            for w, mean, reached, closure in self.arms[v]:
                if unplaced >> w & 1:
                    fan = mean if len(levels) == 1 else reached
                    crowded = self._crowding(v, w, anchors[w]) if w in growth else 0.0
                    if w not in growth or fan < scan[w] * self.latest_row:
                        scan[w], anchors[w] = fan, v
                    if w not in growth:
                        growth[w], narrowest[w] = fan, (fan, closure)
                    elif fan < narrowest[w][0]:
                        growth[w] *= fan / narrowest[w][0] * max(crowded, narrowest[w][1])
                        narrowest[w] = fan, closure
                    else:
                        growth[w] *= max(crowded, closure)

        def urgency(v: int) -> float:
            if v == held:
                return float("inf")
            if not related[v] & unplaced:  # it leads nowhere: now if it filters, else last
                return growth[v] if growth[v] < 1 else 1e200 * growth[v]
            closing = (template.adjacent[v] & bordering & unplaced).bit_count()
            return growth[v] * (1 if self.cyclic >> v & 1 else TREE_PENALTY) / (1 + 2 * closing)

        unplaced ^= 1 << prefix[0]
        spread(prefix[0])
        for v in prefix[1:]:
            take(v, True)
            spread(v)
        while unplaced:
            if goal is not Goal.LIST:
                for v in [v for v in growth if not related[v] & unplaced and v != held]:
                    if goal is Goal.COUNT:
                        take(v, False)
                        tails |= 1 << v
                    elif not template.distinct[v] & unplaced:
                        take(v, False)
                        levels.append(v)
            if unplaced:
                v = min(growth, key=urgency)
                take(v, True)
                spread(v)

        clashing = tails & ~(1 << far) if wedge and weighs else tails
        while True:
            groups = groups_of(template, clashing)
            unwieldy = [members for group in groups if not group.tractable for members in group.classes]
            if not unwieldy:
                break
            v = min(unwieldy, key=lambda members: (len(members), scan[members[0]]))[-1]
            tails, clashing = tails ^ 1 << v, clashing ^ 1 << v
            levels.append(v)
            cost += rows * OPEN_COST
            rows = visits[v] = rows * max(1.0, scan[v])
            cost += rows * MATCH_COST
        for group in groups:
            firsts = [members[0] for members in group.classes]
            for v in firsts:
                colliders = bits(template.distinct[v] & ~tails)
                cost += DROP_COST * sum(max(visits[v], visits.get(w, 0)) for w in colliders)
            for v, w in itertools.combinations(firsts, 2):
                cost += max(visits[v], visits[w]) * (OPEN_COST + min(scan[v], scan[w]) * SCAN_COST)
        return Walk(template, tuple(levels), anchors, tails, wedge, wedges, cost, matches, looks)


def _reach(template: Template, start: int, allowed: int) -> int:
    reached, frontier = 0, 1 << start
    while frontier:
        reached |= frontier
        for v in bits(frontier):
            frontier |= template.adjacent[v]
        frontier &= allowed & ~reached
    return reached


def _two_core(template: Template) -> int:
    """The vertices on or between cycles."""
    core = template.vertices
    while leaves := sum(1 << v for v in bits(core) if (template.adjacent[v] & core).bit_count() < 2):
        core ^= leaves
    return core
