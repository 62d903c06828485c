"""Stages that try a search before sampling the graph, since it may be over sooner than that would be.

They go by the sizes of the labels alone, and give up after a few steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gpm.pattern.masks import bits
from gpm.pattern.shape import Shape
from gpm.planner import costs
from gpm.planner.context import PlannerContext
from gpm.planner.estimates import guessed
from gpm.planner.goals import Listing, Searching, Total
from gpm.planner.steps import CountPlainly, CountTerms, ListRows, Plan, Stage, Step


def with_work_limit(search: CountTerms | ListRows, steps: float, context: PlannerContext) -> Step:
    """A listing gets more steps for the rows that are wanted, and more again for each that it finds."""
    if isinstance(search, CountTerms):
        return replace(search, work_limit=steps)
    factor = context.tuning.work_limit_factor
    spare = (search.limit or 0) * costs.STEPS_PER_WANTED_ROW * factor
    return replace(search, work_limit=steps + spare, steps_per_row=costs.STEPS_PER_FOUND_ROW * factor)


def _role_slots(goal: Searching, context: PlannerContext) -> Sequence[int]:
    """Empty where no guess is to be made."""
    alone = context.unpruned and context.parts == 1 and goal.can_give_up(context)
    free = context.tuning.prune_first == "auto" and context.tuning.decompose != "always"
    slots = context.role_slots() if alone and free and not context.shape.impossible else ()
    return slots if all(slots) else ()


def _guessing(context: PlannerContext, slots: Sequence[int]) -> PlannerContext:
    statistics = guessed(context.shape.populations, slots, context.slots)
    return replace(context, statistics=lambda: statistics)


def _are_rare(context: PlannerContext, slots: Sequence[int]) -> bool:
    """Whether a candidate is expected to have few neighbours for an edge of the pattern."""
    if not slots or max(slots) > costs.FEW_SLOTS:
        return False
    degree, share = sum(slots) / sum(context.shape.populations), sum(slots) / len(slots) / context.slots
    return degree * share <= costs.FEW_NEIGHBOURS


def _plain_order(shape: Shape, slots: Sequence[int]) -> tuple[list[int], list[int]]:
    """That of `CountPlainly`. Next is the vertex with most neighbours before it, and then fewest slots."""
    adjacency, role_of = shape.pattern.adjacency, shape.role_of
    promise = [
        shape.populations[role] / row.bit_count() for role, row in zip(role_of, adjacency, strict=True)
    ]
    delay = [slots[role] / (1 + costs.FEW_SLOTS) for role in role_of]  # below 1
    order, parents, vertex = [], [0] * len(adjacency), promise.index(min(promise))
    unplaced = (1 << len(adjacency)) - 1
    for depth in range(len(adjacency)):
        order.append(vertex)
        delay[vertex], unplaced = math.inf, unplaced ^ 1 << vertex
        for other in bits(adjacency[vertex] & unplaced):
            delay[other] -= 1
            parents[other] |= 1 << depth
        vertex = delay.index(min(delay))
    return order, parents


@dataclass(frozen=True)
class CountingPlainly(Stage):
    """Among rare labels, even a plan can take longer than the search."""

    otherwise: Stage

    def plan(self, context: PlannerContext) -> Plan:
        shape, slots = context.shape, _role_slots(Total(), context)
        if not _are_rare(context, slots):
            return self.otherwise.plan(context)
        planned = CountingByGuess(slots, self.otherwise)
        if not 0 < shape.required_kinds == len(shape.kinds) or max(map(len, shape.ranges)) > 1:
            return planned.plan(context)
        context.check_clock()
        order, parents = _plain_order(shape, slots)
        roots = shape.populations[shape.role_of[order[0]]]
        fits = roots * len(order) * costs.PLAIN_BYTES_PER_DEPTH <= context.memory // 2
        if roots * context.tuning.effort > costs.PLAIN_ROOTS or not fits:
            return planned.plan(context)
        step = CountPlainly(order, parents, costs.PLAIN_STEPS * context.tuning.work_limit_factor)
        return Plan((step,), context.depth_first, otherwise=planned)


@dataclass(frozen=True)
class CountingByGuess(Stage):
    summary = "count by a plain search"
    slots: Sequence[int]
    otherwise: Stage

    def plan(self, context: PlannerContext) -> Plan:
        terms = _guessing(context, self.slots).terms(context.shape.subpattern, cost_bound=0)
        step = CountTerms(terms, costs.GUESSED_STEPS * context.tuning.work_limit_factor)
        return Plan((step,), context.depth_first, otherwise=self.otherwise)


@dataclass(frozen=True)
class ListingByGuess(Stage):
    """Where matches abound, nearly any order finds the first of them."""

    goal: Listing
    otherwise: Stage
    pruning: Stage  # in its place if it gives up in a small graph, where a second try would cost more

    def plan(self, context: PlannerContext) -> Plan:
        if not (slots := _role_slots(self.goal, context)):
            return self.otherwise.plan(context)
        rows = self.goal.search(_guessing(context, slots), cost_bound=0)
        assert isinstance(rows, ListRows)
        brief = with_work_limit(rows, costs.GUESSED_STEPS * context.tuning.work_limit_factor, context)
        return Plan(
            (brief,), context.depth_first, otherwise=self.pruning if context.small else self.otherwise
        )
