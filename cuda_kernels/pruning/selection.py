"""Lists the vertices that have certain roles, in order, in one or two passes."""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.primitives import load, popcount
from gpm.cuda_kernels.warp import ballot, lane, lanes, rank_in, warp_sum

RUNS_PER_WORKER = 8  # at most, as each adds up the counts of those before it
ROOMY_OVER_SMALL = 32  # so many times a small graph's vertices cost less to allocate than a launch does


class RoleRange(NamedTuple):
    """The vertices in [low, high) that have all the roles in `mask`, and none of those `confirmed`."""

    roles: Array
    confirmed: Array  # may be empty
    mask: int  # 0 asks for any role
    low: int
    high: int


@helper
def is_wanted(wanted: RoleRange, vertex: Any) -> bool:
    roles = load(wanted.roles, vertex)
    if len(wanted.confirmed):
        roles &= ~load(wanted.confirmed, vertex)
    return (roles != 0) & (roles & wanted.mask == wanted.mask)


@warp_kernel
def select_run(i: int, wanted: RoleRange, length: int, before: Array, after: Array, out: Array) -> None:
    """Count the wanted vertices in run i of the range. Unless `out` is empty, write them too.

    `before` has the counts of all runs, if they are known. Then `after[i]` is the count up to this one's end.
    """
    start, place = wanted.low + i * length, np.int64(0)
    for run in range(lane(), min(i, len(before)), lanes()):
        place += load(before, run)
    stop, place = min(wanted.high, start + length), warp_sum(place)
    if lanes() == 1 and len(out):  # without a branch on the data, and up to the last that is wanted
        while start < stop and not is_wanted(wanted, stop - 1):
            stop -= 1
        for vertex in range(start, stop):
            out[np.uint64(place)] = vertex
            place += 1 if is_wanted(wanted, vertex) else 0
        stop = start
    for first in range(start, stop, lanes()):
        vertex = first + lane()
        chosen = vertex < stop and is_wanted(wanted, vertex)
        mask = ballot(chosen)
        if len(out) and chosen:
            out[np.uint64(place + rank_in(mask))] = vertex
        place += popcount(mask)
    after[i] = place


def select_vertices(backend: Backend, wanted: RoleRange) -> Array:
    xp, size = backend.xp, wanted.high - wanted.low
    if size <= 0:
        return xp.empty(0, np.int64)
    length = max(backend.grain, -(-size // (RUNS_PER_WORKER * backend.workers)))
    runs = -(-size // length)
    counts, ends = xp.empty((2, runs), np.int64)
    if runs > 1:
        backend.launch(select_run, runs, wanted, length, counts[:0], counts, counts[:0], cost=length)
    has_room = runs == 1 or size <= backend.small * ROOMY_OVER_SMALL  # for all, which spares a sum
    out = xp.empty(size if has_room else int(counts.sum()), np.int64)
    backend.launch(select_run, runs, wanted, length, counts, ends, out, cost=length)
    return out[: int(ends[-1])] if has_room else out
