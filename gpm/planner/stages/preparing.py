"""Stages that all goals share: starting small, placing the graph, and non-local constraints."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpm.pattern import constraints
from gpm.planner import costs
from gpm.planner.context import PlannerContext
from gpm.planner.steps import (
    CheckConstraint,
    Consolidate,
    FilterByNeighbours,
    Narrow,
    Plan,
    Rebalance,
    Separate,
    Stage,
    Step,
    Surround,
)


def _may_shrink(context: PlannerContext, choice: str) -> bool:
    """The ways of starting small all begin from the roles that the labels give."""
    return choice != "never" and context.unpruned and not context.shape.impossible


@dataclass(frozen=True)
class Surrounding(Stage):
    """Start from the surroundings of a pin or a very rare label."""

    after: Stage

    def plan(self, context: PlannerContext) -> Plan:
        shape, choice = context.shape, context.tuning.neighbourhood
        few = choice != "always" and sum(shape.populations) < costs.FEW_CANDIDATES
        if few or not _may_shrink(context, choice):
            return self.after.plan(context)
        everyone = sum(
            stop - start for start, stop in {id_range for ranges in shape.ranges for id_range in ranges}
        )
        rarest = min(shape.populations)
        if choice == "always":
            most_slots = context.memory
        elif everyone >= costs.FEW_CANDIDATES and rarest * costs.RARE <= everyone:
            most_slots = min(everyone // costs.REACH_SHARE, context.memory // costs.BYTES_PER_FOLLOWED_SLOT)
        else:
            return self.after.plan(context)
        return Plan(
            (Surround(shape.populations.index(rarest), most_slots),), context.depth_first, then=self.after
        )


@dataclass(frozen=True)
class Narrowing(Stage):
    """One plain pass spares all later ones the edge labels that the pattern does not name."""

    after: Stage

    def plan(self, context: PlannerContext) -> Plan:
        shape, choice = context.shape, context.tuning.narrow
        if not _may_shrink(context, choice) or (share := context.relevant_share()) == 1:
            return self.after.plan(context)
        # A search for rare vertex labels reads too few rows to repay the pass.
        common = min(shape.populations) * costs.NARROWED_RARITY >= context.vertices
        if choice == "always" or (common and share <= costs.WORTH_NARROWING):
            return Plan((Narrow(),), context.depth_first, then=self.after)
        return self.after.plan(context)


@dataclass(frozen=True)
class FilteringByNeighbours(Stage):
    """In a sparse graph, most vertices lack some neighbour with a label that their role needs."""

    after: Stage

    def plan(self, context: PlannerContext) -> Plan:
        shape, choice = context.shape, context.tuning.filter_by_neighbours
        if not _may_shrink(context, choice):
            return self.after.plan(context)
        many = sum(shape.populations) >= costs.FEWEST_TO_FILTER and min(shape.populations) < context.vertices
        if choice == "always" or (many and context.slots <= costs.FILTERED_DEGREE * context.vertices):
            return Plan((FilterByNeighbours(),), context.depth_first, then=self.after)
        return self.after.plan(context)


def consolidation(context: PlannerContext) -> tuple[Step, ...]:
    """What must come before a depth-first search. It changes no statistics, so needs no new plan."""
    return (Consolidate(),) if context.depth_first and context.parts > 1 and not context.apart else ()


def needs_rebalancing(context: PlannerContext) -> bool:
    choice = context.tuning.rebalance
    if context.depth_first or context.parts == 1 or choice == "never":
        return False
    large = context.slots >= costs.FEWEST_SLOTS_TO_REBALANCE
    return choice == "always" or (large and context.imbalance() > costs.WORTH_REBALANCING)


def _separation(context: PlannerContext) -> Separate | None:
    """It is tried again only when much has gone since."""
    if (
        not context.consolidate
        or context.tuning.separate == "never"
        or context.slots * 2 >= context.separated_at
    ):
        return None
    if context.tuning.separate == "always":
        return Separate(largest=2 * context.slots + 1)
    fitting = context.memory / costs.REPLICA_COPIES * context.slots / context.bytes
    # A part that is far more than one rank's share is searched sooner by all of them, with tokens.
    return Separate(largest=int(min(fitting, costs.TOKEN_SLOWNESS * context.slots / context.parts)))


@dataclass(frozen=True)
class Placing(Stage):
    """Consolidate what is left if it fits; or else separate its parts, or even out its load."""

    after: Stage
    rebalanced: bool = False

    def plan(self, context: PlannerContext) -> Plan:
        if context.parts == 1 or context.empty:
            return self.after.plan(context)
        if context.depth_first:
            return Plan(consolidation(context), context.depth_first, then=self.after)
        if separation := _separation(context):
            return Plan((separation,), context.depth_first, then=self)
        if not self.rebalanced and needs_rebalancing(context):  # with fewer ghosts, it may fit afterwards
            return Plan((Rebalance(),), context.depth_first, then=replace(self, rebalanced=True))
        return self.after.plan(context)


class Check(NamedTuple):
    constraint: constraints.Constraint
    source: int  # the vertex whose candidates it is checked for


def checks_of(context: PlannerContext) -> list[Check]:
    """In the order in which to try them. The whole pattern is not one: that is certification."""
    pattern, counts = context.shape.pattern, context.statistics().counts
    pairs = sum(mask.bit_count() for mask in pattern.adjacency) // 2
    checks = [
        Check(constraint, source)
        for constraint in constraints.generate(pattern, [int(counts[role]) for role in context.shape.role_of])
        if constraint.kind != "tds" or len(constraint.edges) < pairs
        for source in constraint.sources
    ]
    return checks if context.tuning.order_constraints else checks[::-1]


@dataclass(frozen=True)
class Constraining(Stage):
    """Check the non-local constraints that pay, one plan each."""

    checks: list[Check]  # those still to consider
    remaining_cost: float  # the cost of the search to come, which they may save a share of
    appraisals: float  # how many more may be planned and found not to pay; infinite if all are to be run
    counts: tuple[float, ...]  # of the candidates, when the remaining cost was estimated
    after: Stage
    after_any: Stage  # takes the place of `after` once a constraint has run

    @classmethod
    def for_remaining_cost(
        cls, context: PlannerContext, remaining_cost: float, after: Stage, after_any: Stage
    ) -> Stage:
        choice = context.tuning.constraints
        if choice == "always":
            return cls.for_all(context, checks_of(context), after, after_any)
        appraisals = (
            min(remaining_cost, costs.LARGEST_REMAINING_COST)
            * costs.APPRAISING_SHARE
            // costs.CONSTRAINT_OVERHEAD
        )
        if choice == "never" or appraisals < 1:
            return after
        return cls(
            checks_of(context),
            remaining_cost,
            appraisals,
            tuple(context.statistics().counts),
            after,
            after_any,
        )

    @classmethod
    def for_all(cls, context: PlannerContext, checks: list[Check], after: Stage, after_any: Stage) -> Stage:
        return cls(checks, math.inf, math.inf, tuple(context.statistics().counts), after, after_any)

    def plan(self, context: PlannerContext) -> Plan:
        if context.empty:
            return self.after_any.plan(context)
        counts, appraisals = tuple(context.statistics().counts), self.appraisals
        remaining_cost = self.remaining_cost * min(
            now / then for now, then in zip(counts, self.counts, strict=True)
        )
        for index, check in enumerate(self.checks):
            if appraisals < 1:
                break
            name = _name_of(check, context)
            if name in context.done:
                continue
            context.check_clock()
            step = _step_for(check, name, context, cost_bound=remaining_cost * costs.APPRAISING_SHARE)
            matches_per_candidate = step.order.matches * costs.MATCHES_PER_WITNESS / max(1, step.wanted)
            if appraisals == math.inf or costs.constraint_pays(
                step.cost, matches_per_candidate, remaining_cost
            ):
                rest = self.checks[index + 1 :]
                later = replace(
                    self,
                    checks=rest,
                    remaining_cost=remaining_cost,
                    appraisals=appraisals,
                    counts=counts,
                    after=self.after_any,
                )
                return Plan((step,), context.depth_first, then=Placing(later))
            appraisals -= 1
        return self.after.plan(context)


def _name_of(check: Check, context: PlannerContext) -> str:
    pattern = context.shape.pattern
    return f"{constraints.describe(check.constraint, pattern)} from {pattern.names[check.source]}"


def _step_for(check: Check, name: str, context: PlannerContext, cost_bound: float) -> CheckConstraint:
    subpattern = context.shape.subpattern.part(check.constraint.edges).seeded([check.source])
    wanted = context.matches_for_witnesses(check.source)
    if not context.depth_first:
        order = context.token_order(subpattern, cost_bound)
        if order.matches <= wanted:  # so few match that a search for witnesses would see nearly all as well
            return CheckConstraint(order, wanted, name, check.constraint, context.token_work_limit)
    return CheckConstraint(context.order(subpattern, wanted, cost_bound), wanted, name, check.constraint)
