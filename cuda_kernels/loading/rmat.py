"""R-MAT edges from a counter, so that any rank can make any of them."""

from typing import Any

import numpy as np

from gpm.cuda_kernels.jit import Array, helper, host_kernel

DRAWS_PER_EDGE = 64


@helper
def _draw(counter: Any) -> Any:
    """The top 32 bits of the SplitMix64 output for a uint64 counter."""
    word = (counter + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((word ^ (word >> np.uint64(31))) >> np.uint64(32))


@host_kernel
def rmat_edge(i: int, first_draw: Any, scale: int, bounds: tuple[int, int, int], ends: Array) -> None:
    """Descend `scale` times into a quadrant of the matrix. `bounds` divide [0, 2^32) among the four."""
    counter = first_draw + np.uint64(i) * np.uint64(DRAWS_PER_EDGE)
    row = column = np.int64(0)
    for level in range(scale):
        draw = _draw(counter + np.uint64(level))
        quadrant = np.int64(draw >= bounds[0]) + np.int64(draw >= bounds[1]) + np.int64(draw >= bounds[2])
        row, column = 2 * row + (quadrant >> 1), 2 * column + (quadrant & 1)
    ends[0, i], ends[1, i] = row, column
