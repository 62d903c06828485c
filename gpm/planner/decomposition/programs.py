"""Plans how to count one bag: loop over a few of its vertices, and sum the forest that is left by tables.

Each leaf of that forest is next to a vertex that a loop has fixed, so its tables start sparse.
"""

from collections.abc import Callable
from typing import NamedTuple

from gpm.pattern.masks import bits, components, mask_of, two_core
from gpm.planner import costs
from gpm.planner.decomposition import tables
from gpm.planner.decomposition.domains import Domains
from gpm.planner.decomposition.parts import Bag, Catalogue
from gpm.planner.decomposition.symmetry import NO_ORDER, Order, Symmetries
from gpm.planner.decomposition.tables import LoopBound, TablePlan

UNWATCHED = 8  # so few vertices are planned too soon to need the clock


class Program(NamedTuple):
    root: int  # the bag's vertex that the outermost loop fixes
    result: TablePlan  # summed; or with two seeds, by the second
    cost: float


class Placed(NamedTuple):
    """A table, and the bag's vertex that it is about. One table may serve several."""

    vertex: int
    table: TablePlan
    order: Order = NO_ORDER  # that a loop over the vertex imposes on its body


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
        self._edges: dict[int, dict[int, int]] = {v: {} for v in range(len(own))}
        self._ways: dict[tuple[int, int], tables.Way] = {}
        for v, w, slots in bag.edges:
            self._adjacent[v] |= 1 << w
            self._edges[v][w] = slots
            self._ways[v, w] = domains.way(
                slots, own[v].domain, own[w].domain, not catalogue.parts[slots].factors
            )
        self._shared: dict[tuple, TablePlan] = {}
        self._known: dict[tuple[int, int, Fixed, bool], TablePlan | None] = {}

    @property
    def explored(self) -> int:
        """The tables that it has planned so far."""
        return len(self._known)

    def best(self) -> Program:
        vertices = range(len(self._counts))
        roots = sorted(vertices, key=lambda v: (-self._adjacent[v].bit_count(), self._counts[v]))
        if self._bag.seeds:
            return self._from_root(0, NO_ORDER)
        whole = mask_of(vertices)
        programs = [
            self._from_root(root, order)
            for root in roots[: self._breadth]
            for order in self._orders(root, whole, whole ^ 1 << root, ())
        ]
        return min(programs, key=lambda program: program.cost)

    def _orders(self, vertex: int, component: int, body: int, fixed: Fixed) -> list[Order]:
        """Those worth trying in a loop over the vertex that sums the whole component."""
        colours = {v: self._colour(v, fixed) for v in bits(component)}
        if all(colours[v] != colours[vertex] for v in bits(body)):
            return [NO_ORDER]
        order = Symmetries(colours, self._edges).order(vertex, body)
        # The table of a vertex that is not adjacent might otherwise be made in an outer loop.
        return [order, NO_ORDER] if order.tying else [order]

    def _colour(self, vertex: int, fixed: Fixed) -> tuple:
        """All that a symmetry must keep of a vertex, inside these loops."""
        edges = [
            (self._edges[vertex].get(loop.vertex), self._edges[loop.vertex].get(vertex)) for loop in fixed
        ]
        return self._bag.vertices[vertex], edges, _limits(vertex, fixed)

    def _from_root(self, vertex: int, order: Order) -> Program:
        # Tables are sized as for a vertex that an edge has led to, and so many of those have all the edges.
        ways = [self._ways[vertex, other] for other in bits(self._adjacent[vertex])]
        runs = min(self._counts[vertex], max(way.total / way.reached for way in ways))
        fixed = (Placed(vertex, tables.fix(0, runs, order.copies), order),)
        rest = (1 << len(self._counts)) - 1 ^ 1 << vertex
        result = self._table(1, rest, fixed) if self._bag.seeds == 2 else self._total(rest, fixed)
        assert result is not None, "the second seed is next to the first"
        return Program(vertex, result, result.cost + self._counts[vertex] * costs.ROOT_COST)

    def _total(self, component: int, fixed: Fixed) -> TablePlan:
        """The homomorphisms of a connected component, summed at the vertex where that is cheapest."""
        core, around = two_core(self._adjacent, component), mask_of(placed.vertex for placed in fixed)

        def promise(v: int) -> tuple[float, ...]:
            """Less is better: on a cycle, narrowed down from outside, and with many edges."""
            adjacent = self._adjacent[v]
            outside = 2 * (adjacent & around).bit_count() + (adjacent & component & ~core).bit_count()
            return not core >> v & 1, not outside, -(adjacent & core).bit_count() - outside, self._counts[v]

        found: list[TablePlan] = []
        for vertex in sorted(bits(component), key=promise) if core else bits(component):
            if core and len(found) >= self._breadth:
                break
            if table := self._table(vertex, component, fixed, summed=True):
                found.append(table)
        return _cheapest(found)

    def _table(self, vertex: int, component: int, fixed: Fixed, summed: bool = False) -> TablePlan | None:
        """Of a connected component, by one of its vertices. None if nothing narrows that vertex down."""
        key = vertex, component, fixed, summed
        if key not in self._known:
            adjacent = self._adjacent[vertex]
            sources, looped = [placed for placed in fixed if adjacent >> placed.vertex & 1], []
            for branch in components(self._adjacent, component ^ 1 << vertex):
                touching = bits(adjacent & branch)
                if len(touching) == 1 and (source := self._table(touching[0], branch, fixed)):
                    sources.append(Placed(touching[0], source))
                else:
                    looped.append(branch)
            table = None
            if sources:
                table = self._gathered(vertex, sources, _limits(vertex, fixed), summed and not looped)
                for branch in looped:
                    base, last = Placed(vertex, table), summed and branch == looped[-1]
                    orders = self._orders(vertex, component, branch, fixed) if last else [NO_ORDER]
                    table = _cheapest([self._loop(base, branch, fixed, order, last) for order in orders])
            self._known[key] = table
        return self._known[key]

    def _loop(self, base: Placed, branch: int, fixed: Fixed, order: Order, summed: bool) -> TablePlan:
        if branch.bit_count() > UNWATCHED:
            self._check_clock()
        touched = [table.depth for v, table, outer in fixed if (self._adjacent[v] | outer.limited) & branch]
        depth = max([base.table.depth, *touched])
        outside = fixed[depth].table
        turn = Placed(base.vertex, tables.fix(depth + 1, outside.runs * base.table.size, order.copies), order)
        return tables.loop(base.table, self._total(branch, (*fixed[: depth + 1], turn)), outside, summed)

    def _gathered(
        self, vertex: int, sources: list[Placed], limits: list[LoopBound], summed: bool
    ) -> TablePlan:
        """The product of what its neighbours' tables send. The outermost or the smallest starts it."""
        assert len(sources) > 1 or not summed, "every vertex of a bag has two neighbours"
        sources = sorted(sources, key=lambda source: (source.table.depth, source.table.size))
        smallest = min(range(len(sources)), key=lambda index: sources[index].table.size)
        # The operations keep to the limits of the loops that they are in, but leave the doubling.
        trims = [limit for limit in limits if limit.ties or limit.loop.depth > sources[-1].table.depth]
        options = []
        for first in range(0, smallest + 1, max(1, smallest)):
            table = self._spread(sources[first], vertex, limits)
            if self._weighted[vertex]:
                table = self._once(tables.weigh, table, self._bag.vertices[vertex])
            others = sources[:first] + sources[first + 1 :]
            for source in others[:-1]:
                table = _cheapest(self._products(Placed(vertex, table), source, limits, summed=False))
            products = [table]
            if others:
                products = self._products(Placed(vertex, table), others[-1], limits, summed and not trims)
            options += [self._trimmed(product, trims, summed) for product in products]
        return _cheapest(options)

    def _products(
        self, base: Placed, source: Placed, limits: list[LoopBound], summed: bool
    ) -> list[TablePlan]:
        """A spread may pay in place of refining if it is there already, or can be made in an outer loop."""
        forth, back = self._ways[source.vertex, base.vertex], self._ways[base.vertex, source.vertex]
        last = base.table
        if last.base and last.base.bare and last.source is source.table and last.parts[:1] == (forth.slots,):
            return [self._once(tables.multiply, last, last, last.size, summed)]  # the same sums again
        limit = _tightest(limits, max(last.depth, source.table.depth))
        options = [self._once(tables.refine, last, source.table, forth, back, limit, summed)]
        spread = tables.spread, source.table, forth, _tightest(limits, source.table.depth)
        if self._shared.get(spread) in last.needs or source.table.depth < last.depth:
            options.append(self._once(tables.multiply, last, self._once(*spread), forth.candidates, summed))
        return options

    def _trimmed(self, table: TablePlan, trims: list[LoopBound], summed: bool) -> TablePlan:
        if trims == [table.limit] and table.operation is tables.TableOperation.MULTIPLY:
            return self._once(tables.doubled, table, summed)
        for limit in trims:
            table = self._once(tables.trim, table, limit, summed and limit == trims[-1])
        return table

    def _spread(self, source: Placed, vertex: int, limits: list[LoopBound]) -> TablePlan:
        way, limit = self._ways[source.vertex, vertex], _tightest(limits, source.table.depth)
        return self._once(tables.spread, source.table, way, limit)

    def _once(self, make: Callable[..., TablePlan], *arguments: object) -> TablePlan:
        key = make, *arguments
        if key not in self._shared:
            self._shared[key] = make(*arguments)
        return self._shared[key]


def _limits(vertex: int, fixed: Fixed) -> list[LoopBound]:
    """The outermost first. Each implies those before it, as its loop's vertex has them too."""
    return [
        LoopBound(table, order.tying == 1 << vertex)
        for _, table, order in fixed
        if order.limited >> vertex & 1
    ]


def _tightest(limits: list[LoopBound], depth: int) -> LoopBound | None:
    """Of those that are known inside so many loops."""
    return next((limit for limit in reversed(limits) if limit.loop.depth <= depth), None)


def _cheapest(options: list[TablePlan]) -> TablePlan:
    return options[0] if len(options) == 1 else min(options, key=lambda table: table.cost)
