"""Where the graph is a few classes of twins, a count by those may spare both search and decomposition."""

from dataclasses import dataclass

from gpm.planner import costs
from gpm.planner.context import PlannerContext
from gpm.planner.steps import CountByClasses, CountTerms, Plan, Stage, Step


@dataclass(frozen=True)
class CountingByClasses(Stage):
    summary = "count by the classes of twins"
    work_limit: float
    otherwise: Stage

    def plan(self, context: PlannerContext) -> Plan:
        return Plan((CountByClasses(self.work_limit),), context.depth_first, otherwise=self.otherwise)


def by_classes_or(otherwise: Stage, context: PlannerContext, search: Step, cost: float) -> Stage:
    """Its own cost has no estimate, so it gets about as long as the other way would take, which is `cost`."""
    tuning = context.tuning
    possible = isinstance(search, CountTerms) and context.depth_first and context.shape.subpattern.injective
    if possible and tuning.classes == "always" and context.few_classes():
        return CountingByClasses(costs.LARGEST_REMAINING_COST, otherwise)
    chosen = possible and tuning.classes == "auto" and tuning.decompose != "always"
    gains = context.twins_for(cost) if chosen and cost > costs.CLASSES_WORTHY_COST else None
    if not (gains and max(gains) >= costs.CLASSES_GAIN and context.few_classes()):
        return otherwise
    return CountingByClasses(min(cost, costs.LARGEST_REMAINING_COST) * costs.CLASS_STEPS, otherwise)
