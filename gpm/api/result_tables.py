"""Makes the tables of what a query has used, in two steps.

The first is collective, and leaves numbers on their device. The second downloads them, on a rank alone.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import Columns
from gpm.engine.matching.usage import Usage
from gpm.partition.arrays.vectors import AnyArray, Vector, arrow_of
from gpm.partition.attributes import EDGE_FIELDS, VERTEX_FIELDS, with_columns
from gpm.partition.tables import offsets_of
from gpm.pattern.model import Pattern
from gpm.pattern.paths import role_names

Tables = tuple[pa.Table, pa.Table]


def role_lists(plays: np.ndarray, names: Sequence[str]) -> pa.Array:
    """For each mask of pattern vertices, the list of their names."""
    masks, index = np.unique(plays, return_inverse=True)
    played = np.unpackbits(masks.astype("<i8").view(np.uint8).reshape(-1, 8), axis=1, bitorder="little")
    listed = pa.array(names, pa.string()).take(np.nonzero(played)[1])
    return pa.ListArray.from_arrays(offsets_of(played.sum(axis=1)).astype(np.int32), listed).take(index)


def _on_device(columns: Columns, column: AnyArray, at: Callable[[Array], Array]) -> Vector | None:
    """Collective. What `at` picks, if every rank has the column as numbers on its device."""
    comm, backend = columns.comm, columns.dataset.backend
    if not backend.on_device or comm.any(not isinstance(column, Vector) or column.dictionary is not None):
        return None
    valid = None
    if comm.any(column.valid is not None):
        valid = at(backend.xp.ones(len(column), np.bool_) if column.valid is None else column.valid)
    return replace(column, values=at(column.values), valid=valid)


def _vertex_values(columns: Columns, name: str | None, positions: Array) -> AnyArray:
    """Collective. Without a name, the ids."""
    dataset = columns.dataset
    column = (
        dataset.attributes.vertex_columns[name]
        if name is not None and dataset.attributes
        else dataset.directory.ids
    )
    found = _on_device(columns, column, lambda held: columns.at_positions(held, positions))
    if found is not None:
        return found
    positions = HOST.asarray(positions)
    return dataset.directory.lookup(positions) if name is None else dataset.vertex_values(name, positions)


def _ids(columns: Columns, *positions: Array) -> list[AnyArray]:
    """Collective. Ranks ask each other once for all of them."""
    if columns.comm.size == 1:
        return [_vertex_values(columns, None, some) for some in positions]
    backend, bounds = columns.dataset.backend, offsets_of([len(some) for some in positions]).tolist()
    ids = _vertex_values(columns, None, backend.xp.concatenate(list(map(backend.asarray, positions))))
    return [ids[start:stop] for start, stop in itertools.pairwise(bounds)]


def _edge_values(columns: Columns, name: str, numbers: Array) -> AnyArray:
    """Collective."""

    def at(held: Array) -> Array:
        return columns.at_rows(numbers, lambda own: [held[own]])[0]

    found = _on_device(columns, columns.rows.edge_columns[name], at)
    return columns.dataset.edge_values(name, HOST.asarray(numbers)) if found is None else found


def _as_arrow(columns: dict[str, AnyArray]) -> dict[str, pa.Array]:
    return {name: arrow_of(column) for name, column in columns.items()}


def _vertex_table(columns: Columns, usage: Usage, pattern: Pattern) -> Callable[[], pa.Table]:
    dataset, positions, plays = columns.dataset, usage.positions, usage.of_vertices
    ids = _vertex_values(columns, None, positions)
    names = dataset.attributes.vertex_columns if dataset.attributes else ()
    values = {name: _vertex_values(columns, name, positions) for name in names}

    def finish() -> pa.Table:
        labels = dataset.vertex_labels(HOST.asarray(positions))
        roles = role_lists(HOST.asarray(plays), role_names(pattern))
        table = pa.table({"id": arrow_of(ids), "label": labels, "roles": roles})
        return with_columns(table, _as_arrow(values), VERTEX_FIELDS)

    return finish


def edge_table(
    columns: Columns, edges: list[Array], more_fields: Sequence[str] = ()
) -> Callable[[], pa.Table]:
    """Collective. Of a `Usage`'s edges. Their attributes get no name of `more_fields`."""
    dataset, values = columns.dataset, {}
    if len(edges) == 1:
        rows = columns.rows
        *ends, labels = columns.at_rows(
            edges[0], lambda own: [rows.sources[own], rows.targets[own], rows.labels[own]]
        )
        values = {name: _edge_values(columns, name, edges[0]) for name in rows.edge_columns}
    else:
        *ends, labels = dataset.arc_columns(edges, dataset.backend)
    sources, targets = _ids(columns, *ends)

    def finish() -> pa.Table:
        table = dataset.ends_table(arrow_of(sources), arrow_of(targets), HOST.asarray(labels))
        return with_columns(table, _as_arrow(values), (*EDGE_FIELDS, *more_fields))

    return finish


def tables_of(usage: Usage, columns: Columns, pattern: Pattern) -> Callable[[], Tables]:
    """Collective."""
    backend = columns.backend
    with backend.active():
        vertices, edges = _vertex_table(columns, usage, pattern), edge_table(columns, usage.edges)

    def finish() -> Tables:
        with backend.active():
            return vertices(), edges()

    return finish
