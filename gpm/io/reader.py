"""What all readers share: how a file is read by a team of ranks, and how they agree on its first fault."""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpm.cuda_kernels.backends.threads import thread_pool
from gpm.cuda_kernels.errors import InputError, PatternError
from gpm.io.tables.arrays import narrow
from gpm.io.tables.device import Device
from gpm.io.text import source
from gpm.io.text.fields import CODE_PAGE, LONG_QUOTES, Fields, Syntax
from gpm.io.text.source import Block, Fault, File
from gpm.partition.attributes import Wanted
from gpm.partition.comm import Comm
from gpm.partition.loading.share import Column
from gpm.values.hints import Hints
from gpm.values.inference import POINT_IS_SURE

LEAST_BYTES_PER_VERTEX = 32  # of a loaded graph: a header that needs more than all memory is refused
LONGEST_QUOTE = 1 << 24
Tally = dict[str, Any]


@dataclass(frozen=True)
class Options:
    format: str | None = None
    directed: bool | None = None
    columns: tuple[str | int, ...] | None = None
    label_column: str | int | None = None
    max_vertices: int | None = None
    threads: int = 1
    device: Device | None = None  # if cuDF is to read what it can
    sharded: bool = False  # the file is one of several
    id_column: str | int | None = None
    skip_incomplete: bool = False
    attributes: Wanted | None = None
    imported: tuple[str, ...] | None = None  # among Neo4j import files: the stems of those with nodes
    hints: Hints = field(default_factory=Hints)


class Values(NamedTuple):
    """A part of an attribute's column."""

    column: Any  # a `Column`, or if it is untyped perhaps `DeviceCells`
    untyped: bool = False  # cells of text, or integers that stand for their text
    point: int = POINT_IS_SURE  # as the decimal mark of a plain `1.200`
    place: Callable[[int], str] | None = None  # where a row is in the input, for a message


@dataclass
class Piece:
    """What one block held. Every rank gets to see the `tally` of every piece, in the file's order."""

    sources: Column | None = None
    targets: Column | None = None
    edge_labels: Column | None = None
    ids: Column | None = None
    labels: Column | None = None
    tally: Tally = field(default_factory=dict)
    position: int = 0  # in the file. Where pieces have the same, ranks and then turns give their order
    edge_columns: dict[str, Values] = field(default_factory=dict)
    vertex_columns: dict[str, Values] = field(default_factory=dict)
    is_opposite: bool = False  # it was made by `reversed`
    file: int = 0  # among the shards
    input_rows: np.ndarray | None = None  # if some rows lacked an end: the places of the others

    def edges_where(self, kept: Column) -> "Piece":
        assert self.sources is not None and self.targets is not None
        labels = None if self.edge_labels is None else self.edge_labels.filter(kept)
        piece = Piece(self.sources.filter(kept), self.targets.filter(kept), labels, position=self.position)
        for name, values in self.edge_columns.items():
            piece.edge_columns[name] = values._replace(column=values.column.filter(kept), place=None)
        return piece

    def reversed(self) -> "Piece":
        """The opposite arcs. A loop is its own opposite, and is left out."""
        import pyarrow.compute as pc

        assert self.sources is not None and self.targets is not None
        ends = [self.targets, self.sources]
        kept = pc.not_equal(*(ends if ends[0].type == ends[1].type else [end.cast("string") for end in ends]))
        piece = self.edges_where(kept)
        return replace(piece, sources=piece.targets, targets=piece.sources, is_opposite=True)


def total(tallies: list[Tally], key: str) -> int:
    return sum(tally.get(key, 0) for tally in tallies)


