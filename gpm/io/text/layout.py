"""Finds a text table's delimiter, titles and header from its first rows."""

import codecs
import collections
import re
from collections.abc import Callable, Sequence

from gpm.io.tables.columns import find_name
from gpm.io.text.fields import Fields, Syntax
from gpm.io.text.source import Block, File, lines_in

SAMPLE_ROWS = 100
MOST_TITLES = 10
FEWEST_BELOW = 3
MOSTLY = 0.9
DELIMITERS = "\t;,|"
Row = list[str]
_NUMBER = re.compile(r"[-+]?(\d+|\d*[.,]\d+|\d+\.)([eE][-+]?\d+)?")
# Weights as programs and spreadsheets write them, times, and NetworkX's attribute dictionaries.
_MEASURE = re.compile(
    r"(?i)[-+\u2212($€£]*[.,]?\d[-+\d.,:/'\s]*(e[-+]?\d+|t[-+\d:.]+z?)?[\s%)€]*"
    r"|[-+]?inf(inity)?|nan?|#?n/a|null|none|-?|\{.*"
)
_SPACED_NUMBERS = re.compile(r"\d+\s+\d+(\s|$)")


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def is_measure(word: str) -> bool:
    return _MEASURE.fullmatch(word) is not None


def _is_figure(word: str) -> bool:
    return is_number(word) or (is_measure(word) and word[:1].isdigit())


def trimmed(row: Row) -> Row:
    return row if row[-1] else row[: max(index for index, word in enumerate(row) if word) + 1]


def usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """The commonest number of fields above one, and how many rows have it."""
    widths = collections.Counter(len(row) for row in reversed(rows) if len(trimmed(row)) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def split_head(file: File, delimiter: str) -> tuple[Syntax, Fields, list[Row]]:
    """The first rows, split by `delimiter`, or else by the one that gives most of them the same width."""
    lines, content = list[bytes](), list[bytes]()
    for line in lines_in(file.head):
        lines.append(line)
        if line.removeprefix(codecs.BOM_UTF8).strip(b" \t\r\n,;")[:1] not in b"#%":
            content.append(line)
            if len(content) == SAMPLE_ROWS:
                break
    sample, cells = Block(b"".join(lines), 0), b"".join(content)

    def split(delimiter: str) -> tuple[Syntax, Fields, list[Row]]:
        head = Fields(file, sample, Syntax(delimiter))
        return Syntax(delimiter), head, head.some_rows()

    if delimiter:
        return split(delimiter)
    splits = {d: split(d) for d in DELIMITERS if d.encode() in cells}
    scores = {}
    for candidate, (_, head, rows) in splits.items():
        width, agreeing = usual_width(rows)
        spaced = sum(bool(_SPACED_NUMBERS.match(row[0])) for row in rows)  # as in `1 2 0,5`
        wide = sum(len(row) > 1 for row in rows)
        if 2 * wide >= len(rows) and (agreeing or head.fault) and 2 * spaced <= len(rows):
            scores[candidate] = (agreeing, candidate == "\t", width)
    best = max(scores, key=scores.__getitem__, default="")
    return splits[best] if best and not (best == "\t" and _tabs_are_spaces(splits[best][2])) else split("")


def _tabs_are_spaces(rows: list[Row]) -> bool:
    """Whether tabs only indent and align, or alternate with spaces from line to line."""
    uneven = any(len(trimmed(row)) == 1 and " " in row[0] for row in rows[1:])
    padded = all(sum(map(bool, row)) == 2 for row in rows) and any(len(trimmed(row)) > 2 for row in rows)
    spaced = any(" " in word for row in rows if len(trimmed(row)) > 1 for word in row)
    return (uneven or padded) and not spaced


def find_start(
    rows: list[Row],
    syntax: Syntax,
    ids: Sequence[int],
    names: Sequence[str],
    is_header: Callable[[Row, list[Row]], bool],
) -> tuple[int, bool]:
    """How many rows are titles, and whether a header follows them.

    `ids` are the likely columns of ids, `names` those that the user gave, and `is_header` knows usual ones.
    """

    def numbers(row: Row) -> int:
        return sum(is_number(row[column]) for column in ids if column < len(row))

    def is_named(row: Row, below: list[Row]) -> bool:
        if names and all(find_name(name, row) is not None for name in names):
            return True
        return len(row) > 1 and is_header(row, [other for other in below if other != row])

    def may_be_titles(above: list[Row], row: Row) -> bool:
        """Rows as wide as the table are data. But without a delimiter, one may be a title of few words."""
        wide = [other for other in above if len(trimmed(other)) == width]
        return len(wide) <= (not syntax.delimiter) and not any(set(other) & set(row) for other in wide)

    width = usual_width([trimmed(row) for row in rows])[0]
    top = next((index for index, row in enumerate(rows) if numbers(row) == len(ids)), len(rows))
    for index, row in enumerate(rows[: min(top, MOST_TITLES)]):
        over_numbers = index + 1 == top < len(rows)
        if is_named(row, rows[index + 1 :]) and (over_numbers or may_be_titles(rows[:index], row)):
            return index, True
    if _heads_an_index(rows) or _numbers_the_columns(rows, ids):
        return 0, True
    rest = rows[top:]
    if 0 < top <= MOST_TITLES and sum(numbers(row) == len(ids) for row in rest) > MOSTLY * len(rest):
        last = rows[top - 1]  # words above numbers
        fits = len(trimmed(last)) == width or (len(trimmed(last)) > 1 and len(last) == len(rest[0]))
        words = [last[column] for column in ids if column < len(last) and last[column]]
        recurs = any(word in row for word in words for row in rest if row != last)
        if not recurs and not (fits and numbers(last)) and may_be_titles(rows[: top - 1], last):
            if fits:
                return top - 1, True
            if not is_number(last[0]):
                return top, False
    return 0, heads_numbers(rows)


def _heads_an_index(rows: list[Row]) -> bool:
    """pandas writes its index as a first column without a name, and may number the other columns."""
    first, rest = rows[0], rows[1:]
    named = not any(map(is_number, first)) or first[1:] == [str(i) for i in range(len(first) - 1)]
    return len(first) > 2 and not first[0] and named and bool(rest) and all(is_number(row[0]) for row in rest)


def _numbers_the_columns(rows: list[Row], ids: Sequence[int]) -> bool:
    """pandas writes `0,1` above columns without names. That is plain only above ids that are no numbers."""
    below = [row[column] for row in rows[1:] for column in ids if column < len(row)]
    numbered = len(rows[0]) > 1 and rows[0] == [str(column) for column in range(len(rows[0]))]
    return numbered and len(rows) > FEWEST_BELOW and not any(map(is_number, below))


def heads_numbers(rows: list[Row]) -> bool:
    """Whether the first row has a word on top of a column of numbers or dates, and no number of its own."""
    first, rest = rows[0], rows[1:]
    if len(rest) < 2 or any(map(is_number, first)) or any(first[0] in row for row in rest):
        return False
    words = (column for column, word in enumerate(first) if not is_measure(word))
    return any(all(column < len(row) and _is_figure(row[column]) for row in rest) for column in words)
