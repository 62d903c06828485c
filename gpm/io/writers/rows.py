"""Streams the ranks' rows to one file or to stdout, in flat memory. Rank 0 writes; all is collective."""

import contextlib
import itertools
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa

from gpm.cuda_kernels.errors import GpmWarning, InputError
from gpm.io.shards import files_in
from gpm.io.text.source import shown
from gpm.io.writers import text as texts
from gpm.partition.comm import Comm
from gpm.partition.disk.atomic import StrPath, atomic_file, descriptor_of, is_stream, writing
from gpm.partition.tables import gather_table

SUFFIXES = {"": "csv", ".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".parquet": "parquet"}
STDOUT = "standard output"
TEXT_ROWS = 1 << 16
ROUND_ROWS = 1 << 20  # that all ranks together send in one round
ROW_GROUP_BYTES = 1 << 24


def format_of(path: StrPath) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"cannot tell how to write {path}: end it in .csv, .jsonl or .parquet")
    return SUFFIXES[suffix]


def check_writable(path: StrPath) -> None:
    """Refuse a path that could not be created. Does not communicate."""
    parent = next(folder for folder in Path(os.path.realpath(path), "_").parents if folder.exists())
    if not parent.is_dir():
        raise InputError(f"cannot write {path}: {parent} is not a folder")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: no permission to write in {parent}")


def _files_behind(source: str) -> list[str]:
    """Standard input may be redirected from a file."""
    return ["/dev/stdin"] if source == "-" and os.path.isfile("/dev/stdin") else files_in(source)


def check_not_input(path: StrPath, inputs: Iterable[str | None]) -> None:
    """Refuse to replace a file that the command reads, by whatever name. Does not communicate."""
    sources = (file for source in filter(None, inputs) for file in _files_behind(source))
    if os.path.isfile(path) and any(os.path.samefile(source, path) for source in sources):
        raise InputError(f"cannot write {path}: it is an input, which would be lost")


def check_file(path: StrPath, comm: Comm, inputs: Iterable[str | None] = ()) -> None:
    """Refuse now, before long work, a file that could not be written or that is one of the `inputs`."""
    with writing(path, comm):
        if comm.rank == 0:
            if os.path.isdir(path) or os.fspath(path).endswith(os.sep) or not path:
                raise InputError(f"cannot write {path or '.'}: it is a folder")
            if not is_stream(path):
                check_writable(os.path.dirname(os.path.realpath(path)) if os.path.exists(path) else path)
            check_not_input(path, inputs)


def _is_terminal(file: IO[bytes]) -> bool:
    """Open MPI gives its ranks a terminal even when its own output goes to a file."""
    return file.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ


class Sink:
    """Writes tables of one schema to an open file."""

    def __init__(
        self, file: IO[bytes], schema: pa.Schema, numbers: Collection[str], formulas: texts.Formulas
    ) -> None:
        self.file, self.schema, self.numbers, self.formulas = file, schema, numbers, formulas
        self.rows = 0

    def begin(self) -> None:
        pass

    def add(self, table: pa.Table) -> None:
        for batch in table.to_batches(TEXT_ROWS):
            if batch.num_rows:
                self._write(self._text(batch))
                self.rows += batch.num_rows
        self.file.flush()

    def end(self) -> None:
        self.file.flush()

    def abandon(self) -> None:
        pass

    def _write(self, data: memoryview) -> None:
        while data:  # an unbuffered pipe may take only a part
            data = data[self.file.write(data) :]

    def _text(self, batch: pa.RecordBatch) -> memoryview:
        raise NotImplementedError


class _Csv(Sink):
    def begin(self) -> None:
        self._write(texts.csv_header(self.schema, _is_terminal(self.file), self.formulas))

    def _text(self, batch: pa.RecordBatch) -> memoryview:
        return texts.csv_rows(batch, _is_terminal(self.file), self.formulas)


class _JsonLines(Sink):
    def _text(self, batch: pa.RecordBatch) -> memoryview:
        return texts.json_rows(batch, "", "\n", self.numbers)


class _JsonTable(Sink):
    """The start of a JSON object: the caller closes the list, adds its own fields and ends the line."""

    def begin(self) -> None:
        self.file.write(b'{"table": [')

    def _text(self, batch: pa.RecordBatch) -> memoryview:
        return texts.json_rows(batch, ", ", "", self.numbers)[0 if self.rows else 2 :]


