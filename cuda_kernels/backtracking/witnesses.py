"""Depth-first search for one witness for each seed, in a graph that is all on this rank.

A few seeds can cost more than all others together, and much less in another order, or once others
have been decided. So each *restart* puts off those that take long. Later ones also learn: see nogoods.py.
"""

from typing import Any, NamedTuple

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.backtracking.nogoods import crowding, known_nogood, remember_nogood
from gpm.cuda_kernels.backtracking.search import (
    Job,
    collision,
    draw_root,
    jump_back,
    narrow_to_morsel,
    next_vertex,
    record_witness,
    seed_in,
)
from gpm.cuda_kernels.backtracking.steps import link_holds, open_slots, slots_to_scan
from gpm.cuda_kernels.backtracking.twins import stands_for
from gpm.cuda_kernels.csr import Rows, degree, row_slice
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.morsels import item_of
from gpm.cuda_kernels.primitives import atomic_or, bit, bits_below, load, lowest_bit, unsigned
from gpm.cuda_kernels.warp import any_lane, lane, lanes, put, rounds

# An entry of `Restart.put_off` is one of these, or else the deepest depth that the seed's search opened.
OPEN, UNTRIED, SETTLED = 0, 254, 255

PENALTY = 8  # a seed that is put off takes so many times its effort from the allowance


class Restart(NamedTuple):
    put_off: Array  # uint8[vertices or slots]: only OPEN seeds are searched for; empty if none is put off
    effort: int  # the steps after which a seed is
    allowance: int  # a worker's steps after which all its other seeds are, as UNTRIED
    nogoods: Array  # int64[workers, a power of two, NOGOOD_COLUMNS]; may have no entries
    leaves: int  # the depths that are linked to one earlier depth, and to no other
    plays: Array  # int64[depths]: their roles; empty unless to look for crowding


@helper
def has_witness(plan: P.KernelPlan, me: S.Worker, job: Job) -> bool:
    """Whether the seed in the frames has been confirmed already, perhaps by another worker."""
    if job.seeds == 1:
        return any_lane(load(job.results, S.vertex_at(me, 0)) & plan.steps[0, P.CONFIRMS] != 0)
    kind = plan.links[plan.steps[1, P.FIRST_LINK], P.KIND]
    return any_lane(job.used[kind, me.frames[1, S.CURSOR] - 1] != 0)


@helper
def takes_up_seed(plan: P.KernelPlan, job: Job, restart: Restart, me: S.Worker) -> bool:
    """Whether to search for the seed that has just been matched."""
    if has_witness(plan, me, job):
        return False
    if len(restart.put_off) == 0:
        return True
    if any_lane(load(restart.put_off, seed_in(job, me)) != OPEN):
        return False
    if me.status[W.WORK] + me.status[S.PENALTIES] > restart.allowance:
        restart.put_off[seed_in(job, me)] = UNTRIED
        return False
    put(me.status, S.SEED_WORK, me.status[W.WORK])
    put(me.status, S.DEEPEST, job.seeds)
    return True


@helper
def deserves_table(rows: Rows, plan: P.KernelPlan, queue: W.Queue, me: S.Worker) -> bool:
    """Whether this morsel has cost more than its share of building the root's wedge table."""
    slots = degree(rows, S.vertex_at(me, 0))
    if len(queue.morsels.parts):
        slots = min(slots, queue.morsels.grain)
    return me.status[W.WORK] - me.status[S.ROOT_WORK] > plan.table_delay * slots


@helper
def review_seed(
    rows: Rows, plan: P.KernelPlan, queue: W.Queue, job: Job, restart: Restart, me: S.Worker, depth: Any
) -> Any:
    """Now and then during the search for a witness: the depth at which to go on."""
    if has_witness(plan, me, job):
        return job.seeds - 1
    if len(job.postponed) and deserves_table(rows, plan, queue, me):
        job.postponed[item_of(queue.morsels, me.status[W.MORSEL])] = 1
        return 0
    if len(restart.put_off) and me.status[W.WORK] - me.status[S.SEED_WORK] > restart.effort:
        restart.put_off[seed_in(job, me)] = me.status[S.DEEPEST]
        put(me.status, S.PENALTIES, me.status[S.PENALTIES] + PENALTY * restart.effort)
        return job.seeds - 1
    return depth


