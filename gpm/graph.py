"""The graph that users hold, and the questions that they ask of it."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from gpm import options
from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.errors import InputError, SearchTimeout
from gpm.engine.entry import Engine
from gpm.engine.executor import Search
from gpm.engine.query import Query
from gpm.engine.run import Expired, Run
from gpm.io.libraries import inbound
from gpm.io.patterns import as_pattern
from gpm.partition.dataset import Dataset, LoadReport
from gpm.partition.disk.store import write_store
from gpm.partition.loading.assemble import assemble
from gpm.partition.loading.share import Share
from gpm.pattern.model import Pattern
from gpm.placement import place
from gpm.results import Count, Solution, count_of, solution_of
from gpm.scenarios import census, exploration, ranking
from gpm.scenarios.incremental import Incremental
from gpm.wording import amount

PatternLike = Pattern | str | os.PathLike[str] | Any  # or a graph of NetworkX or igraph
Size = int | str | None


class Graph:
    """A labelled graph, ready to search. Make one with `gpm.load` or a `from_` method.

    >>> graph = Graph.from_edges([0, 1, 2, 2], [1, 2, 0, 3], labels=["gov", "org", "org", "edu"])
    >>> graph.count("(a:gov)--(b:org)--(c:org)--(a)")
    Count(matches=1, mappings=2, complete=True)

    Under MPI every call is collective. All queries take these options:

    induced      every graph edge among the matched vertices must fit a pattern edge
    memory       each rank's budget for search state, in bytes or as text such as "256M"
    consolidate  "never" keeps the graph partitioned and passes tokens to the end
    timeout      seconds
    """

    def __init__(self, dataset: Dataset, backend: Backend) -> None:
        self._engine, self._dataset, self._comm = Engine(dataset, backend), dataset, dataset.comm

    @classmethod
    def _from(cls, make: Callable[[], Share], backend: str, threads: int | None, comm: Any) -> "Graph":
        ranks, chosen = place(backend, threads, comm)
        with ranks.agreed():
            share = make()
        return cls(assemble(share, ranks, chosen.threads), chosen)

    @classmethod
    def from_edges(
        cls,
        sources: Any,
        targets: Any,
        labels: Any = None,
        edge_labels: Any = None,
        directed: bool = False,
        *,
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> "Graph":
        """From two columns of ids. `labels` maps ids to labels, or is a sequence indexed by id.

        Under MPI the graph is the union of what the ranks pass.
        """
        make = functools.partial(inbound.share_from_edges, sources, targets, labels, edge_labels, directed)
        return cls._from(make, backend, threads, comm)

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        label: str | None = None,
        edge_label: str | None = None,
        *,
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> "Graph":
        """`label` and `edge_label` name the attributes that hold the labels."""
        return cls._from(
            lambda: inbound.share_from_networkx(graph, label, edge_label), backend, threads, comm
        )

    @classmethod
    def from_igraph(
        cls,
        graph: Any,
        label: str | None = None,
        edge_label: str | None = None,
        *,
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> "Graph":
        return cls._from(lambda: inbound.share_from_igraph(graph, label, edge_label), backend, threads, comm)

    @classmethod
    def from_scipy(
        cls,
        matrix: Any,
        labels: Any = None,
        directed: bool | None = None,
        *,
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> "Graph":
        """From a square adjacency matrix; the ids are its row numbers."""
        return cls._from(lambda: inbound.share_from_scipy(matrix, labels, directed), backend, threads, comm)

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
        backend: str = "auto",
        threads: int | None = None,
        comm: Any = None,
    ) -> "Graph":
        """From a pandas, Polars, Arrow or cuDF table with one edge a row."""
        make = functools.partial(
            inbound.share_from_dataframe, frame, source, target, edge_label, labels, directed, skip_incomplete
        )
        return cls._from(make, backend, threads, comm)

    @property
    def num_vertices(self) -> int:
        return self._dataset.vertices

    @property
    def num_edges(self) -> int:
        """An undirected edge counts once."""
        return self._dataset.edges

    @property
    def directed(self) -> bool:
        return self._dataset.directed

    @property
    def labels(self) -> dict[str, int]:
        """How many vertices have each label."""
        starts = self._dataset.label_starts.tolist()
        sizes = zip(self._dataset.label_names, starts, starts[1:], strict=False)
        return {name: stop - start for name, start, stop in sizes if name is not None}

    @property
    def edge_labels(self) -> list[str]:
        return list(self._dataset.edge_label_names)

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
        """This rank's share of the vertices (id, label) and edges (source, target, and label if any)."""
        return self._dataset.tables()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a store, which `gpm.load` opens on any number of ranks. It replaces only another store."""
        write_store(self._dataset, path)

    def _query(self, pattern: PatternLike, induced: bool) -> Query:
        with self._comm.agreed():
            parsed = as_pattern(pattern)
        return self._engine.query(parsed, induced)

    def _search(self, pattern: PatternLike, induced: bool, run: Run) -> Search:
        return self._engine.search(self._query(pattern, induced), run)

    def prune(
        self,
        pattern: PatternLike,
        *,
        until: str = "exact",
        checkpoint: str | os.PathLike[str] | None = None,
        resume: bool = False,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> Solution:
        """All and only the vertices, edges and roles of the matches.

        `until="local"` or `"cycles"`, or a timeout, stops early with a superset. `checkpoint` names a
        folder to save to after each phase, and `resume` goes on from there.
        """
        options.one_of("until", until, options.UNTIL)
        if resume and checkpoint is None:
            raise InputError(
                "there is nothing to resume from: name the folder with --checkpoint (checkpoint=)"
            )
        run, query = self._engine.run(memory, consolidate, timeout), self._query(pattern, induced)
        return solution_of(self._engine.search(query, run, checkpoint, resume), until)

    def count(
        self,
        pattern: PatternLike,
        *,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> Count:
        """The number of matches and of mappings, exact at any size."""
        return count_of(self._search(pattern, induced, self._engine.run(memory, consolidate, timeout)))

    def exists(
        self,
        pattern: PatternLike,
        *,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> bool:
        """Whether there is a match. Stops at the first, and raises SearchTimeout if time runs out before."""
        search = self._search(pattern, induced, self._engine.run(memory, consolidate, timeout))
        try:
            return search.exists()
        except Expired:
            raise SearchTimeout(f"no match was found within the timeout of {timeout} s") from None

    def match(
        self,
        pattern: PatternLike,
        limit: int | None = None,
        mappings: bool = False,
        *,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> pa.RecordBatchReader:
        """One row per match, or per mapping, and one column of ids per pattern vertex.

        The search runs as the reader is read, and reading raises SearchTimeout if time runs out. Under
        MPI every rank must read to the end; each gets its share, in as many batches as the others.
        """
        limit = options.whole_number("limit", limit)
        search = self._search(pattern, induced, self._engine.run(memory, consolidate, timeout))
        directory = self._dataset.directory
        schema = pa.schema([(name, directory.type) for name in search.query.pattern.names])

        def batches() -> Iterator[pa.RecordBatch]:
            try:
                for batch in search.rows(limit, bool(mappings)):
                    if batch.shape[1] or self.ranks > 1:
                        yield pa.record_batch(directory.columns_of(batch), schema=schema)
            except Expired:
                raise SearchTimeout(f"the listing was cut short by the timeout of {timeout} s") from None

        return pa.RecordBatchReader.from_batches(schema, batches())

    def rank(
        self,
        pattern: PatternLike,
        *,
        edges: bool = True,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> ranking.Ranking:
        """The number of matches that each vertex and edge is in. Raises SearchTimeout if time runs out."""
        search = self._search(pattern, induced, self._engine.run(memory, consolidate, timeout))
        try:
            return ranking.rank(search, bool(edges))
        except Expired:
            raise SearchTimeout(f"the ranking was cut short by the timeout of {timeout} s") from None

    def census(
        self,
        size: int,
        induced: bool = False,
        *,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> pa.Table:
        """The matches of every connected pattern of 3 to 6 vertices, or with arcs of 3 or 4.

        Labels play no part. The columns are pattern, name and matches, and every rank gets the whole table.
        Raises SearchTimeout if time runs out.
        """
        if options.whole_number("size", size) is None:
            raise InputError("size must be a whole number, not None")
        try:
            return census.census(
                self._engine, self._engine.run(memory, consolidate, timeout), int(size), bool(induced)
            )
        except Expired:
            raise SearchTimeout(f"the census was cut short by the timeout of {timeout} s") from None

    def incremental(
        self,
        pattern: PatternLike,
        *,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> Incremental:
        """A search whose pattern can be edited, each edit reusing what the earlier ones found."""
        new_run = functools.partial(self._engine.run, memory, consolidate, timeout)
        with self._comm.agreed():
            parsed = as_pattern(pattern)
        return Incremental(self._engine, parsed, bool(induced), new_run)

    def explore(
        self,
        pattern: PatternLike,
        max_removed: int | None = None,
        all_levels: bool = False,
        *,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> exploration.Exploration:
        """Remove 0, 1, 2... edges, keeping the pattern connected, until some variant matches.

        `all_levels` goes on to `max_removed`, and gives each vertex the fewest removals at which it matches.
        """
        max_removed = options.whole_number("max_removed", max_removed)
        run, query = self._engine.run(memory, consolidate, timeout), self._query(pattern, induced)
        return exploration.explore(self._engine, query, run, max_removed, bool(all_levels))


def engine_of(graph: Graph) -> Engine:
    """For the rest of gpm. Users hold only the graph."""
    return graph._engine
