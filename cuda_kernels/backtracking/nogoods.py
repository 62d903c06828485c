"""What a hard search for witnesses learns when a depth runs out of candidates.

The vertices of its conflict set are a *nogood*: they are in no match together. A worker remembers small ones,
and fails at once when another path leads to them. The conflict set is smaller where a vertex is *crowded*:
too few of its neighbours are left for its pattern vertex's, so that no other order of those can help.
"""

from typing import Any

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.backtracking.search import collision
from gpm.cuda_kernels.csr import Rows, row_slice
from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import bit, bits_below, highest_bit, load, lowest_bit, popcount, unsigned
from gpm.cuda_kernels.shard import mix
from gpm.cuda_kernels.warp import ballot, lane, lanes, put

# Columns of a nogood: the depths, and their vertices from the first on.
DEPTHS, FIRST_VERTEX = 0, 1
NOGOOD_COLUMNS = 8


@helper
def place_of(known: Array, me: S.Worker, depths: Any) -> Any:
    key = np.int64(depths) << 32
    while depths:
        depth = lowest_bit(depths)
        depths ^= bit(depth)
        key = mix(key, S.vertex_at(me, depth))
    return unsigned(key & (len(known) - 1))


@helper
def write_nogood(entry: Array, me: S.Worker, depths: Any) -> None:
    column = FIRST_VERTEX
    put(entry, DEPTHS, depths)
    while depths:
        depth = lowest_bit(depths)
        depths ^= bit(depth)
        entry[unsigned(column)] = S.vertex_at(me, depth)
        column += 1


@helper
def remember_nogood(known: Array, me: S.Worker, depths: Any) -> None:
    """File it under its deepest vertex, where the next will replace it, and under all its vertices.

    A conflict set of all depths so far may only mean that another worker has the other candidates.
    """
    deepest = highest_bit(depths)
    if depths != bits_below(deepest + 1) and popcount(depths) <= NOGOOD_COLUMNS - FIRST_VERTEX:
        write_nogood(known[place_of(known, me, bit(deepest))], me, depths)
        write_nogood(known[place_of(known, me, depths)], me, depths)
        put(me.frames[unsigned(deepest)], S.LATEST_NOGOOD, depths)


@helper
def nogood_under(known: Array, me: S.Worker, depth: Any, key_depths: Any) -> Any:
    entry, column = known[place_of(known, me, key_depths)], FIRST_VERTEX
    depths = entry[DEPTHS]
    if depths >> depth != 1:
        return np.int64(0)
    while depths:
        earlier = lowest_bit(depths)
        depths ^= bit(earlier)
        if load(entry, column) != S.vertex_at(me, earlier):
            return np.int64(0)
        column += 1
    return entry[DEPTHS]


@helper
def known_nogood(known: Array, me: S.Worker, depth: Any) -> Any:
    """The depths that make one with the vertex just matched, itself included; or 0."""
    latest = me.frames[unsigned(depth)][S.LATEST_NOGOOD]
    if latest == 0:
        return np.int64(0)
    depths = nogood_under(known, me, depth, bit(depth))
    return depths if depths else nogood_under(known, me, depth, latest)


@helper
def rivals_of(plan: P.KernelPlan, step: Array, centre: Any) -> Any:
    """The depths next to the centre whose candidates all lie in a step's range."""
    rivals, earlier = np.int64(0), plan.steps[unsigned(centre)][P.PARENTS]
    for depth in range(plan.depths):
        other = plan.steps[unsigned(depth)]
        adjacent = (earlier & bit(depth)) | (other[P.PARENTS] & bit(centre)) != 0
        if adjacent and step[P.LOW] <= other[P.LOW] and other[P.HIGH] <= step[P.HIGH]:
            rivals |= bit(depth)
    return rivals


@helper
def holders_around(
    rows: Rows, roles: Array, me: S.Worker, depth: Any, centre: Any, step: Array, wanted: Any, enough: Any
) -> Any:
    """The depths that hold the centre's neighbours with a `wanted` role; or -1 if `enough` are free."""
    slot, stop = row_slice(rows, S.vertex_at(me, centre), step[P.LOW], step[P.HIGH])
    holders = np.int64(0)
    while slot < stop:
        W.spend(me.status, 1)
        own = min(slot + lane(), stop - 1)
        playing = ballot((slot + lane() < stop) & (load(roles, load(rows.neighbours, own)) & wanted != 0))
        while playing:
            holder = collision(me, bits_below(depth), load(rows.neighbours, slot + lowest_bit(playing)))
            playing &= playing - 1
            holders |= holder
            enough -= 0 if holder else 1
            if enough == 0:
                return np.int64(-1)
        slot += lanes()
    return holders


@helper
def crowding(rows: Rows, roles: Array, plan: P.KernelPlan, plays: Array, me: S.Worker, depth: Any) -> Any:
    """If the vertex that an exhausted depth scanned is crowded, the conflict set; or else 0.

    `plays` has each depth's roles, and all depths must take different vertices. This is Hall's condition for
    the rivals with a wanted role. The role of a rival that is in their way is wanted too, so it gets no
    blame: wherever it went, it would be in their way again.
    """
    step, frame = plan.steps[unsigned(depth)], me.frames[unsigned(depth)]
    centre, wanted = frame[S.SCANNED], load(plays, depth)
    if frame[S.CONFLICTS] & ~step[P.PARENTS] == 0:
        return np.int64(0)
    rivals = rivals_of(plan, step, centre)
    while True:
        waiting = 0
        for earlier in range(depth, plan.depths):
            waiting += 1 if rivals & bit(earlier) and load(plays, earlier) & wanted else 0
        holders = holders_around(rows, roles, me, depth, centre, step, wanted, waiting)
        if holders < 0:
            return np.int64(0)
        before = wanted
        for earlier in range(depth):
            wanted |= load(plays, earlier) if holders & rivals & bit(earlier) else 0
        if wanted == before:
            return holders & ~rivals | bit(centre)
