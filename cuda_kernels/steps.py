"""Finds the candidates of one step of a depth-first search, in a graph that is all on this rank.

Candidates are a slice of one matched neighbour's row. Adjacency to the other matched vertices is a
binary search at first, and one byte of `marks` once enough searches have paid for marking that row.
The *wedge table* holds, for every vertex, its number of two-step paths from the root: a cycle then
closes with one lookup, meeting in the middle.
"""

from typing import Any, NamedTuple

import numpy as np

from cuda_kernels import plan as P
from cuda_kernels.csr import Rows, code_at, find_slot, narrowed, row_slice
from cuda_kernels.jit import Array, helper
from cuda_kernels.primitives import bit, load, lowest_bit, prefetch

# Columns of a frame: the state of one level.
VERTEX, CURSOR, STOP = 0, 1, 2  # the match, and the slots still to try
SCANNED = 3  # the level whose row they are in
CARE, MUST = 4, 5  # a candidate passes if its marks & CARE == MUST
SLOW = 6  # levels whose links need a slot looked up
SCREENED = 7  # whether the wedge table applies
BLAME = 8  # earlier levels that caused failures here
WEIGHT = 9
MARKED, MARKED_START, MARKED_STOP = 10, 11, 12  # the vertex (plus one) and slots that are marked
DEBT = 13  # binary searches made in this vertex's row
FETCHED = 14  # the rows of the candidates before this slot are on their way into the cache
FRAME_COLUMNS = 16

# Columns of a worker's status.
DEPTH, NEXT_PIECE, END_PIECE, PIECE = 0, 1, 2, 3
TOTAL, CARRY = 4, 5  # the count so far is CARRY * WEIGHT_LIMIT + TOTAL
TABLED, TOUCHED = 6, 7  # the wedge table's root (plus one), and its entries: -1 if they were not noted
WORK, ROOT_WORK = 8, 9  # steps taken so far, and when this root was taken
LISTED = 10
STATUS_COLUMNS = 16

SEARCHES_PER_MARK = 16  # a binary search costs about this many writes to the marks
SHORT_SLICE = 32
FETCH_BURST = 12
CLEARS_PER_WEDGE = 4  # clearing so many entries in a row costs as much as noting one that was touched
SHORTER_ROW = 12  # another parent's row must be this much shorter to be scanned instead


class Scratch(NamedTuple):
    """One row per worker; `mine` takes a worker's own rows."""

    frames: Array  # int64[levels + 1, FRAME_COLUMNS]; the last frame serves the tail sets
    status: Array  # int64[STATUS_COLUMNS]
    registers: Array  # int64[registers, 2]: a size, and the levels that made it so small
    marks: Array  # uint8[vertices], or empty
    table: Array  # int32[vertices], or empty
    touched: Array  # int32[vertices + 1], or empty
    sizes: Array  # int64[vertices]: the root (plus one) << 32 | the size of the remembered set; or empty


@helper
def mine(scratch: Scratch, worker: Any) -> Scratch:
    return Scratch(
        scratch.frames[worker],
        scratch.status[worker],
        scratch.registers[worker],
        scratch.marks[worker],
        scratch.table[worker],
        scratch.touched[worker],
        scratch.sizes[worker],
    )


@helper
def degree(rows: Rows, vertex: Any) -> Any:
    return load(rows.offsets, vertex + 1) - load(rows.offsets, vertex)


@helper
def bounds(me: Scratch, step: Array) -> tuple[Any, Any]:
    """The step's range of vertices, narrowed by the levels that it must lie above and below."""
    low, high, levels = step[P.LOW], step[P.HIGH], step[P.ABOVE] | step[P.BELOW]
    while levels:
        level = lowest_bit(levels)
        levels ^= bit(level)
        if step[P.ABOVE] & bit(level):
            low = max(low, me.frames[level, VERTEX] + 1)
        if step[P.BELOW] & bit(level):
            high = min(high, me.frames[level, VERTEX])
    return low, high


