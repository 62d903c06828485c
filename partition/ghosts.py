"""Keeps per-vertex values of ghosts in step with their owners."""

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.csr import OWNER_MASK
from gpm.cuda_kernels.jit import Array
from gpm.partition.comm import Comm


def by_rank(ranks: Array, size: int, backend: Backend) -> tuple[Array, np.ndarray]:
    """A stable order that groups items by destination rank, and how many go to each."""
    xp = backend.xp
    narrow = ranks.astype(np.int16 if size < 1 << 15 else np.int32)  # NumPy sorts 16 bits by radix
    order = xp.argsort(narrow, kind="stable")
    return order, np.diff(
        backend.download(xp.searchsorted(narrow[order], xp.arange(size + 1, dtype=narrow.dtype)))
    )


class _Side:
    """Local vertices, grouped by the peer that shares them, in an order that both ranks know."""

    def __init__(self, vertices: Array, counts: np.ndarray) -> None:
        self.vertices = vertices.astype(np.int32)
        self.counts = counts
        self.starts = np.concatenate([[0], np.cumsum(counts)])


class Halo:
    """This rank's ghosts, and its *mirrored* vertices, which are ghosts elsewhere. All collective."""

    def __init__(self, addresses: Array, comm: Comm, backend: Backend) -> None:
        self._comm, self._backend = comm, backend
        xp = backend.xp
        owners = addresses & OWNER_MASK
        ghosts = xp.flatnonzero(owners != comm.rank)
        order, counts = by_rank(owners[ghosts], comm.size, backend)
        self._ghosts = _Side(ghosts[order], counts)
        (asked,), counts = comm.exchange([addresses[self._ghosts.vertices]], counts, backend)
        self._mirrored = _Side(xp.searchsorted(addresses, asked), counts)

    def _send(self, source: _Side, target: _Side, flags: Array, values: list[Array]) -> list[Array]:
        """Send the flagged vertices of one side. Returns those that arrive, then their values."""
        backend, xp = self._backend, self._backend.xp
        chosen = xp.flatnonzero(flags[source.vertices])
        counts = np.diff(backend.download(xp.searchsorted(chosen, backend.upload(source.starts))))
        # A vertex travels as its place in the list that the two ranks share.
        places = chosen - xp.repeat(backend.upload(source.starts[:-1]), backend.upload(counts))
        columns = [places.astype(np.int32), *(value[source.vertices[chosen]] for value in values)]
        (places, *arrived), counts = self._comm.exchange(columns, counts, backend)
        places = places + xp.repeat(backend.upload(target.starts[:-1]), backend.upload(counts))
        return [target.vertices[places], *arrived]

    def refresh(self, values: Array, changed: Array | None = None) -> None:
        """Copy the owners' values to their ghosts: all, or those flagged in `changed`."""
        if changed is None:
            columns = [values[self._mirrored.vertices]]
            (arrived,), _ = self._comm.exchange(columns, self._mirrored.counts, self._backend)
            values[self._ghosts.vertices] = arrived
        else:
            ghosts, arrived = self._send(self._mirrored, self._ghosts, changed, [values])
            values[ghosts] = arrived

    def raise_at_owners(self, flags: Array) -> None:
        """Set a vertex's flag at its owner if any of its ghosts has it set."""
        (vertices,) = self._send(self._ghosts, self._mirrored, flags, [])
        flags[vertices] = True
