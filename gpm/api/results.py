"""What queries return."""

import dataclasses
import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from gpm.api.result_tables import Tables, tables_of
from gpm.cuda_kernels.errors import GpmError
from gpm.engine.attributes.columns import Columns
from gpm.engine.execution import Phase
from gpm.engine.matching.outcomes import Counted, Estimated
from gpm.engine.matching.usage import Sizes, Solved
from gpm.io.contents import Contents, Origin
from gpm.io.writers.text import Formulas, shown_rows
from gpm.options import one_of
from gpm.partition.comm import ALONE
from gpm.partition.dataset import Dataset
from gpm.partition.tables import allgather_table
from gpm.pattern.model import Pattern
from gpm.wording import amount, markup_free, phase_rows, printable, sizes_text, table_html

ROWS_SHOWN = 10


class _Number:
    """Of matches."""

    matches: int
    mappings: int
    phases: list[Phase]

    def __bool__(self) -> bool:
        return self.matches > 0

    def _amounts(self) -> str:
        return f"{amount(self.matches, 'match')} ({amount(self.mappings, 'mapping')})"

    def describe(self) -> str:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return f"<p><b>{self.describe()}</b></p>{_phases_html(self.phases)}"


@dataclass(frozen=True)
class Count(_Number):
    """`mappings` is `matches` times the pattern's symmetries. Both are lower bounds unless `complete`."""

    matches: int
    mappings: int
    complete: bool = True
    phases: list[Phase] = field(default_factory=list, repr=False, compare=False)

    def describe(self) -> str:
        """In one line, for people."""
        text = self._amounts()
        return (
            text if self.complete else f"at least {text}: cut short by the timeout; `estimate` gives bounds"
        )


@dataclass(frozen=True)
class Estimate(_Number):
    """`low` and `high` bound `matches` at the `confidence`. They are wider unless `complete`."""

    matches: int
    mappings: int
    low: int
    high: int
    exact: bool  # the matches were counted
    complete: bool
    confidence: float = field(default=1.0, repr=False)
    phases: list[Phase] = field(default_factory=list, repr=False, compare=False)

    def describe(self) -> str:
        """In one line, for people."""
        text = self._amounts()
        if self.exact:
            return f"exactly {text}"
        text = f"about {text}; from {self.low:,} to {self.high:,} at {self.confidence * 100:.10g}% confidence"
        return text if self.complete else f"{text}: cut short by the timeout"


def _phases_html(phases: list[Phase]) -> str:
    return f"<details><summary>Phases</summary>{table_html(*phase_rows(phases))}</details>" if phases else ""


