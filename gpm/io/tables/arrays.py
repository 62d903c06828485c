"""Arrow columns of ids and labels, typed as `Share` wants them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.errors import InputError
from gpm.partition.arrays.vectors import Vector, arrow_of, concatenated, wrap
from gpm.partition.loading.labelsets import LABEL_LISTS, as_lists, is_list
from gpm.partition.loading.share import Column, VertexTable
from gpm.partition.tables import offsets_of
from gpm.values.cells import strings

EXACT_IN_FLOAT = {16: 1 << 11, 32: 1 << 24, 64: 1 << 53}  # by width: from here on, integers collide
_CODED = pa.dictionary(pa.int32(), pa.string())
FIRST_FEW = 16
_INT32 = np.iinfo(np.int32)


def narrow(values: np.ndarray) -> pa.Array:
    """Integers as int32 if they fit, else as int64."""
    fits = not len(values) or (values.min() >= _INT32.min and values.max() <= _INT32.max)
    return wrap(values.astype(np.int32 if fits else np.int64, copy=False))


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def decoded(column: Column) -> Column:
    """As Arrow's, and with no dictionary."""
    column = arrow_of(column)
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def join(parts: Sequence[Column]) -> Column:
    """One column from parts. If any part is text, integers become their text."""
    filled = [part for part in parts if len(part)]
    if filled and all(isinstance(part, Vector) and part.type == filled[0].type for part in filled):
        return concatenated(filled)
    chunks = [
        chunk for part in map(arrow_of, filled) for chunk in getattr(part, "chunks", [part]) if len(chunk)
    ]
    if any(map(is_list, chunks)):
        return pa.chunked_array(map(as_lists, chunks), LABEL_LISTS)
    kinds = {chunk.type for chunk in chunks} - {pa.null()} or {pa.int32()}
    if _CODED in kinds:
        coded = [c if c.type == _CODED else c.cast(pa.string()).dictionary_encode() for c in chunks]
        return pa.chunked_array(coded).unify_dictionaries()
    kind = kinds.pop() if len(kinds) == 1 else pa.string() if any(map(is_text, kinds)) else pa.int64()
    return pa.chunked_array([chunk if chunk.type == kind else chunk.cast(kind) for chunk in chunks], kind)


def join_vertices(tables: Sequence[VertexTable]) -> VertexTable:
    """One table from several. What some of them lack is null there."""
    if len(tables) == 1:
        return tables[0]
    joined = VertexTable(join([table.ids for table in tables]), origin=tables[-1].origin)
    if any(table.labels is not None for table in tables):
        joined.labels = join([pa.nulls(len(t.ids)) if t.labels is None else t.labels for t in tables])
    for name in dict.fromkeys(name for table in tables for name in table.columns):
        joined.columns[name] = [part for t in tables for part in t.columns.get(name, [pa.nulls(len(t.ids))])]
    return joined


def integers_if_plain(column: Column) -> Column:
    """Text as integers, if each prints back as the same text: `007` does not."""
    try:
        column[:FIRST_FEW].cast(pa.int64())  # a cast is slow to fail, as it words an error for each value
        numbers = column.cast(pa.int64())
    except pa.ArrowInvalid:
        return column
    return numbers if numbers.cast(column.type).equals(column) else column


def _integers_or_text(column: Column) -> Column:
    if column.type in (pa.int32(), pa.int64()):
        return column
    try:
        return column.cast(pa.int64() if pa.types.is_integer(column.type) else pa.string())
    except pa.ArrowInvalid:
        return column.cast(pa.string())  # beyond int64


def _typed(column: Column, what: str) -> Column:
    try:
        return _integers_or_text(column)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"{what}: values of type {column.type} are neither integers nor text") from error


def _whole(values: np.ndarray, column: Column) -> np.ndarray:
    return (np.abs(values) < EXACT_IN_FLOAT[column.type.bit_width]) & (values == np.floor(values))


def _to_numpy(column: Column) -> Any:
    return column.to_numpy(zero_copy_only=False)


