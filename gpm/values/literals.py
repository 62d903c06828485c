"""Reads a pattern's text as the cells of the column that it is compared with were read."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from gpm.partition.attributes import Reading
from gpm.values import times
from gpm.values.cells import Style, strings, without_usual_nulls, without_words
from gpm.values.numbers import COMMA, POINT, Numbers, other_mark
from gpm.values.plain import Booleans


def _styles(reading: Reading) -> Iterator[Style]:
    """The column's own, and then those that cannot be mistaken for it."""
    if reading.style == "bool":
        yield Booleans(declared=True)
    elif reading.style in (POINT, COMMA):
        for mark in (reading.style, other_mark(reading.style)):
            yield from (Numbers(kind, mark, reading.unit, declared=True) for kind in ("decimal", "float"))
    else:
        yield from (
            times.Times(format, kind) for format in (reading.style, times.ISO) for kind in times.KINDS
        )


def values_of(reading: Reading, texts: list[str]) -> list[Any]:
    """None for a word that means null. Raises ValueError with the first text that does not fit."""
    cells = without_words(strings(texts), reading.nulls)
    if reading.style == "text":
        return cells.to_pylist()
    cells = without_usual_nulls(cells)
    for index, style in enumerate(_styles(reading)):
        if len(texts) > 1 and index and not isinstance(style, times.Times):
            break  # or one odd item would change the meaning of the others
        try:
            return style.read(cells).to_pylist()
        except (pa.ArrowInvalid, OverflowError):
            continue
    if len(texts) == 1:
        raise ValueError(texts[0])
    return [
        value
        for half in (texts[: len(texts) // 2], texts[len(texts) // 2 :])
        for value in values_of(reading, half)
    ]
