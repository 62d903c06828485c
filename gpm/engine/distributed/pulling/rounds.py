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
from gpm.planner.orders.walks import Walk

STACKS_SHARE = 0.25  # of the budget
TOKENS_PER_SEARCH = 16  # a search takes about the room of so many
INTERVALS_PER_STINT = 2


class Seeded(NamedTuple):
    walk: Walk
    seeds: Array  # this rank's, which may be none


class EffortLimit(NamedTuple):
    """On the search for one vertex's witness."""

    effort: int  # the steps after which it is put off
    put_off: Array  # int64[vertices]: gets the roles for which it was


def _encoded(candidates: Candidates, walks: Sequence[Walk]) -> S.Walks:
    query = candidates.query
    encoders = [Encoder(walk, candidates, confirms=walk.subpattern.vertices) for walk in walks]
    hulls = [(spans[0][0], spans[-1][1]) for spans in query.spans]
    ranges = [[hulls[query.role_of[vertex]] for vertex in walk.levels] for walk in walks]
    steps = as_masks([entry for encoder in encoders for step in encoder.steps for entry in step])
    tables = (
        steps.reshape(len(walks), len(walks[0].levels), -1),
        np.array([encoder.links for encoder in encoders], np.int64).reshape(len(walks), -1, 2),
        np.array(ranges, np.int64) << POSITION_SHIFT,
        query.fits,
        query.reverse,
    )
    steps, links, ranges, fits, reverse = map(candidates.backend.upload, tables)
    return S.Walks(steps, links, ranges, fits, reverse, query.required_kinds)


class Rounds:
    """For walks of one subpattern, each with as many seed vertices. See `DepthFirst.confirm` for the rest."""

    def __init__(
        self,
        candidates: Candidates,
        seeded: Sequence[Seeded],
        confirmed: Array,
        used: Array | None,
        limit: EffortLimit | None,
    ) -> None:
        self.run, self.backend, self.xp = candidates.run, candidates.backend, candidates.xp
        self.shard, self.pages = candidates.shard, candidates.pages
        walks, seeds = zip(*seeded, strict=True)
        self.walks, self._levels = _encoded(candidates, walks), len(walks[0].levels)
        self.job = S.PullJob(
            seeds=self.xp.concatenate(seeds),
            ends=self.backend.upload(np.array(list(itertools.accumulate(map(len, seeds))), np.int64)),
            seed_levels=len(walks[0].subpattern.seeds),
            confirmed=confirmed,
            used=self.xp.empty((0, 0), np.uint8) if used is None else used,
            put_off=limit.put_off if limit else confirmed[:0],
            effort=limit.effort if limit else 0,
            luck=costs.LUCK_PER_LEVEL * self._levels,
            tries=self.run.tuning.lucky_tries,
            stint=self.backend.interval * INTERVALS_PER_STINT,
        )
        self._plenty = 0 if limit else max(self.backend.workers, costs.PLENTY_OF_SEARCHES)
        self.searches = self.run.shrinking(self._allocate, self._most_searches())
        self._time_slice = max(1, self.backend.time_slice // costs.PULLING_SLOWNESS)  # of a round
        self._drawn = 0

    def _most_searches(self) -> int:
        words = self._levels * S.FRAME_COLUMNS + S.STATUS_COLUMNS
        affordable = int(self.run.memory * STACKS_SHARE) // (8 * words)
        worthwhile = self.backend.batch // TOKENS_PER_SEARCH + self.backend.workers
        return max(1, min(len(self.job.seeds) + self._plenty, worthwhile, affordable))

    def _allocate(self, count: int) -> S.Searches:
        return S.Searches(
            status=self.xp.empty((count, S.STATUS_COLUMNS), np.int64),
            frames=self.xp.empty((count, self._levels, S.FRAME_COLUMNS), np.int64),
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
            search_at_hand, active, self.shard, cache, self.walks, self.job, searches, cost=self.job.luck
        )
        if searches.spare:
            active += min(searches.spare, int(searches.control[S.FORKED]))
        order = self.xp.empty(active, np.int64)
        backend.launch(tend_searches, active, cache, self.pages.mine, self.job, searches, order)
        searches.order[:active] = order
        control = backend.download(searches.control).tolist()
        self.run.work_limit -= self._time_slice - control[S.TIME_SLICE]
        self._drawn = min(len(self.job.seeds), control[S.DRAWN])
        self.searches = searches._replace(live=control[S.KEPT])

    def finish(self) -> None:
        """Collective."""
        run, seeds, busy = self.run, len(self.job.seeds), True
        while True:
            if busy:
                self._search()
                busy = self.searches.live > 0 or self._drawn < seeds
                run.report(max(0, self._drawn - self.searches.live) / max(1, seeds))
            vote, tokens = self.pages.pull(self.shard, run.vote(busy))
            run.tokens += tokens
            if not run.goes_on(vote):
                return
