"""Writes the number of a subpattern's mappings as a sum of counts that are cheaper to find."""

import math
from typing import NamedTuple

from gpm.pattern.masks import bits
from gpm.pattern.subpattern import Subpattern
from gpm.pattern.symmetry import Symmetry
from gpm.planner import costs
from gpm.planner.estimates import doubt
from gpm.planner.orders.matching_order import MatchingOrder, Purpose
from gpm.planner.orders.ordering import Means, Ordering
from gpm.planner.orders.tails import expanded, groups_of
from gpm.planner.orders.twins import with_twins

Merge = tuple[int, int]  # the vertex that is kept, and the one that falls on it


class Term(NamedTuple):
    coefficient: int
    order: MatchingOrder


def cost_of(terms: list[Term]) -> float:
    return sum(term.order.cost + costs.TERM_COST for term in terms) - costs.TERM_COST


def _alone(order: MatchingOrder, symmetry: Symmetry) -> Term:
    """The search meets one of each set of symmetric mappings, and the coefficient makes up for the rest."""
    subpattern, copies = order.subpattern.broken(symmetry, order.vertices)
    return Term(copies, order._replace(subpattern=subpattern))


def _searched(order: MatchingOrder, symmetry: Symmetry, means: Means) -> list[Term]:
    """One term. It tries one of the graph's twins for all, if that gains more than all symmetries do."""
    broken = _alone(order, symmetry)
    if any(order.subpattern.lower) or not (gains := means.twins_gains(order.cost * doubt(order.subpattern))):
        return [broken]
    merging, copies = with_twins(order)
    by_depth = [
        min(gains[role] for role in bits(order.subpattern.roles[vertex])) for vertex in order.vertices
    ]
    gain = math.prod(min(costs.LARGEST_TWINS_GAIN, gain) for gain in by_depth)
    if gain * copies <= broken.coefficient * costs.TWINS_GAIN:
        return [broken]
    return [Term(copies, merging._replace(cost=order.cost / gain))]


def _collisions(middle: int, middle_rivals: int, far: int, far_rivals: int) -> list[list[Merge]]:
    """The ways in which the middle, the far end or both fall on other vertices."""
    on_middle: list[list[Merge]] = [[], *([(rival, middle)] for rival in bits(middle_rivals))]
    on_far: list[list[Merge]] = [[], *([(rival, far)] for rival in bits(far_rivals))]
    ways = [first + second for first in on_middle for second in on_far]
    return [merges for merges in ways if merges and len({kept for kept, _ in merges}) == len(merges)]


def depth_first_terms(subpattern: Subpattern, symmetry: Symmetry, means: Means) -> list[Term]:
    """Terms for a depth-first search. A wedge table may replace a vertex of a cycle.

    The table cannot keep that vertex apart from the others, so the ways in which they collide, each a
    smaller subpattern, are counted too and taken off.
    """
    ordering = Ordering(subpattern, means, Purpose.COUNT)
    order = ordering.best(weighing=means.tables)
    if not (order.wedge and order.wedge.weighs):
        return _searched(order, symmetry, means)
    middle, far = order.wedge.middle, order.wedge.far
    subpattern, copies = subpattern.broken(symmetry, order.vertices, spared=1 << middle)
    far_rivals = subpattern.distinct[far] & order.tails if order.tails >> far & 1 else 0
    collisions = _collisions(middle, subpattern.distinct[middle], far, far_rivals)
    if len(collisions) > costs.MOST_CORRECTIONS:
        return _searched(ordering.best(), symmetry, means)
    relaxed = subpattern.relaxed(1 << middle, subpattern.vertices).relaxed(1 << far, far_rivals)
    terms = [Term(copies, order._replace(subpattern=relaxed))]
    for merges in collisions:
        smaller = subpattern
        for kept, gone in merges:
            smaller = smaller.merged(kept, gone)
        terms.append(Term(-copies, Ordering(smaller, means, Purpose.COUNT).best()))
    return min(terms, _searched(ordering.best(), symmetry, means), key=cost_of) if collisions else terms


def token_terms(subpattern: Subpattern, symmetry: Symmetry, means: Means) -> list[Term]:
    """Terms for weighted tokens. Tails that may collide freely fold into weights, one run per monomial."""
    direct = [_alone(Ordering(subpattern, means, Purpose.MERGE).best(), symmetry)]
    copies, order = _alone(Ordering(subpattern, means._replace(tables=False), Purpose.COUNT).best(), symmetry)
    groups = [group for group in groups_of(order.subpattern, order.tails) if len(group.polynomial) > 1]
    groups.sort(key=lambda group: sum(map(len, group.classes)), reverse=True)
    while math.prod(len(group.polynomial) for group in groups) > costs.MOST_MONOMIALS:
        groups.pop()
    if not groups:
        return direct
    terms = [
        Term(copies * coefficient, Ordering(monomial, means, Purpose.MERGE).best())
        for coefficient, monomial in expanded(order.subpattern, groups)
    ]
    return min(direct, terms, key=cost_of)
