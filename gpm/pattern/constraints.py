"""Non-local constraints: the parts of a pattern that no check of a vertex's neighbours can vouch for.

They follow PruneJuice's heuristic, with three changes. Cycles and paths are a bounded set of short ones,
because a dense pattern has factorially many. Of constraints that a symmetry maps to each other, one is kept,
so what it shows of a vertex holds for that vertex's whole orbit. And the last union is the whole pattern.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from gpm.language.syntax import quoted
from gpm.pattern.masks import bits
from gpm.pattern.query_graph import QueryGraph

MAX_CYCLES = 24
MAX_PATHS = 16
LOCAL_HOPS = 2  # equal labels this near are the business of local checking

Pair = tuple[int, int]


class Constraint(NamedTuple):
    """A connected part of the pattern, which must be found on distinct graph vertices."""

    kind: Literal["cycle", "path", "tds"]
    vertices: tuple[int, ...]  # in walk order: each is joined to an earlier one
    edges: tuple[Pair, ...]  # in the order in which the walk meets them
    sources: tuple[int, ...]  # the vertices whose candidates issue tokens, rarest first


def may_collide(pattern: QueryGraph, r: int, s: int) -> bool:
    """Whether one graph vertex could fit both pattern vertices."""
    first, second = pattern.labels[r], pattern.labels[s]
    pin, other_pin = pattern.pins[r], pattern.pins[s]
    if pin is not None and other_pin is not None and pin != other_pin:
        return False
    return first is None or second is None or not first.isdisjoint(second)


def _pair(r: int, s: int) -> Pair:
    return (r, s) if r < s else (s, r)


def _steps(walk: Sequence[int]) -> set[Pair]:
    return {_pair(r, s) for r, s in itertools.pairwise(walk)}


def _layers(adjacency: Sequence[int], start: int, first: int, goal: int = 0) -> list[int]:
    """Masks of the vertices 0, 1, 2... hops from `start`, leaving it by `first`, until one meets `goal`."""
    layers, seen, frontier = [1 << start], 1 << start, first
    while frontier:
        layers.append(frontier)
        if frontier & goal:
            break
        seen |= frontier
        for vertex in bits(frontier):
            frontier |= adjacency[vertex]
        frontier &= ~seen
    return layers


def _unions(parts: Iterable[tuple[set, set[Pair]]]) -> list[set[Pair]]:
    """Unite the edge sets whose keys overlap, transitively."""
    groups: list[tuple[set, set[Pair]]] = []
    for keys, edges in parts:
        apart = []
        for group in groups:
            if keys.isdisjoint(group[0]):
                apart.append(group)
            else:
                keys, edges = keys | group[0], edges | group[1]
        groups = [*apart, (keys, edges)]
    return [edges for _, edges in groups]


class _Generator:
    def __init__(self, pattern: QueryGraph, frequency: Sequence[int]) -> None:
        self.pattern, self.adjacency = pattern, pattern.adjacency
        self.rarity = [(int(count), vertex) for vertex, count in enumerate(frequency)]
        self.edges = sorted({_pair(edge.source, edge.target) for edge in pattern.edges})
        # Every edge stands for the first one to which a symmetry takes it.
        self.leader = {edge: edge for edge in self.edges}
        if pattern.symmetry.order > 1:
            for orbit in pattern.symmetry.pair_orbits():
                members = [_pair(*pair) for pair in orbit]
                self.leader.update(dict.fromkeys(members, min(members)))

    def rarest_first(self, vertices: Iterable[int]) -> tuple[int, ...]:
        return tuple(sorted(vertices, key=self.rarity.__getitem__))

    def cost(self, constraint: Constraint) -> tuple[int, list[tuple[int, int]]]:
        return len(constraint.edges), sorted(self.rarity[vertex] for vertex in constraint.vertices)

    def leaders(self, edges: Iterable[Pair]) -> tuple[Pair, ...]:
        """The same for symmetric sets of edges, and seldom for others."""
        return tuple(sorted(self.leader[_pair(*edge)] for edge in edges))

    def walk_back(self, end: int, layers: Sequence[int]) -> list[int]:
        """A shortest walk from `end` down the layers, over rare vertices."""
        walk = [end]
        for layer in reversed(layers):
            walk.append(min(bits(self.adjacency[walk[-1]] & layer), key=self.rarity.__getitem__))
        return walk

    def cycles(self) -> list[Constraint]:
        """The shortest cycle through each edge."""
        found: dict[tuple[Pair, ...], Constraint] = {}
        for r, s in self.edges:
            if self.leader[r, s] != (r, s):
                continue
            layers = _layers(self.adjacency, r, self.adjacency[r] ^ 1 << s, goal=1 << s)
            if not layers[-1] >> s & 1:
                continue
            ring = self.walk_back(s, layers[:-1])
            sources = self.rarest_first(ring)
            at = ring.index(sources[0])
            ring = ring[at:] + ring[:at]
            if self.rarity[ring[-1]] < self.rarity[ring[1]]:
                ring[1:] = ring[:0:-1]
            edges = tuple(itertools.pairwise([*ring, ring[0]]))
            found.setdefault(self.leaders(edges), Constraint("cycle", tuple(ring), edges, sources))
        return sorted(found.values(), key=self.cost)[:MAX_CYCLES]

    def paths(self, cycles: Sequence[Constraint]) -> list[Constraint]:
        """The shortest path between far vertices whose labels repeat, unless a cycle holds it."""
        ends = []
        for r, neighbours in enumerate(self.adjacency):
            rivals = sum(
                1 << s
                for s in range(len(self.adjacency))
                if self.rarity[r] < self.rarity[s] and may_collide(self.pattern, r, s)
            )
            layers = _layers(self.adjacency, r, neighbours) if rivals & ~neighbours else []
            for hops in range(LOCAL_HOPS + 1, len(layers)):
                ends += [(hops, self.rarity[r], self.rarity[s], layers) for s in bits(layers[hops] & rivals)]
        rings = [set(self.leaders(cycle.edges)) for cycle in cycles]
        found: dict[tuple[Pair, ...], Constraint] = {}
        for hops, (_, r), (_, s), layers in sorted(ends):
            walk = tuple(reversed(self.walk_back(s, layers[:hops])))
            edges = tuple(itertools.pairwise(walk))
            key = self.leaders(edges)
            if key not in found and not any(ring.issuperset(key) for ring in rings):
                found[key] = Constraint("path", walk, edges, (r, s))
                if len(found) == MAX_PATHS:
                    break
        return list(found.values())

    def glued_cycles(self) -> Iterator[set[Pair]]:
        """The unions of all cycles that share edges. The cycles of any one spanning tree give the same."""
        layers = _layers(self.adjacency, 0, self.adjacency[0])
        to_root = {
            v: self.walk_back(v, layers[:hops]) for hops, layer in enumerate(layers) for v in bits(layer)
        }
        above = {vertex: _steps(walk) for vertex, walk in to_root.items()}
        tree = set().union(*above.values())
        chords: dict[frozenset[Pair], list[Pair]] = {}
        for r, s in self.edges:
            if (r, s) not in tree:
                chords.setdefault(frozenset(above[r] ^ above[s]), []).append((r, s))
        for edges in _unions((set(branch), {*branch, *closing}) for branch, closing in chords.items()):
            if len(edges - tree) > 1:
                yield edges

    def tds(self, edges: Iterable[Pair], sources: set[int] | None = None) -> Constraint:
        """A walk over the edges, rare vertices first. Given `sources`, over a spanning tree of them."""
        near = [0] * len(self.adjacency)
        for r, s in edges:
            near[r] |= 1 << s
            near[s] |= 1 << r
        first = self.rarest_first(sources or (v for v, mask in enumerate(near) if mask))
        walk, met = [first[0]], []
        seen, frontier = 1 << first[0], near[first[0]]
        while frontier:
            *_, vertex = min((self.rarity[v][0], -(near[v] & seen).bit_count(), v) for v in bits(frontier))
            back = [(earlier, vertex) for earlier in walk if near[vertex] >> earlier & 1]
            met += back[:1] if sources else back
            walk.append(vertex)
            seen |= 1 << vertex
            frontier = (frontier | near[vertex]) & ~seen
        return Constraint("tds", tuple(walk), tuple(met), first)

    def generate(self) -> list[Constraint]:
        cyclic = len(self.edges) >= len(self.adjacency)
        cycles = self.cycles() if cyclic else []
        paths = self.paths(cycles)
        unions = [self.tds(edges) for edges in self.glued_cycles()] if cyclic else []
        terminals = {source for path in paths for source in path.sources}
        for edges in _unions((set(path.vertices), _steps(path.vertices)) for path in paths):
            unions.append(self.tds(edges, terminals & {vertex for edge in edges for vertex in edge}))
        known = {self.leaders(path.edges) for path in paths} | {self.leaders(self.edges)}
        constraints = sorted(cycles + paths, key=self.cost)
        for union in sorted(unions, key=self.cost):
            if (key := self.leaders(union.edges)) not in known:
                known.add(key)
                constraints.append(union)
        return [*constraints, self.tds(self.edges)]


def is_local(pattern: QueryGraph) -> bool:
    """Whether the pattern is a tree in which only neighbours could collide or have a forbidden edge."""
    adjacency = pattern.adjacency
    return sum(mask.bit_count() for mask in adjacency) == 2 * (len(pattern) - 1) and not any(
        (r, s) in pattern.pairs or may_collide(pattern, r, s)
        for r, s in itertools.combinations(range(len(pattern)), 2)
        if not adjacency[r] >> s & 1
    )


def generate(pattern: QueryGraph, frequency: Sequence[int]) -> list[Constraint]:
    """The constraints in the order in which to check them, given the number of candidates of each vertex.

    Cycles and paths come first, the shorter and then the rarer before the others; then their unions; last
    the whole pattern. There are none if `is_local(pattern)`.
    """
    return [] if is_local(pattern) else _Generator(pattern, frequency).generate()


def describe(constraint: Constraint, pattern: QueryGraph) -> str:
    """One line, such as `cycle a-b-c-a` or `tds a, b, c, d (5 edges)`."""
    names = [quoted(pattern.names[vertex]) for vertex in constraint.vertices]
    if constraint.kind == "tds":
        return f"tds {', '.join(names)} ({len(constraint.edges)} edges)"
    return f"{constraint.kind} {'-'.join(names + names[:1] if constraint.kind == 'cycle' else names)}"
