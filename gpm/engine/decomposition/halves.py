"""Adds weights up without overflow, as their high halves and their low ones."""

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.decomposition.weights import HALF_BITS, LOW_HALF, SATURATED
from gpm.cuda_kernels.jit import Array


def joined(halves: Array, modulus: int) -> Array:
    """Weights, from the sums of their halves."""
    high, low = halves
    if modulus:
        return ((high % modulus << HALF_BITS) % modulus + low) % modulus
    high = (high + (low >> HALF_BITS)).clip(0, SATURATED >> HALF_BITS)
    return ((high << HALF_BITS) + (low & LOW_HALF)).clip(0, SATURATED)


def sums_by(items: Array, weights: Array, size: int, modulus: int, backend: Backend) -> Array:
    halves = backend.xp.zeros((2, size), np.int64)
    backend.xp.add.at(halves[0], items, weights >> HALF_BITS)
    backend.xp.add.at(halves[1], items, weights & LOW_HALF)
    return joined(halves, modulus)
