"""Groups rows of integers by some of their columns."""

from collections.abc import Sequence

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import run_starts
from gpm.partition.arrays.exchanging import sent_by
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.comm import Comm

FEW_ROWS = 1 << 16  # are not worth a merge of their own


def reduce_runs(how: np.ufunc, values: Array, first: Array, starts: Array, backend: Backend) -> Array:
    """`how.reduceat(values, starts)`, which CuPy lacks. `first` flags the starts."""
    if not backend.on_device:
        return how.reduceat(values, starts)
    xp, runs = backend.xp, backend.xp.cumsum(first) - 1
    if how is np.add:
        reduced = xp.zeros(len(starts), np.int64)
        xp.add.at(reduced, runs, values)
        return reduced
    reduced = values[starts]  # taking one twice changes no minimum, maximum or union of bits
    getattr(xp, how.__name__).at(reduced.view(np.uint64), runs, values.view(np.uint64))
    return reduced


class Groups:
    """One row for each value of the first `keys` columns, with each other column combined by its function.

    All are int64; those for `np.minimum` or `np.maximum` are not negative. Rows are merged whenever they
    have doubled, so that repeats never fill the memory.
    """

    def __init__(self, keys: int, combine: Sequence[np.ufunc] = (), backend: Backend = HOST) -> None:
        self._keys, self._combine, self._backend, self._pending = keys, combine, backend, 0
        self._pieces = [[backend.xp.zeros(0, np.int64)] * (keys + len(combine))]

    def add(self, *columns: Array) -> None:
        if len(columns[0]):
            self._pieces.append([self._backend.asarray(column) for column in columns])
            self._pending += len(columns[0])
            if self._pending > max(FEW_ROWS, len(self._pieces[0][0])):
                self.merged()

    def merged(self) -> list[Array]:
        """This rank's, sorted."""
        if self._pending:
            backend = self._backend
            columns = [backend.xp.concatenate(column) for column in zip(*self._pieces, strict=True)]
            order = stable_order(columns[: self._keys], backend)
            columns = [column[order] for column in columns]
            first = run_starts(columns[: self._keys], backend)
            starts = backend.xp.flatnonzero(first)
            merged = [column[starts] for column in columns[: self._keys]]
            for how, column in zip(self._combine, columns[self._keys :], strict=True):
                merged.append(reduce_runs(how, column, first, starts, backend))
            self._pieces, self._pending = [merged], 0
        return self._pieces[0]

    def shared(self, comm: Comm) -> list[Array]:
        """Collective. Rows meet at the rank that their first key is dealt to."""
        columns = self.merged()
        if comm.size == 1:
            return columns
        met = Groups(self._keys, self._combine, self._backend)
        met.add(*sent_by(columns[0], columns, comm, self._backend))
        return met.merged()
