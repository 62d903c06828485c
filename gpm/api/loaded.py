"""The part of `Graph` that asks no question: how one is made, what it holds, and saving it."""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np
import pyarrow as pa

from gpm.api.placement import assembled, backend_for, place
from gpm.cuda_kernels.backends.backend import Backend
from gpm.engine.entry import Engine
from gpm.io.libraries import inbound
from gpm.io.libraries.frames import Nodes
from gpm.io.tables.cells import apply_hints
from gpm.partition.dataset import Dataset, LoadReport
from gpm.partition.disk.store import write_store
from gpm.partition.loading.columns import natural_order
from gpm.partition.loading.share import Share
from gpm.values.hints import Hints, hints_of
from gpm.wording import amount


class LoadedGraph:
    def __init__(self, dataset: Dataset, backend: Backend) -> None:
        self._engine = Engine(dataset, backend_for(dataset, backend))
        self._dataset, self._comm = self._engine.dataset, dataset.comm

    @classmethod
    def _from(
        cls,
        make: Callable[[Backend], Share],
        backend: str,
        threads: int | None,
        comm: Any,
        hints: Hints | None = None,
    ) -> Self:
        ranks, chosen = placement = place(backend, threads, comm)
        chosen.synchronize()  # the caller's own stream may still be filling the columns
        with chosen.active():
            with ranks.agreed():
                share = make(chosen)
            if hints:
                apply_hints(share, hints, ranks, chosen.threads)
        return cls(assembled(share, placement), chosen)

    @classmethod
    def from_edges(
        cls,
        sources: Any,
        targets: Any,
        labels: Any = None,
        edge_labels: Any = None,
        directed: bool = False,
        *,
        nodes: Any = None,
        id_column: Any = None,
        label_column: Any = None,
        attributes: Any = None,
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> Self:
        """From two columns of ids. `labels` maps ids to labels, or is a sequence indexed by id.

        `nodes` and `attributes` are as for `from_dataframe`; a dictionary of columns as `attributes` gives
        the edges those. Columns of CuPy and cuDF stay on the GPU. Under MPI the graph is the union of what
        the ranks pass.
        """
        vertices = Nodes(nodes, id_column, label_column)
        make = functools.partial(
            inbound.share_from_edges, sources, targets, labels, edge_labels, directed, vertices, attributes
        )
        return cls._from(make, backend, threads, comm)

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        label: str | None = None,
        edge_label: str | None = None,
        *,
        attributes: Any = None,
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> Self:
        """`label` and `edge_label` name the attributes that hold labels, and `attributes` others to keep."""
        return cls._from(
            lambda _: inbound.share_from_networkx(graph, label, edge_label, attributes),
            backend,
            threads,
            comm,
        )

    @classmethod
    def from_igraph(
        cls,
        graph: Any,
        label: str | None = None,
        edge_label: str | None = None,
        *,
        attributes: Any = None,
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> Self:
        return cls._from(
            lambda _: inbound.share_from_igraph(graph, label, edge_label, attributes), backend, threads, comm
        )

    @classmethod
    def from_scipy(
        cls,
        matrix: Any,
        labels: Any = None,
        directed: bool | None = None,
        *,
        attributes: Any = None,
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> Self:
        """From a square adjacency matrix; the ids are its row numbers, and the one attribute is `weight`."""
        return cls._from(
            lambda _: inbound.share_from_scipy(matrix, labels, directed, attributes), backend, threads, comm
        )

    @classmethod
    def from_dataframe(
        cls,
        frame: Any,
        source: Any = None,
        target: Any = None,
        edge_label: Any = None,
        labels: Any = None,
        directed: bool = False,
        *,
        skip_incomplete: bool = False,
        nodes: Any = None,
        id_column: Any = None,
        label_column: Any = None,
        attributes: Any = None,
        nulls: Iterable[str] | None = None,
        decimal: str | None = None,
        types: Mapping[str, Any] | None = None,
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> Self:
        """From a pandas, Polars, Arrow or cuDF table, or a dictionary of columns, with one edge a row.

        `nodes` is a table of vertices, or a list of such; `id_column` and `label_column` name its columns.
        `attributes=True` keeps all other columns of both tables, and a list keeps those. Either keeps
        repeated edges apart. A column keeps its type unless `types` gives it another, as for `gpm.load`.
        """
        arguments = frame, source, target, edge_label, labels, directed, skip_incomplete
        vertices = Nodes(nodes, id_column, label_column)
        make = functools.partial(inbound.share_from_dataframe, *arguments, vertices, attributes)
        return cls._from(make, backend, threads, comm, hints_of(nulls, decimal, types))

    @property
    def num_vertices(self) -> int:
        return self._dataset.vertices

    @property
    def num_edges(self) -> int:
        """An undirected edge counts once, and so does a repeated one."""
        return self._dataset.edges

    @property
    def directed(self) -> bool:
        return self._dataset.directed

    @property
    def labels(self) -> dict[str, int]:
        """How many vertices have each label."""
        dataset, counts = self._dataset, collections.Counter[str]()
        for index, size in enumerate(np.diff(dataset.label_starts).tolist()):
            for name in dataset.labels_of(index):
                counts[name] += size
        names = sorted(counts, key=natural_order) if dataset.several_labels else counts
        return {name: counts[name] for name in names}

    @property
    def edge_labels(self) -> list[str]:
        return list(self._dataset.edge_label_names)

    @property
    def vertex_attributes(self) -> dict[str, pa.DataType]:
        """The columns that were kept, and their types."""
        kept = self._dataset.attributes
        return {} if kept is None else {name: values.type for name, values in kept.vertex_columns.items()}

    @property
    def edge_attributes(self) -> dict[str, pa.DataType]:
        kept = self._dataset.attributes
        return {} if kept is None else {name: values.type for name, values in kept.edge_columns.items()}

    @property
    def report(self) -> LoadReport:
        """What loading dropped, merged or found odd."""
        return self._dataset.report

    @property
    def backend(self) -> str:
        return self._engine.backend.name

    @property
    def ranks(self) -> int:
        return self._comm.size

    @property
    def rank_index(self) -> int:
        """This process's MPI rank."""
        return self._comm.rank

    def __repr__(self) -> str:
        kind = "directed" if self.directed else "undirected"
        sizes = f"{self.num_vertices:,} vertices, {self.num_edges:,} edges, {len(self.labels):,} labels"
        return f"<Graph, {kind}: {sizes}; {self.backend} back end, {amount(self.ranks, 'rank')}>"

    def to_arrow(self) -> tuple[pa.Table, pa.Table]:
        """This rank's share of the vertices (id, label) and edges (source, target, and label if any).

        Where attributes were kept they follow, and the edges are the input's rows but for loops.
        """
        return self._dataset.tables()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a store, which `gpm.load` opens on any number of ranks. It replaces only another store."""
        write_store(self._dataset, path)
