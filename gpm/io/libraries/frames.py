"""Columns of edges and of vertices from pandas, Polars, Arrow and cuDF tables."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.errors import InputError
from gpm.io.libraries.objects import (
    as_column,
    attribute_column,
    is_missing,
    label_column,
)
from gpm.io.tables.arrays import (
    complete_rows,
    decoded,
    is_text,
)
from gpm.io.tables.ends import SAMPLE_ROWS, Remarks, Sample, cells_of, edge_columns
from gpm.io.tables.headings import id_space
from gpm.io.tables.kept import kept_columns, labels_under, node_columns, node_note
from gpm.io.tables.resident import resident
from gpm.partition.arrays.vectors import Vector
from gpm.partition.attributes import Wanted
from gpm.partition.loading.share import Column, Columns


class Nodes(NamedTuple):
    """The `nodes=` of a constructor, and the arguments that go with it."""

    frames: Any = None  # one table, or a list of them
    id_column: Any = None
    label_column: Any = None


class VertexRows(NamedTuple):
    ids: Any
    labels: Any
    columns: Columns
    space: str | None = None


class Frame:
    """Any of the libraries' tables, or a dictionary of columns."""

    def __init__(self, frame: Any, backend: Backend) -> None:
        self.frame = frame.collect() if hasattr(frame, "collect") else frame  # a lazy Polars frame
        if not (hasattr(self.frame, "columns") or isinstance(frame, Mapping)):
            raise InputError(f"expected a pandas, Polars, Arrow or cuDF table, not {type(frame).__name__}")
        self.is_arrow, self._backend = isinstance(self.frame, pa.Table | pa.RecordBatch), backend
        self.keys = list(self.frame.column_names if self.is_arrow else getattr(self.frame, "columns", frame))
        self.names = [str(key) for key in self.keys]

    def place_of(self, key: Any) -> Any:
        """The position of a column whose name is exactly `key`, or else `key`."""
        return self.keys.index(key) if key in self.keys else key

    def _given(self, place: int) -> Any:
        """By place, since names may repeat."""
        if self.is_arrow:
            return self.frame.column(place)
        return self.frame.iloc[:, place] if hasattr(self.frame, "iloc") else self.frame[self.keys[place]]

    def column(self, place: int) -> Any:
        return resident(self._given(place), self._backend)

    def typed(self, place: int) -> Column | list[Any]:
        return as_column(self.column(place), self.names[place])

    def sample(self, place: int) -> list[str]:
        column = self._given(place)
        some = as_column((column.iloc if hasattr(column, "iloc") else column)[:SAMPLE_ROWS], "a column")
        values = (
            [None if is_missing(value) else value for value in some]
            if isinstance(some, list)
            else some.to_pylist()
        )
        return [cell.strip() for cell in cells_of(values)]

    def attributes(
        self, used: Sequence[int], wanted: Wanted | None, of_vertices: bool, offered: list[str]
    ) -> Columns:
        """The columns to keep. The names of all are added to `offered`."""
        kept, names = kept_columns(self.names, used, wanted, of_vertices)
        offered += names
        return {column.name: [attribute_column(self.column(column.place), column.name)] for column in kept}


def find_ends(
    table: Frame, source: Any, target: Any, edge_label: Any, directed: bool, remarks: Remarks
) -> list[int]:
    """The positions of source, target and perhaps label. Columns go by name or position, or are found."""
    names = table.names
    if (source is None) != (target is None):
        raise InputError("name both `source` and `target`, or neither")
    sample = Sample("the table", names, [], [True] * len(names), is_frame=True)
    wanted = [table.place_of(key) for key in (source, target, edge_label) if key is not None]
    if source is None:
        cells = [table.sample(column) if len(names) > 2 else [] for column in range(len(names))]
        wanted[:0] = edge_columns(None, sample._replace(cells=cells), Remarks([], remarks.warnings))
        remarks.notes.append(f"columns: source {names[wanted[0]]!r}, target {names[wanted[1]]!r}")
        if not directed and any(
            name.casefold() == "type" and "Directed" in its for name, its in zip(names, cells, strict=True)
        ):
            remarks.warnings.append("the table's Type column says Directed, but that takes directed=True")
    return edge_columns(wanted, sample, remarks)


def _with_index(frame: Any) -> Any:
    """pandas users often keep the ids in a named index."""
    name = getattr(getattr(frame, "index", None), "name", None)
    return (
        frame.reset_index() if name is not None and name not in getattr(frame, "columns", [name]) else frame
    )


def read_nodes(
    nodes: Nodes, wanted: Wanted | None, remarks: Remarks, offered: list[str], backend: Backend
) -> list[VertexRows]:
    if nodes.frames is None:
        if nodes.id_column is not None or nodes.label_column is not None:
            raise InputError("`id_column` and `label_column` name columns of `nodes`, which is not given")
        return []
    found = []
    for frame in nodes.frames if isinstance(nodes.frames, list | tuple) else [nodes.frames]:
        table = Frame(_with_index(frame), backend)
        if not table.names:
            continue
        asked = (None if key is None else table.place_of(key) for key in nodes[1:])
        chosen = node_columns(table.names, len(table.names), "nodes", *asked)
        remarks.notes.append(f"nodes: {node_note(table.names, chosen)}")
        ids, space = unpadded(table.typed(chosen[0]), remarks), id_space(table.names[chosen[0]])
        labels = None if space is None else [space] * len(ids)
        if chosen[1:]:
            labels = label_column(table.column(chosen[1]), "labels", len(ids), "vertices")
            labels = labels_under(table.names, chosen[1], labels)
        found.append(VertexRows(ids, labels, table.attributes(chosen, wanted, True, offered), space))
    return found


def unpadded(column: Column | list[Any], remarks: Remarks) -> Column | list[Any]:
    """As in a text file, spaces around an id are no part of it."""
    import pyarrow.compute as pc

    if isinstance(column, Vector):
        texts = column.dictionary
        return column if texts is None else dataclasses.replace(column, dictionary=unpadded(texts, remarks))
    if isinstance(column, list):
        bare: Any = [value.strip(" \t") if isinstance(value, str) else value for value in column]
        changed = any(
            isinstance(value, str) and value != other for value, other in zip(column, bare, strict=True)
        )
    elif is_text(decoded(column).type):
        column = decoded(column).cast(pa.large_string())
        bare = pc.utf8_trim(column, " \t")
        changed = not bare.equals(column)
    else:
        return column
    if changed:
        remarks.notes.append("spaces around ids were dropped")
    return bare


def has_both_ends(sources: Any, targets: Any) -> np.ndarray:
    present = np.ones(len(sources), np.bool_)
    for column in (sources, targets):
        if isinstance(column, list):
            present &= np.array([not is_missing(value) and value != "" for value in column], np.bool_)
        else:
            present &= complete_rows([column]).to_numpy(zero_copy_only=False)
    return present


def filtered(column: Column | list[Any], present: np.ndarray) -> Column | list[Any]:
    if isinstance(column, list):
        return list(itertools.compress(column, present))
    return column.filter(pa.array(present))
