"""The logical plan: a tree whose leaves match a query graph, and whose other nodes work on what they find.

This file builds the plain tree for a query, rewrites.py makes it quick, and engine/executor.py runs it. A
row may have a *weight*: the number of mappings that it stands for.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpm.language.expressions import Attribute, Column, Element, elements_of
from gpm.pattern.model import Pattern, graph_of
from gpm.pattern.query_graph import QueryGraph
from gpm.pattern.semantics import Semantics
from gpm.pattern.symmetry import Symmetry
from gpm.planner.goals import Goal, Listing
from gpm.planner.joins.edges import element_names


@dataclass(frozen=True)
class Match:
    """Once rewritten, its graph has no paths."""

    graph: QueryGraph
    semantics: Semantics
    goal: Goal

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        return self.semantics.symmetry_of(self.graph)

    @property
    def symmetries(self) -> int:
        return self.symmetry.order

    @property
    def elements(self) -> list[str]:
        """The columns of its rows: the written vertices, and the bound edges."""
        return [*self.graph.names[: self.semantics.written], *element_names(self.graph)[len(self.graph) :]]

    @property
    def needs_join(self) -> bool:
        """Whether it asks for more than a search by vertices can check."""
        some_must_differ = self.semantics.homomorphic and len(self.graph) > self.semantics.written
        return bool(self.graph.relations) or any(one.bound for one in self.graph.details) or some_must_differ


class Branch(NamedTuple):
    node: "Node"
    copies: int = 1  # how often each of its mappings counts; they may be taken away
    lengths: tuple[int, ...] = ()  # of the paths that it unrolls
    roles: tuple[int, ...] = ()  # by vertex, a mask of the roles that it has in a solution


@dataclass(frozen=True)
class Union:
    """The mappings of all branches, which have been rewritten. Counts add up, and rows follow one another."""

    branches: Sequence[Branch]
    goal: Goal
    symmetries: int = 1  # of the graph that it stands for


@dataclass(frozen=True)
class Operator:
    """engine/rows/operators.py has a function for each kind."""

    input: "Node"


@dataclass(frozen=True)
class OnePerMatch(Operator):
    """Keeps one mapping of each match."""

    ordered: tuple[tuple[int, int], ...]  # of each pair of vertices, the first has the lower position


@dataclass(frozen=True)
class Permute(Operator):
    """Makes all the mappings of each match."""

    symmetry: Symmetry


@dataclass(frozen=True)
class Merge(Operator):
    """Keeps the elements of some values. Rows that agree on those values may become one, with a weight."""

    values: tuple[Element | Attribute, ...]
    waits: bool = True  # for enough rows to be worth it

    @property
    def elements(self) -> list[str]:
        return sorted({name for value in self.values for name in elements_of(value)})


@dataclass(frozen=True)
class Project(Operator):
    """Fetches the columns' values. A column without one gets the rows' weights."""

    columns: tuple[Column, ...]
    of_ids: bool = False  # its input is a listing of `ids`


@dataclass(frozen=True)
class Aggregate(Operator):
    """Groups by the columns without a function. So with no function at all, it is DISTINCT."""

    functions: tuple[str, ...]
    enough: int | None = None  # groups, after which it may stop reading


@dataclass(frozen=True)
class Limit(Operator):
    rows: int


Node = Match | Union | Operator


def limited(node: Node, rows: int | None) -> Node:
    return node if rows is None else Limit(node, rows)


def listing(pattern: Pattern, semantics: Semantics, limit: int | None, mappings: bool) -> Node:
    """For `match`: ids by default, and otherwise what RETURN asks for."""
    graph, returning = graph_of(pattern), pattern.returning
    if returning is None:
        ids = graph.is_simple and not semantics.homomorphic
        columns = tuple(Column(name, Element(name)) for name in graph.names)
        return Project(Match(graph, semantics, Listing(limit, mappings, ids)), columns, ids)
    limit = min((one for one in (limit, returning.limit) if isinstance(one, int)), default=None)
    functions = tuple(column.function for column in returning.columns)
    if not (returning.distinct or any(functions)):
        return Project(Match(graph, semantics, Listing(limit, mappings=True)), returning.columns)
    needless = limit == 0 and any(column.value for column in returning.columns)  # a total decides its type
    rows = Match(graph, semantics, Listing(0 if needless else None, mappings=True))
    return limited(Aggregate(Project(rows, returning.columns), functions), limit)
