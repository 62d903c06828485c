"""Depth-first search over a graph that is all on this rank: counts, lists, or finds witnesses.

Each item is a worker that draws roots from a shared counter. All its state is in its scratch rows, so
a launch can end when the shared fuel runs out and the next goes on from there: that is how a timeout,
an interrupt or a full buffer takes effect. A level that runs out of candidates jumps back to the
deepest level to blame, past those that could not have helped.
"""

from typing import Any, NamedTuple

import numpy as np

from cuda_kernels import plan as P
from cuda_kernels import steps as S
from cuda_kernels.csr import Rows, find_slot
from cuda_kernels.jit import Array, helper, kernel
from cuda_kernels.pieces import Pieces, item_of, part_of
from cuda_kernels.primitives import atomic_add, atomic_or, bit, highest_bit, load, lowest_bit
from cuda_kernels.tails import DEAD_END, OVERFLOW, weigh_level

COUNT, TALLY, LIST, WITNESS = range(4)

# Entries of the shared control array, a cache line apart.
FUEL, DRAWN, UNFINISHED, OVERFLOWED = 0, 8, 16, 17
CONTROL_LENGTH = 24

STEPS_PER_REFUEL = 1 << 13
STEPS_PER_MATCH = 12
DRAWS_PER_WORKER = 256


class Job(NamedTuple):
    mode: int
    seeds: int  # 1 if each root gets a tally or a witness of its own, 2 if each first slot does, else 0
    roots: Array  # int64, the costliest first
    pieces: Pieces  # of the roots' rows
    control: Array  # int64[CONTROL_LENGTH]
    results: Array  # int64: tallies by vertex or slot, or the roles confirmed by vertex
    used: Array  # uint8[kinds, slots]: slots that a witness uses; may have no rows
    listed: Array  # int32[workers, rows, levels]


@helper
def draw(control: Array, status: Array, total: Any, workers: Any) -> Any:
    """The worker's next piece, or -1. Draws start single, as the first pieces are the costliest."""
    if status[S.NEXT_PIECE] == status[S.END_PIECE]:
        wanted = 1 + min(status[S.END_PIECE], total - status[S.END_PIECE]) // (workers * DRAWS_PER_WORKER)
        first = min(total, atomic_add(control, DRAWN, wanted))
        status[S.NEXT_PIECE] = first
        status[S.END_PIECE] = min(total, first + wanted)
        if first == total:
            return -1
    status[S.NEXT_PIECE] += 1
    return status[S.NEXT_PIECE] - 1


@helper
def add_to_total(status: Array, weight: Any) -> None:
    status[S.TOTAL] += weight
    if status[S.TOTAL] >= P.WEIGHT_LIMIT:
        status[S.TOTAL] -= P.WEIGHT_LIMIT
        status[S.CARRY] += 1


@helper
def collision(me: S.Scratch, levels: Any, vertex: Any) -> Any:
    """The level among `levels` that already holds this vertex, as a mask."""
    while levels:
        level = lowest_bit(levels)
        levels ^= bit(level)
        if me.frames[level, S.VERTEX] == vertex:
            return bit(level)
    return np.int64(0)


@helper
def record_witness(rows: Rows, plan: P.Plan, me: S.Scratch, job: Job) -> None:
    """Confirm every role and slot of the match in the frames."""
    for depth in range(plan.levels):
        step, frame = plan.steps[depth], me.frames[depth]
        vertex = frame[S.VERTEX]
        if step[P.CONFIRMS] & ~load(job.results, vertex):
            atomic_or(job.results, vertex, step[P.CONFIRMS])
        for link in range(step[P.FIRST_LINK], step[P.LAST_LINK]):
            level, kind = plan.links[link, P.LEVEL], plan.links[link, P.KIND]
            if kind < len(job.used):
                slot = frame[S.CURSOR] - 1
                if level != frame[S.SCANNED]:
                    slot = find_slot(rows, me.frames[level, S.VERTEX], vertex)
                if job.used[kind, slot] == 0:
                    job.used[kind, slot] = 1


