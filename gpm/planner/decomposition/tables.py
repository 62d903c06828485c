"""The tables of which a bag's program is made, with what each is expected to hold and to cost.

A *table* gives each candidate of one vertex the weighted homomorphisms of a component of the bag that put the
vertex there. It is made in the innermost loop whose vertex it depends on, and equal tables are made once.
"""

import enum
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gpm.planner import costs
from gpm.planner.estimates import SUREST_CLOSURE

LOOP_SURVIVAL = 0.7  # the share of a loop's entries for which its body is not 0
EARLIER_SHARE = 0.5  # of a vertex's candidates, those that a limit leaves
EARLIER_ROWS = 0.6  # and the length of their rows, beside the others'


class TableOperation(enum.Enum):
    FIX = "a loop's vertex, as a table with one entry"
    SPREAD = "for each vertex, the sum of `source` over its neighbours"
    REFINE = "`base` times such a sum"
    MULTIPLY = "`base` times `source`"
    WEIGH = "`base` times the vertex's own weights"
    TRIM = "`base` as far as the limit"
    LOOP = "`base` times the `body`, with the vertex fixed on each of its entries in turn"


class Way(NamedTuple):
    """An edge of a bag, from one end."""

    slots: int  # its part
    candidates: float  # at the other end
    total: float  # the slots of all candidates at this end
    reached: float  # those of one that an edge has led to
    clustering: float
    row_cost: float
    bare: bool  # no slot weighs more than 1


class LoopBound(NamedTuple):
    """A table has only vertices before that of a loop; and that one too, if it `ties`."""

    loop: "TablePlan"  # its FIX
    ties: bool


@dataclass(eq=False, slots=True)
class TablePlan:
    operation: TableOperation
    size: float  # the entries to expect
    work: float = 0.0  # of making it once
    base: "TablePlan | None" = None
    source: "TablePlan | None" = None
    body: "TablePlan | None" = None
    parts: tuple[int, ...] = ()  # the `Slots` from the source and back to it; or the `Vertices`
    bare: bool = False  # all its entries are 1
    summed: bool = False  # only the sum of its entries is wanted
    limit: LoopBound | None = None
    doubles: bool = False  # a MULTIPLY or TRIM: every entry but the one that ties with its limit
    copies: int = 1  # a FIX: what the sum of its loop's body is multiplied by
    scope: "TablePlan" = field(init=False)  # the FIX of the loop in which it is made,
    depth: int = 0  # how many loops are around that,
    runs: float = 0.0  # and how often it turns
    needs: "frozenset[TablePlan]" = frozenset()  # itself, and all that it is made from

    @property
    def cost(self) -> float:
        # An exact sum, as the order of a set differs between ranks.
        return math.fsum([table.runs * table.work for table in self.needs])


def fix(depth: int, runs: float, copies: int) -> TablePlan:
    table = TablePlan(TableOperation.FIX, size=1.0, bare=True, copies=copies, depth=depth, runs=runs)
    table.scope = table
    return table


def _placed(table: TablePlan, scope: TablePlan) -> TablePlan:
    table.scope, table.depth, table.runs = scope, scope.depth, scope.runs
    table.work += costs.OPERATION_COST
    table.needs = frozenset([table]).union(*[t.needs for t in (table.base, table.source, table.body) if t])
    return table


def _inner(one: TablePlan, other: TablePlan) -> TablePlan:
    return (one if one.depth >= other.depth else other).scope


def _scanned(table: TablePlan, way: Way) -> float:
    """The slots of its entries."""
    reached = way.reached * EARLIER_ROWS if table.limit else way.reached
    return min(table.size * reached, max(reached, way.total))


def _share(limit: LoopBound | None) -> float:
    return EARLIER_SHARE if limit else 1.0


def _size_within(table: TablePlan, limit: LoopBound | None) -> float:
    return table.size if limit == table.limit else table.size * EARLIER_SHARE


