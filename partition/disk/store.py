"""The store: a graph on disk as one CSR part for each rank that wrote it. See docs/store.md.

On as many ranks as wrote it, each rank maps its own part. Otherwise each reads an even stripe of
the files, and the graph is assembled anew; the numbering does not depend on the ranks, so it stays.
"""

import contextlib
import dataclasses
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.backends.threads import blocks
from gpm.cuda_kernels.csr import POSITION_SHIFT, Rows
from gpm.cuda_kernels.errors import InputError
from gpm.partition.arrays.basics import expand, index_type
from gpm.partition.arrays.numbering import renumber
from gpm.partition.attributes import Wanted, wanted_by
from gpm.partition.comm import Comm
from gpm.partition.csr import Partition
from gpm.partition.dataset import Dataset, Layout, LoadReport, rows_of
from gpm.partition.disk.atomic import StrPath, atomic_folder, check_folder, writing
from gpm.partition.disk.columns import StoredAttributes, attribute_files, manifest_entry, version_for
from gpm.partition.disk.storefiles import (
    LABELS,
    MANIFEST,
    StoreFiles,
    holds_only_a_store,
    is_store,
    part_file,
    write_file,
    write_manifest,
)
from gpm.partition.ids import IdDirectory
from gpm.partition.loading.assemble import Labels, assemble
from gpm.partition.loading.columns import NO_IDS, TEXT
from gpm.partition.loading.labelsets import LABEL_LISTS
from gpm.partition.loading.share import EdgeRun, Share, VertexTable
from gpm.partition.loading.slots import addresses_of
from gpm.partition.tables import from_buffers, offsets_of, text_buffers

__all__ = ["check_store_path", "is_store", "open_store", "write_store"]

PIECE_SLOTS = 1 << 18
_COUNTS = ("vertices", "edges", "slots", "max_degree")


def check_store_path(path: StrPath, comm: Comm) -> None:
    """Refuse, before a graph is read, a path that `write_store` would refuse. Collective."""
    check_folder(path, comm, holds_only_a_store, "a store")


def write_store(dataset: Dataset, path: StrPath) -> None:
    """Write a store, which appears whole or not at all. It replaces only a store. Collective."""
    dataset = dataset.on_host()
    comm, partition = dataset.comm, dataset.partition
    coded = dataset.directed or bool(dataset.edge_label_names)
    fields = {
        "parts": comm.size,
        **{count: getattr(dataset, count) for count in _COUNTS},
        "directed": dataset.directed,
        "text_ids": dataset.directory.textual,
        "position_bytes": 4 if dataset.vertices <= 1 << 32 else 8,
        "code_bytes": np.min_scalar_type(len(dataset.arc_sets) - 1).itemsize if coded else 0,
        "edge_labels": dataset.edge_label_names,
        "arc_sets": dataset.arc_sets,
        "hubs": (partition.addresses[partition.hubs] >> POSITION_SHIFT).tolist(),
        "report": dataclasses.asdict(dataset.report),
    }
    if dataset.layout is not None:
        fields["layout"] = dataset.layout._asdict()
    version = 2 if dataset.several_labels else 1
    if dataset.attributes is not None:
        fields["attributes"], version = (
            manifest_entry(dataset.attributes, comm),
            version_for(dataset.attributes),
        )
    if version == 1:
        del fields["report"]["repeats_kept"]
    with atomic_folder(path, comm, holds_only_a_store, "a store") as folder:
        comm.require_same(
            folder.is_dir(), f"cannot write {path}: rank {{rank}} does not share the folder with rank 0"
        )
        with writing(path, comm):
            entries = {name: write_file(folder / name, pieces) for name, pieces in _contents(dataset, fields)}
        files = {name: entry for some in comm.allgather_json(entries) for name, entry in some.items()}
        with writing(path, comm):
            if comm.rank == 0:
                write_manifest(folder, version, {**fields, "files": files})


def _contents(dataset: Dataset, fields: dict[str, Any]) -> Iterator[tuple[str, Iterable[np.ndarray]]]:
    """This rank's files."""
    partition, part = dataset.partition, dataset.comm.rank
    offsets, neighbours, codes = partition.rows
    positions = (partition.addresses >> POSITION_SHIFT).astype(f"<u{fields['position_bytes']}")
    rows = np.flatnonzero(np.diff(offsets))
    spans = list(blocks(partition.slots, PIECE_SLOTS))
    yield part_file(part, "rows"), [positions[rows]]
    yield part_file(part, "offsets"), [some.astype("<i8") for some in (offsets[rows], offsets[-1:])]
    yield part_file(part, "neighbours"), (positions.take(neighbours[span]) for span in spans)
    if fields["code_bytes"]:
        yield part_file(part, "codes"), (codes[span].astype(f"<u{fields['code_bytes']}") for span in spans)
    ids = dataset.directory.host_ids
    arrays = text_buffers(ids) if dataset.directory.textual else [ids.to_numpy()]
    yield from (
        (part_file(part, kind), [array]) for kind, array in zip(("ids", "text"), arrays, strict=False)
    )
    if dataset.attributes is not None:
        yield from attribute_files(dataset.attributes, part, positions.dtype.str)
    if part == 0:
        starts, slots = dataset.label_starts.tolist(), dataset.label_slots.tolist()
        labels = {"names": dataset.label_names, "starts": starts, "slots": slots}
        several = {"several": sorted(dataset.several_labels.items())} if dataset.several_labels else {}
        text = json.dumps(labels | several) + "\n"
        yield LABELS, [np.frombuffer(text.encode(), np.uint8)]


