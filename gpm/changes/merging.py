"""Puts rows and vertices of several segments together into one graph."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpm.api.placement import Placement, assembled, backend_for
from gpm.changes.segments import Keys, Segment, by_owner
from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import EDGE, VERTEX
from gpm.engine.entry import Engine
from gpm.partition.arrays.numbering import renumber
from gpm.partition.arrays.vectors import (
    TEXT,
    AnyArray,
    Vector,
    arrow_of,
    column_of,
    concatenated,
    taken,
    unwrap,
    vector_of,
    wrap,
)
from gpm.partition.attributes import Readings, Wanted, free_name
from gpm.partition.comm import ALONE
from gpm.partition.dataset import Dataset
from gpm.partition.ids import IdDirectory
from gpm.partition.loading.labelsets import LABEL_LISTS
from gpm.partition.loading.share import Column, Columns, EdgeRun, Share, VertexTable
from gpm.partition.loading.values import joined_as

Types = Mapping[str, Mapping[str, pa.DataType]]  # by VERTEX or EDGE, and then by column


class Piece(NamedTuple):
    """Of a segment on this rank: ascending rows, and vertices beside their ends. None stands for all."""

    segment: Segment
    rows: Array | None
    vertices: Array | None
    knows_all: bool = True  # that earlier segments know of those vertices


def _some(column: Column, indices: Array | None) -> Column:
    return column if indices is None else taken(column, indices)


def _beside(parts: Sequence[Column]) -> list[Column]:
    """If one is on a device, the others go there, and it need not come to the host."""
    there = next((part for part in parts if isinstance(part, Vector)), None)
    if there is None:
        return list(parts)

    def uploaded(part: pa.Array) -> Vector:
        if there.dictionary is None:
            return vector_of(part, there.backend)
        coded = part if pa.types.is_dictionary(part.type) else part.dictionary_encode(null_encoding="encode")
        return Vector.of_text(there.backend.upload(unwrap(coded.indices)), coded.dictionary, there.backend)

    return [concatenated([part if isinstance(part, Vector) else uploaded(part) for part in parts])]


def _chained(parts: Sequence[Column]) -> Column:
    first, *_ = parts = _beside(parts)
    return first if isinstance(first, Vector) else pa.chunked_array(parts)


def _coded(indices: Array, names: Sequence[str | None], segment: Segment) -> Column:
    texts, indices = pa.array(names, TEXT), indices.astype(np.int32, copy=False)
    if segment.backend.on_device:
        return Vector.of_text(indices, texts, segment.backend)
    return pa.DictionaryArray.from_arrays(wrap(indices), texts)


def _ends(piece: Piece, textual: bool) -> list[Column]:
    """Collective."""
    segment, rows, *_ = piece
    if not textual:
        return [column_of(_some(end, rows), segment.backend) for end in segment.ends]
    ends = [HOST.asarray(_some(end, rows)) for end in (segment.rows.sources, segment.rows.targets)]
    positions, ends = renumber(ends)
    ids = pa.chunked_array([segment.dataset.directory.lookup(positions)]).cast(TEXT).combine_chunks()
    return [pa.DictionaryArray.from_arrays(wrap(end.astype(np.int32)), ids) for end in ends]


def vertex_classes(segment: Segment, positions: Array) -> Array:
    """Indices into its `label_names`."""
    starts = segment.backend.upload(segment.dataset.label_starts[1:])
    return segment.backend.xp.searchsorted(starts, positions, "right")


def _labels(piece: Piece, as_lists: bool) -> Column:
    segment, vertices = piece.segment, piece.vertices
    dataset, own = (
        segment.dataset,
        segment.backend.xp.arange(len(segment.keys)) if vertices is None else vertices,
    )
    classes = vertex_classes(segment, own * dataset.comm.size + dataset.comm.rank)
    if not as_lists:
        return _coded(classes, dataset.label_names, segment)
    return taken(pa.array(map(dataset.labels_of, range(len(dataset.label_names))), LABEL_LISTS), classes)


def _columns(pieces: Sequence[Piece], owner: str, types: Types) -> Columns:
    def typed(piece: Piece, name: str, kind: pa.DataType) -> AnyArray:
        segment, indices = piece.segment, piece.rows if owner == EDGE else piece.vertices
        column = by_owner(segment.rows)[owner].get(name)
        if column is None:
            return pa.nulls(segment.columns.length(owner) if indices is None else len(indices), kind)
        column = _some(column, indices)
        return column if column.type == kind else joined_as(name, [column], kind)

    return {name: _beside([typed(one, name, kind) for one in pieces]) for name, kind in types[owner].items()}


def _each_vertex_once(pieces: Sequence[Piece]) -> list[Piece]:
    """Where a later piece on this rank knows all about a vertex, which spares comparing their values."""
    later, kept = list[Array](), list[Piece]()
    for piece in reversed(pieces):
        segment, backend = piece.segment, piece.segment.backend
        own = backend.xp.arange(len(segment.keys)) if piece.vertices is None else piece.vertices
        keys, lacking = segment.keys[own], backend.xp.ones(len(own), np.bool_)
        if later and len(own):
            lacking[Keys(later, ALONE).find(keys, backend)] = False
            piece = piece._replace(vertices=own[lacking])
        later += [keys] * (piece.knows_all and len(own) > 0)
        kept.insert(0, piece)
    return kept


def merged(pieces: Sequence[Piece], types: Types, readings: Readings, like: Engine) -> Segment:
    """Collective. The rows keep their numbers, and so the pieces must come in their order."""
    datasets = [piece.segment.dataset for piece in pieces]
    textual = any(dataset.directory.textual for dataset in datasets)
    pieces = pieces if textual else _each_vertex_once(pieces)  # the keys of two texts may be equal
    sources, targets = map(_chained, zip(*(_ends(piece, textual) for piece in pieces), strict=True))
    ids = [_some(piece.segment.dataset.directory.ids, piece.vertices) for piece in pieces]
    ids = [arrow_of(some).cast(TEXT) for some in ids] if textual else ids
    share = Share(sources, targets, None, VertexTable(_chained(ids), origin="nodes"), datasets[0].directed)
    assert share.vertices is not None
    if any(name is not None for dataset in datasets for name in dataset.label_names):
        as_lists = any(dataset.several_labels for dataset in datasets)
        share.vertices.labels = _chained([_labels(piece, as_lists) for piece in pieces])
    if any(dataset.row_label_names for dataset in datasets):
        codes = (
            _coded(_some(segment.rows.labels, rows) + 1, [None, *segment.dataset.row_label_names], segment)
            for segment, rows, *_ in pieces
        )
        share.edge_labels = _chained(list(codes))
    numbers = [
        wrap(_some(one.segment.numbers, None if one.rows is None else HOST.asarray(one.rows)))
        for one in pieces
    ]
    share.runs = [EdgeRun((index,), len(some)) for index, some in enumerate(numbers)]
    share.wanted, share.readings, hidden = Wanted(), readings, free_name("number", types[EDGE])
    share.columns = _columns(pieces, EDGE, types) | {hidden: numbers}
    share.vertices.columns = _columns(pieces, VERTEX, types)
    dataset = assembled(share, Placement(like.comm, like.backend))
    if textual and not dataset.vertices:  # no id was there to show their type
        dataset.directory = IdDirectory(pa.array([], TEXT), like.comm)
    assert dataset.attributes is not None
    dataset.attributes.input_rows = unwrap(arrow_of(dataset.attributes.edge_columns.pop(hidden)))
    return Segment(engine_like(like, dataset))


def engine_like(like: Engine, dataset: Dataset) -> Engine:
    """Collective. For a part of the same graph."""
    dataset.report.warnings = []
    backend = backend_for(dataset, like.backend)
    engine = Engine(dataset, backend, like.budget if backend is like.backend else None)
    engine.tuning, engine.progress, engine.is_part = like.tuning, like.progress, True
    return engine


def without_rows(dataset: Dataset) -> Dataset:
    """As if it had been loaded without attributes."""
    report = dataclasses.replace(dataset.report, repeats_merged=dataset.report.repeats_kept, repeats_kept=0)
    return dataclasses.replace(dataset, attributes=None, report=report)
