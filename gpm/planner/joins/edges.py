"""What a pattern asks of a graph's edge rows, as a list of edges that a join takes one at a time."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from gpm.language.expressions import NO_CONDITIONS, Conditions
from gpm.language.syntax import Labels
from gpm.pattern.elements import Edge
from gpm.pattern.query_graph import QueryGraph


class EdgeTest(NamedTuple):
    """All that a pattern edge asks of one row, apart from its direction."""

    labels: Labels = None
    conditions: Conditions = NO_CONDITIONS


class Choice(NamedTuple):
    """The rows that pass one of these tests; or if `negated`, those that pass none."""

    tests: tuple[EdgeTest, ...]
    negated: bool = False


class Selection(NamedTuple):
    """Of the rows from a near end to a far one, and of those the other way."""

    outward: Choice | None
    inward: Choice | None

    @property
    def choices(self) -> list[Choice]:
        return [choice for choice in dict.fromkeys(self) if choice is not None]


class JoinEdge(NamedTuple):
    source: int
    target: int
    selection: Selection  # with the source as its near end
    element: int | None = None  # of a bound edge. Elements are the vertices, and then the bound edges
    forbids: bool = False

    def selection_from(self, near: int) -> Selection:
        return self.selection if near == self.source else Selection(*self.selection[::-1])

    def other(self, end: int) -> int:
        return self.source + self.target - end


def required_tests(pattern: QueryGraph) -> list[EdgeTest]:
    return [
        EdgeTest(edge.labels, detail.conditions)
        for edge, detail in zip(pattern.edges, pattern.details, strict=True)
    ]


def forbidden_tests(pattern: QueryGraph) -> list[EdgeTest]:
    pairs = zip(pattern.forbidden, pattern.forbidden_conditions, strict=True)
    return [EdgeTest(edge.labels, conditions) for edge, conditions in pairs]


def distinct_tests(pattern: QueryGraph) -> list[EdgeTest]:
    return list(dict.fromkeys(required_tests(pattern) + forbidden_tests(pattern)))


def has_edge_conditions(pattern: QueryGraph) -> bool:
    return any(test.conditions for test in distinct_tests(pattern))


def element_names(pattern: QueryGraph) -> list[str]:
    return [*pattern.names, *(str(detail.name) for detail in pattern.details if detail.bound)]


def _selection(edge: Edge, test: EdgeTest) -> Selection:
    return Selection(Choice((test,)), None if edge.directed else Choice((test,)))


def join_edges(pattern: QueryGraph, induced: bool, extra: dict[int, Conditions]) -> list[JoinEdge]:
    """The required edges come first, in the pattern's order. `extra` has more conditions, by element."""
    elements, edges = itertools.count(len(pattern)), []
    for edge, detail, test in zip(pattern.edges, pattern.details, required_tests(pattern), strict=True):
        element = next(elements) if detail.bound else None
        if element in extra:
            test = test._replace(conditions=test.conditions | extra[element])
        edges.append(JoinEdge(edge.source, edge.target, _selection(edge, test), element))
    for edge, test in zip(pattern.forbidden, forbidden_tests(pattern), strict=True):
        edges.append(JoinEdge(edge.source, edge.target, _selection(edge, test), forbids=True))
    return edges + list(_unwanted(pattern) if induced else ())


def _unwanted(pattern: QueryGraph) -> Iterator[JoinEdge]:
    """For each pair of vertices, the rows that fit none of its required edges."""
    allowed: dict[tuple[int, int], tuple[EdgeTest, ...]] = {}
    for edge, test in zip(pattern.edges, required_tests(pattern), strict=True):
        for ends in [edge[:2]] if edge.directed else [edge[:2], edge[1::-1]]:
            allowed[ends] = (*allowed.get(ends, ()), test)
    for v, w in itertools.combinations(range(len(pattern)), 2):
        outward, inward = (Choice(allowed.get(ends, ()), negated=True) for ends in ((v, w), (w, v)))
        yield JoinEdge(v, w, Selection(outward, inward), forbids=True)
