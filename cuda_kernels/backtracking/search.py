"""Depth-first search over a graph that is all on this rank: counts, lists, or records every match.

Each item is a worker (see workers.py). A depth that runs out of candidates jumps back to the deepest
depth of its conflict set, past those that could not have helped.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.backtracking.steps import (
    next_fitting,
    open_slots,
    slots_to_scan,
    tests_of,
    weight_of_slot,
)
from gpm.cuda_kernels.backtracking.tails import NOGOOD, OVERFLOW, times, weigh_depth
from gpm.cuda_kernels.backtracking.twins import divided, stands_for
from gpm.cuda_kernels.csr import POSITION_SHIFT, Rows, find_slot
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.morsels import item_of, part_of
from gpm.cuda_kernels.primitives import (
    atomic_add,
    atomic_or,
    bit,
    bits_below,
    highest_bit,
    load,
    lowest_bit,
    peek,
    unsigned,
)
from gpm.cuda_kernels.warp import add_once, lane, lanes, put, sync_lanes

COUNT, TALLY, LIST, WITNESS = range(4)  # with seeds, the last is the job of witnesses.py

MOST_SIBLINGS = 1 << 12  # between two looks at the time slice
NONE_TAKEN = 1 << 32  # in place of a vertex
PASSED_OVER = -2  # in place of a weight


class Job(NamedTuple):
    mode: int
    seeds: int  # 1 if each root gets a tally or a witness of its own, 2 if each first slot does, else 0
    results: Array  # int64: tallies by vertex or slot, or the roles confirmed by vertex
    used: Array  # uint8[kinds, slots]: slots that a witness uses; may have no rows
    listed: Array  # int32[workers, depths, rows]
    wanted: int  # the rows after which all workers pause
    table_starts: Array  # int64[roots + 1]: where each root's wedge table is in the pool; or empty
    postponed: Array  # uint8[roots]: set for roots that are given up until they have a table; or empty
    twins: Array  # int64[vertices]: see twins.py; or empty


@helper
def draw_root(queue: W.Queue, job: Job, me: S.Worker) -> Any:
    """The root of the worker's next morsel, or -1."""
    morsel = W.draw(queue, me.status)
    if morsel < 0:
        return -1
    item = item_of(queue.morsels, morsel)
    root = load(queue.roots, item)
    if root != S.vertex_at(me, 0) or len(job.postponed):
        put(me.status, S.ROOT_WORK, me.status[W.WORK])
        me.frames[0, S.SEARCHES] = 0
    if len(job.table_starts):
        start = load(job.table_starts, item)
        put(me.status, S.TABLE_START, start)
        put(me.status, S.TABLE_MASK, load(job.table_starts, item + 1) - start - 1)
    else:  # an earlier batch may have had tables
        put(me.status, S.TABLE_MASK, 0)
    return root


@helper
def seed_in(job: Job, me: S.Worker) -> Any:
    """The vertex or the slot."""
    return S.vertex_at(me, 0) if job.seeds == 1 else me.frames[1, S.CURSOR] - 1


@helper
def collision(me: S.Worker, depths: Any, vertex: Any) -> Any:
    """The depth among `depths` that already holds this vertex, as a mask."""
    while depths:
        depth = lowest_bit(depths)
        depths ^= bit(depth)
        if S.vertex_at(me, depth) == vertex:
            return bit(depth)
    return np.int64(0)


@helper
def weigh_twins(plan: P.KernelPlan, job: Job, me: S.Worker, depth: Any, vertex: Any, weight: Any) -> Any:
    """The weight with the twins that a vertex stands for; or OVERFLOW, or PASSED_OVER."""
    copies, divisor = stands_for(job.twins, me, depth, plan.steps[unsigned(depth)][P.ABOVE], vertex)
    if copies == 0:  # among ordered depths, another vertex at any earlier depth could have let it pass
        put(me.frames[unsigned(depth)], S.CONFLICTS, bits_below(depth))
        return np.int64(PASSED_OVER)
    if copies > 1:
        weight = times(weight, copies, plan.modulus)
    return divided(weight, divisor, plan.modulus) if divisor > 1 and weight != OVERFLOW else weight


