"""What a bag's program does with tables. gpm/planner/decomposition/tables.py says what each means.

An operation fills a table and returns its size, or returns only the sum if `summed`. It stops when the
table is full. It also returns the steps that it took.

The slots between the entries of two tables can be found from either table's rows. They can also be found
from both, looking only `upward` to later vertices, and in degree order that spares the rows of hubs.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import Rows, degree, narrowed, row_slice
from gpm.cuda_kernels.decomposition.tables import SparseTable, TableCells, add_entries, entry, look_up
from gpm.cuda_kernels.decomposition.weights import (
    SATURATED,
    SlotWeight,
    lanes_sum,
    over_slot,
    plus,
    product,
    reduced,
)
from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import find_in, load, unsigned
from gpm.cuda_kernels.warp import lane, lanes, rounds, sync_lanes, warp_sum

STEPS_PER_ROW = 24
LOOKS_PER_SEARCH = 16  # a binary search costs about as much as so many looks at a table
DENSEST = 4  # one in so many of the later vertices is taken to be a neighbour, at most

FROM_BASE, FROM_SOURCE, FROM_BOTH = 1, 2, 3


class Pass(NamedTuple):
    """Over the rows of one table's entries, to the vertices of another."""

    outer: SparseTable
    link: SlotWeight
    inner: SparseTable
    upward: bool
    modulus: Any


class Share(NamedTuple):
    """Of a table's entries, whose order is the same in every worker that makes it."""

    first: Any
    stride: Any


class Factors(NamedTuple):
    """What `scale` multiplies an entry by."""

    table: SparseTable
    has_table: bool
    weights: Array  # for the base's range; or empty
    doubles: bool  # all but the last vertex before the limit
    limit: Any  # from this vertex on, 0


@helper
def lowest(going: Pass, vertex: Any) -> Any:
    return vertex + 1 if going.upward else going.inner.low


@helper
def is_simple(going: Pass) -> bool:
    """A thread's most common case. It reads a row backwards, which spares the search for where to start."""
    return lanes() == 1 and len(going.link.fits) == 0 and going.inner.mask == 0


@helper
def gather_simply(
    rows: Rows, cells: TableCells, going: Pass, start: Any, stop: Any, low: Any
) -> tuple[Any, Any]:
    """The sum is -1 if it may be too large."""
    total, union, factors, slot = np.int64(0), np.int64(0), np.int64(1), stop - 1
    first, link = going.inner.first - going.inner.low, going.link
    if len(link.values):
        while slot >= start and load(rows.neighbours, slot) >= low:
            weight = load(cells.values, first + load(rows.neighbours, slot))
            factor = load(link.values, slot + link.offset)
            total, union, factors, slot = total + weight * factor, union | weight, factors | factor, slot - 1
    else:
        while slot >= start and load(rows.neighbours, slot) >= low:
            weight = load(cells.values, first + load(rows.neighbours, slot))
            total, union, slot = total + weight, union | weight, slot - 1
    looks = stop - 1 - slot
    return total if np.float64(union) * factors * looks < SATURATED else np.int64(-1), looks


@helper
def gather(rows: Rows, cells: TableCells, going: Pass, vertex: Any) -> tuple[Any, Any]:
    """The sum of the inner table over a vertex's neighbours, and the looks that it took."""
    table, link, modulus, low = going.inner, going.link, going.modulus, lowest(going, vertex)
    start, stop = row_slice(rows, vertex, 0, table.high)
    most = LOOKS_PER_SEARCH * table.size
    if is_simple(going) and (stop - start <= most or load(rows.neighbours, stop - most) < low):
        total, looks = gather_simply(rows, cells, going, start, stop, low)
        if total >= 0:
            return reduced(total, modulus), looks
    start, stop = narrowed(rows, start, stop, low, table.high)
    searches, total = stop - start > most, np.int64(0)
    for index in range(lane(), table.size if searches else stop - start, lanes()):
        if searches:
            neighbour, weight = entry(cells, table, index)
            slot = find_in(rows.neighbours, start, stop, neighbour)
        else:
            slot = start + index
            weight = look_up(cells, table, load(rows.neighbours, slot))
        if slot >= 0:
            total = plus(total, over_slot(rows, link, slot, weight, modulus))
    return lanes_sum(total, modulus), min(stop - start, most)


@helper
def pull(
    rows: Rows, cells: TableCells, going: Pass, target: SparseTable, outcome: Any, summed: bool, share: Share
) -> tuple[Any, Any]:
    """Add each outer entry's sum over its neighbours to the target; or times its weight, to the `outcome`."""
    steps, index = np.int64(0), share.first
    while index < going.outer.size:
        vertex, weight = entry(cells, going.outer, index)
        index = np.int32(index + share.stride)
        if vertex >= going.outer.high:
            continue
        around, looks = gather(rows, cells, going, vertex)
        steps += STEPS_PER_ROW + rounds(looks)
        if summed:
            outcome = plus(outcome, product(weight, around, going.modulus))
        elif outcome <= target.room:
            outcome = add_entries(cells, target, outcome, vertex, around if lane() == 0 else 0)
    return outcome, steps


