"""A pattern with paths stands for several without: one for each choice of the paths' lengths."""

import itertools
from typing import TypeVar

from gpm.language.expressions import EdgeDetail
from gpm.pattern.elements import Edge
from gpm.pattern.query_graph import QueryGraph

Graph = TypeVar("Graph", bound=QueryGraph)
UNNAMED = "_"  # the role of the inner vertices of a path without a name


def paths_of(pattern: QueryGraph) -> list[int]:
    """Indices into its edges."""
    return [index for index, detail in enumerate(pattern.details) if detail.lengths]


def role_names(pattern: QueryGraph) -> list[str]:
    details = [pattern.details[index] for index in paths_of(pattern)]
    inner = [detail.name or UNNAMED for detail in details if detail.lengths != (1, 1)]
    return list(dict.fromkeys([*pattern.names, *inner]))


def length_ranges(pattern: QueryGraph) -> list[range]:
    """By path."""
    return [range(one.lengths[0], one.lengths[1] + 1) for one in pattern.details if one.lengths]


def unrolled(pattern: Graph, lengths: tuple[int, ...]) -> tuple[Graph, list[str]]:
    """With the inner vertices after those that were written; and by vertex, its name in a solution."""
    names, roles = list(pattern.names), list(pattern.names)
    taken = {*names, *(detail.name for detail in pattern.details)}
    length_of = dict(zip(paths_of(pattern), lengths, strict=True))
    edges, details = [], []
    for index, (edge, detail) in enumerate(zip(pattern.edges, pattern.details, strict=True)):
        stops = [edge.source]
        for _ in range(length_of.get(index, 1) - 1):
            role = detail.name or UNNAMED
            name = next(name for number in itertools.count(1) if (name := f"{role}{number}") not in taken)
            stops.append(len(names))
            taken.add(name)
            names.append(name)
            roles.append(role)
        for source, target in itertools.pairwise([*stops, edge.target]):
            ends = (source, target) if edge.directed else (min(source, target), max(source, target))
            edges.append(Edge(*ends, edge.directed, edge.labels))
            details.append(EdgeDetail(detail.conditions) if detail.lengths else detail)
    return pattern.changed(names=names, edges=edges, details=details), roles


def skeleton(pattern: QueryGraph) -> QueryGraph:
    """All that a pattern asks of single elements. That has each of its mappings."""
    if pattern.is_simple:
        return pattern
    details = tuple(EdgeDetail(detail.conditions, lengths=detail.lengths) for detail in pattern.details)
    return pattern.changed(details=details, relations=(), returning=None)
