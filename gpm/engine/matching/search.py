"""Meets the goal of one `Match` by carrying out plans. It informs the planner, and decides nothing."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from gpm.engine.backtracking.certifying import Certifier
from gpm.engine.backtracking.classes import has_few_classes
from gpm.engine.backtracking.searcher import has_marks, has_tables
from gpm.engine.distributed.tokens.searcher import TokenPassing
from gpm.engine.encoding.query import Query
from gpm.engine.estimating.estimator import Estimator, Sampler
from gpm.engine.estimating.joined import JoinSampler, estimate_by_join
from gpm.engine.estimating.particles import ParticleSampler
from gpm.engine.execution import Execution, Expired
from gpm.engine.joining.joiner import Joiner
from gpm.engine.joining.usage import joined_usage
from gpm.engine.matching import usage as U
from gpm.engine.matching.answerer import Answerer, Common
from gpm.engine.matching.outcomes import EXACT, Counted, Estimated, Listed, NoAnswer, Outcome, Pruned, Tallied
from gpm.engine.matching.searcher import Searcher
from gpm.engine.matching.tallies import usage_of_tallies
from gpm.engine.pruning.candidates import Candidates
from gpm.engine.pruning.neighbourhood import surround
from gpm.engine.pruning.pruner import Pruner
from gpm.engine.rows.limits import limited
from gpm.engine.rows.streams import Batch
from gpm.partition.arrays.exchanging import sent_by
from gpm.partition.redistribute import imbalance
from gpm.planner import steps
from gpm.planner.context import JoinContext, PlannerContext
from gpm.planner.goals import Approximate, CountBy, Goal, Listing, Ranks, Support, Tallying, Total
from gpm.planner.logical import Match
from gpm.planner.stages.first import first_stage
from gpm.planner.stages.joining import joining

MOST_ROWS = 1 << 62  # a larger limit is as good as none


class Joins(NamedTuple):
    """For a match that a join may answer."""

    joiner: Callable[[Sequence[tuple[int, int]]], Joiner]  # given the pairs of vertices that it orders
    match: Match
    vertices: int
    refined: bool
    checkpointed: bool


class Search:
    """For one goal. Every method is collective. `start` gives the candidates, which a join may never need."""

    def __init__(self, execution: Execution, start: Callable[[], Pruner], joins: Joins | None = None) -> None:
        self.execution, self._start, self._joins = execution, start, joins
        self.plans: list[steps.Plan] = []  # those begun so far
        self._goal: Goal = Total()
        self._joined: U.Usage | None = None  # by a prune
        self._common: Common | None = None
        self._estimator: Estimator | None = None

    @functools.cached_property
    def _pruner(self) -> Pruner:
        return self._start()

    @property
    def candidates(self) -> Candidates:
        return self._pruner.candidates

    @property
    def query(self) -> Query:
        return self.candidates.query

    # The goals

    def prune(self, until: str = "exact") -> Pruned:
        """Afterwards `usage` is the solution, or a superset; unless a join was cut short."""
        needs_join = self._joins is not None and self._joins.match.needs_join
        try:
            outcome = self._answer(Support(until))
        except Expired:
            if not (needs_join and until == "exact"):
                with self.execution.backend.active():
                    self.candidates.use_plausible_slots()
            return Pruned(exact=False, complete=False)
        if isinstance(outcome, U.Usage):
            self._joined = outcome
            return EXACT
        if outcome is NoAnswer.NO_MATCH:
            with self.execution.backend.active():
                self.candidates.clear()
        pruned = outcome if isinstance(outcome, Pruned) else EXACT
        return pruned._replace(exact=False) if needs_join else pruned

    def usage(self, by_rows: bool = False) -> U.Usage:
        """After a prune."""
        if self._joined is not None:
            return self._joined
        with self.execution.backend.active():
            usage = U.usage_of(self.candidates)
            return U.in_rows(usage, self.query) if by_rows or self.query.has_rows else usage

    def solve(self, until: str = "exact") -> U.Solved:
        """Prune, where no join is needed."""
        pruned = self.prune(until)
        with self.execution.backend.active():
            return U.Solved(*pruned, U.sizes_of(self.candidates), self.usage)

    def count(self, common: Common | None = None) -> Counted:
        self._common = common
        try:
            outcome = self._answer(Total())
        except Expired:
            answerer = vars(self).get("_answerer")
            return answerer.counted(answerer.at_least, complete=False) if answerer else Counted(0, False)
        return outcome if isinstance(outcome, Counted) else Counted(0, complete=True)

    def estimate(self, goal: Approximate) -> Estimated | None:
        """None if the time ran out before any sample."""
        try:
            outcome = self._answer(goal)
        except Expired:
            outcome = Counted(0, complete=False)
        if isinstance(outcome, Estimated):
            return outcome
        mappings, complete = outcome if isinstance(outcome, Counted) else (0, True)
        if complete:
            return Estimated(mappings, mappings, mappings, exact=True, complete=True)
        return self._estimator.latest if self._estimator else None

    def exists(self) -> bool:
        """May raise Expired."""
        return self.execution.comm.any(sum(batch.rows for batch in self.rows(Listing(limit=1))) > 0)

    def rows(self, goal: Listing) -> Iterator[Batch]:
        """Of the written vertices, and the bound edges. May raise Expired."""
        goal = replace(goal, limit=goal.limit and min(goal.limit, MOST_ROWS))
        outcome = None if goal.limit == 0 else self._answer(goal)
        written, size = (
            (self._joins.match.semantics.written, len(self._joins.match.graph)) if self._joins else (0, 0)
        )
        while isinstance(outcome, Listed):
            with self.execution.backend.active():  # not across the yield, where the caller's code runs
                batch = next(outcome.batches, None)
            if batch is None:
                return
            yield Batch([*batch.columns[:written], *batch.columns[size:]]) if written < size else batch

    def tally(self, goal: Goal, by_rows: bool = False, common: Common | None = None) -> U.Usage:
        """For `Ranks`, `CountBy` and the `Support` of a vertex. May raise Expired."""
        self._common = common
        outcome = self._answer(goal)
        if isinstance(outcome, U.Usage):
            return outcome
        with self.execution.backend.active():
            if isinstance(goal, Support):
                positions, plays = U.owned_roles(self.candidates)
                playing = (plays >> goal.vertex & 1 != 0) & (outcome is not NoAnswer.NO_MATCH)
                return U.of_vertices_alone(positions[playing])
            assert isinstance(goal, Tallying)
            seeds = [subpattern.seeds for subpattern, _ in goal.seeded(self.query)]
            tallies = list(zip(seeds, outcome.tallies, strict=True)) if isinstance(outcome, Tallied) else []
            usage = usage_of_tallies(self.candidates, tallies)
        if not (isinstance(goal, Ranks) and goal.edges):
            return U.of_vertices_alone(*usage[:2])
        return U.in_rows(usage, self.query) if by_rows or self.query.has_rows else usage

    def dry_run(self, goal: Goal) -> None:
        """Fill `plans` without searching: take the steps that prepare the graph, and skip the others."""
        self._answer(goal, searching=False)

    # Planning

    @functools.cached_property
    def _joiner(self) -> Joiner:
        assert self._joins is not None
        goal, symmetry = self._goal, self._joins.match.symmetry
        if isinstance(goal, Listing) and goal.mappings:
            return self._joins.joiner(goal.ordered)
        return self._joins.joiner(() if isinstance(goal, Support | Approximate) else symmetry.ordered_pairs())

    def _join_context(self) -> JoinContext | None:
        if self._joins is None:
            return None
        _, match, vertices, refined, checkpointed = self._joins
        return JoinContext(
            graph=match.graph,
            required=match.needs_join,
            homomorphic=match.semantics.homomorphic,
            loops=match.semantics.loops,
            plan=lambda: None if self._joiner.impossible else self._joiner.plan,
            vertices=vertices,
            refined=refined,
            checkpointed=checkpointed,
            tuning=self.execution.tuning,
        )

    def context(self) -> PlannerContext:
        candidates, graph, execution = self.candidates, self.candidates.graph, self.execution
        return PlannerContext(
            shape=self.query,
            statistics=lambda: candidates.statistics,
            slots=graph.total_slots,
            bytes=graph.total_bytes,
            memory=execution.memory,
            vertices=self.query.dataset.vertices,
            parts=graph.comm.size,
            consolidate=execution.consolidate,
            apart=candidates.apart,
            separated_at=candidates.separated_at,
            marks=has_marks(candidates),
            tables=has_tables(candidates),
            unpruned=candidates.unpruned,
            checkpointed=self._pruner.checkpoint is not None,
            timeout=execution.timeout,
            workers=execution.most_workers * execution.comm.size,
            memo=self._common.memo
            if self._common and candidates.unpruned and not candidates.narrowed
            else None,
            done=frozenset(self._pruner.done),
            tuning=execution.tuning,
            join=self._join_context(),
            any_certain=lambda: candidates.certain != 0,
            role_slots=self.query.role_slots,
            relevant_share=self.query.relevant_share,
            imbalance=lambda: imbalance(graph),
            twins_gains=functools.cache(candidates.twins_gains),
            few_classes=lambda: has_few_classes(candidates),
            without_witness=candidates.without_witness,
            sampling_steps=lambda: self._estimator.next_steps if self._estimator else 0.0,
            check_clock=execution.check,
        )

    def _answer(self, goal: Goal, searching: bool = True) -> Outcome:
        """The outcome of the last plan's last step."""
        self._goal, join_context = goal, self._join_context()
        with self.execution.backend.active():
            plan = (join_context and joining(goal, join_context)) or first_stage(goal).plan(self.context())
            while True:
                self.plans.append(plan)
                for step in plan.steps:
                    outcome = self._take(step, plan.depth_first) if searching or step.prepares else None
                stage = plan.otherwise if outcome is NoAnswer.GAVE_UP else plan.then
                if stage is None:
                    return outcome
                plan = stage.plan(self.context())

    # The steps

    @functools.cached_property
    def _depth_first(self) -> Certifier:
        """One for all plans, as it learns from its restarts."""
        return Certifier(self.candidates)

    @functools.cached_property
    def _tokens(self) -> TokenPassing:
        return TokenPassing(self.candidates)

    @functools.cached_property
    def _answerer(self) -> Answerer:
        return Answerer(self.candidates, self._goal, self._common)

    def _take(self, step: steps.Step, depth_first: bool) -> Outcome:
        if isinstance(step, steps.Join):
            return self._join()
        pruner = self._pruner
        searcher: Searcher = self._depth_first if depth_first else self._tokens
        match step:
            case steps.Surround():
                surround(self.candidates, step.role, step.most_slots)
            case steps.Narrow():
                self.candidates.narrow()
            case steps.FilterByNeighbours():
                self.candidates.filter_by_neighbours()
            case steps.CheckLocally():
                pruner.check_locally(step)
            case steps.Compact():
                self.candidates.compact()
            case steps.Consolidate():
                pruner.consolidate()
            case steps.Separate():
                pruner.separate(step)
            case steps.Rebalance():
                pruner.rebalance()
            case steps.Restrict():
                self._restrict()
            case steps.CheckConstraint():
                pruner.check_constraint(step, searcher)
            case steps.Sweep():
                return EXACT if pruner.sweep(step, searcher) else NoAnswer.GAVE_UP
            case steps.CertifyRole():
                pruner.certify_role(step, searcher)
            case steps.CertifyEdges():
                pruner.certify_edges(step, searcher)
                return EXACT
            case steps.KeepPlausible():
                self.candidates.use_plausible_slots()
                return Pruned(step.exact, complete=True)
            case steps.NoMatch():
                return NoAnswer.NO_MATCH
            case steps.CountCliques():
                return self._answerer.count_cliques()
            case steps.CountDiamonds():
                return self._answerer.count_diamonds()
            case steps.CountPlainly():
                return self._answerer.count_plainly(step)
            case steps.CountTerms():
                return self._answerer.count_terms(step, searcher)
            case steps.CountByClasses():
                return self._answerer.count_by_classes(step)
            case steps.SumParts():
                return self._answerer.sum_parts(step)
            case steps.ListRows():
                return self._answerer.list_rows(step, searcher)
            case steps.TallySeeds():
                return self._answerer.tally(step, searcher)
            case steps.TallyRows():
                return self._answerer.tally_rows(step, searcher)
            case steps.Sample():
                return self._sample(step)
            case _:
                raise NotImplementedError(f"a search has no case for {type(step).__name__}")
        return None

    def _estimator_of(self, sampler: Sampler) -> Estimator:
        assert isinstance(self._goal, Approximate) and self._joins is not None
        self._estimator = Estimator(sampler, self._goal, self._joins.match.symmetries, self.execution)
        return self._estimator

    def _sample(self, step: steps.Sample) -> Outcome:
        with self.execution.phase("sample", self.candidates.sizes):
            estimator = self._estimator or self._estimator_of(ParticleSampler(self.candidates, step.order))
            return estimator.advance() or NoAnswer.GAVE_UP

    def _restrict(self) -> None:
        if not Search(self.execution, lambda: self._pruner).prune("local").complete:
            raise Expired
        positions, plays = U.owned_roles(self.candidates)
        self._joiner.restrict(
            *sent_by(positions, [positions, plays], self.execution.comm, self.query.loaded.backend)
        )

    def _join(self) -> Outcome:
        joiner, goal = self._joiner, self._goal
        if isinstance(goal, Support | CountBy | Ranks):
            return joined_usage(joiner, goal)
        if isinstance(goal, Approximate):
            if joiner.impossible or not joiner.edges:
                return Counted(joiner.count(), complete=True)
            sampler = JoinSampler(joiner)
            return estimate_by_join(joiner, sampler, self._estimator_of(sampler))
        if isinstance(goal, Listing):
            return Listed(limited(map(Batch, joiner.batches()), goal.limit, self.execution.comm))
        try:
            return Counted(joiner.count() * joiner.match.symmetries, complete=True)
        except Expired as expired:
            return Counted(expired.found * joiner.match.symmetries, complete=False)
