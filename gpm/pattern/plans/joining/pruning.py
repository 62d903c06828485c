"""Weighs a join against the search by vertices: in its place, or with local checking before it."""

from gpm.pattern.model import Pattern
from gpm.pattern.plans import costs
from gpm.pattern.plans.joining.edges import distinct_tests
from gpm.pattern.plans.joining.hops import JoinPlan
from gpm.pattern.plans.tuning import Tuning

# Per row that passes and per vertex, to turn conditions on edges into slot codes
REFINING_COST, VERTEX_COST = 250.0, 50.0
MARGIN = 8.0  # local checking cannot see the relations, so it seldom saves most of a join


def has_edge_conditions(pattern: Pattern) -> bool:
    return any(test.conditions for test in distinct_tests(pattern))


def _refining(plan: JoinPlan, vertices: int) -> float:
    return max(plan.problem.statistics.rows) * REFINING_COST + vertices * VERTEX_COST


def joining_pays(plan: JoinPlan, vertices: int) -> bool:
    """Where a search would do too. That may be far quicker, but only once it has its slot codes."""
    return plan.cost < _refining(plan, vertices)


def local_checking_pays(pattern: Pattern, plan: JoinPlan, vertices: int, tuning: Tuning) -> bool:
    if tuning.prune_first != "auto":
        return tuning.prune_first == "always"
    labels = [*pattern.labels, *(edge.labels for edge in pattern.edges)]
    if not (has_edge_conditions(pattern) or any([*labels, *pattern.pins, *pattern.conditions])):
        return False
    cost = len(pattern) * costs.local_checking(1, 2 * max(plan.problem.statistics.rows, default=0))
    return plan.cost > MARGIN * (cost + (_refining(plan, vertices) if has_edge_conditions(pattern) else 0))
