"""Keeps per-vertex values of ghosts in step with their owners."""

import itertools

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.csr import OWNER_MASK
from gpm.cuda_kernels.halo import Packed, SharedVertices, pack_chosen, unpack_flagged
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import gather
from gpm.partition.arrays.exchanging import by_rank
from gpm.partition.comm import Comm
from gpm.partition.messages import Route


class _Side:
    """The vertices that this rank shares with others, as their ghosts or as their owner."""

    def __init__(self, vertices: Array, counts: np.ndarray, backend: Backend) -> None:
        self.counts, self.vertices = counts, vertices.astype(np.int32)
        self.shared = SharedVertices(self.vertices, backend.upload(np.concatenate([[0], np.cumsum(counts)])))


class Halo:
    """This rank's ghosts, and its *mirrored* vertices, which are ghosts elsewhere. All collective."""

    def __init__(self, addresses: Array, comm: Comm, backend: Backend) -> None:
        self._comm, self._backend = comm, backend
        xp = backend.xp
        order, counts = by_rank(addresses & OWNER_MASK, comm.size, backend)
        own = slice(first := int(counts[: comm.rank].sum()), first + int(counts[comm.rank]))
        owned, counts[comm.rank] = order[own], 0
        self._ghosts = _Side(xp.concatenate([order[: own.start], order[own.stop :]]), counts, backend)
        (asked,), counts = comm.exchange([backend.take(addresses, self._ghosts.vertices)], counts, backend)
        self._mirrored = _Side(backend.take(owned, xp.searchsorted(addresses[owned], asked)), counts, backend)

    def _send(
        self,
        source: _Side,
        target: _Side,
        flags: Array,
        values: Array | None,
        note: int = 0,
        unites: bool = False,
    ) -> int:
        """Send the flagged vertices of one side: their values, or else their flags.

        Returns the sum of all ranks' notes, which ride along to spare a collective.
        """
        backend, xp, comm = self._backend, self._backend.xp, self._comm
        columns, values = (1, xp.empty(0, np.int64)) if values is None else (2, values)

        def room(count: int, bounds: Array) -> Packed:
            return Packed(xp.empty(count, np.int32), xp.empty(count if columns == 2 else 0, np.int64), bounds)

        chosen = xp.flatnonzero(gather(flags, source.vertices, backend))
        bounds = xp.searchsorted(chosen, source.shared.starts)
        packed, starts = room(len(chosen), bounds), backend.download(bounds)
        backend.launch(pack_chosen, len(chosen), source.shared, chosen, values, packed)
        sending = np.diff(starts).tolist()
        receiving, notes = comm.transpose(np.array([(count, note) for count in sending])).T.tolist()
        if any(sending) or any(receiving):
            places = list(itertools.accumulate(receiving, initial=0))
            arrived, route = (
                room(places[-1], backend.upload(np.array(places))),
                Route(starts.tolist(), sending, receiving, places),
            )
            comm.start_exchange(packed[:columns], route, arrived[:columns], backend)()
            backend.launch(unpack_flagged, places[-1], target.shared, arrived, flags, values, unites)
        return sum(notes)

    def refresh(self, values: Array) -> None:
        """Copy the owners' values to their ghosts."""
        columns = [values[self._mirrored.vertices]]
        (arrived,), _ = self._comm.exchange(
            columns, self._mirrored.counts, self._backend, self._ghosts.counts
        )
        values[self._ghosts.vertices] = arrived

    def refresh_changed(self, values: Array, changed: Array, note: int = 0) -> int:
        """Likewise for the flagged vertices alone, and for int64. Returns the sum of all ranks' notes."""
        return self._send(self._mirrored, self._ghosts, changed, values, note)

    def raise_at_owners(self, flags: Array) -> None:
        """Set a vertex's flag at its owner if any of its ghosts has it set."""
        self._send(self._ghosts, self._mirrored, flags, None)

    def unite_at_owners(self, masks: Array, changed: Array) -> None:
        """Give a vertex's mask at its owner the bits of those of its ghosts that are flagged."""
        self._send(self._ghosts, self._mirrored, changed, masks, unites=True)
