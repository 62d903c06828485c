"""Exact counts of each role's candidates, and the sampled statistics that the cost model runs on."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from cuda_kernels.jit import Array
from cuda_kernels.survey import Survey, survey_roles
from gpm.engine.query import Query
from gpm.engine.run import Run
from gpm.pattern.walks import Statistics
from partition.csr import Partition

FEWEST_SAMPLES, MOST_SAMPLES = 16, 256
SLOTS_PER_SAMPLE = 4096
FIXED_POINT = 1024  # sums cross ranks as integers, so that every rank gets the very same plan
A_LITTLE = 0.1  # is assumed, as a role with few candidates may go unsampled, or a pair unseen


class Census(NamedTuple):
    counts: list[int]
    certain: int
    statistics: Statistics


def take_census(
    query: Query, run: Run, graph: Partition, roles: Array, low: list[int], high: list[int]
) -> Census:
    """Collective. Role r lies among the local vertices [low[r], high[r])."""
    backend, xp, size = run.backend, run.backend.xp, len(low)
    samples = min(MOST_SAMPLES, max(FEWEST_SAMPLES, graph.slots // (SLOTS_PER_SAMPLE * size)))
    ends = np.array([low, high], np.int64)
    longest = int((ends[1] - ends[0]).max())
    block = min(backend.grain, longest // samples + 1)
    partners = query.partners(link for link in query.links if link.required)
    shapes = (2 * size,), (size, samples), (size, samples, size), (size, samples)
    bounds = list(itertools.accumulate(map(math.prod, shapes), initial=0))

    def parts(sums: Array) -> list[Array]:
        """All are in one array, which takes one copy to the host."""
        counts, *others = (
            sums[a:b].reshape(shape) for a, b, shape in zip(bounds, bounds[1:], shapes, strict=False)
        )
        return [counts.view(np.int64), *others]

    sums = xp.zeros(bounds[-1], np.float64)
    out = Survey(*map(backend.upload, (*ends, partners)), *parts(sums))
    items = size * max(samples, longest // block + 1)
    backend.launch(survey_roles, items, graph.rows, roles, graph.owned, block, out, cost=block + 16)

    counts, weights, degrees, closed = parts(backend.download(sums))
    needed = np.bitwise_or.reduce(partners)[:, None] >> np.arange(size) & 1
    values = np.ones((size, samples, size + 3))
    values[:, :, :size], values[:, :, size] = degrees, closed
    values[:, :, size + 1 : -1] = (degrees == 0) @ needed[:, :, None].astype(float) == 0  # viable
    totals = np.array([weights, weights * (degrees @ np.ones(size))]).transpose(1, 0, 2) @ values
    if graph.comm.size > 1:
        scale = FIXED_POINT / max(1.0, query.dataset.slots / 2**20)
        counts = graph.comm.allreduce(counts)
        totals = graph.comm.allreduce(np.minimum(totals * scale, 2.0**52).astype(np.int64)) / scale
    totals[:, :, :size] += A_LITTLE
    mean, reached = (totals / (totals[:, :, -1:] + A_LITTLE)).transpose(1, 0, 2)
    counts, present = counts.reshape(2, size).tolist()
    statistics = Statistics(
        [count * run.tuning.effort for count in counts],
        mean[:, :size].tolist(),
        reached[:, :size].tolist(),
        reached[:, size].tolist(),
        reached[:, size + 1].tolist(),
    )
    return Census(counts, sum(1 << role for role in range(size) if counts[role] == present[role]), statistics)
