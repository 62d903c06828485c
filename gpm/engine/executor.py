"""Answers a question by carrying out plans. It tells the planner the facts, and decides nothing itself."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from gpm.engine.candidates import Candidates
from gpm.engine.checkpoint import Checkpoint
from gpm.engine.decomposition.parts import Shelf, Weigher
from gpm.engine.decomposition.sums import count_sum, tally_sum
from gpm.engine.depth_first.cliques import CliqueCounter
from gpm.engine.depth_first.searcher import DepthFirst, has_marks, has_tables
from gpm.engine.exact import Searcher, Tallier, Tally, count_terms, tally_terms
from gpm.engine.limits import limited
from gpm.engine.neighbourhood import surround
from gpm.engine.pruning import Pruner
from gpm.engine.run import Expired, Impatient, Stopped
from gpm.engine.tokens.searcher import TokenPassing
from gpm.partition.csr import Partition
from gpm.partition.redistribute import imbalance
from gpm.pattern.plans import steps
from gpm.pattern.plans.decomposition.sums import Ledger
from gpm.pattern.plans.facts import Facts
from gpm.pattern.plans.planner import first_stage
from gpm.pattern.plans.questions import Counting, Listing, Pruning, Question, Tallying
from gpm.pattern.template import Template

MOST_ROWS = 1 << 62  # a larger limit is as good as none

# In place of an answer
GAVE_UP, NO_MATCH = object(), object()


class Pruned(NamedTuple):
    exact: bool  # the candidates are the solution, and no superset
    complete: bool  # the time did not run out


EXACT = Pruned(exact=True, complete=True)


class Counted(NamedTuple):
    matches: int
    complete: bool  # otherwise that is a lower bound


class Common(NamedTuple):
    """What the counts of unlabelled patterns in one graph may share."""

    ledger: Ledger
    shelf: Shelf


def _ending_in(batches: list[np.ndarray], error: Exception) -> Iterator[np.ndarray]:
    yield from batches
    raise error


class Search:
    """One question about one pattern. Every method is collective.

    `replica` gives the same graph whole on every rank, if a copy of that is kept between queries.
    """

    def __init__(
        self,
        candidates: Candidates,
        checkpoint: Checkpoint | None = None,
        replica: Callable[[], Partition] | None = None,
    ) -> None:
        self.candidates, self.query, self.run = candidates, candidates.query, candidates.run
        self.plans: list[steps.Plan] = []  # those begun so far
        self._pruner = Pruner(candidates, checkpoint, replica)
        self._common: Common | None = None
        self._names: np.ndarray | None = None  # what a listing gives in place of positions
        self._at_least = 0  # the matches that a stopped search has counted

    def prune(self, until: str = "exact") -> Pruned:
        """Afterwards `candidates` holds the solution, or a superset."""
        try:
            pruned = self._answer(Pruning(until))
            if pruned is NO_MATCH:
                with self.run.backend.active():
                    self.candidates.clear()
                return EXACT
            return pruned
        except Expired:
            with self.run.backend.active():
                self.candidates.use_plausible_slots()
            return Pruned(exact=False, complete=False)

    def count(self, common: Common | None = None) -> Counted:
        self._common = common
        try:
            counted = self._answer(Counting())
            return Counted(0, complete=True) if counted is NO_MATCH else counted
        except Expired:
            return Counted(self._at_least, complete=False)

    def exists(self) -> bool:
        """May raise Expired."""
        return self.run.comm.any(sum(batch.shape[1] for batch in self.rows(limit=1)) > 0)

    def rows(
        self, limit: int | None = None, mappings: bool = False, positions: bool = False
    ) -> Iterator[np.ndarray]:
        """Batches, int64[pattern vertices, rows], as many on every rank. May raise Expired.

        They hold ids if the directory has its `integers`, and otherwise, or if asked, `positions`.
        """
        self._names = None if positions else self.query.dataset.directory.integers
        limit = None if limit is None else min(limit, MOST_ROWS)
        batches: Any = NO_MATCH if limit == 0 else self._answer(Listing(limit, mappings))
        while batches is not NO_MATCH:
            with self.run.backend.active():  # not across the yield, where the caller's code runs
                batch = next(batches, None)
            if batch is None:
                return
            yield batch

    def tally(self, question: Tallying) -> list[Tally]:
        """One for each template, or none if nothing matches. May raise Expired."""
        tallies = self._answer(question)
        return [] if tallies is NO_MATCH else tallies

    def rehearse(self, question: Question) -> None:
        """Fill `plans` without searching: take the steps that prepare the graph, and skip the others."""
        self._answer(question, searching=False)

    def facts(self) -> Facts:
        candidates, graph, run = self.candidates, self.candidates.graph, self.run
        return Facts(
            shape=self.query,
            statistics=lambda: candidates.statistics,
            slots=graph.total_slots,
            bytes=graph.total_bytes,
            memory=run.memory,
            vertices=self.query.dataset.vertices,
            parts=graph.comm.size,
            consolidate=run.consolidate,
            apart=candidates.apart,
            separated_at=candidates.separated_at,
            marks=has_marks(candidates),
            tables=has_tables(candidates),
            pristine=candidates.pristine,
            checkpointed=self._pruner.checkpoint is not None,
            timeout=run.timeout,
            workers=run.most_workers * run.comm.size,
            ledger=self._common.ledger
            if self._common and candidates.pristine and not candidates.narrowed
            else None,
            done=frozenset(self._pruner.done),
            tuning=run.tuning,
            any_certain=lambda: candidates.certain != 0,
            role_slots=self.query.role_slots,
            relevant_share=self.query.relevant_share,
            imbalance=lambda: imbalance(graph),
            twins_gains=functools.cache(candidates.twins_gains),
            without_witness=candidates.without_witness,
            check_clock=run.check,
        )

    def _answer(self, question: Question, searching: bool = True) -> Any:
        """The answer of the last plan's last step, or NO_MATCH."""
        stage: steps.Stage | None = first_stage(question)
        result = None
        with self.run.backend.active():
            while stage is not None:
                plan = stage.plan(self.facts())
                self.plans.append(plan)
                searcher = DepthFirst(self.candidates) if plan.depth_first else TokenPassing(self.candidates)
                for step in plan.steps:
                    result = self._take(step, searcher) if searching or step.prepares else None
                stage = plan.otherwise if result is GAVE_UP else plan.then
        return result

    def _take(self, step: steps.Step, searcher: Searcher) -> Any:
        """Returns the answer, NO_MATCH or GAVE_UP; or None if the step only brings the answer nearer."""
        pruner = self._pruner
        match step:
            case steps.Surround():
                return surround(self.candidates, step.role, step.most_slots)
            case steps.Narrow():
                return self.candidates.narrow()
            case steps.Sift():
                return self.candidates.sift()
            case steps.CheckLocally():
                return pruner.check_locally(step)
            case steps.Compact():
                return self.candidates.compact()
            case steps.Consolidate():
                return pruner.consolidate()
            case steps.Separate():
                return pruner.separate(step)
            case steps.Rebalance():
                return pruner.rebalance()
            case steps.CheckConstraint():
                return pruner.check_constraint(step, searcher)
            case steps.Sweep():
                return EXACT if pruner.sweep(step, searcher) else GAVE_UP
            case steps.CertifyRole():
                return pruner.certify_role(step, searcher)
            case steps.CertifyEdges():
                pruner.certify_edges(step, searcher)
                return EXACT
            case steps.KeepPlausible():
                self.candidates.use_plausible_slots()
                return Pruned(step.exact, complete=True)
            case steps.NoMatch():
                return NO_MATCH
            case steps.CountCliques():
                return self._count_cliques()
            case steps.CountTerms():
                return self._count_terms(step, searcher)
            case steps.SumParts():
                return self._sum_parts(step)
            case steps.ListRows():
                return (
                    self._list(step, searcher)
                    if step.patience == math.inf
                    else self._try_list(step, searcher)
                )
            case steps.TallySeeds():
                return self._tally(step, searcher)
        raise NotImplementedError(f"the executor has no case for {type(step).__name__}")

    def _count_cliques(self) -> Any:
        counter = CliqueCounter(self.candidates)
        if not counter.suits:
            return GAVE_UP
        try:
            with self.run.phase("count", self.candidates.sizes):
                return Counted(counter.matches(), complete=True)
        except Expired as expired:
            return Counted(expired.found, complete=False)

    def _count_terms(self, step: steps.CountTerms, searcher: Searcher) -> Any:
        symmetries = self.query.symmetry.order
        try:
            with self.run.within(step.patience), self.run.phase("count", self.candidates.sizes):
                return Counted(count_terms(searcher, step.terms) // symmetries, complete=True)
        except Stopped as stopped:
            self._at_least = max(self._at_least, -(-stopped.found // symmetries))
            return GAVE_UP if isinstance(stopped, Impatient) else Counted(self._at_least, complete=False)

    def _sum_parts(self, step: steps.SumParts) -> Counted | list[Tally]:
        plan, common = step.decomposition, self._common
        weigher = Weigher(
            self.candidates, plan, common.shelf if common and common.ledger is plan.ledger else Shelf()
        )
        if step.divisors is None:
            with self.run.phase("count by parts", self.candidates.sizes):
                mappings = count_sum(weigher, plan.sums[0], plan.ledger.totals)
            return Counted(mappings // self.query.symmetry.order, complete=True)
        tallies = []
        for terms, divisor in zip(plan.sums, step.divisors, strict=True):
            with self._ranking(terms.template):
                tallies.append(tally_sum(weigher, terms, divisor))
        return tallies

    def _ranking(self, template: Template) -> AbstractContextManager[None]:
        seeds = "-".join(self.query.pattern.names[seed] for seed in template.seeds)
        return self.run.phase(f"rank {seeds}", self.candidates.sizes)

    def _try_list(self, step: steps.ListRows, searcher: Searcher) -> Any:
        """The rows that were found in time are handed out before the timeout is."""
        batches: list[np.ndarray] = []
        try:
            with self.run.within(step.patience):
                for batch in self._list(step, searcher):
                    batches.append(batch)
        except Impatient:
            return GAVE_UP
        except Expired as expired:
            return _ending_in(batches, expired)
        return iter(batches)

    def _list(self, step: steps.ListRows, searcher: Searcher) -> Iterator[np.ndarray]:
        most = math.inf if step.limit is None else step.limit
        with self.run.phase("list", self.candidates.sizes):
            yield from limited(searcher.listing(step.walk, most, self._names), step.limit, self.run.comm)

    def _tally(self, step: steps.TallySeeds, searcher: Searcher) -> list[Tally]:
        tallies = []
        for terms, divisor in zip(step.terms, step.divisors, strict=True):
            with self._ranking(terms[0].walk.template):
                self.run.check()
                talliers = [Tallier(searcher.tally, coefficient, walk) for coefficient, walk in terms]
                tallies.append(tally_terms(self.candidates, talliers, divisor))
        return tallies
