"""One rank's part of a graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.csr import HUB_FLAG, OWNER_MASK, POSITION_SHIFT, Rows, measure_rows
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import Morsels, cut, uncut
from gpm.cuda_kernels.shard import Shard
from gpm.partition.comm import Comm
from gpm.partition.ghosts import Halo

VERTICES_PER_BUCKET = 8  # at most, on average
MOST_NARROW_SLOTS = (1 << 31) - 1  # up to which offsets are int32


def offset_type(slots: int) -> type:
    return np.int32 if slots <= MOST_NARROW_SLOTS else np.int64


@dataclass(eq=False)
class Partition:
    """A CSR over the local vertices: those owned, every hub, and the ghosts that their rows name.

    Each adjacent pair has two slots, one from each end, whatever the direction of its arcs. The slot
    from u to w lives with the owner of u, or with the owner of w if u is a hub. So an owned vertex
    has its whole row, a hub has part of its row on every rank, and a ghost has an empty row.
    """

    rows: Rows
    addresses: Array  # int64[local vertices], ascending; see cuda_kernels/csr.py
    comm: Comm
    backend: Backend
    on_host: "Partition | None" = None  # the same, if a small graph is kept there too

    def __post_init__(self) -> None:
        self.rows = self.rows._replace(offsets=self.rows.offsets.astype(offset_type(self.slots), copy=False))

    @property
    def size(self) -> int:
        """Local vertices, ghosts included."""
        return len(self.addresses)

    @property
    def slots(self) -> int:
        return len(self.rows.neighbours)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.rows, self.addresses))

    @cached_property
    def total_bytes(self) -> int:
        """Over all ranks. Collective at first use."""
        return self.comm.sum(self.nbytes)

    @cached_property
    def total_slots(self) -> int:
        """Collective at first use."""
        return self.comm.sum(self.slots)

    @cached_property
    def total_vertices(self) -> int:
        """Collective at first use."""
        if self.comm.size == 1:
            return self.size
        return self.comm.sum(int(self.backend.xp.count_nonzero(self.owned)))

    @cached_property
    def most_vertices(self) -> int:
        """On any one rank, ghosts included. Collective at first use."""
        return self.comm.max(self.size)

    @cached_property
    def owned(self) -> Array:
        """bool[size]. Every vertex, hub or not, has one owner."""
        if self.comm.size == 1:
            return (
                self.backend.upload(np.ones(self.size, np.bool_))
                if self.on_host
                else self.backend.xp.ones(self.size, np.bool_)
            )
        return (self.addresses & OWNER_MASK) == self.comm.rank

    def has_whole_row(self) -> Array:
        """bool[size]: the owned vertices that are not hubs."""
        whole = self.owned.copy()
        whole[self.hubs] = False
        return whole

    @cached_property
    def hubs(self) -> Array:
        """The local indices of the hubs. Every rank has all of them, so in the same order."""
        if self.comm.size == 1:
            return self.backend.xp.zeros(0, np.int64)
        return self.backend.xp.flatnonzero(self.addresses & HUB_FLAG)

    @cached_property
    def longest_row(self) -> int:
        return int(self.backend.xp.diff(self.rows.offsets).max()) if self.slots else 0

    @cached_property
    def buckets(self) -> tuple[Array, int]:
        """An index from addresses to local vertices, a few to a bucket, and the shift that picks one."""
        xp, end = self.backend.xp, int(self.addresses[-1]) + 1 if self.size else 0
        shift = max(POSITION_SHIFT, (end * VERTICES_PER_BUCKET // max(1, self.size)).bit_length() - 1)
        firsts = xp.searchsorted(self.addresses, xp.arange((end >> shift) + 2, dtype=np.int64) << shift)
        return firsts.astype(np.int32), shift

    @cached_property
    def halo(self) -> Halo:
        """Collective at first use."""
        return Halo(self.shard(self.backend.xp.empty(0, np.int64)), self.owned, self.comm, self.backend)

    def shard(self, roles: Array) -> Shard:
        return Shard(self.rows, roles, self.addresses, *self.buckets, self.comm.rank, self.comm.size)

    def degrees(self, vertices: Array | None = None) -> Array:
        """int64: the lengths of these vertices' rows, or of all."""
        offsets = self.rows.offsets
        if vertices is None:
            return self.backend.xp.subtract(offsets[1:], offsets[:-1], dtype=np.int64)
        if not self.backend.on_device:
            return np.subtract(offsets[1:].take(vertices), offsets.take(vertices), dtype=np.int64)
        degrees = self.backend.xp.empty(len(vertices), np.int64)  # by one launch in place of three
        self.backend.launch(
            measure_rows, len(vertices), self.rows, vertices.astype(np.int64, copy=False), degrees
        )
        return degrees

    def morsels(self, vertices: Array) -> Morsels:
        """The rows of these vertices, cut to the back end's grain."""
        if self.longest_row <= self.backend.grain or len(vertices) == 0:
            return uncut(self.backend, len(vertices))
        return cut(self.backend, self.degrees(vertices), self.backend.grain)

    def sources(self, slots: Array) -> Array:
        """The vertex in whose row each slot is."""
        offsets = self.rows.offsets  # which a search for another type would copy
        return self.backend.xp.searchsorted(offsets, slots.astype(offsets.dtype), side="right") - 1

    def first_at(self, positions: np.ndarray) -> np.ndarray:
        """For each of a few positions, the first local vertex at or after it."""
        wanted = self.backend.upload(np.asarray(positions, np.int64) << POSITION_SHIFT)
        return self.backend.download(self.backend.xp.searchsorted(self.addresses, wanted))

    def on(self, backend: Backend) -> "Partition":
        """This partition in the memory of `backend`."""
        if backend is self.backend:
            return self
        if self.on_host is not None and not backend.on_device:
            return self.on_host
        rows = Rows(*map(backend.asarray, self.rows))
        moved = Partition(rows, backend.asarray(self.addresses), self.comm, backend)
        if backend.on_device:  # while it takes no wait for the device
            moved.longest_row = self.longest_row
        return moved
