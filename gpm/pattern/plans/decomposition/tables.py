"""The tables of which a bag's program is made, with what each is expected to hold and to cost.

A *table* gives each candidate of one vertex the weighted homomorphisms of a piece of the bag that put the
vertex there. It is made in the innermost loop whose vertex it depends on, and equal tables are made once.
"""

import enum
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gpm.pattern.plans import costs
from gpm.pattern.plans.estimates import SUREST_CLOSURE

LOOP_SURVIVAL = 0.7  # the share of a loop's entries for which its body is not 0


class Operation(enum.Enum):
    FIX = "a loop's vertex, as a table with one entry"
    SPREAD = "for each vertex, the sum of `source` over its neighbours"
    REFINE = "`base` times such a sum"
    MULTIPLY = "`base` times `source`"
    WEIGH = "`base` times the vertex's own weights"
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


@dataclass(eq=False, slots=True)
class Table:
    operation: Operation
    size: float  # the entries to expect
    work: float = 0.0  # of making it once
    base: "Table | None" = None
    source: "Table | None" = None
    body: "Table | None" = None
    parts: tuple[int, ...] = ()  # the `Slots` from the source and back to it; or the `Vertices`
    bare: bool = False  # all its entries are 1
    summed: bool = False  # only the sum of its entries is wanted
    scope: "Table" = field(init=False)  # the FIX of the loop in which it is made,
    depth: int = 0  # how many loops are around that,
    runs: float = 0.0  # and how often it turns
    needs: "frozenset[Table]" = frozenset()  # itself, and all that it is made from

    @property
    def cost(self) -> float:
        # An exact sum, as the order of a set differs between ranks.
        return math.fsum([table.runs * table.work for table in self.needs])


def fix(depth: int, runs: float) -> Table:
    table = Table(Operation.FIX, size=1.0, bare=True, depth=depth, runs=runs)
    table.scope = table
    return table


def _placed(table: Table, scope: Table) -> Table:
    table.scope, table.depth, table.runs = scope, scope.depth, scope.runs
    table.work += costs.OPERATION_COST
    table.needs = frozenset([table]).union(*[t.needs for t in (table.base, table.source, table.body) if t])
    return table


def _inner(one: Table, other: Table) -> Table:
    return (one if one.depth >= other.depth else other).scope


def _scanned(table: Table, way: Way) -> float:
    """The slots of its entries."""
    return min(table.size * way.reached, max(way.reached, way.total))


def _gathering(outer: Table, way: Way, inner: Table) -> float:
    """The work of looking the neighbours of one table's entries up in another."""
    looks = min(_scanned(outer, way), outer.size * max(1.0, inner.size) * costs.LOOKS_PER_SEARCH)
    return outer.size * way.row_cost + looks * costs.LOOK_COST


def spread(source: Table, way: Way) -> Table:
    slots = _scanned(source, way)
    size = -way.candidates * math.expm1(-slots / way.candidates)
    work = source.size * way.row_cost + slots * costs.SCATTER_COST + size * costs.ENTRY_COST
    table = Table(Operation.SPREAD, size, work, source=source, parts=(way.slots,))
    table.bare = way.bare and source.operation is Operation.FIX
    return _placed(table, source.scope)


def refine(base: Table, source: Table, forth: Way, back: Way, summed: bool) -> Table:
    closure = forth.reached * back.reached / max(1.0, forth.total)
    # A community closes a cycle of a few edges far more often than chance does.
    crowding = forth.clustering / max(1.0, base.size / forth.reached) / max(1.0, source.size / back.reached)
    size = -base.size * math.expm1(-source.size * min(SUREST_CLOSURE, max(closure, crowding)))
    work = min(_gathering(base, back, source), _gathering(source, forth, base)) + size * costs.ENTRY_COST
    table = Table(Operation.REFINE, size, work, base, source, parts=(forth.slots, back.slots), summed=summed)
    table.bare = base.bare and forth.bare and source.operation is Operation.FIX
    return _placed(table, _inner(base, source))


def multiply(base: Table, source: Table, candidates: float, summed: bool) -> Table:
    smaller, larger = sorted((base.size, source.size))
    size, work = smaller * math.sqrt(min(1.0, larger / candidates)), smaller * costs.ENTRY_COST
    return _placed(Table(Operation.MULTIPLY, size, work, base, source, summed=summed), _inner(base, source))


def weigh(base: Table, vertices: int) -> Table:
    work = base.size * costs.ENTRY_COST
    return _placed(Table(Operation.WEIGH, base.size, work, base, parts=(vertices,)), base.scope)


def loop(base: Table, body: Table, outside: Table, summed: bool) -> Table:
    size, work = base.size * LOOP_SURVIVAL, base.size * costs.OPERATION_COST
    return _placed(Table(Operation.LOOP, size, work, base, body=body, summed=summed), outside)
