"""The rows of `match`: ids by default, and otherwise what the pattern's RETURN asks for."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.errors import PatternError
from gpm.engine.attributes.columns import VERTEX
from gpm.engine.grouping import Groups
from gpm.engine.inquiry import Inquiry
from gpm.engine.limits import share_of_limit
from gpm.engine.run import Expired
from gpm.partition.ids import value_words
from gpm.partition.loading.routing import by_rank
from gpm.partition.loading.sorting import BLOCK, mix
from gpm.partition.tables import exchange_array
from gpm.pattern.conditions import Attribute, Element, Returning
from gpm.pattern.plans.joining.edges import element_names
from gpm.pattern.syntax import shown
from gpm.results import count_column

Value = Element | Attribute
Listing = tuple[pa.Schema, Iterator[pa.RecordBatch]]  # as many batches on every rank; they may raise Expired

COUNTS = "counts"  # beside the keys, which are named by their numbers


def listing(inquiry: Inquiry, limit: int | None, mappings: bool) -> Listing:
    """Collective."""
    returning, directory = inquiry.pattern.returning, inquiry.engine.dataset.directory
    if returning is not None:
        return _Returner(inquiry, returning, limit).listing()
    names = inquiry.pattern.names
    schema = pa.schema([(name, directory.type) for name in names])
    if inquiry.is_simple:  # its kernel writes the ids itself
        columns = map(directory.columns_of, inquiry.search().rows(limit, mappings))
    else:
        columns = (
            [*map(directory.lookup, batch[: len(names)])] for batch in inquiry.batches(limit, mappings)
        )  # type: ignore[assignment]
    return schema, (pa.record_batch(some, schema=schema) for some in columns)


class _Returner:
    def __init__(self, inquiry: Inquiry, returning: Returning, limit: int | None) -> None:
        self._inquiry, self._returning, self._dataset = inquiry, returning, inquiry.engine.dataset
        self._comm, self._elements = inquiry.run.comm, element_names(inquiry.pattern)
        self._limit = min((one for one in (limit, returning.limit) if isinstance(one, int)), default=None)
        self._values = [column.value for column in returning.columns if column.value is not None]
        self._counts = len(self._values) < len(returning.columns)

    def listing(self) -> Listing:
        columns = self._returning.columns
        if not self._values:
            return self._total()
        schema = pa.schema(
            [(name, pa.int64() if value is None else self._type_of(value)) for name, value in columns]
        )
        if not (self._counts or self._returning.distinct):
            return schema, self._rows(schema)
        for field in schema:
            if pa.types.is_nested(field.type):
                raise PatternError(
                    f"DISTINCT and count(*) cannot group by {shown(field.name)}, which is a {field.type}"
                )
        return schema, self._groups(schema)

    def _element_of(self, value: Value) -> int:
        return self._elements.index(value.name if isinstance(value, Element) else value.element)

    def _is_id(self, value: Value) -> bool:
        return self._element_of(value) < len(self._inquiry.pattern) and (
            isinstance(value, Element) or value.name == "id"
        )

    def _type_of(self, value: Value) -> pa.DataType:
        if self._is_id(value):
            return self._dataset.directory.type
        if isinstance(value, Element):
            return pa.int64()
        return self._inquiry.engine.columns.column(
            self._inquiry.filters.owner_of(value.element), value.name
        ).type

    def _column(self, value: Value, identities: np.ndarray) -> pa.Array:
        """From positions, or edges' numbers."""
        if self._is_id(value):
            return self._dataset.directory.lookup(identities)
        if isinstance(value, Element):
            return pa.array(identities)
        if self._inquiry.filters.owner_of(value.element) == VERTEX:
            return self._dataset.vertex_values(value.name, identities)
        return self._dataset.edge_values(value.name, identities)

    def _mappings(self, limit: int | None) -> Iterator[np.ndarray]:
        return (
            batch for batch in self._inquiry.batches(limit, mappings=True) if self._comm.any(batch.size > 0)
        )

    def _rows(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        for batch in self._mappings(self._limit):
            yield pa.record_batch(
                [self._column(one, batch[self._element_of(one)]) for one in self._values], schema=schema
            )

    def _total(self) -> Listing:
        """It is counted at once, as its size decides its type. Rank 0 gets the row."""
        matches, complete = self._inquiry.count()
        mappings = matches * self._inquiry.symmetry.order
        total = count_column([mappings] if self._comm.rank == 0 and self._limit != 0 else [], mappings)
        batch = pa.record_batch({column.name: total for column in self._returning.columns})

        def batches() -> Iterator[pa.RecordBatch]:
            if not complete:
                raise Expired
            yield batch

        return batch.schema, batches()

    def _grouped(self, tables: list[pa.Table]) -> pa.Table:
        keys = tables[0].column_names[:-1]
        grouped = pa.concat_tables(tables).group_by(keys, use_threads=False).aggregate([(COUNTS, "sum")])
        return grouped.select([*keys, f"{COUNTS}_sum"]).rename_columns([*keys, COUNTS])

    def _keyed(self, batch: np.ndarray) -> pa.Table:
        """Mappings that agree on the elements are merged before any value is fetched."""
        elements = sorted(set(map(self._element_of, self._values)))
        merged = Groups(len(elements), [np.add])
        merged.add(*batch[elements], np.ones(batch.shape[1], np.int64))
        *identities, counts = merged.merged()
        values = [
            self._column(one, identities[elements.index(self._element_of(one))]) for one in self._values
        ]
        return pa.table([*map(_canonical, values), counts], names=[*map(str, range(len(values))), COUNTS])

    def _met(self, table: pa.Table) -> pa.Table:
        """Equal keys meet on one rank."""
        if self._comm.size == 1:
            return table
        columns, hashes = (
            [column.combine_chunks() for column in table.columns],
            np.zeros(len(table), np.uint64),
        )
        for column in columns[:-1]:
            hashes = mix(
                hashes ^ value_words(column.cast(pa.large_string()) if column.type == pa.string() else column)
            )
        order, counts = by_rank(hashes % self._comm.size, self._comm.size)
        arrived = [exchange_array(column.take(order), counts, self._comm)[0] for column in columns]
        return self._grouped([pa.table(arrived, schema=table.schema)])

    def _gathered(self, batches: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """Small batches together, as grouping has a fixed cost; but a limit may be met by any one."""
        waiting: list[np.ndarray] = []
        for batch in batches:
            waiting.append(batch)
            if self._limit is not None or self._comm.any(sum(one.shape[1] for one in waiting) >= BLOCK):
                yield np.concatenate(waiting, axis=1)
                waiting = []
        if waiting:
            yield np.concatenate(waiting, axis=1)

    def _groups(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        tables, pending = [self._keyed(np.zeros((len(self._elements), 0), np.int64))], 0
        for batch in self._gathered(self._mappings(None if self._limit != 0 else 0)):
            tables.append(self._keyed(batch))
            pending += len(tables[-1])
            if pending > len(tables[0]):
                tables, pending = [self._grouped(tables)], 0
            if not self._counts and self._limit is not None and self._comm.any(len(tables[0]) >= self._limit):
                break
        table = self._met(self._grouped(tables))
        if self._limit is not None:
            table = table[: share_of_limit(len(table), self._limit, self._comm)[0]]
        *keys, counts = (column.combine_chunks() for column in table.columns)
        values = iter(keys)
        yield pa.record_batch(
            [counts if one.value is None else next(values) for one in self._returning.columns], schema=schema
        )


def _canonical(values: pa.Array) -> pa.Array:
    """Arrow groups floats by their bits. Here -0 is 0, and NaN is null as it is in conditions."""
    if values.type != pa.float64():
        return values
    return pa.array(values.to_numpy(zero_copy_only=False) + 0.0, from_pandas=True)
