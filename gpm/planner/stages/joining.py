"""Whether to match edge by edge: if only a join can, or it would be over before a search had begun."""

from dataclasses import dataclass

from gpm.planner import costs
from gpm.planner.facts import Facts, JoinFacts
from gpm.planner.goals import Goal, Ranks, Support
from gpm.planner.joins.edges import has_edge_conditions
from gpm.planner.joins.hops import JoinPlan
from gpm.planner.steps import Join, Plan, Restrict, Stage

# Per row that passes and per vertex, to turn conditions on edges into the slot codes that a search needs
REFINING_COST, VERTEX_COST = 250.0, 50.0
MARGIN = 8.0  # local checking cannot see the relations, so it seldom saves most of a join


def _refining(plan: JoinPlan, facts: JoinFacts) -> float:
    if not has_edge_conditions(facts.graph):
        return 0.0
    return max(plan.problem.statistics.rows) * REFINING_COST + facts.vertices * VERTEX_COST


def _joining_pays(facts: JoinFacts) -> bool:
    """Where a search would do too. That may be far quicker, but only once it has its slot codes."""
    if facts.tuning.join != "auto":
        return facts.tuning.join == "always" and bool(facts.graph.edges)
    if facts.refined or not has_edge_conditions(facts.graph):
        return False
    plan = facts.plan()
    return plan is None or plan.cost < _refining(plan, facts)


def _local_checking_pays(facts: JoinFacts) -> bool:
    graph, plan = facts.graph, facts.plan()
    if plan is None or facts.tuning.prune_first != "auto":
        return plan is not None and facts.tuning.prune_first == "always"
    labels = [*graph.labels, *(edge.labels for edge in graph.edges)]
    if not (has_edge_conditions(graph) or any([*labels, *graph.pins, *graph.conditions])):
        return False
    cost = len(graph) * costs.local_checking(1, 2 * max(plan.problem.statistics.rows, default=0))
    return plan.cost > MARGIN * (cost + _refining(plan, facts))


@dataclass(frozen=True)
class Joining(Stage):
    """After local checking, whose outcome may change the order of the edges."""

    def plan(self, facts: Facts) -> Plan:
        assert facts.join is not None
        return Plan((Join(facts.join.plan()),), depth_first=False)


def joining(goal: Goal, facts: JoinFacts) -> Plan | None:
    """The first plan, or None to search by vertices."""
    if isinstance(goal, Support) and goal.until != "exact":
        return None
    # A homomorphism may use a vertex twice, so those that are left to rank are listed.
    if facts.required or (isinstance(goal, Ranks) and facts.homomorphic):
        if facts.checkpointed or _local_checking_pays(facts):
            return Plan((Restrict(),), depth_first=False, then=Joining())
    elif isinstance(goal, Ranks) or goal == Support() or not _joining_pays(facts):
        return None
    return Plan((Join(facts.plan()),), depth_first=False)
