"""The graph that users hold, and the questions that they ask of it."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyarrow as pa

from gpm import options
from gpm.api.loaded import LoadedGraph
from gpm.api.other_meaning import other_meaning
from gpm.api.patterns import as_pattern
from gpm.api.queries import PlannedQuery, reader_of
from gpm.api.results import Count, Estimate, Solution, count_of, estimate_of, solution_of
from gpm.changes.difference import Difference
from gpm.changes.recounting import counter_of
from gpm.changes.versions import Version
from gpm.cuda_kernels.errors import InputError, SearchTimeout
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution, Expired
from gpm.engine.executor import Executor
from gpm.engine.pruning.checkpoint import Saving
from gpm.pattern.alike import repetition_warning
from gpm.pattern.model import Pattern
from gpm.pattern.semantics import Semantics
from gpm.planner.goals import Approximate, Support, Total
from gpm.planner.logical import listing
from gpm.scenarios import census, exploration, ranking
from gpm.scenarios.incremental import Incremental

PatternLike = Pattern | str | os.PathLike[str] | Any  # or a graph of NetworkX or igraph
Size = int | str | None
Parameters = Mapping[str, Any] | None


class Graph(LoadedGraph):
    """A labelled graph, ready to search. Make one with `gpm.load` or a `from_` method.

    >>> graph = Graph.from_edges([0, 1, 2, 2], [1, 2, 0, 3], labels=["gov", "org", "org", "edu"])
    >>> graph.count("(a:gov)--(b:org)--(c:org)--(a)")
    Count(matches=1, mappings=2, complete=True)

    Under MPI every call is collective. All queries take these options:

    induced      every graph edge among the matched vertices must fit a pattern edge
    memory       each rank's budget for search state, in bytes or as text such as "256M"
    consolidate  "never" keeps the graph partitioned and passes tokens to the end
    timeout      seconds
    homomorphic  pattern vertices may share a graph vertex, and symmetries are not divided out
    parameters   the values of the pattern's `$names`

    `count`, `exists`, `match` and `prune` also take `not_in`: a graph from which this one stems by `add` and
    `drop`, or the other way round. They then see only the matches which that graph lacks.
    """

    def _pattern(self, pattern: PatternLike, parameters: Parameters) -> Pattern:
        with self._comm.agreed():
            parsed = as_pattern(pattern, searched=self._version.first.dataset)
            if parameters is None and not parsed.parameters:
                return parsed
            if not isinstance(parameters, Mapping | None):
                raise InputError(f"parameters must map names to values, unlike {type(parameters).__name__}")
            return parsed.with_parameters(parameters or {})

    def _executor(
        self,
        pattern: PatternLike,
        parameters: Parameters,
        induced: bool,
        homomorphic: bool,
        execution: Execution,
        not_in: "Graph | None" = None,
        differing: Callable[[Version, Version, Pattern, Semantics, Execution], Executor] = Difference,
    ) -> Executor:
        semantics, parsed = Semantics(bool(induced), bool(homomorphic)), self._pattern(pattern, parameters)
        if not_in is None:
            executor = Executor(self._engine, parsed, semantics, execution)
        elif isinstance(not_in, Graph):
            executor = differing(self._version, not_in._version, parsed, semantics, execution)
        else:
            raise InputError(f"not_in must be a Graph, not {type(not_in).__name__}")
        self._version.warn(other_meaning(parsed, semantics, self._version.first.dataset))
        return executor

    def _execution(
        self, memory: Size, consolidate: str, timeout: float | None, not_in: "Graph | None"
    ) -> Execution:
        return (self._engine if not_in is None else self._version.first).execution(
            memory, consolidate, timeout
        )

    def _warn_of_repetition(self, executor: Executor) -> None:
        """Before a query about matches, as opposed to mappings."""
        if not executor.semantics.homomorphic and (warning := repetition_warning(executor.pattern)):
            self._version.warn([warning])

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
        homomorphic: bool = False,
        parameters: Parameters = None,
        not_in: "Graph | None" = None,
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
        if checkpoint is not None and not_in is not None:
            raise InputError("a prune with not_in keeps no checkpoint")
        execution = self._execution(memory, consolidate, timeout, not_in)
        executor = self._executor(pattern, parameters, induced, homomorphic, execution, not_in)
        saving = None if checkpoint is None else Saving(checkpoint, resume, executor.pattern)
        solved = executor.support(executor.plan(Support(until)), saving)
        return solution_of(solved, executor.pattern, executor.engine.columns, execution.phases)

    def count(
        self,
        pattern: PatternLike,
        *,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
        homomorphic: bool = False,
        parameters: Parameters = None,
        not_in: "Graph | None" = None,
    ) -> Count:
        """The number of matches and of mappings, exact at any size."""
        execution = self._execution(memory, consolidate, timeout, not_in)
        executor = self._executor(pattern, parameters, induced, homomorphic, execution, not_in, counter_of)
        self._warn_of_repetition(executor)
        return count_of(executor.total(executor.plan(Total())), executor.symmetries, execution.phases)

    def estimate(
        self,
        pattern: PatternLike,
        error: float = 0.05,
        confidence: float = 0.95,
        seed: int = 0,
        *,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
        homomorphic: bool = False,
        parameters: Parameters = None,
    ) -> Estimate:
        """About how many matches there are, with bounds that hold at the `confidence`.

        It samples until both are within the share `error` of the estimate, or counts if that is quicker.
        """
        shares = options.share("error", error), options.share("confidence", confidence)
        goal = Approximate(*shares, options.whole_number("seed", seed) or 0)
        execution = self._engine.execution(memory, consolidate, timeout)
        executor = self._executor(pattern, parameters, induced, homomorphic, execution)
        self._warn_of_repetition(executor)
        found = executor.estimate(executor.plan(goal))
        return estimate_of(found, executor.symmetries, goal.confidence, execution.phases)

    def exists(
        self,
        pattern: PatternLike,
        *,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
        homomorphic: bool = False,
        parameters: Parameters = None,
        not_in: "Graph | None" = None,
    ) -> bool:
        """Whether there is a match. Stops at the first, and raises SearchTimeout if time runs out before."""
        execution = self._execution(memory, consolidate, timeout, not_in)
        executor = self._executor(pattern, parameters, induced, homomorphic, execution, not_in)
        try:
            return executor.exists()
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
        homomorphic: bool = False,
        parameters: Parameters = None,
        not_in: "Graph | None" = None,
    ) -> pa.RecordBatchReader:
        """One row per match, or per mapping, and a column of ids per pattern vertex; or what RETURN names.

        The search runs as the reader is read, unless RETURN needs no listing. Reading raises SearchTimeout
        if time runs out. Under MPI every rank must read to the end; each gets its share, in as many batches
        as the others.
        """
        limit = options.whole_number("limit", limit)
        execution = self._execution(memory, consolidate, timeout, not_in)
        executor = self._executor(pattern, parameters, induced, homomorphic, execution, not_in)
        if not mappings and executor.pattern.returning is None:
            self._warn_of_repetition(executor)
        plan = executor.plan(listing(executor.pattern, executor.semantics, limit, bool(mappings)))
        with execution.backend.active():
            schema, found, _ = executor.rows(plan)
        batches = (pa.record_batch(batch.columns, schema=schema) for batch in found)
        return reader_of(schema, batches, execution, "listing")

    def query(
        self,
        text: str,
        parameters: Parameters = None,
        *,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> pa.RecordBatchReader:
        """The rows of a Cypher query, with Cypher's meaning. They are read as those of `match` are.

        >>> graph = Graph.from_edges([1, 1, 2], [2, 2, 3], directed=True, attributes={"amount": [5, 7, 1]})
        >>> text = "MATCH (a)-[x]->() RETURN a, sum(x.amount) AS paid ORDER BY paid DESC"
        >>> graph.query(text).read_all().to_pydict()
        {'a': [1, 2], 'paid': [12, 1]}
        """
        execution = self._engine.execution(memory, consolidate, timeout)
        return PlannedQuery(self._engine, text, parameters, execution).reader()

    def rank(
        self,
        pattern: PatternLike,
        *,
        edges: bool = True,
        by_role: bool = False,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
        homomorphic: bool = False,
        parameters: Parameters = None,
    ) -> ranking.Ranking:
        """The number of matches that each vertex and edge is in. Raises SearchTimeout if time runs out.

        `by_role` adds a column for each role: the matches in which the vertex plays it.
        """
        execution = self._engine.execution(memory, consolidate, timeout)
        executor = self._executor(pattern, parameters, induced, homomorphic, execution)
        self._warn_of_repetition(executor)
        with _in_time("the ranking", timeout):
            return ranking.rank(executor, bool(edges), bool(by_role))

    def census(
        self,
        size: int,
        induced: bool = False,
        labelled: bool = False,
        *,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
    ) -> pa.Table:
        """The matches of every connected pattern of 3 to 6 vertices, or with arcs of 3 or 4.

        The columns are pattern, name and matches, and every rank gets the whole table. If `labelled`, there
        is a row for each labelling of 3 or 4 vertices that occurs. Raises SearchTimeout if time runs out.
        """
        size, execution = _size(size), self._engine.execution(memory, consolidate, timeout)
        with _in_time("the census", timeout):
            return census.census(self._engine, execution, size, bool(induced), bool(labelled))

    def orbits(
        self, size: int, *, memory: Size = None, consolidate: str = "auto", timeout: float | None = None
    ) -> pa.Table:
        """Each vertex's id and graphlet degrees, numbered as in ORCA, up to a `size` of 3, 4 or 5.

        Direction and labels play no part. Under MPI each rank gets its share. Raises SearchTimeout if time
        runs out.
        """
        size, execution = _size(size), self._engine.execution(memory, consolidate, timeout)
        with _in_time("the count of orbits", timeout):
            return census.orbits(self._engine, execution, size)

    def incremental(
        self,
        pattern: PatternLike,
        *,
        induced: bool = False,
        memory: Size = None,
        consolidate: str = "auto",
        timeout: float | None = None,
        homomorphic: bool = False,
        parameters: Parameters = None,
    ) -> Incremental:
        """A search whose pattern can be edited, each edit reusing what the earlier ones found."""
        new_run = functools.partial(self._engine.execution, memory, consolidate, timeout)
        semantics = Semantics(bool(induced), bool(homomorphic))
        return Incremental(self._engine, self._pattern(pattern, parameters), semantics, new_run)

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
        homomorphic: bool = False,
        parameters: Parameters = None,
    ) -> exploration.Exploration:
        """Remove 0, 1, 2... edges, keeping the pattern connected, until some variant matches.

        `all_levels` goes on to `max_removed`, and gives each vertex the fewest removals at which it matches.
        """
        max_removed = options.whole_number("max_removed", max_removed)
        execution = self._engine.execution(memory, consolidate, timeout)
        executor = self._executor(pattern, parameters, induced, homomorphic, execution)
        return exploration.explore(executor, max_removed, bool(all_levels))


def _size(size: Any) -> int:
    if options.whole_number("size", size) is None:
        raise InputError("size must be a whole number, not None")
    return int(size)


@contextlib.contextmanager
def _in_time(work: str, timeout: float | None) -> Iterator[None]:
    try:
        yield
    except Expired:
        raise SearchTimeout(f"{work} was cut short by the timeout of {timeout} s") from None


def engine_of(graph: Graph) -> Engine:
    """For the rest of gpm. Users hold only the graph."""
    return graph._engine


def version_of(graph: Graph) -> Version:
    return graph._version


def graph_at(version: Version, kin: Graph) -> Graph:
    return kin._as(version)
