"""The operators that a query adds to the logical plan. engine/queries/runner.py has a method for each.

Their rows have a column for each variable, and may have two more, which every operator passes on.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from gpm.language import writing
from gpm.language.cypher.tree import HIDDEN, Expression
from gpm.pattern.model import Pattern
from gpm.pattern.semantics import Semantics
from gpm.planner.goals import Goal

WEIGHT = f"{HIDDEN}weight"  # how many equal rows it stands for
ROW = f"{HIDDEN}row"  # in a subquery, the outer row that it stems from

# The elements of one hop along a path.
NEAR, FAR, EDGE, PREVIOUS, FIRST = (
    f"{HIDDEN}{name}" for name in ("near", "far", "edge", "previous", "first")
)


class Fragment(Pattern):
    """A part of a MATCH. What connects it may be the rows that it extends."""

    must_be_connected = False

    def __str__(self) -> str:
        """Without the `e = e` by which a pattern says that an edge is bound, as a query's all are."""
        details = [detail._replace(bound=False) for detail in self.details]
        return writing.write(self._parts._replace(details=details))


class Step(NamedTuple):
    """A join that starts from some elements of each row."""

    fragment: Fragment
    semantics: Semantics
    given: tuple[str, ...]
    found: tuple[str, ...]  # those of the others that are wanted
    residual: tuple[Expression, ...] = ()  # conditions on those elements that the join cannot check


class PathSearch(NamedTuple):
    start: str
    end: str
    ends: Fragment  # a lone vertex: what the end must be
    first: Step  # from NEAR over EDGE to FAR
    later: Step  # likewise, and it may look at the PREVIOUS and the FIRST edge
    back: Step  # from a path's end towards its start
    lengths: tuple[int, float]
    different: Literal["edges", "vertices", "nothing"]
    undirected: bool
    backwards: bool  # it starts at the end that was written last
    edges: str | None  # the columns that are wanted: its edges, its vertices, and its length
    vertices: str | None
    length: str | None


@dataclass(frozen=True)
class Input:
    """One row without columns; or in a subquery, the outer rows."""


@dataclass(frozen=True)
class Scan:
    """A `Match` of its own, which the executor of patterns plans and runs."""

    pattern: Fragment
    semantics: Semantics
    goal: Goal
    found: tuple[str, ...]
    may_merge: bool  # equal rows of its listing into one, with a weight


@dataclass(frozen=True)
class Vertices:
    fragment: Fragment  # a lone vertex


@dataclass(frozen=True)
class Concatenate:
    branches: tuple["Node", ...]


@dataclass(frozen=True)
class Operator:
    input: "Node"


@dataclass(frozen=True)
class Product(Operator):
    """Each row with each of the `other`; or at least with those where a `key`'s two values are equal."""

    other: "Node"
    key: tuple[Expression, Expression] | None = None


@dataclass(frozen=True)
class Extend(Operator):
    step: Step
    only_tests: bool = False  # a row stays once if it has any match


@dataclass(frozen=True)
class Trails(Operator):
    """A row for each path, found depth-first."""

    search: PathSearch


@dataclass(frozen=True)
class Reach(Operator):
    """A row for each end, or for each shortest path to it, found breadth-first."""

    search: PathSearch
    all_shortest: bool
    closes: bool  # a path may end where it began


@dataclass(frozen=True)
class Filter(Operator):
    condition: Expression


@dataclass(frozen=True)
class Compute(Operator):
    columns: tuple[tuple[str, Expression], ...]
    keeps: bool = False  # the other columns too


@dataclass(frozen=True)
class Unwind(Operator):
    items: Expression
    name: str
    kept: frozenset[str] | None  # of the other columns; None for all


@dataclass(frozen=True)
class Planned:
    """A subquery. It runs once for a whole batch of rows, which are its `Input`."""

    kind: Literal["exists", "count", "collect", "rows", "optional"]
    plan: "Node"
    variables: frozenset[str]  # the outer ones that it reads
    results: tuple[str, ...] = ()


@dataclass(frozen=True)
class Apply(Operator):
    """Each row with each that a subquery gives for it. If that is optional and gives none, with nulls."""

    subquery: Planned


@dataclass(frozen=True)
class Group(Operator):
    """With no aggregates, it is DISTINCT."""

    keys: tuple[str, ...]
    aggregates: tuple[tuple[str, Expression], ...] = ()
    enough: int | None = None  # groups, after which it may stop reading


@dataclass(frozen=True)
class Sort(Operator):
    keys: tuple[tuple[Expression, bool], ...]  # with whether it descends
    most: int | None = None  # only so many first rows are read


@dataclass(frozen=True)
class Slice(Operator):
    skip: int
    limit: int | None


Node = Input | Scan | Vertices | Concatenate | Operator
