"""Keeps per-vertex values of ghosts in step with their owners.

A ghost has no entry here. Its owner keeps one byte for it, or two in a job of over 256 ranks.
"""

import itertools

import numpy as np

from gpm.cuda_kernels import halo as K
from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of
from gpm.cuda_kernels.shard import Shard
from gpm.partition.comm import Comm
from gpm.partition.messages import Route

ALL_BITS = 64


def _words_for(bits: int) -> int:
    return -(-bits // K.WORD_BITS)


class Halo:
    """Of one rank's part of a graph. All methods are collective. Values are int64, of at most `bits`."""

    def __init__(self, shard: Shard, owned: Array, comm: Comm, backend: Backend) -> None:
        self._shard, self._comm, self._backend, xp = shard, comm, backend, backend.xp
        last = comm.max(int(shard.addresses[-1]) if len(owned) else 0) >> POSITION_SHIFT
        self._position_words = _words_for(max(1, last.bit_length()))
        ghosts, counts, _ = self._exchanged(*self._packed(shard.roles, ~owned, bits=0, to_owners=True))
        vertices, starts = xp.flatnonzero(owned), backend.upload(np.cumsum([0, *counts]))
        cursors = xp.zeros(len(owned), np.int64)
        ranks = xp.empty(sum(counts), np.min_scalar_type(comm.size - 1))
        backend.launch(K.list_mirrors, len(ranks), shard, ghosts, starts, cursors, ranks[:0], cost=0)
        self._mirrors = K.Mirrors(vertices.astype(np.int32), offsets_of(backend, cursors[vertices]), ranks)
        cursors[vertices] = self._mirrors.starts[:-1]
        backend.launch(K.list_mirrors, len(ranks), shard, ghosts, starts, cursors, ranks, cost=0)

    def _packed(self, values: Array, flags: Array, bits: int, to_owners: bool) -> tuple[K.Records, list[int]]:
        """And the number of records for each rank."""
        backend, xp, shard = self._backend, self._backend.xp, self._shard._replace(roles=values)

        def pack(words: int, cursors: Array) -> K.Records:
            out = K.Records(xp.empty(words, np.uint32), cursors, self._position_words, _words_for(bits))
            if to_owners:  # at no cost, since threads would only fight over the cursors
                backend.launch(K.pack_for_owners, len(flags), shard, flags, out, cost=0)
            else:
                owned = len(self._mirrors.vertices)
                backend.launch(K.pack_for_ghosts, owned, shard, self._mirrors, flags, out, cost=0)
            return out

        records = pack(0, xp.zeros(self._comm.size, np.int64))
        counts = backend.download(records.cursors).tolist()
        *starts, total = itertools.accumulate(counts, initial=0)
        width = records.position_words + records.value_words
        return pack(total * width, backend.upload(np.array(starts))) if total else records, counts

    def _exchanged(
        self, packed: K.Records, counts: list[int], note: int = 0
    ) -> tuple[K.Records, list[int], int]:
        """What arrives, how much of it from each rank, and the sum of the notes, which ride along."""
        receiving, notes = self._comm.transpose(np.array([(count, note) for count in counts])).T.tolist()
        width = packed.position_words + packed.value_words
        arrived = packed._replace(words=self._backend.xp.empty(sum(receiving) * width, np.uint32))
        if any(counts) or any(receiving):
            words_out, words_in = ([count * width for count in own] for own in (counts, receiving))
            route = Route(list(itertools.accumulate(words_out, initial=0)), words_out, words_in)
            self._comm.start_exchange([packed.words], route, [arrived.words], self._backend)()
        return arrived, receiving, sum(notes)

    def _send(self, values: Array, flags: Array, bits: int, to_owners: bool, note: int = 0) -> int:
        arrived, counts, notes = self._exchanged(*self._packed(values, flags, bits, to_owners), note)
        shard = self._shard._replace(roles=values)
        self._backend.launch(K.unpack, sum(counts), shard, arrived, flags, to_owners, cost=4)
        return notes

    def refresh(self, values: Array) -> None:
        """Copy the owners' values to their ghosts."""
        self.refresh_changed(values, self._backend.xp.ones(len(values), np.bool_))

    def refresh_changed(self, values: Array, changed: Array, note: int = 0, bits: int = ALL_BITS) -> int:
        """Likewise for the flagged vertices alone. Returns the sum of all ranks' notes."""
        return self._send(values, changed, bits, to_owners=False, note=note)

    def raise_at_owners(self, flags: Array) -> None:
        """Set a vertex's flag at its owner if any of its ghosts has it set."""
        self._send(self._shard.roles, flags, bits=0, to_owners=True)

    def unite_at_owners(self, masks: Array, changed: Array, bits: int = ALL_BITS) -> None:
        """Give a vertex's mask at its owner the bits of those of its ghosts that are flagged."""
        self._send(masks, changed, bits, to_owners=True)
