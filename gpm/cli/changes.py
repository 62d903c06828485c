"""The commands for graphs that change: watch, and build with --add."""

import contextlib
import datetime
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gpm.api.graph import graph_at, version_of
from gpm.changes.batches import batch_of, habits_of, layout_with, read_share
from gpm.changes.segments import Segment
from gpm.changes.versions import Batch, Version
from gpm.cli.ending import UsageError
from gpm.cli.graphs import check_store, save
from gpm.cli.listings import Destination
from gpm.cli.parameters import value_of
from gpm.cli.session import Session
from gpm.cli.terminal import terminal
from gpm.cuda_kernels.errors import InputError, PatternError
from gpm.engine.attributes.columns import EDGE
from gpm.io.stream import Lines, batches_of
from gpm.io.writers.rows import OutgoingRows
from gpm.language import times
from gpm.language.expressions import Constant
from gpm.partition.arrays.vectors import arrow_of
from gpm.partition.attributes import Doubt, Reading, column_called
from gpm.partition.comm import ALONE
from gpm.partition.dataset import Layout
from gpm.partition.disk.atomic import locked
from gpm.partition.disk.store import is_store
from gpm.partition.loading.columns import NO_IDS
from gpm.partition.loading.share import Share
from gpm.partition.tables import allgather_table
from gpm.pattern.model import Pattern

OF_THE_BATCH = ("nodes", "columns", "id_column", "label_column")


def add(session: Session, output: str | None, more: str) -> int:
    given = {name: session.reading.pop(name) or None for name in OF_THE_BATCH}
    if (
        any(session.reading.values())
        or session.reading["directed"] is False
        or session.attributes is not None
    ):
        raise UsageError(
            "--add reads as the store was built: only --nodes and the names of columns go with it"
        )
    with session.comm.agreed():
        if not is_store(session.source):
            raise InputError(f"{session.source} is not a store: make one with `gpm build GRAPH -o STORE`")
    output = output or session.source
    check_store(session, output)
    # Of two runs at once, one would lose its edges. The store's own folder is replaced, so its lock would go.
    with contextlib.nullcontext() if session.comm.rank else locked(Path(output).resolve().parent):
        session.comm.barrier()
        graph = session.load()
        with terminal.working("adding"):
            graph = graph.add(more, **given)
        return save(session, graph, output)


class _Keeping:
    """`--keep NAME=SPAN`. The span is measured from the greatest value so far, and not from the clock."""

    def __init__(self, text: str, version: Version) -> None:
        name, _, span = text.partition("=")
        self._comm, self._name = version.comm, column_called(name, version.types[EDGE]) or ""
        if not self._name:
            raise UsageError(f"--keep: the edges have no attribute {name!r}")
        self._span, self._latest, self._text = value_of(span), None, text
        self._span = self._span.as_py() if isinstance(self._span, pa.Scalar) else self._span
        with contextlib.suppress(PatternError):
            self._span = times.call("duration", (Constant(span),)).value  # type: ignore[union-attr]
        if isinstance(self._span, str | list | bool | datetime.date) or self._span < self._span * 0:
            raise UsageError(f"--keep takes a duration or a number, as in time=P30D, not {text!r}")
        self.note(version.parts[0].segment)

    def note(self, segment: Segment) -> None:
        if self._name not in segment.rows.edge_columns or segment.is_blank(EDGE, self._name):
            return
        column = arrow_of(segment.rows.edge_columns[self._name])
        is_time = pa.types.is_temporal(column.type)
        if is_time != isinstance(self._span, datetime.timedelta) or pa.types.is_large_string(column.type):
            advice = "a duration such as P30D" if is_time else "a column of times for a duration, or a number"
            raise UsageError(f"--keep {self._text}: the column holds {column.type}, so give {advice}")
        if is_time:
            column = column.cast(pa.timestamp("us", getattr(column.type, "tz", None)), safe=False)
        own = pa.table({"latest": pa.array([pc.max(column).as_py()], column.type)})
        latest = pc.max(allgather_table(own, self._comm)["latest"]).as_py()
        self._latest = latest if self._latest is None else max(self._latest, latest)

    def drop(self) -> tuple[str, dict[str, Any]] | None:
        name = self._name.replace("`", "``")
        if self._latest is None:
            return None
        return f"`{name}` < $latest - $span", {"latest": self._latest, "span": self._span}


