"""Numbers the distinct values of an array as they first occur, in one pass, for a CPU."""

import numpy as np

from gpm.cuda_kernels.jit import Array, host_kernel
from gpm.cuda_kernels.primitives import load, prefetch, unsigned
from gpm.cuda_kernels.shard import mix

AHEAD = 16  # values between a prefetch and its use


@host_kernel
def number_values(i: int, values: Array, table: Array, hashed: bool, numbers: Array, firsts: Array) -> None:
    """`firsts` gets where each value first is, and in its last entry how many they are.

    The `table` starts as zeros, and gets each number plus one. Unless it is `hashed`, values are its indices.
    """
    count, mask = 0, len(table) - 1
    for index in range(len(values)):
        place = value = load(values, index)
        if hashed:
            prefetch(table, mix(np.int64(0), load(values, min(index + AHEAD, len(values) - 1))) & mask)
            place = mix(np.int64(0), value) & mask
            while load(table, place) and load(values, load(firsts, load(table, place) - 1)) != value:
                place = (place + 1) & mask
        if load(table, place) == 0:
            firsts[unsigned(count)] = index
            count += 1
            table[unsigned(place)] = count
        numbers[unsigned(index)] = load(table, place) - 1
    firsts[len(firsts) - 1] = count
