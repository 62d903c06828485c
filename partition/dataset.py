"""A loaded graph: this rank's partition, and what turns its numbers back into the user's ids and labels."""

import bisect
import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.backends.threads import blocks
from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import expand, mix, occurrences
from gpm.partition.attributes import EDGE_FIELDS, VERTEX_FIELDS, Attributes, with_columns
from gpm.partition.comm import Comm
from gpm.partition.csr import Partition
from gpm.partition.ids import IdDirectory, fetch_by_position, fetch_joined, value_words
from gpm.partition.tables import offsets_of

# The arcs between two vertices, as seen from the first: each (direction, edge label index or -1),
# where 1 is out, -1 is in and 0 is undirected.
ArcSet = tuple[tuple[int, int], ...]
PLAIN: ArcSet = ((0, -1),)


@dataclass
class LoadReport:
    """What loading dropped, merged or found odd. The same on every rank."""

    edges_read: int = 0
    loops_dropped: int = 0
    repeats_merged: int = 0
    unlabelled_vertices: int = 0
    unmatched_labels: int = 0  # distinct ids of the label file that are not in the graph
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    repeats_kept: int = 0  # in place of `repeats_merged`, where the edges are kept row by row


class Layout(NamedTuple):
    """How the input's columns were taken, which holds for the edges that are added later."""

    source: Any = None
    target: Any = None
    edge_label: Any = None
    id_column: Any = None
    label_column: Any = None
    nulls: Sequence[str] = ()
    left_out: Sequence[str] = ()  # the columns that were not kept
    next_row: int = 0  # no later edge has a lower number
    target_first: bool = False  # its column stood before the source's


def rows_of(offsets: np.ndarray, block: slice) -> np.ndarray:
    """The row of each slot in a range of slots."""
    first, stop = bisect.bisect_right(offsets, block.start) - 1, bisect.bisect_left(offsets, block.stop)
    return np.repeat(np.arange(first, stop), np.diff(offsets[first : stop + 1].clip(block.start, block.stop)))


