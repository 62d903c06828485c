"""Stages of a prune: local checking, the non-local constraints that pay, and a witness for all that stays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from gpm.pattern.subpattern import Subpattern
from gpm.planner import costs
from gpm.planner.facts import Facts
from gpm.planner.orders.detours import Detours
from gpm.planner.orders.walks import Walk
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
    attempt_phase,
    role_phase,
)


def whole_walk(facts: Facts) -> Walk:
    """For finding a witness for every candidate."""
    wanted = sum(facts.statistics().counts) * costs.MATCHES_PER_WITNESS
    return facts.walk_of_matches(facts.shape.subpattern, wanted)


def _most_swept(facts: Facts) -> float:
    """The matches up to which recording them all is cheaper than a witness for each slot."""
    statistics = facts.statistics()
    slots = sum(
        statistics.counts[link.source_role] * statistics.mean[link.source_role][link.target_role]
        for link in facts.shape.links
        if link.required
    )
    per_slot = costs.SWEPT_DEPTH_FIRST if facts.depth_first else costs.SWEPT_BY_TOKENS
    return min(slots, facts.slots) * per_slot + costs.SPARE_MATCHES


def _worth_sweeping(facts: Facts, walk: Walk) -> bool:
    few = walk.matches <= _most_swept(facts) * facts.shape.symmetry.order
    return facts.tuning.sweep == "always" or (facts.tuning.sweep == "auto" and few)


@dataclass(frozen=True)
class SweepingFirst(Stage):
    """In a large graph with few matches, try to record them all for less than local checking costs."""

    def plan(self, facts: Facts) -> Plan:
        checking, choice = Checking("exact"), facts.tuning.prune_first
        surely_checks = choice == "always" or (choice == "auto" and facts.small) or facts.checkpointed
        if surely_checks or not facts.depth_first or facts.empty:
            return checking.plan(facts)
        walk = whole_walk(facts)
        if not _worth_sweeping(facts, walk) or facts.pruning_pays(walk.cost):
            return checking.plan(facts)
        sweep = Sweep(walk, _most_swept(facts), facts.work_limit, keeps_witnesses=False)
        return Plan((*consolidation(facts), sweep), facts.depth_first, otherwise=checking)


@dataclass(frozen=True)
class Checking(Stage):
    summary = "check the local constraints, and certify what they leave"
    until: str

    def plan(self, facts: Facts) -> Plan:
        then: Stage = Placing(Certifying() if self.until == "exact" else CheckingCycles())
        if facts.shape.local_is_exact or self.until == "local":
            then = Uncertified()
        to_the_end = facts.shape.local_is_exact or self.until != "exact"
        return Plan((CheckLocally(to_the_end),), facts.depth_first, then=then)


@dataclass(frozen=True)
class CheckingCycles(Stage):
    def plan(self, facts: Facts) -> Plan:
        checks = (
            [] if facts.empty else [check for check in checks_of(facts) if check.constraint.kind != "tds"]
        )
        return Constraining.for_all(facts, checks, Uncertified(), Uncertified()).plan(facts)


@dataclass(frozen=True)
class Uncertified(Stage):
    def plan(self, facts: Facts) -> Plan:
        return Plan(
            (NoMatch() if facts.empty else KeepPlausible(facts.shape.local_is_exact),), facts.depth_first
        )


@dataclass(frozen=True)
class Certifying(Stage):
    """The cost of finding witnesses decides which non-local constraints are worth checking before."""

    def plan(self, facts: Facts) -> Plan:
        if facts.empty:
            return Plan((NoMatch(),), facts.depth_first)
        walk = whole_walk(facts)
        remaining_cost = walk.cost_of(facts.matches_for_witnesses(walk.levels[0]))
        return Constraining.for_remaining_cost(facts, remaining_cost, Sweeping(walk), Sweeping()).plan(facts)


@dataclass(frozen=True)
class Sweeping(Stage):
    """If the matches seem few, record them all."""

    walk: Walk | None = None  # if it has been planned for this very graph

    def plan(self, facts: Facts) -> Plan:
        if facts.empty:
            return Plan((NoMatch(),), facts.depth_first)
        walk = self.walk or whole_walk(facts)
        roles = tuple(dict.fromkeys(facts.shape.role_of[vertex] for vertex in walk.levels))
        by_role = (
            CertifyingRoles(roles) if facts.depth_first else CertifyingEasily(roles, CertifyingRoles(roles))
        )
        if _worth_sweeping(facts, walk):
            work_limit = math.inf if facts.depth_first else facts.token_work_limit
            return Plan((Sweep(walk, _most_swept(facts), work_limit),), facts.depth_first, otherwise=by_role)
        return by_role.plan(facts)


@dataclass(frozen=True)
class CertifyingRoles(Stage):
    summary = "find a witness for each role and edge that still lacks one"
    roles: tuple[int, ...]  # those still to certify
    attempted: tuple[int, ...] = ()  # a role for each attempt so far

    def plan(self, facts: Facts) -> Plan:
        if facts.empty:
            return Plan((NoMatch(),), facts.depth_first)
        roles = [role for role in self.roles if self._is_open(role, facts)]
        if not roles:
            return Plan((CertifyEdges(tuple(_edge_searches(facts))),), facts.depth_first)
        if facts.depth_first:
            return self._attempt(roles, facts)
        taken = roles[:1]
        open_role = facts.without_witness(roles[0]) > 0
        while not open_role and len(taken) < len(roles):  # spare each its own phase
            taken = roles[: len(taken) + 1]
            open_role = facts.without_witness(taken[-1]) > 0
        step = CertifyRole(_names(taken, facts), (_role_search(taken[-1], facts),) if open_role else ())
        return Plan((step,), facts.depth_first, then=Placing(CertifyingRoles(tuple(roles[len(taken) :]))))

    def _is_open(self, role: int, facts: Facts) -> bool:
        attempts, (name,) = self.attempted.count(role), _names([role], facts)
        return not _is_certified(role, facts) and (
            not attempts or attempt_phase(name, attempts) in facts.done
        )

    def _attempt(self, roles: list[int], facts: Facts) -> Plan:
        """Once some seeds have proved hard, the role whose attempt is cheapest goes next.

        So rare roles get the most effort for a seed, and what they lose spares the others their hardest.
        """
        role, counts = roles[0], facts.statistics().counts

        def cost(role: int) -> float:
            seeds = counts[role] + costs.SEEDS_PER_ATTEMPT
            return math.log(seeds, costs.ATTEMPT_GROWTH) + self.attempted.count(role)

        if any(role in self.attempted for role in roles):
            role = min(roles, key=cost)
        attempt = self.attempted.count(role)
        cost_bound = 0 if attempt else math.inf  # it is likely to take a detour
        searches = (_role_search(role, facts, cost_bound),) if facts.without_witness(role) else ()
        step = CertifyRole(_names([role], facts), searches, attempt=attempt)
        then = CertifyingRoles(tuple(roles), (*self.attempted, role))
        return Plan((step,), facts.depth_first, then=Placing(then))


@dataclass(frozen=True)
class CertifyingEasily(Stage):
    """On partitions, put off the hard vertices. What the others find and lose makes most of those easy."""

    summary = CertifyingRoles.summary
    roles: tuple[int, ...]  # those still to try
    after: Stage

    def plan(self, facts: Facts) -> Plan:
        if facts.empty or facts.depth_first:
            return self.after.plan(facts)
        # Each round costs a latency, so roles with few open vertices share their rounds.
        # The first goes alone, since its losses often spare the others their searches.
        enough = 1 if len(self.roles) == len(facts.shape.members) else costs.SEEDS_TOGETHER
        left, taken, seeds = list(self.roles), [], 0
        while left and seeds < enough:
            role = left.pop(0)
            if open_seeds := facts.without_witness(role):
                taken.append(role)
                seeds += open_seeds
        if not taken:
            return self.after.plan(facts)
        effort = facts.tuning.easy_steps * len(facts.shape.pattern.names)
        step = CertifyRole(_names(taken, facts), tuple(_role_search(role, facts) for role in taken), effort)
        return Plan((step,), facts.depth_first, then=Placing(replace(self, roles=tuple(left))))


def _names(roles: list[int], facts: Facts) -> tuple[str, ...]:
    return tuple(facts.shape.pattern.names[facts.shape.leaders[role]] for role in roles)


def _witness_search(
    subpattern: Subpattern, wanted: float, facts: Facts, cost_bound: float = math.inf
) -> WitnessSearch:
    detours = Detours(subpattern, facts.shape.symmetry, facts.statistics(), facts.marks)
    return WitnessSearch(facts.walk_of_matches(subpattern, wanted, cost_bound), wanted, detours)


def _role_search(role: int, facts: Facts, cost_bound: float = math.inf) -> WitnessSearch:
    vertex = facts.shape.leaders[role]
    subpattern = facts.shape.subpattern.seeded([vertex])
    return _witness_search(subpattern, facts.matches_for_witnesses(vertex), facts, cost_bound)


def _is_certified(role: int, facts: Facts) -> bool:
    """By a run whose checkpoint this one has resumed."""
    name = role_phase(facts.shape.pattern.names[facts.shape.leaders[role]])
    return name in facts.done and name not in (SWEEP_PHASE, EDGES_PHASE)  # a vertex may be called `all`


def _edge_searches(facts: Facts) -> Iterator[WitnessSearch]:
    """One for each orbit of the edges, from its rarer end."""
    shape, statistics, seen = facts.shape, facts.statistics(), set[tuple[int, int]]()
    for orbit in shape.symmetry.pair_orbits():
        source, target = orbit[0]
        if not shape.pattern.adjacency[source] >> target & 1 or (target, source) in seen:
            continue
        facts.check_clock()
        seen.update(orbit)
        flips = (target, source) in orbit
        if statistics.counts[shape.role_of[target]] < statistics.counts[shape.role_of[source]]:
            source, target = target, source
        subpattern = shape.subpattern.seeded([source, target])
        if flips:  # a witness for one slot of the edge is one for the other
            subpattern = subpattern.ordered([(target, source)])
        wanted = (
            facts.matches_for_witnesses(source)
            * statistics.mean[shape.role_of[source]][shape.role_of[target]]
        )
        yield _witness_search(subpattern, wanted, facts)