@contextlib.contextmanager
def _reading(path: StrPath, comm: Comm) -> Iterator[None]:
    with comm.agreed():
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot read store {path}: {error.strerror or error}") from error
        except (LookupError, TypeError, ValueError) as error:  # only if the checksums were made to fit
            raise InputError(f"store {path} is damaged: its files do not fit {MANIFEST}") from error


def open_store(
    path: StrPath,
    comm: Comm,
    threads: int,
    *,
    labels: Labels = None,
    directed: bool | None = None,
    hub_degree: int | None = None,
    attributes: Any = None,
) -> Dataset:
    """The graph in a store, on any number of ranks. The store is never changed. Collective.

    `labels` and `hub_degree` are those of `assemble`. `directed=False` ignores the direction of arcs.
    `attributes` is as for `gpm.load`, and by default keeps all that the store holds.
    """
    with _reading(path, comm):
        store = _Store(path, threads)
        store.choose(attributes)
        if directed and not store.directed:
            raise InputError(f"store {path} is undirected: build it again with --directed")
    comm.require_same(  # it lists the checksums of all the files
        store.manifest["checksum"], f"store {path}: rank {{rank}} sees another store there than rank 0"
    )
    directed = store.directed and directed is not False
    as_written = labels is None and directed == store.directed and (hub_degree is None or comm.size == 1)
    if comm.any(not as_written or store.parts != comm.size):
        dataset = _reassemble(store, comm, labels, directed, hub_degree)
    else:
        dataset = _as_written(store, comm)
    dataset.report.warnings += store.doubts
    dataset.unkept_columns = store.unkept
    if stored := store.manifest.get("layout"):
        dataset.layout = Layout(**stored)._replace(left_out=[*stored["left_out"], *store.unkept])
    return dataset


def _as_written(store: "_Store", comm: Comm) -> Dataset:
    with _reading(store.path, comm):
        directory = IdDirectory(store.ids(comm.rank, slice(0, store.owned(comm.rank))), comm)
        kept = None
        if store.attributes is not None:
            whole = slice(0, store.owned(comm.rank)), slice(0, store.attributes.rows[comm.rank])
            kept = store.attributes.read(*([(comm.rank, span)] for span in whole))
        return Dataset(
            store.partition(comm),
            directory,
            **{count: store.manifest[count] for count in _COUNTS},
            directed=store.directed,
            label_names=store.label_names,
            label_starts=store.label_starts,
            label_slots=store.label_slots,
            edge_label_names=store.edge_label_names,
            arc_sets=store.arc_sets,
            report=store.report,
            attributes=kept,
            several_labels=store.several_labels,
        )


