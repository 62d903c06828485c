"""Parquet tables of edges, nodes or labels, split among ranks by row groups."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gpm.io.formats.labels import vertex_columns
from gpm.io.reader import Piece, Reader, Tally, Values, total
from gpm.io.tables import device
from gpm.io.tables.arrays import (
    as_ids,
    as_labels,
    as_vertex_labels,
    complete_rows,
    is_text,
    narrow,
    text_labels,
    unwrap,
)
from gpm.io.tables.cells import row_placer
from gpm.io.tables.ends import SAMPLE_ROWS, Remarks, Sample, cells_of, edge_columns
from gpm.io.tables.kept import kept_columns, labels_under, node_columns, node_note, places_wanted
from gpm.io.text.source import shown
from gpm.partition.loading.share import Column

BATCH_ROWS = 1 << 18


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

    def _batches(self, group: int, wanted: range) -> Iterator[pa.Table | pa.RecordBatch]:
        """Some rows of a row group."""
        batches = None
        if device.is_usable(self.options) and not (self.file.compression or self.kept):
            table = device.read_parquet(self.options, self.file.path, group, self.schema)
            batches = None if table is None else table.to_batches(BATCH_ROWS)
        if batches is None:
            threads = self.options.threads > 1
            batches = self.table.iter_batches(BATCH_ROWS, [group], self.to_read, use_threads=threads)
        start = 0
        for batch in batches:
            if start + len(batch) > wanted.start:
                yield batch[max(wanted.start - start, 0) : wanted.stop - start]
            start += len(batch)
            if start >= wanted.stop:
                return

    def pieces(self) -> Iterator[Piece]:
        # Ranks take equal runs of rows, so a row group is only decoded twice where two runs meet in it.
        metadata, start = self.table.metadata, 0
        sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        mine = self.my_range(sum(sizes))
        with self._reporting(), self.table:
            for group, size in enumerate(sizes):
                wanted = range(max(mine.start - start, 0), min(mine.stop - start, size))
                row = start + wanted.start
                for batch in self._batches(group, wanted) if wanted else ():
                    complete = self._complete(batch) if self.options.skip_incomplete else None
                    kept = batch if complete is None else batch.filter(complete)
                    names = enumerate(self.schema.names)
                    piece = self.make_piece([self._column(kept[name], place, row) for place, name in names])
                    values = piece.vertex_columns if self.id_count == 1 else piece.edge_columns
                    if len(kept) < len(batch):
                        piece.input_rows = np.flatnonzero(np.asarray(complete))
                    placer = row_placer(self.file.name, row, piece.input_rows)
                    for name, header in self.kept.items():
                        kept[header].validate(full=True)
                        values[name] = Values(kept[header], place=placer)
                    piece.tally = {"incomplete": len(batch) - len(kept)}
                    yield piece
                    row += len(batch)
                start += size

    def _complete(self, batch: pa.RecordBatch) -> pa.Array:
        return complete_rows([batch[name] for name in self.schema.names[: self.id_count]])

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        if incomplete := total(tallies, "incomplete"):
            self.notes.append(f"incomplete rows skipped: {incomplete:,}")

    def _column(self, column: Column, place: int, row: int) -> Column:
        what = f"{self.file.name}, column {shown(self.schema.names[place])}"
        column.validate(full=True)
        if place >= self.id_count:
            labels = as_vertex_labels(column, what) if self.id_count == 1 else as_labels(column, what)
            return text_labels(labels) if is_text(labels.type) else labels
        ids = as_ids(column, what, row)
        return ids if is_text(ids.type) else narrow(unwrap(ids))


class ParquetEdges(_Parquet):
    takes_columns = True
    id_count = 2

    def choose(self, schema: pa.Schema) -> list[int]:
        numeric = [not (is_text(kind) or pa.types.is_dictionary(kind)) for kind in schema.types]
        cells: list[list[str]] = [[] for _ in schema]
        if not self.options.columns and len(schema) > 2:
            with self._reporting():
                for batch in itertools.islice(self.table.iter_batches(SAMPLE_ROWS), 1):
                    cells = [cells_of(column.to_pylist()) for column in batch.columns]
        sample = Sample(self.file.name, schema.names, cells, numeric)
        spoken_for = places_wanted(schema.names, self.options.attributes)
        return edge_columns(self.options.columns, sample, Remarks(self.notes, self.warnings), spoken_for)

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
