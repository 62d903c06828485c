"""Weights of vertices and slots, and their arithmetic.

Exact weights stop growing at SATURATED, which so stands for any larger number and stays in every sum and
product that it would have changed. Modulo a prime, a multiple of it is kept as the prime itself. Either way
only what is absent is 0.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import Rows, code_at
from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import load
from gpm.cuda_kernels.warp import lanes, warp_sum

SATURATED = 1 << 61
HALF_BITS = 31  # sums that must not saturate are kept as two, of the high halves and of the low ones
LOW_HALF = (1 << HALF_BITS) - 1
SPARE_BITS = 8  # enough to add up a warp's weights


class Weights(NamedTuple):
    """Of the local vertices, or slots, [low, high). All others weigh 0."""

    low: int
    high: int
    values: Array  # int64[high - low]; or empty if all are 1


class SlotWeight(NamedTuple):
    """What a slot weighs."""

    fits: Array  # uint8[codes]: 0 for a slot with this code to weigh 0; empty if all fit
    values: Array  # int64; empty if all are 1
    offset: int  # add it to a slot to find its value


@helper
def plus(one: Any, other: Any) -> Any:
    return min(one + other, SATURATED)


@helper
def reduced(weight: Any, modulus: Any) -> Any:
    return (weight - 1) % modulus + 1 if modulus and weight > modulus else weight


@helper
def product(one: Any, other: Any, modulus: Any) -> Any:
    """Of weights that are reduced."""
    if modulus:
        return reduced(one * other, modulus)
    return min(one * other, SATURATED) if np.float64(one) * other < 2 * SATURATED else SATURATED


@helper
def lanes_sum(weight: Any, modulus: Any) -> Any:
    """Over the lanes of a worker, reduced."""
    if lanes() > 1:
        too_large = warp_sum(weight >> SPARE_BITS) >= SATURATED >> SPARE_BITS
        weight = min(warp_sum(0 if too_large else weight), SATURATED)
        weight = SATURATED if too_large else weight
    return reduced(weight, modulus)


@helper
def weight_at(weights: Weights, index: Any) -> Any:
    """Within its range."""
    return load(weights.values, index - weights.low) if len(weights.values) else np.int64(1)


@helper
def is_plain(link: SlotWeight) -> bool:
    return len(link.fits) == 0 and len(link.values) == 0


@helper
def over_slot(rows: Rows, link: SlotWeight, slot: Any, weight: Any, modulus: Any) -> Any:
    """A weight times the slot's."""
    if weight == 0 or (len(link.fits) and load(link.fits, code_at(rows, slot)) == 0):
        return np.int64(0)
    return product(weight, load(link.values, slot + link.offset), modulus) if len(link.values) else weight
