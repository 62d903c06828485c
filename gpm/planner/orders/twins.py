"""Fits a matching order to a search that tries one of the graph's twins for all.

Of the pattern's symmetries, such a search can break only those that exchange two vertices and fix the rest,
and only if it matches those *peers* one after the other.
"""

import itertools
import math

from gpm.pattern.subpattern import Subpattern
from gpm.planner.orders.matching_order import MatchingOrder


def _are_peers(subpattern: Subpattern, v: int, w: int) -> bool:
    exchanged = {w if other == v else other: links for other, links in subpattern.links[w].items()}
    return subpattern.roles[v] == subpattern.roles[w] and subpattern.links[v] == exchanged


def with_twins(order: MatchingOrder) -> tuple[MatchingOrder, int]:
    """Also says for how many symmetric mappings each one that it meets stands."""
    subpattern, pivots = order.subpattern, dict(order.pivots)
    vertices, left = list(subpattern.seeds), list(order.vertices[len(subpattern.seeds) :])
    pairs: list[tuple[int, int]] = []
    copies = 1
    while left:
        first, *others = left
        # The root's peers could not follow it unless they are its neighbours.
        peers = [
            v
            for v in others
            if _are_peers(subpattern, first, v) and (vertices or subpattern.adjacent[first] >> v & 1)
        ]
        pivots.update(dict.fromkeys(peers, pivots.get(first, first)))
        vertices += first, *peers
        left = [v for v in others if v not in peers]
        pairs += itertools.combinations((first, *peers), 2)
        copies *= math.factorial(1 + len(peers))
    ordered = subpattern.ordered(pairs)
    return order._replace(
        subpattern=ordered, vertices=tuple(vertices), pivots=pivots, wedge=None, twins=True
    ), copies
