"""Expressions as text, with just the parentheses that they need to parse back to the same tree."""

import datetime
import decimal
import math
from collections.abc import Sequence

from gpm.language.expressions import (
    COMPARISONS,
    IN_PARAMETER,
    SELF,
    TEXT_TESTS,
    TIME_FUNCTIONS,
    Attribute,
    Constant,
    Element,
    Expression,
    Operation,
    Parameter,
    Value,
    ValueList,
)
from gpm.language.syntax import backticked, quoted, string
from gpm.language.times import duration_text

# How tightly the operators bind, as in Cypher.
OR, AND, NOT, COMPARISON, TEST, SUM, PRODUCT, ATOM = range(8)
LEVELS = {
    "OR": OR,
    "AND": AND,
    "NOT": NOT,
    **dict.fromkeys(COMPARISONS, COMPARISON),
    **dict.fromkeys((*TEXT_TESTS, "IN", IN_PARAMETER, "IS NULL"), TEST),
    "+": SUM,
    "-": SUM,
    "*": PRODUCT,
}
WORD_VALUES: dict[str, Value] = {"true": True, "false": False, "null": None, "infinity": math.inf}
_RESERVED = {*WORD_VALUES, "not", "case", "exists", "distinct"}


def value_text(value: Value) -> str:
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, str):
        return string(value)
    if isinstance(value, datetime.datetime):
        return f'datetime("{value.isoformat()}")'
    if isinstance(value, datetime.date):
        return f'date("{value.isoformat()}")'
    if isinstance(value, datetime.timedelta):
        return f'duration("{duration_text(value)}")'
    if isinstance(value, decimal.Decimal):
        return f"{value:f}"
    return repr(value).replace("inf", "Infinity")


def _items_text(items: ValueList) -> str:
    """A long list mostly has one type, and nothing to escape."""
    if items.kinds <= {int, float}:
        return ", ".join(map(repr, items.values)).replace("inf", "Infinity")
    whole = "".join(map(str, items.values)) if items.kinds == {str} else ""
    if whole and string(whole) == f'"{whole}"':
        return ", ".join(f'"{text}"' for text in items.values)
    return ", ".join(map(value_text, items.values))


def _element_text(name: str) -> str:
    """In an expression, other quotes than backticks make text, and digits make a number."""
    plain = quoted(name) == name and not name[0].isdigit() and name.lower() not in _RESERVED
    return name if plain else backticked(name)


def column_name(value: Element | Attribute | None, function: str = "", quoting: bool = False) -> str:
    """Of a column of RETURN that has no AS. With `quoting`, its text."""
    if value is None or quoting:
        text = "*" if value is None else expression_text(value)
    else:
        text = value.name if isinstance(value, Element) else f"{value.element}.{value.name}"
    return f"{function}({text})" if function else text


def expression_text(expression: Expression, least: int = OR) -> str:
    """In parentheses if it binds less tightly than the level `least`. SELF's attributes stand bare."""
    match expression:
        case Constant(value):
            return value_text(value)
        case ValueList():
            return _items_text(expression)
        case Parameter(name):
            return "$" + quoted(name)
        case Element(name):
            return _element_text(name)
        case Attribute(element, name):
            return quoted(name) if element == SELF else f"{_element_text(element)}.{quoted(name)}"
    text, level = _operation_text(expression)
    return f"({text})" if level < least else text


def _operation_text(operation: Operation) -> tuple[str, int]:
    operator, operands = operation.operator, operation.operands
    if operator in TIME_FUNCTIONS:
        if len(operands) == 1:
            return f"{operator}({expression_text(operands[0])})", ATOM
        keys = [key.value for key in operands[::2] if isinstance(key, Constant)]
        entries = [f"{key}: {expression_text(one)}" for key, one in zip(keys, operands[1::2], strict=True)]
        return f"{operator}({{{', '.join(entries)}}})", ATOM
    level = LEVELS[operator]
    if operator == "NOT":
        match operands[0]:
            case Operation("IS NULL", (subject,)):
                return f"{expression_text(subject, SUM)} IS NOT NULL", TEST
        return f"NOT {expression_text(operands[0], NOT)}", level
    first = expression_text(operands[0], level if level >= SUM else level + 1)
    if operator == "IS NULL":
        return f"{first} IS NULL", level
    if operator == "IN":
        return f"{first} IN [{', '.join(map(expression_text, operands[1:]))}]", level
    joint = " IN " if operator == IN_PARAMETER else f" {operator} "
    return joint.join([first, *(expression_text(one, level + 1) for one in operands[1:])]), level


def conjunction_text(conditions: Sequence[Expression]) -> str:
    return " AND ".join(expression_text(one, NOT if len(conditions) > 1 else OR) for one in conditions)
