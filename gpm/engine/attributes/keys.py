"""Attributes as int64 *normalised keys*, which compare as they do: for tables, tokens and groups."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.joining import LARGEST
from gpm.engine.attributes import scaled
from gpm.engine.attributes.filters import Filters
from gpm.language.expressions import Attribute, Expression, leaves
from gpm.language.types import described
from gpm.memo import memoized
from gpm.partition.arrays.basics import extremes
from gpm.partition.arrays.vectors import TEXT, AnyArray, Vector
from gpm.partition.loading.columns import Serials
from gpm.partition.loading.values import MOST_DIGITS
from gpm.planner.joins.rules import Key


def _flipped(keys: Array) -> Array:
    """Between the bits of floats and integers that sort as they do, either way."""
    return keys ^ (keys >> 63 & LARGEST)


def keys_of_floats(floats: Array) -> Array:
    return _flipped((floats.astype(np.float64, copy=False) + 0.0).view(np.int64))  # the sum turns -0 into 0


def floats_of_keys(keys: Array) -> Array:
    return _flipped(keys).view(np.float64)


class KeyColumn(NamedTuple):
    values: Array  # for this rank's vertices or edges; anything where they are null
    low: int  # over all ranks. If these two outgrow 64 bits, the keys must not be used
    high: int
    has_nulls: bool


def is_plain(key: Key) -> bool:
    """It holds none of a query's constants, and so may serve later queries."""
    expressions = key.expression, *(peer for _, peer in key.peers)
    return all(isinstance(leaf, Attribute) for one in expressions for leaf in leaves(one))


class Keys:
    """Collective."""

    def __init__(self, filters: Filters) -> None:
        self._filters, self._comm, self._backend = filters, filters.comm, filters.backend
        self._own: dict[Any, KeyColumn] = {}

    def column(self, owner: str, key: Key) -> KeyColumn:
        found = self._filters.columns.keys if is_plain(key) else self._own
        if (owner, key) not in found:
            if key.form == "numbered":
                keys, has_nulls = self._numbered(key.peers, key.scale)[
                    key.peers.index((owner, key.expression))
                ]
                own = extremes(keys, self._backend)
            else:
                with self._comm.agreed():  # one rank alone may overflow
                    keys, own, has_nulls = self._encoded(owner, key)
            ends = self._of_all_ranks(own) or [0]
            found[owner, key] = KeyColumn(keys, min(ends), max(ends), self._comm.any(has_nulls))
        return found[owner, key]

    def _of_all_ranks(self, own: list[int]) -> list[int]:
        return [one for some in self._comm.allgather_json(own) for one in some]

    def _encoded(self, owner: str, key: Key) -> tuple[Array, list[int], bool]:
        """The keys, their extremes, and whether some are null."""
        backend, xp = self._backend, self._backend.xp
        column = self._filters.elements[owner].values(
            key.expression, float if key.form == "float" else key.scale
        )
        if not isinstance(column, Vector):
            return xp.zeros(0, np.int64), scaled.extremes(column), column.null_count > 0
        if key.form == "float":
            keys = xp.empty(len(column), np.int64)
            backend.in_blocks(
                lambda block: keys.__setitem__(block, keys_of_floats(column.values[block])), len(keys)
            )
        else:
            keys = column.values.astype(np.int64, copy=False)
        if not column.null_count:
            return keys, extremes(keys, backend), False
        ends = extremes(keys[column.valid], backend)
        return xp.where(column.valid, keys, min(ends, default=0)), ends, True  # so that the range holds

    @memoized
    def _numbered(
        self, peers: tuple[tuple[str, Expression], ...], scale: int | None
    ) -> list[tuple[Array, bool]]:
        with self._comm.agreed():
            columns = [self._values(owner, one, scale) for owner, one in peers]
        have_nulls = [column.null_count > 0 for column in columns]
        if scale is not None:
            digits = max(
                self._of_all_ranks([0, *(len(str(end)) for one in columns for end in scaled.extremes(one))])
            )
            with self._comm.agreed():
                if digits > MOST_DIGITS - 2:
                    raise PatternError(f"{described(peers[0][1])} has too many digits to be compared exactly")
                columns = [scaled.sortable_texts(column, digits) for column in columns]
        numbers = Serials(list(map(_without_nulls, columns)), self._comm, self._backend).columns
        return [(one.astype(np.int64), nulls) for one, nulls in zip(numbers, have_nulls, strict=True)]

    def _values(self, owner: str, expression: Expression, scale: int | None) -> AnyArray:
        columns = self._filters.columns
        if isinstance(expression, Attribute) and columns.facts(owner, expression.name).is_coded:
            return columns.coded(owner, expression.name)
        return self._filters.elements[owner].arrow.values(expression, scale)


def _without_nulls(texts: AnyArray) -> AnyArray:
    if isinstance(texts, Vector):
        return dataclasses.replace(texts, dictionary=_without_nulls(texts.dictionary))
    return texts.cast(TEXT).fill_null("")
