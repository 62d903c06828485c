"""Carries out the steps of a plan that count, list or tally. Every method is collective."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST
from gpm.engine.backtracking.classes import count_by_classes
from gpm.engine.backtracking.cliques import CliqueCounter
from gpm.engine.backtracking.plain import plain_count
from gpm.engine.decomposition.parts import Cache, Weigher
from gpm.engine.decomposition.sums import count_sum, tally_sum
from gpm.engine.execution import Expired, Impatient, Stopped
from gpm.engine.matching.exact import Tallier, count_terms, tally_terms
from gpm.engine.matching.outcomes import Counted, Listed, NoAnswer, Outcome, Tallied
from gpm.engine.matching.searcher import Searcher
from gpm.engine.matching.usage import Usage, of_vertices_alone
from gpm.engine.pruning.candidates import Candidates
from gpm.engine.rows.counts import Tally, scaled
from gpm.engine.rows.limits import limited
from gpm.engine.rows.streams import Batch, ending_in
from gpm.partition.arrays.grouping import Groups
from gpm.pattern.masks import bits
from gpm.pattern.subpattern import Subpattern
from gpm.planner import steps
from gpm.planner.decomposition.sums import Memo
from gpm.planner.goals import Goal, Listing

DIAMOND_SYMMETRIES = 4


class Common(NamedTuple):
    """What the counts of unlabelled patterns in one graph may share."""

    memo: Memo
    cache: Cache


class Answerer:
    def __init__(self, candidates: Candidates, goal: Goal, common: Common | None) -> None:
        self.candidates, self.query, self.execution = candidates, candidates.query, candidates.execution
        self._goal, self._common = goal, common
        self.at_least = 0  # the matches that a stopped search has counted

    def counted(self, matches: int, complete: bool = True) -> Counted:
        return Counted(matches * self.query.symmetry.order, complete)

    def count_cliques(self) -> Outcome:
        counter = CliqueCounter(self.candidates, len(self.query.pattern))
        if not counter.suits:
            return NoAnswer.GAVE_UP
        try:
            with self.execution.phase("count", self.candidates.sizes):
                return self.counted(counter.matches())
        except Expired as expired:
            return self.counted(expired.found, complete=False)

    def count_diamonds(self) -> Outcome:
        with self.execution.phase("count", self.candidates.sizes):
            return Counted(DIAMOND_SYMMETRIES * CliqueCounter(self.candidates, 3).diamonds(), complete=True)

    def _count(self, phase: str, mappings: Callable[[], int]) -> Outcome:
        try:
            with self.execution.phase(phase, self.candidates.sizes):
                return Counted(mappings(), complete=True)
        except Stopped as stopped:
            self.at_least = max(self.at_least, -(-stopped.found // self.query.symmetry.order))
            gave_up = isinstance(stopped, Impatient)
            return NoAnswer.GAVE_UP if gave_up else self.counted(self.at_least, complete=False)

    def count_plainly(self, step: steps.CountPlainly) -> Outcome:
        return self._count("count", lambda: plain_count(self.candidates, step))

    def count_by_classes(self, step: steps.CountByClasses) -> Outcome:
        return self._count("count by classes", lambda: count_by_classes(self.candidates, step.work_limit))

    def count_terms(self, step: steps.CountTerms, searcher: Searcher) -> Outcome:
        with self.execution.within(step.work_limit):
            return self._count("count", lambda: count_terms(searcher, step.terms))

    def sum_parts(self, step: steps.SumParts) -> Counted | Tallied:
        plan, common = step.decomposition, self._common
        weigher = Weigher(
            self.candidates, plan, common.cache if common and common.memo is plan.memo else Cache()
        )
        if step.divisors is None:
            with self.execution.phase("count by parts", self.candidates.sizes):
                mappings = count_sum(weigher, plan.sums[0], plan.memo.totals)
            return Counted(mappings, complete=True)
        tallies = []
        for terms, divisor in zip(plan.sums, step.divisors, strict=True):
            with self._ranking(terms.subpattern):
                tallies.append(tally_sum(weigher, terms, divisor))
        return Tallied(tallies)

    def _ranking(self, subpattern: Subpattern) -> AbstractContextManager[None]:
        seeds = "-".join(self.query.pattern.names[seed] for seed in subpattern.seeds)
        return self.execution.phase(f"rank {seeds}", self.candidates.sizes)

    def list_rows(self, step: steps.ListRows, searcher: Searcher) -> Outcome:
        """The rows that were found in time are handed out before the timeout is."""
        if step.work_limit == math.inf:
            return Listed(self._list(step, searcher))
        batches: list[Batch] = []
        try:
            with self.execution.within(step.work_limit):
                for batch in self._list(step, searcher):
                    batches.append(batch)
                    self.execution.work_limit += batch.rows * step.steps_per_row
        except Impatient:
            return NoAnswer.GAVE_UP
        except Expired as expired:
            return Listed(ending_in(expired, *batches))
        return Listed(iter(batches))

    def _list(self, step: steps.ListRows, searcher: Searcher) -> Iterator[Batch]:
        most, goal = math.inf if step.limit is None else step.limit, self._goal
        directory, as_ids = self.query.dataset.directory, isinstance(goal, Listing) and goal.ids
        ids = (
            directory.integers_on(self.candidates.backend) if as_ids and directory.has_all_integers else None
        )
        home = HOST if as_ids else self.query.loaded.backend
        with self.execution.phase("list", self.candidates.sizes):
            found = searcher.listing(step.order, most, ids)
            batches = (Batch(batch.copy() if home.on_device else home.asarray(batch)) for batch in found)
            yield from limited(batches, step.limit, self.execution.comm)

    def tally(self, step: steps.TallySeeds, searcher: Searcher) -> Tallied:
        tallies = []
        for terms, divisor in zip(step.terms, step.divisors, strict=True):
            with self._ranking(terms[0].order.subpattern):
                self.execution.check()
                talliers = [Tallier(searcher.tally, coefficient, order) for coefficient, order in terms]
                tallies.append(tally_terms(self.candidates, talliers, divisor))
        return Tallied(tallies)

    def tally_rows(self, step: steps.TallyRows, searcher: Searcher) -> Usage:
        home, members = self.query.loaded.backend, bits(self.query.members[step.role])
        groups = Groups(1, [np.add], home)
        with self.execution.phase("list", self.candidates.sizes):
            for batch in searcher.listing(step.order, math.inf, None):
                positions = home.xp.concatenate([home.asarray(batch[vertex]) for vertex in members])
                groups.add(*home.xp.unique(positions, return_counts=True))
        matches = Tally(*groups.shared(self.execution.comm))
        return of_vertices_alone(*scaled(matches, step.symmetries // len(members)))
