"""Stages of a prune: local checking, the non-local constraints that pay, and a witness for all that stays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from gpm.pattern.subpattern import Subpattern
from gpm.planner import costs
from gpm.planner.context import PlannerContext
from gpm.planner.orders.detours import Detours
from gpm.planner.orders.matching_order import MatchingOrder
from gpm.planner.stages.preparing import Constraining, Placing, checks_of, consolidation
from gpm.planner.steps import (
    EDGES_PHASE,
    SWEEP_PHASE,
    CertifyEdges,
    CertifyRole,
    CheckLocally,
    KeepPlausible,
    NoMatch,
    Plan,
    Stage,
    Sweep,
    WitnessSearch,
    restart_phase,
    role_phase,
)


def whole_order(context: PlannerContext) -> MatchingOrder:
    """For finding a witness for every candidate."""
    wanted = sum(context.statistics().counts) * costs.MATCHES_PER_WITNESS
    return context.order_of_matches(context.shape.subpattern, wanted)


def _most_swept(context: PlannerContext) -> float:
    """The matches up to which recording them all is cheaper than a witness for each slot."""
    statistics = context.statistics()
    slots = sum(
        statistics.counts[link.source_role] * statistics.mean[link.source_role][link.target_role]
        for link in context.shape.links
        if link.required
    )
    per_slot = costs.SWEPT_DEPTH_FIRST if context.depth_first else costs.SWEPT_BY_TOKENS
    return min(slots, context.slots) * per_slot + costs.SPARE_MATCHES


def _worth_sweeping(context: PlannerContext, order: MatchingOrder) -> bool:
    few = order.matches <= _most_swept(context) * context.shape.symmetry.order
    return context.tuning.sweep == "always" or (context.tuning.sweep == "auto" and few)


@dataclass(frozen=True)
class SweepingFirst(Stage):
    """In a large graph with few matches, try to record them all for less than local checking costs."""

    def plan(self, context: PlannerContext) -> Plan:
        checking, choice = Checking("exact"), context.tuning.prune_first
        surely_checks = choice == "always" or (choice == "auto" and context.small) or context.checkpointed
        if surely_checks or context.empty:
            return checking.plan(context)
        order = whole_order(context)
        cost = order.cost * (1 if context.depth_first else costs.TOKEN_SLOWNESS)
        if not _worth_sweeping(context, order) or context.pruning_pays(cost):
            return checking.plan(context)
        sweep = Sweep(order, _most_swept(context), context.work_limit(math.inf), keeps_witnesses=False)
        return Plan((*consolidation(context), sweep), context.depth_first, otherwise=checking)


@dataclass(frozen=True)
class Checking(Stage):
    summary = "check the local constraints, and certify what they leave"
    until: str

    def plan(self, context: PlannerContext) -> Plan:
        then: Stage = Placing(Certifying() if self.until == "exact" else CheckingCycles())
        if context.shape.local_is_exact or self.until == "local":
            then = Uncertified()
        to_the_end = context.shape.local_is_exact or self.until != "exact"
        return Plan((CheckLocally(to_the_end),), context.depth_first, then=then)


@dataclass(frozen=True)
class CheckingCycles(Stage):
    def plan(self, context: PlannerContext) -> Plan:
        checks = (
            [] if context.empty else [check for check in checks_of(context) if check.constraint.kind != "tds"]
        )
        return Constraining.for_all(context, checks, Uncertified(), Uncertified()).plan(context)


@dataclass(frozen=True)
class Uncertified(Stage):
    def plan(self, context: PlannerContext) -> Plan:
        return Plan(
            (NoMatch() if context.empty else KeepPlausible(context.shape.local_is_exact),),
            context.depth_first,
        )


@dataclass(frozen=True)
class Certifying(Stage):
    """The cost of finding witnesses decides which non-local constraints are worth checking before."""

    def plan(self, context: PlannerContext) -> Plan:
        if context.empty:
            return Plan((NoMatch(),), context.depth_first)
        order = whole_order(context)
        remaining_cost = order.cost_of(context.matches_for_witnesses(order.vertices[0]))
        return Constraining.for_remaining_cost(context, remaining_cost, Sweeping(order), Sweeping()).plan(
            context
        )


@dataclass(frozen=True)
class Sweeping(Stage):
    """If the matches seem few, record them all."""

    order: MatchingOrder | None = None  # if it has been planned for this very graph

    def plan(self, context: PlannerContext) -> Plan:
        if context.empty:
            return Plan((NoMatch(),), context.depth_first)
        order = self.order or whole_order(context)
        roles = tuple(dict.fromkeys(context.shape.role_of[vertex] for vertex in order.vertices))
        by_role = CertifyingRoles(roles)
        if _worth_sweeping(context, order):
            work_limit = math.inf if context.depth_first else context.token_work_limit
            return Plan(
                (Sweep(order, _most_swept(context), work_limit),), context.depth_first, otherwise=by_role
            )
        return by_role.plan(context)


@dataclass(frozen=True)
class CertifyingRoles(Stage):
    summary = "find a witness for each role and edge that still lacks one"
    roles: tuple[int, ...]  # those still to certify
    attempted: tuple[int, ...] = ()  # a role for each restart so far

    def plan(self, context: PlannerContext) -> Plan:
        if context.empty:
            return Plan((NoMatch(),), context.depth_first)
        roles = [role for role in self.roles if self._is_open(role, context)]
        if not roles:
            return Plan((CertifyEdges(tuple(_edge_searches(context))),), context.depth_first)
        return self._restart(roles, context)

    def _is_open(self, role: int, context: PlannerContext) -> bool:
        restarts, (name,) = self.attempted.count(role), _names([role], context)
        return not _is_certified(role, context) and (
            not restarts or restart_phase(name, restarts) in context.done
        )

    def _restart(self, roles: list[int], context: PlannerContext) -> Plan:
        """Once some seeds have proved hard, the role whose restart is cheapest goes next.

        So rare roles get the most effort for a seed, and what they lose spares the others their hardest.
        """
        counts = context.statistics().counts

        def cost(role: int) -> float:
            seeds = counts[role] + costs.SEEDS_PER_RESTART
            return math.log(seeds, costs.RESTART_GROWTH) + self.attempted.count(role)

        in_turn = sorted(roles, key=cost) if any(role in self.attempted for role in roles) else roles
        if (
            not context.depth_first
        ):  # a round costs a latency, so all roles have had a turn before any has two
            in_turn = sorted(in_turn, key=self.attempted.count)
        restart = self.attempted.count(in_turn[0])
        cost_bound = 0 if restart else math.inf  # it is likely to take a detour
        taken, searches, seeds = [], [], 0
        for role in (role for role in in_turn if self.attempted.count(role) == restart):
            taken.append(role)
            if open_seeds := context.without_witness(role):
                searches.append(_role_search(role, context, cost_bound))
                seeds += open_seeds
            # On partitions, roles with few open vertices share their rounds. But the very first goes alone,
            # since its losses often spare the others their searches.
            enough = costs.HARD_SEEDS_TOGETHER if restart else costs.SEEDS_TOGETHER if self.attempted else 1
            if context.depth_first or seeds >= enough:
                break
        step = CertifyRole(_names(taken, context), tuple(searches), restart)
        then = CertifyingRoles(tuple(roles), (*self.attempted, *taken))
        return Plan((step,), context.depth_first, then=Placing(then))


def _names(roles: list[int], context: PlannerContext) -> tuple[str, ...]:
    return tuple(context.shape.pattern.names[context.shape.leaders[role]] for role in roles)


def _witness_search(
    subpattern: Subpattern, wanted: float, context: PlannerContext, cost_bound: float = math.inf
) -> WitnessSearch:
    detours = Detours(subpattern, context.shape.symmetry, context.statistics(), context.marks)
    return WitnessSearch(context.order_of_matches(subpattern, wanted, cost_bound), wanted, detours)


def _role_search(role: int, context: PlannerContext, cost_bound: float = math.inf) -> WitnessSearch:
    vertex = context.shape.leaders[role]
    subpattern = context.shape.subpattern.seeded([vertex])
    return _witness_search(subpattern, context.matches_for_witnesses(vertex), context, cost_bound)


def _is_certified(role: int, context: PlannerContext) -> bool:
    """By a run whose checkpoint this one has resumed."""
    name = role_phase(context.shape.pattern.names[context.shape.leaders[role]])
    return name in context.done and name not in (SWEEP_PHASE, EDGES_PHASE)  # a vertex may be called `all`


def _edge_searches(context: PlannerContext) -> Iterator[WitnessSearch]:
    """One for each orbit of the edges, from its rarer end.

    A tree on partitions needs only a few slots of the other end's row, so that had better be the rarer.
    """
    shape, statistics, seen = context.shape, context.statistics(), set[tuple[int, int]]()
    from_commoner = not context.depth_first and shape.subpattern.is_tree
    for orbit in shape.symmetry.pair_orbits():
        source, target = orbit[0]
        if not shape.pattern.adjacency[source] >> target & 1 or (target, source) in seen:
            continue
        context.check_clock()
        seen.update(orbit)
        flips = (target, source) in orbit
        sources, targets = (statistics.counts[shape.role_of[end]] for end in (source, target))
        if targets > sources if from_commoner else targets < sources:
            source, target = target, source
        subpattern = shape.subpattern.seeded([source, target])
        if flips:  # a witness for one slot of the edge is one for the other
            subpattern = subpattern.ordered([(target, source)])
        wanted = (
            context.matches_for_witnesses(source)
            * statistics.mean[shape.role_of[source]][shape.role_of[target]]
        )
        yield _witness_search(subpattern, wanted, context)
