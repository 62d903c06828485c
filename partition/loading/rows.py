"""Keeps the input's rows as `Attributes`: the edges in their order, and the vertices' values by position."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.errors import InputError
from gpm.partition.attributes import Attributes, Readings
from gpm.partition.comm import Comm
from gpm.partition.ids import IdDirectory, value_words
from gpm.partition.loading.routing import by_rank
from gpm.partition.loading.share import EdgeRun, Share
from gpm.partition.loading.sorting import inverse, mix, run_starts
from gpm.partition.loading.values import agreed_columns
from gpm.partition.tables import exchange_array, offsets_of


@dataclass
class InputRows:
    """This rank's rows as they were read. `assemble` turns the three arrays of ids into positions."""

    sources: np.ndarray
    targets: np.ndarray
    vertices: np.ndarray
    labels: np.ndarray  # of the edges
    edge_columns: dict[str, pa.Array]
    vertex_columns: dict[str, pa.Array]
    runs: list[EdgeRun]
    input_rows: np.ndarray | None  # on all ranks or on none
    readings: Readings

    def keep_edges(self, kept: np.ndarray) -> None:
        """Only the edges whose flag is set."""
        self.sources, self.targets, self.labels = self.sources[kept], self.targets[kept], self.labels[kept]
        self.edge_columns = {
            name: values.filter(pa.array(kept)) for name, values in self.edge_columns.items()
        }
        self.input_rows = None if self.input_rows is None else self.input_rows[kept]
        counts = np.diff(offsets_of(kept)[offsets_of([run.rows for run in self.runs])])
        self.runs = [run._replace(rows=count) for run, count in zip(self.runs, counts.tolist(), strict=True)]


def take_columns(
    share: Share, offered: list[str], comm: Comm
) -> tuple[dict[str, pa.Array], dict[str, pa.Array]]:
    """Those of the edges and those of the vertices, which leave the share. Collective."""
    table = share.vertices
    with comm.agreed():
        if share.wanted is not None:
            share.wanted.check(offered)
    edge_columns = agreed_columns(share.columns, len(share.sources), comm)
    vertex_columns = agreed_columns(table.columns if table else {}, len(table.ids) if table else 0, comm)
    share.columns = {}
    return edge_columns, vertex_columns


def is_same_everywhere(rows: InputRows, comm: Comm) -> bool:
    """Whether several ranks all hold the same edges, as when each passes one whole table. Collective."""
    if comm.size == 1 or not comm.max(len(rows.sources)) == -comm.max(-len(rows.sources)) > 0:
        return False
    digest = hashlib.sha256()
    for array in (rows.sources, rows.targets, rows.labels):
        digest.update(array.astype(np.int64).data)
    for values in rows.edge_columns.values():
        digest.update(value_words(values).data)
    return len(set(comm.allgather_json(digest.hexdigest()))) == 1


def first_listings(rows: InputRows, descending: np.ndarray, comm: Comm) -> np.ndarray:
    """Where edges are listed from both ends: whether each row is from the end that lists its edge more.

    `descending` flags the rows that start at the larger id, which lose a tie. Collective.
    """
    low, high = np.minimum(rows.sources, rows.targets), np.maximum(rows.sources, rows.targets)
    order, counts = by_rank(mix(mix(low) ^ high.astype(np.uint64)) % np.uint64(comm.size), comm.size)
    columns = (low, high, rows.labels, descending)
    (*keys, descends), receiving = comm.exchange([column[order] for column in columns], counts)
    by_edge = np.lexsort(keys)
    edges = (np.cumsum(run_starts(*(key[by_edge] for key in keys))) - 1)[inverse(by_edge)]
    mostly_descends = np.bincount(edges, np.where(descends, 1, -1)) > 0
    (kept,), _ = comm.exchange([descends == mostly_descends[edges]], receiving)
    return kept[inverse(order)]


def _shifts(runs: list[EdgeRun], lengths: list[int], comm: Comm) -> tuple[np.ndarray, int]:
    """How much later each of this rank's runs starts among all ranks' than among its own; and the total."""
    own = [(run.key, length) for run, length in zip(runs, lengths, strict=True)]
    everyones = sorted(
        (list(key), rank, index, rows)
        for rank, theirs in enumerate(comm.allgather_json(own))
        for index, (key, rows) in enumerate(theirs)
    )
    firsts, total = [0] * len(runs), 0
    for _, rank, index, rows in everyones:
        if rank == comm.rank:
            firsts[index] = total
        total += rows
    return np.array(firsts, np.int64) - offsets_of(lengths)[:-1], total


