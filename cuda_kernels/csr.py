"""A rank's rows as kernels see them, and the addresses by which ranks name vertices to each other.

Every vertex has a *position*: its place in the whole graph, sorted by (label, degree). Its *address*
adds the rank that owns it and whether it is a hub, below the position, so addresses sort as
positions do. Local indices keep that order too: the neighbours with one label are a slice of a row.
"""

from typing import Any, NamedTuple

from gpm.cuda_kernels.jit import Array, helper, kernel
from gpm.cuda_kernels.primitives import find_in, load, lower_bound

POSITION_SHIFT = 20
HUB_FLAG = 1 << (POSITION_SHIFT - 1)
OWNER_MASK = HUB_FLAG - 1


class Rows(NamedTuple):
    offsets: Array  # int32[vertices + 1], or int64 if the slots need it
    neighbours: Array  # int32[slots], ascending within a row
    codes: Array  # int32[slots]: the set of arcs between the pair; empty in a plain undirected graph


@helper
def code_at(rows: Rows, slot: Any) -> Any:
    return load(rows.codes, slot) if len(rows.codes) else 0


@helper
def degree(rows: Any, vertex: Any) -> Any:
    """In `Rows`, or in any other CSR with `offsets`."""
    return load(rows.offsets, vertex + 1) - load(rows.offsets, vertex)


@helper
def row_slice(rows: Rows, vertex: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """The slots of a vertex whose neighbours lie in [low, high)."""
    return narrowed(rows, load(rows.offsets, vertex), load(rows.offsets, vertex + 1), low, high)


@helper
def narrowed(rows: Rows, start: Any, stop: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """Those of a row's slots [start, stop) whose neighbours lie in [low, high)."""
    if low > 0 and start < stop and load(rows.neighbours, start) < low:
        start = lower_bound(rows.neighbours, start, stop, low)
    if high < len(rows.offsets) - 1 and start < stop and load(rows.neighbours, stop - 1) >= high:
        stop = lower_bound(rows.neighbours, start, stop, high)
    return start, stop


@helper
def find_slot(rows: Rows, vertex: Any, neighbour: Any) -> Any:
    """The slot from a vertex to a neighbour, or -1."""
    return find_in(rows.neighbours, load(rows.offsets, vertex), load(rows.offsets, vertex + 1), neighbour)


@helper
def home_of(source: Any, target: Any) -> Any:
    """The rank that holds the slot between two addresses: a hub's slots live with their targets."""
    return (target if source & HUB_FLAG else source) & OWNER_MASK


@kernel
def measure_rows(i: int, rows: Rows, vertices: Array, degrees: Array) -> None:
    degrees[i] = degree(rows, load(vertices, i))