@helper
def next_vertex(rows: Rows, roles: Array, plan: P.KernelPlan, me: S.Worker, step: Array, frame: Array) -> Any:
    """A depth's next candidate, or -1."""
    if lanes() == 1 and step[P.AHEAD] != P.UNCUT and frame[S.CURSOR] >= frame[S.FETCHED]:
        frame[S.FETCHED] = P.fetch_rows(rows, plan, step[P.AHEAD], frame[S.CURSOR], frame[S.STOP])
    return next_fitting(rows, roles, plan, me, step, frame)


@helper
def jump_back(me: S.Worker, frame: Array) -> Any:
    """The depth to go back to from an exhausted one. It inherits the rest of the conflict set."""
    depth = highest_bit(frame[S.CONFLICTS])
    blamed = me.frames[unsigned(depth)]
    put(blamed, S.CONFLICTS, blamed[S.CONFLICTS] | (frame[S.CONFLICTS] ^ bit(depth)))
    return depth


@helper
def narrow_to_morsel(queue: W.Queue, me: S.Worker) -> None:
    """The depth after the root gets only the morsel that was drawn."""
    frame = me.frames[1]
    start, stop = part_of(queue.morsels, me.status[W.MORSEL], frame[S.CURSOR], frame[S.STOP])
    sync_lanes()
    frame[S.CURSOR] = start
    frame[S.STOP] = stop


@helper
def descend(rows: Rows, roles: Array, plan: P.KernelPlan, queue: W.Queue, me: S.Worker, depth: Any) -> None:
    scanned, start, stop = slots_to_scan(rows, plan, me, plan.steps[unsigned(depth)])
    open_slots(rows, roles, plan, me, depth, scanned, start, stop)
    if depth == 1:
        narrow_to_morsel(queue, me)


@helper
def record_witness(rows: Rows, plan: P.KernelPlan, me: S.Worker, job: Job) -> None:
    """Confirm every role and slot of the match in the frames. The lanes share out the depths."""
    for depth in range(lane(), plan.depths, lanes()):
        step, frame = plan.steps[unsigned(depth)], me.frames[unsigned(depth)]
        vertex = frame[S.VERTEX]
        if step[P.CONFIRMS] & ~load(job.results, vertex):
            atomic_or(job.results, vertex, step[P.CONFIRMS])
        for link in range(step[P.FIRST_LINK], step[P.LAST_LINK]):
            earlier, kind = plan.links[unsigned(link)][P.DEPTH], plan.links[unsigned(link)][P.KIND]
            if kind < len(job.used):
                slot = frame[S.CURSOR] - 1
                if earlier != frame[S.SCANNED]:
                    slot = find_slot(rows, S.vertex_at(me, earlier), vertex)
                if job.used[kind, slot] == 0:
                    job.used[kind, slot] = 1


@helper
def record_match(rows: Rows, plan: P.KernelPlan, job: Job, me: S.Worker, worker: Any, weight: Any) -> None:
    W.add_to_total(me.status, weight)
    if job.mode == TALLY:
        if lane() == 0:
            atomic_add(job.results, seed_in(job, me), weight)
    elif job.mode == WITNESS:
        record_witness(rows, plan, me, job)
    elif job.mode == LIST:
        row = me.status[S.LISTED]
        for depth in range(lane(), plan.depths, lanes()):
            job.listed[worker, depth, row] = S.vertex_at(me, depth)
        put(me.status, S.LISTED, row + 1)


@helper
def has_enough(queue: W.Queue, job: Job, me: S.Worker) -> bool:
    """Whether all workers together have listed the rows that are wanted."""
    rows = me.status[S.LISTED] - me.status[S.ANNOUNCED]
    put(me.status, S.ANNOUNCED, me.status[S.LISTED])
    return add_once(queue.control, W.ROWS, rows) + rows >= job.wanted


@helper
def first_taken(me: S.Worker, depths: Any, low: Any) -> Any:
    """The first vertex from `low` on that one of these depths holds."""
    first: Any = np.int64(NONE_TAKEN)
    while depths:
        vertex = S.vertex_at(me, lowest_bit(depths))
        depths &= depths - 1
        first = min(first, vertex if vertex >= low else NONE_TAKEN)
    return first


