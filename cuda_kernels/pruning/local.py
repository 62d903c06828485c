"""Local constraint checking: does a vertex have the neighbours that its roles call for?

A role's *needs* are Hall's conditions: for a set of its pattern neighbours, at least that many graph
neighbours can play one of them. Counts add up over morsels of a row and over ranks, so a hub is
checked by the same needs. Roles only ever shrink, so reading a neighbour's stale roles is safe.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import Rows, code_at, row_slice
from gpm.cuda_kernels.jit import Array, helper, kernel, warp_kernel
from gpm.cuda_kernels.morsels import Morsels, item_of, part_of
from gpm.cuda_kernels.primitives import atomic_add, bit, load, lower_bound, lowest_bit, popcount, unsigned
from gpm.cuda_kernels.warp import any_lane, ballot, lane, lanes, sync_lanes

SCAN_FROM_START = 12  # rows up to this long are cheaper to scan than to search


class Needs(NamedTuple):
    first: Array  # int64[roles + 1]: role r has the needs first[r] to first[r + 1]
    least: Array  # int64[needs]: how many neighbours
    low: Array  # int64[needs]: they lie among the local vertices [low, high)
    high: Array
    accepted: Array  # int64[needs, codes]: the roles that count, behind a slot with this code


@helper
def support(rows: Rows, roles: Array, needs: Needs, need: Any, start: Any, stop: Any) -> Any:
    """The slots in [start, stop) that count towards a need. The scan ends once it has enough."""
    low, high, least = load(needs.low, need), load(needs.high, need), load(needs.least, need)
    accepted = needs.accepted[unsigned(need)]
    if stop - start > max(SCAN_FROM_START, lanes()) and load(rows.neighbours, start) < low:
        start = lower_bound(rows.neighbours, start, stop, low)
    found = np.int64(0)
    while start < stop:
        slot = start + lane()
        neighbour = load(rows.neighbours, slot) if slot < stop else high
        counts = low <= neighbour < high and load(roles, neighbour) & load(accepted, code_at(rows, slot)) != 0
        found += popcount(ballot(counts))
        if found >= least or any_lane(neighbour >= high):
            break
        start += lanes()
    return found


@warp_kernel
def check_vertices(i: int, rows: Rows, roles: Array, needs: Needs, frontier: Array, changed: Array) -> None:
    """Take from vertex `frontier[i]` the roles whose needs its row does not meet."""
    vertex = load(frontier, i)
    start, stop = load(rows.offsets, vertex), load(rows.offsets, vertex + 1)
    before = kept = unchecked = load(roles, vertex)
    while unchecked:
        role = lowest_bit(unchecked)
        unchecked ^= bit(role)
        for need in range(load(needs.first, role), load(needs.first, role + 1)):
            if support(rows, roles, needs, need, start, stop) < load(needs.least, need):
                kept ^= bit(role)
                break
    if kept != before:
        sync_lanes()
        roles[vertex] = kept
        changed[vertex] = True


@warp_kernel
def tally_support(
    i: int, rows: Rows, roles: Array, needs: Needs, heavy: Array, morsels: Morsels, tallies: Array
) -> None:
    """Add one morsel of a long row to `tallies[heavy vertex, need]`."""
    item = item_of(morsels, i)
    vertex = load(heavy, item)
    start, stop = part_of(morsels, i, load(rows.offsets, vertex), load(rows.offsets, vertex + 1))
    unchecked = load(roles, vertex)
    while unchecked:
        role = lowest_bit(unchecked)
        unchecked ^= bit(role)
        for need in range(needs.first[role], needs.first[role + 1]):
            if any_lane(tallies[item, need] < needs.least[need]):
                found = support(rows, roles, needs, need, start, stop)
                if lane() == 0:
                    atomic_add(tallies[item], need, found)


@kernel
def judge_tallies(i: int, roles: Array, needs: Needs, heavy: Array, tallies: Array, changed: Array) -> None:
    vertex = load(heavy, i)
    for role in range(len(needs.first) - 1):
        for need in range(needs.first[role], needs.first[role + 1]):
            if roles[vertex] & bit(role) and tallies[i, need] < needs.least[need]:
                roles[vertex] ^= bit(role)
                changed[vertex] = True


@warp_kernel
def wake_neighbours(
    i: int, rows: Rows, low: int, high: int, vertices: Array, morsels: Morsels, awake: Array
) -> None:
    """Flag the neighbours in [low, high) of vertices that changed."""
    start, stop = row_slice(rows, load(vertices, item_of(morsels, i)), low, high)
    start, stop = part_of(morsels, i, start, stop)
    for slot in range(start + lane(), stop, lanes()):
        awake[unsigned(load(rows.neighbours, slot))] = True
