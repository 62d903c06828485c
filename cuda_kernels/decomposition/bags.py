"""Runs a bag's program for each root, in a graph that is all on this rank.

Each item is a worker, which can pause between any two instructions (see backtracking/workers.py). The body
of a loop ends in the instruction that sums it, and then comes the loop's NEXT; the root's ends in FINISH.
An empty table makes the whole body 0, so it jumps there at once.

Several workers may share a heavy root. Each makes its tables, and then takes a part of the last sum.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.csr import Rows, find_slot
from gpm.cuda_kernels.decomposition import operations as O
from gpm.cuda_kernels.decomposition import tables as T
from gpm.cuda_kernels.decomposition.tables import SparseTable, TableCells, table_at
from gpm.cuda_kernels.decomposition.weights import SlotWeight, Weights, plus, product, reduced, weight_at
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.morsels import item_of
from gpm.cuda_kernels.primitives import load, unsigned
from gpm.cuda_kernels.warp import lane, lanes, put, sync_lanes

# Columns of an instruction.
OPERATION = 0
TARGET, BASE, SOURCE = 1, 2, 3  # tables; the SOURCE of a loop holds its vertex
SUMMED = 4
FORTH, BACK = 5, 6  # links, from the source and to it; or where WEIGH's weights start and stop
JUMP = 7  # from LOOP to its NEXT, and from NEXT to the start of the body
END = 8  # the NEXT or FINISH of the loop that it is in
COPIES = 9  # NEXT and FINISH multiply the body's sum by it
DOUBLES = 10  # whether MULTIPLY or TRIM doubles the entries that do not tie with the limit
SHARED = 11  # whether it is that last sum, or opens its loop
INSTRUCTION_COLUMNS = 12

DRAW, FINISH, LOOP, NEXT, SPREAD, REFINE, MULTIPLY, WEIGH, TRIM = range(9)

# Columns of a link: its slices of `fits` and of `weights`, and what to add to a slot for the latter.
FITS_START, FITS_STOP, WEIGHTS_START, WEIGHTS_STOP, OFFSET = range(5)

ROOT_TABLE = 0
BODY = W.OWN_COLUMNS  # of a worker's status: the sum of the body that it has just left
PART, PARTS = BODY + 1, BODY + 2  # and its share of the root


class Code(NamedTuple):
    instructions: Array  # int64[instructions, INSTRUCTION_COLUMNS]; the first is DRAW
    layout: Array  # int64[tables, LAYOUT_COLUMNS]
    links: Array  # int64[links, 5]
    fits: Array  # uint8
    weights: Array  # int64
    modulus: int


class Tallies(NamedTuple):
    own: Weights  # of the roots
    results: Weights  # by root, or by its slots to the last table's vertices; by morsel if roots are cut
    by_slot: bool
    postponed: Array  # uint8[roots]: set for a root that needs larger tables
    parts: Array  # int64[roots]: the morsels of each, if any is cut


@helper
def link_at(code: Code, index: Any) -> SlotWeight:
    row = code.links[unsigned(index)]
    fits = code.fits[unsigned(row[FITS_START]) : unsigned(row[FITS_STOP])]
    return SlotWeight(
        fits, code.weights[unsigned(row[WEIGHTS_START]) : unsigned(row[WEIGHTS_STOP])], row[OFFSET]
    )


@helper
def fix(code: Code, cells: TableCells, index: Any, vertex: Any) -> None:
    """Make a loop's table hold just this vertex."""
    state, first = cells.state[unsigned(index)], unsigned(code.layout[unsigned(index)][T.FIRST])
    sync_lanes()
    state[T.SHIFT] = vertex
    state[T.SIZE] = 1
    cells.used[first] = 0
    cells.values[first] = 1


@helper
def share_of(instruction: Array, status: Array) -> O.Share:
    shared = instruction[SHARED] != 0
    return O.Share(np.int32(status[PART] if shared else 0), np.int32(status[PARTS] if shared else 1))


@helper
def over_slots(
    rows: Rows,
    code: Code,
    cells: TableCells,
    instruction: Array,
    status: Array,
    base: SparseTable,
    source: SparseTable,
    target: SparseTable,
) -> tuple[Any, Any]:
    """SPREAD or REFINE."""
    refines, summed = instruction[OPERATION] == REFINE, instruction[SUMMED] != 0
    # Then the two upward passes would give the same sum.
    symmetric = (
        summed and instruction[BASE] == instruction[SOURCE] and instruction[FORTH] == instruction[BACK]
    )
    way = O.FROM_BASE if symmetric else O.FROM_SOURCE
    if refines and not symmetric:
        way = O.quickest_way(rows, cells, base, source, summed)
    outcome, steps, upward = np.int64(0), np.int64(0), symmetric or way == O.FROM_BOTH
    for side in range(O.FROM_BASE, O.FROM_SOURCE + 1):
        if way & side:
            outer, inner = (base, source) if side == O.FROM_BASE else (source, base if refines else target)
            link = link_at(code, instruction[BACK] if side == O.FROM_BASE else instruction[FORTH])
            going = O.Pass(outer, link, inner, upward, code.modulus)
            if summed or side == O.FROM_BASE:
                outcome, taken = O.pull(
                    rows, cells, going, target, outcome, summed, share_of(instruction, status)
                )
            else:
                outcome, taken = O.push(rows, cells, going, target, outcome, refines)
            steps += taken
    if summed:
        return reduced(plus(outcome, outcome) if symmetric else outcome, code.modulus), steps
    if refines or code.modulus:
        O.settle(cells, target, outcome, base, refines, code.modulus)
    return outcome, steps


