"""Several labels on a vertex. Each set of labels is one class of vertices, as a single label is."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.partition.arrays.basics import run_starts
from gpm.partition.arrays.vectors import arrow_of
from gpm.partition.comm import Comm
from gpm.partition.loading.columns import TEXT, label_indices, natural_order
from gpm.partition.loading.share import Column
from gpm.partition.tables import from_buffers, offsets_of

LABEL_LISTS = pa.large_list(TEXT)


class Classes(NamedTuple):
    names: list[str]
    indices: np.ndarray  # for each row, an index into `names` or -1
    several: dict[int, tuple[str, ...]]  # as `Dataset.several_labels`


def is_list(column: Column | None) -> bool:
    kinds = pa.ListType | pa.LargeListType | pa.FixedSizeListType
    return column is not None and isinstance(column.type, kinds)


def as_lists(labels: Column) -> pa.Array:
    """Any column of labels as `LABEL_LISTS`."""
    if is_list(labels):
        lengths, flat = pc.list_value_length(labels).fill_null(0).to_numpy(), pc.list_flatten(labels)
    else:
        lengths, flat = np.ones(len(labels), np.int64), arrow_of(labels)
    flat = flat.cast(TEXT)
    flat = flat.combine_chunks() if isinstance(flat, pa.ChunkedArray) else flat
    return pa.LargeListArray.from_arrays(offsets_of(lengths), flat)


def label_classes(column: Column | None, rows: int, comm: Comm) -> Classes:
    """As `label_indices`, where some rank has a list of labels on each row. Collective."""
    lists = as_lists(pa.nulls(rows) if column is None else column)
    singles, members = label_indices(lists.values, len(lists.values), comm)
    owners = np.repeat(np.arange(rows), np.diff(lists.offsets.to_numpy()))
    order = np.lexsort((members, owners))
    owners, members = owners[order], members[order].astype(np.int32)
    kept = run_starts([owners, members]) & (members >= 0)
    # A row's labels now lie side by side in their order, so Arrow can intern them as one string of bytes.
    bounds = offsets_of(np.bincount(owners[kept], minlength=rows)) * members.itemsize
    encoded = from_buffers(bounds, members[kept], pa.large_binary()).dictionary_encode()
    mine = [
        tuple(singles[i] for i in np.frombuffer(data, np.int32)) for data in encoded.dictionary.to_pylist()
    ]
    found = {tuple(labels) for some in comm.allgather_json(mine) for labels in some if labels}
    sets = sorted(found, key=lambda labels: (natural_order(";".join(labels)), len(labels), labels))
    index_of = {labels: index for index, labels in enumerate(sets)}
    indices = np.array([index_of.get(labels, -1) for labels in mine], np.int32)[encoded.indices.to_numpy()]
    several = {index: labels for index, labels in enumerate(sets) if len(labels) > 1}
    return Classes([";".join(labels) for labels in sets], indices, several)
