"""Parquet tables of edges, nodes or labels, split among ranks by row groups."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gpm.io.formats.labels import vertex_columns
from gpm.io.formats.parquet_pages import are_intact
from gpm.io.reader import Piece, Reader, Tally, Values, total
from gpm.io.tables.arrays import (
    are_ids,
    as_ids,
    as_labels,
    as_vertex_labels,
    complete_rows,
    is_text,
    narrow,
    text_labels,
)
from gpm.io.tables.cells import row_placer
from gpm.io.tables.device import Device, Unsuitable, or_the_host
from gpm.io.tables.ends import SAMPLE_ROWS, Remarks, Sample, cells_of, edge_columns
from gpm.io.tables.kept import kept_columns, labels_under, node_columns, node_note, places_wanted
from gpm.io.tables.resident import from_cudf, is_supported
from gpm.io.text.source import shown
from gpm.partition.arrays.vectors import Vector, unwrap
from gpm.partition.loading.share import Column
from gpm.partition.tables import offsets_of

BATCH_ROWS = 1 << 18
DEVICE_ROWS = 1 << 27  # that cuDF reads at a time, roughly


class _Parquet(Reader):
    id_count: int
    keeps_columns = True  # as attributes, if any are wanted

    def choose(self, schema: pa.Schema) -> list[int]:
        raise NotImplementedError

    def make_piece(self, columns: list[Column]) -> Piece:
        raise NotImplementedError

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError, UnicodeError) as error:
            self.refuse(f"the Parquet file is truncated or damaged ({' '.join(str(error).split())})")

    def begin(self) -> None:
        with self._reporting():
            self.table = pq.ParquetFile(self.file.seekable(), page_checksum_verification=True)
            schema = self.table.schema_arrow
        chosen, self.kept = self.choose(schema), {}
        self.schema = pa.schema([schema.field(column) for column in chosen])
        self.names = self.schema.names
        if self.keeps_columns:
            kept, offered = kept_columns(schema.names, chosen, self.options.attributes, self.id_count == 1)
            self.kept = {column.name: schema.names[column.place] for column in kept}
            self.offer(self.kept, offered, of_vertices=self.id_count == 1)
        self.to_read = list(dict.fromkeys([*self.names, *self.kept.values()]))
        if any(schema.names.count(name) > 1 for name in self.to_read):
            self.refuse("two columns have the same name")

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        """The first row of each row group, and last the number of rows."""
        metadata = self.table.metadata
        return offsets_of([metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)])

    def pieces(self) -> Iterator[Piece]:
        # Ranks take equal runs of rows, so a row group is only decoded twice where two runs meet in it.
        starts = self._starts
        mine = self.my_range(int(starts[-1]))
        groups = np.flatnonzero(starts[:-1].clip(mine.start) < starts[1:].clip(max=mine.stop)).tolist()
        with self._reporting(), self.table:
            for _, run in itertools.groupby(groups, lambda group: starts[group] // DEVICE_ROWS):
                some = list(run)
                first = int(starts[some[0]])
                wanted = slice(
                    max(mine.start, first) - first, min(mine.stop, int(starts[some[-1] + 1])) - first
                )
                piece = None
                if self.options.device is not None and not self.file.compression:
                    with or_the_host(self.notes):
                        piece = self._on_device(self.options.device, some, wanted, first + wanted.start)
                yield from self._on_host(some, wanted, first) if piece is None else [piece]

    def _on_host(self, groups: list[int], wanted: slice, first: int) -> Iterator[Piece]:
        """The `wanted` rows of some row groups, which begin with the file's row `first`."""
        start, threads = 0, self.options.threads > 1
        rows = offsets_of([self.table.metadata.row_group(group).num_rows for group in groups])
        for _, run in itertools.groupby(range(len(groups)), lambda index: rows[index] // BATCH_ROWS):
            together = [groups[index] for index in run]  # small groups make one batch
            for whole in self.table.iter_batches(BATCH_ROWS, together, self.to_read, use_threads=threads):
                skipped = max(wanted.start - start, 0)
                if len(batch := whole[skipped : wanted.stop - start]):
                    complete = self._complete(batch) if self.options.skip_incomplete else None
                    kept = batch if complete is None else batch.filter(complete)
                    kept.validate(full=True)
                    input_rows = np.flatnonzero(np.asarray(complete)) if len(kept) < len(batch) else None
                    piece = self._piece(
                        {name: kept[name] for name in self.to_read}, first + start + skipped, input_rows
                    )
                    piece.tally = {"incomplete": len(batch) - len(kept)}
                    yield piece
                if (start := start + len(whole)) >= wanted.stop:
                    return

    def _on_device(self, device: Device, groups: list[int], wanted: slice, row: int) -> Piece:
        """Likewise. Attributes of a type that only the host holds are read there."""
        types = {name: self.table.schema_arrow.field(name).type for name in self.to_read}
        names = [name for name, kind in types.items() if is_supported(kind)]
        if not {*self.schema.names} <= {*names}:
            raise Unsuitable("their ids or labels are neither integers nor text")
        if not are_intact(self.file.path, self.table.metadata, groups, names):
            raise Unsuitable("a page does not match its checksum")
        frame = device.cudf.read_parquet(
            self.file.path, columns=names, row_groups=groups, use_pandas_metadata=False
        )
        columns = {name: from_cudf(frame[name].iloc[wanted], types[name], device.backend) for name in names}
        if others := [name for name in types if columns.get(name) is None]:
            table = self.table.read_row_groups(groups, others)[wanted]
            table.validate(full=True)
            columns |= {name: table[name] for name in others}
        for ids in (columns[name] for name in self.schema.names[: self.id_count]):
            if not isinstance(ids, Vector) or not are_ids(ids, empty=not self.options.skip_incomplete):
                raise Unsuitable("some ids are missing, or neither integers nor text")
        return self._piece(columns, row, None)

    def _piece(self, columns: Mapping[str, Column], row: int, input_rows: np.ndarray | None) -> Piece:
        piece = self.make_piece(
            [self._column(columns[name], i, row) for i, name in enumerate(self.schema.names)]
        )
        values = piece.vertex_columns if self.id_count == 1 else piece.edge_columns
        piece.input_rows, placer = input_rows, row_placer(self.file.name, row, input_rows)
        values.update({name: Values(columns[header], place=placer) for name, header in self.kept.items()})
        return piece

    def _complete(self, batch: pa.RecordBatch) -> pa.Array:
        return complete_rows([batch[name] for name in self.schema.names[: self.id_count]])

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        if incomplete := total(tallies, "incomplete"):
            self.notes.append(f"incomplete rows skipped: {incomplete:,}")

    def _column(self, column: Column, place: int, row: int) -> Column:
        what = f"{self.file.name}, column {shown(self.schema.names[place])}"
        if place >= self.id_count:
            labels = as_vertex_labels(column, what) if self.id_count == 1 else as_labels(column, what)
            return text_labels(labels) if is_text(labels.type) else labels
        ids = as_ids(column, what, row)
        return ids if isinstance(ids, Vector) or is_text(ids.type) else narrow(unwrap(ids))


class ParquetEdges(_Parquet):
    takes_columns = True
    id_count = 2

    def choose(self, schema: pa.Schema) -> list[int]:
        numeric = [not (is_text(kind) or pa.types.is_dictionary(kind)) for kind in schema.types]
        cells: list[list[str]] = [[] for _ in schema]
        if not self.options.columns and len(schema) > 2:
            with self._reporting():
                # Arrow would read all row groups ahead.
                groups = np.flatnonzero(self._starts[:-1] < SAMPLE_ROWS).tolist()
                for batch in itertools.islice(self.table.iter_batches(SAMPLE_ROWS, groups), 1):
                    cells = [cells_of(column.to_pylist()) for column in batch.columns]
        sample = Sample(self.file.name, schema.names, cells, numeric)
        spoken_for = places_wanted(schema.names, self.options.attributes)
        return edge_columns(
            self.options.columns, sample, Remarks(self.notes, self.warnings, self.end_columns), spoken_for
        )

    def make_piece(self, columns: list[Column]) -> Piece:
        return Piece(*columns)


class ParquetLabels(_Parquet):
    takes_label_column = True
    id_count = 1
    keeps_columns = False

    def choose(self, schema: pa.Schema) -> list[int]:
        return vertex_columns(self.options, schema.names, len(schema), self.file.name, self.notes)

    def make_piece(self, columns: list[Column]) -> Piece:
        return Piece(ids=columns[0], labels=labels_under(self.names, 1, columns[1]) if columns[1:] else None)


class ParquetNodes(ParquetLabels):
    keeps_columns = True

    def choose(self, schema: pa.Schema) -> list[int]:
        options, names = self.options, schema.names
        chosen = node_columns(names, len(names), self.file.name, options.id_column, options.label_column)
        self.notes.append(node_note(names, chosen))
        return chosen
