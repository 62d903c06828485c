"""Finds witnesses on partitions by restarts, as backtracking/certifying.py does on a whole graph."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pulling.state import UNTRIED
from gpm.engine.distributed.pulling.rounds import Limits, PutOff, Rounds, Seeded
from gpm.engine.distributed.tokens.marks import mirror_slots
from gpm.engine.encoding.query import as_mask
from gpm.engine.encoding.seeds import first_slots, owned_roots
from gpm.engine.pruning.candidates import Candidates
from gpm.partition.pages import LONGEST_PAGE
from gpm.planner import costs, steps
from gpm.planner.orders.detours import Obstacle
from gpm.planner.orders.matching_order import MatchingOrder

SEEDS_SHARE = 0.25  # of the budget
SEED_BYTES = 48  # while they are sorted
MOST_STEPS = 1 << 56


class Puller:
    """Keeps what one prune's restarts have learnt. Every method is collective."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.execution, self.xp = candidates, candidates.execution, candidates.xp
        self._obstacles: dict[tuple[int, ...], Obstacle] = {}  # by seeds, the latest

    def check_constraint(self, order: MatchingOrder, confirmed: Array) -> None:
        seeds = owned_roots(self.candidates, order, confirmed)
        Rounds(self.candidates, [Seeded(order, seeds)], confirmed, None, Limits(learns=True)).finish()

    def certify_roles(self, step: steps.CertifyRole) -> tuple[Array, list[str]]:
        candidates, witnessed = self.candidates, self.candidates.begin_certifying()
        orders = [self._order(search, step.restart) for search in step.searches]
        seeded = [Seeded(order, owned_roots(candidates, order, witnessed.roles)) for order in orders]
        kept = witnessed.roles.copy()
        put_off = Rounds(candidates, seeded, *witnessed, self._limits(step.restart)).finish()
        if candidates.graph.comm.size > 1:
            candidates.graph.halo.unite_at_owners(
                witnessed.roles, witnessed.roles != kept, len(candidates.low)
            )
        kept[...], done = witnessed.roles, {name: steps.role_phase(name) for name in step.vertices}
        for order, (seeds, _), is_stuck in zip(orders, put_off, self._note(orders, put_off), strict=True):
            if is_stuck:
                name = candidates.query.pattern.names[order.vertices[0]]
                kept[seeds] |= as_mask(order.subpattern.roles[order.vertices[0]])
                done[name] = steps.restart_phase(name, step.restart + 1)
        return kept, list(done.values())

    def certify_edges(self, step: steps.CertifyEdges) -> None:
        """All orbits take turns, since a slot needs a witness from only one."""
        waiting, restart = self._open_slots(step.orbits), 0
        while later := [one for group in self._groups(waiting) for one in self._restart(group, restart)]:
            waiting, restart = iter(later), restart + 1

    def _open_slots(
        self, orbits: Sequence[steps.WitnessSearch]
    ) -> Iterator[tuple[steps.WitnessSearch, Array]]:
        """Each run is listed only when its turn comes, by when most of it may have witnesses."""
        candidates, most = self.candidates, max(1, int(self.execution.memory * SEEDS_SHARE) // SEED_BYTES)
        for search in orbits:
            for slots in first_slots(candidates, search.order, most, candidates.begin_certifying().slots):
                # Those to one neighbour need the same page.
                yield search, slots[self.xp.argsort(candidates.graph.rows.neighbours[slots])]

    def _groups(
        self, runs: Iterator[tuple[steps.WitnessSearch, Array]]
    ) -> Iterator[list[tuple[steps.WitnessSearch, Array]]]:
        """Matching orders with few seeds go together, as each round costs a latency."""
        group, size = [], 0
        for search, seeds in runs:
            self.execution.check()
            if most := self.candidates.graph.comm.max(len(seeds)):
                group.append((search, seeds))
                size += most
            if size >= costs.SEEDS_TOGETHER:
                yield group
                group, size = [], 0
        if group:
            yield group

    def _restart(
        self, group: list[tuple[steps.WitnessSearch, Array]], restart: int
    ) -> list[tuple[steps.WitnessSearch, Array]]:
        """Returns the slots that it has put off."""
        witnessed, orders = (
            self.candidates.begin_certifying(),
            [self._order(one, restart) for one, _ in group],
        )
        seeded = [Seeded(order, seeds) for order, (_, seeds) in zip(orders, group, strict=True)]
        put_off = Rounds(self.candidates, seeded, *witnessed, self._limits(restart)).finish()
        mirror_slots(self.candidates, witnessed.slots)
        outcomes = zip(group, put_off, self._note(orders, put_off), strict=True)
        return [(search, left.seeds) for (search, _), left, is_stuck in outcomes if is_stuck]

    def _order(self, search: steps.WitnessSearch, restart: int) -> MatchingOrder:
        obstacle = self._obstacles.get(search.order.subpattern.seeds)
        return (
            search.detours.order(restart, obstacle, for_twins=False) if restart and obstacle else search.order
        )

    def _limits(self, restart: int) -> Limits:
        """In a tree almost any neighbour will do for a witness, so its pages start short."""
        whole, growth = self.candidates.query.subpattern, costs.RESTART_GROWTH**restart
        effort = self.execution.tuning.easy_steps * len(self.candidates.query.pattern) * growth
        page = min(costs.FIRST_PAGE * growth, LONGEST_PAGE)
        slots = self.candidates.graph.total_slots * self.execution.tuning.effort
        if restart == 0 and whole.is_tree and slots > costs.CHEAPLY_PULLED:
            page = costs.FIRST_PAGE_IN_A_TREE
        return Limits(min(effort, MOST_STEPS), page, restart > 0)

    def _note(self, orders: Sequence[MatchingOrder], put_off: Sequence[PutOff]) -> list[bool]:
        """Remember each order's obstacle. Returns whether it has put some seed off."""
        own = [np.bincount(depths, minlength=UNTRIED + 1) for _, depths in put_off]
        stuck = self.candidates.graph.comm.allreduce(np.array(own, np.int64))
        for order, by_depth in zip(orders, stuck[:, :UNTRIED], strict=True):
            if by_depth.any():
                self._obstacles[order.subpattern.seeds] = Obstacle(order, int(by_depth.argmax()))
        return stuck.any(axis=1).tolist()