def input_rows_of(share: Share, runs: list[EdgeRun], comm: Comm) -> np.ndarray | None:
    """Each edge's row in the whole input, or None if no rank has skipped one. Collective."""
    if not comm.any(share.input_rows is not None):
        return None
    own = np.arange(len(share.sources)) if share.input_rows is None else share.input_rows
    shifts, _ = _shifts(runs, [run.rows + run.skipped for run in runs], comm)
    return own + np.repeat(shifts, [run.rows for run in runs])


def _order_edges(rows: InputRows, comm: Comm) -> None:
    """Give each rank an even run of the edges, in the input's order."""
    lengths = [run.rows for run in rows.runs]
    shifts, total = _shifts(rows.runs, lengths, comm)
    if comm.size == 1 and not shifts.any():
        return
    bounds = np.array([total * rank // comm.size for rank in range(comm.size + 1)])
    numbers = np.arange(len(rows.sources)) + np.repeat(shifts, lengths)
    order, counts = by_rank(np.searchsorted(bounds, numbers, "right") - 1, comm.size)
    (numbers,), _ = comm.exchange([numbers[order]], counts)
    places = inverse(numbers - bounds[comm.rank])
    rows.sources, rows.targets, rows.labels = (
        comm.exchange([array[order]], counts)[0][0][places]
        for array in (rows.sources, rows.targets, rows.labels)
    )
    if rows.input_rows is not None:
        rows.input_rows = comm.exchange([rows.input_rows[order]], counts)[0][0][places]
    for name, values in rows.edge_columns.items():
        rows.edge_columns[name] = exchange_array(values.take(order), counts, comm)[0].take(places)


def _one_row_each(indices: np.ndarray, rows: np.ndarray, size: int) -> pa.Array:
    """For each of `size` vertices, one of the `rows` whose entry in `indices` it is, or null."""
    chosen = np.full(size, -1, np.int64)
    chosen[indices[rows]] = rows
    return pa.array(chosen, mask=chosen < 0)


def _merged(name: str, values: pa.Array, indices: np.ndarray, directory: IdDirectory) -> pa.Array:
    """Where vertices have several rows, those that give a value must give the same."""
    rows = np.flatnonzero(pc.is_valid(values).to_numpy(zero_copy_only=False))
    merged = values.take(_one_row_each(indices, rows, len(directory.ids)))
    words = value_words(values)[rows]
    if len(torn := rows[words != value_words(merged)[indices[rows]]]):
        index = indices[torn[0]]
        both = " and ".join(sorted(repr(value.as_py()) for value in (values[torn[0]], merged[index])))
        raise InputError(f"vertex {directory.ids[index].as_py()!r} has two values of {name!r}, {both}")
    return merged


def _place_vertices(rows: InputRows, directory: IdDirectory) -> int:
    """Put the vertices' values beside their ids. Returns how many vertices have no row."""
    comm, size, columns = directory.comm, len(directory.ids), rows.vertex_columns
    indices = rows.vertices // comm.size
    if comm.size > 1:
        order, counts = by_rank(rows.vertices % comm.size, comm.size)
        (indices,), _ = comm.exchange([indices[order]], counts)
        for name, values in columns.items():
            columns[name] = exchange_array(values.take(order), counts, comm)[0]
    chosen = _one_row_each(indices, np.arange(len(indices)), size)
    repeated = size - chosen.null_count < len(indices)
    with comm.agreed():
        for name, values in columns.items():
            columns[name] = _merged(name, values, indices, directory) if repeated else values.take(chosen)
    return comm.sum(chosen.null_count)


def keep_rows(rows: InputRows, directory: IdDirectory, notes: list[str]) -> Attributes:
    """From rows whose ids have become positions. Collective."""
    _order_edges(rows, directory.comm)
    if rows.vertex_columns and (absent := _place_vertices(rows, directory)):
        notes.append(f"vertices without a row among the nodes, whose attributes are null: {absent:,}")
    labels = np.require(rows.labels, np.int32, ["C", "W"])
    columns = rows.vertex_columns, rows.edge_columns
    return Attributes(*columns, rows.sources, rows.targets, labels, rows.input_rows, rows.readings)
