"""Attributes as the int64 keys that tables and tokens hold."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.joining import LARGEST
from gpm.engine.attributes import scaled
from gpm.engine.attributes.columns import TEXT
from gpm.engine.attributes.filters import Filters
from gpm.language.expressions import Attribute, Expression, leaves
from gpm.language.types import described
from gpm.partition.loading.columns import Serials
from gpm.partition.loading.values import MOST_DIGITS
from gpm.planner.joins.rules import Key


def _flipped(keys: Array) -> Array:
    """Between the bits of floats and integers that sort as they do, either way."""
    return keys ^ (keys >> 63 & LARGEST)


def keys_of_floats(floats: Array) -> Array:
    return _flipped((floats.astype(np.float64) + 0.0).view(np.int64))  # the sum turns -0 into 0


def floats_of_keys(keys: Array) -> Array:
    return _flipped(keys).view(np.float64)


class KeyColumn(NamedTuple):
    values: np.ndarray  # for this rank's vertices or edges; anything where they are null
    low: int  # over all ranks. If these two outgrow 64 bits, the keys must not be used
    high: int
    has_nulls: bool


def is_plain(key: Key) -> bool:
    """It holds none of a query's constants, and so may serve later queries."""
    expressions = key.expression, *(peer for _, peer in key.peers)
    return all(isinstance(leaf, Attribute) for one in expressions for leaf in leaves(one))


class Keys:
    """Collective. `kept` lasts as long as the graph."""

    def __init__(self, filters: Filters, kept: dict[Any, KeyColumn]) -> None:
        self._filters, self._comm, self._kept = filters, filters.comm, kept
        self._own: dict[Any, KeyColumn] = {}
        self._numbered = functools.cache(self._number)

    def column(self, owner: str, key: Key) -> KeyColumn:
        found = self._kept if is_plain(key) else self._own
        if (owner, key) not in found:
            form = float if key.form == "float" else key.scale
            values = self._filters.evaluators[owner].values(key.expression, form)
            if key.form != "numbered" and scaled.is_wide(values):
                keys, own = np.zeros(0, np.int64), scaled.extremes(values)
            else:
                keys = self._encoded(owner, key, values)
                own = (
                    [int(keys.min()), int(keys.max())]
                    if len(keys) and values.null_count < len(values)
                    else []
                )
            ends = self._of_all_ranks(own) or [0]
            found[owner, key] = KeyColumn(keys, min(ends), max(ends), self._comm.any(values.null_count > 0))
        return found[owner, key]

    def _of_all_ranks(self, own: list[int]) -> list[int]:
        return [one for some in self._comm.allgather_json(own) for one in some]

    def _encoded(self, owner: str, key: Key, values: pa.Array) -> np.ndarray:
        if key.form == "numbered":
            return self._numbered(key.peers, key.scale)[key.peers.index((owner, key.expression))]
        values = values.cast(pa.float64() if key.form == "float" else pa.int64())
        if values.null_count:  # by a value that is there, so that the column's range stays as it is
            values = values.fill_null(pc.min(values).as_py() or 0)
        return keys_of_floats(values.to_numpy()) if key.form == "float" else values.to_numpy()

    def _number(self, peers: tuple[tuple[str, Expression], ...], scale: int | None) -> list[np.ndarray]:
        columns = [self._filters.evaluators[owner].values(one, scale) for owner, one in peers]
        if scale is not None:
            digits = max(
                self._of_all_ranks([0, *(len(str(end)) for one in columns for end in scaled.extremes(one))])
            )
            with self._comm.agreed():
                if digits > MOST_DIGITS - 2:
                    raise PatternError(f"{described(peers[0][1])} has too many digits to be compared exactly")
                columns = [scaled.sortable_texts(column, digits) for column in columns]
        texts = [column.cast(TEXT).fill_null("") for column in columns]
        return [column.to_numpy().astype(np.int64) for column in Serials(texts, self._comm, 1).columns]
