"""Local constraint checking: take roles from vertices that lack the neighbours for them, to a fixed point."""

import numpy as np

from cuda_kernels.csr import HUB_FLAG
from cuda_kernels.jit import Array
from cuda_kernels.local import Needs, check_vertices, judge_tallies, tally_support, wake_neighbours
from gpm.engine.candidates import Candidates
from gpm.engine.query import as_masks

CHECK_COST = 20  # steps per vertex
RECHECK_SHARE = 4  # once a quarter as many changed as survive, waking costs more than checking all again
PATIENT_ROUNDS = 128  # more than any tree of 64 vertices needs


def needs_of(candidates: Candidates) -> Needs:
    """Each role's needs, the rarest labels first, as those fail soonest. All ranks number them alike."""
    query, low, high = candidates.query, candidates.low, candidates.high
    rows, first = [], [0]
    for needs in query.needs:
        for least, links in sorted(
            needs, key=lambda need: sum(query.populations[link.target_role] for link in need[1])
        ):
            targets = [link.target_role for link in links]
            rows.append(
                (least, min(low[role] for role in targets), max(high[role] for role in targets), links)
            )
        first.append(len(rows))
    masks = [[0] * len(rows) for _ in range(query.required_kinds)]
    for need, (_, _, _, links) in enumerate(rows):
        for link in links:
            masks[link.kind][need] |= 1 << link.target_role
    accepted = np.zeros((len(rows), query.fits.shape[1]), np.int64)
    for kind, row in enumerate(masks):
        accepted |= as_masks(row)[:, None] * query.fits[kind]
    columns = [np.array([row[column] for row in rows], np.int64) for column in range(3)]
    return Needs(*map(candidates.backend.upload, (np.array(first, np.int64), *columns, accepted)))


def _check_heavy(candidates: Candidates, needs: Needs, heavy: Array, changed: Array, shared: bool) -> None:
    """Check long rows piece by piece. With `shared`, the pieces are on all ranks."""
    graph, backend, roles = candidates.graph, candidates.backend, candidates.roles
    if len(heavy):
        tallies, pieces = candidates.xp.zeros((len(heavy), len(needs.least)), np.int64), graph.pieces(heavy)
        backend.launch(
            tally_support, pieces.total, graph.rows, roles, needs, heavy, pieces, tallies, cost=1000
        )
        if shared:
            tallies = graph.comm.allreduce(tallies, "sum", backend)
        backend.launch(judge_tallies, len(heavy), roles, needs, heavy, tallies, changed)


def check_locally(candidates: Candidates, lost: Array | None = None, to_the_end: bool = False) -> None:
    """Collective. `lost`, if given, lists the only local vertices that changed since the last fixed point.

    Long chains unravel one vertex a round. Unless told `to_the_end`, those are left to certification.
    """
    graph, backend, xp, run, roles = (
        getattr(candidates, name) for name in ("graph", "backend", "xp", "run", "roles")
    )
    comm, needs = graph.comm, needs_of(candidates)
    low, high = min(candidates.low), max(candidates.high)
    flags = xp.zeros(graph.size, np.bool_)

    def checkable(vertices: Array) -> Array:
        vertices = vertices[roles[vertices] != 0]
        if comm.size > 1:
            vertices = vertices[graph.owned[vertices] & ((graph.addresses[vertices] & HUB_FLAG) == 0)]
        return vertices

    def drained() -> Array:
        flagged = xp.flatnonzero(flags[low:high]) + low
        flags[flagged] = False
        return flagged

    def woken(vertices: Array) -> Array:
        pieces = graph.pieces(vertices)
        backend.launch(
            wake_neighbours, pieces.total, graph.rows, low, high, vertices, pieces, flags, cost=CHECK_COST
        )
        if comm.size > 1:
            graph.halo.raise_at_owners(flags)
        return checkable(drained())

    everyone = candidates.alive() if comm.size == 1 else checkable(candidates.alive())
    frontier = everyone if lost is None else woken(lost)
    survivors, rounds = comm.sum(len(everyone)), 0
    while to_the_end or rounds < PATIENT_ROUNDS:
        run.check()
        rounds += 1
        if graph.longest_row > backend.grain:
            long = graph.degrees(frontier) > backend.grain
            _check_heavy(candidates, needs, frontier[long], flags, shared=False)
            frontier = frontier[~long]
        backend.launch(
            check_vertices, len(frontier), graph.rows, roles, needs, frontier, flags, cost=CHECK_COST
        )
        _check_heavy(candidates, needs, graph.hubs, flags, shared=True)
        if comm.size > 1:
            graph.halo.refresh(roles, flags)
        lost = drained()
        changes = comm.sum(len(lost))
        if changes:
            candidates.changed()
        survivors -= changes
        if changes and changes * RECHECK_SHARE > survivors:
            frontier = everyone = checkable(everyone)
            survivors = comm.sum(len(everyone))
        elif changes:
            frontier = woken(lost)
        # Replicas take different numbers of rounds, as threads race, but must check the clock together.
        if not (run.comm.any(changes > 0) if candidates.replicated else changes):
            return
    if candidates.replicated:
        candidates.roles = run.comm.allreduce(roles, "and", backend)
        candidates.changed()
