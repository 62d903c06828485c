"""What flows between the operators of a plan."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.vectors import wrap

INT64 = pa.int64()


class Batch(NamedTuple):
    """Before a `Project`, its arrays are the back end's, with vertices' positions or edges' numbers.

    After it they are Arrow's, as are weights that could outgrow 64 bits.
    """

    columns: Sequence[Any] | Array
    weights: Array | pa.Array | None = None  # None if each row is one mapping

    @property
    def rows(self) -> int:
        return len(self.columns[0] if self.weights is None else self.weights)

    def all_weights(self) -> pa.Array:
        if isinstance(self.weights, pa.Array):
            return self.weights
        return wrap(np.ones(self.rows, np.int64) if self.weights is None else HOST.asarray(self.weights))

    def first(self, rows: int) -> "Batch":
        weights = None if self.weights is None else self.weights[:rows]
        if not isinstance(self.columns, Sequence):
            return Batch(self.columns[:, :rows], weights)
        return Batch([column[:rows] for column in self.columns], weights)


class Stream(NamedTuple):
    """Every rank gets as many batches as the others. Reading them is collective, and may raise Expired."""

    schema: pa.Schema
    batches: Iterator[Batch]
    weights: pa.DataType = INT64  # wide enough for their sum


def schema_of(elements: Sequence[str]) -> pa.Schema:
    return pa.schema([(name, INT64) for name in elements])


def ending_in(error: Exception, *batches: Any) -> Iterator[Any]:
    """For work that was done before it was read: the reader still gets the timeout."""
    yield from batches
    raise error
