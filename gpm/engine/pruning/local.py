"""Local constraint checking: take roles from vertices that lack the neighbours for them, to a fixed point."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import HUB_FLAG, OWNER_MASK
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import Morsels
from gpm.cuda_kernels.pruning.local import (
    Needs,
    check_vertices,
    judge_tallies,
    tally_support,
    wake_neighbours,
)
from gpm.engine.encoding.query import as_masks
from gpm.engine.pruning.candidates import Candidates
from gpm.partition.arrays.basics import compress
from gpm.pattern.shape import Need
from gpm.planner import costs

CHECK_COST = 20  # steps per vertex
SWEEPS_PER_LOOK = 3  # in a small graph, between two waits for the device
SWEPT_OVER_SMALL = 32  # a round on frontiers takes so many times the launches of a sweep
PATIENT_ROUNDS = 128  # more than any tree of 64 vertices needs


def needs_of(candidates: Candidates) -> Needs:
    """Each role's needs, the rarest labels first, as those fail soonest. All ranks number them alike."""
    query = candidates.query

    def commonness(need: Need) -> int:
        return sum(query.populations[link.target_role] for link in need.links)

    needs = [need for of_role in query.needs for need in sorted(of_role, key=commonness)]
    first = list(itertools.accumulate(map(len, query.needs), initial=0))
    least = [need.least for need in needs]
    low = [min(candidates.low[link.target_role] for link in need.links) for need in needs]
    high = [max(candidates.high[link.target_role] for link in need.links) for need in needs]
    masks = [[0] * len(needs) for _ in range(query.required_kinds)]
    for index, need in enumerate(needs):
        for link in need.links:
            masks[link.kind][index] |= 1 << link.target_role
    accepted = np.zeros((len(needs), query.fits.shape[1]), np.int64)
    for kind, row in enumerate(masks):
        accepted |= as_masks(row)[:, None] * query.fits[kind]
    columns = (np.array(column, np.int64) for column in (first, least, low, high))
    return Needs(*map(candidates.backend.upload, (*columns, accepted)))


class _Frontier(NamedTuple):
    """Vertices to check. The heavy ones have long rows, which are checked morsel by morsel."""

    light: Array
    heavy: Array
    morsels: Morsels


