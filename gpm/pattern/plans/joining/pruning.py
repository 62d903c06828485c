"""Decides whether to check the local constraints before a join."""

from gpm.pattern.model import Pattern
from gpm.pattern.plans import costs
from gpm.pattern.plans.joining.edges import distinct_tests
from gpm.pattern.plans.joining.hops import JoinPlan
from gpm.pattern.plans.tuning import Tuning

REFINING_COST = 250.0  # per row that passes, to turn conditions on edges into slot codes
MARGIN = 8.0  # local checking cannot see the relations, so it seldom saves most of a join


def local_checking_pays(pattern: Pattern, plan: JoinPlan, slots: int, tuning: Tuning) -> bool:
    if tuning.prune_first != "auto":
        return tuning.prune_first == "always"
    tests = distinct_tests(pattern)
    on_edges = any(test.conditions for test in tests)
    selective = on_edges or any(
        (*pattern.labels, *pattern.pins, *pattern.conditions, *(test.labels for test in tests))
    )
    rows = plan.problem.statistics.rows
    cost = len(pattern) * costs.local_checking(1, min(slots, 2 * sum(rows))) + (
        max(rows) * REFINING_COST if on_edges else 0
    )
    return selective and plan.cost > MARGIN * cost
