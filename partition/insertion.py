"""Adds arcs to a graph that one rank has whole. Its vertices keep their positions, whatever their degrees."""

import dataclasses

import numpy as np

from gpm.cuda_kernels.csr import Rows
from gpm.cuda_kernels.inserting import copy_around, find_places
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.numbering import renumber
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.csr import Partition, offset_type
from gpm.partition.dataset import PLAIN, ArcSet, Dataset


def with_rows(dataset: Dataset, rows: Rows, **facts: object) -> Dataset:
    """The same vertices with other slots, and no attributes. Its `edges` are only its pairs."""
    graph = Partition(rows, dataset.partition.addresses, dataset.comm, dataset.backend)
    starts = graph.backend.download(graph.rows.offsets[graph.backend.upload(dataset.label_starts)])
    sizes = {"slots": graph.slots, "edges": graph.slots // 2, "label_slots": np.diff(starts).astype(np.int64)}
    return dataclasses.replace(dataset, partition=graph, attributes=None, **sizes, **facts)  # type: ignore[arg-type]


def _united(
    dataset: Dataset, old_codes: Array, more: Dataset, new_codes: Array
) -> tuple[Array, list[ArcSet], list[str]]:
    """The codes of the unions of two graphs' arcs, where -1 is none; and the sets and labels with those."""
    names = list(dict.fromkeys([*dataset.edge_label_names, *more.edge_label_names]))
    labels = [*map(names.index, more.edge_label_names), -1]
    code_of, backend = {arcs: code for code, arcs in enumerate(dataset.arc_sets)}, dataset.backend
    pairs, (which,) = renumber([(old_codes + 1) * len(more.arc_sets) + new_codes], backend)
    codes = []
    for old, new in (divmod(pair, len(more.arc_sets)) for pair in pairs.tolist()):
        arcs = {(direction, labels[label]) for direction, label in more.arc_sets[new]}
        arcs.update(dataset.arc_sets[old - 1] if old else ())
        codes.append(code_of.setdefault(tuple(sorted(arcs)), len(code_of)))
    return backend.upload(np.array(codes, np.int32))[which], list(code_of), names


def with_slots(dataset: Dataset, more: Dataset, slots: Partition, positions: Array) -> Dataset:
    """With some `slots` of another graph, both of each pair, whose vertices have these positions here."""
    backend, xp, rows = dataset.backend, dataset.backend.xp, dataset.partition.rows
    sources, targets = xp.repeat(positions, slots.degrees()), positions[slots.rows.neighbours]
    order = stable_order([sources * dataset.vertices + targets], backend)
    sources, targets, places = sources[order], targets[order], xp.empty(len(order), np.int64)
    backend.launch(find_places, len(places), rows, sources, targets, places, cost=20)
    new, known = xp.flatnonzero(places >= 0), xp.flatnonzero(places < 0)
    size, arc_sets, names = len(rows.neighbours) + len(new), dataset.arc_sets, dataset.edge_label_names
    is_coded = arc_sets != [PLAIN] or more.arc_sets != [PLAIN]
    if is_coded and not len(rows.codes):
        rows = rows._replace(codes=xp.zeros(len(rows.neighbours), np.int32))
    out = Rows(
        xp.empty(len(rows.offsets), offset_type(size)),
        *(xp.empty(n, np.int32) for n in (size, size * is_coded)),
    )
    before = places[new]
    backend.launch(copy_around, len(new) + 1, rows, sources[new], before, out, cost=1 + size / (len(new) + 1))
    out.neighbours[before + xp.arange(len(new))] = targets[new]
    if is_coded:
        old_codes = xp.full(len(places), -1, np.int64)
        old_codes[known] = rows.codes[~places[known]]
        new_codes = slots.rows.codes[order] if len(slots.rows.codes) else 0
        codes, arc_sets, names = _united(dataset, old_codes, more, new_codes)
        # A slot moves up by the new ones before it, which in this order are the earlier pairs that are new.
        out.codes[xp.where(places < 0, ~places, places) + xp.cumsum(places >= 0) - (places >= 0)] = codes
    max_degree = dataset.max_degree + more.max_degree  # counts need only a bound
    return with_rows(dataset, out, arc_sets=arc_sets, edge_label_names=names, max_degree=max_degree)
