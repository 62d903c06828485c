"""What all styles of cells share: the words for null, and finding the cell that does not fit."""

import contextlib
import re
from collections.abc import Collection, Sequence
from typing import Protocol, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# As R, pandas, databases and spreadsheets write it, in lower case.
USUAL_NULLS = (
    *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "nat", "none", "nil", "\\n"),
    *("null", "(null)", "<null>", "[null]", "#null!", "(blank)", "-", "--", "\u2013", "\u2014", "?", "."),
)
# Typographic signs and spaces, and the full-width forms of East Asian keyboards.
_LOOKALIKES = {
    **dict.fromkeys("\u2212\u2013\uff0d", "-"),
    **dict.fromkeys("\xa0\u202f\u2009\u3000", " "),
    **{chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+()/:"},
    "\u2019": "'",
}


class Style(Protocol):
    """One way to write a column's values."""

    @property
    def pattern(self) -> str:
        """A regular expression for a `tidied` cell. One that matches may still be out of range."""

    def read(self, cells: pa.Array) -> pa.Array:
        """Raises ArrowInvalid unless every cell that is not null fits."""


def strings(texts: Sequence[str | None]) -> pa.Array:
    """Python strings as Arrow. `pa.array` would import pandas, which is slow."""
    present = np.array([text is not None for text in texts], bool) if None in texts else None
    parts = cast(Sequence[str], texts) if present is None else [text or "" for text in texts]
    joined, offsets = "".join(parts), np.zeros(len(parts) + 1, np.int32)
    lengths = map(len, parts if joined.isascii() else map(str.encode, parts))
    np.cumsum(np.fromiter(lengths, np.int32, len(parts)), out=offsets[1:])
    validity = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
    buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(joined.encode())]
    return pa.Array.from_buffers(pa.string(), len(parts), buffers)


def as_text(cells: pa.Array) -> pa.Array:
    """A reader passes cells that are all plain integers as such."""
    return cells if cells.type in (pa.string(), pa.large_string()) else cells.cast(pa.string())


def bytes_in(texts: pa.Array) -> bytes:
    """All the cells end to end. Searching these is far quicker than a pass over the cells."""
    _, offsets, data = texts.buffers()
    if not len(texts) or data is None:
        return b""
    bounds = np.frombuffer(offsets, np.int32 if texts.type == pa.string() else np.int64)
    return data[bounds[texts.offset] : bounds[texts.offset + len(texts)]].to_pybytes()


def replaced(texts: pa.Array, replacements: dict[str, str]) -> pa.Array:
    present = bytes_in(texts)
    for old, new in replacements.items():
        if old.encode() in present:
            texts = pc.replace_substring(texts, old, new)
    return texts


def tidied(cells: pa.Array) -> pa.Array:
    """Without spaces around them, and with ASCII for its look-alikes."""
    texts = as_text(cells)
    return pc.ascii_trim_whitespace(texts if bytes_in(texts).isascii() else replaced(texts, _LOOKALIKES))


def matching(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(texts, f"^(?:{pattern})$")


def require(good: pa.Array | np.ndarray) -> None:
    if not good.all() if isinstance(good, np.ndarray) else good.false_count:
        raise pa.ArrowInvalid("a cell does not fit")


def null_where(flags: pa.Array, values: pa.Array) -> pa.Array:
    return pc.if_else(flags, pa.nulls(len(values), values.type), values) if flags.true_count else values


def without_words(cells: pa.Array, words: Collection[str]) -> pa.Array:
    """With null for each cell that is one of the words."""
    if not words:
        return cells
    texts = as_text(cells)
    return null_where(pc.is_in(pc.ascii_trim_whitespace(texts), strings([*words]).cast(texts.type)), cells)


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def without_numbers(values: pa.Array, words: Collection[str]) -> pa.Array:
    """With null for each number that one of the words spells: `-999` is `-999.0` too."""
    for word in filter(re.compile(r"-?(0|[1-9]\d*)(\.\d+)?").fullmatch, words):
        with contextlib.suppress(pa.ArrowException):  # no value of this type is that number
            number = strings([re.sub(r"\.0+$", "", word)]).cast(values.type)[0]
            values = null_where(pc.equal(values, number), values)
    return values


def is_usual_null(cell: str) -> bool:
    return cell.strip().lower() in USUAL_NULLS


def without_usual_nulls(cells: pa.Array) -> pa.Array:
    if pa.types.is_integer(cells.type):
        return cells
    words = pc.ascii_lower(pc.utf8_trim_whitespace(cells))
    return null_where(pc.is_in(words, strings(USUAL_NULLS).cast(words.type)), cells)


def has_digit(cell: str) -> bool:
    return re.search(r"\d", cell) is not None


def fits(style: Style, cells: pa.Array) -> bool:
    try:
        style.read(cells)
    except pa.ArrowInvalid:
        return False
    return True


def first_misfit(style: Style, cells: pa.Array) -> int:
    """The index of the first cell that does not fit, of cells that have one."""
    start, stop = 0, len(cells)
    while stop - start > 1:
        middle = start + min((stop - start) // 2, start + 1)  # early ones first: a cast is slow to fail
        start, stop = (middle, stop) if fits(style, cells[start:middle]) else (start, middle)
    return start
