"""Sets of pattern vertices, roles and levels are bit masks."""

import functools
from collections.abc import Iterable, Mapping, Sequence

Adjacency = Sequence[int] | Mapping[int, int]  # by vertex, a mask of its neighbours


@functools.lru_cache(maxsize=1 << 13)
def bits(mask: int) -> tuple[int, ...]:
    """The members of a mask, ascending."""
    members = []
    while mask:
        low = mask & -mask
        members.append(low.bit_length() - 1)
        mask ^= low
    return tuple(members)


def mask_of(members: Iterable[int]) -> int:
    mask = 0
    for member in members:
        mask |= 1 << member
    return mask


def reachable(adjacent: Adjacency, start: int, allowed: int) -> int:
    """The vertices that paths from `start` reach within the mask `allowed`."""
    reached, frontier = 0, 1 << start
    while frontier:
        reached |= frontier
        for vertex in bits(frontier):
            frontier |= adjacent[vertex]
        frontier &= allowed & ~reached
    return reached


def components(adjacent: Adjacency, vertices: int) -> list[int]:
    """The connected parts of these vertices."""
    found = []
    while vertices:
        found.append(reachable(adjacent, (vertices & -vertices).bit_length() - 1, vertices))
        vertices ^= found[-1]
    return found


def two_core(adjacent: Adjacency, vertices: int) -> int:
    """Those of these vertices that are on or between their cycles."""
    while leaves := mask_of([v for v in bits(vertices) if (adjacent[v] & vertices).bit_count() < 2]):
        vertices ^= leaves
    return vertices
