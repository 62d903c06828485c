"""What lets one body serve a CPU thread and a GPU warp: a worker has `lanes()` lanes, 1 or 32.

The bodies here are those for one lane, which the CPU and the simulator run. The GPU's are in
backends/cuda_primitives.py. All lanes follow the same path with the same values, except in a loop that
strides by `lanes()`. They need not run in step, so a warp kernel keeps to three rules:

- Every lane reaches every `ballot`, `shuffle`, `warp_sum` and `sync_lanes`, and what is built on them.
  A loop that does so ends with one of them, after its lanes' own branches, or the compiler may copy it.
- State that all lanes read is changed by all of them, to the same value, after `sync_lanes`: see `put`.
- A value that other workers may change decides the path only through `any_lane` or `shuffle`.

Memory order is weak, so within one launch a plain load may never see what another worker stores. That is
harmless where the old value only costs work, as with roles and witnesses. A signal to stop needs `poll`.
"""

from typing import Any

import numpy as np

from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import atomic_add, bits_below, peek, popcount


@helper
def lanes() -> int:
    """A constant once compiled, so a branch on it costs nothing."""
    return 1


@helper
def lane() -> Any:
    return np.int64(0)


@helper
def ballot(condition: Any) -> Any:
    """A mask of the lanes in which the condition holds."""
    return np.int64(1) if condition else np.int64(0)


@helper
def shuffle(value: Any, source: Any) -> Any:
    """The integer that lane `source` passed."""
    return value


@helper
def warp_sum(value: Any) -> Any:
    return value


@helper
def sum_before(value: Any) -> Any:
    """The sum of a small integer over the lanes before this one."""
    return np.int64(0)


@helper
def sync_lanes() -> None:
    """Wait for the other lanes, and see what they have written."""


@helper
def to_chip(status: Array, stack: Array) -> tuple[Array, Array]:
    """Copies of two int64 arrays of a worker in shared memory. The launch passes their size as `on_chip`."""
    return status, stack


@helper
def from_chip(copy: Array, array: Array) -> None:
    """Write such a copy back."""


@helper
def any_lane(condition: Any) -> bool:
    return ballot(condition) != 0


@helper
def put(array: Array, index: Any, value: Any) -> None:
    """Change state that all lanes read, once none of them needs the old value."""
    sync_lanes()
    array[index] = value


@helper
def add_once(array: Array, index: Any, value: Any) -> Any:
    """`atomic_add` for the whole worker."""
    old = np.int64(0)
    if lane() == 0:
        old = atomic_add(array, index, value)
    return shuffle(old, 0)


@helper
def poll(array: Array, index: Any) -> Any:
    """The latest value of a counter that other workers change. A plain load could stay in a GPU's cache."""
    return peek(array, index) if lanes() == 1 else add_once(array, index, 0)


@helper
def rank_in(mask: Any) -> Any:
    """How many of the lanes in a mask come before this one."""
    return popcount(mask & bits_below(lane()))


@helper
def rounds(slots: Any) -> Any:
    """The turns of a loop in which the lanes share out so many slots."""
    return (slots + lanes() - 1) // lanes()


@helper
def deal(left: Any) -> tuple[Any, Any, Any, Any]:
    """Deal the lanes out over their own rows, so that short rows fill a warp together.

    Each lane passes the slots `left` in its row, and not all of them 0. It gets the lane whose row it is
    to work on and the place in what is left of that, or -1 if there is no work for it; then the first
    lane that works on its own row, and how many do.
    """
    if lanes() == 1:
        return np.int64(0), np.int64(0), np.int64(0), np.int64(1)
    wanted = min(left, lanes())
    first = min(sum_before(wanted), lanes())
    given = min(wanted, lanes() - first)
    owner = np.int64(0)
    for distance in (16, 8, 4, 2, 1):  # the last lane whose helpers begin at or before this one
        if shuffle(np.int32(first), owner + distance) <= lane():
            owner += distance
    place = lane() - shuffle(np.int32(first), owner)
    return owner, place if place < shuffle(np.int32(given), owner) else np.int64(-1), first, given
