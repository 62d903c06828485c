"""Turns a matching order into the tables that kernels read (see cuda_kernels/plan.py)."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.engine.encoding.query import as_masks
from gpm.engine.execution import Overflow
from gpm.engine.pruning.candidates import Candidates
from gpm.pattern.masks import bits
from gpm.planner import costs
from gpm.planner.orders.matching_order import TABLE, MatchingOrder
from gpm.planner.orders.tails import TailGroup, groups_of

MARK_BITS = 8
STEPS_PER_MATCH, STEPS_PER_ACTION, STEPS_PER_DIVISION = 12, 4, 4
ROOT = 1 << 0  # as a mask of depths


class Aids(NamedTuple):
    """What a depth-first search has beside the graph."""

    marks: bool = False
    table: bool = False
    table_delay: int = 0
    sizes: bool = False  # remembered sizes of tail sets


NO_AIDS = Aids()


def _deepest(depths: int) -> int:
    return depths.bit_length() - 1


class Encoder:
    """`steps` and `depth_of` stay readable on the host, for the searchers that size buffers by them."""

    def __init__(
        self, order: MatchingOrder, candidates: Candidates, modulus: int = 0, confirms: int = 0
    ) -> None:
        """A witness confirms the roles of the subpattern vertices in the mask `confirms`."""
        self.order, self.subpattern, self.candidates, self.modulus = (
            order,
            order.subpattern,
            candidates,
            modulus,
        )
        self.certain = candidates.certain
        self.depth_of = {vertex: depth for depth, vertex in enumerate(order.vertices)}
        self.steps: list[list[int]] = []
        self.visits: list[float] = []  # by step
        self.links: list[tuple[int, int]] = []
        self.actions: list[list[P.Action]] = [[] for _ in order.vertices]  # by depth
        self.terms: list[int] = []
        self.registers = 0
        self.repeated: int | None = None  # the step of a tail set whose sizes are worth remembering
        self.tested = 0  # depths whose neighbours some step or action tests for
        earlier = 0
        for vertex in order.vertices:
            step = self._step([vertex], earlier)
            step[P.RESERVE] = self._reserve(vertex, earlier)
            step[P.CONFIRMS] = self.subpattern.roles[vertex] if confirms >> vertex & 1 else 0
            earlier |= 1 << vertex
        self.core = earlier
        for group in groups_of(self.subpattern, order.tails):
            self._count(group)

    def _depths(self, vertices: int) -> int:
        """A mask of subpattern vertices, as one of depths."""
        depths = 0
        for vertex in bits(vertices):
            depths |= 1 << self.depth_of[vertex]
        return depths

    def _step(self, vertices: Sequence[int], earlier: int) -> list[int]:
        """Add the step whose candidates suit all of `vertices`, given the `earlier` ones."""
        subpattern, plain, wedge = self.subpattern, self.candidates.query.plain, self.order.wedge
        roles = lower = upper = 0
        distinct = earlier
        links: dict[int, dict[int, bool]] = {}  # by depth and kind, whether the link is required
        for vertex in vertices:
            roles |= subpattern.roles[vertex]
            lower, upper = lower | subpattern.lower[vertex], upper | subpattern.upper[vertex]
            distinct &= subpattern.distinct[vertex]
            for other in subpattern.links[vertex]:
                if earlier >> other & 1:
                    kinds = links.setdefault(self.depth_of[other], {})
                    for link in subpattern.links[other][vertex]:
                        kinds[link.kind] = link.required
        step = [0] * P.STEP_COLUMNS
        step[P.LOW], step[P.HIGH] = self.candidates.range_of(roles)
        step[P.ROLES] = roles & ~self.certain
        if lower | upper:
            step[P.ABOVE], step[P.BELOW] = self._depths(lower & earlier), self._depths(upper & earlier)
        step[P.DISTINCT] = self._depths(distinct)
        step[P.FIRST_LINK] = len(self.links)
        for depth, kinds in links.items():
            self.links += [(depth, kind) for kind in kinds]
            step[P.LINKED] |= 1 << depth
            if any(kinds.values()):
                step[P.PARENTS] |= 1 << depth
            if len(kinds) > 1 or not plain[next(iter(kinds))]:
                step[P.CODED] |= 1 << depth
        step[P.LAST_LINK] = len(self.links)
        if links:
            step[P.PIVOT] = max([self.depth_of[self.order.pivots[vertex]] for vertex in vertices])
        if len(links) > 1:
            self.tested |= step[P.LINKED]
        if wedge and wedge.far in vertices:
            step[P.TABLE] = P.WEIGH if wedge.weighs else P.FILTER
        self.steps.append(step)
        self.visits.append(max([self.order.visits.get(vertex, 0) for vertex in vertices]))
        return step

    def _reserve(self, vertex: int, earlier: int) -> int:
        """The later vertices that must come after this one in the very same slice."""
        subpattern = self.subpattern
        if not (subpattern.injective and subpattern.upper[vertex] and earlier):
            return 0
        parents, upper = subpattern.adjacent[vertex] & earlier, subpattern.upper[vertex] & earlier
        return sum(
            1
            for other in bits(subpattern.upper[vertex] & ~earlier)
            if subpattern.roles[other] == subpattern.roles[vertex]
            and not parents & ~subpattern.adjacent[other]
            and not upper & ~subpattern.upper[other]
        )

    def _act(self, depth: int, action: P.Action) -> int:
        """Add an action, and return the new register that it writes."""
        self.actions[depth].append(action)
        self.registers += 1
        return self.registers - 1

    def _scan(self, vertex: int, depth: int) -> float:
        """The slots expected from a depth's vertex to a vertex's candidates."""
        role_of, reached = self.candidates.query.role_of, self.candidates.statistics.reached
        return (
            reached[role_of[self.order.vertices[depth]]][role_of[vertex]]
            * self.candidates.execution.tuning.effort
        )

    def _count(self, group: TailGroup) -> None:
        """Add the sets of a group of tails, the actions that measure them, and its polynomial.

        A set is the intersection of some classes of tails, and is named by the mask of those.
        """
        measured: dict[int, int] = {}  # by set, the register of its size,
        final: dict[int, int] = {}  # and of its size without the matched vertices
        culprits = 0  # the conflict set if the product is 0
        for classes in sorted({classes for monomial in group.polynomial for classes in monomial}):
            tails = [group.classes[index][0] for index in bits(classes)]
            least = len(group.classes[classes.bit_length() - 1]) if len(tails) == 1 else 0
            without_first_class = classes & (classes - 1)
            measure = self._measure(tails, least, superset=measured.get(without_first_class, -1))
            measured[classes], final[classes] = measure.target, self._drop_colliders(measure)
            culprits |= measure.culprits | self.steps[measure.set][P.DISTINCT]
        start = len(self.terms)
        for monomial, coefficient in group.polynomial.items():
            if not self.modulus and abs(coefficient) >= P.WEIGHT_LIMIT:
                raise Overflow
            coefficient = coefficient % self.modulus if self.modulus else coefficient
            self.terms += [coefficient, len(monomial), *(final[classes] for classes in monomial)]
        factor = P.Action(P.FACTOR, source=start, target=len(self.terms), least=1, culprits=culprits)
        self._act(_deepest(culprits), factor)

    def _measure(self, tails: list[int], least: int, superset: int) -> P.Action:
        """Add a set's step, and the action that finds its size at the last depth that decides it."""
        index, step = len(self.steps), self._step(tails, self.core)
        deciding = step[P.LINKED] | step[P.ABOVE] | step[P.BELOW] | (ROOT if step[P.TABLE] else 0)
        ready = _deepest(deciding)
        action = P.Action(
            P.SIZE, set=index, source=superset, target=self.registers, least=least, culprits=deciding
        )
        self._act(ready, action)
        recurs = ready > 1 and deciding == 1 << ready | ROOT  # the depths between do not change it
        if (
            recurs
            and self.visits[index] > costs.FEWEST_VISITS
            and self._scan(tails[0], ready) >= costs.WORTH_REMEMBERING
        ):
            self.repeated = index
        return action

    def _drop_colliders(self, measure: P.Action) -> int:
        """Take each matched vertex that may lie in a set off its size. Returns the last register."""
        step, size = self.steps[measure.set], measure.target
        for depth in bits(step[P.DISTINCT]):
            adjacent = self._depths(self.subpattern.adjacent[self.order.vertices[depth]] & self.core)
            unsure = step[P.LINKED] & ~(adjacent & step[P.PARENTS] & ~step[P.CODED])  # links left to test
            self.tested |= unsure
            drop = P.Action(
                P.DROP,
                set=measure.set,
                source=size,
                target=self.registers,
                collider=depth,
                unsure=unsure,
                least=measure.least,
            )
            size = self._act(max(_deepest(measure.culprits), depth), drop)
        return size

    def _table_steps(self) -> list[list[int]]:
        """The wedge's middle and far end, each with one link and only the root's bounds."""
        subpattern, steps, root = self.subpattern, [], self.order.vertices[0]
        assert self.order.wedge is not None
        middle, far = self.order.wedge.middle, self.order.wedge.far
        for source, vertex in ((root, middle), (middle, far)):
            step, kind = [0] * P.STEP_COLUMNS, subpattern.links[source][vertex][0].kind
            step[P.LOW], step[P.HIGH] = self.candidates.range_of(subpattern.roles[vertex])
            step[P.ROLES] = subpattern.roles[vertex] & ~self.certain
            step[P.ABOVE], step[P.BELOW] = (
                subpattern.lower[vertex] >> root & 1,
                subpattern.upper[vertex] >> root & 1,
            )
            step[P.CODED] = 0 if self.candidates.query.plain[kind] else 1
            step[P.FIRST_LINK] = len(self.links)
            self.links.append((0, kind))
            steps.append(step)
        return steps

    def _cut(self, steps: list[list[int]], table: bool, share: float) -> None:
        """Point the steps that are opened often at slices found in advance."""
        pivots, visits = [step[P.PIVOT] for step in self.steps], list(self.visits)
        if table:  # the middle is reached from the root, and the far end from the middle
            pivots += [0, len(steps) - 2]
            visits += [0, self.order.visits.get(TABLE, 0)]
        for step in steps:
            step[P.CUTS] = step[P.AHEAD] = P.UNCUT
        for step, pivot, count in zip(steps, pivots, visits, strict=True):
            if count and share:
                sources, targets = ((own[P.LOW], own[P.HIGH]) for own in (steps[pivot], step))
                step[P.CUTS] = self.candidates.cuts.offset(sources, targets, count * share)
                if steps[pivot][P.AHEAD] == P.UNCUT:
                    steps[pivot][P.AHEAD] = step[P.CUTS]

    def _steps_of(self, action: P.Action) -> int:
        """Without these, a launch with many tails would outlast a timeout by seconds."""
        if action.operation != P.FACTOR:
            return STEPS_PER_ACTION
        return (action.target - action.source) * (STEPS_PER_DIVISION if self.modulus else 1)

    def plan(self, aids: Aids = NO_AIDS, share: float = 0) -> P.KernelPlan:
        """Upload the tables.

        `share` is how much of the whole matching order this rank is expected to take.
        """
        steps = [list(step) for step in self.steps]
        actions: list[P.Action] = []
        if aids.sizes and self.repeated is not None:
            steps[self.repeated][P.REMEMBERED] = 1
        for depth, own in enumerate(self.actions):
            steps[depth][P.FIRST_ACTION] = len(actions)
            actions += own
            steps[depth][P.LAST_ACTION] = len(actions)
            steps[depth][P.TIME_SLICE] = max(STEPS_PER_MATCH, sum(map(self._steps_of, own)))
        for mark, depth in zip(range(MARK_BITS if aids.marks else 0), bits(self.tested), strict=False):
            testers = [step for step in steps if step[P.LINKED] >> depth & 1]
            steps[depth][P.MARK] = 1 << mark
            steps[depth][P.MARK_LOW] = min(step[P.LOW] for step in testers)
            steps[depth][P.MARK_HIGH] = max(step[P.HIGH] for step in testers)
        if aids.table:
            steps += self._table_steps()
        else:
            for step in steps:
                step[P.TABLE] = 0
        self._cut(steps, aids.table, share)
        query = self.candidates.query
        tables = (
            as_masks([*itertools.chain(*steps)]).reshape(-1, P.STEP_COLUMNS),
            np.array(self.links, np.int64).reshape(-1, 2),
            as_masks([*itertools.chain(*actions)]).reshape(-1, len(P.Action._fields)),
            np.array(self.terms, np.int64),
            query.fits,
            query.reverse,
        )
        steps, links, actions, terms, fits, reverse = map(self.candidates.backend.upload, tables)
        return P.KernelPlan(
            steps,
            links,
            actions,
            terms,
            fits,
            reverse,
            cuts=self.candidates.cuts.array,
            required_kinds=query.required_kinds,
            depths=len(self.order.vertices),
            table_delay=aids.table_delay,
            modulus=self.modulus,
        )
