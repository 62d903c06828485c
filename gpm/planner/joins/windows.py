"""Turns a condition on the difference of two floats into a bound on each, so that a join takes a slice.

Integers have `gaps_in`, but floats round, and terms cannot simply change sides. So each operation around
a field is undone in turn, by an operator that gives the very last value to pass.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from gpm.language.expressions import SINGLE
from gpm.planner.joins.rules import (
    MIRRORED,
    MOST_CHAINED,
    Comparison,
    Field,
    Formula,
    Number,
    Rule,
    Term,
    fields_of,
    is_float,
)

MODERATE = 1e30  # sums of smaller numbers overflow no float, not even one of 32 bits
UPPER, LOWER = 1, -1


class Window(NamedTuple):
    """`first - second <= gap`, near enough for the planner. The two bounds lose no match."""

    gap: float
    upper: Comparison  # of the first field, given the second
    lower: Comparison  # of the second, given the first
    links: int = 1  # the stated windows that it follows from


Windows = dict[tuple[Field, Field], Window]


def _summands(term: Term, sign: int = 1) -> list[tuple[int, Term]]:
    if not isinstance(term, Formula) or term.operator not in ("+", "-", SINGLE) or not is_float(term):
        return [(sign, term)]
    first, *second = term.operands
    second_sign = -sign if term.operator == "-" else sign
    return _summands(first, sign) + [summand for one in second for summand in _summands(one, second_sign)]


def _negated(term: Term) -> Term:
    if isinstance(term, Number):
        return Number(-float(term.value or 0))
    return Formula("-", (Number(0.0), term))


def _bound(field: Field, left: Term, operator: str, right: Term, gap: float) -> Comparison:
    """Solves `left operator right` for a field that stands in it once."""
    if field not in fields_of(left):
        left, operator, right = right, MIRRORED[operator], left
    side, addend = UPPER if operator in ("<", "<=") else LOWER, 0
    if operator in ("<", ">") and left == field:
        addend = -side  # a float's key is next to that of the next float
    elif operator in ("<", ">"):
        right = Formula("NEXT", (right, Number(-side)))
    (other,) = {*fields_of(left), *fields_of(right)} - {field}
    while isinstance(left, Formula):
        if left.operator == SINGLE:
            left, right = left.operands[0], Formula("UNROUNDED", (right, Number(side)))
            continue
        inner, beside = left.operands
        if field not in fields_of(inner):
            inner, beside = beside, inner
            if left.operator == "-":
                side, right = -side, _negated(right)
        subtrahend = _negated(beside) if left.operator == "+" else beside
        left, right = inner, Formula("MINUEND", (subtrahend, right, Number(side)))
    return Comparison(field, "<=" if side == UPPER else ">=", right, addend, (other, side * gap))


def windows_in(formula: Term) -> Windows:
    """What it says, if it only bounds the difference of two elements' floats; otherwise nothing."""
    if not isinstance(formula, Formula) or formula.operator not in ("<", "<=", "=", ">=", ">"):
        return {}
    windows, (left, right) = {}, formula.operands
    for operator in ("<=", ">=") if formula.operator == "=" else (formula.operator,):
        sign = 1 if operator in ("<", "<=") else -1
        summands = _summands(left, sign) + _summands(right, -sign)
        numbers = [
            own * term.value for own, term in summands if isinstance(term, Number) and term.value is not None
        ]
        fields = {own: term for own, term in summands if isinstance(term, Field) and is_float(term)}
        if len(fields) != 2 or len(numbers) != len(summands) - 2 or sum(map(abs, numbers)) >= MODERATE:
            return {}
        first, second, gap = fields[1], fields[-1], -float(sum(numbers))
        if first.element == second.element:
            return {}
        upper, lower = (_bound(one, left, operator, right, gap) for one in (first, second))
        windows[first, second] = Window(gap, upper, lower)
    return windows


def _substituted(term: Term, field: Field, replacement: Term) -> Term:
    if isinstance(term, Formula):
        return Formula(term.operator, tuple(_substituted(one, field, replacement) for one in term.operands))
    return replacement if term == field else term


def _joined(one: Window, other: Window) -> Window:
    """Across the field that they share. Each bound rises with its operand, so one may stand in the other."""
    first, middle, last, gap = one.upper.field, one.lower.field, other.lower.field, one.gap + other.gap
    upper = _substituted(one.upper.other, middle, other.upper.other)
    lower = _substituted(other.lower.other, middle, one.lower.other)
    return Window(
        gap,
        Comparison(first, "<=", upper, 0, (last, gap)),
        Comparison(last, ">=", lower, 0, (first, -gap)),
        one.links + other.links,
    )


def chained_windows(stated: Windows) -> Windows:
    """With all that follows, as `chained` does for integers."""
    fields, closed = list(dict.fromkeys(itertools.chain(*stated))), dict(stated)
    for middle in fields if len(fields) <= MOST_CHAINED else ():
        before = [(first, window) for (first, second), window in closed.items() if second == middle]
        after = [(second, window) for (first, second), window in closed.items() if first == middle]
        for (first, one), (last, other) in itertools.product(before, after):
            tighter = (first, last) not in closed or one.gap + other.gap < closed[first, last].gap
            if first.element != last.element and tighter and one.links + other.links < len(fields):
                closed[first, last] = _joined(one, other)
    return closed


def rules_of_windows(windows: Windows, formula: Term | None) -> Iterator[Rule]:
    """Without a `formula` that they amount to, they only narrow the search."""
    for (first, second), window in windows.items():
        yield Rule(
            formula, (window.upper, window.lower), (first, second), 1 << first.element | 1 << second.element
        )
