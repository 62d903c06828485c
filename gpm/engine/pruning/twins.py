"""Finds the twins of a graph that this rank has whole. See cuda_kernels/backtracking/twins.py."""

import numpy as np

from gpm.cuda_kernels.backtracking import twins as K
from gpm.cuda_kernels.jit import Array
from gpm.partition.csr import Partition


def _runs(xp: Array, keys: Array) -> tuple[Array, Array, Array]:
    """A stable order that brings equal keys together; and in that, where each one's run starts and stops."""
    order = xp.argsort(keys, kind="stable")
    keys = keys[order]
    return order, xp.searchsorted(keys, keys, side="left"), xp.searchsorted(keys, keys, side="right")


def find_twins(graph: Partition, roles: Array, alive: Array) -> Array:
    """int64[vertices]: each one's entry."""
    backend, xp = graph.backend, graph.backend.xp
    cost = 4 + graph.slots / max(1, graph.size)
    hashes, sets = xp.empty(2 * len(alive), np.int64), xp.arange(graph.size, dtype=np.int64)
    backend.launch(K.hash_rows, len(alive), graph.rows, roles, alive, hashes, cost=cost)
    order, starts, _ = _runs(xp, hashes)
    vertices = alive[order % max(1, len(alive))]
    later = xp.flatnonzero(vertices != vertices[starts])
    arguments = graph.rows, roles, vertices[later], vertices[starts[later]], sets
    backend.launch(K.compare_rows, len(later), *arguments, cost=8 * cost)

    order, starts, stops = _runs(xp, sets[alive])
    places = xp.arange(len(alive), dtype=np.int64) - starts
    starts += places - places % K.LARGEST_SET  # a larger set is cut up
    places, sizes = places % K.LARGEST_SET, xp.minimum(stops - starts, K.LARGEST_SET)
    twins = xp.zeros(graph.size, np.int64)
    twins[alive[order]] = (((starts + 1) << K.FIELD_BITS | places) << K.FIELD_BITS | sizes) * (sizes > 1)
    return twins


def are_firsts(twins: Array, vertices: Array) -> Array:
    """bool: whether each has no earlier twin."""
    return twins[vertices] >> K.FIELD_BITS & K.LARGEST_SET == 0


def slots_of_firsts(graph: Partition, twins: Array, vertices: Array) -> tuple[int, int]:
    """The slots of these vertices, and of those among them that have no earlier twin."""
    degrees = graph.degrees(vertices)
    return int(degrees.sum()), int(degrees[are_firsts(twins, vertices)].sum())