@helper
def step_slice(rows: Rows, plan: P.Plan, step: Array, anchor: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """The anchor's slots in [low, high), which is within the step's range."""
    if step[P.CUTS] == P.UNCUT:
        return row_slice(rows, anchor, low, high)
    cut = load(plan.cuts, step[P.CUTS] + anchor)
    start = cut >> P.CUT_BITS
    stop = start + (cut & ((1 << P.CUT_BITS) - 1))
    if step[P.ABOVE] | step[P.BELOW]:
        return narrowed(rows, start, stop, low, high)
    return start, stop


@helper
def fetch_rows(rows: Rows, plan: P.Plan, cuts: Any, start: Any, stop: Any) -> Any:
    """Prefetch the rows of the next few neighbours, so that their misses overlap. Returns how far it got."""
    stop = min(stop, start + FETCH_BURST)
    while start < stop:
        vertex = load(rows.neighbours, start)
        first = (
            load(rows.offsets, vertex) if cuts == P.UNCUT else load(plan.cuts, cuts + vertex) >> P.CUT_BITS
        )
        prefetch(rows.neighbours, first)
        start += 1
    return stop


@helper
def is_marked(rows: Rows, step: Array, frame: Array, marks: Array, searches: Any) -> bool:
    """Whether a level's neighbours are marked. They get marked once `searches` add up to the cost."""
    vertex = frame[VERTEX]
    if frame[MARKED] == vertex + 1:
        return True
    frame[DEBT] += searches
    mark = step[P.MARK]
    if mark == 0 or frame[DEBT] * SEARCHES_PER_MARK < degree(rows, vertex):
        return False
    for slot in range(frame[MARKED_START], frame[MARKED_STOP]):
        marks[np.uint64(load(rows.neighbours, slot))] &= np.uint8(255 - mark)
    start, stop = row_slice(rows, vertex, step[P.MARK_LOW], step[P.MARK_HIGH])
    for slot in range(start, stop):
        marks[np.uint64(load(rows.neighbours, slot))] |= np.uint8(mark)
    frame[MARKED] = vertex + 1
    frame[MARKED_START] = start
    frame[MARKED_STOP] = stop
    return True


@helper
def build_table(rows: Rows, roles: Array, plan: P.Plan, me: Scratch) -> None:
    """Count the paths root, middle, far end, for every far end."""
    middle, far = plan.steps[len(plan.steps) - 2], plan.steps[len(plan.steps) - 1]
    if me.status[TOUCHED] < 0:
        for end in range(far[P.LOW], far[P.HIGH]):
            me.table[np.uint64(end)] = 0
    for entry in range(me.status[TOUCHED]):
        me.table[np.uint64(load(me.touched, entry))] = 0
    first_fits = plan.fits[plan.links[middle[P.FIRST_LINK], P.KIND]]
    second_fits = plan.fits[plan.links[far[P.FIRST_LINK], P.KIND]]
    root, needed, coded = me.frames[0, VERTEX], middle[P.ROLES], far[P.CODED]
    low, high = bounds(me, middle)
    first, last = row_slice(rows, root, low, high)
    low, high = bounds(me, far)
    touched = work = fetched = 0
    for slot in range(first, last):
        if slot >= fetched:
            fetched = fetch_rows(rows, plan, far[P.CUTS], slot, last)
        vertex = load(rows.neighbours, slot)
        if (needed and load(roles, vertex) & needed != needed) or not first_fits[code_at(rows, slot)]:
            continue
        start, stop = step_slice(rows, plan, far, vertex, low, high)
        work += stop - start
        if work * CLEARS_PER_WEDGE > far[P.HIGH] - far[P.LOW] and not coded:
            touched = -1
            for onward in range(start, stop):
                me.table[np.uint64(load(rows.neighbours, onward))] += 1
            continue
        for onward in range(start, stop):
            if coded and not second_fits[code_at(rows, onward)]:
                continue
            end = load(rows.neighbours, onward)
            paths = load(me.table, end)
            me.table[np.uint64(end)] = paths + 1
            me.touched[np.uint64(touched)] = end
            touched += paths == 0
    me.status[TABLED] = root + 1
    me.status[TOUCHED] = touched
    me.status[WORK] += work


@helper
def has_table(rows: Rows, roles: Array, plan: P.Plan, me: Scratch) -> bool:
    """Whether the wedge table is this root's. It is built once the root has proved costly."""
    root = me.frames[0, VERTEX]
    if me.status[TABLED] != root + 1:
        if me.status[WORK] - me.status[ROOT_WORK] < plan.table_delay * degree(rows, root):
            return False
        build_table(rows, roles, plan, me)
    return True


@helper
def open_step(rows: Rows, roles: Array, plan: P.Plan, me: Scratch, step: Array, frame: Array) -> None:
    """Set a frame to the slots that a step must try, and to the tests that they must pass."""
    low, high = bounds(me, step)
    scanned = step[P.ANCHOR]
    start, stop = step_slice(rows, plan, step, me.frames[scanned, VERTEX], low, high)
    others = step[P.PARENTS] ^ bit(scanned)
    while others and stop - start > SHORT_SLICE:
        level = lowest_bit(others)
        others ^= bit(level)
        if degree(rows, me.frames[level, VERTEX]) * SHORTER_ROW < stop - start:
            scanned = level
            start, stop = row_slice(rows, me.frames[level, VERTEX], low, high)
    stop = max(start, stop - step[P.RESERVE])

    care, must, slow = np.int64(0), np.int64(0), step[P.CODED]
    others = step[P.LINKED] ^ bit(scanned)
    while others and start < stop:
        level = lowest_bit(others)
        others ^= bit(level)
        if not is_marked(rows, plan.steps[level], me.frames[level], me.marks, stop - start):
            slow |= bit(level)
        elif step[P.PARENTS] & bit(level):
            care |= plan.steps[level, P.MARK]
            must |= plan.steps[level, P.MARK]
        elif not slow & bit(level):
            care |= plan.steps[level, P.MARK]
    frame[CURSOR] = start
    frame[STOP] = stop
    frame[SCANNED] = scanned
    frame[CARE] = care
    frame[MUST] = must
    frame[SLOW] = slow
    frame[SCREENED] = step[P.TABLE] != 0 and start < stop and has_table(rows, roles, plan, me)
    frame[BLAME] = step[P.LINKED] | step[P.ABOVE] | step[P.BELOW] | frame[SCREENED]
    frame[FETCHED] = stop if care | slow | frame[SCREENED] else start  # few of those will be visited
    me.status[WORK] += (stop - start) * (SEARCHES_PER_MARK if slow else 1)


@helper
def link_holds(rows: Rows, plan: P.Plan, kind: Any, slot: Any) -> bool:
    """Whether a slot, or its absence (-1), satisfies a kind of pair."""
    if slot < 0:
        return kind >= plan.required_kinds
    return plan.fits[kind, code_at(rows, slot)] != 0


@helper
def links_hold(
    rows: Rows, plan: P.Plan, me: Scratch, step: Array, levels: Any, vertex: Any, scanned: Any, slot: Any
) -> bool:
    """Check a vertex's links to `levels`. That to level `scanned` is known to be at `slot`."""
    for link in range(step[P.FIRST_LINK], step[P.LAST_LINK]):
        level = plan.links[link, P.LEVEL]
        if levels & bit(level):
            found = slot if level == scanned else find_slot(rows, me.frames[level, VERTEX], vertex)
            if not link_holds(rows, plan, plan.links[link, P.KIND], found):
                return False
    return True


@helper
def next_fitting(rows: Rows, roles: Array, plan: P.Plan, me: Scratch, step: Array, frame: Array) -> Any:
    """Advance a frame to its next candidate with the right roles and links, or return -1."""
    slot, stop = frame[CURSOR], frame[STOP]
    care, must, slow, screened, needed = frame[CARE], frame[MUST], frame[SLOW], frame[SCREENED], step[P.ROLES]
    while slot < stop:
        vertex = load(rows.neighbours, slot)
        slot += 1
        if care and load(me.marks, vertex) & care != must:
            continue
        if screened and load(me.table, vertex) == 0:
            continue
        if needed and load(roles, vertex) & needed != needed:
            continue
        if slow and not links_hold(rows, plan, me, step, slow, vertex, frame[SCANNED], slot - 1):
            continue
        frame[CURSOR] = slot
        return vertex
    frame[CURSOR] = slot
    return -1
