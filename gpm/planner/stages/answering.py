"""Stages of counting, listing and ranking: prune only as far as that pays, and then search."""

from dataclasses import dataclass, replace

from gpm.planner import costs
from gpm.planner.context import PlannerContext
from gpm.planner.goals import Searching, Total
from gpm.planner.stages.decomposing import decomposition_for, looks_cheaper, summing
from gpm.planner.stages.guessing import with_work_limit
from gpm.planner.stages.preparing import Constraining, Placing, consolidation, needs_rebalancing
from gpm.planner.stages.rivals import searching, with_rivals
from gpm.planner.steps import (
    CheckLocally,
    Compact,
    CountCliques,
    CountDiamonds,
    CountTerms,
    ListRows,
    NoMatch,
    Plan,
    Rebalance,
    Stage,
    Step,
)


def _by_clique_kernel(context: PlannerContext) -> Step | None:
    if context.shape.is_clique:
        return CountCliques()
    if context.marks or not (context.unpruned and context.shape.is_diamond):
        return None
    return CountDiamonds() if context.slots * costs.DIAMOND_BYTES_PER_SLOT <= context.memory else None


@dataclass(frozen=True)
class CliquesOr(Stage):
    """Cliques have their own counting kernel. Workers without marks count diamonds by its triangles too."""

    goal: Searching
    otherwise: Stage

    def plan(self, context: PlannerContext) -> Plan:
        step = _by_clique_kernel(context) if isinstance(self.goal, Total) else None
        if step and context.depth_first and not context.apart and context.any_certain():
            return Plan((*consolidation(context), step), context.depth_first, otherwise=self.otherwise)
        return self.otherwise.plan(context)


@dataclass(frozen=True)
class Unpruned(Stage):
    """Search the graph as it is, unless pruning it first looks cheaper."""

    summary = "count by a plain search"
    goal: Searching
    rebalanced: bool = False

    def plan(self, context: PlannerContext) -> Plan:
        pruned = PruningFirst(self.goal)
        if context.tuning.prune_first == "always" or self.goal.surely_prunes(context) or context.empty:
            return pruned.plan(context)
        search = self.goal.search(context, cost_bound=costs.PRUNING_MARGIN * context.break_even)
        decomposed = decomposition_for(self.goal, context, search, before_pruning=True)
        if decomposed and (
            context.tuning.decompose == "always"
            or not context.pruning_pays(context.at_worst(decomposed.cost))
        ):
            return summing(context, decomposed, search)
        if context.pruning_pays(search.cost):
            return pruned.plan(context)
        if not self.rebalanced and needs_rebalancing(context):
            return Plan((Rebalance(),), context.depth_first, then=replace(self, rebalanced=True))
        if self.goal.can_give_up(context):
            assert isinstance(search, CountTerms | ListRows)
            patient = with_work_limit(search, context.work_limit(search.cost), context)
            return Plan((*consolidation(context), patient), context.depth_first, otherwise=pruned)
        return Plan((*consolidation(context), search), context.depth_first)


@dataclass(frozen=True)
class PruningFirst(Stage):
    summary = "check the local constraints, and start again"
    goal: Searching

    def plan(self, context: PlannerContext) -> Plan:
        if context.shape.impossible:
            return Plan((NoMatch(),), context.depth_first)
        return Plan(
            (CheckLocally(compacts=True),), context.depth_first, then=Placing(LocallyChecked(self.goal))
        )


@dataclass(frozen=True)
class LocallyChecked(Stage):
    goal: Searching

    def plan(self, context: PlannerContext) -> Plan:
        if context.empty:
            return Plan((NoMatch(),), context.depth_first)
        return with_rivals(self.goal, context, self.goal.search(context), Choosing)


@dataclass(frozen=True)
class Choosing(Stage):
    """The cost of the search decides which non-local constraints are worth checking before it."""

    goal: Searching
    search: Step
    decomposed: Step | None

    def plan(self, context: PlannerContext) -> Plan:
        search, decomposed = self.search, self.decomposed
        if decomposed and (context.tuning.decompose == "always" or not looks_cheaper(search, decomposed)):
            return summing(context, decomposed, search)
        as_planned = CliquesOr(self.goal, Answering(self.goal, search, decomposed))
        return Constraining.for_remaining_cost(
            context, search.cost, as_planned, Constrained(self.goal, bool(decomposed))
        ).plan(context)


@dataclass(frozen=True)
class Constrained(Stage):
    goal: Searching
    decomposable: bool = False

    def plan(self, context: PlannerContext) -> Plan:
        answering = CliquesOr(self.goal, Answering(self.goal, decomposable=self.decomposable))
        return Plan((Compact(),), context.depth_first, then=Placing(answering))


@dataclass(frozen=True)
class Answering(Stage):
    summary = "count by a plain search"
    goal: Searching
    search: Step | None = None  # if it has been planned for this very graph,
    decomposed: Step | None = None  # and its rival
    decomposable: bool = False  # whether to look for one otherwise

    def plan(self, context: PlannerContext) -> Plan:
        if context.empty:
            return Plan((NoMatch(),), context.depth_first)
        search = self.search or self.goal.search(context)
        decomposed = decomposition_for(self.goal, context, search) if self.decomposable else self.decomposed
        if decomposed:
            return summing(context, decomposed, search)
        return searching(self.goal, context, search, Answering)
