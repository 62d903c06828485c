"""Drives the searches for witnesses: search what is at hand, ask for the missing pages, and search on.

A search stays on its seed's rank. A round takes one collective, in which the ranks say what they ask of each
other and whether they are busy. See cuda_kernels/pulling/search.py.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pulling import state as S
from gpm.cuda_kernels.pulling.search import search_at_hand
from gpm.cuda_kernels.pulling.tending import tend_searches
from gpm.engine.encoding.encode import Encoder
from gpm.engine.encoding.query import as_masks
from gpm.engine.pruning.candidates import Candidates
from gpm.planner import costs
from gpm.planner.orders.matching_order import MatchingOrder

STACKS_SHARE = 0.25  # of the budget
TOKENS_PER_SEARCH = 16  # a search takes about the room of so many
INTERVALS_PER_STINT = 2


class Seeded(NamedTuple):
    order: MatchingOrder
    seeds: Array  # this rank's, which may be none


class EffortLimit(NamedTuple):
    """On the search for one vertex's witness."""

    effort: int  # the steps after which it is put off
    put_off: Array  # int64[vertices]: gets the roles for which it was


def _encoded(candidates: Candidates, orders: Sequence[MatchingOrder]) -> S.PulledOrders:
    query = candidates.query
    encoders = [Encoder(order, candidates, confirms=order.subpattern.vertices) for order in orders]
    outer_ranges = [(id_ranges[0][0], id_ranges[-1][1]) for id_ranges in query.ranges]
    ranges = [[outer_ranges[query.role_of[vertex]] for vertex in order.vertices] for order in orders]
    steps = as_masks([entry for encoder in encoders for step in encoder.steps for entry in step])
    tables = (
        steps.reshape(len(orders), len(orders[0].vertices), -1),
        np.array([encoder.links for encoder in encoders], np.int64).reshape(len(orders), -1, 2),
        np.array(ranges, np.int64) << POSITION_SHIFT,
        query.fits,
        query.reverse,
    )
    steps, links, ranges, fits, reverse = map(candidates.backend.upload, tables)
    return S.PulledOrders(steps, links, ranges, fits, reverse, query.required_kinds)


class Rounds:
    """For orders of one subpattern, each with as many seeds. See `DepthFirst.confirm` for the rest."""

    def __init__(
        self,
        candidates: Candidates,
        seeded: Sequence[Seeded],
        confirmed: Array,
        used: Array | None,
        limit: EffortLimit | None,
    ) -> None:
        self.execution, self.backend, self.xp = candidates.execution, candidates.backend, candidates.xp
        self.shard, self.pages = candidates.shard, candidates.pages
        orders, seeds = zip(*seeded, strict=True)
        self.orders, self._depths = _encoded(candidates, orders), len(orders[0].vertices)
        self.job = S.PullJob(
            seeds=self.xp.concatenate(seeds),
            ends=self.backend.upload(np.array(list(itertools.accumulate(map(len, seeds))), np.int64)),
            seed_depths=len(orders[0].subpattern.seeds),
            confirmed=confirmed,
            used=self.xp.empty((0, 0), np.uint8) if used is None else used,
            put_off=limit.put_off if limit else confirmed[:0],
            effort=limit.effort if limit else 0,
            luck=costs.LUCK_PER_DEPTH * self._depths,
            tries=self.execution.tuning.lucky_tries,
            stint=self.backend.interval * INTERVALS_PER_STINT,
        )
        self._plenty = 0 if limit else max(self.backend.workers, costs.PLENTY_OF_SEARCHES)
        self.searches = self.execution.shrinking(self._allocate, self._most_searches())
        self._time_slice = max(1, self.backend.time_slice // costs.PULLING_SLOWNESS)  # of a round
        self._drawn = 0

    def _most_searches(self) -> int:
        words = self._depths * S.FRAME_COLUMNS + S.STATUS_COLUMNS
        affordable = int(self.execution.memory * STACKS_SHARE) // (8 * words)
        worthwhile = self.backend.batch // TOKENS_PER_SEARCH + self.backend.workers
        return max(1, min(len(self.job.seeds) + self._plenty, worthwhile, affordable))

    def _allocate(self, count: int) -> S.Searches:
        return S.Searches(
            status=self.xp.empty((count, S.STATUS_COLUMNS), np.int64),
            frames=self.xp.empty((count, self._depths, S.FRAME_COLUMNS), np.int64),
            order=self.xp.arange(count, dtype=np.int64),
            control=self.xp.empty(0, np.int64),
            round=0,
            live=0,
            starting=0,
            spare=0,
        )

    def _begin_round(self) -> S.Searches:
        """Free searches take seeds. They become helpers only once those have run out, and only a few do."""
        searches, control = self.searches, np.zeros(S.CONTROL_LENGTH, np.int64)
        control[S.TIME_SLICE] = self._time_slice
        control[S.DRAWN] = self._drawn
        free = len(searches.order) - searches.live
        starting = min(free, len(self.job.seeds) - self._drawn)
        spare = max(0, min(free, self._plenty - searches.live) - starting)
        return searches._replace(
            control=self.backend.upload(control), round=searches.round + 1, starting=starting, spare=spare
        )

    def _search(self) -> None:
        """Search as far as the rows at hand allow, and request the pages that are missing."""
        backend, searches, cache = self.backend, self._begin_round(), self.pages.cache
        active = searches.live + searches.starting
        backend.launch(
            search_at_hand, active, self.shard, cache, self.orders, self.job, searches, cost=self.job.luck
        )
        if searches.spare:
            active += min(searches.spare, int(searches.control[S.FORKED]))
        order = self.xp.empty(active, np.int64)
        backend.launch(tend_searches, active, cache, self.pages.mine, self.job, searches, order)
        searches.order[:active] = order
        control = backend.download(searches.control).tolist()
        self.execution.work_limit -= self._time_slice - control[S.TIME_SLICE]
        self._drawn = min(len(self.job.seeds), control[S.DRAWN])
        self.searches = searches._replace(live=control[S.KEPT])

    def finish(self) -> None:
        """Collective."""
        execution, seeds, busy = self.execution, len(self.job.seeds), True
        while True:
            if busy:
                self._search()
                busy = self.searches.live > 0 or self._drawn < seeds
                execution.report(max(0, self._drawn - self.searches.live) / max(1, seeds))
            vote, tokens = self.pages.pull(self.shard, execution.vote(busy))
            execution.tokens += tokens
            if not execution.goes_on(vote):
                return
