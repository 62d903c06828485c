"""Looks for the rivals of a search in a pruned graph: a count by classes, and a decomposition.

Either may take long and come to nothing. So a brief search goes first, for a lower bound if not the answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from gpm.planner import costs
from gpm.planner.context import PlannerContext
from gpm.planner.goals import Searching
from gpm.planner.orders.counting import Term
from gpm.planner.stages.classes import by_classes_or
from gpm.planner.stages.decomposing import decomposition_for, long_planning
from gpm.planner.steps import CountTerms, Plan, Stage, Step

Chooser = Callable[[Searching, Step, Step | None], Stage]  # between a goal's search and its decomposition


def _briefly(search: Step, context: PlannerContext, otherwise: Stage, planning: float = 0) -> Plan:
    """The longer the `planning` after it, the more steps it can be spared."""
    assert isinstance(search, CountTerms)
    steps = max(costs.BRIEF_STEPS, planning * costs.LOWER_BOUND_STEPS)
    brief = replace(search, work_limit=steps * context.tuning.work_limit_factor)
    return Plan((brief,), context.depth_first, otherwise=otherwise)


@dataclass(frozen=True)
class Decomposing(Stage):
    summary = "count by decomposition if that is possible, or else start again"
    goal: Searching
    search: Step
    chooser: Chooser

    def plan(self, context: PlannerContext) -> Plan:
        search, decomposed = self.search, decomposition_for(self.goal, context, self.search)
        choosing = self.chooser(self.goal, search, decomposed)
        cost = context.at_worst(min(search.cost, (decomposed or search).cost))
        first = by_classes_or(choosing, context, search, cost)
        is_plain = first is choosing or context.tuning.classes == "always"
        return first.plan(context) if is_plain else _briefly(search, context, first)


def with_rivals(goal: Searching, context: PlannerContext, search: Step, chooser: Chooser) -> Plan:
    """A count by classes often takes less than planning the decomposition would."""
    decomposing = Decomposing(goal, search, chooser)
    if planning := long_planning(context, search):
        return _briefly(search, context, by_classes_or(decomposing, context, search, planning), planning)
    return decomposing.plan(context)


@dataclass(frozen=True)
class Surprised(Stage):
    """The search costs far more than its estimate, so its rivals deserve a second look."""

    summary = Decomposing.summary
    goal: Searching
    search: CountTerms
    chooser: Chooser

    def plan(self, context: PlannerContext) -> Plan:
        (copies, order), *others = self.search.terms
        costlier = order._replace(cost=costs.overrun(costs.overrun(self.search.cost)))
        return with_rivals(self.goal, context, CountTerms([Term(copies, costlier), *others]), self.chooser)


def searching(goal: Searching, context: PlannerContext, search: Step, chooser: Chooser) -> Plan:
    """Without a rival, perhaps only because the search looked too cheap to plan one."""
    may_change = (
        context.depth_first and context.tuning.decompose == "auto" and search.cost < costs.LONGEST_TRIED
    )
    if not (isinstance(search, CountTerms) and may_change):
        return Plan((search,), context.depth_first)
    first = replace(search, work_limit=costs.overrun(search.cost) * context.tuning.work_limit_factor)
    return Plan((first,), context.depth_first, otherwise=Surprised(goal, search, chooser))
