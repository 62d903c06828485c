"""Lists the vertices that have certain roles, in order, in one or two passes."""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.morsels import offsets_of
from gpm.cuda_kernels.primitives import load, popcount
from gpm.cuda_kernels.warp import ballot, lane, lanes, rank_in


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
def select_run(i: int, wanted: RoleRange, length: int, places: Array, counts: Array, out: Array) -> None:
    """Count the wanted vertices in run i of the range. Unless `out` is empty, write them from `places[i]`."""
    start = wanted.low + i * length
    stop, place = min(wanted.high, start + length), load(places, i)
    for first in range(start, stop, lanes()):
        vertex = first + lane()
        chosen = vertex < stop and is_wanted(wanted, vertex)
        mask = ballot(chosen)
        if len(out) and chosen:
            out[np.uint64(place + rank_in(mask))] = vertex
        place += popcount(mask)
    counts[i] = place - load(places, i)


def select_vertices(backend: Backend, wanted: RoleRange) -> Array:
    xp, length, size = backend.xp, backend.grain, wanted.high - wanted.low
    runs = -(-size // length)
    if runs <= 0:
        return xp.empty(0, np.int64)
    counts, places = xp.empty(runs, np.int64), xp.zeros(runs, np.int64)
    if runs == 1:
        out = xp.empty(size, np.int64)
        backend.launch(select_run, 1, wanted, length, places, counts, out)
        return out[: int(counts[0])]
    backend.launch(select_run, runs, wanted, length, places, counts, places[:0], cost=length)
    places = offsets_of(backend, counts)
    out = xp.empty(int(places[-1]), np.int64)
    backend.launch(select_run, runs, wanted, length, places, counts, out, cost=length)
    return out
