"""A vertex's *signature* is one word that says how many neighbours it has with each label.

Labels share out the word's bits, several to a bucket if they are many. A bucket has as many of its bits set,
from the lowest on, as the vertex has such neighbours. So one comparison of masks tests all of a role's needs.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import Rows
from gpm.cuda_kernels.jit import Array, helper, kernel, warp_kernel
from gpm.cuda_kernels.primitives import bit, bits_below, load, unsigned
from gpm.cuda_kernels.warp import lane, lanes

ANYTHING = -1  # the signature of a row that was not read
LONGEST_READ = 256  # a longer row seldom lacks anything


class Demands(NamedTuple):
    """By run of vertices that may play a role."""

    starts: Array  # int64[runs]
    stops: Array
    roles: Array  # the role's bit
    signatures: Array  # the least that it needs


@helper
def with_one_more(signature: Any, lowest: Any, width: Any) -> Any:
    """In the bucket that starts at this bit. A full one stays as it is."""
    bucket = bits_below(width) << lowest
    return signature | ((signature << 1 | bit(lowest)) & bucket)


@kernel
def find_signatures(
    i: int, rows: Rows, whole: Array, buckets: Array, width: int, first: int, signatures: Array
) -> None:
    """`buckets` has the lowest bit for each vertex's label, and `whole` says whose rows are all here."""
    vertex = first + i
    start, stop = load(rows.offsets, vertex), load(rows.offsets, vertex + 1)
    signature = np.int64(ANYTHING)
    if stop - start <= LONGEST_READ and load(whole, vertex):
        signature = np.int64(0)
        for slot in range(start, stop):
            signature = with_one_more(signature, load(buckets, load(rows.neighbours, slot)), width)
    signatures[unsigned(vertex)] = signature


@warp_kernel
def filter_roles(i: int, signatures: Array, demands: Demands, first: int, block: int, roles: Array) -> None:
    """Give a block of vertices the roles that their labels and signatures allow. They had none."""
    low = first + i * block
    for run in range(len(demands.starts)):
        start, stop = load(demands.starts, run), min(low + block, load(demands.stops, run))
        role, needed = load(demands.roles, run), load(demands.signatures, run)
        # A vertex has the same lane in every run.
        skipped = max(0, start - low - lane() + lanes() - 1) // lanes() * lanes()
        for vertex in range(low + lane() + skipped, stop, lanes()):
            roles[unsigned(vertex)] |= role if load(signatures, vertex) & needed == needed else 0
