"""The row operators of planner/logical.py, each from a stream to a stream. All are collective."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpm.engine.attributes.columns import VERTEX
from gpm.engine.encoding.checked import CheckedPattern
from gpm.engine.rows.aggregates import aggregate
from gpm.engine.rows.grouping import Groups
from gpm.engine.rows.limits import limited
from gpm.engine.rows.streams import INT64, Batch, Stream, schema_of
from gpm.language.expressions import Attribute, Element
from gpm.partition.comm import Comm
from gpm.partition.loading.sorting import BLOCK
from gpm.planner import logical as L


def apply(node: L.Operator, stream: Stream, checked: CheckedPattern) -> Stream:
    comm = checked.dataset.comm
    match node:
        case L.OnePerMatch():
            return stream._replace(batches=(_one_per_match(node, batch) for batch in stream.batches))
        case L.Permute():
            return stream._replace(batches=_permuted(node, stream.batches))
        case L.Merge():
            return Stream(schema_of(node.elements), _merged(node, stream, comm))
        case L.Project():
            return _project(node, stream, checked)
        case L.Aggregate():
            return aggregate(node, stream, comm)
        case L.Limit():
            return stream._replace(batches=limited(stream.batches, node.rows, comm))
    raise NotImplementedError(f"there is no operator {type(node).__name__}")


def _one_per_match(node: L.OnePerMatch, batch: Batch) -> Batch:
    kept = np.all([batch.columns[first] < batch.columns[second] for first, second in node.ordered], axis=0)
    return Batch([column[kept] for column in batch.columns])


def _permuted(node: L.Permute, batches: Iterator[Batch]) -> Iterator[Batch]:
    """No symmetry moves a bound edge."""
    permutations = node.symmetry.permutations()
    for columns, _ in batches:
        yield from (
            Batch([*(columns[v] for v in images), *columns[len(images) :]]) for images in permutations
        )


def _merged(node: L.Merge, stream: Stream, comm: Comm) -> Iterator[Batch]:
    """Grouping has a fixed cost, so small batches wait for others."""
    indices, waiting = [stream.schema.names.index(name) for name in node.elements], list[np.ndarray]()

    def merged() -> Batch:
        groups, columns = Groups(len(indices), [np.add]), np.concatenate(waiting, axis=1)
        groups.add(*columns, np.ones(columns.shape[1], np.int64))
        waiting.clear()
        *elements, weights = groups.merged()
        return Batch(elements, pa.array(weights))

    for batch in stream.batches:
        waiting.append(np.array([batch.columns[index] for index in indices]))
        if not node.waits or comm.any(sum(one.shape[1] for one in waiting) >= BLOCK):
            yield merged()
    if waiting:
        yield merged()


class _Source(NamedTuple):
    """Of a column's values."""

    type: pa.DataType
    fetch: Callable[[Batch], pa.Array]


def _source_of(value: Element | Attribute | None, stream: Stream, checked: CheckedPattern) -> _Source:
    if value is None:
        return _Source(stream.weights, Batch.all_weights)
    dataset, element = checked.dataset, value.name if isinstance(value, Element) else value.element
    index, owner = stream.schema.names.index(element), checked.filters.owner_of(element)
    name = None if isinstance(value, Element) else checked.columns.name_of(owner, value.name)
    if owner == VERTEX and name in (None, "id"):
        return _Source(dataset.directory.type, lambda batch: dataset.directory.lookup(batch.columns[index]))
    if name is None:
        return _Source(INT64, lambda batch: dataset.input_rows(batch.columns[index]))
    values = dataset.vertex_values if owner == VERTEX else dataset.edge_values
    return _Source(checked.columns.column(owner, name).type, lambda batch: values(name, batch.columns[index]))


def _project(node: L.Project, stream: Stream, checked: CheckedPattern) -> Stream:
    names, directory = [column.name for column in node.columns], checked.dataset.directory
    if node.of_ids:
        batches = (Batch(directory.columns_of(np.asarray(batch.columns))) for batch in stream.batches)
        return Stream(pa.schema([(name, directory.type) for name in names]), batches)
    sources = [_source_of(column.value, stream, checked) for column in node.columns]
    filled = (batch for batch in stream.batches if checked.dataset.comm.any(batch.rows > 0))
    batches = (Batch([source.fetch(batch) for source in sources], batch.weights) for batch in filled)
    schema = pa.schema([(name, source.type) for name, source in zip(names, sources, strict=True)])
    return Stream(schema, batches, stream.weights)
