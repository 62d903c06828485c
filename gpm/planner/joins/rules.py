"""Conditions between elements, in terms of the keys that tokens carry."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Union

from gpm.language.expressions import SELF, SINGLE, Element, Expression
from gpm.pattern.masks import mask_of

MOST_CHAINED = 48  # fields; working out what their differences imply takes cubic time
MIRRORED = {"=": "=", "<>": "<>", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


class Key(NamedTuple):
    """An int64 for each vertex or edge.

    Text, and exact numbers beyond 64 bits, are numbered in order together with their `peers`: (owner,
    expression).
    """

    expression: Expression  # of SELF
    form: Literal["integer", "float", "numbered"] = "integer"
    scale: int | None = None  # of an exact number: it counts tenths at 1, hundredths at 2
    peers: tuple[tuple[str, Expression], ...] = ()


IDENTITY = Key(Element(SELF))  # a vertex's position, or an edge's number


class Field(NamedTuple):
    element: int
    key: Key = IDENTITY


class Number(NamedTuple):
    value: int | float | None  # true and false are 1 and 0


@dataclass(frozen=True, eq=False)
class Members:
    """The list after IN."""

    values: Any  # a sorted array
    has_null: bool


class Formula(NamedTuple):
    """An operator of conditions.py, or one of these. A side is 1 for an upper bound, and -1 for a lower.

    UNLESS(a, b)                     a, but null where b is 1
    NEXT(a, side)                    the next float on that side
    UNROUNDED(limit, side)           the last float that is within the limit once it is rounded to 32 bits
    MINUEND(subtrahend, limit, side) the last float whose rounded difference is within the limit
    """

    operator: str
    operands: tuple["Term", ...]


Term = Union[Field, Number, Members, Formula]  # noqa: UP007


class Comparison(NamedTuple):
    """`field operator other + addend`: what the kernel can check itself, given the other side."""

    field: Field
    operator: str
    other: Term
    addend: int = 0
    roughly: tuple[Field, float] | None = (
        None  # of floats: a field and an addend that come near the other side
    )

    @property
    def base(self) -> tuple[Term, float]:
        return self.roughly or (self.other, self.addend)

    @property
    def bounds_below(self) -> bool:
        return self.operator in (">", ">=", "=")

    @property
    def bounds_above(self) -> bool:
        return self.operator in ("<", "<=", "=")


class Rule(NamedTuple):
    formula: Term | None  # None if other rules imply it, so that it only narrows the search
    comparisons: tuple[Comparison, ...]  # each says the same
    fields: tuple[Field, ...]
    elements: int  # a mask


def fields_of(term: Term) -> Iterator[Field]:
    if isinstance(term, Field):
        yield term
    elif isinstance(term, Formula):
        for operand in term.operands:
            yield from fields_of(operand)


def is_float(term: Term) -> bool:
    if isinstance(term, Field):
        return term.key.form == "float"
    if isinstance(term, Number):
        return isinstance(term.value, float)
    if isinstance(term, Members) or term.operator in (SINGLE, "NEXT", "UNROUNDED", "MINUEND"):
        return not isinstance(term, Members)
    return term.operator in ("+", "-", "*", "UNLESS") and any(map(is_float, term.operands))


def rule_of(formula: Term) -> Rule:
    comparisons = []
    if isinstance(formula, Formula) and formula.operator in MIRRORED:
        left, right = formula.operands
        for field, operator, other in (
            (left, formula.operator, right),
            (right, MIRRORED[formula.operator], left),
        ):
            if isinstance(field, Field) and (is_float(field) or not is_float(other)):
                comparisons.append(Comparison(field, operator, other))
    fields = tuple(dict.fromkeys(fields_of(formula)))
    return Rule(formula, tuple(comparisons), fields, mask_of(field.element for field in fields))


def _linear(term: Term) -> dict[Field | None, int] | None:
    """The coefficients of a sum of integer fields, the constant under None; None if it is no such sum."""
    if is_float(term) or isinstance(term, Members):
        return None
    if isinstance(term, Field):
        return {term: 1}
    if isinstance(term, Number):
        return None if term.value is None else {None: int(term.value)}
    if term.operator not in ("+", "-"):
        return None
    total, other = map(_linear, term.operands)
    if total is None or other is None:
        return None
    for field, coefficient in other.items():
        total[field] = total.get(field, 0) + (coefficient if term.operator == "+" else -coefficient)
    return total


Gaps = dict[tuple[Field, Field], int]  # the most by which the first field may exceed the second


def gaps_in(formula: Term) -> Gaps:
    """What it says, if it only bounds the difference of two elements' integers; otherwise nothing."""
    if not isinstance(formula, Formula) or formula.operator not in ("<", "<=", "=", ">=", ">"):
        return {}
    difference = _linear(Formula("-", formula.operands)) or {}
    constant = difference.pop(None, 0)
    by_sign = {coefficient: field for field, coefficient in difference.items() if field is not None}
    if len(difference) != 2 or by_sign.keys() != {1, -1} or by_sign[1].element == by_sign[-1].element:
        return {}
    gaps, margin = {}, 1 if formula.operator in ("<", ">") else 0
    if formula.operator in ("<", "<=", "="):
        gaps[by_sign[1], by_sign[-1]] = -constant - margin
    if formula.operator in (">", ">=", "="):
        gaps[by_sign[-1], by_sign[1]] = constant - margin
    return gaps


def chained(gaps: Gaps) -> Gaps:
    """With all that follows. `x < y < z <= x + 3` gives `y < x + 3`, and so a window for y."""
    fields, closed = list(dict.fromkeys(itertools.chain(*gaps))), dict(gaps)
    for middle in fields if len(fields) <= MOST_CHAINED else ():
        before = [(first, gap) for (first, second), gap in closed.items() if second == middle]
        after = [(second, gap) for (first, second), gap in closed.items() if first == middle]
        for (first, one), (last, other) in itertools.product(before, after):
            if first != last and one + other < closed.get((first, last), math.inf):
                closed[first, last] = one + other
    return closed


def rules_of_gaps(stated: Gaps, closed: Mapping[tuple[Field, Field], int], largest: int) -> Iterator[Rule]:
    """Gaps beyond `largest` could overflow, so those that are only implied are left out."""
    for (first, second), gap in closed.items():
        if abs(gap) > largest:
            if (first, second) not in stated:
                continue
            gap = stated[first, second]
        if first.element != second.element:
            formula = Formula("<=", (first, Formula("+", (second, Number(gap)))))
            yield Rule(
                formula if (first, second) in stated else None,
                (Comparison(first, "<=", second, gap), Comparison(second, ">=", first, -gap)),
                (first, second),
                1 << first.element | 1 << second.element,
            )