@helper
def has_witness(plan: P.Plan, me: S.Scratch, job: Job, depth: Any, vertex: Any) -> bool:
    """Whether the seed that ends at this level was already confirmed by another's witness."""
    if depth == 0:
        return load(job.results, vertex) & plan.steps[0, P.CONFIRMS] != 0
    return job.used[plan.links[plan.steps[1, P.FIRST_LINK], P.KIND], me.frames[1, S.CURSOR] - 1] != 0


@kernel
def search(worker: int, rows: Rows, roles: Array, plan: P.Plan, job: Job, scratch: S.Scratch) -> None:
    me = S.mine(scratch, worker)
    status = me.status
    depth, refuelled, last = status[S.DEPTH], status[S.WORK], plan.levels - 1
    seed_depth = job.seeds - 1 if job.mode == WITNESS else -1
    status[S.LISTED] = 0
    while True:
        if status[S.WORK] - refuelled >= STEPS_PER_REFUEL:
            if atomic_add(job.control, FUEL, refuelled - status[S.WORK]) <= 0:
                break
            refuelled = status[S.WORK]
        status[S.WORK] += STEPS_PER_MATCH
        step, frame = plan.steps[depth], me.frames[depth]

        if depth == 0:
            status[S.PIECE] = draw(job.control, status, job.pieces.total, len(scratch.status))
            if status[S.PIECE] < 0:
                status[S.DEPTH] = 0
                return
            vertex = load(job.roots, item_of(job.pieces, status[S.PIECE]))
            if vertex != frame[S.VERTEX]:
                status[S.ROOT_WORK] = status[S.WORK]
                frame[S.DEBT] = 0
            weight = np.int64(1)
        else:
            if step[P.AHEAD] != P.UNCUT and frame[S.CURSOR] >= frame[S.FETCHED]:
                frame[S.FETCHED] = S.fetch_rows(rows, plan, step[P.AHEAD], frame[S.CURSOR], frame[S.STOP])
            vertex = S.next_fitting(rows, roles, plan, me, step, frame)
            if vertex < 0:
                depth = highest_bit(frame[S.BLAME])
                me.frames[depth, S.BLAME] |= frame[S.BLAME] ^ bit(depth)
                continue
            taken = collision(me, step[P.DISTINCT], vertex)
            if taken:
                frame[S.BLAME] |= taken
                continue
            frame[S.DEBT] = 0
            weight = me.frames[depth - 1, S.WEIGHT]
        if depth == seed_depth and has_witness(plan, me, job, depth, vertex):
            continue
        frame[S.VERTEX] = vertex

        weight = weigh_level(rows, roles, plan, me, depth, weight)
        if weight == DEAD_END:
            continue
        if weight == OVERFLOW:
            job.control[OVERFLOWED] = 1
            break
        if depth < last:
            frame[S.WEIGHT] = weight
            depth += 1
            frame = me.frames[depth]
            S.open_step(rows, roles, plan, me, plan.steps[depth], frame)
            if depth == 1:
                start, stop = part_of(job.pieces, status[S.PIECE], frame[S.CURSOR], frame[S.STOP])
                frame[S.CURSOR] = start
                frame[S.STOP] = stop
            continue

        frame[S.BLAME] = ~(np.int64(-1) << depth)  # after a match, no level may be jumped over
        add_to_total(status, weight)
        if job.mode == TALLY:
            seed = me.frames[0, S.VERTEX] if job.seeds == 1 else me.frames[1, S.CURSOR] - 1
            atomic_add(job.results, seed, weight)
        elif job.mode == WITNESS:
            record_witness(rows, plan, me, job)
            if job.seeds:
                depth = seed_depth
        elif job.mode == LIST:
            for level in range(plan.levels):
                job.listed[worker, status[S.LISTED], level] = me.frames[level, S.VERTEX]
            status[S.LISTED] += 1
            if status[S.LISTED] == job.listed.shape[1]:
                break
    status[S.DEPTH] = depth
    job.control[UNFINISHED] = 1


@kernel
def collect_listed(
    i: int, listed: Array, pieces: Pieces, places: Array, addresses: Array, out: Array
) -> None:
    """Join the workers' listed rows into one column batch of addresses."""
    worker = item_of(pieces, i)
    start, stop = part_of(pieces, i, places[worker], places[worker + 1])
    for place in range(start, stop):
        for level in range(len(out)):
            out[level, place] = addresses[listed[worker, place - places[worker], level]]