@helper
def list_siblings(rows: Rows, roles: Array, plan: P.KernelPlan, job: Job, me: S.Worker, worker: Any) -> None:
    """The other candidates of the last depth, whose rows differ from the last one in just that column."""
    depth, listed, first = plan.depths - 1, job.listed[unsigned(worker)], me.status[S.LISTED]
    step, frame, row = plan.steps[unsigned(depth)], me.frames[unsigned(depth)], first
    start, tests, needed, taken = frame[S.CURSOR], tests_of(frame), step[P.ROLES], np.int64(-1)
    frame[S.CURSOR] = min(frame[S.STOP], start + min(MOST_SIBLINGS, listed.shape[1] - first))
    for slot in range(start, frame[S.CURSOR]):
        vertex = load(rows.neighbours, slot)
        if vertex > taken:
            taken = first_taken(me, step[P.DISTINCT], vertex)
        listed[unsigned(depth), unsigned(row)] = vertex
        fits = weight_of_slot(rows, roles, plan, me, step, tests, needed, slot) != 0
        row += 1 if fits & (vertex != taken) else 0
    for earlier in range(depth):
        vertex, column = S.vertex_at(me, earlier), listed[unsigned(earlier)]
        for place in range(first, row):
            column[unsigned(place)] = vertex
    me.status[S.LISTED] = row
    W.spend(me.status, row - first)


@warp_kernel
def search(
    worker: int, rows: Rows, roles: Array, plan: P.KernelPlan, queue: W.Queue, job: Job, scratch: S.Scratch
) -> None:
    me = S.resume(queue, scratch, worker)
    depth, paid, paused = me.status[W.DEPTH], me.status[W.WORK], True
    put(me.status, S.LISTED, 0)
    me.status[S.ANNOUNCED] = 0
    while True:
        if me.status[W.WORK] - paid >= queue.interval:
            if W.must_pause(queue, me.status[W.WORK] - paid) or (
                job.mode == LIST and has_enough(queue, job, me)
            ):
                break
            paid = me.status[W.WORK]
        step, frame = plan.steps[unsigned(depth)], me.frames[unsigned(depth)]
        W.spend(me.status, step[P.TIME_SLICE])

        if depth == 0:
            vertex, weight = draw_root(queue, job, me), np.int64(1)
            if vertex < 0:
                paused = False
                break
        else:
            vertex = next_vertex(rows, roles, plan, me, step, frame)
            if vertex < 0:
                depth = jump_back(me, frame)
                continue
            taken = collision(me, step[P.DISTINCT], vertex)
            if taken:
                put(frame, S.CONFLICTS, frame[S.CONFLICTS] | taken)
                continue
            frame[S.SEARCHES] = 0
            weight = me.frames[unsigned(depth - 1)][S.WEIGHT]
        if len(job.twins) and depth >= job.seeds:
            weight = weigh_twins(plan, job, me, depth, vertex, weight)
            if weight == PASSED_OVER:
                continue
        put(frame, S.VERTEX, vertex)

        if weight != OVERFLOW:
            weight = weigh_depth(rows, roles, plan, me, depth, weight)
        if weight == NOGOOD:
            continue
        if weight == OVERFLOW:
            queue.control[W.OVERFLOWED] = 1
            break
        if depth < plan.depths - 1:
            put(frame, S.WEIGHT, weight)
            depth += 1
            descend(rows, roles, plan, queue, me, depth)
            continue

        put(frame, S.CONFLICTS, bits_below(depth))  # after a match, no depth may be jumped over
        record_match(rows, plan, job, me, worker, weight)
        if job.mode == LIST:
            if lanes() == 1 and depth > 0:
                list_siblings(rows, roles, plan, job, me, worker)
            if me.status[S.LISTED] == job.listed.shape[2]:
                if lanes() == 1:  # the other threads' rows can wait for the next batch
                    atomic_add(queue.control, W.ROWS, job.wanted)
                break
    W.leave(queue, me.status, worker, depth, paused)
    S.suspend(queue, scratch, worker, me)


@warp_kernel
def collect_listed(
    i: int, listed: Array, places: Array, depths: Array, addresses: Array, names: Array, out: Array
) -> None:
    """Join one worker's rows of one column to the batch, as far as that has room.

    `depths` are by column. A vertex is given by its position, or by that entry of `names` if there are any.
    """
    worker, index = i // len(depths), i % len(depths)
    first, column = load(places, worker), out[unsigned(index)]
    vertices = listed[unsigned(worker), unsigned(load(depths, index))]
    for row in range(lane(), min(load(places, worker + 1), len(column)) - first, lanes()):
        position = peek(addresses, load(vertices, row)) >> POSITION_SHIFT
        column[unsigned(first + row)] = peek(names, position) if len(names) else position
