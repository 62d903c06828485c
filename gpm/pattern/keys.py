"""What a symmetry must keep: a colour for each vertex, and a key for each ordered pair."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

from gpm.language.expressions import EdgeDetail, referenced
from gpm.language.syntax import Link, Parts

# `(direction, labels)` for a plain edge, bound or not; the direction is 1 from r to s, -1 back, 0 either.
# With conditions it is `(direction, labels, conditions)`.
# For paths it is `(direction, labels, conditions, lengths, how many such paths)`.
Arc = tuple[Any, ...]
Arcs = frozenset[Arc]
PairKey = tuple[Arcs, Arcs]  # the required arcs, and the forbidden

_NO_ARCS: Arcs = frozenset()
NO_EDGES: PairKey = (_NO_ARCS, _NO_ARCS)


def colours_of(parts: Parts) -> tuple[tuple[Any, ...], ...]:
    """A vertex that must stay in its place has its name in its colour, and so is like no other."""
    if parts.is_simple:
        return tuple(zip(parts.labels, parts.pins, strict=True))
    fixed = referenced(parts.relations, None)
    for link, detail in zip(parts.edges, parts.details, strict=True):
        if detail.bound:
            fixed |= {parts.names[link[0]], parts.names[link[1]]}
    colours = []
    for vertex, name in enumerate(parts.names):
        more = parts.more_labels[vertex], parts.conditions[vertex], name if name in fixed else None
        colours.append((parts.labels[vertex], parts.pins[vertex], *(more if any(more) else ())))
    return tuple(colours)


@functools.lru_cache(maxsize=1024)
def _plain_keys(required: bool, direction: int, labels: Any) -> tuple[PairKey, PairKey]:
    """From either end. Keys that are the same object are quick to compare."""
    out = _key(required, (direction, labels))
    return out, _key(required, (-direction, labels)) if direction else out


def _both(one: PairKey, other: PairKey) -> PairKey:
    return one[0] | other[0], one[1] | other[1]


def _key(required: bool, arc: Arc) -> PairKey:
    arcs = frozenset((arc,))
    return (arcs, _NO_ARCS) if required else (_NO_ARCS, arcs)


def _with_rest(links: Iterable[Link], details: Iterable[EdgeDetail]) -> Iterator[tuple[Any, ...]]:
    """Each link, with the items of its arcs that follow the labels."""
    paths: dict[tuple[Any, ...], int] = {}
    for link, detail in zip(links, details, strict=True):
        if detail.lengths:
            path = *link, detail.conditions, detail.lengths
            paths[path] = paths.get(path, 0) + 1
        else:
            yield (*link, detail.conditions) if detail.conditions else link
    for path, count in paths.items():
        yield (*path, count)


def pairs_of(parts: Parts) -> dict[tuple[int, int], PairKey]:
    groups: tuple[Iterable[tuple[Any, ...]], ...] = parts.edges, parts.forbidden
    if not parts.is_simple:
        negated = map(EdgeDetail, parts.forbidden_conditions)
        groups = _with_rest(parts.edges, parts.details), _with_rest(parts.forbidden, negated)
    pairs: dict[tuple[int, int], PairKey] = {}
    for required, links in ((True, groups[0]), (False, groups[1])):
        for link in links:
            source, target, forward = link[0], link[1], 1 if link[2] else 0
            if len(link) == 4:
                out, back = _plain_keys(required, forward, link[3])
            else:
                out, back = (_key(required, (way, *link[3:])) for way in (forward, -forward))
            if (source, target) in pairs:
                out, back = _both(pairs[source, target], out), _both(pairs[target, source], back)
            pairs[source, target], pairs[target, source] = out, back
    return pairs
