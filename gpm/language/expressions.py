"""Conditions and `RETURN` clauses, as immutable trees. They know nothing of any graph's columns or types."""

import datetime
import decimal
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

SELF = ""  # in a condition on one element, that element; so equal conditions on two elements are equal

ORDERS = ("<", "<=", ">", ">=")
COMPARISONS = ("=", "<>", *ORDERS)
ARITHMETIC = ("+", "-", "*")
TEXT_TESTS = ("STARTS WITH", "ENDS WITH", "CONTAINS")
# These operators wait for a parameter, and are gone once a pattern has been given its parameters.
IN_PARAMETER = "IN $"  # the subject, and the Parameter that holds the list
TIME_FUNCTIONS = ("date", "datetime", "duration")  # one argument, or the keys and values of a map in turn
SINGLE = "float32"  # rounds its operand to 32 bits. It comes from a column's type, and is in no pattern

# A number is a Decimal only if no int64 or float prints as it was written.
Value = bool | int | float | decimal.Decimal | str | datetime.date | datetime.timedelta | None


@dataclass(frozen=True)
class Constant:
    value: Value
    kind: type = field(init=False, repr=False)  # or 1, 1.0 and true would be one constant

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", type(self.value))


class ValueList:
    """The constants after IN. There may be millions, so they are one leaf, and hashed once."""

    def __init__(self, values: Iterable[Value]) -> None:
        self.values = tuple(values)
        self.kinds = frozenset(map(type, self.values))
        self.has_null = type(None) in self.kinds
        self._hash = hash(self.values)

    @functools.cached_property
    def present(self) -> Sequence[Value]:
        return [value for value in self.values if value is not None] if self.has_null else self.values

    @functools.cached_property
    def samples(self) -> list[Constant]:
        """The first item of each kind."""
        firsts = (
            next(i for i, value in enumerate(self.values) if type(value) is kind) for kind in self.kinds
        )
        return [Constant(self.values[first]) for first in sorted(firsts)]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ValueList) or (self.values, self.kinds) != (other.values, other.kinds):
            return False
        return self is other or list(map(type, self.values)) == list(map(type, other.values))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueList, (self.values,)  # another process hashes text otherwise

    def __repr__(self) -> str:
        return f"ValueList({len(self.values)} items, from {self.values[:8]})"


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

    With one: NOT, and IS NULL. With two or more: AND and OR. IN has its subject, and then a ValueList;
    or the list's items, if some are not constant.
    """

    operator: str
    operands: tuple["Expression", ...]

    @functools.cached_property
    def leaves(self) -> tuple["Expression", ...]:
        return tuple(itertools.chain(*map(leaves, self.operands)))

    @functools.cached_property
    def _hash(self) -> int:
        """Conditions are the keys of many sets and caches, and hashing a tree takes a call for each part."""
        return hash((self.operator, self.operands))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Operation, (self.operator, self.operands)  # another process hashes text otherwise


Expression = Constant | ValueList | Parameter | Element | Attribute | Operation
Conditions = frozenset[Expression]  # all must be true

NO_CONDITIONS: Conditions = frozenset()


class EdgeDetail(NamedTuple):
    """What a required edge has beside its ends, direction and labels."""

    conditions: Conditions = NO_CONDITIONS  # on this edge alone; of a path, on each of its edges
    name: str | None = None  # kept only if something refers to the edge, or it is a path
    bound: bool = False
    lengths: tuple[int, int] | None = None  # of a path: the fewest and the most edges


PLAIN_EDGE = EdgeDetail()


class Column(NamedTuple):
    name: str
    value: Element | Attribute | None  # None is the `*` of `count(*)`
    function: str = ""  # the aggregate that is taken of the value, if any


class Returning(NamedTuple):
    columns: tuple[Column, ...]
    distinct: bool = False
    limit: int | Parameter | None = None


def membership(subject: Expression, items: Sequence[Expression]) -> Operation:
    values = [item.value for item in items if isinstance(item, Constant)]
    return Operation("IN", (subject, ValueList(values)) if len(values) == len(items) else (subject, *items))


def leaves(expression: Expression) -> Sequence[Expression]:
    return expression.leaves if isinstance(expression, Operation) else (expression,)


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


def summands(expression: Expression, sign: int) -> Iterator[tuple[int, Expression]]:
    """What its outermost + and - join, each with its sign."""
    if isinstance(expression, Operation) and expression.operator in ("+", "-"):
        yield from summands(expression.operands[0], sign)
        yield from summands(expression.operands[1], sign if expression.operator == "+" else -sign)
    else:
        yield sign, expression


def conjuncts(expression: Expression) -> Iterator[Expression]:
    """What its outermost ANDs join."""
    if isinstance(expression, Operation) and expression.operator == "AND":
        for operand in expression.operands:
            yield from conjuncts(operand)
    else:
        yield expression


def returned(returning: Returning | None) -> list[Expression]:
    """The columns' values, and the arguments of its aggregates."""
    return [column.value for column in returning.columns if column.value is not None] if returning else []


def referenced(relations: Iterable[Expression], returning: Returning | None) -> set[str]:
    """The names of the vertices and edges that join predicates or RETURN speak of."""
    return {name for expression in (*relations, *returned(returning)) for name in elements_of(expression)}


def bound_by(conjunct: Expression) -> str | None:
    """The x of `x = x`, which is how text binds an edge that nothing else names."""
    match conjunct:
        case Operation("=", (Element(one), Element(other))) if one == other:
            return one
    return None
