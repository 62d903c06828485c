"""The state of one worker of the depth-first search."""

from typing import Any, NamedTuple

from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import unsigned
from gpm.cuda_kernels.warp import from_chip, to_chip

# Columns of a frame: the state of one depth.
VERTEX, CURSOR, STOP = 0, 1, 2  # the match, and the slots still to try
TESTED = 3  # from the cursor on, a bit for each slot that a warp has seen pass, and one after the last seen
SCANNED = 4  # the depth whose row the slots are in
CARE, MUST = 5, 6  # a candidate passes if its marks & CARE == MUST
SLOW = 7  # depths whose links need a slot looked up
BY_WEDGES = 8  # whether the wedge table applies
CONFLICTS = 9  # earlier depths that caused failures here
WEIGHT = 10
MARKED, MARKED_START, MARKED_STOP = 11, 12, 13  # the vertex (plus one) and slots that are marked
SEARCHES = 14  # binary searches made in this vertex's row
FETCHED = 15  # the rows of the candidates before this slot are on their way into the cache
FRAME_COLUMNS = 16
LATEST_NOGOOD = 16  # in a search for witnesses, the depths of the latest one that ended at this depth
WITNESS_FRAME_COLUMNS = 17

NONE_TESTED = 1

# The search's own columns of a worker's status.
TABLED = W.OWN_COLUMNS  # the root (plus one) of the worker's own wedge table,
TOUCHED = TABLED + 1  # and its entries; -1 if they were not noted
TABLE_START, TABLE_MASK = TABLED + 2, TABLED + 3  # the root's table in the pool; the mask is 0 without one
ROOT_WORK = TABLED + 4  # the steps that had been taken when this root was drawn
LISTED, ANNOUNCED = TABLED + 5, TABLED + 6  # its rows in this launch, and those that the others know of
SEED_WORK, DEEPEST = TABLED + 7, TABLED + 8  # the steps taken before this seed, and its deepest depth so far
PENALTIES = LISTED  # for the seeds that it has put off; a search for witnesses lists nothing

# Columns of a register, which holds the size of a tail set.
SIZE, CULPRITS = 0, 1  # the culprits are the depths that made it so small


class Scratch(NamedTuple):
    """The arrays of all workers. Those by vertex are *private scratch*, and are empty on a GPU."""

    frames: Array  # int64[workers, depths + 1, FRAME_COLUMNS]; the last frame serves the tail sets
    registers: Array  # int64[workers, registers, 2]
    marks: Array  # uint8[workers, vertices]
    table: Array  # int32[workers, vertices]
    touched: Array  # int32[workers, vertices + 1]
    sizes: Array  # int64[workers, vertices]: the root (plus one) << 32 | the size of the remembered set
    pool: Array  # int64: in place of `table`, the hashed tables of a batch of roots
    memo: Array  # int64[a power of two]: in place of `sizes`, one cache for all workers


class Worker(NamedTuple):
    """One worker's rows of the scratch."""

    status: Array
    frames: Array
    registers: Array
    marks: Array
    table: Array
    touched: Array
    sizes: Array
    pool: Array
    memo: Array


@helper
def resume(queue: W.Queue, scratch: Scratch, worker: Any) -> Worker:
    """A warp keeps its status and its stack in shared memory while it runs."""
    status, frames = to_chip(queue.status[unsigned(worker)], scratch.frames[unsigned(worker)])
    return Worker(
        status,
        frames,
        scratch.registers[unsigned(worker)],
        scratch.marks[unsigned(worker)],
        scratch.table[unsigned(worker)],
        scratch.touched[unsigned(worker)],
        scratch.sizes[unsigned(worker)],
        scratch.pool,
        scratch.memo,
    )


@helper
def suspend(queue: W.Queue, scratch: Scratch, worker: Any, me: Worker) -> None:
    from_chip(me.status, queue.status[unsigned(worker)])
    from_chip(me.frames, scratch.frames[unsigned(worker)])


@helper
def vertex_at(me: Worker, depth: Any) -> Any:
    return me.frames[unsigned(depth)][VERTEX]
