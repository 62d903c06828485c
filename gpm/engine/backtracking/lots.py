"""Ranks that each hold a copy of the graph draw their work in *lots* from a shared counter, so none idles.

A lot is every so manyth item, which mixes the heavy ones with the light.
"""

import time
from collections.abc import Iterator

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import Morsels, uncut
from gpm.engine.pruning.candidates import Candidates
from gpm.partition.comm import Comm

LOTS_PER_RANK = 16
MOST_AT_ONCE = 4  # lots, while they are so quick that drawing and launching cost as much
QUICK = 2e-3  # seconds
SPARSE = 16  # if one entry in so many has changed, sending the changes is dearer than sending all


class Lots:
    """Collective to make; then each rank goes at its own pace. All must ask for the same items in turn."""

    def __init__(self, holders: Comm, backend: Backend) -> None:
        self._backend, self.ranks, self._counter = backend, holders.size, holders.counter()
        self._drawn: list[int] = []  # and not yet worked on, as they are of later items
        self._first = 0  # the lot with which the next items begin

    def _indices(self, count: int) -> Iterator[Array]:
        xp, lots, at_once = self._backend.xp, min(count, LOTS_PER_RANK * self.ranks), 1
        first, self._first = self._first, self._first + lots
        while True:
            self._drawn = self._drawn or list(self._counter.draw(at_once))
            own = [lot - first for lot in self._drawn if lot < self._first]
            if not own:
                return
            self._drawn, began = self._drawn[len(own) :], time.perf_counter()
            indices = (xp.arange(0, count, lots)[:, None] + self._backend.upload(np.array(own))).reshape(-1)
            yield indices[: len(indices) - sum(lot >= (count % lots or lots) for lot in own)]
            at_once = min(2 * at_once, MOST_AT_ONCE) if time.perf_counter() - began < QUICK else 1

    def of(self, items: Array) -> Iterator[Array]:
        """This rank's share, drawn as it is read."""
        return iter([items]) if self.ranks == 1 else (items[some] for some in self._indices(len(items)))

    def of_morsels(self, roots: Array, morsels: Morsels) -> Iterator[tuple[Array, Morsels]]:
        """Likewise, of morsels that all ranks have cut alike."""
        if self.ranks == 1:
            yield roots, morsels
        elif len(morsels.items) == 0:
            yield from ((own, uncut(self._backend, len(own))) for own in self.of(roots))
        else:
            for some in self._indices(morsels.total):
                yield roots, Morsels(morsels.items[some], morsels.parts[some], morsels.grain, len(some))


def unite(candidates: Candidates, array: Array, before: Array, operation: str) -> None:
    """Collective. Give each copy what the others have changed since they all had `before`.

    The `operation` is "or" for int64, or "max" for bytes.
    """
    comm, backend, xp, flat = candidates.holders, candidates.backend, candidates.xp, array.reshape(-1)
    if not len(flat):
        return
    changed = xp.flatnonzero(flat != before.reshape(-1))
    if comm.sum(len(changed)) * SPARSE >= len(flat):
        array[...] = comm.allreduce(array, operation, backend)
        return
    places, values = (
        comm.allgather(xp.stack([changed, flat[changed]], axis=1).reshape(-1), backend).reshape(-1, 2).T
    )
    if operation == "or":
        xp.bitwise_or.at(flat.view(np.uint64), places, values.astype(np.uint64))
    else:  # of the values for one place, the greatest is written alone
        keys = xp.sort(places << 8 | values)
        keys = keys[xp.append(keys[1:] >> 8 != keys[:-1] >> 8, True)[: len(keys)]]
        flat[keys >> 8] = keys & 0xFF
