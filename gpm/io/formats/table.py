"""Text tables as people save them, read for the chosen columns of ids, labels and attributes."""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpm.cuda_kernels.loading.text import NOT_INTEGER, SPACED_COMMENTS
from gpm.io.reader import Piece, Tally, TextReader, Values, total
from gpm.io.tables import device_cells
from gpm.io.tables.arrays import are_ids
from gpm.io.tables.cells import declared_values
from gpm.io.tables.columns import find_name, listing
from gpm.io.tables.device import Device, Unsuitable, or_the_host
from gpm.io.tables.device_text import Extent, extents
from gpm.io.tables.headings import id_space
from gpm.io.tables.kept import Kept, kept_columns
from gpm.io.tables.spaces import in_space
from gpm.io.text.fields import Fields
from gpm.io.text.layout import (
    SAMPLE_ROWS,
    Row,
    find_start,
    heads_numbers,
    is_measure,
    is_number,
    split_head,
    trimmed,
    usual_width,
)
from gpm.io.text.source import Block, shown
from gpm.partition.loading.share import Column
from gpm.values.inference import POINT_IS_LIKELY, POINT_IS_OPEN, POINT_IS_SURE

MOST_SAMPLED_CELLS = 6000
INCOMPLETE = "--skip-incomplete skips such rows"
_WHOLE_FLOAT = re.compile(r"-?\d+\.0+|-?\d(\.\d+)?[eE]\+\d\d")
_SPREADSHEET_ERROR = re.compile(rb"#(N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!|SPILL!)")


def _is_whole_float(word: str) -> bool:
    return _WHOLE_FLOAT.fullmatch(word) is not None and float(word).is_integer()


