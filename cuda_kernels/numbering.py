"""Numbers the distinct values of an array as they first occur, in one pass, for a CPU."""

import numpy as np

from gpm.cuda_kernels.jit import Array, host_kernel
from gpm.cuda_kernels.primitives import load, prefetch, unsigned
from gpm.cuda_kernels.shard import mix

AHEAD = 16  # values between a prefetch and its use


@host_kernel
def number_values(i: int, values: Array, table: Array, numbers: Array, firsts: Array) -> None:
    """`firsts` gets where each value first is, and in its last entry how many they are.

    The values are indices into the `table`, which starts as zeros and gets each number plus one.
    """
    count = 0
    for index in range(len(values)):
        value = load(values, index)
        known = load(table, value)
        firsts[unsigned(count)] = index  # kept only if it is new, which spares a branch
        count += known == 0
        known = known if known else count
        table[unsigned(value)] = known
        numbers[unsigned(index)] = known - 1
    firsts[len(firsts) - 1] = count


@host_kernel
def number_by_hash(i: int, values: Array, table: Array, tags: int, numbers: Array, firsts: Array) -> None:
    """Likewise for any values. An entry is a first index plus one, under a tag in the bits of `tags`.

    The tag is more of the hash. It tells most other values apart without a look at them.
    """
    count, mask = 0, len(table) - 1
    for index in range(len(values)):
        prefetch(table, mix(np.int64(0), load(values, min(index + AHEAD, len(values) - 1))) & mask)
        value = load(values, index)
        place, tag = mix(np.int64(0), value) & mask, mix(np.int64(0), value) >> 32 & tags
        entry = load(table, place)
        while entry != 0 and (entry & tags != tag or load(values, (entry ^ tag) - 1) != value):
            place = (place + 1) & mask
            entry = load(table, place)
        if entry:
            numbers[unsigned(index)] = load(numbers, (entry ^ tag) - 1)
        else:
            table[unsigned(place)] = tag | index + 1
            numbers[unsigned(index)] = count
            firsts[unsigned(count)] = index
            count += 1
    firsts[len(firsts) - 1] = count
