"""Merges the rows that have equal values on the back end, so that only the groups go to the host."""

import contextlib
from collections.abc import Iterator

import numpy as np

from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.joining import LARGEST, SMALLEST
from gpm.engine.attributes.columns import VERTEX
from gpm.engine.attributes.filters import Filters
from gpm.engine.attributes.keys import Keys
from gpm.engine.rows.streams import INT64, Batch, Stream, schema_of
from gpm.language.expressions import SELF, Attribute, Element, Operation, about, elements_of
from gpm.language.types import EXACT, Type
from gpm.partition.arrays.grouping import FEW_ROWS, Groups
from gpm.planner.joins.rules import Key
from gpm.planner.logical import Merge


def _keys_of(value: Element | Attribute, filters: Filters) -> list[Array] | None:
    """By vertex or edge, int64 that are equal only where the value is; or None if there are none."""
    if isinstance(value, Element) or (filters.owner_of(value.element), value.name) == (VERTEX, "id"):
        return None
    owner, facts, own = filters.owner_of(value.element), filters.facts_of(value), about(value, SELF)
    if facts.is_coded:
        key = Key(own, "numbered", None, ((owner, own),))
    elif facts.type in (Type.BOOLEAN, Type.FLOAT, *EXACT):
        key = (
            Key(own, "float")
            if facts.type is Type.FLOAT
            else Key(own, scale=facts.scale if facts.type in EXACT else None)
        )
    else:
        return None
    with contextlib.suppress(PatternError):  # a time that no key can hold may still be returned
        keys = Keys(filters)
        values, low, high, has_nulls = keys.column(owner, key)
        if low >= SMALLEST and high <= LARGEST:
            return (
                [values, keys.column(owner, Key(Operation("IS NULL", (own,)))).values]
                if has_nulls
                else [values]
            )
    return None


class _Merger:
    """An element is told apart by the keys of its values if all have some, and otherwise by itself."""

    def __init__(self, node: Merge, names: list[str], filters: Filters) -> None:
        self._node, self._filters, self._indices = node, filters, [names.index(one) for one in node.elements]
        self._keys: dict[str, list[Array]] = {}  # by element
        for element in node.elements:
            found = [_keys_of(value, filters) for value in node.values if element in elements_of(value)]
            if all(found):
                self._keys[element] = [column for columns in found for column in columns or ()]

    def _keys_at(self, element: str, numbers: Array) -> list[Array]:
        columns, keys = self._filters.columns, self._keys[element]
        if self._filters.owner_of(element) == VERTEX:
            return [columns.at_positions(column, numbers) for column in keys]
        return columns.at_rows(numbers, lambda own: [column[own] for column in keys])

    def _new_groups(self) -> Groups:
        """The keys; for each element that has some, one that stands for the group; and the weight."""
        count = sum(len(self._keys.get(element, [element])) for element in self._node.elements)
        return Groups(count, [*[np.minimum] * len(self._keys), np.add], self._filters.backend)

    def _add(self, groups: Groups, batches: list[Batch]) -> None:
        xp = self._filters.xp
        columns = {
            element: xp.concatenate([batch.columns[index] for batch in batches])
            for element, index in zip(self._node.elements, self._indices, strict=True)
        }
        weights = [
            xp.ones(batch.rows, np.int64) if batch.weights is None else batch.weights for batch in batches
        ]
        plain = [column for element, column in columns.items() if element not in self._keys]
        keys = [key for element in self._keys for key in self._keys_at(element, columns[element])]
        groups.add(*keys, *plain, *(columns[element] for element in self._keys), xp.concatenate(weights))

    def _batch(self, groups: Groups) -> Batch:
        *columns, weights = groups.merged()
        order = [*(element for element in self._node.elements if element not in self._keys), *self._keys]
        by_element = dict(zip(order, columns[-len(order) :], strict=True))
        return Batch([by_element[element] for element in self._node.elements], weights)

    def batches(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Grouping has a fixed cost, so small batches wait for others. Few groups wait until the end."""
        comm, groups, waiting = self._filters.comm, self._new_groups(), list[Batch]()
        for batch in batches:
            waiting.append(batch)
            if not self._node.waits or comm.any(sum(one.rows for one in waiting) >= FEW_ROWS):
                self._add(groups, waiting)
                merged, waiting = self._batch(groups), []
                if not self._node.waits or comm.any(merged.rows >= FEW_ROWS // 2):
                    yield merged
                    groups = self._new_groups()
        if waiting:
            self._add(groups, waiting)
        yield self._batch(groups)


def merge(node: Merge, stream: Stream, filters: Filters) -> Stream:
    """Collective."""
    if stream.weights != INT64:  # only a count by one vertex is so large, and Arrow adds that up
        return stream
    return Stream(
        schema_of(node.elements), _Merger(node, stream.schema.names, filters).batches(stream.batches)
    )
