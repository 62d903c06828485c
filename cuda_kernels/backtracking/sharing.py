"""Splits the searches of paused workers among idle ones, between two launches.

A helper gets a copy of the stack down to the shallowest depth that has slots left, and some of those
slots. Workers with private scratch cannot share, since their frames refer to their own marks.
"""

from typing import Any

from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.primitives import bits_below, load, unsigned
from gpm.cuda_kernels.warp import lane, lanes, sync_lanes

MOST_HELPERS = 32  # of one worker in one round, as it serves them in turn


@helper
def spare_slots(frames: Array, earlier: Any, depth: Any) -> Any:
    """The worker keeps a slot of its deepest depth, or the same search could pass from hand to hand."""
    left = frames[earlier, S.STOP] - frames[earlier, S.CURSOR]
    return left - 1 if earlier == depth else left


@helper
def copy_rows(source: Array, target: Array, rows: Any) -> None:
    width = source.shape[1]
    for row in range(rows):
        for column in range(lane(), width, lanes()):
            target[unsigned(row)][unsigned(column)] = load(source[unsigned(row)], column)


@helper
def hand_over(queue: W.Queue, scratch: S.Scratch, giver: Any, taker: Any, depth: Any, slots: Any) -> None:
    """Give the last so many slots of a depth away."""
    mine, theirs = scratch.frames[giver], scratch.frames[taker]
    stop = mine[depth, S.STOP]
    copy_rows(mine, theirs, depth + 1)
    copy_rows(scratch.registers[giver], scratch.registers[taker], scratch.registers.shape[1])
    sync_lanes()
    mine[depth, S.STOP] = theirs[depth, S.CURSOR] = stop - slots
    # Neither sees all of the depth's failures now, so neither may jump over another depth.
    mine[depth, S.CONFLICTS] = theirs[depth, S.CONFLICTS] = bits_below(depth)
    mine[depth, S.TESTED] = theirs[depth, S.TESTED] = S.NONE_TESTED
    if theirs.shape[1] == S.WITNESS_FRAME_COLUMNS:  # so that the taker learns nothing from its part alone
        for copied in range(depth + 1):
            theirs[copied, S.CONFLICTS] = bits_below(copied)
    queue.status[taker, W.DEPTH] = depth
    queue.status[taker, S.ROOT_WORK] = queue.status[taker, S.SEED_WORK] = queue.status[taker, W.WORK]
    for column in (W.MORSEL, S.TABLE_START, S.TABLE_MASK, S.DEEPEST):
        queue.status[taker, column] = queue.status[giver, column]
    sync_lanes()


@warp_kernel
def share_searches(i: int, queue: W.Queue, scratch: S.Scratch, paused: int, idle: int) -> None:
    """Paused worker i shares with the idle workers i, i + paused, and so on."""
    giver = load(queue.paused, i)
    frames, depth = scratch.frames[giver], queue.status[giver, W.DEPTH]
    helpers = min(MOST_HELPERS, (idle - i + paused - 1) // paused)
    earlier = 1
    for served in range(helpers):
        while earlier <= depth and spare_slots(frames, earlier, depth) <= 0:
            earlier += 1
        if earlier > depth:
            return
        slots = max(1, spare_slots(frames, earlier, depth) // (helpers - served + 1))
        hand_over(queue, scratch, giver, load(queue.idle, i + served * paused), earlier, slots)
