"""Samples a graph that every rank holds whole, or whose parts each lie on one."""

import numpy as np

from gpm.cuda_kernels import estimating as K
from gpm.cuda_kernels import plan as P
from gpm.engine.encoding.encode import Encoder
from gpm.engine.encoding.query import as_mask
from gpm.engine.estimating.estimator import Sampler, shift_for
from gpm.engine.pruning.candidates import Candidates
from gpm.planner.orders.matching_order import MatchingOrder

FEWEST_PER_LAUNCH = 1024
BYTES_PER_DEPTH, BYTES_PER_PARTICLE = 8, 64 + 8 * K.KEPT  # for two generations
STEPS_PER_DEPTH = 40


class ParticleSampler(Sampler):
    islands = 32

    def __init__(self, candidates: Candidates, order: MatchingOrder) -> None:
        self._execution, self._backend, self._xp = candidates.execution, candidates.backend, candidates.xp
        encoder, depths, graph = Encoder(order, candidates), len(order.vertices), candidates.graph
        self._depths, self._copies = depths, candidates.holders.size
        self._tables = graph.rows, candidates.roles, encoder.plan()
        self._per_launch = max(FEWEST_PER_LAUNCH, self._backend.time_slice // max(1, graph.longest_row))
        shift = shift_for(candidates.query.dataset.max_degree)
        self.exponent, self.slack = shift * (depths - 1), np.ones(depths)
        self.bytes_per_particle = BYTES_PER_PARTICLE + BYTES_PER_DEPTH * depths
        self.steps_per_particle = STEPS_PER_DEPTH * depths
        self._tree = self._counted(encoder.steps, shift, 4 + graph.slots / max(1, graph.size))
        low, high, roles = (encoder.steps[0][column] for column in (P.LOW, P.HIGH, P.ROLES))
        masses = self._xp.zeros((2, 1, max(1, high - low)))
        plays = candidates.roles[low:high] & as_mask(roles) == as_mask(roles)
        masses[K.BY_PROSPECT, 0, : high - low] = self._tree.counts[: high - low] * plays
        masses[K.BY_WEIGHT] = masses[K.BY_PROSPECT] > 0
        self._roots = self._particles(0)._replace(masses=self._xp.cumsum(masses, axis=2))

    def _counted(self, steps: list[list[int]], shift: int, cost: float) -> K.Tree:
        ranges = np.array(
            [[one[P.LOW : P.HIGH + 1] for one in (step, steps[step[P.PIVOT]])] for step in steps]
        )
        lengths = ranges[..., 1] - ranges[..., 0]
        places = np.cumsum(lengths).reshape(-1, 2) - lengths - ranges[..., 0]
        tree = K.Tree(self._xp.ones(int(lengths.sum())), self._backend.upload(places), shift)
        for depth in range(len(steps) - 1, 0, -1):
            pivots = int(lengths[depth, K.BESIDE])
            self._backend.launch(K.count_subtrees, pivots, *self._tables, tree, depth, cost=cost)
        return tree

    def _particles(self, size: int) -> K.Particles:
        xp, count = self._xp, self.islands * size
        return K.Particles(
            xp.empty((count, self._depths), np.int32),
            xp.empty((count, K.KEPT), np.int32),
            xp.empty(count),
            xp.empty(count),
            xp.empty((2, self.islands, size)),
        )

    def sample(self, size: int, seed: int) -> np.ndarray:
        count, old, generations = self.islands * size, self._roots, [self._particles(size) for _ in range(2)]
        totals = self._xp.empty((self._depths, self.islands))
        totals[0] = old.masses[K.BY_PROSPECT, 0, -1]
        for depth in range(self._depths - 1):
            new = generations[depth % 2]
            for first in range(0, count, self._per_launch):
                if self._execution.expired:  # and the caller drops the round
                    return np.zeros(totals.shape)
                arguments = *self._tables, self._tree, old, new, first, depth, seed
                items = min(self._per_launch, count - first)
                self._backend.launch(K.grow_particles, items, *arguments, cost=STEPS_PER_DEPTH)
            old = new._replace(masses=self._xp.cumsum(new.masses, axis=2))
            totals[depth + 1] = old.masses[K.BY_PROSPECT, :, -1]
        return self._backend.download(totals) / self._copies
