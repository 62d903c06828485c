"""Fits a condition's constants to the columns that they meet, and checks its types.

    x.time >= "31/12/2024"     the text is read as the column's cells were
    x.amount <= 0.10           beside decimals, a number is exactly what was written
    x.score >= 0.7             beside float32, it is the nearest float32, and so is a sum or a product

Binding a condition twice changes nothing.
"""

import decimal
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpm.cuda_kernels.errors import PatternError
from gpm.engine.attributes.columns import ColumnFacts
from gpm.engine.attributes.scaled import EXACT_INTEGERS, exact_value, scale_of
from gpm.language.expressions import (
    ARITHMETIC,
    COMPARISONS,
    ORDERS,
    SINGLE,
    Attribute,
    Constant,
    Expression,
    Operation,
    ValueList,
    leaves,
    membership,
    with_leaves,
)
from gpm.language.parameters import plain_value
from gpm.language.syntax import shown
from gpm.language.types import NUMBERS, Mismatch, Type, check_condition, type_of
from gpm.partition.attributes import Doubt
from gpm.values.literals import values_of

LARGEST_DECIMAL = 1e70  # a greater float has too many digits, and stays a float
NULL = Constant(None)


def _attributes(expression: Expression) -> list[Attribute]:
    return [leaf for leaf in leaves(expression) if isinstance(leaf, Attribute)]


def _any_of(*options: Expression) -> Expression:
    return options[0] if len(options) == 1 else Operation("OR", options)


