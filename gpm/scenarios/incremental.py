"""A pattern that the user edits edge by edge, and its solution, kept up to date."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from gpm.api.results import Count, Solution, count_of, solution_of
from gpm.cuda_kernels.errors import PatternError
from gpm.engine.encoding.query import Query
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution
from gpm.engine.executor import Executor
from gpm.partition.csr import Partition
from gpm.pattern.model import Pattern
from gpm.pattern.semantics import Semantics
from gpm.planner.goals import Support, Total
from gpm.scenarios.bounds import Bound, all_pairs, bound_of, candidate_set, narrowed, search_within, tightest

MOST_REMEMBERED = 16  # solutions; an older one is searched for again if an edit returns to it


@dataclass
class _Reusable:
    """What the search for a simple pattern leaves to those for its edits."""

    query: Query
    bound: Bound  # sound even if the search was cut short
    ground: Partition  # a part of the graph with all edges among the bound's vertices
    vertices: int  # of its solution

    @functools.cached_property
    def interior(self) -> Partition:
        return narrowed(self.query, self.ground, self.bound)


@dataclass
class _Seen:
    solution: Solution
    reusable: _Reusable | None
    count: Count | None = None


def _implies(pattern: Pattern, part: Pattern, induced: bool) -> bool:
    """Whether every mapping of `pattern` starts with one of `part`. Edits never change forbidden edges."""
    if pattern.colours[: len(part)] != part.colours:
        return False
    among = {edge for edge in pattern.edges if max(edge.source, edge.target) < len(part)}
    return among == set(part.edges) if induced else among.issuperset(part.edges)


class Incremental:
    """Made by `Graph.incremental`. Each edit returns the new solution; one that fails changes nothing.

    >>> import gpm
    >>> search = gpm.Graph.from_edges([0, 1, 2, 2], [1, 2, 0, 3]).incremental("(a)--(b)--(c)")
    >>> search.solution.sizes.vertices, search.add_edge("a", "c").sizes.vertices
    (4, 3)

    A pattern keeps its conditions; with those, paths or homomorphisms, each edit is searched afresh.
    The timeout applies to each edit. Under MPI every method is collective.
    """

    def __init__(
        self, engine: Engine, pattern: Pattern, semantics: Semantics, new_run: Callable[[], Execution]
    ) -> None:
        self._engine, self._semantics, self._new_run = engine, semantics, new_run
        self._whole = self._candidate_set = engine.graph
        self._covered: tuple[Any, ...] = ()  # the pattern vertices for which the candidate set was built
        self._seen: dict[Pattern, _Seen] = {}  # the most recently used last
        self._warned: set[str] = set()
        self._earlier: list[Pattern] = []
        self._current = self._visit(pattern)
        # Most edits keep the first pattern's edges, so like the candidate set this is worth having ready.
        if first := self._current.reusable:
            with engine.backend.active():
                first.interior = narrowed(first.query, first.ground, first.bound, surely=True)

    @property
    def pattern(self) -> Pattern:
        return self._current.solution.pattern

    @property
    def solution(self) -> Solution:
        return self._current.solution

    def add_edge(
        self,
        a: str,
        b: str,
        directed: bool = False,
        label: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Solution:
        """Require an edge, from a to b if `directed`. A new name adds a vertex, which `labels` may label."""
        return self._edit(lambda: self.pattern.with_edge(a, b, directed, label, labels))

    def remove_edge(self, a: str, b: str) -> Solution:
        """No longer require any edge between a and b. The pattern must stay connected."""
        return self._edit(lambda: self.pattern.without_edge(a, b))

    def undo(self) -> Solution:
        """Take back the last edit."""
        if not self._earlier:
            raise PatternError("there is no edit to undo")
        self._current = self._visit(self._earlier[-1])
        self._earlier.pop()
        return self.solution

    def count(self) -> Count:
        """The matches of the current pattern, searched for only within its solution."""
        current, found = self._current, self._current.reusable
        if current.count is None or not current.count.complete:
            with self._engine.backend.active():
                if found:
                    execution = self._new_run()
                    counted = search_within(
                        self._engine, found.query, execution, found.interior, found.bound
                    ).count()
                else:
                    execution = (executor := self._executor(self.pattern)).execution
                    counted = executor.total(executor.plan(Total()))
            current.count = count_of(
                counted, self._semantics.symmetry_of(self.pattern).order, execution.phases
            )
        return current.count

    def __repr__(self) -> str:
        return f"<Incremental search after {len(self._earlier)} edit(s): {self.solution!r}>"

    def _edit(self, change: Callable[[], Pattern]) -> Solution:
        with self._engine.comm.agreed():
            pattern = change()
        before, self._current = self.pattern, self._visit(pattern)
        self._earlier.append(before)
        return self.solution

    def _visit(self, pattern: Pattern) -> _Seen:
        seen = self._seen.get(pattern)
        if seen is None or not seen.solution.exact:
            with self._engine.backend.active():
                seen = self._solve(pattern)
        self._seen.pop(pattern, None)
        self._seen[pattern] = seen
        if len(self._seen) > MOST_REMEMBERED:
            del self._seen[next(iter(self._seen))]
        return seen

    def _executor(self, pattern: Pattern) -> Executor:
        executor = Executor(self._engine, pattern, self._semantics, self._new_run(), self._warned)
        self._warned.update(executor.checked.warnings)
        return executor

    def _solve(self, pattern: Pattern) -> _Seen:
        executor = self._executor(pattern)
        execution, query, induced = executor.execution, executor.checked.simple, self._semantics.induced
        if query is None:
            solved = executor.support(executor.plan(Support()))
            return _Seen(solution_of(solved, pattern, self._engine.columns, execution.phases), None)
        known = {part: seen.reusable for part, seen in self._seen.items() if seen.reusable}
        parts = [part for part in known if _implies(pattern, part, induced)]
        # The solution of a part already lies within those of its own parts, or nearly.
        largest = [
            part
            for part in parts
            if not any(other.edges != part.edges and _implies(other, part, induced) for other in parts)
        ]
        bound = tightest([known[part].bound for part in largest], execution.backend.xp)
        if spanning := [known[part] for part in largest if len(part) == len(pattern)]:
            ground = min(spanning, key=lambda found: found.vertices).interior
        else:
            ground = self._ground(query, execution, bool(bound))
        search = search_within(self._engine, query, execution, ground, bound)
        solution = solution_of(search.solve(), pattern, self._engine.columns, execution.phases)
        return _Seen(
            solution,
            _Reusable(query, bound_of(search.candidates, self._whole), ground, solution.sizes.vertices),
        )

    def _ground(self, query: Query, execution: Execution, bounded: bool) -> Partition:
        """The candidate set. It has the edges between all pairs of pattern vertices, as any may be added."""
        colours = query.pattern.colours
        covered = self._covered[: len(colours)] == colours
        if len(colours) == 1 or (bounded and not covered):  # a new vertex is not yet worth a new set
            return self._whole
        if not covered:
            self._candidate_set = candidate_set(query, execution, self._whole, all_pairs(len(colours)))
            self._covered = colours
        return self._candidate_set