@helper
def scatter_simply(
    rows: Rows, cells: TableCells, going: Pass, target: SparseTable, size: Any, index: Any, refines: bool
) -> tuple[Any, Any]:
    """One outer entry, without a branch on the data. It writes one place beyond the cells in use."""
    vertex, weight = entry(cells, going.outer, index)
    start, stop = row_slice(rows, vertex, 0, target.high)
    slot, low = stop - 1, lowest(going, vertex)
    while slot >= start and load(rows.neighbours, slot) >= low:
        cell = load(rows.neighbours, slot) - target.low
        wanted = min(1, load(cells.values, going.inner.first + cell)) if refines else 1
        old, sent = load(cells.values, target.first + cell), weight
        if len(going.link.values):
            sent = product(weight, load(going.link.values, slot + going.link.offset), going.modulus)
            wanted = min(wanted, sent)
        cells.values[unsigned(target.first + cell)] = plus(old, sent & -wanted)
        cells.used[unsigned(target.first + size)] = cell
        size, slot = size + (wanted if old == 0 else 0), slot - 1
    return size, stop - slot


@helper
def push(
    rows: Rows, cells: TableCells, going: Pass, target: SparseTable, size: Any, refines: bool
) -> tuple[Any, Any]:
    """Add each outer entry's weight to its neighbours in the target; if it `refines`, only to inner ones."""
    steps = STEPS_PER_ROW * going.outer.size
    for index in range(going.outer.size):
        if is_simple(going):
            size, looks = scatter_simply(rows, cells, going, target, size, index, refines)
            steps += looks
            continue
        vertex, weight = entry(cells, going.outer, index)
        start, stop = row_slice(rows, vertex, lowest(going, vertex), target.high)
        steps += rounds(stop - start)
        while start < stop and size <= target.room:
            slot = min(start + lane(), stop - 1)
            neighbour = load(rows.neighbours, slot)
            wanted = start + lane() < stop and (not refines or look_up(cells, going.inner, neighbour) != 0)
            sent = over_slot(rows, going.link, slot, weight, going.modulus) if wanted else np.int64(0)
            size = add_entries(cells, target, size, neighbour, sent)
            start += lanes()
    return size, steps


@helper
def settle(
    cells: TableCells, target: SparseTable, size: Any, base: SparseTable, refines: bool, modulus: Any
) -> None:
    """Reduce the sums in the target; and if it `refines` the base, multiply them by that."""
    for index in range(lane(), size, lanes()):
        vertex, weight = entry(cells, target, index)
        own = look_up(cells, base, vertex) if refines else 1
        cell = unsigned(target.first + load(cells.used, target.first + index))
        cells.values[cell] = product(reduced(weight, modulus), own, modulus)
    sync_lanes()


@helper
def effort(
    rows: Rows, cells: TableCells, outer: SparseTable, inner: SparseTable, searches: bool
) -> tuple[Any, Any]:
    """Roughly the steps of a pass, which may search rows for the inner entries; and of an upward one."""
    share = np.float64(load(rows.offsets, inner.high) - load(rows.offsets, inner.low)) / len(rows.neighbours)
    most = LOOKS_PER_SEARCH * inner.size if searches else len(rows.offsets)
    whole, upward = np.int64(0), np.int64(0)
    for index in range(lane(), outer.size, lanes()):
        vertex, _ = entry(cells, outer, index)
        if vertex < outer.high:
            looks = min(most, np.int64(share * degree(rows, vertex)))
            whole += STEPS_PER_ROW + looks
            upward += STEPS_PER_ROW + min(looks >> 1, max(0, inner.high - vertex) // DENSEST)
    return warp_sum(whole), warp_sum(upward)


@helper
def quickest_way(rows: Rows, cells: TableCells, base: SparseTable, source: SparseTable, summed: bool) -> Any:
    """The larger table is not measured if finding its rows costs more than all of the smaller's."""
    base_first = base.size <= source.size
    smaller, larger = (base, source) if base_first else (source, base)
    steps, upward = effort(rows, cells, smaller, larger, summed or base_first)
    if steps > STEPS_PER_ROW * larger.size:
        other_steps, other_upward = effort(rows, cells, larger, smaller, summed or not base_first)
        if base.low == source.low and upward + other_upward < min(steps, other_steps):
            return FROM_BOTH
        base_first = base_first == (steps <= other_steps)
    return FROM_BASE if base_first else FROM_SOURCE


@helper
def scale(
    cells: TableCells, base: SparseTable, factors: Factors, target: SparseTable, summed: bool, modulus: Any
) -> tuple[Any, Any]:
    """MULTIPLY, WEIGH or TRIM."""
    outcome, start = np.int64(0), np.int64(0)
    while start < base.size and (summed or outcome <= target.room):
        vertex, weight = entry(cells, base, min(start + lane(), base.size - 1))
        factor = look_up(cells, factors.table, vertex) if factors.has_table else np.int64(1)
        if len(factors.weights):
            factor = load(factors.weights, vertex - base.low)
        if factors.doubles and vertex + 1 != factors.limit:
            factor = reduced(plus(factor, factor), modulus)
        wanted = start + lane() < base.size and vertex < factors.limit
        weight = product(weight, factor, modulus) if wanted else np.int64(0)
        outcome = plus(outcome, weight) if summed else add_entries(cells, target, outcome, vertex, weight)
        start += lanes()
    return lanes_sum(outcome, modulus) if summed else outcome, 2 * rounds(base.size)