@helper
def operate(
    rows: Rows, code: Code, cells: TableCells, instruction: Array, status: Array, target: SparseTable
) -> tuple[Any, Any]:
    """The size or sum of a new table, and the steps that it took."""
    base = table_at(code.layout, cells, instruction[BASE])
    source = table_at(code.layout, cells, instruction[SOURCE])
    limit = T.limit_at(code.layout, cells, instruction[TARGET])
    if instruction[OPERATION] < MULTIPLY:
        return over_slots(rows, code, cells, instruction, status, T.cut_at(base, limit), source, target)
    if source.size < base.size:
        base, source = source, base
    weights = code.weights[unsigned(instruction[FORTH]) : unsigned(instruction[BACK])]
    factors = O.Factors(source, instruction[OPERATION] == MULTIPLY, weights, instruction[DOUBLES] != 0, limit)
    return O.scale(cells, base, factors, target, instruction[SUMMED] != 0, code.modulus)


@helper
def turn(
    code: Code, cells: TableCells, instruction: Array, stride: Any, target: SparseTable, body: Any
) -> tuple[Any, bool]:
    """Take in a body's sum, and fix the next vertex. Returns the size or sum, and whether it goes on."""
    state, base = cells.state[unsigned(instruction[SOURCE])], table_at(code.layout, cells, instruction[BASE])
    cursor, outcome, summed = state[T.CURSOR], state[T.SUM], instruction[SUMMED] != 0
    if body:
        vertex, weight = T.entry(cells, base, cursor - stride)
        weight = product(weight, product(body, instruction[COPIES], code.modulus), code.modulus)
        if summed:
            outcome = reduced(plus(outcome, weight), code.modulus)
        else:
            outcome = T.add_entries(cells, target, outcome, vertex, weight if lane() == 0 else 0)
            put(cells.state[unsigned(instruction[TARGET])], T.SIZE, outcome)
    if cursor >= base.size or (not summed and outcome > target.room):
        return outcome, False
    vertex, _ = T.entry(cells, base, cursor)
    fix(code, cells, instruction[SOURCE], vertex)
    state[T.CURSOR] = cursor + stride
    state[T.SUM] = outcome
    return outcome, True


@helper
def finish(
    rows: Rows, code: Code, cells: TableCells, last: SparseTable, tallies: Tallies, morsel: Any, body: Any
) -> None:
    root, results = cells.state[ROOT_TABLE][T.SHIFT], tallies.results
    if tallies.by_slot:
        for index in range(lane(), last.size, lanes()):
            vertex, weight = T.entry(cells, last, index)
            results.values[unsigned(find_slot(rows, root, vertex) - results.low)] = weight
    elif lane() == 0:
        place = morsel if len(tallies.parts) else root - results.low
        results.values[unsigned(place)] = product(body, weight_at(tallies.own, root), code.modulus)
    sync_lanes()


@warp_kernel
def count_bags(
    worker: int, rows: Rows, code: Code, queue: W.Queue, tallies: Tallies, scratch: TableCells
) -> None:
    """A worker that is done leaves its cells empty, for the next program."""
    mine, status = unsigned(worker), queue.status[unsigned(worker)]
    cells = TableCells(scratch.values[mine], scratch.keys[mine], scratch.used[mine], scratch.state[mine])
    at, body, unpaid, paused = status[W.DEPTH], status[BODY], np.int64(0), True
    while True:
        if unpaid >= queue.interval:
            if W.must_pause(queue, unpaid):
                break
            unpaid = np.int64(0)
        unpaid += O.STEPS_PER_ROW
        instruction = code.instructions[unsigned(at)]
        operation, summed = instruction[OPERATION], instruction[SUMMED] != 0
        target = table_at(code.layout, cells, instruction[TARGET])

        if operation == DRAW:
            morsel = W.draw(queue, status)
            if morsel < 0:
                paused = False
                break
            item, is_cut = item_of(queue.morsels, morsel), len(tallies.parts) > 0
            fix(code, cells, ROOT_TABLE, load(queue.roots, item))
            status[PART] = load(queue.morsels.parts, morsel) if is_cut else 0
            status[PARTS] = load(tallies.parts, item) if is_cut else 1
            at += 1
            continue
        if operation == FINISH:
            if body:
                total = product(body, instruction[COPIES], code.modulus)
                finish(rows, code, cells, target, tallies, status[W.MORSEL], total)
            at = np.int64(0)
            continue

        if operation != NEXT and not summed:
            T.empty(cells, target)
            cells.state[unsigned(instruction[TARGET])][T.SIZE] = 0
        if operation == LOOP:
            state = cells.state[unsigned(instruction[SOURCE])]
            put(state, T.CURSOR, share_of(instruction, status).first)
            state[T.SUM] = 0
            at, body = instruction[JUMP], np.int64(0)
            continue
        if operation == NEXT:
            body, goes_on = turn(code, cells, instruction, share_of(instruction, status).stride, target, body)
            if goes_on:
                at = instruction[JUMP]
                continue
        else:
            body, steps = operate(rows, code, cells, instruction, status, target)
            unpaid += steps
            if not summed:
                put(cells.state[unsigned(instruction[TARGET])], T.SIZE, body)

        if not summed and body > target.room:
            tallies.postponed[unsigned(item_of(queue.morsels, status[W.MORSEL]))] = 1
            at = np.int64(0)
        else:
            at = at + 1 if body else instruction[END]

    for index in range(0 if paused else len(code.layout)):
        T.empty(cells, table_at(code.layout, cells, index))
        cells.state[unsigned(index)][T.SIZE] = 0
    put(status, BODY, body)
    W.leave(queue, status, worker, at, paused)