class Table(TextReader):
    """Subclasses say what a header looks like and choose the columns."""

    columns: list[int]
    id_count: int  # how many of the columns are ids
    expected: str  # a row, in words
    header_hint: str  # how to say that the first row is a header
    width_hint: str  # what to do about a row with too many words
    width = 0  # the most fields in a row; 0 for a table without rows
    numeric_ids = False
    open_ended = False  # rows may have any number of further fields
    least_width = 2
    keeps_columns = True  # as attributes, if any are wanted
    kept: Sequence[Kept] = ()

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

    def delimiter(self) -> str:
        """If it is known."""
        return "\t" if self.options.format == "tsv" else ""

    def find_header(self, rows: list[Row], names: Sequence[str]) -> tuple[int, bool]:
        """How many rows are titles, and whether a header follows them."""
        return find_start(rows, self.syntax, self.id_positions(), names, self.is_header)

    def headers(self) -> Sequence[str]:
        """The names that the columns have as attributes."""
        return self.names or ([] if self.open_ended else [f"column{c}" for c in range(self.width)])

    def begin(self) -> None:
        self.syntax, head, rows = split_head(self.file, self.delimiter())
        if not rows or b"\0" in head.data:
            head.check_text()
        if not rows:
            return
        names = [column for column in self.wanted() if isinstance(column, str) and not column.isdigit()]
        titles, has_header = self.find_header(rows, names)
        if titles:
            self.notes.append(f"skipped as a title: {shown(' '.join(rows[0]).strip())}")
        self.body = int(head.places[titles])
        if has_header:
            self.names = trimmed(rows[titles])
            self.start_after(head, titles)
        data = rows[titles + 1 :] if has_header else rows[titles:]
        if not (has_header or titles):
            self.names = self._commented_header(data, names)
        one_more = self.names and data and all(len(trimmed(row)) == len(self.names) + 1 for row in data)
        divided = self.syntax.delimiter or b'"' in head.data[: self.body]  # otherwise an id may hold a space
        if self.names and one_more and divided:
            self.names = ["", *self.names]
            self.notes.append(
                "the rows have one field more than the header, which was taken as R's row names"
            )
        self.width = len(self.names) if self.names else usual_width([trimmed(row) for row in data])[0]
        if self.width < self.least_width:
            head.fail(titles, f"expected {self.expected}")
        numeric = [all(is_measure(row[c]) for row in data if c < len(row)) for c in range(self.width)]
        self.columns = self.choose(data, numeric)
        self.spaces = [id_space(self.names[c]) if self.names else None for c in self.columns[: self.id_count]]
        if self.keeps_columns:
            wanted, of_vertices = self.options.attributes, self.id_count == 1
            self.kept, offered = kept_columns(self.headers(), self.columns, wanted, of_vertices)
            self.offer((column.name for column in self.kept), offered, of_vertices)
        self._study_ids(data)
        if self.syntax.delimiter and not (titles or self.names):
            self._reclaim_rows(data)
        if not (self.names or self.numeric_ids):
            self.notes.append(f"the first row ({listing(data[0])}) was read as data; {self.header_hint}")

    def _commented_header(self, data: list[Row], given: Sequence[str]) -> Row | None:
        """The last comment above the rows, if it names their columns: `#Interactor A,Interactor B`."""
        comments = self.file.head[: self.body].removeprefix(codecs.BOM_UTF8).strip().splitlines()
        line = comments[-1].lstrip(b"#% \t") if comments else b""
        fields = Fields(self.file, Block(line, 0), self.syntax)
        if fields.rows != 1:
            return None
        row = trimmed(fields.row(0))
        if len(row) != usual_width([trimmed(other) for other in data])[0] or any(map(is_number, row)):
            return None
        if given and all(find_name(name, row) is not None for name in given):
            return row
        words_over_numbers = bool(self.syntax.delimiter) and heads_numbers([row, *data])
        named = self.is_header(row, data) and (len(row) > 2 or bool(self.syntax.delimiter))
        return row if named or (len(row) > 2 and words_over_numbers) else None

    def sample_cells(self, rows: list[Row]) -> list[list[str]]:
        """By column, of more rows than it took to find the layout: a sorted file starts with one source."""
        if self.width > 2 and len(rows) > SAMPLE_ROWS // 2:
            head = Fields(self.file, Block(self.file.head[self.body :], self.body), self.syntax)
            rows = head.some_rows(slice(None, None, 1 + head.rows * self.width // MOST_SAMPLED_CELLS))
        return [[row[column] if column < len(row) else "" for row in rows] for column in range(self.width)]

    def _study_ids(self, data: list[Row]) -> None:
        cells = {c: [row[c] for row in data if row[c : c + 1] > [""]] for c in self.columns[: self.id_count]}
        ids = [word for words in cells.values() for word in words]
        self.numeric_ids = 2 * sum(map(is_number, ids)) > len(ids)
        self.float_columns = [c for c, words in cells.items() if words and all(map(_is_whole_float, words))]
        if self.float_columns:
            self.notes.append(f"ids such as {cells[self.float_columns[0]][0]} were read as integers")
        if self.syntax.delimiter and not self.numeric_ids:
            self.syntax = self.syntax._replace(comments=SPACED_COMMENTS)

    def _reclaim_rows(self, data: list[Row]) -> None:
        """Lines just above the first row may only look like comments: `#tag,other`, or `#N/A,7`."""
        for line in reversed(self.file.head[: self.body].splitlines(keepends=True)):
            fields = Fields(self.file, Block(line, 0), self.syntax._replace(comments=SPACED_COMMENTS))
            if not fields.rows or fields.count[0] != self.width or self.is_header(fields.row(0), data):
                return
            row, rest = fields.row(0), self.file.head[self.body :]
            recurs = any(word in other for word in row for other in data)
            if not (recurs or any(map(is_number, row)) or line.strip()[:1] in rest):
                self.notes.append(f"skipped as a header: {listing(row)}; if it is data, quote its first id")
                return
            self.body -= len(line)

    def pieces(self) -> Iterable[Piece]:
        if self.width and self.options.device is not None and self.suits_device():
            return self._pieces_on(self.options.device)
        return super().pieces() if self.width else []

    def _skipped(self, fields: Fields) -> np.ndarray:
        """The rows that lack an id, if those are to be skipped."""
        skipped = np.zeros(fields.rows, np.bool_)
        for column in self.columns[: self.id_count] if self.options.skip_incomplete else ():
            skipped |= (fields.count <= column) | (
                fields.lengths(fields.first + np.minimum(column, fields.count - 1)) == 0
            )
        return skipped

    def _in_spaces(self, columns: list[Column]) -> Piece:
        ids = [in_space(column, space) for column, space in zip(columns, self.spaces, strict=False)]
        return self.make_piece([*ids, *columns[len(ids) :]])

    def check_widths(self, fields: Fields) -> None:
        least = max(self.columns) + 1
        good = (fields.count >= least) | self._skipped(fields)
        if not self.open_ended and fields.count.max(initial=0) > self.width:
            filled = np.concatenate([[0], np.cumsum(fields.lengths(slice(None)) > 0)])
            spare = fields.first + np.minimum(fields.count, self.width)
            good &= (filled[fields.first + fields.count] == filled[spare]) | self.may_be_wider(fields)
        if not good.all():
            row = int(np.argmin(good))
            wanted = self.expected if self.width == least <= 2 else f"{self.width} fields"
            count = int(fields.count[row])
            hint = self.width_hint if count > self.width and not self.syntax.delimiter else ""
            if count <= max(self.columns[: self.id_count]):
                hint = f" ({INCOMPLETE})"
            fields.fail(row, f"expected {wanted}, but found {count} field{'' if count == 1 else 's'}{hint}")

    def _refuse_spreadsheet_errors(self, fields: Fields) -> None:
        """An id such as `#N/A` would join unrelated rows, or pass for a comment."""
        found = _SPREADSHEET_ERROR.finditer(fields.data) if self.syntax.delimiter else ()
        places = np.array([match.start() for match in found], np.int64)
        starts = fields.starts.take(fields.first[:, None] + self.columns[: self.id_count], mode="clip")
        opens_line = np.isin(fields.bytes[places - 1], list(b"\r\n")) & ~np.isin(places, fields.places)
        bad = places[np.isin(places, starts) | opens_line]
        if len(bad):
            fields.fail_at(bad[0], "an id is a spreadsheet's error value")

    def may_be_wider(self, fields: Fields) -> np.ndarray | bool:
        return False

    def suits_device(self) -> bool:
        """Whether the cells need no more than cuDF can do. All ranks decide alike."""
        declared = any(column.declared for column in self.kept) or (self.kept and self.options.hints)
        unusual = (
            self.float_columns or self.open_ended or self.long_quotes or self.code_page or any(self.spaces)
        )
        return not (declared or unusual or self.file.typed_numbers)

    def _pieces_on(self, device: Device) -> Iterator[Piece]:
        for extent in extents(self.file, self.body, self.rank, self.ranks):
            piece = None
            with or_the_host(self.notes):
                piece = self._parse_on(device, extent)
            yield from (
                self.read_blocks(extent.block().parts(self.block_bytes())) if piece is None else [piece]
            )

    def _parse_on(self, device: Device, extent: Extent) -> Piece:
        ids = self.columns[: self.id_count]
        cells = device_cells.read_cells(device, extent, self.syntax.delimiter, self.width, ids)
        columns = [cells[place].integers() or cells[place].coded() for place in self.columns]
        for place, column in zip(ids, columns, strict=False):
            texts, header = column.dictionary, self.names[place] if self.names else ""
            if not are_ids(column) or (
                texts is not None and (self.numeric_ids or texts.index(header).as_py() >= 0)
            ):
                raise Unsuitable("some ids are empty, or unlike the others")
        piece = self.make_piece([*columns])
        values = piece.vertex_columns if self.id_count == 1 else piece.edge_columns
        values.update({name: Values(cells[place], True, self._point()) for name, place, _ in self.kept})
        return replace(piece, tally={"rows": len(columns[0])}, position=extent.position)

    def parse(self, fields: Fields) -> Piece:
        self.check_widths(fields)
        if b"#" in fields.data:
            self._refuse_spreadsheet_errors(fields)
        first, ids = fields.first, self.columns[: self.id_count]
        skipped = self._skipped(fields) if self.options.skip_incomplete else None
        if skipped is not None:
            first = first[~skipped]
        complete = len(first)
        if self.names and fields.values[first + ids[0]].min(initial=0) == NOT_INTEGER:
            # Files that were joined repeat their header.
            repeats = np.arange(len(first))
            for column in self.columns:
                repeats = repeats[fields.equal(first[repeats] + column, self.names[column])]
            first = np.delete(first, repeats)
        empty = f"an id is empty ({INCOMPLETE})"
        for column in self.float_columns:
            fields.require_fields(fields.lengths(first + column) > 0, first, empty)
        columns = [
            fields.whole_floats(first + c) if c in self.float_columns else fields.ids(first + c, empty)
            for c in ids
        ]
        columns += [fields.labels(first + c) for c in self.columns[self.id_count :]]
        piece = self._in_spaces(columns)
        if self.kept:
            values = piece.vertex_columns if self.id_count == 1 else piece.edge_columns
            values.update(self._attributes(fields, first))
        piece.tally = {"rows": len(first), "comments": fields.comments, "headers": complete - len(first)}
        piece.tally["incomplete"] = fields.rows - complete
        if skipped is not None and complete < fields.rows:
            kept = np.isin(fields.first, first)
            piece.input_rows = np.flatnonzero(kept[kept | skipped])  # a repeat of the header is no row
        for column, found in zip(ids, columns, strict=False):
            if self.numeric_ids and found.type == "string":
                odd = first[np.argmax(fields.values[first + column] == NOT_INTEGER)] + column
                example = [int(fields.starts[odd]), fields.word(odd)[:100]]
                piece.tally["text"] = min(piece.tally.get("text", example), example)
        return piece

    def _point(self) -> int:
        if self.file.typed_numbers:
            return POINT_IS_SURE
        return POINT_IS_OPEN if self.syntax.delimiter == ";" else POINT_IS_LIKELY

    def _attributes(self, fields: Fields, first: np.ndarray) -> Iterator[tuple[str, Values]]:
        """Of the rows with these first fields."""
        count = (
            fields.count if len(first) == fields.rows else fields.count[np.searchsorted(fields.first, first)]
        )
        hints = self.options.hints
        placer = fields.placer(first) if hints.types else None
        for name, place, declared in self.kept:
            what = f"{self.file.name}: column {shown(name)}"
            values = declared_values(fields.cells(first, count, place), declared, name, hints, what)
            yield name, values._replace(point=self._point(), place=placer)

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        if example := next((tally["text"][1] for tally in tallies if "text" in tally), None):
            self.notes.append(f"ids are compared as text, because {shown(example)} is not a plain integer")
        if incomplete := total(tallies, "incomplete"):
            self.notes.append(f"incomplete rows skipped: {incomplete:,}")
        if headers := total(tallies, "headers"):
            self.notes.append(f"repeats of the header skipped: {headers:,}")
        if comments := total(tallies, "comments"):
            self.notes.append(f"lines among the rows skipped as comments (# or %): {comments:,}")
