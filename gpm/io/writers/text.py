"""Turns tables into CSV and JSON, a column at a time. Ids and labels come out exactly as they went in."""

import json
from collections.abc import Callable, Collection
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gpm.partition.tables import text_buffers
from gpm.wording import CONTROLS, printable

_TEXT = pa.large_string()
_ANY_CONTROL = "[" + "".join(f"\\x{{{ord(control):x}}}" for control in CONTROLS) + "]"
# Readers trim spaces, skip comments and guess the delimiter, so more is quoted than RFC 4180 asks for.
_NEEDS_QUOTES = r'^$|[",;\t\r\n]|^[\s#%\x{feff}]|\s$'


def _text(value: str) -> pa.Scalar:
    return pa.scalar(value, _TEXT)


def _joined(*pieces: Any) -> pa.Array:
    columns = [_text(piece) if isinstance(piece, str) else piece for piece in pieces]
    return pc.binary_join_element_wise(*columns, _text(""))


def _quoted(texts: pa.Array, needy: str, mark: str) -> pa.Array:
    """Those that match `needy` go between marks, with their own marks doubled."""
    needs = pc.match_substring_regex(texts, needy)
    if not pc.any(needs).as_py():
        return texts
    return pc.if_else(needs, _joined(mark, pc.replace_substring(texts, mark, mark * 2), mark), texts)


def _controls_spelt(texts: pa.Array, spell: Callable[[str], str]) -> pa.Array:
    for control in CONTROLS if pc.any(pc.match_substring_regex(texts, _ANY_CONTROL)).as_py() else ():
        texts = pc.replace_substring(texts, control, spell(control))
    return texts


def _list_texts(lists: pa.Array, item: Callable[[pa.Array], pa.Array], separator: str) -> pa.Array:
    lists = lists.cast(pa.large_list(_TEXT))
    offsets = pc.subtract(lists.offsets, lists.offsets[0])
    return pc.binary_join(pa.LargeListArray.from_arrays(offsets, item(lists.flatten())), _text(separator))


def _is_number(column: pa.Array) -> bool:
    return pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)


def _csv_cells(column: pa.Array, harmless: bool) -> pa.Array:
    if _is_number(column):
        return column.cast(_TEXT).fill_null("")
    if pa.types.is_list(column.type):
        column = _list_texts(column, lambda names: _quoted(names, "[|`]", "`"), "|")
    texts = _controls_spelt(column.cast(_TEXT), printable) if harmless else column.cast(_TEXT)
    return _quoted(texts, _NEEDS_QUOTES, '"').fill_null("")


def _json_cells(column: pa.Array, is_number: bool = False) -> pa.Array:
    if pa.types.is_list(column.type):
        return _joined("[", _list_texts(column, _json_cells, ", "), "]")
    texts = column.cast(_TEXT)
    if not (is_number or _is_number(column)):
        texts = pc.replace_substring(pc.replace_substring(texts, "\\", "\\\\"), '"', '\\"')
        texts = _joined('"', _controls_spelt(texts, lambda control: f"\\u{ord(control):04x}"), '"')
    return texts.fill_null("null")


def csv_rows(batch: pa.RecordBatch, harmless: bool = False) -> memoryview:
    """A null is an empty cell, and a list is joined by `|`. `harmless` spells out control characters."""
    pieces = [piece for column in batch.columns for piece in (",", _csv_cells(column, harmless))]
    return text_buffers(_joined(*pieces[1:], "\n"))[1].data


def csv_header(schema: pa.Schema, harmless: bool = False) -> memoryview:
    return csv_rows(pa.record_batch([[name] for name in schema.names], names=schema.names), harmless)


def json_rows(batch: pa.RecordBatch, before: str, after: str, numbers: Collection[str] = ()) -> memoryview:
    """An object per row. The columns named in `numbers` hold integers, if need be as text."""
    pieces: list[Any] = []
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        opening = ", " if pieces else before + "{"
        pieces += [f"{opening}{json.dumps(name)}: ", _json_cells(column, name in numbers)]
    return text_buffers(_joined(*pieces, "}" + after))[1].data
