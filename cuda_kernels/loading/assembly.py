"""What loading a graph needs beyond NumPy and Arrow."""

import numpy as np

from gpm.cuda_kernels.jit import Array, host_kernel
from gpm.cuda_kernels.primitives import load


@host_kernel
def hash_text(i: int, offsets: Array, data: Array, hashes: Array) -> None:
    """The 64-bit FNV-1a hash of text `i` of an Arrow string column."""
    state = np.uint64(0xCBF29CE484222325)
    for index in range(load(offsets, i), load(offsets, i + 1)):
        state = (state ^ np.uint64(load(data, index))) * np.uint64(0x100000001B3)
    hashes[i] = state
