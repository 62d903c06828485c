"""Plans how to count one bag: loop over a few of its vertices, and sum the forest that is left by tables.

Each leaf of that forest is next to a vertex that a loop has fixed, so its tables start sparse.
"""

from collections.abc import Callable
from typing import NamedTuple

from gpm.pattern.masks import bits, components, mask_of, two_core
from gpm.pattern.plans import costs
from gpm.pattern.plans.decomposition import tables
from gpm.pattern.plans.decomposition.domains import Domains
from gpm.pattern.plans.decomposition.parts import Bag, Catalogue
from gpm.pattern.plans.decomposition.tables import Table

UNWATCHED = 8  # so few vertices are planned too soon to need the clock


class Program(NamedTuple):
    root: int  # the bag's vertex that the outermost loop fixes
    result: Table  # summed; or with two seeds, by the second
    cost: float


class Placed(NamedTuple):
    """A table, and the bag's vertex that it is about. One table may serve several."""

    vertex: int
    table: Table


Fixed = tuple[Placed, ...]  # by the enclosing loops, the outermost first


class Programmer:
    """`breadth` is how many vertices are tried for each loop."""

    def __init__(
        self, bag: Bag, catalogue: Catalogue, domains: Domains, breadth: int, check_clock: Callable[[], None]
    ) -> None:
        self._bag, self._breadth, self._check_clock = bag, breadth, check_clock
        own = [catalogue.parts[number] for number in bag.vertices]
        self._weighted = [bool(part.factors) or not domains.by_label for part in own]
        self._counts = [domains.count(part.domain) for part in own]
        self._adjacent = [0] * len(own)
        self._ways: dict[tuple[int, int], tables.Way] = {}
        for v, w, slots in bag.edges:
            self._adjacent[v] |= 1 << w
            self._ways[v, w] = domains.way(
                slots, own[v].domain, own[w].domain, not catalogue.parts[slots].factors
            )
        self._shared: dict[tuple, Table] = {}
        self._known: dict[tuple[int, int, Fixed, bool], Table | None] = {}

    def best(self) -> Program:
        vertices = range(len(self._counts))
        roots = sorted(vertices, key=lambda v: (-self._adjacent[v].bit_count(), self._counts[v]))
        programs = map(self._from_root, [0] if self._bag.seeds else roots[: self._breadth])
        return min(programs, key=lambda program: program.cost)

    def _from_root(self, vertex: int) -> Program:
        # Tables are sized as for a vertex that an edge has led to, and so many of those have all the edges.
        ways = [self._ways[vertex, other] for other in bits(self._adjacent[vertex])]
        runs = min(self._counts[vertex], max(way.total / way.reached for way in ways))
        fixed = (Placed(vertex, tables.fix(0, runs)),)
        rest = (1 << len(self._counts)) - 1 ^ 1 << vertex
        result = self._table(1, rest, fixed) if self._bag.seeds == 2 else self._total(rest, fixed)
        assert result is not None, "the second seed is next to the first"
        return Program(vertex, result, result.cost + self._counts[vertex] * costs.ROOT_COST)

    def _total(self, piece: int, fixed: Fixed) -> Table:
        """The homomorphisms of a connected piece, summed at the vertex where that is cheapest."""
        core, around = two_core(self._adjacent, piece), mask_of(vertex for vertex, _ in fixed)

        def promise(v: int) -> tuple[float, ...]:
            """Less is better: on a cycle, narrowed down from outside, and with many edges."""
            adjacent = self._adjacent[v]
            outside = 2 * (adjacent & around).bit_count() + (adjacent & piece & ~core).bit_count()
            return not core >> v & 1, not outside, -(adjacent & core).bit_count() - outside, self._counts[v]

        found: list[Table] = []
        for vertex in sorted(bits(piece), key=promise) if core else bits(piece):
            if core and len(found) >= self._breadth:
                break
            if table := self._table(vertex, piece, fixed, summed=True):
                found.append(table)
        return _cheapest(found)

    def _table(self, vertex: int, piece: int, fixed: Fixed, summed: bool = False) -> Table | None:
        """Of a connected piece, by one of its vertices. None if nothing narrows that vertex down."""
        key = vertex, piece, fixed, summed
        if key not in self._known:
            adjacent = self._adjacent[vertex]
            sources, looped = [placed for placed in fixed if adjacent >> placed.vertex & 1], []
            for branch in components(self._adjacent, piece ^ 1 << vertex):
                touching = bits(adjacent & branch)
                if len(touching) == 1 and (source := self._table(touching[0], branch, fixed)):
                    sources.append(Placed(touching[0], source))
                else:
                    looped.append(branch)
            table = self._gathered(vertex, sources, summed and not looped) if sources else None
            for branch in looped:
                last = summed and branch == looped[-1]
                table = table and self._loop(Placed(vertex, table), branch, fixed, last)
            self._known[key] = table
        return self._known[key]

    def _loop(self, base: Placed, branch: int, fixed: Fixed, summed: bool) -> Table:
        if branch.bit_count() > UNWATCHED:
            self._check_clock()
        touched = [table.depth for vertex, table in fixed if self._adjacent[vertex] & branch]
        depth = max([base.table.depth, *touched])
        outside = fixed[depth].table
        turn = Placed(base.vertex, tables.fix(depth + 1, outside.runs * base.table.size))
        return tables.loop(base.table, self._total(branch, (*fixed[: depth + 1], turn)), outside, summed)

    def _gathered(self, vertex: int, sources: list[Placed], summed: bool) -> Table:
        """The product of what its neighbours' tables send. The outermost or the smallest starts it."""
        assert len(sources) > 1 or not summed, "every vertex of a bag has two neighbours"
        sources = sorted(sources, key=lambda source: (source.table.depth, source.table.size))
        smallest = min(range(len(sources)), key=lambda index: sources[index].table.size)
        options = []
        for first in range(0, smallest + 1, max(1, smallest)):
            table = self._spread(sources[first], vertex)
            if self._weighted[vertex]:
                table = self._once(tables.weigh, table, self._bag.vertices[vertex])
            others = sources[:first] + sources[first + 1 :]
            for count, source in enumerate(others, 1):
                table = self._times(Placed(vertex, table), source, summed and count == len(others))
            options.append(table)
        return _cheapest(options)

    def _times(self, base: Placed, source: Placed, summed: bool) -> Table:
        """A spread pays in place of refining if it is there already, or can be made in an outer loop."""
        forth, back = self._ways[source.vertex, base.vertex], self._ways[base.vertex, source.vertex]
        last = base.table
        if last.base and last.base.bare and last.source is source.table and last.parts[:1] == (forth.slots,):
            return self._once(tables.multiply, last, last, last.size, summed)  # the same sums again
        options = [self._once(tables.refine, base.table, source.table, forth, back, summed)]
        shared = self._shared.get((tables.spread, source.table, forth)) in base.table.needs
        if shared or source.table.depth < base.table.depth:
            sent = self._spread(source, base.vertex)
            options.append(self._once(tables.multiply, base.table, sent, forth.candidates, summed))
        return _cheapest(options)

    def _spread(self, source: Placed, vertex: int) -> Table:
        return self._once(tables.spread, source.table, self._ways[source.vertex, vertex])

    def _once(self, make: Callable[..., Table], *arguments: object) -> Table:
        key = make, *arguments
        if key not in self._shared:
            self._shared[key] = make(*arguments)
        return self._shared[key]


def _cheapest(options: list[Table]) -> Table:
    return options[0] if len(options) == 1 else min(options, key=lambda table: table.cost)
