"""The connected patterns that are left when edges are removed, in classes that need one search each."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from gpm.cuda_kernels.errors import PatternError
from gpm.pattern.elements import Edge
from gpm.pattern.isomorphism import invariant, isomorphism
from gpm.pattern.model import Pattern

MEMBERS_PER_CHECK = 64


class Member(NamedTuple):
    removed: tuple[int, ...]  # indices into the original pattern's edges, ascending
    mapping: tuple[int, ...]  # for each vertex of the representative, the original's vertex that it is here


class VariantClass(NamedTuple):
    representative: Pattern  # one of the members, with the original's names
    members: list[Member]


class _Classifier:
    """Sorts the variants with one number of removed edges into classes."""

    def __init__(self, rigid: bool, check_clock: Callable[[], None]) -> None:
        self.check_clock = check_clock
        self.rigid = rigid  # no two vertices are alike, so neither are two variants
        self.classes: list[VariantClass] = []
        self.buckets: dict[Hashable, list[VariantClass]] = {}

    def place(self, parent: Pattern, index: int) -> tuple[VariantClass, tuple[int, ...]] | None:
        """The class of `parent` without an edge, and the map from its representative. None for a bridge."""
        self.check_clock()
        try:
            variant = parent.without_edges([index])
        except PatternError:
            return None
        bucket = [] if self.rigid else self.buckets.setdefault(invariant(variant), [])
        for known in bucket:
            mapping = isomorphism(known.representative, variant)
            if mapping is not None:
                return known, mapping
        bucket.append(VariantClass(variant, []))
        self.classes.append(bucket[-1])
        return bucket[-1], tuple(range(len(variant)))

    def extend(self, parent: VariantClass, edges: tuple[Edge, ...]) -> None:
        """Remove one more edge from each member, searching only once per edge of the representative."""
        indices = {edge: index for index, edge in enumerate(parent.representative.edges)}
        placed: dict[int, tuple[VariantClass, tuple[int, ...]] | None] = {}
        for done, (removed, mapping) in enumerate(parent.members):
            if done % MEMBERS_PER_CHECK == 0:
                self.check_clock()
            # Only later edges, so that each set of edges comes up once.
            for last in range(removed[-1] + 1 if removed else 0, len(edges)):
                edge = edges[last]
                source, target = mapping.index(edge.source), mapping.index(edge.target)
                if not edge.directed and source > target:
                    source, target = target, source
                index = indices[Edge(source, target, edge.directed, edge.labels)]
                if index not in placed:
                    placed[index] = self.place(parent.representative, index)
                if place := placed[index]:
                    child, inner = place
                    child.members.append(Member((*removed, last), tuple(mapping[v] for v in inner)))


def levels(
    pattern: Pattern, max_removed: int | None = None, check_clock: Callable[[], None] = lambda: None
) -> Iterator[list[VariantClass]]:
    """For k = 0, 1, 2..., the classes of isomorphic connected variants without k required edges.

    A level is worked out when it is asked for. The last is that of `max_removed`, or of the spanning trees.

    >>> [[len(found.members) for found in level] for level in levels(Pattern("clique:4"), 2)]
    [[1], [6], [12, 3]]
    """
    rigid = len(set(pattern.colours)) == len(pattern)
    most = len(pattern.edges) - len(pattern) + 1
    classes = [VariantClass(pattern, [Member((), tuple(range(len(pattern))))])]
    yield classes
    for _ in range(most if max_removed is None else min(most, max_removed)):
        level = _Classifier(rigid, check_clock)
        for parent in classes:
            level.extend(parent, pattern.edges)
        classes = level.classes
        for found in classes:
            found.members.sort()
        yield classes


def unclassed_levels(
    pattern: Pattern, max_removed: int | None, check_clock: Callable[[], None]
) -> Iterator[list[VariantClass]]:
    """Likewise with a class for each variant, whatever its conditions. A bound edge is never removed."""
    same = tuple(range(len(pattern)))
    classes = [VariantClass(pattern, [Member((), same)])]
    while classes:
        yield classes
        parents = [found.members[0].removed for found in classes]
        classes = []
        for removed in parents if len(parents[0]) != max_removed else ():
            for last in range(removed[-1] + 1 if removed else 0, len(pattern.edges)):
                check_clock()
                with contextlib.suppress(PatternError):
                    classes.append(
                        VariantClass(
                            pattern.without_edges([*removed, last]), [Member((*removed, last), same)]
                        )
                    )
