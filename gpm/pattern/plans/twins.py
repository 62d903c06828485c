"""Fits a walk to a search that tries one of the graph's twins for all.

Of the pattern's symmetries, such a search can break only those that exchange two vertices and fix the rest,
and only if it matches those *peers* one after the other.
"""

import itertools
import math

from gpm.pattern.plans.walks import Walk
from gpm.pattern.template import Template


def _are_peers(template: Template, v: int, w: int) -> bool:
    exchanged = {w if other == v else other: links for other, links in template.links[w].items()}
    return template.roles[v] == template.roles[w] and template.links[v] == exchanged


def with_twins(walk: Walk) -> tuple[Walk, int]:
    """Also says for how many symmetric mappings each one that it meets stands."""
    template, anchors = walk.template, dict(walk.anchors)
    levels, left = list(template.seeds), list(walk.levels[len(template.seeds) :])
    pairs: list[tuple[int, int]] = []
    copies = 1
    while left:
        first, *others = left
        # The root's peers could not follow it unless they are its neighbours.
        peers = [
            v
            for v in others
            if _are_peers(template, first, v) and (levels or template.adjacent[first] >> v & 1)
        ]
        anchors.update(dict.fromkeys(peers, anchors.get(first, first)))
        levels += first, *peers
        left = [v for v in others if v not in peers]
        pairs += itertools.combinations((first, *peers), 2)
        copies *= math.factorial(1 + len(peers))
    ordered = template.ordered(pairs)
    return walk._replace(
        template=ordered, levels=tuple(levels), anchors=anchors, wedge=None, twins=True
    ), copies