class Reader:
    """Reads one rank's part of one file. No method communicates, and all ranks decide alike."""

    directed: bool | None = None  # what the file declares
    mirrored = False
    code_page = False  # the text was found not to be UTF-8
    takes_columns = False
    takes_label_column = False  # and with it an id column
    spaces: Sequence[str | None] = ()  # of the ids, by column
    names: list[str] | None = None  # the header, which shards must share
    columns: Sequence[int] = ()  # of a table: the ids, then perhaps a label

    def __init__(self, file: File, options: Options, comm: Comm) -> None:
        self.file, self.options, self.rank, self.ranks = file, options, comm.rank, comm.size
        self.notes: list[str] = [*file.notes]
        self.warnings: list[str] = []
        self.end_columns: dict[str, Any] = {}  # as in `Share`
        self.offered: list[str] = []  # the attributes that the file is known to have
        self.edge_columns: list[str] = []  # those of them that are kept
        self.vertex_columns: list[str] = []
        if options.columns and not self.takes_columns:
            self.refuse("--columns does not apply to this format; --format edges reads the file as a table")
        if options.label_column is not None and not self.takes_label_column:
            self.refuse("the format has no vertex attributes for --label-column; name a file with --labels")
        if options.id_column is not None and not self.takes_label_column:
            self.refuse(
                "the format has no vertex attributes for --id-column; --columns chooses a table's ends"
            )
        self.begin()

    def begin(self) -> None:
        """Read the header."""

    def pieces(self) -> Iterable[Piece]:
        raise NotImplementedError

    def mend(self, remedy: str) -> bool:
        """Take up the remedy that a fault proposed. True if the file is worth reading again."""
        return False

    def try_code_page(self, remedy: str) -> bool:
        if remedy != CODE_PAGE or self.code_page or _has_utf8(self.file.head):
            return False
        self.code_page = True
        self.notes.append("the text is not UTF-8, and was read as Windows-1252")
        return True

    def block_bytes(self) -> int:
        return min(source.BLOCK_BYTES, source.HEAD_BYTES) if self.options.max_vertices else source.BLOCK_BYTES

    def is_suspect(self, tallies: list[Tally]) -> bool:
        """Whether the tallies show a bad line, which reading the file again will now find."""
        return False

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        """Check the whole against the header, and complete this rank's pieces in place."""

    def offer(self, kept: Iterable[str], offered: Iterable[str], of_vertices: bool) -> None:
        """Record attributes by name, since a file without rows has no piece to tell them."""
        for known, names in (
            (self.offered, offered),
            (self.vertex_columns if of_vertices else self.edge_columns, kept),
        ):
            known += [name for name in names if name not in known]

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self.file.name}: {problem}")

    def check_count(self, what: str, declared: int, found: int, hint: str = "") -> None:
        if declared != found:
            cause = "; is the file truncated?" if found < declared else ""
            self.refuse(f"the header declares {declared:,} {what}, but there are {found:,}{hint or cause}")

    def check_pattern_size(self, vertices: int) -> None:
        most = self.options.max_vertices
        if most is not None and vertices > most:
            raise PatternError(
                f"{self.file.name}: a pattern has at most {most} vertices, and this one has more"
            )

    def check_declared(self, vertices: int) -> None:
        """Refuse a number of vertices that cannot be meant, before anything is allocated for them."""
        self.check_pattern_size(vertices)
        memory = (
            os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 1 << 36
        )
        if vertices * LEAST_BYTES_PER_VERTEX > memory * self.ranks:
            self.refuse(f"the header declares {vertices:,} vertices, more than fit in memory")

    def my_range(self, count: int) -> range:
        return range(count * self.rank // self.ranks, count * (self.rank + 1) // self.ranks)

    def numbered_vertices(self, count: int, base: int) -> Piece:
        """This rank's part of the vertices that a header declares."""
        mine = self.my_range(count)
        return Piece(ids=narrow(np.arange(base + mine.start, base + mine.stop)))


class TextReader(Reader):
    """A format of rows, parsed block by block on the rank's threads."""

    syntax = Syntax()
    body = 0  # where the rows start in the stream
    long_quotes = False  # a quoted field was seen to cross the end of a block

    def parse(self, fields: Fields) -> Piece:
        raise NotImplementedError

    def read_block(self, block: Block) -> Piece:
        fields = Fields(self.file, block, self.syntax, self.code_page)
        fields.check_text()
        piece = self.parse(fields)
        piece.position = block.position
        return piece

    def pieces(self) -> Iterable[Piece]:
        cut = self._whole_rows if self.long_quotes else None
        blocks = self.file.blocks(self.body, self.rank, self.ranks, self.block_bytes(), cut)
        return self.read_blocks(blocks)

    def read_blocks(self, blocks: Iterator[Block]) -> Iterable[Piece]:
        alone = self.options.threads == 1 or self.file.is_short or self.options.max_vertices
        return map(self.read_block, blocks) if alone else self._on_threads(blocks)

    def _on_threads(self, blocks: Iterator[Block]) -> Iterator[Piece]:
        pool, pending = thread_pool(self.options.threads), collections.deque[Any]()
        for block in blocks:
            pending.append(pool.submit(self.read_block, block))
            if len(pending) > 2 * self.options.threads:
                yield pending.popleft().result()
        for future in pending:
            yield future.result()

    def _whole_rows(self, block: Block) -> int:
        if b'"' not in block.data:
            return len(block.data)
        fields = Fields(self.file, block, self.syntax)
        # A quote that stays open this long is a mistake: pass it on, to be reported in its turn.
        return len(block.data) if len(block.data) - fields.whole > LONGEST_QUOTE else fields.whole

    def mend(self, remedy: str) -> bool:
        if remedy == LONG_QUOTES and not self.long_quotes:
            self.long_quotes = True
            return True
        return self.try_code_page(remedy)

    def start_after(self, head: Fields, row: int) -> None:
        """Let the body start on the line after a row of the head."""
        place = int(head.stops[head.first[row] + head.count[row] - 1])  # quoted names may hold line breaks
        self.body = min(place + len(next(source.lines_in(head.data[place:]))), len(self.file.head))

    def header_numbers(self, head: Fields, row: int, skip: int, lengths: range, form: str) -> list[int]:
        """The counts in a header row, after `skip` words."""
        if row >= head.rows:
            self.refuse(f"the header `{form}` is missing")
        words = head.row(row)[skip:]
        if len(words) not in lengths or not all(is_count(word) for word in words):
            head.fail(row, f"expected `{form}`")
        return [int(word) for word in words]


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 100


def _has_utf8(data: bytes) -> bool:
    return not data.decode(errors="ignore").isascii()


def _collect(reader: Reader) -> list[Piece]:
    pieces, seen = [], set[str]()
    for piece in reader.pieces():
        pieces.append(piece)
        if reader.options.max_vertices is not None:
            for column in (piece.sources, piece.targets, piece.ids):
                seen.update(() if column is None else map(str, column.to_pylist()))
            reader.check_pattern_size(len(seen))
    return pieces


def read_file(open_reader: Callable[[], Reader], comm: Comm) -> tuple[Reader, list[Piece]]:
    """Read one file on all ranks of `comm`. Of the ranks' faults, the one on the earliest line counts."""
    opened = functools.cache(open_reader)
    while True:
        pieces, fault = [], None
        with comm.gathering() as told:
            reader = opened()
            try:
                pieces = _collect(reader)
            except Fault as error:
                fault = [error.line, error.remedy, str(error)]
            told.own = [fault, [[piece.position, piece.tally] for piece in pieces]]
        reports = told.all
        faults = [fault for fault, _ in reports if fault]
        entries = sorted((entry for _, entries in reports for entry in entries), key=lambda entry: entry[0])
        tallies = [{**tally, "position": position} for position, tally in entries]
        with comm.agreed():
            if faults:
                _, remedy, message = min(faults)
                if not reader.mend(remedy):
                    raise InputError(message)
            elif not reader.is_suspect(tallies):
                reader.finish(pieces, tallies)
                return reader, pieces
