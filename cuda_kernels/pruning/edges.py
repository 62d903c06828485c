"""Kernels that filter, copy and flag the slots of rows: edge elimination, and the edges of a solution."""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import Rows, code_at, find_slot, row_slice
from gpm.cuda_kernels.jit import Array, helper, kernel, warp_kernel
from gpm.cuda_kernels.morsels import Morsels, item_of, part_of
from gpm.cuda_kernels.plan import CUT_BITS
from gpm.cuda_kernels.primitives import bit, load, lowest_bit, popcount
from gpm.cuda_kernels.warp import ballot, lane, lanes, rank_in, warp_sum


class Sieve(NamedTuple):
    """Passes a slot if some role of its source takes some role of its target as a partner."""

    roles: Array  # int64[vertices]
    partners: Array  # int64[codes, roles]: a mask of roles
    low: Array  # int64[roles]: a role's partners lie among the local vertices [low, high)
    high: Array


class Compacted(NamedTuple):
    """Where `copy_passing` writes."""

    places: Array  # int64[morsels + 1]
    renumbered: Array  # int32[old vertices]
    neighbours: Array
    codes: Array
    flags: Array  # uint8[any, new slots]


@helper
def partners_of(sieve: Sieve, vertex: Any, code: Any) -> Any:
    partners, left = np.int64(0), load(sieve.roles, vertex)
    while left:
        role = lowest_bit(left)
        left ^= bit(role)
        partners |= sieve.partners[code, role]
    return partners


@helper
def filtered_slots(rows: Rows, sieve: Sieve, vertex: Any, morsels: Morsels, morsel: Any) -> tuple[Any, Any]:
    """The slots of a morsel that could hold partners at all."""
    low, high, left = np.int64(len(sieve.roles)), np.int64(0), load(sieve.roles, vertex)
    while left:
        role = lowest_bit(left)
        left ^= bit(role)
        low, high = min(low, sieve.low[role]), max(high, sieve.high[role])
    start, stop = row_slice(rows, vertex, low, high)
    return part_of(morsels, morsel, start, stop)


@helper
def passes(rows: Rows, sieve: Sieve, vertex: Any, plain_partners: Any, slot: Any) -> Any:
    partners = partners_of(sieve, vertex, code_at(rows, slot)) if len(rows.codes) else plain_partners
    return load(sieve.roles, load(rows.neighbours, slot)) & partners != 0


@warp_kernel
def count_passing(i: int, rows: Rows, sieve: Sieve, vertices: Array, morsels: Morsels, counts: Array) -> None:
    vertex = load(vertices, item_of(morsels, i))
    start, stop = filtered_slots(rows, sieve, vertex, morsels, i)
    partners, count = partners_of(sieve, vertex, 0), np.int64(0)
    for slot in range(start + lane(), stop, lanes()):
        count += 1 if passes(rows, sieve, vertex, partners, slot) else 0
    counts[i] = warp_sum(count)


@helper
def copy_slot(rows: Rows, flags: Array, slot: Any, out: Compacted, place: Any) -> None:
    out.neighbours[np.uint64(place)] = load(out.renumbered, load(rows.neighbours, slot))
    if len(rows.codes):
        out.codes[place] = rows.codes[slot]
    for row in range(len(flags)):
        out.flags[row, place] = flags[row, slot]


@warp_kernel
def copy_passing(
    i: int, rows: Rows, sieve: Sieve, vertices: Array, morsels: Morsels, flags: Array, out: Compacted
) -> None:
    """Write the slots that `count_passing` counted, with their codes and `flags`."""
    place, end = load(out.places, i), load(out.places, i + 1)
    if place == end:
        return
    vertex = load(vertices, item_of(morsels, i))
    start, stop = filtered_slots(rows, sieve, vertex, morsels, i)
    slot, partners = start + lane(), partners_of(sieve, vertex, 0)
    while place < end:
        passed = (lanes() == 1 or slot < stop) and passes(rows, sieve, vertex, partners, slot)
        mask = ballot(passed)
        if lanes() == 1 or passed:  # a thread writes always and advances on a pass: no branch to mispredict
            copy_slot(rows, flags, slot, out, place + rank_in(mask))
        place += popcount(mask)
        slot += lanes()


@warp_kernel
def flag_passing(i: int, rows: Rows, sieve: Sieve, vertices: Array, morsels: Morsels, flags: Array) -> None:
    vertex = load(vertices, item_of(morsels, i))
    start, stop = filtered_slots(rows, sieve, vertex, morsels, i)
    partners = partners_of(sieve, vertex, 0)
    for slot in range(start + lane(), stop, lanes()):
        flags[slot] = passes(rows, sieve, vertex, partners, slot)


@warp_kernel
def flag_codes(i: int, codes: Array, wanted: Array, block: int, flags: Array) -> None:
    """For one block of slots."""
    for slot in range(i * block + lane(), min(len(codes), (i + 1) * block), lanes()):
        flags[np.uint64(slot)] = wanted[np.uint64(load(codes, slot))]


@warp_kernel
def mirror_flags(i: int, rows: Rows, vertices: Array, morsels: Morsels, reverse: Array, flags: Array) -> None:
    """Copy `flags[kind, slot]` to the opposite slot and reverse kind. Done pairs hold 2, new ones 1."""
    vertex = load(vertices, item_of(morsels, i))
    start, stop = part_of(morsels, i, load(rows.offsets, vertex), load(rows.offsets, vertex + 1))
    for kind in range(len(flags)):
        seen = np.uint8(0)
        for slot in range(start + lane(), stop, lanes()):  # most rows have none, and this loop is vectorised
            seen |= flags[kind, np.uint64(slot)]
        if not seen & 1:
            continue
        for slot in range(start + lane(), stop, lanes()):
            if flags[kind, slot] == 1:
                flags[reverse[kind], find_slot(rows, load(rows.neighbours, slot), vertex)] = 2
                flags[kind, slot] = 2


@warp_kernel
def copy_runs(i: int, source: Array, starts: Array, places: Array, morsels: Morsels, target: Array) -> None:
    """Fill `target[places[r]:places[r + 1]]` from `source[starts[r]:]`."""
    run = item_of(morsels, i)
    shift = load(starts, run) - load(places, run)
    start, stop = part_of(morsels, i, load(places, run), load(places, run + 1))
    for place in range(start + lane(), stop, lanes()):
        target[np.uint64(place)] = load(source, place + shift)


@kernel
def slice_rows(
    i: int, rows: Rows, vertices: Array, low: int, high: int, starts: Array, lengths: Array
) -> None:
    start, stop = row_slice(rows, load(vertices, i), low, high)
    starts[i] = start
    lengths[i] = stop - start


@kernel
def cut_rows(i: int, rows: Rows, first: int, low: int, high: int, cuts: Array) -> None:
    """Pack the slice of vertex `first + i` as `Plan.cuts` holds it."""
    start, stop = row_slice(rows, first + i, low, high)
    cuts[i] = (start << CUT_BITS) | (stop - start)