class _Stream:
    """Rank 0 reads it. Every method is collective."""

    def __init__(
        self, path: str, size: int, layout: Layout, version: Version, held: contextlib.ExitStack
    ) -> None:
        self._name, self._layout, self._lines = (
            "standard input" if path == "-" else path,
            layout,
            iter(list[Lines]()),
        )
        with version.comm.agreed():
            if version.comm.rank == 0:
                try:
                    descriptor = 0 if path == "-" else held.enter_context(open(path, "rb")).fileno()  # noqa: SIM115
                except OSError as error:
                    raise InputError(f"cannot read {path}: {error.strerror}") from error
                names = [*version.types[EDGE], *layout.left_out, "source", "target"]
                names += [name for name in layout[:3] if isinstance(name, str)]
                dataset = version.first.dataset
                self._lines = batches_of(
                    descriptor, size, names, dataset.vertices > 0 and not dataset.directory.textual
                )
                self._file = Path(
                    held.enter_context(tempfile.TemporaryDirectory()), f"edges{Path(path).suffix}"
                )

    def next_batch(self, version: Version) -> Batch | None:
        hints, share, lines = habits_of(version), Share(NO_IDS, NO_IDS, runs=[]), None
        try:
            with version.comm.agreed():
                if lines := next(self._lines, None):
                    self._file.write_bytes(lines.text)
                    share = read_share(version, self._file, None, self._layout, hints, ALONE)
            has_lines, readings = version.comm.allgather_json([bool(lines), share.readings.get(EDGE, {})])[0]
            share.readings[EDGE] = {
                name: Reading(style, unit, tuple(nulls), Doubt(doubt), remark)
                for name, (style, unit, nulls, doubt, remark) in readings.items()
            }
            return batch_of(version, share) if has_lines else None
        except InputError as error:
            if lines:
                text = re.sub(
                    r"(?<=line )\d[\d,]*\b",
                    lambda n: str(int(n[0].replace(",", "")) + lines.skipped),
                    str(error),
                )
                error.args = (text.replace(os.fspath(self._file), self._name),)
            raise


def _alerts(
    session: Session, pattern: Pattern, stream: _Stream, keeping: _Keeping | None
) -> Iterator[pa.Table]:
    while batch := stream.next_batch(version_of(session.graph)):
        before = graph = session.graph
        # Old edges go only now, so that a batch's own matches were seen however long it spanned.
        if keeping is not None:
            graph = graph.drop(*older) if (older := keeping.drop()) else graph
            keeping.note(batch.segment)
        session.graph = graph_at(version_of(graph).added(batch), graph)
        for rows in session.graph.match(pattern, not_in=before, **session.searching):
            yield pa.Table.from_batches([rows])


def watch(
    session: Session, pattern: str, stream: str, batch: int, keep: str | None, output_format: str | None
) -> int:
    parsed = session.pattern(pattern)
    if session.source == stream == "-":
        raise UsageError("the graph and the stream cannot both be standard input")
    output_format, session.as_json = output_format or ("jsonl" if session.as_json else None), False
    destination = Destination.checked(session, None, output_format)
    if keep is not None and session.attributes is not True:
        session.attributes = [*(session.attributes or ()), keep.partition("=")[0]]
    columns = session.reading.pop("columns") if session.comm.any(is_store(session.source)) else None
    schema = session.load().match(parsed, 0, not_in=session.graph, **session.searching).schema
    version = version_of(session.graph)
    version.forgets, keeping = keep is not None, None if keep is None else _Keeping(keep, version)
    with contextlib.ExitStack() as held:
        source = _Stream(stream, batch, layout_with(version, columns), version, held)
        del version  # so that its arrays go when their edges have
        rows = OutgoingRows(
            schema, _alerts(session, parsed, source, keeping), session.comm, (), session.formulas
        )
        return destination.send(rows, pattern, "watching")
