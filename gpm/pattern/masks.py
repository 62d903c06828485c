"""Sets of pattern vertices, roles and levels are bit masks."""

import functools
from collections.abc import Iterable, Sequence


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


def reachable(adjacent: Sequence[int], start: int, allowed: int) -> int:
    """The vertices that paths from `start` reach within the mask `allowed`."""
    reached, frontier = 0, 1 << start
    while frontier:
        reached |= frontier
        for vertex in bits(frontier):
            frontier |= adjacent[vertex]
        frontier &= allowed & ~reached
    return reached
