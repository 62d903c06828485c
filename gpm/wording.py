"""Text for people: ids and labels made harmless, amounts, and aligned tables. Imports nothing heavy."""

import html
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

# What would move a terminal's cursor, start an escape sequence, or reverse the text after it.
CONTROLS = [
    chr(code)
    for first, last in ((0, 0x1F), (0x7F, 0x9F), (0x2028, 0x202E), (0x2066, 0x2069))
    for code in range(first, last + 1)
]
_UNPRINTABLE = re.compile(f"[{''.join(CONTROLS)}\ud800-\udfff\ufffe\uffff]")
_PLURALS = {"vertex": "vertices", "match": "matches", "symmetry": "symmetries"}


def printable(text: str) -> str:
    r"""Control characters spelt out, as in `\x1b`."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def amount(number: int, noun: str) -> str:
    """Such as `1 match` or `727,044 matches`."""
    return f"{number:,} {noun if number == 1 else _PLURALS.get(noun, noun + 's')}"


def sizes_text(sizes: Sequence[int]) -> str:
    """Of vertices, edges and perhaps roles."""
    return ", ".join(map(amount, sizes, ("vertex", "edge", "role")))


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def table_lines(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    """Columns of numbers are set flush right. Pass an id as text, or it gets a count's commas."""
    rows = list(rows)
    numeric = [any(isinstance(row[i], int | float) for row in rows) for i in range(len(header))]
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, width: int, right: bool) -> str:
        padding = " " * (width - _width(cell))
        return padding + cell if right else cell + padding

    return ["  ".join(map(padded, row, widths, numeric)).rstrip() for row in cells]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.3f}"
    return f"{value:,}" if isinstance(value, int) else printable("" if value is None else str(value))


def table_html(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = (
        "".join(f"<{tag}>{markup_free(_cell(value))}</{tag}>" for value in row)
        for tag, row in (("th", header), *(("td", row) for row in rows))
    )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def markup_free(text: str) -> str:
    """For a notebook, which would also typeset what lies between dollar signs or after a backslash."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(printable(text)))


def phase_rows(phases: Iterable[Any]) -> tuple[Sequence[str], list[Sequence[Any]]]:
    header = ("phase", "vertices", "edges", "tokens", "bytes sent", "seconds")
    return header, [(p.name, p.vertices, p.edges, p.tokens, p.bytes_sent, p.seconds) for p in phases]


def phase_table(phases: Iterable[Any]) -> list[str]:
    return table_lines(*phase_rows(phases))
