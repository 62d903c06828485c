"""Finds witnesses on a whole graph in attempts, each with more steps than the last and by another walk."""

import functools

import numpy as np

from gpm.cuda_kernels.backtracking.witnesses import OPEN, SETTLED, UNTRIED
from gpm.cuda_kernels.jit import Array
from gpm.engine.backtracking.attempts import Trial
from gpm.engine.backtracking.searcher import DepthFirst
from gpm.engine.encoding.query import as_mask
from gpm.engine.pruning.candidates import Candidates
from gpm.planner import costs
from gpm.planner.orders.detours import Obstacle
from gpm.planner.orders.walks import Walk
from gpm.planner.steps import (
    CertifyEdges,
    CertifyRole,
    CheckConstraint,
    WitnessSearch,
    attempt_phase,
    role_phase,
)


class Certifier(DepthFirst):
    """Keeps what one prune's attempts have learnt. Every method is collective."""

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(candidates)
        self._obstacles: dict[tuple[int, ...], Obstacle] = {}  # by seeds, the latest
        self._hard = False  # some seed has been put off; easy searches are quicker without learning

    def check_constraint(self, step: CheckConstraint, confirmed: Array) -> None:
        self.attempt(step.walk, confirmed, None)

    def certify_role(self, step: CertifyRole) -> tuple[Array, list[str]]:
        (name,), (search,), candidates = step.vertices, step.searches, self.candidates
        role, put_off = (
            candidates.query.role_of[search.walk.levels[0]],
            self.xp.zeros(candidates.graph.size, np.uint8),
        )
        finished = self._attempt(search, step.attempt, candidates.without_witness(role), put_off)
        confirmed = candidates.begin_certifying().roles
        if finished:
            return confirmed, [role_phase(name)]
        kept = confirmed | (put_off != OPEN).astype(np.int64) * as_mask(1 << role)
        return kept, [attempt_phase(name, step.attempt + 1)]

    def certify_edges(self, step: CertifyEdges) -> None:
        """All orbits take turns, since a slot needs a witness from only one."""
        waiting: list[tuple[WitnessSearch, Array | None]] = [(search, None) for search in step.orbits]
        attempt, slots = 0, self.candidates.graph.slots
        while waiting:
            turn, waiting = waiting, []
            for search, left in turn:
                put_off = self.xp.zeros(slots, np.uint8)
                if left is not None:
                    put_off.fill(SETTLED)
                    put_off[left] = OPEN
                seeds = min(search.wanted / costs.MATCHES_PER_WITNESS, self.candidates.graph.total_slots)
                if not self._attempt(search, attempt, seeds, put_off):
                    waiting.append((search, self._put_off(put_off)))
            attempt += 1

    def _put_off(self, put_off: Array) -> Array:
        return self.xp.flatnonzero((put_off != OPEN) & (put_off != SETTLED))

    @functools.cached_property
    def _has_twins(self) -> bool:
        """So many that they may spare a search more than the pattern's symmetries do."""
        if self.run.tuning.twins != "auto":
            return self.run.tuning.twins == "always"
        return max(self.candidates.twins_gains()) > costs.TWINS_OVER_SYMMETRY

    def _walk(self, search: WitnessSearch, attempt: int) -> Walk:
        obstacle = self._obstacles.get(search.walk.subpattern.seeds)
        if obstacle is None:
            return search.walk
        for_twins = attempt % 2 == 1 and search.walk.subpattern.orders_beyond_seeds and self._has_twins
        return search.detours.walk(attempt, obstacle, for_twins)

    def _attempt(self, search: WitnessSearch, attempt: int, seeds: float, put_off: Array) -> bool:
        """Whether it has put no seed off."""
        candidates, walk = self.candidates, self._walk(search, attempt)
        steps = costs.attempt_steps(attempt, seeds * len(walk.levels), self.run.tuning)
        witnessed = candidates.begin_certifying()
        trial = Trial(put_off, steps, learns=self._hard)
        self.attempt(walk, witnessed.roles, witnessed.slots, trial)
        if not self.run.comm.any(bool(put_off.any())):
            return True
        levels = candidates.backend.download(put_off[self._put_off(put_off)])
        stuck = self.run.comm.allreduce(np.bincount(levels, minlength=UNTRIED + 1).astype(np.int64))
        if stuck[:UNTRIED].any():
            self._obstacles[walk.subpattern.seeds] = Obstacle(walk, int(stuck[:UNTRIED].argmax()))
        self._hard = self._hard or bool(stuck.any())
        return not stuck.any()
