"""Text tables as people save them: finds the delimiter, titles and header, then reads chosen columns."""

import codecs
import collections
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cuda_kernels.text import ALL_COMMENTS, NOT_INTEGER, SPACED_COMMENTS
from gpm.io import device
from gpm.io.arrays import integers_if_plain, is_text, text_labels
from gpm.io.columns import find_name, listing
from gpm.io.fields import Fields, Syntax
from gpm.io.reader import Piece, Tally, TextReader, total
from gpm.io.source import Block, shown
from partition.share import Column

SAMPLE_ROWS = 100
MOST_TITLES = 10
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


def _trimmed(row: Row) -> Row:
    return row[: max(index for index, word in enumerate(row) if word) + 1]


def _usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """The commonest number of fields above one, and how many rows have it."""
    widths = collections.Counter(len(row) for row in reversed(rows) if len(_trimmed(row)) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


class Table(TextReader):
    """Subclasses say what a header looks like and choose the columns."""

    columns: list[int]  # the ids, then perhaps a label
    id_count: int  # how many of them are ids
    expected: str  # a row, in words
    header_hint: str  # how to say that the first row is a header
    width_hint: str  # what to do about a row with too many words
    width = 0  # the most fields in a row; 0 for a table without rows
    numeric_ids = False
    open_ended = False  # rows may have any number of further fields

    def wanted(self) -> Sequence[str | int]:
        """The columns that the user named."""
        raise NotImplementedError

    def is_header(self, row: Row, below: list[Row]) -> bool:
        """Whether a row consists of well-known column names."""
        raise NotImplementedError

    def choose(self, rows: list[Row], numeric: list[bool]) -> list[int]:
        raise NotImplementedError

    def make_piece(self, columns: list[Column]) -> Piece:
        raise NotImplementedError

    def id_positions(self) -> Sequence[int]:
        return range(self.id_count)

    def begin(self) -> None:
        head, rows = self._split_head()
        if not rows:
            if head.fault:
                head.check_text()
            return
        if b"\0" in head.data:
            head.check_text()
        titles, has_header = self._find_start(rows)
        if titles:
            self.notes.append(f"skipped as a title: {shown(' '.join(rows[0]).strip())}")
        self.body = int(head.places[titles])
        if has_header:
            self.names = _trimmed(rows[titles])
            self.body = self._end_of_row(head, titles)
        data = rows[titles + has_header :]
        self.width = len(self.names) if self.names else _usual_width([_trimmed(row) for row in data])[0]
        if self.width < 2:
            head.fail(titles, f"expected {self.expected}")
        cells = [[row[c] for row in data if c < len(row)] for c in range(self.width)]
        numeric = [all(map(_MEASURE.fullmatch, column)) for column in cells]
        self.columns = self.choose(data, numeric)
        ids = [word for c in self.columns[: self.id_count] for word in cells[c]]
        self.numeric_ids = 2 * sum(map(is_number, ids)) > len(ids)
        if self.syntax.delimiter and not self.numeric_ids:
            self.syntax = self.syntax._replace(comments=SPACED_COMMENTS)
        if not (self.names or self.numeric_ids or any(isinstance(c, int) for c in self.wanted())):
            self.notes.append(f"the first row ({listing(data[0])}) was read as data; {self.header_hint}")

    def _end_of_row(self, head: Fields, row: int) -> int:
        """Where the line after a row starts. Names in quotes may hold line breaks."""
        last = int(head.stops[head.first[row] + head.count[row] - 1])
        return min(last + len(head.data[last:].splitlines(keepends=True)[0]), len(self.file.head))

    def _split_head(self) -> tuple[Fields, list[Row]]:
        """The first rows, split by the delimiter that gives most of them the same width."""
        lines = self.file.head.splitlines(keepends=True)
        marks = (line.removeprefix(codecs.BOM_UTF8).strip(b" \t\r\n,;")[:1] for line in lines)
        content = list(
            itertools.islice((i for i, mark in enumerate(marks) if mark not in b"#%"), SAMPLE_ROWS)
        )
        sample = Block(b"".join(lines[: content[-1] + 1] if content else lines), 0)

        def split(delimiter: str) -> tuple[Fields, list[Row]]:
            head = Fields(self.file, sample, Syntax(delimiter, ALL_COMMENTS))
            return head, [head.row(row) for row in range(head.rows)]

        forced = {"tsv": "\t"}.get(self.options.format or "")
        present = [d for d in DELIMITERS if any(d.encode() in lines[i] for i in content)]
        splits = {delimiter: split(delimiter) for delimiter in forced or present}
        scores = {}
        for delimiter, (head, rows) in splits.items():
            width, agreeing = _usual_width(rows)
            spaced = sum(bool(_SPACED_NUMBERS.match(row[0])) for row in rows)
            wide = sum(len(row) > 1 for row in rows)
            if 2 * wide >= len(rows) and (agreeing or head.fault) and 2 * spaced <= len(rows):
                scores[delimiter] = (agreeing, delimiter == "\t", width)
        best = forced or max(scores, key=scores.__getitem__, default="")
        if best == "\t" and not forced:
            # Tabs on some lines and spaces on others are all just spaces.
            rows = splits[best][1]
            mixed = any(len(_trimmed(row)) == 1 or not row[0] for row in rows[1:])
            if mixed and not any(" " in word for row in rows if len(_trimmed(row)) > 1 for word in row):
                best = ""
        self.syntax = Syntax(best)
        return splits[best] if best else split("")

    def _find_start(self, rows: list[Row]) -> tuple[int, bool]:
        """How many rows are titles, and whether a header follows them."""
        names = [column for column in self.wanted() if isinstance(column, str) and not column.isdigit()]
        positions = self.id_positions()

        def numbers(row: Row) -> int:
            return sum(is_number(row[c]) for c in positions if c < len(row))

        def is_named(index: int) -> bool:
            if names and all(find_name(name, rows[index]) is not None for name in names):
                return True
            below = [row for row in rows[index + 1 :] if row != rows[index]]
            return len(rows[index]) > 1 and self.is_header(rows[index], below)

        width = _usual_width([_trimmed(row) for row in rows])[0]
        top = next((i for i, row in enumerate(rows) if numbers(row) == len(positions)), len(rows))
        for index in range(min(top, MOST_TITLES)):
            # Rows as wide as the table are data, unless numbers below prove otherwise.
            above = sum(len(_trimmed(row)) == width for row in rows[:index])
            if is_named(index) and (above <= (not self.syntax.delimiter) or index + 1 == top < len(rows)):
                return index, True
        if self.is_pandas_header(rows):
            return 0, True
        rest = rows[top:]
        if (
            0 < top <= MOST_TITLES
            and rest
            and 10 * sum(numbers(r) == len(positions) for r in rest) > 9 * len(rest)
        ):
            last = rows[top - 1]
            fits = len(_trimmed(last)) == width or (len(_trimmed(last)) > 1 and len(last) == len(rest[0]))
            above = [row for row in rows[: top - 1] if numbers(row) or len(_trimmed(row)) == width]
            recurs = any(last[c] in row for c in positions if c < len(last) for row in rest if row != last)
            if not (numbers(last) or recurs or (above and self.syntax.delimiter) or len(above) > 1):
                return (top - 1, True) if fits else (top, False)
        return 0, self._heads_numbers(rows)

    @staticmethod
    def is_pandas_header(rows: list[Row]) -> bool:
        """pandas leaves the name of its index column empty, and may number the others."""
        return len(rows) > 1 and len(rows[0]) > 2 and not rows[0][0] and all(row[0] for row in rows[1:])

    @staticmethod
    def _heads_numbers(rows: list[Row]) -> bool:
        """Whether the first row has a word on top of a column of numbers, and no number of its own."""
        first, rest = rows[0], rows[1:]
        if len(rest) < 2 or any(map(is_number, first)) or any(first[0] in row for row in rest):
            return False
        words = (c for c, word in enumerate(first) if not _MEASURE.fullmatch(word))
        return any(all(c < len(row) and is_number(row[c]) for row in rest) for c in words)

    def pieces(self) -> Iterable[Piece]:
        return super().pieces() if self.width else []

    def check_widths(self, fields: Fields) -> None:
        least = max(self.columns) + 1
        good = fields.count >= least
        if not self.open_ended and fields.count.max(initial=0) > self.width:
            filled = np.concatenate([[0], np.cumsum(fields.lengths(slice(None)) > 0)])
            spare = fields.first + np.minimum(fields.count, self.width)
            good &= (filled[fields.first + fields.count] == filled[spare]) | self.may_be_wider(fields)
        if not good.all():
            row = int(np.argmin(good))
            wanted = self.expected if self.width == least <= 2 else f"{self.width} fields"
            count = int(fields.count[row])
            hint = self.width_hint if count > self.width and not self.syntax.delimiter else ""
            fields.fail(row, f"expected {wanted}, but found {count} field{'s' * (count != 1)}{hint}")

    def may_be_wider(self, fields: Fields) -> np.ndarray | bool:
        return False

    def block_bytes(self) -> int:
        return device.BLOCK_BYTES if self.suits_device() else super().block_bytes()

    def suits_device(self) -> bool:
        return bool(self.syntax.delimiter) and device.is_usable(self.options)

    def read_block(self, block: Block) -> Piece:
        if self.suits_device() and not (self.names and self.names[self.columns[0]].encode() in block.data):
            found = device.read_csv(block.data, self.syntax.delimiter, self.width)
            if found is not None:
                columns = [integers_if_plain(found[column]) for column in self.columns]
                ids, labels = columns[: self.id_count], columns[self.id_count :]
                if not (self.numeric_ids and any(is_text(column.type) for column in ids)):
                    piece = self.make_piece(ids + [text_labels(c) if is_text(c.type) else c for c in labels])
                    return replace(piece, tally={"rows": len(ids[0])}, position=block.position)
        return super().read_block(block)

    def parse(self, fields: Fields) -> Piece:
        self.check_widths(fields)
        first, ids = fields.first, self.columns[: self.id_count]
        if self.names and fields.values[first + ids[0]].min(initial=0) == NOT_INTEGER:
            # Files that were joined repeat their header.
            first = first[~np.all([fields.equal(first + c, self.names[c]) for c in self.columns], axis=0)]
        columns = [fields.ids(first + c) for c in ids]
        columns += [fields.labels(first + c) for c in self.columns[self.id_count :]]
        piece = self.make_piece(columns)
        piece.tally = {"rows": len(first), "comments": fields.comments, "headers": fields.rows - len(first)}
        for column, found in zip(ids, columns, strict=False):
            if self.numeric_ids and found.type == "string":
                odd = first[np.argmax(fields.values[first + column] == NOT_INTEGER)] + column
                example = [int(fields.starts[odd]), fields.word(odd)[:100]]
                piece.tally["text"] = min(piece.tally.get("text", example), example)
        return piece

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        if example := next((tally["text"][1] for tally in tallies if "text" in tally), None):
            self.notes.append(f"ids are compared as text, because {shown(example)} is not a plain integer")
        if headers := total(tallies, "headers"):
            self.notes.append(f"repeats of the header skipped: {headers:,}")
        if comments := total(tallies, "comments"):
            self.notes.append(f"lines among the rows skipped as comments (# or %): {comments:,}")
