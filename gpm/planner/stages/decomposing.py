"""Chooses between a search and a decomposition, which visits no match.

A search can cost orders of magnitude more than its estimate, and a decomposition seldom does. So even a
search that looks cheaper runs only for as long as the decomposition would.
"""

import math
from dataclasses import dataclass, replace

from gpm.planner import costs
from gpm.planner.context import PlannerContext
from gpm.planner.decomposition.quotients import count_quotients
from gpm.planner.goals import Searching
from gpm.planner.stages.preparing import consolidation
from gpm.planner.steps import CountTerms, Plan, Stage, Step


@dataclass(frozen=True)
class Summing(Stage):
    summary = "count by decomposition"
    step: Step

    def plan(self, context: PlannerContext) -> Plan:
        return Plan((*consolidation(context), self.step), context.depth_first)


def _allowance(context: PlannerContext, search: Step, before_pruning: bool) -> tuple[float, float] | None:
    """The most that a decomposition may cost, and the most terms to plan."""
    if context.tuning.decompose == "never":
        return None
    if context.tuning.decompose == "always":
        return math.inf, costs.FEWEST_QUOTIENTS
    remaining_cost = min(search.cost, costs.LARGEST_REMAINING_COST)
    least = costs.LEAST_DECOMPOSING if remaining_cost > costs.WORTH_DECOMPOSING else 0
    spare = max(least, remaining_cost * costs.DECOMPOSING_SHARE)
    cost_bound = remaining_cost * costs.SEARCH_SURPRISE if isinstance(search, CountTerms) else remaining_cost
    if before_pruning and context.tuning.prune_first == "auto":
        spare = min(spare, context.break_even * costs.SPARE_SHARE)
        cost_bound = min(cost_bound, context.break_even)
    if context.timeout is not None:
        cost_bound = min(cost_bound, context.timeout * 1e9 * context.workers * costs.OVERTIME)
        spare = min(spare, context.timeout * 1e9 / 2)
    if spare < 2 * costs.BAG_COST:
        return None
    return cost_bound, min(costs.MOST_QUOTIENTS, spare / costs.QUOTIENT_COST)


def decomposition_for(
    goal: Searching, context: PlannerContext, search: Step, before_pruning: bool = False
) -> Step | None:
    """One that could rival the search; and `before_pruning`, that could rival pruning too."""
    allowance = _allowance(context, search, before_pruning)
    return allowance and goal.decomposed(context, *allowance)


def long_planning(context: PlannerContext, search: Step) -> float:
    """What it would cost to plan a decomposition that rivals a count; or 0 if that is little."""
    _, most_terms = _allowance(context, search, before_pruning=False) or (0, 0)
    if not isinstance(search, CountTerms) or most_terms < costs.MANY_QUOTIENTS:
        return 0
    terms = count_quotients(context.shape.subpattern, most_terms)
    return terms * costs.QUOTIENT_COST if terms >= costs.MANY_QUOTIENTS else 0


def looks_cheaper(search: Step, decomposed: Step) -> bool:
    """The estimate of a matching order leaves out symmetry breaking.

    At the root that saves more than its factor, as it keeps hubs out of the search; further on it saves less.
    """
    if not isinstance(search, CountTerms):
        return search.cost < decomposed.cost
    copies, order = search.terms[0]
    return search.cost / order.root_orbit / math.sqrt(min(copies, costs.MOST_COPIES)) < decomposed.cost


def summing(context: PlannerContext, decomposed: Step, search: Step) -> Plan:
    """Half a sum bounds nothing, so if the time may run out, a short search goes first for a lower bound."""
    if not isinstance(search, CountTerms) or context.tuning.decompose == "always":
        return Summing(decomposed).plan(context)
    if looks_cheaper(search, decomposed):
        steps = decomposed.cost * costs.RIVAL_STEPS * context.tuning.work_limit_factor
    elif context.timeout is not None and decomposed.cost > context.timeout * 1e9 * costs.SAFELY_IN_TIME:
        steps = min(decomposed.cost, context.timeout * 1e9) * costs.LOWER_BOUND_STEPS
    else:
        return Summing(decomposed).plan(context)
    first = replace(search, work_limit=steps)
    return Plan((*consolidation(context), first), context.depth_first, otherwise=Summing(decomposed))
