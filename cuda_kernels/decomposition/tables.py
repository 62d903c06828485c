"""A worker's sparse tables, which give weights to some vertices of a range.

A table has a cell for every vertex of its range if there is room, and is hashed otherwise. Either way it
lists the cells in use, so that reading and emptying it cost only as much as filling it did.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.decomposition.weights import plus
from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import atomic_claim, load, popcount, unsigned
from gpm.cuda_kernels.shard import mix
from gpm.cuda_kernels.warp import ballot, lane, lanes, rank_in, sync_lanes

# Columns of the layout, which all workers share.
LOW, HIGH = 0, 1  # the range
FIRST = 2  # its first cell
MASK = 3  # if it is hashed, its cells less one; otherwise 0
ROOM = 4  # with more entries than this it is full; a warp may add one for each lane before it looks
LIMIT, REACH = 5, 6  # it has no vertex from that of the loop with the table LIMIT, plus REACH, on
LAYOUT_COLUMNS = 7
UNLIMITED = 1 << 32  # as a REACH

# Columns of a worker's state of a table.
SIZE = 0
SHIFT = 1  # of the range: that of a loop's vertex is [0, 1), and moves with it
CURSOR, SUM = 2, 3  # of that loop
STATE_COLUMNS = 4


class TableCells(NamedTuple):
    """Of all workers, by row; or of one."""

    values: Array  # int64
    keys: Array  # int64: the vertex plus one; empty if no table is hashed
    used: Array  # int32: from a table's first cell on, those in use
    state: Array  # int64[tables, STATE_COLUMNS]


class SparseTable(NamedTuple):
    low: Any
    high: Any
    first: Any
    mask: Any
    room: Any
    size: Any  # when it was looked up


@helper
def limit_at(layout: Array, cells: TableCells, index: Any) -> Any:
    row = layout[unsigned(index)]
    return cells.state[unsigned(row[LIMIT])][SHIFT] + row[REACH]


@helper
def cut_at(table: SparseTable, limit: Any) -> SparseTable:
    """Whoever goes through its entries must then pass over those from `high` on."""
    high = np.int32(min(np.int64(table.high), limit))
    return SparseTable(table.low, high, table.first, table.mask, table.room, table.size)


@helper
def table_at(layout: Array, cells: TableCells, index: Any) -> SparseTable:
    row, state = layout[unsigned(index)], cells.state[unsigned(index)]
    shift = state[SHIFT]
    low, high = np.int32(row[LOW] + shift), np.int32(row[HIGH] + shift)  # narrow, to spare a GPU's registers
    table = SparseTable(
        low, high, row[FIRST], np.int32(row[MASK]), np.int32(row[ROOM]), np.int32(state[SIZE])
    )
    return cut_at(table, limit_at(layout, cells, index))


@helper
def entry(cells: TableCells, table: SparseTable, index: Any) -> tuple[Any, Any]:
    """Its vertex and its weight."""
    cell = load(cells.used, table.first + index)
    vertex = load(cells.keys, table.first + cell) - 1 if table.mask else table.low + cell
    return vertex, load(cells.values, table.first + cell)


@helper
def look_up(cells: TableCells, table: SparseTable, vertex: Any) -> Any:
    """A vertex of its range."""
    cell = vertex - table.low
    if table.mask:
        cell = mix(np.int64(0), vertex) & table.mask
        key = load(cells.keys, table.first + cell)
        while key != 0 and key != vertex + 1:
            cell = (cell + 1) & table.mask
            key = load(cells.keys, table.first + cell)
    return load(cells.values, table.first + cell)


@helper
def add_entries(cells: TableCells, table: SparseTable, size: Any, vertex: Any, weight: Any) -> Any:
    """Each lane adds a weight, which may be 0, to a vertex of its own. Returns the new size."""
    cell, fresh = vertex - table.low, False
    if weight:
        if table.mask:
            cell = mix(np.int64(0), vertex) & table.mask
            key = atomic_claim(cells.keys, table.first + cell, vertex + 1)
            while key != 0 and key != vertex + 1:
                cell = (cell + 1) & table.mask
                key = atomic_claim(cells.keys, table.first + cell, vertex + 1)
        old = load(cells.values, table.first + cell)
        cells.values[unsigned(table.first + cell)] = plus(old, weight)
        fresh = old == 0
    added = ballot(fresh)
    if fresh:
        cells.used[unsigned(table.first + size + rank_in(added))] = cell
    sync_lanes()
    return size + popcount(added)


@helper
def empty(cells: TableCells, table: SparseTable) -> None:
    """The caller notes the new size."""
    sync_lanes()
    for index in range(lane(), table.size, lanes()):
        cell = unsigned(table.first + load(cells.used, table.first + index))
        cells.values[cell] = 0
        if table.mask:
            cells.keys[cell] = 0
    sync_lanes()
