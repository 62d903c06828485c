"""Marks make adjacency to a matched vertex one lookup: a byte for each vertex, and a bit for each depth.

They are private scratch. A warp has none, and its lanes search the row side by side.
"""

from typing import Any

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.csr import Rows, degree, row_slice
from gpm.cuda_kernels.jit import helper
from gpm.cuda_kernels.primitives import load, unsigned
from gpm.cuda_kernels.warp import lanes

SEARCHES_PER_MARK = 16  # a binary search costs about this many writes to the marks


@helper
def is_marked(rows: Rows, plan: P.KernelPlan, me: S.Worker, depth: Any, searches: Any) -> bool:
    """Whether a depth's neighbours are marked. They get marked once `searches` add up to the cost."""
    if lanes() > 1:
        return False
    step, frame = plan.steps[unsigned(depth)], me.frames[unsigned(depth)]
    vertex = frame[S.VERTEX]
    if frame[S.MARKED] == vertex + 1:
        return True
    frame[S.SEARCHES] += searches
    mark = step[P.MARK]
    if mark == 0 or frame[S.SEARCHES] * SEARCHES_PER_MARK < degree(rows, vertex):
        return False
    for slot in range(frame[S.MARKED_START], frame[S.MARKED_STOP]):
        me.marks[unsigned(load(rows.neighbours, slot))] &= np.uint8(255 - mark)
    start, stop = row_slice(rows, vertex, step[P.MARK_LOW], step[P.MARK_HIGH])
    for slot in range(start, stop):
        me.marks[unsigned(load(rows.neighbours, slot))] |= np.uint8(mark)
    frame[S.MARKED] = vertex + 1
    frame[S.MARKED_START] = start
    frame[S.MARKED_STOP] = stop
    return True
