"""Copies a CSR with room for more slots, in one pass."""

import numpy as np

from gpm.cuda_kernels.csr import Rows
from gpm.cuda_kernels.jit import Array, kernel, warp_kernel
from gpm.cuda_kernels.primitives import load, lower_bound, unsigned
from gpm.cuda_kernels.warp import lane, lanes


@kernel
def find_places(i: int, rows: Rows, sources: Array, targets: Array, places: Array) -> None:
    """The slot before which a pair belongs; or if it has a slot already, the complement of that."""
    source, target = load(sources, i), load(targets, i)
    stop = load(rows.offsets, source + 1)
    place = np.int64(lower_bound(rows.neighbours, load(rows.offsets, source), stop, target))
    places[unsigned(i)] = ~place if place < stop and load(rows.neighbours, place) == target else place


@warp_kernel
def copy_around(i: int, rows: Rows, sources: Array, places: Array, out: Rows) -> None:
    """Move the slots and offsets between new slots i - 1 and i up by i. The new ones are left blank."""
    is_last = i == len(places)
    start, stop = load(places, i - 1) if i else 0, len(rows.neighbours) if is_last else load(places, i)
    for slot in range(start + lane(), stop, lanes()):
        out.neighbours[unsigned(slot + i)] = rows.neighbours[unsigned(slot)]
    for slot in range(start + lane(), stop if len(out.codes) else start, lanes()):
        out.codes[unsigned(slot + i)] = rows.codes[unsigned(slot)]
    first, end = load(sources, i - 1) + 1 if i else 0, len(rows.offsets) if is_last else load(sources, i) + 1
    for vertex in range(first + lane(), end, lanes()):
        out.offsets[unsigned(vertex)] = load(rows.offsets, vertex) + i
