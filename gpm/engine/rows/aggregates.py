"""Grouping and the aggregate functions, by Arrow. language/functions.py has their names."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.errors import PatternError
from gpm.engine.rows.streams import Batch, Stream
from gpm.language.functions import AGGREGATES_TEXT
from gpm.language.syntax import shown
from gpm.partition.arrays.basics import mix
from gpm.partition.arrays.exchanging import by_rank
from gpm.partition.comm import Comm
from gpm.partition.ids import value_words
from gpm.partition.tables import exchange_array
from gpm.planner.logical import Aggregate


class Aggregator(NamedTuple):
    """Rows are aggregated in any order and in several rounds, so the result is a state like any other."""

    state: Callable[[pa.Array, pa.Array], pa.Array]  # of each row, from its value and its weight
    merge: str  # Arrow's function for the states of one group
    options: pc.FunctionOptions | None = None


AGGREGATORS = {
    "count": Aggregator(lambda values, weights: weights, "sum", pc.ScalarAggregateOptions(min_count=0)),
}


def _canonical(values: pa.Array) -> pa.Array:
    """Arrow groups floats by their bits. Here -0 is 0, and NaN is null as it is in conditions."""
    if not pa.types.is_floating(values.type):
        return values
    return pa.array(values.to_numpy(zero_copy_only=False) + 0.0, from_pandas=True)


class _Grouping:
    """Its tables have a key or a state for each column of the input, named by number."""

    def __init__(self, functions: tuple[str, ...], comm: Comm) -> None:
        self.comm, self.names = comm, [str(index) for index in range(len(functions))]
        named = list(zip(self.names, functions, strict=True))
        self.keys = [name for name, function in named if not function]
        self.aggregators = {name: AGGREGATORS[function] for name, function in named if function}

    def states(self, batch: Batch) -> pa.Table:
        columns = dict(zip(self.names, map(_canonical, batch.columns), strict=True))
        states = {
            name: one.state(columns[name], batch.all_weights()) for name, one in self.aggregators.items()
        }
        return pa.table(columns | states)

    def merged(self, tables: list[pa.Table]) -> pa.Table:
        merges = [(name, one.merge, one.options) for name, one in self.aggregators.items()]
        table = pa.concat_tables(tables).group_by(self.keys, use_threads=False).aggregate(merges)
        return table.rename_columns([name.partition("_")[0] for name in table.column_names]).select(
            self.names
        )

    def met(self, table: pa.Table) -> pa.Table:
        """Equal keys meet on one rank."""
        if self.comm.size == 1:
            return table
        hashes = np.zeros(len(table), np.uint64)
        for key in (table[name].combine_chunks() for name in self.keys):
            hashes = mix(
                hashes ^ value_words(key.cast(pa.large_string()) if key.type == pa.string() else key)
            )
        order, counts = by_rank(hashes % self.comm.size, self.comm.size)
        arrived = [
            exchange_array(one.combine_chunks().take(order), counts, self.comm)[0] for one in table.columns
        ]
        table = self.merged([pa.table(arrived, schema=table.schema)])
        return table if self.keys or self.comm.rank == 0 else table[:0]

    def batches(self, start: pa.Table, batches: Iterator[Batch], enough: int | None) -> Iterator[Batch]:
        tables, pending = [start], 0
        for batch in batches:
            tables.append(self.states(batch).cast(start.schema))
            pending += batch.rows
            if pending > len(tables[0]) or enough is not None:  # so that repeats never fill the memory
                tables, pending = [self.merged(tables)], 0
            if enough is not None and self.comm.any(len(tables[0]) >= enough):
                break
        yield Batch([column.combine_chunks() for column in self.met(self.merged(tables)).columns])


def aggregate(node: Aggregate, stream: Stream, comm: Comm) -> Stream:
    for field, function in zip(stream.schema, node.functions, strict=True):
        if not function and pa.types.is_nested(field.type):
            problem = f"cannot group by {shown(field.name)}, which is a {field.type}"
            raise PatternError(f"DISTINCT and {AGGREGATES_TEXT} {problem}")
    if pa.types.is_string(stream.weights):
        raise PatternError("counts of more than 76 digits cannot be added up: group by the vertex alone")
    grouping = _Grouping(node.functions, comm)
    nothing = Batch([pa.nulls(0, field.type) for field in stream.schema], pa.nulls(0, stream.weights))
    start = grouping.merged([grouping.states(nothing)])
    schema = pa.schema(zip(stream.schema.names, start.schema.types, strict=True))
    return Stream(schema, grouping.batches(start, stream.batches, node.enough))