class Coercer:
    def __init__(self, facts_of: Callable[[Attribute], ColumnFacts], warn: Callable[[str], None]) -> None:
        self._facts, self._warn = facts_of, warn

    def _type_of(self, expression: Expression) -> Type:
        return type_of(expression, lambda attribute: self._facts(attribute).type)

    def bound(self, condition: Expression) -> Expression:
        """Raises PatternError unless it is a condition that these columns allow."""
        try:
            condition = self._condition(condition)
            check_condition(condition, lambda attribute: self._facts(attribute).type)
        except Mismatch as mismatch:
            advice = dict.fromkeys(self._advice(mismatch.expression))
            raise PatternError("; ".join([str(mismatch), *filter(None, advice)])) from None
        return condition

    def _advice(self, mismatched: Expression) -> Iterator[str]:
        with_text = any(map(self._is_text, leaves(mismatched)))
        for attribute in _attributes(mismatched):
            facts = self._facts(attribute)
            if facts.type is Type.TEXT:
                yield facts.remark
            elif facts.reading and with_text and len(_attributes(mismatched)) == 1:
                yield f"--type {attribute.name}=text keeps its cells as text"

    def _is_text(self, leaf: Expression) -> bool:
        return str in leaf.kinds if isinstance(leaf, ValueList) else self._type_of(leaf) is Type.TEXT

    def _condition(self, expression: Expression) -> Expression:
        if isinstance(expression, Attribute) and self._facts(expression).doubt is Doubt.BLANK:
            return NULL
        if not isinstance(expression, Operation) or expression.operator in (*ARITHMETIC, SINGLE):
            return expression
        operator, (first, *others) = expression.operator, expression.operands
        if operator in ("AND", "OR", "NOT"):
            return Operation(operator, tuple(map(self._condition, expression.operands)))
        if operator == "IN" and not isinstance(others[0], ValueList):
            equalities = (Operation("=", (first, item)) for item in others if not isinstance(item, Constant))
            constants = membership(first, [item for item in others if isinstance(item, Constant)])
            return _any_of(*map(self._condition, [constants, *equalities]))
        operands = (
            self._condition(one) if isinstance(one, Operation) else one for one in expression.operands
        )
        test = self._without_blanks(Operation(operator, tuple(operands)))
        self._weigh_doubts(test)
        test, tests_for_null = self._with_literals_read(test)
        if tests_for_null and operator != "IN":
            return tests_for_null[0]
        self._type_of(test)
        return _any_of(self._with_numbers_fitted(test), *tests_for_null)

    # Columns that were text

    def _without_blanks(self, test: Operation) -> Operation:
        """A column of nothing but `NA` is text beside text, and otherwise has no values."""

        def is_blank(leaf: Expression) -> bool:
            return isinstance(leaf, Attribute) and self._facts(leaf).doubt is Doubt.BLANK

        if not any(map(is_blank, leaves(test))):
            return test
        if any(self._is_text(leaf) for leaf in leaves(test) if not is_blank(leaf)):
            return test
        operands = (with_leaves(one, lambda leaf: NULL if is_blank(leaf) else leaf) for one in test.operands)
        return Operation(test.operator, tuple(operands))

    def _weigh_doubts(self, test: Operation) -> None:
        """Text that may be meant as numbers or times compares otherwise than those would."""
        if test.operator not in (*COMPARISONS, "IN"):
            return
        for side in test.operands:
            facts = self._facts(side) if isinstance(side, Attribute) else None
            if facts is None or facts.doubt in (Doubt.NONE, Doubt.GUESSED, Doubt.BLANK):
                continue
            if facts.doubt is Doubt.AMBIGUOUS and test.operator in ORDERS:
                raise PatternError(f"cannot apply {test.operator}: {facts.remark}")
            if facts.doubt is not Doubt.UNREAD or test.operator in ORDERS:
                self._warn(facts.remark)

    def _with_literals_read(self, test: Operation) -> tuple[Operation, list[Expression]]:
        """And if a literal is a word for null, the test that finds the cells which had such a word."""
        if test.operator not in (*COMPARISONS, "IN"):
            return test, []
        turned = isinstance(test.operands[0], Constant) and test.operator != "IN"
        column, literal = test.operands[:: -1 if turned else 1]
        if not isinstance(column, Attribute) or not isinstance(literal, Constant | ValueList):
            return test, []
        values = literal.values if isinstance(literal, ValueList) else (literal.value,)
        kinds = literal.kinds if isinstance(literal, ValueList) else {literal.kind}
        reading = self._facts(column).reading
        if reading is None or str not in kinds or (reading.style == "text" and not reading.nulls):
            return test, []
        try:
            read = list(map(plain_value, values_of(reading, [one for one in values if isinstance(one, str)])))
        except ValueError as misfit:
            if isinstance(misfit, PatternError):
                raise
            problem = f"{shown(str(misfit))} is not {self._facts(column).type.value}"
            raise Mismatch(f"{problem}, as the cells of column {shown(column.name)} are", test) from None
        is_null: Expression = Operation("IS NULL", (column,))
        if isinstance(literal, ValueList):
            kept = [one for one in values if not isinstance(one, str)] + [
                one for one in read if one is not None
            ]
            return Operation("IN", (column, ValueList(kept))), [is_null] * (None in read)
        if read == [None] and test.operator in ("=", "<>"):
            return test, [is_null if test.operator == "=" else Operation("NOT", (is_null,))]
        return Operation(test.operator, (column, Constant(read[0]))[:: -1 if turned else 1]), []

    # Numbers

    def _with_numbers_fitted(self, test: Operation) -> Expression:
        subject = test.operands[0]
        if self._type_of(subject) not in NUMBERS or any(self._is_null(one) for one in test.operands):
            return test
        columns = [self._facts(attribute) for attribute in _attributes(test)]
        constants: list[Any] = [leaf.value for leaf in leaves(test) if isinstance(leaf, Constant)]
        inexact = any(column.type is Type.FLOAT for column in columns) or any(
            abs(value) >= LARGEST_DECIMAL for value in constants
        )
        exact = not inexact and (
            any(column.type is Type.DECIMAL for column in columns)
            or any(
                isinstance(value, decimal.Decimal) and exact_value(value).denominator == 1
                for value in constants
            )
        )
        change = functools.partial(_converted, kind=decimal.Decimal if exact else float)
        sides = [with_leaves(side, change) for side in test.operands]
        if any(column.is_single for column in columns):
            sides, _ = self._in_singles(sides)
        if isinstance(sides[-1], ValueList) and self._type_of(sides[0]) is Type.INTEGER:
            return _among_integers(sides[0], sides[-1])
        if test.operator in COMPARISONS:
            sides = self._rounded(test.operator, *sides)
        return Operation(test.operator, tuple(sides))

    def _is_null(self, expression: Expression) -> bool:
        return not isinstance(expression, ValueList) and self._type_of(expression) is Type.NULL

    def _in_singles(self, operands: list[Expression]) -> tuple[list[Expression], bool]:
        """As in NumPy and SQL, constants follow float32, and any other column makes floats of 64 bits."""
        bound = [self._single(operand) for operand in operands]
        varying = [is_single for operand, is_single in bound if _attributes(operand)]
        if not (varying and all(varying)):
            return [operand for operand, _ in bound], False
        return [operand if is_single else _nearest_single(operand) for operand, is_single in bound], True

    def _single(self, expression: Expression) -> tuple[Expression, bool]:
        if not isinstance(expression, Operation):
            return expression, isinstance(expression, Attribute) and self._facts(expression).is_single
        if expression.operator == SINGLE:
            return expression, True
        operands, is_single = self._in_singles([*expression.operands])
        result = Operation(expression.operator, tuple(operands))
        return Operation(SINGLE, (result,)) if is_single else result, is_single

    def _rounded(self, operator: str, left: Expression, right: Expression) -> list[Expression]:
        """`cents <= 0.105` is `cents <= 0.10`. So a constant with many digits makes nothing overflow."""
        turned = isinstance(left, Constant)
        side, constant = (right, left) if turned else (left, right)
        if not isinstance(constant, Constant) or not isinstance(constant.value, float | decimal.Decimal):
            return [left, right]
        its_type = self._type_of(side)
        if its_type is Type.FLOAT or (
            isinstance(constant.value, float) and abs(constant.value) >= EXACT_INTEGERS
        ):
            return [left, right]
        scale = scale_of(side, lambda attribute: self._facts(attribute).scale)
        units = exact_value(constant.value) * 10**scale
        if operator in ORDERS or units.denominator == 1:
            units = math.ceil(units) if (operator in ("<", ">=")) != turned else math.floor(units)
        else:  # still between the same two values
            units, scale = math.floor(units) * 10 + 5, scale + 1
        fits = scale == 0 and abs(units) < EXACT_INTEGERS
        constant = Constant(units if fits else decimal.Decimal(f"{units}e-{scale}"))
        return [constant, side] if turned else [side, constant]