class _Checker:
    """The rounds of one local checking."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.graph, self.roles = candidates, candidates.graph, candidates.roles
        self.backend, self.comm = candidates.backend, candidates.graph.comm
        self.needs = needs_of(candidates)
        self.low, self.high = min(candidates.low), max(candidates.high)
        self.flags = candidates.xp.zeros(self.graph.size, np.bool_)
        self._hub_morsels = self.graph.morsels(self.graph.hubs)

    def checkable(self, vertices: Array) -> Array:
        """Those that have a role, and whose whole row is here."""
        wanted = self.roles[vertices] != 0
        if self.comm.size > 1:
            wanted &= self.graph.addresses[vertices] & (HUB_FLAG | OWNER_MASK) == self.comm.rank
        return compress(vertices, wanted, self.backend)

    def everyone(self) -> Array:
        """Those that can be checked. Ghosts may be far more, so they are never listed."""
        if self.comm.size == 1:
            return self.candidates.alive()
        return self.checkable(self._among(self.graph.owned))

    def _among(self, flags: Array) -> Array:
        """The flagged vertices, of those with a label that some role takes."""
        return self.candidates.xp.flatnonzero(flags[self.low : self.high]) + self.low

    def flagged(self) -> Array:
        return self._among(self.flags)

    def neighbours_of(self, vertices: Array) -> Array:
        """Collective. Those that can be checked here."""
        morsels = self.graph.morsels(vertices)
        arguments = self.graph.rows, self.low, self.high, vertices, morsels, self.flags
        self.backend.launch(wake_neighbours, morsels.total, *arguments, cost=CHECK_COST)
        if self.comm.size > 1:
            self.graph.halo.raise_at_owners(self.flags)
            self.flags &= self.graph.owned
        awake = self.flagged()
        self.flags[self.low : self.high] = False
        return self.checkable(awake)

    def frontier(self, vertices: Array) -> _Frontier:
        graph, heavy = self.graph, vertices[:0]
        if graph.longest_row > self.backend.grain:
            long = graph.degrees(vertices) > self.backend.grain
            vertices, heavy = vertices[~long], vertices[long]
        return _Frontier(vertices, heavy, graph.morsels(heavy))

    def _check_heavy(self, heavy: Array, morsels: Morsels, shared: bool) -> None:
        """With `shared`, the morsels are on all ranks."""
        graph, backend, roles, needs = self.graph, self.backend, self.roles, self.needs
        if len(heavy):
            tallies = backend.xp.zeros((len(heavy), len(needs.least)), np.int64)
            backend.launch(
                tally_support, morsels.total, graph.rows, roles, needs, heavy, morsels, tallies, cost=1000
            )
            if shared:
                tallies = graph.comm.allreduce(tallies, "sum", backend)
            backend.launch(judge_tallies, len(heavy), roles, needs, heavy, tallies, self.flags)

    def check(self, frontier: _Frontier) -> None:
        """Collective. Check these vertices and every hub, and flag those that lose a role. Ghosts lag."""
        self._check_heavy(frontier.heavy, frontier.morsels, shared=False)
        arguments = self.graph.rows, self.roles, self.needs, frontier.light, self.flags
        self.backend.launch(check_vertices, len(frontier.light), *arguments, cost=CHECK_COST)
        self._check_heavy(self.graph.hubs, self._hub_morsels, shared=True)

    def rounds_on_frontiers(self, lost: Array | None) -> Iterator[bool]:
        """After the first round, check only around what changed. Yields whether a round changed anything."""
        comm, everyone = self.comm, self.everyone()
        frontier = everyone if lost is None else self.neighbours_of(lost)
        survivors = comm.sum(len(everyone))
        while True:
            self.check(self.frontier(frontier))
            lost = self.flagged()
            changes = len(lost)
            if comm.size > 1:
                changes = self.graph.halo.refresh_changed(
                    self.roles, self.flags, changes, len(self.candidates.low)
                )
            self.flags[lost] = False
            yield changes > 0
            survivors -= changes
            if changes * costs.RECHECK_SHARE > survivors:
                frontier = everyone = self.checkable(everyone)
                survivors = comm.sum(len(everyone))
            else:
                frontier = self.neighbours_of(lost)

    def rounds_on_everyone(self) -> Iterator[bool]:
        """In a small graph, checking all again takes fewer launches than finding out what changed."""
        everyone = self.frontier(self.candidates.alive())
        while True:
            for _ in range(SWEEPS_PER_LOOK):
                self.flags.fill(False)
                self.check(everyone)
            self.candidates.changed()  # only the last sweep's changes are known
            yield bool(
                self.backend.download(self.flags).any() if self.candidates.mirrored else self.flags.any()
            )


def check_locally(candidates: Candidates, lost: Array | None = None, to_the_end: bool = False) -> None:
    """Collective. `lost`, if given, lists the only local vertices that changed since the last fixed point.

    Long chains unravel one vertex a round. Unless told `to_the_end`, those are left to certification.
    """
    execution, checker = candidates.execution, _Checker(candidates)
    sweeps = candidates.is_below(execution.small * SWEPT_OVER_SMALL)
    rounds = checker.rounds_on_everyone() if sweeps else checker.rounds_on_frontiers(lost)
    for _ in itertools.count() if to_the_end else range(PATIENT_ROUNDS):
        execution.check()
        changed = next(rounds)
        if changed:
            candidates.changed()
        # Replicas take different numbers of rounds, as threads race, but must check the clock together.
        if not (execution.comm.any(changed) if candidates.replicated else changed):
            return
    candidates.unite_replicas()
