"""Writes the number of a template's mappings as a sum of counts that are cheaper to find."""

import math
from typing import NamedTuple

from gpm.pattern.symmetry import Symmetry, bits
from gpm.pattern.tails import expanded, groups_of
from gpm.pattern.template import Template
from gpm.pattern.walks import Goal, Planner, Statistics, Walk

MOST_CORRECTIONS = 12
MOST_MONOMIALS = 64
TERM_COST = 300_000.0  # to plan and launch one more count


class Term(NamedTuple):
    coefficient: int
    walk: Walk


def cost_of(terms: list[Term]) -> float:
    return sum(term.walk.cost + TERM_COST for term in terms) - TERM_COST


def _alone(walk: Walk, symmetry: Symmetry) -> Term:
    template, copies = walk.template.broken(symmetry, walk.levels)
    return Term(copies, walk._replace(template=template))


def depth_first_terms(
    template: Template, symmetry: Symmetry, statistics: Statistics, tables: bool, marks: bool
) -> list[Term]:
    """Terms for a depth-first search. With `tables`, a wedge table may replace a vertex of a cycle.

    The table cannot keep that vertex apart from the others, so the ways in which they collide, each a
    smaller template, are counted too and taken off.
    """
    planner = Planner(template, statistics, Goal.COUNT, tables, marks)
    walk = planner.best(weighing=tables)
    if not (walk.wedge and walk.wedge.weighs):
        return [_alone(walk, symmetry)]
    middle, far, _ = walk.wedge
    template, copies = template.broken(symmetry, walk.levels, spared=1 << middle)
    far_clashes = template.distinct[far] & walk.tails if walk.tails >> far & 1 else 0
    collisions = [
        [(other, vertex) for other, vertex in ((v, middle), (w, far)) if other is not None]
        for v in (None, *bits(template.distinct[middle]))
        for w in (None, *bits(far_clashes))
        if v != w
    ]
    if len(collisions) > MOST_CORRECTIONS:
        return [_alone(planner.best(), symmetry)]
    relaxed = template.relaxed(1 << middle, template.vertices).relaxed(1 << far, far_clashes)
    terms = [Term(copies, walk._replace(template=relaxed))]
    for pairs in collisions:
        smaller = template
        for kept, gone in pairs:
            smaller = smaller.merged(kept, gone)
        terms.append(Term(-copies, Planner(smaller, statistics, Goal.COUNT, tables, marks).best()))
    return min(terms, [_alone(planner.best(), symmetry)], key=cost_of) if collisions else terms


def token_terms(template: Template, symmetry: Symmetry, statistics: Statistics) -> list[Term]:
    """Terms for weighted tokens. Tails that may collide freely fold into weights, one run per monomial."""
    direct = [_alone(Planner(template, statistics, Goal.MERGE).best(), symmetry)]
    copies, walk = _alone(Planner(template, statistics, Goal.COUNT, wedges=False).best(), symmetry)
    groups = [group for group in groups_of(walk.template, walk.tails) if len(group.polynomial) > 1]
    groups.sort(key=lambda group: sum(map(len, group.classes)), reverse=True)
    while math.prod(len(group.polynomial) for group in groups) > MOST_MONOMIALS:
        groups.pop()
    if not groups:
        return direct
    terms = [
        Term(copies * coefficient, Planner(monomial, statistics, Goal.MERGE).best())
        for coefficient, monomial in expanded(walk.template, groups)
    ]
    return min(direct, terms, key=cost_of)