class Solution:
    """The vertices and edges that some match uses, and the roles that each vertex plays.

    If `exact` is false it may hold more than that, but has lost no match. `complete` is false after a
    timeout. `sizes` are those of the whole solution; under MPI the tables hold this rank's share.
    """

    def __init__(
        self,
        pattern: Pattern,
        dataset: Dataset | Origin,
        sizes: Sizes,
        tables: Callable[[], Tables],
        exact: bool = True,
        complete: bool = True,
        phases: list[Phase] | None = None,
    ) -> None:
        self.pattern, self.sizes, self.exact, self.complete = pattern, sizes, exact, complete
        self.phases, self.directed = phases or [], dataset.directed
        self._origin = Origin(
            dataset.comm, dataset.directed, dataset.vertices, dataset.edges, dataset.slots, dataset.inputs
        )
        self._make_tables, self._whole = tables, dataset.comm.size == 1

    def __bool__(self) -> bool:
        return self.sizes.vertices > 0

    def __getstate__(self) -> dict[str, Any]:
        if not self._whole:
            raise GpmError("this rank has only a share of the solution: call gather() before pickling it")
        tables = self._tables
        return {**vars(self), "_tables": tables, "_origin": self._origin._replace(comm=ALONE)}

    @functools.cached_property
    def _tables(self) -> Tables:
        tables = self._make_tables()
        del self._make_tables  # and with it the pruned graph
        return tables

    @property
    def vertices(self) -> pa.Table:
        """id, label, roles, and the attributes that the graph keeps."""
        return self._tables[0]

    @property
    def edges(self) -> pa.Table:
        """source, target, and label if the graph has edge labels; with attributes, a row for each repeat."""
        return self._tables[1]

    def gather(self) -> "Solution":
        """The whole solution, on every rank. Collective."""
        if self._whole:
            return self
        vertices, edges = (allgather_table(table, self._origin.comm) for table in self._tables)
        arguments = self.exact, self.complete, self.phases
        whole = Solution(self.pattern, self._origin, self.sizes, lambda: (vertices, edges), *arguments)
        whole._whole = True
        return whole

    def _convert(self, library: str, roles: str = "list") -> Any:
        import pyarrow.compute as pc

        from gpm.io.libraries import outbound

        vertices, edges = self.gather()._tables
        if one_of("roles", roles, ("list", "text")) == "text":
            column = vertices.column_names.index("roles")
            vertices = vertices.set_column(column, "roles", pc.binary_join(vertices["roles"], ","))
            vertices, edges = map(outbound.with_simple_types, (vertices, edges))
        return getattr(outbound, f"to_{library}")(vertices, edges, self.directed)

    def to_networkx(self, roles: str = "list") -> Any:
        """The whole solution as a NetworkX graph, with `label` and `roles` attributes. Collective.

        `roles="text"` joins each vertex's roles by commas, since GraphML and GEXF cannot hold a list.
        Times, decimals and all else that they cannot hold become text too.
        """
        return self._convert("networkx", roles)

    def to_igraph(self, roles: str = "list") -> Any:
        return self._convert("igraph", roles)

    def to_scipy(self) -> Any:
        """The adjacency matrix, its rows in the order of `gather().vertices`. Collective."""
        return self._convert("scipy")

    def write(
        self, folder: str | os.PathLike[str], format: str = "parquet", *, spreadsheet: bool = False
    ) -> None:
        """Write `vertices` and `edges`, as "parquet", "csv" or "jsonl", and `summary.json`. Collective.

        They replace an earlier solution, unless the graph was loaded from that, and never any other file.
        In CSV, `spreadsheet` puts `'` before text that a spreadsheet would run as a formula.
        """
        from gpm.io.writers.solution import write_solution

        write_solution(
            contents_of(self), folder, format, lambda: summary_of(self), Formulas(bool(spreadsheet))
        )

    def plot(self, path: str | os.PathLike[str] | None = None, *, max_vertices: int = 45) -> Any:
        """Draw the pattern beside the solution, or a sample of it, and how the graph shrank. Collective.

        Returns a matplotlib figure (None on ranks other than 0), and saves it if `path` is given.
        """
        from gpm.plot.figure import plot_solution

        return plot_solution(contents_of(self), path, max_vertices)

    def describe(self) -> str:
        """In one line, for people."""
        kind = "exact" if self.exact else "a superset"
        return f"{sizes_text(self.sizes)}; {kind}{'' if self.complete else ', cut short by the timeout'}"

    def __repr__(self) -> str:
        return f"<Solution of {printable(str(self.pattern))}: {self.describe()}>"

    def _repr_html_(self) -> str:
        parts = [
            f"<p>Solution of <code>{markup_free(str(self.pattern))}</code>: <b>{self.describe()}</b></p>"
        ]
        shown = self.vertices.slice(0, ROWS_SHOWN)
        parts.append(table_html(shown.column_names, shown_rows(shown)))
        if len(shown) < self.sizes.vertices:
            parts.append(f"<p>and {self.sizes.vertices - len(shown):,} more</p>")
        return "".join(parts) + _phases_html(self.phases)


def summary_of(solution: Solution) -> dict[str, Any]:
    return {
        "pattern": str(solution.pattern),
        "complete": solution.complete,
        "exact": solution.exact,
        **solution.sizes._asdict(),
        "directed": solution.directed,
        "phases": [dataclasses.asdict(phase) for phase in solution.phases],
    }


def contents_of(solution: Solution) -> Contents:
    return Contents(
        pattern=solution.pattern,
        origin=solution._origin,
        vertices=solution.vertices,
        edges=solution.edges,
        whole=solution._whole,
        sizes=solution.sizes,
        exact=solution.exact,
        complete=solution.complete,
        phases=solution.phases,
    )


def solution_of(solved: Solved, pattern: Pattern, columns: Columns, phases: list[Phase]) -> Solution:
    """Collective. The tables are made at their first use."""
    exact, complete, sizes, usage = solved
    # Ranks communicate now, so that one alone may read its tables later.
    fetched = tables_of(usage(), columns, pattern) if columns.comm.size > 1 else None
    tables = fetched or (lambda: tables_of(usage(), columns, pattern)())
    return Solution(pattern, columns.dataset, sizes, tables, exact, complete, phases)


def count_of(counted: Counted, symmetries: int, phases: list[Phase]) -> Count:
    matches = -(-counted.mappings // symmetries)  # a lower bound may end within a match
    return Count(matches, matches * symmetries, counted.complete, phases)


def estimate_of(found: Estimated, symmetries: int, confidence: float, phases: list[Phase]) -> Estimate:
    low = -(-found.low // symmetries)
    matches = max(low, (found.mappings + symmetries // 2) // symmetries)
    bounds = low, max(matches, found.high // symmetries)
    return Estimate(matches, matches * symmetries, *bounds, found.exact, found.complete, confidence, phases)
