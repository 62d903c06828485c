"""Earlier witnesses guide later searches: seeds near one another can share most of a match.

A level first tries the vertex that a witness through its scanned neighbour has. That only changes the order
of its candidates, so a guide may be stale, or half overwritten by another worker.
"""

from typing import Any, NamedTuple

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.csr import Rows
from gpm.cuda_kernels.depth_first import state as S
from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import find_in, load, unsigned
from gpm.cuda_kernels.shard import mix
from gpm.cuda_kernels.warp import lane, lanes, shuffle


class Guides(NamedTuple):
    witnesses: Array  # int32[a power of two, pattern vertices]; may have no rows
    latest: Array  # int32[a power of two]: by the hash of a pattern vertex and its match, a row of those
    columns: Array  # int64[levels]: each one's pattern vertex


@helper
def entry_of(guides: Guides, me: S.Worker, level: Any) -> Any:
    """The entries of one vertex adjoin, so that they share a cache line."""
    return ((S.vertex_at(me, level) * guides.witnesses.shape[1]) + load(guides.columns, level)) & (
        len(guides.latest) - 1
    )


@helper
def keep_guide(guides: Guides, plan: P.Plan, me: S.Worker, seed: Any) -> None:
    """Of the match in the frames. The lanes share out the levels."""
    row = mix(load(guides.columns, 0), seed) & (len(guides.witnesses) - 1)
    for level in range(lane(), plan.levels, lanes()):
        guides.witnesses[unsigned(row), unsigned(load(guides.columns, level))] = S.vertex_at(me, level)
        guides.latest[unsigned(entry_of(guides, me, level))] = row


@helper
def agrees(guides: Guides, me: S.Worker, row: Any, level: Any) -> bool:
    return load(guides.witnesses[unsigned(row)], load(guides.columns, level)) == S.vertex_at(me, level)


@helper
def guided_slot(
    rows: Rows, guides: Guides, me: S.Worker, depth: Any, scanned: Any, start: Any, stop: Any
) -> tuple[Any, Any]:
    """A guide for a level that scans these slots, and the one that leads to its vertex, or -1."""
    row, slot = me.frames[unsigned(scanned)][S.GUIDE], -1
    if row < 0 or not agrees(guides, me, row, scanned):
        row = load(guides.latest, entry_of(guides, me, scanned))
    if agrees(guides, me, row, scanned):
        vertex = load(guides.witnesses[unsigned(row)], load(guides.columns, depth))
        slot = find_in(rows.neighbours, start, stop, vertex)
    return shuffle(row, 0), shuffle(slot, 0)