def complete_rows(columns: Sequence[Column]) -> pa.Array:
    """Whether each row has a value in all these columns: not null, NaN or empty text."""
    import pyarrow.compute as pc

    present = np.ones(len(columns[0]), np.bool_)
    for column in map(decoded, columns):
        present &= ~_to_numpy(pc.is_null(column, nan_is_null=True))
        if is_text(column.type):
            present &= _to_numpy(pc.not_equal(column.cast(pa.string()), "").fill_null(False))
    return pa.array(present)


def are_ids(column: Vector, empty: bool = True) -> bool:
    """Whether it holds integers or text, without nulls, and unless `empty` without empty text."""
    import pyarrow.compute as pc

    if column.dictionary is None:
        return column.type == pa.int64() and not column.null_count
    return not column.dictionary.null_count and (empty or pc.index(column.dictionary, "").as_py() < 0)


def as_ids(column: Column, what: str, first_row: int = 0) -> Column:
    """A typed column as ids. Messages number its rows from `first_row`."""
    if isinstance(column, Vector) and are_ids(column):
        return column
    column = decoded(column)
    if column.null_count:
        row = first_row + int(np.argmax(_to_numpy(column.is_null())))
        raise InputError(
            f"{what}: the id in row {row} is missing (--skip-incomplete or skip_incomplete= skips such rows)"
        )
    if pa.types.is_floating(column.type):
        values = _to_numpy(column)
        whole = _whole(values, column)
        if not whole.all():
            row = int(np.argmin(whole))
            raise InputError(
                f"{what}: {values[row]} in row {first_row + row} is not an id: use integers or text"
            )
        return wrap(values.astype(np.int64))
    return _typed(column, what) if len(column) else narrow(np.empty(0, np.int32))


def as_labels(column: Column, what: str) -> Column:
    """A typed column as labels. NaN is no label, and floats that are whole are integers."""
    if isinstance(column, Vector) and (column.type == pa.int64() or is_text(column.type)):
        return column
    column = decoded(column)
    if pa.types.is_floating(column.type):
        values = _to_numpy(column)
        column = wrap(values, ~np.isnan(values))
        if _whole(values[~np.isnan(values)], column).all():
            column = column.cast(pa.int64())
    return _typed(column, what)


def as_vertex_labels(column: Column, what: str) -> Column:
    """As `as_labels`, but a row may have a list of them."""
    if not is_list(column):
        return as_labels(column, what)
    import pyarrow.compute as pc

    lists = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    labels = text_labels(as_labels(lists.flatten(), what).cast(pa.string())).cast(pa.large_string())
    return pa.LargeListArray.from_arrays(
        offsets_of(pc.list_value_length(lists).fill_null(0).to_numpy()), labels
    )


def split_labels(column: Column) -> Column:
    """Under Neo4j's `:LABEL`, `Person;Admin` is two labels."""
    import pyarrow.compute as pc

    texts = decoded(column)
    if not is_text(texts.type) or not pc.any(pc.match_substring(texts, ";")).as_py():
        return column
    return as_vertex_labels(pc.split_pattern_regex(texts, r"\s*;\s*"), "labels")


def split_exported_labels(column: Column) -> Column:
    """Neo4j exports a vertex's labels as `:Firm:Listed`."""
    import pyarrow.compute as pc

    texts = decoded(column)
    if not is_text(texts.type) or not pc.any(pc.starts_with(texts, ":")).as_py():
        return column
    # A zero byte is in no text file, so only the cells that start with a colon are split.
    marked = pc.replace_substring(pc.utf8_ltrim(texts, ":"), ":", "\0")
    return as_vertex_labels(
        pc.split_pattern(pc.if_else(pc.starts_with(texts, ":"), marked, texts), "\0"), "labels"
    )


def text_labels(column: Column) -> Column:
    """Text as labels, each distinct one stored once. Empty text is no label."""
    import pyarrow.compute as pc

    if isinstance(column, Vector):
        return replace(column, dictionary=decoded(text_labels(column.dictionary)))
    filled = pc.binary_length(column).cast(pa.bool_())
    return pc.if_else(filled, column, pa.nulls(len(column), column.type)).dictionary_encode()


def constant_labels(label: str | None, rows: int) -> Column | None:
    return (
        None
        if label is None
        else pa.DictionaryArray.from_arrays(wrap(np.zeros(rows, np.int32)), strings([label]))
    )
