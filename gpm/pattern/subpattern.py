"""What one search looks for: the pattern, a part of it, or the pattern with some vertices made one.

Vertices keep the pattern's numbers, and sets of them are bit masks. A *role* is an orbit of the
pattern's symmetries: vertices of one orbit have the same candidates, so they share one bit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpm.pattern.masks import bits, two_core
from gpm.pattern.symmetry import Symmetry


class Link(NamedTuple):
    """What the slot between two vertices must be, as seen from the first."""

    kind: int
    required: bool  # otherwise the slot may be absent, and some or all slots are forbidden
    source_role: int
    target_role: int


@dataclass(frozen=True, eq=False)
class Subpattern:
    vertices: int
    roles: Sequence[int]  # by vertex, the roles that it must all have
    links: Sequence[dict[int, tuple[Link, ...]]]  # by vertex and other vertex; required links first
    adjacent: Sequence[int]
    distinct: Sequence[int]  # vertices that it must differ from, and could otherwise equal
    lower: Sequence[int]  # vertices whose matches must come before its own
    upper: Sequence[int]  # and after
    seeds: tuple[int, ...] = ()  # the vertices that a search must start with
    injective: bool = True  # no two vertices may be equal, whatever `distinct` leaves out

    @property
    def is_tree(self) -> bool:
        return not two_core(self.adjacent, self.vertices)

    def related(self, vertex: int) -> int:
        """The vertices that must be matched before this one's candidates are known."""
        related = self.lower[vertex] | self.upper[vertex]
        for other in self.links[vertex]:
            related |= 1 << other
        return related

    @property
    def orders_beyond_seeds(self) -> bool:
        """Whether some vertex that is no seed must come before or after another."""
        return any(self.lower[v] | self.upper[v] for v in bits(self.vertices) if v not in self.seeds)

    def seeded(self, seeds: Iterable[int]) -> "Subpattern":
        return replace(self, seeds=tuple(seeds))

    def within(self, vertices: int) -> "Subpattern":
        """Only these vertices."""
        links = [{w: kinds for w, kinds in row.items() if vertices >> w & 1} for row in self.links]
        masks = {
            name: [mask & vertices for mask in getattr(self, name)]
            for name in ("adjacent", "distinct", "lower", "upper")
        }
        return replace(self, vertices=vertices, links=links, **masks)  # type: ignore[arg-type]

    def part(self, edges: Iterable[tuple[int, int]]) -> "Subpattern":
        """Only these edges and their ends, which must still be different vertices."""
        links: list[dict[int, tuple[Link, ...]]] = [{} for _ in self.links]
        adjacent, vertices = [0] * len(links), 0
        for edge in edges:
            for v, w in (edge, edge[::-1]):
                links[v][w] = self.links[v][w]
                adjacent[v] |= 1 << w
                vertices |= 1 << v
        lost = [old & ~new for old, new in zip(self.adjacent, adjacent, strict=True)]
        distinct = [(mask | gone) & vertices for mask, gone in zip(self.distinct, lost, strict=True)]
        return replace(self, vertices=vertices, links=links, adjacent=adjacent, distinct=distinct)

    def relaxed(self, vertices: int, others: int) -> "Subpattern":
        """Let any of `vertices` equal any of `others`."""
        distinct = [
            mask & ~(others if vertices >> v & 1 else 0) & ~(vertices if others >> v & 1 else 0)
            for v, mask in enumerate(self.distinct)
        ]
        return replace(self, distinct=distinct, injective=False)

    def merged(self, kept: int, gone: int) -> "Subpattern":
        """Make two vertices, which are neither adjacent nor ordered, one that meets the demands on both."""
        roles, distinct = list(self.roles), list(self.distinct)
        roles[kept] |= roles[gone]
        distinct[kept] &= distinct[gone]
        links = [dict(row) for row in self.links]
        for other in self.links[gone].keys() - {kept}:
            for v, w, old in ((kept, other, links[gone][other]), (other, kept, links[other][gone])):
                by_kind = {link.kind: link for link in links[v].get(w, ()) + old}
                links[v][w] = tuple(sorted(by_kind.values(), key=lambda link: not link.required))
        masks = {}
        for name in ("adjacent", "lower", "upper"):
            masks[name] = [mask | (mask >> gone & 1) << kept for mask in getattr(self, name)]
            masks[name][kept] |= masks[name][gone]
        distinct = [
            mask if v == kept or distinct[kept] >> v & 1 else mask & ~(1 << kept)
            for v, mask in enumerate(distinct)
        ]
        seeds = tuple(kept if seed == gone else seed for seed in self.seeds)
        whole = replace(self, roles=roles, links=links, distinct=distinct, seeds=seeds, **masks)  # type: ignore[arg-type]
        return whole.within(self.vertices ^ 1 << gone)

    def ordered(self, pairs: Iterable[tuple[int, int]]) -> "Subpattern":
        """Demand that each pair's first vertex is matched to an earlier graph vertex than its second."""
        lower, upper, distinct = list(self.lower), list(self.upper), list(self.distinct)
        for first, second in pairs:
            upper[first] |= 1 << second
            lower[second] |= 1 << first
            distinct[first] &= ~(1 << second)
            distinct[second] &= ~(1 << first)
        return replace(self, lower=lower, upper=upper, distinct=distinct)

    def broken(self, symmetry: Symmetry, depths: Sequence[int], spared: int = 0) -> tuple["Subpattern", int]:
        """Keep one of each set of symmetric mappings, and say how many each one kept stands for.

        Only symmetries that fix the seeds count. Below the root, an orbit with a `spared` vertex is left
        alone. The root takes the last vertex of its orbit, which in degree order keeps hubs out of the
        middle of orders; other depths take the first, which a scan meets soonest.
        """
        if symmetry.order == 1:
            return self, 1
        pairs, copies = [], 1
        for depth, (vertex, orbit) in enumerate(zip(depths, symmetry.chain(depths), strict=True)):
            if depth >= len(self.seeds) and not (depth and orbit & spared):
                copies *= orbit.bit_count()
                others = bits(orbit ^ 1 << vertex)
                pairs += [(vertex, other) if depth else (other, vertex) for other in others]
        return self.ordered(pairs), copies
