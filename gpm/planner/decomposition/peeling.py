"""Cuts a quotient into parts, from the outside in.

A leaf becomes a weight on its neighbour. So does a component that hangs on one vertex, and one that hangs
on one edge becomes a weight on that edge. What cannot be cut any further is a bag.
"""

from collections.abc import Iterator
from typing import NamedTuple

from gpm.pattern.masks import bits, components, mask_of
from gpm.planner.decomposition.parts import Bag, Catalogue, EdgePart, Mirrored, RowSums, Slots, VertexPart
from gpm.planner.decomposition.quotients import Quotient

REFINEMENTS = 2


class BagOrigin(NamedTuple):
    """Where in a quotient a bag came from."""

    vertices: int  # with all that hung on them, except on its seeds
    seeds: tuple[int, ...]


class Peeling:
    """`partitioned` says that bags will be searched by tokens, which cannot weigh edges."""

    def __init__(self, quotient: Quotient, catalogue: Catalogue, partitioned: bool) -> None:
        self._domains, self._demands, self._seeds = quotient.domains, quotient.demands, quotient.seeds
        self._catalogue, self._partitioned = catalogue, partitioned
        self._left, self._seeded = mask_of(self._domains), mask_of(self._seeds)
        self._adjacent = {v: mask_of(row) for v, row in self._demands.items()}
        self._on_vertex: dict[int, list[int]] = {v: [] for v in self._domains}
        self._on_edge: dict[tuple[int, int], list[int]] = {}
        self._absorbed = {v: 1 << v for v in self._domains}
        self.origins: dict[int, BagOrigin] = {}  # by bag

    def whole(self) -> int:
        """The part that holds the count: by its seeds if it has any, and otherwise by some vertex."""
        while self._left != self._seeded and self._left.bit_count() > 1:
            if not (self._peel_leaves() or self._peel_components()):
                return self._last_bag()
        if len(self._seeds) == 2:
            source, target = self._seeds
            ends = self._vertex(source), self._slots(source, target), self._vertex(target)
            return self._catalogue.add(EdgePart(*ends))
        return self._vertex(bits(self._left)[0])

    def _vertex(self, v: int, weighted: bool = True) -> int:
        factors = self._on_vertex[v] if weighted else ()
        return self._catalogue.add(VertexPart(self._domains[v], tuple(sorted(factors))))

    def _slots(self, v: int, w: int, weighted: bool = True) -> int:
        factors = self._on_edge.get((v, w), ()) if weighted else ()
        ends = self._domains[v], self._domains[w]
        return self._catalogue.add(Slots(*ends, self._demands[v][w], tuple(sorted(factors))))

    def _degree(self, v: int) -> int:
        return (self._adjacent[v] & self._left).bit_count()

    def _remove(self, component: int, into: int) -> None:
        self._left ^= component
        for v in bits(component):
            self._absorbed[into] |= self._absorbed[v]

    def _peel_leaves(self) -> bool:
        """All at once, so that a tree is peeled towards its centre and its equal branches are one part."""
        leaves = [v for v in bits(self._left & ~self._seeded) if self._degree(v) == 1]
        if self._left.bit_count() == len(leaves) == 2:
            leaves = [min(leaves, key=self._vertex)]
        for leaf in leaves:
            (stem,) = bits(self._adjacent[leaf] & self._left)
            sums = RowSums(self._slots(stem, leaf), self._vertex(leaf))
            self._on_vertex[stem].append(self._catalogue.add(sums))
            self._remove(1 << leaf, stem)
        return bool(leaves)

    def _separators(self) -> Iterator[tuple[int, ...]]:
        forks = mask_of(v for v in bits(self._left) if self._degree(v) > 2)
        if self._seeds:
            yield self._seeds
        for v in bits(forks):
            yield (v,)
            if not self._partitioned:
                yield from ((v, w) for w in bits(self._adjacent[v] & forks) if v < w)

    def _components_on(self, separator: tuple[int, ...]) -> list[int]:
        """Those without a seed that touch all of it, if anything else does."""
        touching = [
            component
            for component in components(self._adjacent, self._left & ~mask_of(separator))
            if all(self._adjacent[v] & component for v in separator)
        ]
        hangs = len(touching) > 1 or separator == self._seeds
        return [component for component in touching if hangs and not component & self._seeded]

    def _peel_components(self) -> bool:
        """The smallest first, as nothing hangs within it; and with it those as small on its separator."""
        found = [(separator, self._components_on(separator)) for separator in self._separators()]
        sizes = [
            (component.bit_count(), index)
            for index, (_, hanging) in enumerate(found)
            for component in hanging
        ]
        if not sizes:
            return False
        size, index = min(sizes)
        separator, hanging = found[index]
        for component in hanging:
            if component.bit_count() == size:
                if len(separator) == 1:
                    self._on_vertex[separator[0]].append(self._add_bag(component, separator))
                else:
                    self._weigh_edge(component, *separator)
                self._remove(component, separator[0])
        return True

    def _weigh_edge(self, component: int, v: int, w: int) -> None:
        if self._partitioned:  # only the seeds' edge, and only from the first
            self._on_edge.setdefault((v, w), []).append(self._add_bag(component, (v, w)))
            return
        from_v, from_w = self._bag(component, (v, w)), self._bag(component, (w, v))
        if from_w < from_v:
            v, w = w, v
        bag = self._catalogue.add(min(from_v, from_w))
        self._on_edge.setdefault((v, w), []).append(bag)
        self._on_edge.setdefault((w, v), []).append(
            bag if from_v == from_w else self._catalogue.add(Mirrored(bag))
        )

    def _last_bag(self) -> int:
        if not self._partitioned:
            return self._catalogue.add(self._bag(self._left, ()))
        root = max(bits(self._left), key=lambda v: self._absorbed[v].bit_count())  # the most that is spared
        self._on_vertex[root].append(self._add_bag(self._left ^ 1 << root, (root,)))
        return self._vertex(root)

    def _add_bag(self, component: int, seeds: tuple[int, ...]) -> int:
        number = self._catalogue.add(self._bag(component, seeds))
        self.origins[number] = BagOrigin(
            sum(self._absorbed[v] for v in bits(component)) | mask_of(seeds), seeds
        )
        return number

    def _bag(self, component: int, seeds: tuple[int, ...]) -> Bag:
        """Without the weights on its seeds and between them, which belong to what it hangs on."""
        members = component | mask_of(seeds)
        vertices = {v: self._vertex(v, weighted=v not in seeds) for v in bits(members)}
        edges = {
            v: {
                w: self._slots(v, w, weighted=v not in seeds or w not in seeds)
                for w in bits(self._adjacent[v] & members)
            }
            for v in vertices
        }
        place = _numbering(vertices, edges, seeds)
        return Bag(
            tuple(vertices[v] for v in place),
            tuple(sorted((place[v], place[w], slots) for v in edges for w, slots in edges[v].items())),
            len(seeds),
        )


def _numbering(
    colours: dict[int, int], edges: dict[int, dict[int, int]], seeds: tuple[int, ...]
) -> dict[int, int]:
    """Places for the vertices, seeds first, that are nearly always the same for isomorphic graphs."""
    for _ in range(REFINEMENTS):
        seen = {
            v: (colours[v], *sorted([(slots, colours[w]) for w, slots in row.items()]))
            for v, row in edges.items()
        }
        ranks = {signature: rank for rank, signature in enumerate(sorted(set(seen.values())))}
        colours = {v: ranks[signature] for v, signature in seen.items()}
    place: dict[int, int] = {}
    pull = dict.fromkeys(colours, 0)  # of the placed neighbours; earlier ones weigh more
    while pull:
        if len(place) < len(seeds):
            vertex = seeds[len(place)]
        else:
            _, _, vertex = min([(-weight, colours[v], v) for v, weight in pull.items()])
        del pull[vertex]
        place[vertex] = len(place)
        for neighbour in edges[vertex].keys() & pull.keys():
            pull[neighbour] += 1 << len(pull)
    return place