def _gathering(outer: TablePlan, way: Way, inner: TablePlan, limit: LoopBound | None) -> float:
    """The work of looking the neighbours of one table's entries up in another, as far as a limit."""
    looks = min(
        _scanned(outer, way) * _share(limit), outer.size * max(1.0, inner.size) * costs.LOOKS_PER_SEARCH
    )
    return outer.size * way.row_cost + looks * costs.LOOK_COST


def spread(source: TablePlan, way: Way, limit: LoopBound | None) -> TablePlan:
    slots = _scanned(source, way) * _share(limit)
    size = -way.candidates * math.expm1(-slots / way.candidates)
    work = source.size * way.row_cost + slots * costs.SCATTER_COST + size * costs.ENTRY_COST
    table = TablePlan(TableOperation.SPREAD, size, work, source=source, parts=(way.slots,), limit=limit)
    table.bare = way.bare and source.operation is TableOperation.FIX
    return _placed(table, source.scope)


def refine(
    base: TablePlan, source: TablePlan, forth: Way, back: Way, limit: LoopBound | None, summed: bool
) -> TablePlan:
    closure = forth.reached * back.reached / max(1.0, forth.total)
    # A community closes a cycle of a few edges far more often than chance does.
    crowding = forth.clustering / max(1.0, base.size / forth.reached) / max(1.0, source.size / back.reached)
    size = -_size_within(base, limit) * math.expm1(-source.size * min(SUREST_CLOSURE, max(closure, crowding)))
    gathering = min(_gathering(base, back, source, source.limit), _gathering(source, forth, base, limit))
    work = gathering + size * costs.ENTRY_COST
    table = TablePlan(
        TableOperation.REFINE, size, work, base, source, parts=(forth.slots, back.slots), summed=summed
    )
    table.limit = limit
    table.bare = base.bare and forth.bare and source.operation is TableOperation.FIX
    return _placed(table, _inner(base, source))


def multiply(base: TablePlan, source: TablePlan, candidates: float, summed: bool) -> TablePlan:
    """Both are of one vertex, so the inner one has its tightest limit."""
    smaller, larger = sorted((base.size, source.size))
    size, work = smaller * math.sqrt(min(1.0, larger / candidates)), smaller * costs.ENTRY_COST
    table = TablePlan(TableOperation.MULTIPLY, size, work, base, source, summed=summed)
    table.limit = (base if base.depth >= source.depth else source).limit
    return _placed(table, _inner(base, source))


def doubled(product: TablePlan, summed: bool) -> TablePlan:
    """A MULTIPLY that spares the TRIM after it."""
    table = TablePlan(
        TableOperation.MULTIPLY,
        product.size,
        product.work - costs.OPERATION_COST,
        product.base,
        product.source,
    )
    table.summed, table.limit, table.doubles = summed, product.limit, True
    return _placed(table, product.scope)


def trim(base: TablePlan, limit: LoopBound, summed: bool) -> TablePlan:
    size, work = _size_within(base, limit), base.size * costs.ENTRY_COST
    table = TablePlan(TableOperation.TRIM, size, work, base, summed=summed, limit=limit, doubles=limit.ties)
    table.bare = base.bare and not limit.ties
    return _placed(table, _inner(base, limit.loop))


def weigh(base: TablePlan, vertices: int) -> TablePlan:
    work = base.size * costs.ENTRY_COST
    return _placed(
        TablePlan(TableOperation.WEIGH, base.size, work, base, parts=(vertices,), limit=base.limit),
        base.scope,
    )


def loop(base: TablePlan, body: TablePlan, outside: TablePlan, summed: bool) -> TablePlan:
    size, work = base.size * LOOP_SURVIVAL, base.size * costs.OPERATION_COST
    return _placed(
        TablePlan(TableOperation.LOOP, size, work, base, body=body, summed=summed, limit=base.limit), outside
    )