@helper
def takes_vertex(
    plan: P.KernelPlan, job: Job, restart: Restart, known: Array, me: S.Worker, depth: Any, vertex: Any
) -> bool:
    """Match a depth to a candidate, unless that is known to be in vain."""
    frame = me.frames[unsigned(depth)]
    culprits = collision(me, plan.steps[unsigned(depth)][P.DISTINCT], vertex)
    if not culprits:
        if depth >= job.seeds and len(job.twins) and stands_for(job.twins, me, depth, 0, vertex)[0] == 0:
            return False  # a twin is tried in its place
        put(frame, S.VERTEX, vertex)
        if depth > 0:
            frame[S.SEARCHES] = 0
        if depth == job.seeds - 1:
            return takes_up_seed(plan, job, restart, me)
        culprits = known_nogood(known, me, depth) if len(known) else 0
    if culprits:
        put(frame, S.CONFLICTS, frame[S.CONFLICTS] | (culprits & ~bit(depth)))
    return culprits == 0


@helper
def spread_to_leaves(
    rows: Rows, roles: Array, plan: P.KernelPlan, job: Job, me: S.Worker, leaves: Any
) -> None:
    """Any unused candidate of a leaf could take its place. The first witness of its parent confirms them."""
    while leaves:
        step = plan.steps[unsigned(lowest_bit(leaves))]
        leaves ^= bit(lowest_bit(leaves))
        parent, kind = S.vertex_at(me, step[P.PIVOT]), plan.links[unsigned(step[P.FIRST_LINK])][P.KIND]
        if any_lane(plan.steps[unsigned(step[P.PIVOT])][P.CONFIRMS] & ~load(job.results, parent) != 0):
            start, stop = row_slice(rows, parent, step[P.LOW], step[P.HIGH])
            for slot in range(start + lane(), stop, lanes()):
                vertex = load(rows.neighbours, slot)
                fits = P.has_roles(roles, vertex, step[P.ROLES]) and link_holds(rows, plan, kind, slot)
                if fits and not collision(me, bits_below(plan.depths - 1) | bit(plan.depths - 1), vertex):
                    job.used[kind, slot] = 1
                    if step[P.CONFIRMS] & ~load(job.results, vertex):
                        atomic_or(job.results, vertex, step[P.CONFIRMS])
            W.spend(me.status, rounds(stop - start) * plan.depths)


@helper
def learn(
    rows: Rows, roles: Array, plan: P.KernelPlan, restart: Restart, known: Array, me: S.Worker, depth: Any
) -> None:
    """From a depth that has run out of candidates."""
    frame = me.frames[unsigned(depth)]
    if len(restart.plays):
        culprits = crowding(rows, roles, plan, restart.plays, me, depth)
        if culprits:
            put(frame, S.CONFLICTS, culprits)
    if len(known):
        remember_nogood(known, me, frame[S.CONFLICTS])


@warp_kernel
def find_witnesses(
    worker: int,
    rows: Rows,
    roles: Array,
    plan: P.KernelPlan,
    queue: W.Queue,
    job: Job,
    scratch: S.Scratch,
    restart: Restart,
) -> None:
    me, known = S.resume(queue, scratch, worker), restart.nogoods[unsigned(worker)]
    depth, paid, paused = me.status[W.DEPTH], me.status[W.WORK], True
    seed_depth = job.seeds - 1
    while True:
        if me.status[W.WORK] - paid >= queue.interval:
            if depth > seed_depth:
                depth = review_seed(rows, plan, queue, job, restart, me, depth)
            if W.must_pause(queue, me.status[W.WORK] - paid):
                break
            paid = me.status[W.WORK]
        step, frame = plan.steps[unsigned(depth)], me.frames[unsigned(depth)]
        W.spend(me.status, step[P.TIME_SLICE])

        vertex = draw_root(queue, job, me) if depth == 0 else next_vertex(rows, roles, plan, me, step, frame)
        if vertex >= 0:
            if not takes_vertex(plan, job, restart, known, me, depth, vertex):
                continue
            if depth == plan.depths - 1:
                spread_to_leaves(rows, roles, plan, job, me, restart.leaves)
                record_witness(rows, plan, me, job)
                depth = seed_depth
                continue
            depth += 1
        elif depth == 0:
            paused = False
            break
        else:
            if depth > seed_depth:
                learn(rows, roles, plan, restart, known, me, depth)
            depth = jump_back(me, frame)
            continue
        scanned, start, stop = slots_to_scan(rows, plan, me, plan.steps[unsigned(depth)])
        open_slots(rows, roles, plan, me, depth, scanned, start, stop)
        put(me.status, S.DEEPEST, max(depth, me.status[S.DEEPEST]))
        if depth == 1:
            narrow_to_morsel(queue, me)
    W.leave(queue, me.status, worker, depth, paused)
    S.suspend(queue, scratch, worker, me)
