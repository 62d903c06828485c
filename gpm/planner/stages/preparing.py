"""Stages that all goals share: starting small, placing the graph, and non-local constraints."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpm.pattern import constraints
from gpm.planner import costs
from gpm.planner.facts import Facts
from gpm.planner.steps import (
    CheckConstraint,
    Consolidate,
    Narrow,
    Plan,
    Rebalance,
    Separate,
    Sift,
    Stage,
    Step,
    Surround,
)


def _may_shrink(facts: Facts, choice: str) -> bool:
    """The ways of starting small all begin from the roles that the labels give."""
    return choice != "never" and facts.unpruned and not facts.shape.impossible


@dataclass(frozen=True)
class Surrounding(Stage):
    """Start from the surroundings of a pin or a very rare label."""

    after: Stage

    def plan(self, facts: Facts) -> Plan:
        shape, choice = facts.shape, facts.tuning.neighbourhood
        if not _may_shrink(facts, choice):
            return self.after.plan(facts)
        everyone = sum(stop - start for start, stop in {span for spans in shape.spans for span in spans})
        rarest = min(shape.populations)
        if choice == "always":
            most_slots = facts.memory
        elif everyone >= costs.FEW_CANDIDATES and rarest * costs.RARE <= everyone:
            most_slots = min(everyone // costs.REACH_SHARE, facts.memory // costs.BYTES_PER_FOLLOWED_SLOT)
        else:
            return self.after.plan(facts)
        return Plan(
            (Surround(shape.populations.index(rarest), most_slots),), facts.depth_first, then=self.after
        )


@dataclass(frozen=True)
class Narrowing(Stage):
    """One plain pass spares all later ones the edge labels that the pattern does not name."""

    after: Stage

    def plan(self, facts: Facts) -> Plan:
        shape, choice = facts.shape, facts.tuning.narrow
        if not _may_shrink(facts, choice) or (share := facts.relevant_share()) == 1:
            return self.after.plan(facts)
        # A search for rare vertex labels reads too few rows to repay the pass.
        common = min(shape.populations) * costs.NARROWED_RARITY >= facts.vertices
        if choice == "always" or (common and share <= costs.WORTH_NARROWING):
            return Plan((Narrow(),), facts.depth_first, then=self.after)
        return self.after.plan(facts)


@dataclass(frozen=True)
class Sifting(Stage):
    """In a sparse graph, most vertices lack some neighbour with a label that their role needs."""

    after: Stage

    def plan(self, facts: Facts) -> Plan:
        shape, choice = facts.shape, facts.tuning.sift
        if not _may_shrink(facts, choice):
            return self.after.plan(facts)
        many = sum(shape.populations) >= costs.FEWEST_TO_SIFT and min(shape.populations) < facts.vertices
        if choice == "always" or (many and facts.slots <= costs.SIFTED_DEGREE * facts.vertices):
            return Plan((Sift(),), facts.depth_first, then=self.after)
        return self.after.plan(facts)


def consolidation(facts: Facts) -> tuple[Step, ...]:
    """What must come before a depth-first search. It changes no statistics, so needs no new plan."""
    return (Consolidate(),) if facts.depth_first and facts.parts > 1 and not facts.apart else ()


def needs_rebalancing(facts: Facts) -> bool:
    choice = facts.tuning.rebalance
    if facts.depth_first or facts.parts == 1 or choice == "never":
        return False
    large = facts.slots >= costs.FEWEST_SLOTS_TO_REBALANCE
    return choice == "always" or (large and facts.imbalance() > costs.WORTH_REBALANCING)


def _separation(facts: Facts) -> Separate | None:
    """It is tried again only when much has gone since."""
    if not facts.consolidate or facts.tuning.separate == "never" or facts.slots * 2 >= facts.separated_at:
        return None
    if facts.tuning.separate == "always":
        return Separate(largest=2 * facts.slots + 1)
    fitting = facts.memory / costs.REPLICA_COPIES * facts.slots / facts.bytes
    # A part that is far more than one rank's share is searched sooner by all of them, with tokens.
    return Separate(largest=int(min(fitting, costs.TOKEN_SLOWNESS * facts.slots / facts.parts)))


@dataclass(frozen=True)
class Placing(Stage):
    """Consolidate what is left if it fits; or else separate its parts, or even out its load."""

    after: Stage
    rebalanced: bool = False

    def plan(self, facts: Facts) -> Plan:
        if facts.parts == 1 or facts.empty:
            return self.after.plan(facts)
        if facts.depth_first:
            return Plan(consolidation(facts), facts.depth_first, then=self.after)
        if separation := _separation(facts):
            return Plan((separation,), facts.depth_first, then=self)
        if not self.rebalanced and needs_rebalancing(facts):  # with fewer ghosts, it may fit afterwards
            return Plan((Rebalance(),), facts.depth_first, then=replace(self, rebalanced=True))
        return self.after.plan(facts)


class Check(NamedTuple):
    constraint: constraints.Constraint
    source: int  # the vertex whose candidates it is checked for


def checks_of(facts: Facts) -> list[Check]:
    """In the order in which to try them. The whole pattern is not one: that is certification."""
    pattern, counts = facts.shape.pattern, facts.statistics().counts
    pairs = sum(mask.bit_count() for mask in pattern.adjacency) // 2
    checks = [
        Check(constraint, source)
        for constraint in constraints.generate(pattern, [int(counts[role]) for role in facts.shape.role_of])
        if constraint.kind != "tds" or len(constraint.edges) < pairs
        for source in constraint.sources
    ]
    return checks if facts.tuning.order_constraints else checks[::-1]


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
    def for_remaining_cost(cls, facts: Facts, remaining_cost: float, after: Stage, after_any: Stage) -> Stage:
        choice = facts.tuning.constraints
        if choice == "always":
            return cls.for_all(facts, checks_of(facts), after, after_any)
        appraisals = (
            min(remaining_cost, costs.LARGEST_REMAINING_COST)
            * costs.APPRAISING_SHARE
            // costs.CONSTRAINT_OVERHEAD
        )
        if choice == "never" or appraisals < 1:
            return after
        return cls(
            checks_of(facts), remaining_cost, appraisals, tuple(facts.statistics().counts), after, after_any
        )

    @classmethod
    def for_all(cls, facts: Facts, checks: list[Check], after: Stage, after_any: Stage) -> Stage:
        return cls(checks, math.inf, math.inf, tuple(facts.statistics().counts), after, after_any)

    def plan(self, facts: Facts) -> Plan:
        if facts.empty:
            return self.after_any.plan(facts)
        counts, appraisals = tuple(facts.statistics().counts), self.appraisals
        remaining_cost = self.remaining_cost * min(
            now / then for now, then in zip(counts, self.counts, strict=True)
        )
        for index, check in enumerate(self.checks):
            if appraisals < 1:
                break
            name = _name_of(check, facts)
            if name in facts.done:
                continue
            facts.check_clock()
            step = _step_for(check, name, facts, cost_bound=remaining_cost * costs.APPRAISING_SHARE)
            matches_per_candidate = step.walk.matches * costs.MATCHES_PER_WITNESS / max(1, step.wanted)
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
                return Plan((step,), facts.depth_first, then=Placing(later))
            appraisals -= 1
        return self.after.plan(facts)


def _name_of(check: Check, facts: Facts) -> str:
    pattern = facts.shape.pattern
    return f"{constraints.describe(check.constraint, pattern)} from {pattern.names[check.source]}"


def _step_for(check: Check, name: str, facts: Facts, cost_bound: float) -> CheckConstraint:
    subpattern = facts.shape.subpattern.part(check.constraint.edges).seeded([check.source])
    wanted = facts.matches_for_witnesses(check.source)
    if not facts.depth_first:
        walk = facts.token_walk(subpattern, cost_bound)
        if walk.matches <= wanted:  # so few match that a search for witnesses would see nearly all as well
            return CheckConstraint(walk, wanted, name, check.constraint, facts.token_work_limit)
    return CheckConstraint(facts.walk(subpattern, wanted, cost_bound), wanted, name, check.constraint)
