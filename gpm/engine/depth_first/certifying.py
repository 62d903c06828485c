"""Finds witnesses on a whole graph in attempts, each with more steps than the last and by another walk."""

import functools
from collections.abc import Sequence

import numpy as np

from gpm.cuda_kernels.depth_first.guides import Guides
from gpm.cuda_kernels.depth_first.witnesses import OPEN, SETTLED, UNTRIED
from gpm.cuda_kernels.jit import Array
from gpm.engine.candidates import Candidates
from gpm.engine.depth_first.attempts import Trial, new_guides
from gpm.engine.depth_first.searcher import DepthFirst
from gpm.engine.query import as_mask
from gpm.pattern.plans import costs
from gpm.pattern.plans.detours import Obstacle
from gpm.pattern.plans.steps import WitnessSearch
from gpm.pattern.plans.walks import Walk


class Certifier:
    """Keeps what one prune's attempts have learnt. Every method is collective."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.run, self.xp = candidates, candidates.run, candidates.xp
        self._obstacles: dict[tuple[int, ...], Obstacle] = {}  # by seeds, the latest
        self._hard = False  # some seed has been put off
        self._guides: Guides | None = None
        self._guided_vertices = 0  # the size of the graph that they were found in

    def attempt_role(self, search: WitnessSearch, role: int, attempt: int) -> tuple[Array, bool]:
        """Masks that have the role if the vertex may keep it, and whether none was put off."""
        candidates = self.candidates
        put_off = self.xp.zeros(candidates.graph.size, np.uint8)
        finished = self._attempt(search, attempt, candidates.without_witness(role), put_off)
        confirmed = candidates.begin_certifying().roles
        if finished:
            return confirmed, True
        return confirmed | (put_off != OPEN).astype(np.int64) * as_mask(1 << role), False

    def confirm_edges(self, orbits: Sequence[WitnessSearch]) -> None:
        """All orbits take turns, since a slot needs a witness from only one."""
        waiting: list[tuple[WitnessSearch, Array | None]] = [(search, None) for search in orbits]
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
        obstacle = self._obstacles.get(search.walk.template.seeds)
        if obstacle is None:
            return search.walk
        for_twins = attempt % 2 == 1 and search.walk.template.orders_beyond_seeds and self._has_twins
        return search.detours.walk(attempt, obstacle, for_twins)

    def _current_guides(self) -> Guides | None:
        """Easy searches are quicker without. A compaction gives the vertices other numbers."""
        if self._hard and (self._guides is None or self._guided_vertices != self.candidates.graph.size):
            self._guides, self._guided_vertices = new_guides(self.candidates), self.candidates.graph.size
        return self._guides

    def _attempt(self, search: WitnessSearch, attempt: int, seeds: float, put_off: Array) -> bool:
        """Whether it has put no seed off."""
        candidates, walk = self.candidates, self._walk(search, attempt)
        steps = costs.attempt_steps(attempt, seeds * len(walk.levels), self.run.tuning)
        witnessed = candidates.begin_certifying()
        trial = Trial(put_off, steps, self._current_guides())
        DepthFirst(candidates).attempt(walk, witnessed.roles, witnessed.slots, trial)
        if not self.run.comm.any(bool(put_off.any())):
            return True
        levels = candidates.backend.download(put_off[self._put_off(put_off)])
        stuck = self.run.comm.allreduce(np.bincount(levels, minlength=UNTRIED + 1).astype(np.int64))
        if stuck[:UNTRIED].any():
            self._obstacles[walk.template.seeds] = Obstacle(walk, int(stuck[:UNTRIED].argmax()))
        self._hard = self._hard or bool(stuck.any())
        return not stuck.any()
