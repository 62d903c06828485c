"""Conditions and `RETURN` clauses, as immutable trees. They know nothing of any graph's columns or types."""

import datetime
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

SELF = ""  # in a condition on one element, that element; so equal conditions on two elements are equal

COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")
ARITHMETIC = ("+", "-", "*")
TEXT_TESTS = ("STARTS WITH", "ENDS WITH", "CONTAINS")
# These operators wait for a parameter, and are gone once a pattern has been given its parameters.
IN_PARAMETER = "IN $"  # the subject, and the Parameter that holds the list
TIME_FUNCTIONS = ("date", "datetime", "duration")  # one argument, or the keys and values of a map in turn

Value = bool | int | float | str | datetime.date | datetime.datetime | datetime.timedelta | None


@dataclass(frozen=True)
class Constant:
    value: Value
    kind: type = field(init=False, repr=False)  # or 1, 1.0 and true would be one constant

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", type(self.value))


@dataclass(frozen=True)
class Parameter:
    """`$name`. None is left once a pattern has been given its parameters."""

    name: str


@dataclass(frozen=True)
class Element:
    """A vertex or an edge itself, as in `a <> b` or `RETURN a`."""

    name: str


@dataclass(frozen=True)
class Attribute:
    element: str
    name: str


@dataclass(frozen=True)
class Operation:
    """With two operands: one of COMPARISONS, ARITHMETIC or TEXT_TESTS. `-x` is `0 - x`.

    With one: NOT, and IS NULL. With two or more: AND and OR. IN has its subject, and then the list's items.
    """

    operator: str
    operands: tuple["Expression", ...]


Expression = Constant | Parameter | Element | Attribute | Operation
Conditions = frozenset[Expression]  # all must be true

NO_CONDITIONS: Conditions = frozenset()


class EdgeDetail(NamedTuple):
    """What a required edge has beside its ends, direction and labels."""

    conditions: Conditions = NO_CONDITIONS  # on this edge alone; of a path, on each of its edges
    name: str | None = None  # kept only if something refers to the edge, or it is a path
    bound: bool = False
    lengths: tuple[int, int] | None = None  # of a path: the fewest and the most edges


class Column(NamedTuple):
    name: str
    value: Element | Attribute | None  # None is `count(*)`


class Returning(NamedTuple):
    columns: tuple[Column, ...]
    distinct: bool = False
    limit: int | Parameter | None = None


def leaves(expression: Expression) -> Iterator[Expression]:
    if isinstance(expression, Operation):
        for operand in expression.operands:
            yield from leaves(operand)
    else:
        yield expression


def elements_of(expression: Expression) -> set[str]:
    """The names of the vertices and edges that it speaks of."""
    return {
        leaf.name if isinstance(leaf, Element) else leaf.element
        for leaf in leaves(expression)
        if isinstance(leaf, Element | Attribute)
    }


def with_leaves(expression: Expression, change: Callable[[Any], Expression]) -> Expression:
    if isinstance(expression, Operation):
        return Operation(expression.operator, tuple(with_leaves(one, change) for one in expression.operands))
    return change(expression)


def about(expression: Expression, element: str) -> Expression:
    """An expression of one element, said of another."""

    def moved(leaf: Expression) -> Expression:
        if isinstance(leaf, Attribute):
            return Attribute(element, leaf.name)
        return Element(element) if isinstance(leaf, Element) else leaf

    return with_leaves(expression, moved)


def conjuncts(expression: Expression) -> Iterator[Expression]:
    """What its outermost ANDs join."""
    if isinstance(expression, Operation) and expression.operator == "AND":
        for operand in expression.operands:
            yield from conjuncts(operand)
    else:
        yield expression


def returned(returning: Returning | None) -> list[Expression]:
    """The columns' values, but for `count(*)`."""
    return [column.value for column in returning.columns if column.value is not None] if returning else []


def referenced(relations: Iterable[Expression], returning: Returning | None) -> set[str]:
    """The names of the vertices and edges that relations or RETURN speak of."""
    return {name for expression in (*relations, *returned(returning)) for name in elements_of(expression)}


def bound_by(conjunct: Expression) -> str | None:
    """The x of `x = x`, which is how text binds an edge that nothing else names."""
    match conjunct:
        case Operation("=", (Element(one), Element(other))) if one == other:
            return one
    return None
