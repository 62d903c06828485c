"""Counts each role's candidates, and samples their rows for the cost model."""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import Rows, code_at, find_slot
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.primitives import atomic_add, bit, load, lower_bound, lowest_bit
from gpm.cuda_kernels.warp import lane, lanes, warp_sum

SLOTS_PER_SAMPLE = 64
PAIRS_PER_SAMPLE = 8


class Population(NamedTuple):
    roles: Array  # int64[vertices]
    owned: Array  # bool[vertices]
    low: Array  # int64[roles]: a role's candidates lie among the local vertices [low, high)
    high: Array
    partners: Array  # int64[codes, roles]


class Samples(NamedTuple):
    counts: Array  # int64[2, roles]: the candidates, and all owned vertices in their ranges
    weights: Array  # float64[roles, samples]: how many vertices a sample stands for
    degrees: Array  # float64[roles, samples, roles]: its neighbours that can play each role
    closed: Array  # float64[roles, samples]: the share of pairs of those that are adjacent


@helper
def count_block(population: Population, role: Any, start: Any, stop: Any, out: Samples) -> None:
    count = present = np.int64(0)
    for vertex in range(start + lane(), stop, lanes()):
        count += (load(population.roles, vertex) >> role) & load(population.owned, vertex)
        present += load(population.owned, vertex)
    count, present = warp_sum(count), warp_sum(present)
    if present and lane() == 0:
        atomic_add(out.counts[0], role, count)
        atomic_add(out.counts[1], role, present)


@helper
def take_sample(rows: Rows, population: Population, role: Any, index: Any, out: Samples) -> None:
    """Samples are evenly spaced slots, not vertices, or they would miss the hubs that decide the cost."""
    low, high, samples = population.low[role], population.high[role], out.weights.shape[1]
    id_range = load(rows.offsets, high) - load(rows.offsets, low)
    if id_range <= 0:
        return
    slot = load(rows.offsets, low) + (2 * index + 1) * id_range // (2 * samples)
    vertex = lower_bound(rows.offsets, low, high + 1, slot + 1) - 1
    if not population.roles[vertex] & bit(role):
        return
    start = load(rows.offsets, vertex)
    degree = load(rows.offsets, vertex + 1) - start
    out.weights[role, index] = id_range / (samples * degree)
    looks = min(degree, SLOTS_PER_SAMPLE)
    first, pairs, closed = -1, 0, 0
    for look in range(looks):
        slot = start + (2 * look + 1) * degree // (2 * looks)
        neighbour = load(rows.neighbours, slot)
        found = load(population.roles, neighbour) & population.partners[code_at(rows, slot), role]
        due = first < 0 or (pairs < PAIRS_PER_SAMPLE and (look + index) % (1 + looks // 16) == 0)
        if found and due:
            if first >= 0:
                pairs += 1
                closed += 1 if find_slot(rows, first, neighbour) >= 0 else 0
            if load(population.owned, neighbour):  # a ghost has no row to look in
                first = neighbour
        while found:
            partner = lowest_bit(found)
            found ^= bit(partner)
            out.degrees[role, index, partner] += np.float64(degree) / looks
    out.closed[role, index] = np.float64(closed) / max(1, pairs)


@warp_kernel
def sample_roles(i: int, rows: Rows, population: Population, block: int, out: Samples) -> None:
    """Item i counts one block of vertices for one role, and the first items also take one sample each."""
    role, index = i % len(population.low), i // len(population.low)
    start = population.low[role] + index * block
    count_block(population, role, start, min(population.high[role], start + block), out)
    if index < out.weights.shape[1] and lane() == 0:
        take_sample(rows, population, role, index, out)
