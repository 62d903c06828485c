"""Packs the flagged vertices that two ranks share, each as its place in a list that both have."""

from typing import Any, NamedTuple

from gpm.cuda_kernels.jit import Array, helper, kernel
from gpm.cuda_kernels.primitives import atomic_add, load, lower_bound, unsigned


class SharedVertices(NamedTuple):
    """Local vertices, grouped by the rank that shares them, in an order that both ranks know."""

    vertices: Array  # int32
    starts: Array  # int64[ranks + 1]


class Packed(NamedTuple):
    """Grouped by rank."""

    places: Array  # int32: among the vertices that are shared with that rank
    values: Array  # int64; may be empty
    bounds: Array  # int64: by rank, how many are packed; or to unpack, where they start


@helper
def group_of(starts: Array, index: Any) -> Any:
    return lower_bound(starts, 0, len(starts), index + 1) - 1


@kernel
def pack_flagged(i: int, shared: SharedVertices, flags: Array, values: Array, out: Packed) -> None:
    """A rank's vertices are packed from where its group starts."""
    vertex = load(shared.vertices, i)
    if flags[unsigned(vertex)]:
        rank = group_of(shared.starts, i)
        start = load(shared.starts, rank)
        place = unsigned(start + atomic_add(out.bounds, rank, 1))
        out.places[place] = i - start
        if len(out.values):
            out.values[place] = load(values, vertex)


@kernel
def unpack_flagged(i: int, shared: SharedVertices, packed: Packed, flags: Array, values: Array) -> None:
    """Store a value if one came, and otherwise raise a flag."""
    start = load(shared.starts, group_of(packed.bounds, i))
    vertex = unsigned(load(shared.vertices, start + load(packed.places, i)))
    if len(packed.values):
        values[vertex] = load(packed.values, i)
    else:
        flags[vertex] = True
