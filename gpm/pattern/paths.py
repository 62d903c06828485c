"""A pattern with paths stands for several without: one for each choice of the paths' lengths."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from gpm.pattern.conditions import NO_CONDITIONS, EdgeDetail
from gpm.pattern.model import Edge, Pattern

UNNAMED = "_"  # the role of the inner vertices of a path without a name


class Stretched(NamedTuple):
    pattern: Pattern  # the inner vertices follow those that were written
    roles: tuple[str, ...]  # by vertex, its name in a solution
    lengths: tuple[int, ...]  # by path


def paths_of(pattern: Pattern) -> list[int]:
    """Indices into its edges."""
    return [index for index, detail in enumerate(pattern.details) if detail.lengths]


def role_names(pattern: Pattern) -> list[str]:
    details = [pattern.details[index] for index in paths_of(pattern)]
    inner = [detail.name or UNNAMED for detail in details if detail.lengths != (1, 1)]
    return list(dict.fromkeys([*pattern.names, *inner]))


def stretchings(pattern: Pattern) -> Iterator[Stretched]:
    """The shortest first. A pattern without paths is its only one."""
    ranges = [range(detail.lengths[0], detail.lengths[1] + 1) for detail in pattern.details if detail.lengths]
    if not ranges:
        yield Stretched(pattern, pattern.names, ())
        return
    for lengths in itertools.product(*ranges):
        yield stretched(pattern, lengths)


def stretched(pattern: Pattern, lengths: tuple[int, ...]) -> Stretched:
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
    inner = len(names) - len(pattern)
    longer = pattern.changed(
        names=tuple(names),
        labels=pattern.labels + (None,) * inner,
        more_labels=pattern.more_labels + (frozenset(),) * inner,
        pins=pattern.pins + (None,) * inner,
        conditions=pattern.conditions + (NO_CONDITIONS,) * inner,
        edges=tuple(edges),
        details=tuple(details),
    )
    return Stretched(longer, tuple(roles), lengths)


def skeleton(pattern: Pattern) -> Pattern:
    """Of a pattern without paths: all that it asks of single elements. That has each of its mappings."""
    details = tuple(EdgeDetail(detail.conditions) for detail in pattern.details)
    return pattern.changed(details=details, relations=(), returning=None)
