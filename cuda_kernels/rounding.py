"""Undoes a subtraction of floats exactly, so that `y - x <= 50` can be a bound on y.

`y <= x + 50` is not the same test, as the two round differently. But a rounded difference never falls as y
rises, so some greatest float passes, and it is within a step or two of `x + 50`.
"""

import math

from gpm.cuda_kernels.jit import Array, kernel

WIDEST_STEP = 2.0**971  # between two finite floats


@kernel
def find_minuends(i: int, subtrahends: Array, limits: Array, sign: int, out: Array) -> None:
    """The greatest a with `a - subtrahend <= limit`; or if `sign` is -1, the least with `>=`.

    An array of one float stands for all items. Where an operand is infinite, so is the bound.
    """
    subtrahend = sign * subtrahends[min(i, len(subtrahends) - 1)]
    limit = sign * limits[min(i, len(limits) - 1)]
    minuend = math.inf
    if abs(subtrahend) < math.inf and abs(limit) < math.inf:
        # A difference rounds down to the limit until it is halfway to the next float.
        minuend = (subtrahend + limit) + min(math.nextafter(limit, math.inf) - limit, WIDEST_STEP) / 2
        while math.nextafter(minuend, math.inf) - subtrahend <= limit:
            minuend = math.nextafter(minuend, math.inf)
        while minuend - subtrahend > limit:
            minuend = math.nextafter(minuend, -math.inf)
    out[i] = sign * minuend