class _Store(StoreFiles):
    """What the files mean."""

    def __init__(self, path: StrPath, threads: int) -> None:
        super().__init__(path, threads)
        self.host = CpuBackend(threads)
        manifest, labels = self.manifest, json.loads(self.read(LABELS, np.uint8).tobytes())
        self.parts, self.vertices, self.directed = (
            manifest[key] for key in ("parts", "vertices", "directed")
        )
        self.position_type = np.dtype(f"<u{manifest['position_bytes']}")
        self.code_type = np.dtype(f"<u{manifest['code_bytes']}") if manifest["code_bytes"] else None
        self.edge_label_names = manifest["edge_labels"]
        self.arc_sets = [tuple((way, label) for way, label in arcs) for arcs in manifest["arc_sets"]]
        self.label_names = labels["names"]
        self.label_starts, self.label_slots = (np.array(labels[key], np.int64) for key in ("starts", "slots"))
        self.several_labels = {index: tuple(names) for index, names in labels.get("several", ())}
        self.attributes: StoredAttributes | None = None
        self.unkept: tuple[str, ...] = ()
        self.doubts: list[str] = []  # warnings about this opening
        self.report = LoadReport(**manifest["report"])
        if self.label_starts[len(self.label_names)] != self.vertices:
            raise self.damaged(LABELS, "does not cover the vertices")

    def choose(self, attributes: Any) -> None:
        """Decide which attributes to read."""
        wanted = Wanted() if attributes is None else wanted_by(attributes)
        entry, report = self.manifest.get("attributes"), self.report
        names = list(dict.fromkeys(entry["edge"] + entry["vertex"])) if entry else []
        self.unkept = tuple(name for name in names if wanted is None or not wanted.keeps(name))
        if wanted is None:
            report.repeats_merged, report.repeats_kept = report.repeats_merged + report.repeats_kept, 0
            return
        wanted.check(names)
        if entry:
            self.attributes = StoredAttributes(self, wanted)
        elif attributes is not None and report.repeats_merged:
            self.doubts.append(
                f"store {self.path} was built without attributes, so its repeated edges are merged"
            )

    def owned(self, part: int) -> int:
        return len(range(part, self.vertices, self.parts))

    def ids(self, part: int, span: slice) -> pa.Array:
        if not self.manifest["text_ids"]:
            return pa.array(self.read(part_file(part, "ids"), "<i8", span))
        offsets = self.offsets(part_file(part, "ids"), slice(span.start, span.stop + 1))
        data = self.read(part_file(part, "text"), np.uint8, slice(int(offsets[0]), int(offsets[-1])))
        texts = from_buffers(offsets - offsets[0], data, TEXT)
        texts.validate(full=True)
        return texts

    def positions(self, part: int, kind: str, span: slice = slice(None)) -> np.ndarray:
        positions = self.read(part_file(part, kind), self.position_type, span, below=self.vertices)
        return positions.view(np.int64) if positions.itemsize == 8 else positions

    def codes(self, part: int, span: slice) -> np.ndarray:
        if self.code_type is None:
            return np.empty(0, np.int32)
        return self.read(part_file(part, "codes"), self.code_type, span, len(self.arc_sets)).astype(np.int32)

    def partition(self, comm: Comm) -> Partition:
        """This rank's own part."""
        part, hubs = comm.rank, np.array(self.manifest["hubs"], np.int64)
        rows, neighbours = self.positions(part, "rows"), self.positions(part, "neighbours")
        starts = self.offsets(part_file(part, "offsets"))
        if starts[0] != 0 or starts[-1] != len(neighbours) or (rows[1:] <= rows[:-1]).any():
            raise self.damaged(part_file(part, "offsets"), "does not fit the other files")
        codes = self.codes(part, slice(0, len(neighbours)))
        positions = np.arange(part, self.vertices, self.parts)
        if self.parts > 1:
            positions, (neighbours, rows, _, _) = renumber([neighbours, rows, positions, hubs], self.host)
        offsets = np.zeros(len(positions) + 1, np.int64)
        offsets[1:][rows] = np.diff(starts)
        csr = Rows(np.cumsum(offsets, out=offsets), neighbours.view(np.int32), codes)
        return Partition(csr, addresses_of(positions, hubs, self.parts), comm, self.host)

    def slot_counts(self) -> list[int]:
        entries = (self.manifest["files"][part_file(part, "neighbours")] for part in range(self.parts))
        return [entry["bytes"] // self.position_type.itemsize for entry in entries]

    def pairs(self, part: int, span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions and codes of half the slots in a range: over the whole store, one per pair."""
        name = part_file(part, "offsets")
        first, last = np.searchsorted(self.unverified(name, "<i8"), [span.start, span.stop - 1], "right")
        offsets = self.offsets(name, slice(int(first) - 1, int(last) + 1))
        if not offsets[0] <= span.start < span.stop <= offsets[-1]:
            raise self.damaged(name, "does not fit the other files")
        sources = self.positions(part, "rows", slice(int(first) - 1, int(last)))[rows_of(offsets, span)]
        targets, codes = self.positions(part, "neighbours", span), self.codes(part, span)
        # Keeping the slots that ascend would leave nothing to the ranks that read the last rows.
        keep = np.flatnonzero((sources < targets) ^ ((sources ^ targets) & 1).astype(np.bool_))
        return sources[keep], targets[keep], codes[keep] if len(codes) else codes


def _stripe(lengths: list[int], comm: Comm) -> Iterator[tuple[int, slice]]:
    """This rank's even share of parts laid end to end, as (part, range)."""
    start, stop = (sum(lengths) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    for part, length in enumerate(lengths):
        if max(start, 0) < min(stop, length):
            yield part, slice(max(start, 0), min(stop, length))
        start, stop = start - length, stop - length


def _vertex_stripe(store: _Store, comm: Comm) -> tuple[list[tuple[int, slice]], np.ndarray]:
    """The vertices that this rank reads, and their positions."""
    stripe = list(_stripe([store.owned(part) for part in range(store.parts)], comm))
    positions = [np.arange(span.start, span.stop) * store.parts + part for part, span in stripe]
    return stripe, np.concatenate([np.empty(0, np.int64), *positions])


def _read_ids(store: _Store, stripe: list[tuple[int, slice]], comm: Comm) -> pa.Array:
    with _reading(store.path, comm):
        for name in list(store.manifest["files"])[comm.rank :: comm.size]:
            store.length(name, np.uint8)
        nothing = pa.array([], TEXT) if store.manifest["text_ids"] else NO_IDS
        return pa.concat_arrays([nothing, *(store.ids(part, span) for part, span in stripe)])


def _read_arcs(store: _Store, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """This rank's arcs: [2, n] positions of sources and targets, and label indices if there are any."""
    arcs = np.array([arc for arcs in store.arc_sets for arc in arcs], np.int32)
    starts = offsets_of([len(arcs) for arcs in store.arc_sets])
    ends: list[np.ndarray] = [np.empty((2, 0), index_type(0, store.vertices))]
    labels = [np.empty(0, np.int32)]
    with _reading(store.path, comm):
        for part, span in _stripe(store.slot_counts(), comm):
            for start in range(span.start, span.stop, PIECE_SLOTS):
                sources, targets, codes = store.pairs(part, slice(start, min(start + PIECE_SLOTS, span.stop)))
                piece = np.stack([sources, targets])
                if len(codes):
                    slots, flat = expand(starts, codes)
                    piece = np.where(arcs[flat, 0] < 0, piece[::-1, slots], piece[:, slots])
                    labels += [arcs[flat, 1]] if store.edge_label_names else []
                ends.append(piece)
    return np.concatenate(ends, axis=1), np.concatenate(labels)


def _read_share(store: _Store, comm: Comm, directed: bool) -> Share:
    stripe, own_positions = _vertex_stripe(store, comm)
    vertices = VertexTable(_read_ids(store, stripe, comm), _vertex_labels(store, own_positions))
    directory, kept = IdDirectory.collect(own_positions, vertices.ids, comm), None
    if store.attributes is None:
        ends, labels = _read_arcs(store, comm)
    else:  # the rows have all arcs, and their repeats and loops as well
        with _reading(store.path, comm):
            kept = store.attributes.read(stripe, list(_stripe(store.attributes.rows, comm)))
        ends, labels = np.stack([kept.sources, kept.targets]), kept.labels
    positions, (ends,) = renumber([ends], store.host, reuse=True)
    ids = directory.lookup(positions)
    if directory.textual:
        ids = ids.cast(TEXT).combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
        sources, targets = (pa.DictionaryArray.from_arrays(end.view(np.int32), ids) for end in ends)
    else:
        numbers = ids.to_numpy()
        ids = pa.array(numbers.astype(index_type(numbers.min(initial=0), numbers.max(initial=0))))
        sources, targets = (ids.take(end) for end in ends)
    names = [*store.edge_label_names, *(kept.loop_labels if kept else ())]
    edge_labels = _named(labels + 1, [None, *names]) if names else None
    share = Share(sources, targets, edge_labels, vertices, directed, notes=store.report.notes)
    if kept is not None:
        share.wanted, share.runs, share.readings = Wanted(), [EdgeRun((), len(sources))], kept.readings
        # The store counts rows from the input's first, and a share from its own.
        before = offsets_of(comm.allgather(np.array([len(sources)], np.int64)))[comm.rank]
        share.input_rows = None if kept.input_rows is None else kept.input_rows - before
        share.columns = {name: [values] for name, values in kept.edge_columns.items()}
        vertices.columns = {name: [values] for name, values in kept.vertex_columns.items()}
    return share


def _vertex_labels(store: _Store, positions: np.ndarray) -> pa.Array:
    indices = np.searchsorted(store.label_starts, positions, "right") - 1
    if not store.several_labels:
        return _named(indices, store.label_names)
    lists = [store.several_labels.get(index, [name]) for index, name in enumerate(store.label_names)]
    return pa.array(lists, LABEL_LISTS).take(indices)


def _named(indices: np.ndarray, names: list[str | None]) -> pa.Array:
    return pa.DictionaryArray.from_arrays(indices.astype(np.int32, copy=False), pa.array(names, pa.string()))


def _reassemble(store: _Store, comm: Comm, labels: Labels, directed: bool, hub_degree: int | None) -> Dataset:
    share = _read_share(store, comm, directed)
    dataset = assemble(share, comm, store.host, labels=labels, hub_degree=hub_degree)
    built = store.report
    dataset.report = dataclasses.replace(
        built if labels is None else dataset.report,
        edges_read=built.edges_read,
        loops_dropped=built.loops_dropped,
        repeats_merged=built.repeats_merged + dataset.report.repeats_merged,
        repeats_kept=dataset.report.repeats_kept,
    )
    return dataset