@dataclass(eq=False)
class Dataset:
    """Positions number the vertices by (label, degree, id), whatever the ranks and the input's order."""

    partition: Partition  # its back end also runs conditions, builds joins' tables and groups
    directory: IdDirectory
    vertices: int
    edges: int  # an undirected edge counts once; parallel edges with different labels each count
    slots: int  # on all ranks
    max_degree: int  # a degree is the number of distinct neighbours
    directed: bool
    label_names: list[str | None]  # None, last, stands for no label
    label_starts: np.ndarray  # int64[labels + 1]: each label's first position
    label_slots: np.ndarray  # int64[labels]: the sum of each label's degrees
    edge_label_names: list[str]
    arc_sets: list[ArcSet]  # by code
    report: LoadReport
    inputs: tuple[str, ...] = ()  # the files that it was loaded from, which no output may replace
    attributes: Attributes | None = None  # unless the user asked for none
    # By entry of `label_names` that stands for several labels, and is those joined by `;`: the labels.
    several_labels: dict[int, tuple[str, ...]] = field(default_factory=dict)
    unkept_columns: tuple[str, ...] = ()  # that the input is known to have, and `attributes` has not
    label_attributes: tuple[Any, Any] = (None, None)  # of another library's graph: those that gave the labels
    layout: Layout | None = None  # unless it is from a store that does not say

    @property
    def comm(self) -> Comm:
        return self.partition.comm

    @property
    def backend(self) -> Backend:
        return self.partition.backend

    def on_host(self) -> "Dataset":
        """For what writes all of it out. A copy, if it is on a device."""
        if not self.backend.on_device:
            return self
        with self.backend.active():
            return replace(
                self,
                partition=self.partition.on(HOST),
                directory=IdDirectory(self.directory.host_ids, self.comm),
                attributes=self.attributes and self.attributes.on_host(),
            )

    @cached_property
    def rows(self) -> Attributes:
        """With the edges' ends and labels on the back end. A graph that kept no rows has one for each arc."""
        backend, xp = self.backend, self.backend.xp
        if (kept := self.attributes) is not None:
            sources, targets, labels = map(backend.asarray, (kept.sources, kept.targets, kept.labels))
            return replace(kept, sources=sources, targets=targets, labels=labels)
        _, neighbours, codes = self.partition.rows
        rows = xp.repeat(xp.arange(self.partition.size), self.partition.degrees())
        slots = xp.flatnonzero(rows < neighbours)
        pairs, arcs = self.expand_arcs(
            codes[slots] if len(codes) else xp.zeros(len(slots), np.int32), backend
        )
        low, high = (
            self.partition.addresses[end[slots[pairs]]] >> POSITION_SHIFT for end in (rows, neighbours)
        )
        sources, targets, labels = self.arc_columns([low, high, arcs], backend)
        return Attributes({}, {}, sources, targets, labels)

    @property
    def row_label_names(self) -> list[str]:
        return [*self.edge_label_names, *(self.attributes.loop_labels if self.attributes else ())]

    def may_repeat(self, labels: frozenset[str] | None, directed: bool) -> bool:
        """Whether two vertices may have several rows with these labels; if `directed`, in one direction."""
        fits = [labels is None or name in labels for name in (*self.edge_label_names, None)]
        ways = ([way * directed for way, label in arcs if fits[label]] for arcs in self.arc_sets)
        return self.report.repeats_kept > 0 or any(len(set(own)) < len(own) for own in ways)

    @cached_property
    def arc_starts(self) -> np.ndarray:
        """int64[codes + 1]: where each code's arcs begin in `arcs`."""
        return offsets_of([len(arcs) for arcs in self.arc_sets])

    @cached_property
    def arcs(self) -> np.ndarray:
        """int64[flattened arcs, 2]: direction and edge label index of the arcs of all codes."""
        return np.array([arc for arcs in self.arc_sets for arc in arcs], np.int64).reshape(-1, 2)

    @cached_property
    def arcs_by_label(self) -> dict[str, np.ndarray]:
        """The flattened arcs with each edge label."""
        order = np.argsort(self.arcs[:, 1], kind="stable")
        starts = np.searchsorted(self.arcs[order, 1], np.arange(len(self.edge_label_names) + 1))
        return {name: order[starts[i] : starts[i + 1]] for i, name in enumerate(self.edge_label_names)}

    @cached_property
    def code_of_arc(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.arc_sets)), np.diff(self.arc_starts))

    @cached_property
    def code_slots(self) -> np.ndarray:
        """int64[codes]: how many slots have each, in a graph that stores codes. Collective at first use."""
        counts = occurrences(self.partition.rows.codes, len(self.arc_sets), self.backend)
        return self.comm.allreduce(self.backend.download(counts))

    @cached_property
    def _label_texts(self) -> tuple[pa.Array, pa.Array]:
        return pa.array(self.label_names, pa.string()), pa.array([*self.edge_label_names, None], pa.string())

    def vertex_labels(self, positions: np.ndarray) -> pa.Array:
        return self._label_texts[0].take(np.searchsorted(self.label_starts, positions, "right") - 1)

    def labels_of(self, index: int) -> tuple[str, ...]:
        """The labels that an entry of `label_names` stands for."""
        name = self.label_names[index]
        return self.several_labels.get(index, () if name is None else (name,))

    def vertex_values(self, name: str, positions: np.ndarray) -> pa.Array:
        """A kept column at any positions. Collective."""
        assert self.attributes is not None
        return fetch_by_position(self.attributes.vertex_columns[name], positions, self.comm)

    def edge_values(self, name: str, numbers: np.ndarray) -> pa.Array:
        """A kept column for any edges, by their numbers. Collective."""
        assert self.attributes is not None
        return fetch_joined(self.attributes.edge_columns[name], np.asarray(numbers, np.int64), self.comm)

    def input_rows(self, numbers: np.ndarray) -> pa.Array:
        """The rows of the input that any edges came from, counting those that were skipped. Collective."""
        if self.attributes is None or self.attributes.input_rows is None:
            return pa.array(numbers, pa.int64())
        return fetch_joined(pa.array(self.attributes.input_rows), np.asarray(numbers, np.int64), self.comm)

    def expand_arcs(self, codes: Array, backend: Backend = HOST) -> tuple[Array, Array]:
        """For each arc of each code: the index into `codes`, and the flattened arc."""
        return expand(backend.upload(self.arc_starts), codes, backend)

    def arc_columns(self, arcs: Sequence[Array], backend: Backend) -> list[Array]:
        """From the ends of slots and flattened arcs, the sources, targets and labels of those arcs."""
        sources, targets, flat = map(backend.asarray, arcs)
        directions, labels = (backend.upload(column)[flat] for column in self.arcs.T.astype(np.int32))
        if not self.directed:
            return [sources, targets, labels]
        inward, where = directions < 0, backend.xp.where
        return [where(inward, targets, sources), where(inward, sources, targets), labels]

    def ends_table(self, sources: pa.Array, targets: pa.Array, labels: np.ndarray) -> pa.Table:
        """(source, target[, label]), from ids and the indices of edge labels."""
        columns, names = {"source": sources, "target": targets}, self._label_texts[1]
        if self.edge_label_names:
            columns["label"] = names.take(labels % len(names))
        return pa.table(columns)

    def _pairs(self, block: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions and codes of those slots in a range that ascend: over all ranks, one per pair."""
        offsets, neighbours, codes = self.partition.rows
        rows, addresses = rows_of(offsets, block), self.partition.addresses
        ascending = rows < neighbours[block]
        sources, targets = (addresses[end[ascending]] >> POSITION_SHIFT for end in (rows, neighbours[block]))
        return sources, targets, codes[block][ascending] if len(codes) else codes

    def tables(self) -> tuple[pa.Table, pa.Table]:
        """This rank's share of the vertices and of the edges. Collective."""
        if self.backend.on_device:
            return self.on_host().tables()
        positions, kept, lookup = self.directory.positions, self.attributes, self.directory.lookup
        vertices = pa.table({"id": lookup(positions), "label": self.vertex_labels(positions)})
        if kept is None:
            *ends, codes = self._pairs(slice(0, self.partition.slots))
            slots, arcs = self.expand_arcs(codes if len(codes) else np.zeros(len(ends[0]), np.int32))
            sources, targets, labels = self.arc_columns([ends[0][slots], ends[1][slots], arcs], HOST)
            return vertices, self.ends_table(lookup(sources), lookup(targets), labels)
        edges = self.ends_table(lookup(kept.sources), lookup(kept.targets), kept.labels)
        rows, no_loop = with_columns(edges, kept.edge_columns, EDGE_FIELDS), kept.sources != kept.targets
        return with_columns(vertices, kept.vertex_columns, VERTEX_FIELDS), rows.filter(pa.array(no_loop))

    def fingerprint(self) -> str:
        """A hash of the ids, labels, arcs and numbering, the same on any number of ranks. Collective."""
        return self._fingerprint

    @cached_property
    def _fingerprint(self) -> str:
        if self.backend.on_device:
            return self.on_host().fingerprint()
        # Sums of hashes do not depend on which rank holds what.
        sums = np.zeros(2, np.uint64)
        sums[0] = mix(mix(self.directory.positions) ^ self.directory.words).sum()
        for block in blocks(self.partition.slots, HOST.block):
            sources, targets, codes = self._pairs(block)
            words = mix(mix(sources) ^ targets.view(np.uint64))
            sums[1:] += (mix(words ^ codes.astype(np.uint64)) if len(codes) else words).sum()
        facts = [
            self.comm.allgather(sums).reshape(-1, 2).sum(axis=0).tolist(),
            [self.vertices, self.edges, self.directed, self.directory.textual],
            [self.label_names, self.label_starts.tolist(), self.edge_label_names, self.arc_sets],
        ]
        if self.several_labels:
            facts.append(sorted(self.several_labels.items()))
        return _digest(facts)

    def attributes_fingerprint(self, vertex_names: Iterable[str], edge_names: Iterable[str]) -> str:
        """A hash of the edges' rows and of these columns, the same on any number of ranks. Collective."""
        kept, comm = self.on_host().attributes, self.comm
        if kept is None:
            return _digest(None)
        first = offsets_of(comm.allgather(np.array([len(kept.sources)], np.int64)))[comm.rank]
        numbers, positions = mix(first + np.arange(len(kept.sources))), mix(self.directory.positions)
        labels = np.where(
            kept.labels < len(self.edge_label_names), kept.labels, -1
        )  # no pattern sees a loop's
        sums = [mix(numbers ^ mix(array)).sum() for array in (kept.sources, kept.targets, labels)]
        schema = []
        for element, places, columns, names in (
            ("vertex", positions, kept.vertex_columns, vertex_names),
            ("edge", numbers, kept.edge_columns, edge_names),
        ):
            for name in sorted(set(names)):
                schema.append([element, name, str(columns[name].type)])
                sums.append(mix(places ^ value_words(columns[name])).sum())
        totals = comm.allgather(np.array(sums, np.uint64)).reshape(comm.size, -1).sum(axis=0)
        return _digest([schema, totals.tolist()])


def _digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]
