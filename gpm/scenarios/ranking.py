"""For every vertex and edge, the number of matches that it is in."""

from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from gpm import options
from gpm.api.result_tables import edge_table
from gpm.api.results import ROWS_SHOWN
from gpm.engine.execution import Phase
from gpm.engine.executor import Executor
from gpm.engine.rows.counts import count_column, largest_of
from gpm.io.writers.text import shown_counts
from gpm.partition.attributes import EDGE_FIELDS, free_name
from gpm.partition.comm import ALONE, Comm
from gpm.partition.tables import allgather_table
from gpm.pattern.model import Pattern
from gpm.planner.goals import Ranks
from gpm.wording import markup_free, printable, sizes_text, table_html


@dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """The vertices (id, matches) and edges (as in a solution, and matches) that are in some match.

    Rows are sorted by falling matches, then by id. Under MPI the tables hold this rank's share. `matches`
    is int64 if every value fits, else a decimal, and text beyond 76 digits. If the graph keeps its rows, the
    edges end in `row`, their number in the input.
    """

    pattern: Pattern
    vertices: pa.Table
    edges: pa.Table | None  # None unless they were asked for
    phases: list[Phase] = field(default_factory=list)
    _comm: Comm = ALONE
    complete: bool = True  # a timeout raises SearchTimeout instead

    def gather(self) -> "Ranking":
        """The whole ranking, on every rank. Collective."""
        return self if self._comm.size == 1 else self._first(None)

    def top(self, n: int) -> "Ranking":
        """The first n vertices and edges of the whole ranking, on every rank. Collective."""
        return self._first(options.whole_number("top", n))

    def _first(self, n: int | None) -> "Ranking":
        def first(table: pa.Table) -> pa.Table:
            table = table[:n]
            return table if self._comm.size == 1 else _sorted(allgather_table(table, self._comm))[:n]

        vertices, edges = first(self.vertices), None if self.edges is None else first(self.edges)
        return replace(self, vertices=vertices, edges=edges, _comm=ALONE)

    def describe(self) -> str:
        """In one line, for people."""
        tables = self.vertices, *(() if self.edges is None else (self.edges,))
        sizes = sizes_text([len(table) for table in tables])
        return sizes if self._comm.size == 1 else f"{sizes} on rank {self._comm.rank}"

    def __repr__(self) -> str:
        first = self.vertices[:3].to_pylist()
        leaders = ", ".join(f"{row['id']!r} in {int(row['matches']):,}" for row in first)
        return printable(f"<Ranking by {self.pattern}: {self.describe()}{'; ' if first else ''}{leaders}>")

    def _repr_html_(self) -> str:
        parts = [f"<p>Ranking by <code>{markup_free(str(self.pattern))}</code>: <b>{self.describe()}</b></p>"]
        for table in (self.vertices, self.edges):
            if table is not None:
                parts.append(table_html(table.column_names, shown_counts(table[:ROWS_SHOWN])))
        return "".join(parts)


def _sorted(table: pa.Table) -> pa.Table:
    names = [name for name in EDGE_FIELDS if name in table.column_names] or ["id"]
    keys = [("matches", "descending")] + [(name, "ascending") for name in names]
    if not pa.types.is_string(table["matches"].type):
        return table.sort_by(keys)
    digits = table.select([name for name, _ in keys]).append_column(
        "digits", pc.binary_length(table["matches"])
    )
    return table.take(pc.sort_indices(digits, [("digits", "descending"), *keys]))


def rank(executor: Executor, edges: bool) -> Ranking:
    """Collective. May raise Expired."""
    columns, execution = executor.engine.columns, executor.execution
    with execution.backend.active():
        usage = executor.tally(executor.plan(Ranks(edges))).on_host()
    largest, dataset = largest_of(usage.of_vertices, execution.comm), columns.dataset  # no edge has more
    ids, table = dataset.directory.lookup(usage.positions), None
    vertices = pa.table({"id": ids, "matches": count_column(usage.of_vertices, largest)})
    if edges:
        with execution.backend.active():
            table = edge_table(columns, usage.edges, ["matches"])()
        table = table.append_column("matches", count_column(usage.of_edges, largest))
        if dataset.attributes is not None:
            table = table.append_column(
                free_name("row", table.column_names), dataset.input_rows(usage.edges[0])
            )
        table = _sorted(table)
    return Ranking(executor.pattern, _sorted(vertices), table, execution.phases, execution.comm)
