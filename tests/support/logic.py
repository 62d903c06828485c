"""The oracle's own expressions, and their values under three-valued logic. None is null, and unknown."""

import decimal
import operator
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Constant:
    value: Any
    kind: type = field(init=False, repr=False)  # 1, 1.0 and true are written differently

    def __post_init__(self):
        object.__setattr__(self, "kind", type(self.value))


@dataclass(frozen=True)
class Attribute:
    element: str
    name: str | None  # None is the element itself, as in `a <> b`


@dataclass(frozen=True)
class Operation:
    operator: str
    operands: tuple  # of IN: the subject, and then the items


def apply(name, *operands):
    """An operation, in which a plain value stands for a constant."""
    trees = Constant | Attribute | Operation
    return Operation(name, tuple(one if isinstance(one, trees) else Constant(one) for one in operands))


COMPARISONS = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
TEXT_TESTS = {"STARTS WITH": str.startswith, "ENDS WITH": str.endswith, "CONTAINS": operator.contains}
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
NULL_IF_ANY_IS = {**COMPARISONS, **TEXT_TESTS, **ARITHMETIC, "NOT": operator.not_}


def without_nan(value):
    return None if value != value else value


def _any(truths):
    return True if True in truths else None if None in truths else False


def _all(truths):
    return False if False in truths else None if None in truths else True


def value_of(expression, records):
    """`records` gives each element's vertex or row, as a dict."""
    if isinstance(expression, Constant):
        return expression.value
    if isinstance(expression, Attribute):
        record = records[expression.element]
        if expression.name is None:
            return record["id"] if "id" in record else record["row"]
        return without_nan(record[expression.name])
    values = [value_of(operand, records) for operand in expression.operands]
    match expression.operator:
        case "IS NULL":
            return values[0] is None
        case "AND":
            return _all(values)
        case "OR":
            return _any(values)
        case "IN":
            subject, *items = values
            return _any([None if None in (subject, item) else bool(subject == item) for item in items])
        case name:
            if any(value is None for value in values):
                return None
            with decimal.localcontext(prec=100):
                result = NULL_IF_ANY_IS[name](*values)  # NumPy rounds a number that meets a float32
            return bool(result) if isinstance(result, np.bool_) else without_nan(result)


def holds(expression, records):
    return value_of(expression, records) is True


def elements_of(expression):
    if isinstance(expression, Operation):
        return set().union(*map(elements_of, expression.operands))
    return {expression.element} if isinstance(expression, Attribute) else set()


def said_of(expression, element):
    """A condition on one element, moved to another."""
    if isinstance(expression, Operation):
        return Operation(expression.operator, tuple(said_of(one, element) for one in expression.operands))
    return Attribute(element, expression.name) if isinstance(expression, Attribute) else expression


def conjuncts(expression):
    if isinstance(expression, Operation) and expression.operator == "AND":
        return [part for operand in expression.operands for part in conjuncts(operand)]
    return [expression]
