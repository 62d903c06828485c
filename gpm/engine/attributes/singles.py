"""Floats of 32 bits, held in 64.

CuPy compiles its operations to take any float32 below 1.2e-38 for 0. Those are the multiples of one step, so
on a device they are worked out in 64 bits.
"""

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array

STEP, SMALL = 2.0**-149, 2.0**-125  # up to SMALL, neighbours are one STEP apart
EXPONENT, FRACTION = 0x7F800000, 0x007FFFFF


def _in_steps(values: Array, backend: Backend) -> tuple[Array, Array]:
    """Which are small, and those as multiples of the step."""
    return backend.xp.abs(values) < SMALL, values.clip(-SMALL, SMALL) / STEP


def widened(floats: Array, backend: Backend) -> Array:
    """As float64."""
    doubles = floats.astype(np.float64, copy=False)
    if not backend.on_device or floats.dtype != np.float32:
        return doubles
    xp, bits = backend.xp, floats.view(np.int32)
    return xp.where(bits & EXPONENT == 0, xp.copysign((bits & FRACTION) * STEP, bits), doubles)


def rounded(values: Array, backend: Backend) -> Array:
    """To the nearest float32."""
    nearest = values.astype(np.float32).astype(np.float64)
    if not backend.on_device or isinstance(values, np.generic):
        return nearest
    small, steps = _in_steps(values.astype(np.float64, copy=False), backend)
    return backend.xp.where(small, backend.xp.rint(steps) * STEP, nearest)


def greatest_unrounded(limits: Array, backend: Backend) -> Array:
    """The greatest that rounds to at most each limit: halfway between two, or just below if a tie goes up."""
    xp, singles = backend.xp, limits.astype(np.float32)
    singles = xp.where(singles > limits, xp.nextafter(singles, np.float32(-np.inf)), singles)
    halfway = (singles.astype(np.float64) + xp.nextafter(singles, np.float32(np.inf))) / 2
    if backend.on_device:
        small, steps = _in_steps(limits, backend)
        halfway = xp.where(small, (xp.floor(steps) + 0.5) * STEP, halfway)
    return xp.where(rounded(halfway, backend) <= limits, halfway, xp.nextafter(halfway, -np.inf))
