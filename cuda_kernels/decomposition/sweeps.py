"""One pass over some rows each. `sum_rows` is a sparse matrix-vector product, and a tree needs no more."""

import numpy as np

from gpm.cuda_kernels.csr import Rows, find_slot, row_slice
from gpm.cuda_kernels.decomposition.weights import (
    SlotWeight,
    Weights,
    is_plain,
    lanes_sum,
    over_slot,
    plus,
    product,
    weight_at,
)
from gpm.cuda_kernels.jit import Array, kernel, warp_kernel
from gpm.cuda_kernels.morsels import Morsels, item_of, part_of
from gpm.cuda_kernels.primitives import load, unsigned
from gpm.cuda_kernels.warp import lane, lanes


@warp_kernel
def sum_rows(
    i: int,
    rows: Rows,
    first: int,
    morsels: Morsels,
    link: SlotWeight,
    ends: Weights,
    modulus: int,
    sums: Array,
) -> None:
    """Over each morsel of the rows from vertex `first` on: the slots' weights times those of their `ends`."""
    start, stop = row_slice(rows, first + item_of(morsels, i), ends.low, ends.high)
    start, stop = part_of(morsels, i, start, stop)
    total = np.int64(0)
    if is_plain(link) and len(ends.values) == 0:
        total = stop - start if lane() == 0 else total
    else:
        for slot in range(start + lane(), stop, lanes()):
            weight = weight_at(ends, load(rows.neighbours, slot))
            total = plus(total, over_slot(rows, link, slot, weight, modulus))
    total = lanes_sum(total, modulus)
    if lane() == 0:
        sums[i] = total


@kernel
def multiply_weights(i: int, one: Array, other: Array, modulus: int, products: Array) -> None:
    products[i] = product(load(one, i), load(other, i), modulus)


@warp_kernel
def mirror_weights(
    i: int, rows: Rows, first: int, morsels: Morsels, ends: Weights, link: SlotWeight, out: Weights
) -> None:
    """Give each slot to one of the `ends` the weight that the link has on the opposite slot."""
    vertex = first + item_of(morsels, i)
    start, stop = row_slice(rows, vertex, ends.low, ends.high)
    start, stop = part_of(morsels, i, start, stop)
    for slot in range(start + lane(), stop, lanes()):
        opposite = find_slot(rows, load(rows.neighbours, slot), vertex)
        out.values[unsigned(slot - out.low)] = load(link.values, opposite + link.offset)


@warp_kernel
def weigh_edges(
    i: int,
    rows: Rows,
    starts: Weights,
    morsels: Morsels,
    link: SlotWeight,
    ends: Weights,
    modulus: int,
    out: Array,
) -> None:
    """By slot to an earlier vertex: its weight times those of its two ends."""
    vertex = starts.low + item_of(morsels, i)
    start, stop = row_slice(rows, vertex, ends.low, min(ends.high, vertex))
    start, stop = part_of(morsels, i, start, stop)
    for slot in range(start + lane(), stop, lanes()):
        weight = product(weight_at(starts, vertex), weight_at(ends, load(rows.neighbours, slot)), modulus)
        out[unsigned(slot)] = over_slot(rows, link, slot, weight, modulus)
