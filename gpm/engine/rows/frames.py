"""Batches of rows on the host, with named columns of Arrow, and the ways in which they travel."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.engine.execution import Execution
from gpm.partition.arrays.exchanging import by_rank
from gpm.partition.arrays.vectors import chained, wrap
from gpm.partition.comm import Comm
from gpm.partition.dataset import rows_of
from gpm.partition.tables import allgather_table, decoded_columns, encoded_by_rank, offsets_of

MOST_ROWS = 1 << 18  # that an operator makes at a time
SMALL_BYTES = 1 << 16
ROOM_SHARE, LEAST_ROOM = 1 / 16, 4096  # working on rows takes several times their bytes
_SIZE = "  size"  # a column without values, as Arrow forgets the rows of a table without columns


def room_of(execution: Execution) -> int:
    """The bytes of rows that one operator may hold."""
    return max(LEAST_ROOM, int(execution.memory * ROOM_SHARE))


@dataclass(frozen=True)
class Frame:
    columns: Mapping[str, pa.Array]
    size: int

    def __getitem__(self, name: str) -> pa.Array:
        return self.columns[name]

    def __or__(self, columns: Mapping[str, pa.Array]) -> "Frame":
        return Frame({**self.columns, **columns}, self.size)

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self.columns.values())

    def select(self, names: Iterable[str]) -> "Frame":
        """Those of these columns that it has."""
        return Frame({name: self.columns[name] for name in names if name in self.columns}, self.size)

    def take(self, rows: np.ndarray) -> "Frame":
        indices = wrap(rows)
        return Frame({name: pc.take(one, indices) for name, one in self.columns.items()}, len(rows))

    def where(self, flags: np.ndarray) -> "Frame":
        return self if flags.all() else self.take(np.flatnonzero(flags))

    def slice(self, start: int, stop: int) -> "Frame":
        start, stop = min(start, self.size), min(stop, self.size)
        return Frame({name: one[start:stop] for name, one in self.columns.items()}, max(0, stop - start))

    def emptied(self) -> "Frame":
        """Unlike a slice, it keeps no memory alive."""
        return Frame({name: pa.nulls(0, one.type) for name, one in self.columns.items()}, 0)

    def to_arrow(self) -> pa.RecordBatch:
        return pa.RecordBatch.from_arrays(
            [*self.columns.values(), pa.nulls(self.size)], [*self.columns, _SIZE]
        )

    @classmethod
    def of_arrow(cls, batch: pa.RecordBatch) -> "Frame":
        return cls(dict(zip(batch.schema.names[:-1], batch.columns, strict=False)), batch.num_rows)


def joined(frames: Sequence[Frame]) -> Frame:
    """One after another. There is at least one."""
    frames = [frame for frame in frames if frame.size] or frames[:1]
    if len(frames) == 1:
        return frames[0]
    columns = {name: chained([frame[name] for frame in frames]) for name in frames[0].columns}
    return Frame(columns, sum(frame.size for frame in frames))


def coalesced(frames: Iterator[Frame], execution: Execution) -> Iterator[Frame]:
    """Collective. Small frames are joined, since each costs every later operator some calls."""
    waiting, held = [], 0
    for frame in frames:
        waiting.append(frame)
        held += execution.comm.max(frame.nbytes)
        if held >= min(SMALL_BYTES, room_of(execution)):
            yield joined(waiting)
            waiting, held = [], 0
    if waiting:
        yield joined(waiting)


def sent(frame: Frame, ranks: np.ndarray, comm: Comm) -> Frame:
    """Collective. Each row goes to its rank, where those of lower ranks come first."""
    if comm.size == 1:
        return frame
    order, counts = by_rank(ranks, comm.size)
    batch = frame.take(order).to_arrow()
    data, sizes = encoded_by_rank(batch.columns, counts)
    (data,), lengths = comm.exchange([data], sizes)
    *columns, size = decoded_columns(data, lengths, batch.schema.types)
    return Frame(dict(zip(frame.columns, columns, strict=True)), len(size))


def everywhere(frame: Frame, comm: Comm) -> Frame:
    """Collective. The rows of all ranks."""
    batches = allgather_table(pa.Table.from_batches([frame.to_arrow()]), comm).to_batches()
    return joined([frame.emptied(), *map(Frame.of_arrow, batches)])


def in_step(frames: Iterator[Frame], execution: Execution) -> Iterator[Frame]:
    """Collective. This rank's frames, of which it has some, and then empty ones until all are through."""
    comm, empty = execution.comm, None
    while True:
        with comm.agreed():
            frame = next(frames, None)
        if not execution.goes_on(comm.max(execution.vote(frame is not None))):
            return
        empty = empty or frame.emptied()  # type: ignore[union-attr]
        yield frame or empty


def pieces(count: int, execution: Execution, *widths: Frame) -> Iterator[slice]:
    """Collective. At least one range of so many rows, few enough to have all the columns of some frames."""
    width = 16 + sum(frame.nbytes // max(1, frame.size) for frame in widths)
    step = max(1, min(MOST_ROWS, room_of(execution) // width))
    for index in range(max(1, execution.comm.max(-(-count // step)))):
        execution.check()
        yield slice(min(count, index * step), min(count, (index + 1) * step))


def pairs(
    starts: np.ndarray, counts: np.ndarray, execution: Execution, *widths: Frame
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Collective. In `pieces`, for each member of some ranges: its range's index, and itself."""
    offsets = offsets_of(counts)
    shifts = starts - offsets[:-1]
    for piece in pieces(int(offsets[-1]), execution, *widths):
        owners = rows_of(offsets, piece) if piece.start < piece.stop else offsets[:0]
        yield owners, np.arange(piece.start, piece.stop) + shifts[owners]


def spread(
    frame: Frame, rows: np.ndarray, new: Mapping[str, pa.Array], execution: Execution
) -> Iterator[Frame]:
    """Collective. Some rows, each with its values of the new columns."""
    for piece in pieces(len(rows), execution, frame):
        yield frame.take(rows[piece]) | {name: column[piece] for name, column in new.items()}
