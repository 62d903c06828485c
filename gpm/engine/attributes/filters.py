"""Which of this rank's vertices and edge rows fit each element of one pattern."""

import functools
import operator

import numpy as np

from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.coercion import Coercer
from gpm.engine.attributes.columns import EDGE, VERTEX, ColumnFacts, Columns
from gpm.engine.attributes.elements import Elements, flags_by_code
from gpm.language.expressions import Attribute, Conditions, Element, Expression, about, returned
from gpm.language.syntax import shown
from gpm.memo import memoized
from gpm.partition.attributes import Doubt
from gpm.pattern.model import Pattern
from gpm.pattern.semantics import INJECTIVE, Semantics
from gpm.pattern.shape import IdRange
from gpm.planner.joins.edges import Choice, EdgeTest, distinct_tests


class Filters:
    """Checks the pattern's names and types when it is made. Its methods are collective at first use."""

    def __init__(self, columns: Columns, pattern: Pattern, semantics: Semantics = INJECTIVE) -> None:
        self.semantics = semantics
        self.columns, self.dataset, self.comm = columns, columns.dataset, columns.comm
        self.backend, self.xp = columns.backend, columns.backend.xp
        self.elements = {owner: Elements(columns, owner) for owner in (VERTEX, EDGE)}
        self.warnings: list[str] = []
        self._bound_edges = {detail.name for detail in pattern.details if detail.bound}
        columns.prepare(pattern.attribute_names)
        with self.comm.agreed():
            self._check(pattern)

    def owner_of(self, element: str) -> str:
        return EDGE if element in self._bound_edges else VERTEX

    def facts_of(self, attribute: Attribute, owner: str | None = None) -> ColumnFacts:
        """The `owner` is needed unless a join predicate or RETURN names it."""
        facts = self.columns.facts(owner or self.owner_of(attribute.element), attribute.name)
        if facts.doubt is Doubt.GUESSED:
            self._warn(facts.remark)
        return facts

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    @memoized
    def bound(self, condition: Expression, owner: str | None = None) -> Expression:
        return Coercer(functools.partial(self.facts_of, owner=owner), self._warn).bound(condition)

    def _passing(self, conditions: Conditions, owner: str) -> Array:
        with self.comm.agreed():  # one rank alone may overflow
            return self.elements[owner].passing(
                [self.bound(one, owner) for one in sorted(conditions, key=repr)]
            )

    def _check(self, pattern: Pattern) -> None:
        for name, conditions in zip(pattern.names, pattern.conditions, strict=True):
            for condition in sorted(conditions, key=repr):
                self.bound(about(condition, name), VERTEX)
        for test in distinct_tests(pattern):
            for condition in sorted(test.conditions, key=repr):
                self.bound(condition, EDGE)
        for predicate in pattern.relations:
            self.bound(predicate)
        for value in returned(pattern.returning):
            if isinstance(value, Attribute):
                self.facts_of(value)
            elif (
                isinstance(value, Element) and value.name in self._bound_edges and not self.dataset.attributes
            ):
                self._warn(
                    f"the graph was loaded without its rows, so the numbers of {shown(value.name)} are not "
                    "those of the input: load it with attributes=True, or attributes=[] for no columns"
                )
        merged = self.dataset.report.repeats_merged
        if self._bound_edges and self.dataset.attributes is None and merged and not self.semantics.of_query:
            raise PatternError(
                f"the pattern tells repeated edges apart, but loading has merged {merged:,} of them: "
                "load the graph with attributes=True, or attributes=[] for no columns"
            )

    @memoized
    def vertices(self, conditions: Conditions) -> Array:
        """bool[this rank's vertices]."""
        return self._passing(conditions, VERTEX)

    def allowed(self, ranges: list[IdRange], conditions: Conditions) -> Array | None:
        """Likewise, of the vertices at these positions; or None for all."""
        if ranges == [(0, self.dataset.vertices)] and not conditions:
            return None
        allowed = self.xp.zeros(self.columns.length(VERTEX), np.bool_)
        for id_range in ranges:
            start, stop = (-((self.comm.rank - position) // self.comm.size) for position in id_range)
            allowed[start:stop] = True
        return allowed & self.vertices(conditions) if conditions else allowed

    @memoized
    def rows(self, test: EdgeTest) -> Array | None:
        """For each of this rank's rows, whether it passes; None if all rows of all ranks do."""
        found = [self._passing(test.conditions, EDGE)] if test.conditions else []
        if test.labels is not None:
            fitting = np.array([False, *(name in test.labels for name in self.dataset.row_label_names)])
            if self.semantics.loops or not fitting[np.unique(self.dataset.arcs[:, 1]) + 1].all():
                found.append(flags_by_code(fitting, self.columns.rows.labels + 1, self.columns))
        return functools.reduce(operator.and_, found) if found else None

    @memoized
    def chosen(self, choice: Choice) -> Array | None:
        """Likewise."""
        passing = [self.rows(test) for test in choice.tests]
        if not passing or any(flags is None for flags in passing):
            return (
                None
                if bool(passing) != choice.negated
                else self.xp.zeros(self.columns.length(EDGE), np.bool_)
            )
        some: Array = functools.reduce(operator.or_, passing)  # type: ignore[arg-type]
        return ~some if choice.negated else some

    @memoized
    def count(self, choice: Choice) -> int:
        """Of this rank's rows that are chosen."""
        chosen = self.chosen(choice)
        return self.columns.length(EDGE) if chosen is None else int(self.xp.count_nonzero(chosen))

    @memoized
    def chosen_rows(self, choice: Choice) -> Array:
        """Indices into this rank's rows, without its loops unless edges may lie on those."""
        rows, chosen = self.columns.rows, self.chosen(choice)
        indices = self.xp.arange(len(rows.sources)) if chosen is None else self.xp.flatnonzero(chosen)
        return self.without_loops(indices) if self.columns.has_loops and not self.semantics.loops else indices

    def without_loops(self, indices: Array) -> Array:
        return indices[self.columns.rows.sources[indices] != self.columns.rows.targets[indices]]
