"""The syntax tree of a query.

Its expressions are those of ../expressions.py, in which an `Element` is any variable, with more operators:

    name()            a function or an aggregate, in lower case. `count(*)` has no operand
    DISTINCT          around an aggregate's first operand
    []  {}            a list of its operands; a map of keys and values in turn
    .  [i]  [..]      a property of any value; an item; a slice
    :                 a label test, whose second operand holds the label sets
    IN list           of any list; plain IN has a `ValueList`
    CASE              conditions and values in turn, and last the value otherwise
    FOR               the variable's name, the list, the condition and the value
    REDUCE            the two variables' names, the first value, the list and the next value
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from gpm.language.expressions import Attribute, Constant, Element, Operation, leaves
from gpm.language.syntax import Labels, LabelSets

Expression = Any

HIDDEN = "  "  # begins the names that are not the user's
LOCAL = f"{HIDDEN}item "  # and those of the variables of FOR and REDUCE
TRUE, NULL = Constant(True), Constant(None)

# By name: whether repeated rows change it, and if so whether it needs each of them, and not just a weight.
AGGREGATES = {
    **dict.fromkeys(("count()", "sum()", "avg()"), (True, False)),
    **dict.fromkeys(("min()", "max()"), (False, False)),
    **dict.fromkeys(
        ("collect()", "stdev()", "stdevp()", "percentilecont()", "percentiledisc()"), (True, True)
    ),
}


class Vertex(NamedTuple):
    name: str
    labels: LabelSets
    conditions: tuple[Expression, ...]


class Edge(NamedTuple):
    name: str  # with lengths, that of each edge in its own conditions, and elsewhere that of their list
    direction: int  # 1 to the right, -1 to the left, 0 either
    labels: Labels
    conditions: tuple[Expression, ...]
    lengths: tuple[int, float] | None = None
    rising: Expression | None = None


class Chain(NamedTuple):
    vertices: list[Vertex]
    edges: list[Edge]  # one between each two of them
    name: str | None = None
    shortest: Literal["", "any", "all"] = ""
    as_function: bool = False  # shortestPath(), which meets the conditions of WHERE while it searches

    @property
    def elements(self) -> list[Vertex | Edge]:
        return [*self.vertices, *self.edges]


class MatchClause(NamedTuple):
    chains: list[Chain]
    where: Expression = TRUE
    optional: bool = False
    different: Literal["edges", "vertices", "nothing"] = "edges"


class UnwindClause(NamedTuple):
    items: Expression
    name: str


class Projection(NamedTuple):
    """WITH or RETURN."""

    items: list[tuple[str, Expression]]
    everything: bool = False  # `*`
    distinct: bool = False
    order: tuple[tuple[Expression, bool], ...] = ()  # with whether it descends
    skip: Expression | None = None
    limit: Expression | None = None
    where: Expression = TRUE
    returns: bool = False


class CallClause(NamedTuple):
    query: "Query"


Clause = MatchClause | UnwindClause | Projection | CallClause


class Query(NamedTuple):
    branches: list[list[Clause]]
    distinct: bool = False  # UNION, and not UNION ALL


@dataclass(frozen=True, eq=False)
class Subquery:
    kind: Literal["exists", "count", "collect"]
    query: Query
    only_tests: bool = False  # a bare pattern, which may name nothing new


@dataclass(frozen=True, eq=False)
class Given:
    """A parameter that holds maps, or lists of lists."""

    value: Any


def expressions_in(clause: Clause) -> Iterator[Expression]:
    """With a variable for each name in a pattern."""
    match clause:
        case MatchClause(chains, where):
            yield where
            for element in (one for chain in chains for one in chain.elements):
                yield from (Element(element.name), *element.conditions, getattr(element, "rising", None))
        case UnwindClause(items):
            yield items
        case Projection():
            yield from (
                *(value for _, value in clause.items),
                *(key for key, _ in clause.order),
                clause.where,
            )
        case CallClause(query):
            yield Subquery("collect", query)


def parts_of(expression: Expression, subqueries: bool = True) -> Iterator[Expression]:
    """Itself, and all that it is made of."""
    yield expression
    if isinstance(expression, Operation):
        for operand in expression.operands:
            yield from parts_of(operand, subqueries)
    elif isinstance(expression, Subquery) and subqueries:
        for clause in (clause for branch in expression.query.branches for clause in branch):
            for inner in expressions_in(clause):
                yield from parts_of(inner)


def variables_of(*expressions: Expression) -> set[str]:
    """All that they name, a subquery's own included."""
    found = set()
    for part in itertools.chain(*map(leaves, expressions)):
        if isinstance(part, Element | Attribute):
            found.add(part.name if isinstance(part, Element) else part.element)
        elif isinstance(part, Subquery):
            clauses = itertools.chain(*part.query.branches)
            found |= variables_of(*(inner for clause in clauses for inner in expressions_in(clause)))
        elif not isinstance(part, Constant):
            found.update(getattr(part, "variables", ()))  # of a subquery that has been planned
    return found


def is_aggregate(expression: Expression) -> bool:
    return isinstance(expression, Operation) and expression.operator in AGGREGATES


def aggregates_in(*expressions: Expression) -> list[Operation]:
    parts = (part for expression in expressions for part in parts_of(expression, subqueries=False))
    return list(dict.fromkeys(filter(is_aggregate, parts)))


def is_distinct(aggregate: Operation) -> bool:
    return any(isinstance(one, Operation) and one.operator == "DISTINCT" for one in aggregate.operands)


def replaced(expression: Expression, change: Callable[[Expression], Expression | None]) -> Expression:
    """From the top down. `change` returns None for a part that stays."""
    if (other := change(expression)) is not None:
        return other
    if isinstance(expression, Operation):
        return Operation(expression.operator, tuple(replaced(one, change) for one in expression.operands))
    return expression


def renamed(expression: Expression, names: dict[str, str]) -> Expression:
    def change(part: Expression) -> Expression | None:
        if isinstance(part, Attribute) and part.element in names:
            return Attribute(names[part.element], part.name)
        return Element(names[part.name]) if isinstance(part, Element) and part.name in names else None

    return replaced(expression, change)


def call(name: str, *operands: Expression) -> Operation:
    return Operation(name, operands)


def for_all(name: str, items: Expression, condition: Expression) -> Operation:
    return call("all()", call("FOR", Constant(name), items, TRUE, condition))
