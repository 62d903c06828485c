"""What the kernels that search have in common: workers that draw morsels of roots, and pause.

All of a worker's state is in its rows of the scratch. So a launch can end when its time slice runs out,
and the next goes on from there. That is how a timeout, an interrupt or a full buffer takes effect.
"""

from typing import Any, NamedTuple

from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.morsels import Morsels
from gpm.cuda_kernels.plan import WEIGHT_LIMIT
from gpm.cuda_kernels.primitives import atomic_add
from gpm.cuda_kernels.warp import add_once, lane, lanes, poll, put, sync_lanes

# Entries of the control array. Those that change during a launch are a cache line apart.
TIME_SLICE, DRAWN, IDLE = 0, 8, 16
PAUSED, OVERFLOWED = 24, 25
TOTAL_LOW, TOTAL_HIGH, TOTAL_CARRY = 26, 27, 28  # this launch's count: 32 bits, the rest, and WEIGHT_LIMITs
ROWS = 29  # that this launch has listed, as far as workers have said
CONTROL_LENGTH = 32

# Columns of a worker's status. Each kernel has its own from OWN_COLUMNS on.
DEPTH, MORSEL, NEXT_MORSEL, END_MORSEL = 0, 1, 2, 3
TOTAL, CARRY = 4, 5  # its count in this launch is CARRY * WEIGHT_LIMIT + TOTAL
WORK = 6  # steps taken so far
OWN_COLUMNS = 7
STATUS_COLUMNS = 16

DRAWS_PER_WORKER = 256


class Queue(NamedTuple):
    roots: Array  # int64, the costliest first
    morsels: Morsels  # of the roots' rows
    control: Array  # int64[CONTROL_LENGTH]
    status: Array  # int64[workers, STATUS_COLUMNS]
    paused: Array  # int64[workers]: after a launch, the workers that have more to do,
    idle: Array  # and the others
    interval: int  # a worker's steps between two calls of `must_pause`
    shares: bool  # whether workers pause to share their searches with idle ones


@helper
def spend(status: Array, steps: Any) -> None:
    put(status, WORK, status[WORK] + steps)


@helper
def draw(queue: Queue, status: Array) -> Any:
    """The worker's next morsel, or -1. Draws start single, as the first morsels are the costliest."""
    morsel, end, total = status[NEXT_MORSEL], status[END_MORSEL], queue.morsels.total
    if morsel == end:
        wanted = 1 + max(0, min(end, total - end)) // (len(queue.status) * DRAWS_PER_WORKER)
        morsel = add_once(queue.control, DRAWN, wanted)
        if morsel >= total:
            return -1
        end = min(total, morsel + wanted)
    sync_lanes()
    status[MORSEL] = morsel
    status[NEXT_MORSEL] = morsel + 1
    status[END_MORSEL] = end
    return morsel


@helper
def must_pause(queue: Queue, steps: Any) -> bool:
    """Pay for so many steps. Stop if the time slice is gone, or if half of the workers could be helping."""
    if lanes() > 1 and not queue.shares:  # pay for the idle too, or the last warp could run for minutes
        workers = len(queue.status)
        steps = steps * workers // (workers - poll(queue.control, IDLE))
    if add_once(queue.control, TIME_SLICE, -steps) <= 0:
        return True
    return queue.shares and 2 * poll(queue.control, IDLE) >= len(queue.status)


@helper
def add_to_total(status: Array, weight: Any) -> None:
    total = status[TOTAL] + weight
    if total >= WEIGHT_LIMIT:
        total -= WEIGHT_LIMIT
        put(status, CARRY, status[CARRY] + 1)
    put(status, TOTAL, total)


@helper
def leave(queue: Queue, status: Array, worker: Any, depth: Any, paused: bool) -> None:
    """End the worker's launch: hand in its count, and note where it is to go on."""
    if lane() == 0:
        if status[TOTAL] | status[CARRY]:
            atomic_add(queue.control, TOTAL_LOW, status[TOTAL] & 0xFFFFFFFF)
            atomic_add(queue.control, TOTAL_HIGH, status[TOTAL] >> 32)
            atomic_add(queue.control, TOTAL_CARRY, status[CARRY])
        if paused:
            queue.paused[atomic_add(queue.control, PAUSED, 1)] = worker
        else:
            queue.idle[atomic_add(queue.control, IDLE, 1)] = worker
    sync_lanes()
    status[DEPTH] = depth
    status[TOTAL] = 0
    status[CARRY] = 0