class _ParquetOutput(Sink):
    def begin(self) -> None:
        import pyarrow.parquet

        # Hashing millions of different ids into dictionaries would take longer than finding the matches.
        repetitive = ["label", "roles.list.element"]
        try:
            self._writer = pyarrow.parquet.ParquetWriter(self.file, self.schema, use_dictionary=repetitive)
        except pa.ArrowNotImplementedError as error:
            raise InputError(f"Parquet cannot hold these columns, so write jsonl or csv: {error}") from None
        self._pending: list[pa.Table] = []
        self._bytes = 0

    def add(self, table: pa.Table) -> None:
        if table.num_rows:
            self._pending.append(table)
            self._bytes += table.nbytes
        if self._bytes >= ROW_GROUP_BYTES:
            self._write_group()

    def _write_group(self) -> None:
        if self._pending:
            self._writer.write_table(pa.concat_tables(self._pending))
        self._pending, self._bytes = [], 0

    def end(self) -> None:
        self._write_group()
        self._writer.close()
        super().end()

    def abandon(self) -> None:
        """Close the file first, so that what a pipe has received gets no footer and cannot be read."""
        with contextlib.suppress(OSError):
            self.file.close()
        with contextlib.suppress(OSError, ValueError, AttributeError):
            self._writer.is_open = False
            self._writer.writer.close()


_SINKS = {"csv": _Csv, "jsonl": _JsonLines, "json": _JsonTable, "parquet": _ParquetOutput}


def in_rounds(table: pa.Table, comm: Comm) -> Iterator[pa.Table]:
    """A rank's share in slices, as many on every rank."""
    step = max(1, ROUND_ROWS // comm.size)
    return (table.slice(start, step) for start in range(0, comm.max(table.num_rows), step))


class OutgoingRows:
    """Rows on their way out. Every rank has as many `batches`; `count` is the rows of all ranks so far."""

    def __init__(
        self,
        schema: pa.Schema,
        batches: Iterable[pa.Table],
        comm: Comm,
        numbers: Collection[str] = (),
        formulas: texts.Formulas | None = None,
    ) -> None:
        self.schema, self.batches, self.comm, self.numbers = schema, iter(batches), comm, numbers
        self.count, self.formulas = 0, formulas or texts.Formulas(defuse=False)

    def to_file(self, path: StrPath, format: str) -> None:
        """The file appears only if the batches come to their end."""
        # Most of the waiting is for the first batch, and a job that is killed then leaves no draft.
        self.batches = itertools.chain(list(itertools.islice(self.batches, 1)), self.batches)
        with atomic_file(path, self.comm) as draft:
            self.into(draft, format, path)

    def into(self, draft: Path, format: str, name: StrPath) -> None:
        with contextlib.ExitStack() as stack:
            with writing(name, self.comm):
                file = stack.enter_context(_opened(draft)) if self.comm.rank == 0 else None
            self._pour(file, format, name)

    def to_stdout(self, format: str) -> None:
        self._pour(sys.stdout.buffer if self.comm.rank == 0 else None, format, STDOUT)

    def _pour(self, file: IO[bytes] | None, format: str, name: StrPath) -> None:
        sink = None if file is None else _SINKS[format](file, self.schema, self.numbers, self.formulas)
        warned = self.formulas.first is not None  # for another table of the same command

        def step(action: str, *tables: pa.Table) -> None:
            closed = False
            with writing(name, self.comm):
                try:
                    if sink is not None:
                        getattr(sink, action)(*tables)
                except BrokenPipeError:
                    closed = True
            if self.comm.any(closed):
                raise ReaderLeft

        try:
            step("begin")
            for batch in self.batches:
                step("add", gather_table(batch, self.comm))
                self.count += self.comm.sum(batch.num_rows)
            step("end")
        except BaseException:
            if sink is not None:
                sink.abandon()
            raise
        finally:
            if self.formulas.first is not None and not warned:
                problem = f"a spreadsheet would run text such as {shown(self.formulas.first)} as a formula"
                warnings.warn(f"{problem}: --spreadsheet (spreadsheet=True) puts ' before it", GpmWarning, 2)


class ReaderLeft(BrokenPipeError):
    """The pipe that rows went to was closed. Raised on all ranks at once."""


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    descriptor = descriptor_of(path)  # opening that anew would empty a file that the shell appends to
    file = open(path if descriptor is None else os.dup(descriptor), "wb")  # noqa: SIM115
    try:
        yield file
    except BaseException:
        with contextlib.suppress(OSError):  # closing would fail again, on this rank alone
            file.close()
        raise
    file.close()
