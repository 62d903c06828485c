"""Exact counts of each role's candidates, and the sampled statistics that plans are made from."""

import math
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pruning.sampling import Population, Samples, sample_roles
from gpm.engine.encoding.query import Query
from gpm.engine.execution import Execution
from gpm.partition.csr import Partition
from gpm.pattern.masks import mask_of
from gpm.planner.estimates import Statistics

FEWEST_SAMPLES, MOST_SAMPLES = 16, 256
SLOTS_PER_SAMPLE = 4096
FIXED_POINT = 1024  # sums cross ranks as integers, so that every rank gets the very same plan
A_LITTLE = 0.1  # is assumed, as a role with few candidates may go unsampled, or a pair unseen
CLOSED, VIABLE, WEIGHT = -3, -2, -1  # the columns of a sample's values, after its degree to each role


class RoleSample(NamedTuple):
    counts: list[int]
    certain: int
    statistics: Statistics


def _samples_in(sums: Array, roles: int, samples: int) -> Samples:
    """All of the kernel's output is in one array, which takes one copy to the host."""
    parts, start = [], 0
    for shape in (2, roles), (roles, samples), (roles, samples, roles), (roles, samples):
        parts.append(sums[start : start + math.prod(shape)].reshape(shape))
        start += math.prod(shape)
    return Samples(parts[0].view(np.int64), *parts[1:])


def _sample(
    execution: Execution, graph: Partition, slots: int, roles: Array, ranges: np.ndarray, partners: np.ndarray
) -> Samples:
    """On the host. The candidates have at most so many `slots`."""
    backend, size = execution.backend, ranges.shape[1]
    samples = min(MOST_SAMPLES, max(FEWEST_SAMPLES, min(slots, graph.slots) // (SLOTS_PER_SAMPLE * size)))
    longest = int((ranges[1] - ranges[0]).max())
    block = min(backend.grain, longest // samples + 1)
    sums = backend.xp.zeros(size * (2 + samples * (size + 2)), np.float64)
    population = Population(roles, graph.owned, *map(backend.upload, (*ranges, partners)))
    items = size * max(samples, longest // block + 1)
    backend.launch(
        sample_roles, items, graph.rows, population, block, _samples_in(sums, size, samples), cost=block + 16
    )
    return _samples_in(backend.download(sums), size, samples)


def _weighted_sums(found: Samples, partners: np.ndarray) -> np.ndarray:
    """float64[2, roles, values]: over a role's samples, weighted by vertices and by slots."""
    size, samples = found.weights.shape
    needed = np.bitwise_or.reduce(partners)[:, None] >> np.arange(size) & 1  # by role and partner
    lacking = (found.degrees == 0) @ needed[:, :, None].astype(float)
    values = np.ones((size, samples, size + 3))
    values[:, :, :size] = found.degrees
    values[:, :, CLOSED] = found.closed
    values[:, :, VIABLE] = lacking[:, :, 0] == 0
    weights = np.array([found.weights, found.weights * (found.degrees @ np.ones(size))])
    return (weights.transpose(1, 0, 2) @ values).transpose(1, 0, 2)


def take_sample(
    query: Query, execution: Execution, graph: Partition, roles: Array, low: list[int], high: list[int]
) -> RoleSample:
    """Collective. Role r lies among the local vertices [low[r], high[r])."""
    size, partners = len(low), query.partners(link for link in query.links if link.required)
    found = _sample(execution, graph, query.slots, roles, np.array([low, high], np.int64), partners)
    counts, sums = found.counts, _weighted_sums(found, partners)
    if graph.comm.size > 1:
        scale = FIXED_POINT / max(1.0, query.dataset.slots / 2**20)
        counts = graph.comm.allreduce(counts)
        sums = graph.comm.allreduce(np.minimum(sums * scale, 2.0**52).astype(np.int64)) / scale
    sums[:, :, :size] += A_LITTLE
    by_vertex, by_slot = sums / (sums[:, :, WEIGHT:] + A_LITTLE)
    playing, present = counts.tolist()
    statistics = Statistics(
        counts=[count * execution.tuning.effort for count in playing],
        mean=by_vertex[:, :size].tolist(),
        reached=by_slot[:, :size].tolist(),
        clustering=by_slot[:, CLOSED].tolist(),
        viable=by_slot[:, VIABLE].tolist(),
    )
    return RoleSample(
        playing, mask_of(role for role in range(size) if playing[role] == present[role]), statistics
    )
