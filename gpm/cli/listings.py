"""The commands whose result is rows: match and rank."""

import json
import sys
from dataclasses import dataclass

import pyarrow as pa

from gpm.cli.ending import CUT_SHORT, DONE, UsageError
from gpm.cli.session import Session
from gpm.cli.terminal import terminal
from gpm.cuda_kernels.errors import SearchTimeout
from gpm.io.writers.rows import ReaderLeft, Rows, check_file, format_of, in_rounds
from gpm.partition.disk.atomic import descriptor_of
from gpm.wording import amount, table_lines


@dataclass
class Destination:
    """A file, or else stdout, where with --json the rows are the `table` of the one object."""

    session: Session
    path: str | None
    format: str

    @classmethod
    def checked(cls, session: Session, output: str | None, format: str | None) -> "Destination":
        if output is not None and output != "-":
            check_file(output, session.comm, session.inputs)
            with session.comm.agreed():
                return cls(session, output, format or format_of(output))
        if format == "parquet":
            raise UsageError("--output-format parquet needs -o FILE")
        if format and session.as_json:
            raise UsageError(f"--json and --output-format {format} both want standard output: add -o FILE")
        return cls(session, None, "json" if session.as_json else format or "csv")

    def send(self, rows: Rows, pattern: str, title: str) -> int:
        cut_short = None
        try:
            with terminal.working(title, shown=self.path is not None or not sys.stdout.isatty()):
                if self.path is None:
                    rows.to_stdout(self.format)
                else:
                    rows.to_file(self.path, self.format)
        except ReaderLeft:
            return DONE
        except SearchTimeout as timeout:
            cut_short = timeout
        written = None if cut_short else self.path
        fields = {"columns": rows.schema.names, "rows": rows.count, "output": written}
        record = self.session.record(fields, pattern, not cut_short)
        if self.format == "json":
            terminal.result("], " + json.dumps(record)[1:])
        elif self.path is not None and (self.session.as_json or (written and descriptor_of(written) != 1)):
            self.session.answer(record, f"wrote {amount(rows.count, 'row')} to {self.path}")
        return self.give_up(f"{cut_short}, after {amount(rows.count, 'row')}") if cut_short else DONE

    def give_up(self, reason: str) -> int:
        if terminal.speaks:
            terminal.last_words(reason if self.path is None else f"{reason}: {self.path} was not written")
        return CUT_SHORT


def match(
    session: Session,
    pattern: str,
    output: str | None,
    output_format: str | None,
    limit: int | None,
    mappings: bool,
) -> int:
    parsed = session.pattern(pattern)
    destination = Destination.checked(session, output, output_format)
    reader = session.load().match(parsed, limit, mappings, **session.searching)
    tables = (pa.Table.from_batches([batch]) for batch in reader)
    return destination.send(Rows(reader.schema, tables, session.comm), pattern, "listing")


def rank(
    session: Session,
    pattern: str,
    output: str | None,
    output_format: str | None,
    edges: bool,
    top: int | None,
) -> int:
    parsed = session.pattern(pattern)
    destination = Destination.checked(session, output, output_format)
    graph, comm = session.load(), session.comm
    try:
        with terminal.working("ranking"):
            ranking = graph.rank(parsed, edges=edges, **session.searching)
            ordered = ranking.gather() if top is None else ranking.top(top)
    except SearchTimeout as timeout:
        if session.as_json:
            terminal.record(session.record({"rows": 0, "output": None}, pattern, False))
        return destination.give_up(str(timeout))
    table = ordered.edges if edges else ordered.vertices
    assert table is not None
    if output is None and output_format is None and not session.as_json:
        cells = (
            [
                int(value) if name == "matches" else "" if value is None else str(value)
                for name, value in row.items()
            ]
            for row in table.to_pylist()
        )
        session.answer({}, *table_lines(table.column_names, cells), phases=ranking.phases)
        return DONE
    share = table.slice(0, 0) if comm.rank else table
    return destination.send(Rows(table.schema, in_rounds(share, comm), comm, ["matches"]), pattern, "writing")
