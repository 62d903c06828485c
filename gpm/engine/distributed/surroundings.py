"""Gives each rank, for a batch of its roots at a time, the rows round them as a small graph of its own.

That serves a kernel which reads only the rows of a root's neighbours, with the vertices in degree order: the
whole row of an earlier one, and of a later one only the slots to still later vertices.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of
from gpm.engine.execution import Execution
from gpm.partition.arrays.basics import largest, occurrences, run_starts
from gpm.partition.arrays.exchanging import ask, by_rank, sent_by
from gpm.partition.arrays.numbering import renumber
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.csr import Partition

# A vertex's *key* is its degree, as far as that fits, and then its position. A slot adds a state to that.
POSITION_BITS, STATE_BITS = 43, 2
POSITION_MASK, STATE_MASK = (1 << POSITION_BITS) - 1, (1 << STATE_BITS) - 1
LARGEST_DEGREE = (1 << 63 - POSITION_BITS - STATE_BITS) - 1


class Surrounded(NamedTuple):
    """A CSR in degree order. The rows that no root reads are empty."""

    roots: Array
    positions: Array  # of its vertices
    offsets: Array
    neighbours: Array  # int32
    later: Array  # each vertex's first slot to a later one
    states: Array  # int32, by slot


class Surroundings:
    """Every method is collective. Position p has its whole row on rank p % ranks, as row p // ranks."""

    def __init__(self, graph: Partition, states: Array, vertices: int, execution: Execution) -> None:
        """`states` has a number below 4 for each slot."""
        self._execution, self._comm, self._backend = execution, graph.comm, graph.backend
        comm, backend, xp = graph.comm, graph.backend, graph.backend.xp
        positions = graph.addresses >> POSITION_SHIFT
        ends = xp.repeat(positions, graph.degrees()), positions[graph.rows.neighbours]
        sources, targets, states = sent_by(ends[0], [*ends, states], comm, backend)
        rows, own = sources // comm.size, xp.arange(comm.rank, vertices, comm.size)
        degrees = occurrences(rows, len(own), backend)
        self._keys = xp.minimum(degrees, LARGEST_DEGREE) << POSITION_BITS | own
        wanted, (targets,) = renumber([targets], backend)
        keys, their_degrees = (one[targets] for one in self._asked(wanted, self._keys, degrees))
        is_later = keys > self._keys[rows]
        later_slots = occurrences(rows[is_later], len(own), backend)
        lengths = xp.where(is_later, self._asked(wanted, later_slots)[0][targets], their_degrees)
        order = stable_order([rows, keys], backend)
        self._offsets, self._slots = offsets_of(backend, degrees), (keys << STATE_BITS | states)[order]
        self._lengths = lengths[order]  # of the end of the neighbour's row that the root reads
        self._roots = xp.flatnonzero(later_slots < degrees)
        self._roots = self._roots[stable_order([self._keys[self._roots]], backend)]
        needs = xp.diff(offsets_of(backend, self._lengths + 1)[self._offsets])
        self.widest = comm.max(largest(needs[self._roots]))  # the slots round one root

    def _asked(self, positions: Array, *columns: Array) -> list[Array]:
        size = self._comm.size

        def answer(rows: Array) -> list[Array]:
            return [column[rows] for column in columns]

        return ask(positions % size, [positions // size], answer, self._comm, self._backend)

    def _ends_of(self, rows: Array, lengths: Array) -> Array:
        """The last so many slots of each of these rows, laid end to end."""
        xp, places = self._backend.xp, offsets_of(self._backend, lengths)
        return xp.arange(int(places[-1])) + xp.repeat(self._offsets[rows + 1] - places[1:], lengths)

    def _wanted(self, roots: Array) -> tuple[Array, Array]:
        """The keys of these roots and their neighbours, ascending, and how many slots of each are read."""
        backend, xp = self._backend, self._backend.xp
        degrees = self._offsets[roots + 1] - self._offsets[roots]
        slots = self._ends_of(roots, degrees)
        keys = xp.concatenate([self._keys[roots], self._slots[slots] >> STATE_BITS])
        lengths = xp.concatenate([degrees, self._lengths[slots]])
        order = stable_order([keys, -lengths], backend)
        longest = order[run_starts([keys[order]], backend)]
        return keys[longest], lengths[longest]

    def _pulled(self, roots: Array, keys: Array, lengths: Array) -> Surrounded:
        comm, backend, xp = self._comm, self._backend, self._backend.xp
        rows, homes = divmod(keys & POSITION_MASK, comm.size)
        order, asking = by_rank(homes, comm.size, backend)
        (rows, asked_lengths), asked = comm.exchange([rows[order], lengths[order]], asking, backend)
        bounds = offsets_of(backend, asked_lengths)[backend.upload(np.cumsum([0, *asked]))]
        replies = [self._slots[self._ends_of(rows, asked_lengths)]]
        (slots,), _ = comm.exchange(replies, np.diff(backend.download(bounds)), backend)

        every, (sources, targets, roots) = renumber([keys, slots >> STATE_BITS, self._keys[roots]], backend)
        sources, vertices = xp.repeat(sources[order].astype(np.int64), lengths[order]), xp.arange(len(every))
        in_order = stable_order([sources], backend)
        pairs = (sources << 32 | targets)[in_order]
        return Surrounded(
            roots=roots.astype(np.int64),
            positions=every & POSITION_MASK,
            offsets=xp.searchsorted(pairs, xp.arange(len(every) + 1) << 32),
            neighbours=targets[in_order].astype(np.int32),
            later=xp.searchsorted(pairs, vertices << 32 | vertices),
            states=(slots[in_order] & STATE_MASK).astype(np.int32),
        )

    def batches(self, room: int) -> Iterator[Surrounded]:
        """As many on every rank. Each has at most `room` slots, or a single root. May raise Expired."""
        done, count, total = 0, len(self._roots), len(self._roots)
        while self._comm.any(done < total):
            self._execution.check()
            self._execution.report(done / max(1, total))
            while True:
                roots = self._roots[done : done + count]
                keys, lengths = self._wanted(roots)
                if (slots := int(lengths.sum())) <= room or len(roots) == 1:
                    break
                count = max(1, min(len(roots) // 2, len(roots) * room // slots))
            yield self._pulled(roots, keys, lengths)
            done, count = done + len(roots), max(count + 1, count * room // max(1, slots))
