"""Finds witnesses on a whole graph by restarts, each with more steps and another matching order."""

import functools

import numpy as np

from gpm.cuda_kernels.backtracking.witnesses import OPEN, SETTLED, UNTRIED
from gpm.cuda_kernels.jit import Array
from gpm.engine.backtracking.restarts import Trial
from gpm.engine.backtracking.searcher import DepthFirst
from gpm.engine.encoding.query import as_mask
from gpm.engine.pruning.candidates import Candidates
from gpm.planner import costs
from gpm.planner.orders.detours import Obstacle
from gpm.planner.orders.matching_order import MatchingOrder
from gpm.planner.steps import (
    CertifyEdges,
    CertifyRole,
    CheckConstraint,
    WitnessSearch,
    restart_phase,
    role_phase,
)


class Certifier(DepthFirst):
    """Keeps what one prune's restarts have learnt. Every method is collective."""

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(candidates)
        self._obstacles: dict[tuple[int, ...], Obstacle] = {}  # by seeds, the latest
        self._hard = False  # some seed has been put off; easy searches are quicker without learning

    def check_constraint(self, step: CheckConstraint, confirmed: Array) -> None:
        self.confirm_within(step.order, confirmed, None)

    def certify_role(self, step: CertifyRole) -> tuple[Array, list[str]]:
        (name,), (search,), candidates = step.vertices, step.searches, self.candidates
        role, put_off = (
            candidates.query.role_of[search.order.vertices[0]],
            self.xp.zeros(candidates.graph.size, np.uint8),
        )
        finished = self._restart(search, step.restart, candidates.without_witness(role), put_off)
        confirmed = candidates.begin_certifying().roles
        if finished:
            return confirmed, [role_phase(name)]
        kept = confirmed | (put_off != OPEN).astype(np.int64) * as_mask(1 << role)
        return kept, [restart_phase(name, step.restart + 1)]

    def certify_edges(self, step: CertifyEdges) -> None:
        """All orbits take turns, since a slot needs a witness from only one."""
        waiting: list[tuple[WitnessSearch, Array | None]] = [(search, None) for search in step.orbits]
        restart, slots = 0, self.candidates.graph.slots
        while waiting:
            turn, waiting = waiting, []
            for search, left in turn:
                put_off = self.xp.zeros(slots, np.uint8)
                if left is not None:
                    put_off.fill(SETTLED)
                    put_off[left] = OPEN
                seeds = min(search.wanted / costs.MATCHES_PER_WITNESS, self.candidates.graph.total_slots)
                if not self._restart(search, restart, seeds, put_off):
                    waiting.append((search, self._put_off(put_off)))
            restart += 1

    def _put_off(self, put_off: Array) -> Array:
        return self.xp.flatnonzero((put_off != OPEN) & (put_off != SETTLED))

    @functools.cached_property
    def _has_twins(self) -> bool:
        """So many that they may spare a search more than the pattern's symmetries do."""
        if self.execution.tuning.twins != "auto":
            return self.execution.tuning.twins == "always"
        return max(self.candidates.twins_gains()) > costs.TWINS_OVER_SYMMETRY

    def _order(self, search: WitnessSearch, restart: int) -> MatchingOrder:
        obstacle = self._obstacles.get(search.order.subpattern.seeds)
        if obstacle is None:
            return search.order
        for_twins = restart % 2 == 1 and search.order.subpattern.orders_beyond_seeds and self._has_twins
        return search.detours.order(restart, obstacle, for_twins)

    def _restart(self, search: WitnessSearch, restart: int, seeds: float, put_off: Array) -> bool:
        """Whether it has put no seed off."""
        candidates, order = self.candidates, self._order(search, restart)
        steps = costs.restart_steps(restart, seeds * len(order.vertices), self.execution.tuning)
        witnessed = candidates.begin_certifying()
        trial = Trial(put_off, steps, learns=self._hard)
        self.confirm_within(order, witnessed.roles, witnessed.slots, trial)
        if not self.execution.comm.any(bool(put_off.any())):
            return True
        depths = candidates.backend.download(put_off[self._put_off(put_off)])
        stuck = self.execution.comm.allreduce(np.bincount(depths, minlength=UNTRIED + 1).astype(np.int64))
        if stuck[:UNTRIED].any():
            self._obstacles[order.subpattern.seeds] = Obstacle(order, int(stuck[:UNTRIED].argmax()))
        self._hard = self._hard or bool(stuck.any())
        return not stuck.any()
