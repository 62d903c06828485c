"""A pattern as a search sees it: its roles, the kinds of its pairs, and what its vertices need."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

from gpm.pattern.keys import PairKey
from gpm.pattern.masks import bits
from gpm.pattern.query_graph import QueryGraph
from gpm.pattern.semantics import INJECTIVE, Semantics
from gpm.pattern.subpattern import Link, Subpattern

IdRange = tuple[int, int]  # positions [start, stop)
NO_EDGE: PairKey = (frozenset(), frozenset())
MOST_HALL_CLASSES = 4  # up to this many kinds of rival neighbours, every subset is a need


class Need(NamedTuple):
    """One of Hall's conditions: so many different neighbours must each fit one of these links."""

    least: int
    links: list[Link]


def overlap(one: tuple[IdRange, ...], other: tuple[IdRange, ...]) -> bool:
    if not (one and other and one[0][0] < other[-1][1] and other[0][0] < one[-1][1]):
        return False
    return any(
        start < other_stop and other_start < stop for start, stop in one for other_start, other_stop in other
    )


@functools.lru_cache(maxsize=1 << 13)
def _one_link(kind: int, required: bool, source_role: int, target_role: int) -> tuple[Link]:
    return (Link(kind, required, source_role, target_role),)


def covered(ranges: list[IdRange]) -> int:
    """The positions in any of them."""
    count = end = 0
    for start, stop in sorted(ranges):
        if stop > end:
            count, end = count + stop - max(start, end), stop
    return count


class Shape:
    """`ranges_of(vertex)` gives the ascending positions that a pattern vertex's labels and pin allow.

    That is all that a shape knows of a graph. `Query` adds the graph's arcs.
    """

    def __init__(
        self,
        pattern: QueryGraph,
        ranges_of: Callable[[int], list[IdRange]],
        semantics: Semantics = INJECTIVE,
    ) -> None:
        self.pattern, self.semantics = pattern, semantics
        self.symmetry = semantics.symmetry_of(pattern)
        self.filtered = any(pattern.conditions)  # some vertices with a role's labels may not play it
        self.members = list(dict.fromkeys(self.symmetry.orbits))  # by role, a mask of pattern vertices
        index = {orbit: role for role, orbit in enumerate(self.members)}
        self.role_of = [index[orbit] for orbit in self.symmetry.orbits]
        self.leaders = [bits(orbit)[0] for orbit in self.members]  # by role, one of its vertices
        self.ranges = [ranges_of(vertex) for vertex in self.leaders]
        self.populations = [sum(stop - start for start, stop in ranges) for ranges in self.ranges]

        self.pairs = dict(pattern.pairs)
        if semantics.induced:
            self.pairs = dict.fromkeys(itertools.permutations(range(len(pattern)), 2), NO_EDGE) | self.pairs
        # A *kind* is a set of required and forbidden arcs. The kinds that require an arc come first.
        self.kinds = sorted(dict.fromkeys(self.pairs.values()), key=lambda key: not key[0])
        self.kind_of = {key: kind for kind, key in enumerate(self.kinds)}
        self.required_kinds = len([required for required, _ in self.kinds if required])
        self.vacuous = [False] * len(self.kinds)  # by kind: no slot of the graph could violate it
        self.plain = [True] * len(self.kinds)  # by kind: a slot's presence decides, whatever its arcs

    @property
    def impossible(self) -> bool:
        """No vertex could play some role."""
        return not all(self.ranges)

    @functools.cached_property
    def rivals(self) -> list[int]:
        """By role, the pattern vertices that could be matched to the same graph vertex, but must not."""
        if self.semantics.homomorphic:
            return self.members
        by_ranges: dict[tuple[IdRange, ...], int] = {}
        for ranges, members in zip(self.ranges, self.members, strict=True):
            by_ranges[tuple(ranges)] = by_ranges.get(tuple(ranges), 0) | members
        rivals = dict(by_ranges)
        for one, other in itertools.combinations(by_ranges, 2):
            if overlap(one, other):
                rivals[one] |= by_ranges[other]
                rivals[other] |= by_ranges[one]
        return [rivals[tuple(ranges)] for ranges in self.ranges]

    @functools.cached_property
    def subpattern(self) -> Subpattern:
        """The whole pattern."""
        size, role_of, adjacent = len(self.pattern), self.role_of, self.pattern.adjacency
        links: list[dict[int, tuple[Link, ...]]] = [{} for _ in range(size)]
        for (v, w), key in self.pairs.items():
            kind = self.kind_of[key]
            if not self.vacuous[kind]:
                links[v][w] = _one_link(kind, kind < self.required_kinds, role_of[v], role_of[w])
        return Subpattern(
            vertices=(1 << size) - 1,
            roles=[1 << role for role in role_of],
            links=links,
            adjacent=adjacent,
            distinct=[self.rivals[role_of[v]] & ~adjacent[v] & ~(1 << v) for v in range(size)],
            lower=[0] * size,
            upper=[0] * size,
            injective=not self.semantics.homomorphic,
        )

    @functools.cached_property
    def links(self) -> list[Link]:
        """One of each different link."""
        return list(
            dict.fromkeys(link for v in self.leaders for (link,) in self.subpattern.links[v].values())
        )

    @functools.cached_property
    def needs(self) -> list[list[Need]]:
        """By role, what local checking demands."""
        return [self._needs_of(leader) for leader in self.leaders]

    def _needs_of(self, vertex: int) -> list[Need]:
        behind: dict[Link, int] = {}  # the vertex's neighbours over each link
        for other, (link,) in self.subpattern.links[vertex].items():
            if link.required:
                behind[link] = behind.get(link, 0) | 1 << other
        groups: list[list[Link]] = []  # of links that may compete for a graph neighbour
        for link in behind:
            rivals = self.rivals[link.target_role]
            joined = [group for group in groups if any(behind[other] & rivals for other in group)]
            groups = [group for group in groups if group not in joined]
            groups.append([link, *itertools.chain(*joined)])
        needs = []
        for group in groups:
            for size in range(1, len(group) + 1) if len(group) <= MOST_HALL_CLASSES else (1, len(group)):
                for links in itertools.combinations(group, size):
                    needs.append(Need(sum(behind[link].bit_count() for link in links), list(links)))
        return needs

    @functools.cached_property
    def local_is_exact(self) -> bool:
        """Whether local checking leaves only what matches: a tree where only twin leaves could collide."""
        subpattern = self.subpattern
        is_tree = sum(mask.bit_count() for mask in subpattern.adjacent) == 2 * (len(self.pattern) - 1)
        twin_leaves = all(
            subpattern.adjacent[v].bit_count() == 1 and subpattern.links[v] == subpattern.links[w]
            for v in self.leaders
            for w in bits(subpattern.distinct[v])
        )
        return is_tree and twin_leaves and all(link.required for link in self.links)

    @property
    def is_clique(self) -> bool:
        """Of at least three interchangeable vertices, joined by any slots."""
        size = len(self.pattern)
        complete = size >= 3 and self.pattern.adjacency[0].bit_count() == size - 1
        return complete and len(self.members) == 1 and len(self.kinds) == 1 and self.plain[0]

    @property
    def is_diamond(self) -> bool:
        """Of four different vertices with the same candidates, joined by any slots."""
        if (
            sorted(row.bit_count() for row in self.pattern.adjacency) != [2, 2, 3, 3]
            or self.semantics.homomorphic
        ):
            return False
        alike = all(ranges == self.ranges[0] for ranges in self.ranges)
        return alike and self.required_kinds == len(self.kinds) and all(self.plain)
