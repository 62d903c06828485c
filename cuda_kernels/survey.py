"""Counts each role's candidates, and samples their rows for the cost model."""

from typing import NamedTuple

import numpy as np

from cuda_kernels.csr import Rows, code_at
from cuda_kernels.jit import Array, kernel
from cuda_kernels.primitives import atomic_add, bit, load, lower_bound, lowest_bit

SLOTS_PER_SAMPLE = 64


class Survey(NamedTuple):
    low: Array  # int64[roles]: a role's candidates lie among the local vertices [low, high)
    high: Array
    partners: Array  # int64[codes, roles]
    counts: Array  # out, int64[roles]
    weights: Array  # out, float64[roles, samples]: how many vertices a sample stands for
    degrees: Array  # out, float64[roles, samples, roles]: its neighbours that can play each role


@kernel
def survey_roles(i: int, rows: Rows, roles: Array, owned: Array, block: int, out: Survey) -> None:
    """Item i counts one block of vertices for one role, and the first items also take one sample each.

    Samples are evenly spaced slots, not vertices, or they would miss the hubs that decide the cost.
    """
    role, index = i % len(out.low), i // len(out.low)
    low, high = out.low[role], out.high[role]
    count = 0
    for vertex in range(low + index * block, min(high, low + (index + 1) * block)):
        count += (load(roles, vertex) >> role) & load(owned, vertex)
    if count:
        atomic_add(out.counts, role, count)

    samples = out.weights.shape[1]
    span = rows.offsets[high] - rows.offsets[low]
    if index >= samples or span <= 0:
        return
    slot = rows.offsets[low] + (2 * index + 1) * span // (2 * samples)
    vertex = lower_bound(rows.offsets, low, high + 1, slot + 1) - 1
    if not roles[vertex] & bit(role):
        return
    start, degree = rows.offsets[vertex], rows.offsets[vertex + 1] - rows.offsets[vertex]
    out.weights[role, index] = span / (samples * degree)
    looks = min(degree, SLOTS_PER_SAMPLE)
    for look in range(looks):
        slot = start + (2 * look + 1) * degree // (2 * looks)
        found = load(roles, load(rows.neighbours, slot)) & out.partners[code_at(rows, slot), role]
        while found:
            partner = lowest_bit(found)
            found ^= bit(partner)
            out.degrees[role, index, partner] += np.float64(degree) / looks
