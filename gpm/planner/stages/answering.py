"""Stages of counting, listing and ranking: prune only as far as that pays, and then search."""

from dataclasses import dataclass, replace

from gpm.planner import costs
from gpm.planner.estimates import guessed
from gpm.planner.facts import Facts
from gpm.planner.goals import Searching, Total
from gpm.planner.stages.decomposing import decomposition_for, looks_cheaper, summing
from gpm.planner.stages.preparing import Constraining, Placing, consolidation, needs_rebalancing
from gpm.planner.steps import (
    CheckLocally,
    Compact,
    CountCliques,
    CountTerms,
    ListRows,
    NoMatch,
    Plan,
    Rebalance,
    Stage,
    Step,
)


@dataclass(frozen=True)
class CliquesOr(Stage):
    """Cliques have their own counting kernel."""

    goal: Searching
    otherwise: Stage

    def plan(self, facts: Facts) -> Plan:
        if (
            isinstance(self.goal, Total)
            and facts.shape.is_clique
            and facts.depth_first
            and not facts.apart
            and facts.any_certain()
        ):
            return Plan((*consolidation(facts), CountCliques()), facts.depth_first, otherwise=self.otherwise)
        return self.otherwise.plan(facts)


@dataclass(frozen=True)
class Guessing(Stage):
    """A count among rare labels may well be over sooner than sampling the graph for it would be."""

    goal: Searching
    otherwise: Stage

    def plan(self, facts: Facts) -> Plan:
        shape = facts.shape
        alone = (
            facts.unpruned and facts.parts == 1 and facts.depth_first and facts.tuning.prune_first == "auto"
        )
        if (
            not (alone and isinstance(self.goal, Total))
            or shape.impossible
            or facts.tuning.decompose == "always"
        ):
            return self.otherwise.plan(facts)
        slots = facts.role_slots()
        if not slots or not 0 < min(slots) <= max(slots) <= costs.FEW_SLOTS:
            return self.otherwise.plan(facts)
        statistics = guessed(shape.populations, slots, facts.slots)
        fans = [statistics.mean[link.source_role][link.target_role] for link in shape.links]
        if sum(fans) > costs.FEW_NEIGHBOURS * len(fans):
            return self.otherwise.plan(facts)
        terms = replace(facts, statistics=lambda: statistics).terms(shape.subpattern, cost_bound=0)
        work_limit = costs.GUESSED_STEPS * facts.tuning.work_limit_factor
        return Plan((CountTerms(terms, work_limit),), facts.depth_first, otherwise=self.otherwise)


@dataclass(frozen=True)
class Unpruned(Stage):
    """Search the graph as it is, unless pruning it first looks cheaper."""

    summary = "count by a plain search"
    goal: Searching
    rebalanced: bool = False

    def plan(self, facts: Facts) -> Plan:
        pruned = PruningFirst(self.goal)
        if facts.tuning.prune_first == "always" or self.goal.surely_prunes(facts) or facts.empty:
            return pruned.plan(facts)
        search = self.goal.search(facts, cost_bound=costs.PRUNING_MARGIN * facts.break_even)
        decomposed = decomposition_for(self.goal, facts, search, facts.spare_planning)
        if decomposed and (facts.tuning.decompose == "always" or not facts.pruning_pays(decomposed.cost)):
            return summing(facts, decomposed, search)
        if facts.pruning_pays(search.cost):
            return pruned.plan(facts)
        if not self.rebalanced and needs_rebalancing(facts):
            return Plan((Rebalance(),), facts.depth_first, then=replace(self, rebalanced=True))
        if self.goal.can_give_up(facts):
            assert isinstance(search, CountTerms | ListRows)
            rows = (search.limit or 0) if isinstance(search, ListRows) else 0
            spare = rows * costs.STEPS_PER_ROW * facts.tuning.work_limit_factor
            patient = replace(search, work_limit=facts.work_limit + spare)
            return Plan((*consolidation(facts), patient), facts.depth_first, otherwise=pruned)
        return Plan((*consolidation(facts), search), facts.depth_first)


@dataclass(frozen=True)
class PruningFirst(Stage):
    summary = "check the local constraints, and start again"
    goal: Searching

    def plan(self, facts: Facts) -> Plan:
        if facts.shape.impossible:
            return Plan((NoMatch(),), facts.depth_first)
        return Plan(
            (CheckLocally(compacts=True),), facts.depth_first, then=Placing(LocallyChecked(self.goal))
        )


@dataclass(frozen=True)
class LocallyChecked(Stage):
    """The cost of the search decides which non-local constraints are worth checking before it."""

    goal: Searching

    def plan(self, facts: Facts) -> Plan:
        if facts.empty:
            return Plan((NoMatch(),), facts.depth_first)
        search = self.goal.search(facts)
        decomposed = decomposition_for(self.goal, facts, search)
        if decomposed and (facts.tuning.decompose == "always" or not looks_cheaper(search, decomposed)):
            return summing(facts, decomposed, search)
        as_planned = CliquesOr(self.goal, Answering(self.goal, search, decomposed))
        return Constraining.for_remaining_cost(
            facts, search.cost, as_planned, Constrained(self.goal, bool(decomposed))
        ).plan(facts)


@dataclass(frozen=True)
class Constrained(Stage):
    goal: Searching
    decomposable: bool = False

    def plan(self, facts: Facts) -> Plan:
        answering = CliquesOr(self.goal, Answering(self.goal, decomposable=self.decomposable))
        return Plan((Compact(),), facts.depth_first, then=Placing(answering))


@dataclass(frozen=True)
class Answering(Stage):
    summary = "count by a plain search"
    goal: Searching
    search: Step | None = None  # if it has been planned for this very graph,
    decomposed: Step | None = None  # and its rival
    decomposable: bool = False  # whether to look for one otherwise

    def plan(self, facts: Facts) -> Plan:
        if facts.empty:
            return Plan((NoMatch(),), facts.depth_first)
        search = self.search or self.goal.search(facts)
        decomposed = decomposition_for(self.goal, facts, search) if self.decomposable else self.decomposed
        return summing(facts, decomposed, search) if decomposed else Plan((search,), facts.depth_first)