def _converted(leaf: Expression, kind: type) -> Expression:
    """A constant with a fraction, as a float or a decimal."""
    if isinstance(leaf, Constant) and isinstance(leaf.value, float | decimal.Decimal):
        return Constant(kind(str(leaf.value)))
    return leaf


def _among_integers(subject: Expression, items: ValueList) -> Expression:
    """An integer that meets a float becomes one, but not beside the list's other items."""
    if float not in items.kinds:
        return Operation("IN", (subject, items))
    floats, others = (
        [one for one in items.values if isinstance(one, float) == wanted] for wanted in (True, False)
    )
    as_float = Operation("*", (subject, Constant(1.0)))
    return _any_of(
        Operation("IN", (subject, ValueList(others))), Operation("IN", (as_float, ValueList(floats)))
    )


def _singles(values: Any) -> list[float]:
    """A number beyond the range of float32 stays as it is."""
    doubles = np.array(values, np.float64)
    with np.errstate(all="ignore"):
        singles = doubles.astype(np.float32)
    return np.where(np.isinf(singles) | (singles == 0), doubles, singles).tolist()


def _nearest_single(constant: Expression) -> Expression:
    if isinstance(constant, ValueList):
        return ValueList(_singles(constant.present) + [None] * constant.has_null)
    return (
        Constant(*_singles([constant.value]))
        if isinstance(constant, Constant)
        else Operation(SINGLE, (constant,))
    )
