"""The graphs of a suite: loaded for gpm, and converted once for each peer."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import gpm
from benchlib.suite import Entry
from gpm.api.graph import engine_of
from gpm.samples import selftest


class Plain(NamedTuple):
    """An undirected graph whose vertices and labels are numbered from 0."""

    edges: np.ndarray  # (edges, 2), each edge once
    labels: np.ndarray  # per vertex, an index into label_names
    label_names: list[str]

    @classmethod
    def from_arrow(cls, vertices: pa.Table, edges: pa.Table) -> Plain:
        # By id, so that a peer sees the order of the file and not gpm's layout.
        vertices = vertices.sort_by("id")
        ids = vertices["id"].combine_chunks()
        ends = np.column_stack([pc.index_in(edges[end], ids).to_numpy() for end in ("source", "target")])
        labels = (
            vertices["label"] if "label" in vertices.column_names else pa.chunked_array([pa.nulls(len(ids))])
        )
        coded = labels.cast(pa.string()).fill_null("").combine_chunks().dictionary_encode()
        return cls(ends, coded.indices.to_numpy(), coded.dictionary.to_pylist())

    def degrees(self) -> np.ndarray:
        return np.bincount(self.edges.ravel(), minlength=len(self.labels))


def load_kernels(graph: gpm.Graph) -> None:
    """Start-up is not query time: run tiny cases that reach every kernel."""
    for _ in selftest.answers(engine_of(graph).backend, engine_of(graph).comm, 30):
        pass


class Graphs:
    """Holds one graph at a time, so a run's memory is that of its largest."""

    def __init__(self, data: Path, work: Path, threads: int | None, backend: str = "cpu") -> None:
        self.data, self.work = data, work
        self.placing: dict[str, Any] = {"threads": threads, "backend": backend}
        self._held: dict[Any, gpm.Graph] = {}

    def load(self, entry: Entry) -> gpm.Graph:
        if entry.source not in self._held:
            self._held.clear()
            self._held[entry.source] = self._open(entry)
            load_kernels(self._held[entry.source])
        return self._held[entry.source]

    def _open(self, entry: Entry) -> gpm.Graph:
        path = self.data / entry.graph
        if entry.rmat:
            saved = [self.work / f"{entry.graph}{suffix}" for suffix in (".npz", ".graph")]
            path = next(filter(Path.exists, saved), saved[0])
            if not path.exists():
                parameters, scale = entry.rmat
                graph = gpm.generate_rmat(scale, parameters=parameters, seed=0, **self.placing)
                if graph.ranks == 1:
                    _publish(path, lambda draft: _save_rmat(draft, graph))
                return graph
        labels = self.data / entry.label_file if entry.label_file else entry.labels
        return gpm.load(path, labels=labels, label_column=entry.label_column, directed=False, **self.placing)

    def converted(self, entry: Entry, form: str, write: Callable[[Path, Plain], None]) -> Path:
        """The folder that `write` fills from the graph, made anew when a source file changes."""
        files = [(self.data / name).stat() for name in entry.files()]
        identity = repr([entry.source, [(file.st_size, file.st_mtime_ns) for file in files]])
        digest = hashlib.sha256(identity.encode()).hexdigest()[:8]
        folder = self.work / form / f"{Path(entry.graph).stem}-{digest}"

        def fill(draft: Path) -> None:
            draft.mkdir()
            write(draft, Plain.from_arrow(*self.load(entry).to_arrow()))

        if not folder.exists():
            _publish(folder, fill)
        return folder


def _publish(path: Path, make: Callable[[Path], None]) -> None:
    """An interrupted run must not leave half a graph for the next one to find."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        make(draft)
        draft.rename(path)


def _save_rmat(path: Path, graph: gpm.Graph) -> None:
    plain = Plain.from_arrow(*graph.to_arrow())
    np.savez(path, edges=plain.edges, node_labels=np.array(plain.label_names).astype(np.int32)[plain.labels])
