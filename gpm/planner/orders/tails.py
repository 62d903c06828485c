"""Inclusion-exclusion for *tails*: vertices whose candidates are counted and never listed.

Tails that could collide form a group, and interchangeable ones a class. The ways to give a group
different vertices are a polynomial in the sizes of its classes' candidate sets and their intersections.
"""

import functools
import itertools
import math
from collections import Counter
from typing import NamedTuple

from gpm.pattern.masks import bits, components
from gpm.pattern.subpattern import Subpattern

MOST_CLASSES = 4  # a group has up to 2**classes - 1 sets to measure
MOST_STATES = 100  # bounds the work of expanding the polynomial

Monomial = tuple[int, ...]  # its factors, each a mask of the classes whose sets are intersected


class TailGroup(NamedTuple):
    classes: list[list[int]]
    clashes: tuple[int, ...]  # by class, the classes that it could collide with, itself included

    @property
    def tractable(self) -> bool:
        states = math.prod(len(members) + 1 for members in self.classes)
        return len(self.classes) <= MOST_CLASSES and states <= MOST_STATES

    @property
    def polynomial(self) -> dict[Monomial, int]:
        return _polynomial(tuple(map(len, self.classes)), self.clashes)


def groups_of(subpattern: Subpattern, tails: int) -> list[TailGroup]:
    groups = []
    for members in components(subpattern.distinct, tails):
        alike: dict[object, list[int]] = {}
        for tail in bits(members):
            links = frozenset(
                (other, link.kind) for other, kinds in subpattern.links[tail].items() for link in kinds
            )
            alike.setdefault(
                (subpattern.roles[tail], links, subpattern.lower[tail], subpattern.upper[tail]), []
            ).append(tail)
        classes = list(alike.values())
        clashes = tuple(
            sum(
                1 << j
                for j, other in enumerate(classes)
                if i == j or subpattern.distinct[own[0]] >> other[0] & 1
            )
            for i, own in enumerate(classes)
        )
        groups.append(TailGroup(classes, clashes))
    return groups


@functools.lru_cache(maxsize=4096)
def _polynomial(sizes: tuple[int, ...], clashes: tuple[int, ...]) -> dict[Monomial, int]:
    """Sum over the block of tails that share the first tail's vertex, with its Moebius coefficient."""
    if not any(sizes):
        return {(): 1}
    first = next(index for index, size in enumerate(sizes) if size)
    others = [size - 1 if index == first else size for index, size in enumerate(sizes)]
    total: Counter[Monomial] = Counter()
    for joining in itertools.product(*(range(size + 1) for size in others)):
        classes = 1 << first | sum(1 << index for index, count in enumerate(joining) if count)
        if all(classes & ~clashes[index] == 0 for index in bits(classes)):
            ways = math.prod(map(math.comb, others, joining))
            coefficient = ways * (-1) ** sum(joining) * math.factorial(sum(joining))
            rest = tuple(size - count for size, count in zip(others, joining, strict=True))
            for monomial, factor in _polynomial(rest, clashes).items():
                total[tuple(sorted((*monomial, classes)))] += coefficient * factor
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def expanded(subpattern: Subpattern, groups: list[TailGroup]) -> list[tuple[int, Subpattern]]:
    """One subpattern per monomial, its tails free to collide: their counts add up to the subpattern's."""
    tails = sum(1 << tail for group in groups for members in group.classes for tail in members)
    free, terms = subpattern.relaxed(tails, tails), []
    for choice in itertools.product(*(group.polynomial.items() for group in groups)):
        term, kept = free, subpattern.vertices & ~tails
        for group, (monomial, _) in zip(groups, choice, strict=True):
            unused = [list(members) for members in group.classes]
            for classes in monomial:
                first, *others = (unused[index].pop() for index in bits(classes))
                kept |= 1 << first
                for other in others:
                    term = term.merged(first, other)
        terms.append((math.prod(coefficient for _, coefficient in choice), term.within(kept)))
    return terms
