"""The types of conditions. Whatever passes here can be evaluated without another check."""

import datetime
import decimal
import enum
import functools
from collections.abc import Callable
from typing import NoReturn

from gpm.cuda_kernels.errors import PatternError
from gpm.language.expressions import (
    ARITHMETIC,
    COMPARISONS,
    ORDERS,
    SINGLE,
    TEXT_TESTS,
    Attribute,
    Constant,
    Element,
    Expression,
    Operation,
    ValueList,
    elements_of,
)
from gpm.language.syntax import shown


class Type(enum.Enum):
    """Each value is what a message calls it."""

    NULL = "null"
    BOOLEAN = "true or false"
    INTEGER = "an integer"
    DECIMAL = "a decimal"
    FLOAT = "a number"
    TEXT = "text"
    TIME = "a date or time"
    DURATION = "a duration"
    ELEMENT = "a vertex or edge"
    OTHER = "of a type that conditions cannot use"


TypeOf = Callable[[Attribute], Type]

NUMBERS = {Type.INTEGER, Type.DECIMAL, Type.FLOAT}
EXACT = {Type.INTEGER, Type.DECIMAL, Type.TIME, Type.DURATION}
ITEMS_DESCRIBED = 4
_OF_CONSTANTS = {
    type(None): Type.NULL,
    bool: Type.BOOLEAN,
    int: Type.INTEGER,
    float: Type.FLOAT,
    decimal.Decimal: Type.DECIMAL,
    str: Type.TEXT,
    datetime.date: Type.TIME,
    datetime.timedelta: Type.DURATION,
}
_RESULTS = {
    (Type.TEXT, "+", Type.TEXT): Type.TEXT,
    (Type.TIME, "+", Type.DURATION): Type.TIME,
    (Type.DURATION, "+", Type.TIME): Type.TIME,
    (Type.TIME, "-", Type.DURATION): Type.TIME,
    (Type.TIME, "-", Type.TIME): Type.DURATION,
    (Type.DURATION, "+", Type.DURATION): Type.DURATION,
    (Type.DURATION, "-", Type.DURATION): Type.DURATION,
    (Type.DURATION, "*", Type.INTEGER): Type.DURATION,
    (Type.INTEGER, "*", Type.DURATION): Type.DURATION,
}
_ADVICE = {
    frozenset({Type.TIME, Type.TEXT}): '; write a time as date("2024-01-31") or datetime("2024-01-31T12:00")',
    frozenset({Type.DURATION, Type.INTEGER}): '; write a duration as duration("P3D")',
    frozenset({Type.TIME, Type.INTEGER}): "; times go with date(...), datetime(...) and duration(...)",
}


class Mismatch(PatternError):
    """The parts of an expression do not go together."""

    def __init__(self, message: str, expression: Expression) -> None:
        super().__init__(message)
        self.expression = expression


def described(expression: Expression) -> str:
    """For a message, so that it names the columns."""
    if isinstance(expression, ValueList):
        first = [described(Constant(value)) for value in expression.values[:ITEMS_DESCRIBED]]
        return f"[{', '.join(first + ['...'] * (len(expression.values) > len(first)))}]"
    if isinstance(expression, Operation) and expression.operator == SINGLE:
        return described(expression.operands[0])
    if isinstance(expression, Operation):
        parts = [
            f"({described(one)})" if isinstance(one, Operation) else described(one)
            for one in expression.operands
        ]
        return (
            f" {expression.operator} ".join(parts) if len(parts) > 1 else f"{expression.operator} {parts[0]}"
        )
    if isinstance(expression, Attribute):
        return f"column {shown(expression.name)}" + (
            f" of {shown(expression.element)}" if expression.element else ""
        )
    if isinstance(expression, Constant):
        return shown(expression.value) if isinstance(expression.value, str) else str(expression.value)
    return shown(expression.name)


@functools.cache
def _type_of_constants(own: type) -> Type:
    return next(found for kind, found in _OF_CONSTANTS.items() if issubclass(own, kind))


def type_of(expression: Expression, of_column: TypeOf) -> Type:
    """Raises PatternError if its parts do not go together."""
    if isinstance(expression, Constant):
        return _type_of_constants(expression.kind)
    if isinstance(expression, Attribute):
        return of_column(expression)
    if isinstance(expression, Element):
        return Type.ELEMENT
    assert not isinstance(expression, ValueList)
    if not isinstance(expression, Operation):
        raise PatternError(f"the parameter ${expression.name} has no value")
    operator, operands = expression.operator, expression.operands
    if operator in ("AND", "OR", "NOT"):
        for operand in operands:
            check_condition(operand, of_column)
        return Type.BOOLEAN
    if isinstance(operands[-1], ValueList):
        operands = (operands[0], *operands[-1].samples)
    types = [type_of(operand, of_column) for operand in operands]
    if operator == SINGLE:
        return Type.FLOAT
    if operator in ARITHMETIC:
        return _result(expression, *types)
    for operand, its_type in zip(operands[1:], types[1:], strict=True):
        _check_comparison(
            Operation("=" if operator == "IN" else operator, (operands[0], operand)), types[0], its_type
        )
    return Type.BOOLEAN


def check_condition(expression: Expression, of_column: TypeOf) -> None:
    found = type_of(expression, of_column)
    if found not in (Type.BOOLEAN, Type.NULL):
        raise Mismatch(
            f"{described(expression)} is {found.value}, but a condition must be true or false", expression
        )


def _refuse(operation: Operation, left: Type, right: Type) -> NoReturn:
    one, other = map(described, operation.operands)
    raise Mismatch(
        f"cannot apply {operation.operator} to {one}, which is {left.value}, "
        f"and {other}, which is {right.value}" + _ADVICE.get(frozenset({left, right}), ""),
        operation,
    )


def _result(operation: Operation, left: Type, right: Type) -> Type:
    if Type.NULL in (left, right):
        return Type.NULL
    if {left, right} <= NUMBERS:
        return next(widest for widest in (Type.FLOAT, Type.DECIMAL, Type.INTEGER) if widest in (left, right))
    if right is Type.DURATION and operation.operator == "-" and operation.operands[0] == Constant(0):
        return Type.DURATION
    if (left, operation.operator, right) not in _RESULTS:
        _refuse(operation, left, right)
    if left is Type.TEXT:
        _check_one_elements_text(operation)
    return _RESULTS[left, operation.operator, right]


def _check_comparison(operation: Operation, left: Type, right: Type) -> None:
    types = {left, right} - {Type.NULL}
    if operation.operator in TEXT_TESTS:
        comparable = types <= {Type.TEXT}
    else:
        assert operation.operator in COMPARISONS
        comparable = types <= NUMBERS or (len(types) == 1 and Type.OTHER not in types)
    if not comparable:
        _refuse(operation, left, right)
    of_ids = all(isinstance(one, Attribute) and one.name == "id" for one in operation.operands)
    if left is right is Type.TEXT and operation.operator not in ("=", "<>", *(ORDERS if of_ids else ())):
        _check_one_elements_text(operation)


def _check_one_elements_text(operation: Operation) -> None:
    if len(elements_of(operation)) > 1:
        raise Mismatch(
            f"the text of two elements can be compared only by = and <>, unlike in {described(operation)}",
            operation,
        )
