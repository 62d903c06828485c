"""The vertices or slots of one rank at which a matching order over a partitioned graph starts."""

from collections.abc import Iterator

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.engine.encoding.query import as_mask
from gpm.engine.pruning.candidates import Candidates
from gpm.planner.orders.matching_order import MatchingOrder


def owned_roots(candidates: Candidates, order: MatchingOrder, confirmed: Array | None = None) -> Array:
    """Those that have no witness yet."""
    roots = candidates.playing(order.subpattern.roles[order.vertices[0]], confirmed)
    return roots[candidates.graph.owned[roots]]


def first_slots(
    candidates: Candidates, order: MatchingOrder, most: int, used: Array | None = None
) -> Iterator[Array]:
    """Collective. For a matching order with two seeds, the slots between those that have no witness yet.

    They come in runs of at most so many, and in as many runs on every rank.
    """
    graph, subpattern, xp = candidates.graph, order.subpattern, candidates.xp
    root, second = subpattern.seeds
    link, *other_links = subpattern.links[root][second]
    flags = xp.zeros(graph.slots, np.uint8)
    roots, roles = candidates.playing(subpattern.roles[root]), as_mask(subpattern.roles[second])
    candidates.flag_slots([link], roots, flags)
    for other in other_links:  # these, and further roles, come of merging vertices
        also = xp.zeros_like(flags)
        candidates.flag_slots([other], roots, also)
        flags &= also

    def open_among(some: slice) -> Array:
        return flags[some] if used is None else flags[some] > used[link.kind][some]

    count = int(xp.count_nonzero(open_among(slice(None))))
    length = most if count > most else max(1, graph.slots)
    for turn in range(graph.comm.max(-(-graph.slots // length) if count else 0)):
        slots = xp.flatnonzero(open_among(slice(turn * length, (turn + 1) * length))) + turn * length
        if subpattern.roles[second] != 1 << link.target_role:
            slots = slots[candidates.roles[graph.rows.neighbours[slots]] & roles == roles]
        if subpattern.upper[second] >> root & 1:
            slots = slots[graph.rows.neighbours[slots] < graph.sources(slots)]
        yield slots
