"""Turns expressions into terms for the `Calculator`, whose numbers all fit 64 bits."""

import abc
import functools
from collections.abc import Callable

import numpy as np

from gpm.cuda_kernels.joining import LARGEST, SMALLEST
from gpm.engine.attributes.columns import ColumnFacts
from gpm.engine.attributes.evaluator import Evaluator, members_of
from gpm.engine.attributes.scaled import scale_of
from gpm.language.expressions import (
    ARITHMETIC,
    COMPARISONS,
    SELF,
    Attribute,
    Expression,
    Operation,
    ValueList,
    about,
    elements_of,
    leaves,
)
from gpm.language.types import EXACT, Type, type_of
from gpm.planner.joins.rules import IDENTITY, Field, Formula, Key, Members, Number, Term, is_float

UNKNOWN = Number(None)


def any_null(expression: Expression) -> Expression:
    """Where an exact number is null. It need not be worked out for that."""
    tests = [Operation("IS NULL", (leaf,)) for leaf in leaves(expression) if isinstance(leaf, Attribute)]
    return tests[0] if len(tests) == 1 else Operation("OR", tuple(tests))


class Terms(abc.ABC):
    """Subclasses say which parts of an expression are fields, and so are not taken apart.

    `strict` says that a null in some part fails the whole condition.
    """

    def __init__(self, facts_of: Callable[[Attribute], ColumnFacts], constants: Evaluator) -> None:
        self._facts_of, self._constant = facts_of, constants.constant

    @abc.abstractmethod
    def _is_field(self, expression: Operation) -> bool: ...

    @abc.abstractmethod
    def _field(self, expression: Expression, key: Key, strict: bool) -> Term: ...

    @abc.abstractmethod
    def range_of_field(self, field: Field) -> tuple[float, float]: ...

    @abc.abstractmethod
    def _by_order(self, comparison: Operation, strict: bool, scale: int | None) -> Term:
        """Of text; or with a scale, of exact numbers that could outgrow 64 bits."""

    def _type_of(self, expression: Expression) -> Type:
        return type_of(expression, lambda attribute: self._facts_of(attribute).type)

    def _scale_of(self, expression: Expression) -> int:
        return scale_of(expression, lambda attribute: self._facts_of(attribute).scale)

    def _term(self, expression: Expression, strict: bool) -> Term:
        """Of anything but a number or a time."""
        if self._type_of(expression) is Type.NULL:
            return UNKNOWN
        if not elements_of(expression):
            value = self._constant(expression)
            return UNKNOWN if value is None else Number(int(value))
        if not isinstance(expression, Operation) or self._is_field(expression):
            return self._field(expression, Key(about(expression, SELF)), strict)
        operator, (first, *others) = expression.operator, expression.operands
        if operator in COMPARISONS:
            return self._comparison(expression, strict)
        if operator == "IS NULL" and self._type_of(first) in EXACT:
            return self._term(any_null(first), strict=False)
        if others and isinstance(others[0], ValueList):
            return self._membership(first, others[0], strict)
        if operator == "IS NULL" and self._type_of(first) is Type.FLOAT:
            return Formula(operator, (self._float(first, strict=False),))
        if operator not in ("AND", "OR", "NOT", "IS NULL"):
            return UNKNOWN  # a test of text against what is always null
        return Formula(operator, tuple(self._term(one, strict=False) for one in expression.operands))

    def _scaled(self, expression: Expression, strict: bool, scale: int) -> Term:
        if not elements_of(expression):
            return Number(self._constant(expression, scale))
        if not isinstance(expression, Operation):
            return self._field(expression, Key(about(expression, SELF), scale=scale), strict)
        left, right = expression.operands
        own = self._scale_of(left)
        scales = (own, scale - own) if expression.operator == "*" else (scale, scale)
        return Formula(
            expression.operator,
            (self._scaled(left, strict, scales[0]), self._scaled(right, strict, scales[1])),
        )

    def _float(self, expression: Expression, strict: bool) -> Term:
        if not elements_of(expression):
            return Number(self._constant(expression, float))
        is_integer = self._type_of(expression) is Type.INTEGER
        if not isinstance(expression, Operation) or (is_integer and self._is_field(expression)):
            return self._field(expression, Key(about(expression, SELF), "float"), strict)
        if is_integer:  # it is exact, and becomes a float where it meets one
            return self._scaled(expression, strict, 0)
        return Formula(expression.operator, tuple(self._float(one, strict) for one in expression.operands))

    def _comparison(self, comparison: Operation, strict: bool) -> Term:
        operator, sides = comparison.operator, comparison.operands
        types = {self._type_of(side) for side in sides}
        if Type.NULL in types:
            return UNKNOWN
        if Type.TEXT in types:
            return self._by_order(comparison, strict, None)
        if not types <= EXACT:
            lower = self._float if Type.FLOAT in types else self._term
            return Formula(operator, tuple(lower(side, strict) for side in sides))
        scale = max(map(self._scale_of, sides))
        formula = Formula(operator, tuple(self._scaled(side, strict, scale) for side in sides))
        if types == {Type.INTEGER} or self._range_of(formula) is not None:
            return formula
        return self._by_order(comparison, strict, scale)

    def _membership(self, subject: Expression, items: ValueList, strict: bool) -> Term:
        its_type = self._type_of(subject)
        if not items.values:
            return Number(0)
        scale = self._scale_of(subject) if its_type in EXACT else 0
        lower = functools.partial(self._scaled, scale=scale) if its_type in EXACT else self._term
        term = self._float(subject, strict) if its_type is Type.FLOAT else lower(subject, strict)
        if term == UNKNOWN:
            return UNKNOWN
        members = np.asarray(members_of(items, its_type, scale), np.float64 if is_float(term) else np.int64)
        return Formula("IN", (term, Members(np.sort(members), items.has_null)))

    def _range_of(self, term: Term) -> tuple[int, int] | None:
        """Of an integer; None if it, or some part of the term, could outgrow 64 bits."""
        ends = [0, 1]
        if isinstance(term, Formula):
            ranges = [found for found in map(self._range_of, term.operands) if found is not None]
            if len(ranges) < len(term.operands):
                return None
            if term.operator == "UNLESS":
                return ranges[0]
            if term.operator in ARITHMETIC and not is_float(term):
                ends = [
                    {"+": a + b, "-": a - b, "*": a * b}[term.operator] for a in ranges[0] for b in ranges[1]
                ]
        elif isinstance(term, Number) and not is_float(term):
            ends = [int(term.value or 0)]
        elif isinstance(term, Field) and not is_float(term) and term.key != IDENTITY:
            ends = [int(end) for end in self.range_of_field(term)]
        return (min(ends), max(ends)) if min(ends) >= SMALLEST and max(ends) <= LARGEST else None
