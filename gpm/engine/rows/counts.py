"""Arrays of counts that are exact at any size: int64 while they fit, or else Python's on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import largest
from gpm.partition.arrays.grouping import Groups
from gpm.partition.comm import Comm

LIMB_BITS = 31  # so that sums of limbs fit
# Each type of a column of counts, after the first value that it cannot hold.
WIDTHS = ((1 << 63, pa.int64()), (10**38, pa.decimal128(38, 0)), (10**76, pa.decimal256(76, 0)))


class Tally(NamedTuple):
    keys: Array  # such as vertices or slots
    counts: Array


def count_column(counts: Array | list[int], most: int) -> pa.Array:
    """For counts of up to `most`: int64 if that fits, else a decimal, and text beyond 76 digits."""
    kind = next((kind for limit, kind in WIDTHS if most < limit), None)
    if kind == pa.int64():
        return pa.array(np.asarray(counts, np.int64))
    counts = np.asarray(counts, object)
    return pa.array(counts, kind) if kind else pa.array(counts.astype(str), pa.string())


def largest_of(counts: Array, comm: Comm) -> int:
    """Collective."""
    return max(comm.allgather_json(largest(counts)))


def total_of(counts: Array, comm: Comm) -> int:
    """Collective."""
    fits = largest(counts) * len(counts) < 1 << 63
    return sum(comm.allgather_json(int((counts if fits else _wide(counts)).sum()) if len(counts) else 0))


def _wide(counts: Array) -> np.ndarray:
    return HOST.asarray(counts).astype(object)


def limbs_of(counts: Array, bound: int) -> list[Array]:
    """As int64 columns, which can be sent and added. No count, nor any sum of them, exceeds the bound."""
    if bound < 1 << 63:
        return [counts.astype(np.int64, copy=False)]
    shifts, wide = range(0, bound.bit_length(), LIMB_BITS), _wide(counts)
    return [(wide >> shift & (1 << LIMB_BITS) - 1).astype(np.int64) for shift in shifts]


def from_limbs(limbs: list[Array]) -> Array:
    if len(limbs) == 1:
        return limbs[0]
    return np.sum([_wide(limb) << index * LIMB_BITS for index, limb in enumerate(limbs)], axis=0)


def scaled(tally: Tally, factor: int) -> Tally:
    fits = max(1, largest(tally.counts)) * factor < 1 << 63
    return Tally(tally.keys, (tally.counts if fits else _wide(tally.counts)) * factor)


def summed(tallies: Sequence[Tally], comm: Comm, backend: Backend, divisor: int = 1) -> Tally:
    """Collective, unless `comm` is ALONE. Equal keys meet on one rank."""
    bound = max(divisor, sum(comm.allgather_json(sum(largest(one.counts) for one in tallies))))
    groups = Groups(1, [np.add] * len(limbs_of(np.zeros(0, np.int64), bound)), backend)
    for keys, counts in tallies:
        groups.add(keys, *limbs_of(counts, bound))
    keys, *limbs = groups.shared(comm)
    return Tally(keys, from_limbs(limbs) // divisor)
