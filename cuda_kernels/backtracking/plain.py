"""Counts mappings by plain backtracking, which needs next to no plan. It is for searches that end at once."""

from typing import Any

from gpm.cuda_kernels.csr import Rows, degree, find_slot, row_slice
from gpm.cuda_kernels.jit import Array, helper, kernel
from gpm.cuda_kernels.primitives import atomic_add, bit, load, lowest_bit, unsigned

LOW, HIGH, PARENTS = range(3)  # by depth: its range of vertices, and a mask of its earlier neighbours
VERTEX, CURSOR, STOP, SCANNED = range(4)  # the columns of a frame
FRAME_COLUMNS = 4
MAPPINGS, STEPS = range(2)


@helper
def least_parent(rows: Rows, frames: Array, parents: Any) -> Any:
    """The depth whose vertex has the shortest row."""
    least = lowest_bit(parents)
    while parents:
        depth = lowest_bit(parents)
        parents ^= bit(depth)
        if degree(rows, frames[depth, VERTEX]) < degree(rows, frames[least, VERTEX]):
            least = depth
    return least


@helper
def extends(rows: Rows, frames: Array, depth: Any, parents: Any, injective: bool) -> bool:
    """Whether the vertex at a depth is adjacent to those of these parents, and is new if it must be."""
    vertex = frames[depth, VERTEX]
    while parents:
        parent = lowest_bit(parents)
        parents ^= bit(parent)
        if find_slot(rows, frames[parent, VERTEX], vertex) < 0:
            return False
    earlier = 0
    while injective and earlier < depth:
        if frames[earlier, VERTEX] == vertex:
            return False
        earlier += 1
    return True


@kernel
def count_plainly(
    i: int, rows: Rows, depths: Array, injective: bool, most_steps: int, scratch: Array, totals: Array
) -> None:
    """From the root i of two or more `depths`. The count is whole unless the steps exceed `most_steps`."""
    frames, depth, mappings, arrived = scratch[unsigned(i)], 1, 0, True
    frames[0, VERTEX] = depths[0, LOW] + i
    while depth:
        step, frame = depths[depth], frames[depth]
        if arrived:
            scanned = least_parent(rows, frames, step[PARENTS])
            start, stop = row_slice(rows, frames[scanned, VERTEX], step[LOW], step[HIGH])
            if atomic_add(totals, STEPS, 1 + stop - start) + 1 + stop - start > most_steps:
                return
            frame[CURSOR], frame[STOP], frame[SCANNED], arrived = start, stop, scanned, False
        if frame[CURSOR] == frame[STOP]:
            depth -= 1
            continue
        frame[VERTEX] = load(rows.neighbours, frame[CURSOR])
        frame[CURSOR] += 1
        if extends(rows, frames, depth, step[PARENTS] ^ bit(frame[SCANNED]), injective):
            arrived = depth + 1 < len(depths)
            depth += 1 if arrived else 0
            mappings += 0 if arrived else 1
    if mappings:
        atomic_add(totals, MAPPINGS, mappings)
