"""Which of this rank's vertices and edge rows fit each element of one pattern."""

import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.errors import PatternError
from gpm.engine.attributes.coercion import Coercer
from gpm.engine.attributes.columns import (
    EDGE,
    VERTEX,
    ColumnFacts,
    Columns,
    booleans_of,
    flags_of,
    indices_of,
)
from gpm.engine.attributes.evaluator import Evaluator
from gpm.language.expressions import Attribute, Conditions, Element, Expression, about, returned
from gpm.language.syntax import shown
from gpm.partition.attributes import Doubt
from gpm.partition.ids import fetch_by_position
from gpm.pattern.model import Pattern
from gpm.planner.joins.edges import Choice, EdgeTest, distinct_tests


def at_positions(columns: Columns, held: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Collective. From integers for the vertices whose attributes each rank holds, those of any."""
    if columns.comm.size == 1:
        return held.take(positions)
    return fetch_by_position(pa.array(held.astype(np.int64, copy=False)), positions, columns.comm).to_numpy()


class Filters:
    """Checks the pattern's names and types when it is made. Its methods are collective at first use."""

    def __init__(self, columns: Columns, pattern: Pattern) -> None:
        self.columns, self.dataset, self.comm = columns, columns.dataset, columns.comm
        self.evaluators = {owner: Evaluator(columns, owner) for owner in (VERTEX, EDGE)}
        self.warnings: list[str] = []
        self._bound_edges = {detail.name for detail in pattern.details if detail.bound}
        self.bound = functools.cache(self._bound)
        self.vertices = functools.cache(self._vertices)
        self.rows = functools.cache(self._rows)
        self.chosen, self.chosen_rows = functools.cache(self._chosen), functools.cache(self._chosen_rows)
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

    def _bound(self, condition: Expression, owner: str | None = None) -> Expression:
        return Coercer(functools.partial(self.facts_of, owner=owner), self._warn).bound(condition)

    def _passing(self, conditions: Conditions, owner: str) -> pa.Array:
        return self.evaluators[owner].passing(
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
        if self._bound_edges and self.dataset.attributes is None and merged:
            raise PatternError(
                f"the pattern tells repeated edges apart, but loading has merged {merged:,} of them: "
                "load the graph with attributes=True, or attributes=[] for no columns"
            )

    def _vertices(self, conditions: Conditions) -> np.ndarray:
        """bool[this rank's vertices]."""
        return flags_of(self._passing(conditions, VERTEX))

    def _rows(self, test: EdgeTest) -> pa.Array | None:
        """For each of this rank's rows, whether it passes; None if all rows of all ranks do."""
        found = [self._passing(test.conditions, EDGE)] if test.conditions else []
        if test.labels is not None:
            fitting = np.array([*(name in test.labels for name in self.dataset.edge_label_names), False])
            if not fitting[np.unique(self.dataset.arcs[:, 1])].all():
                found.append(booleans_of(fitting, self.columns.rows.labels))
        return functools.reduce(pc.and_, found) if found else None

    def _chosen(self, choice: Choice) -> pa.Array | None:
        """Likewise."""
        passing = [self.rows(test) for test in choice.tests]
        if any(flags is None for flags in passing):
            return pa.repeat(False, self.columns.length(EDGE)) if choice.negated else None
        if not passing:
            return None if choice.negated else pa.repeat(False, self.columns.length(EDGE))
        some = functools.reduce(pc.or_, passing)
        return pc.invert(some) if choice.negated else some

    def _chosen_rows(self, choice: Choice) -> np.ndarray:
        """Indices into this rank's rows, without its loops."""
        rows, chosen = self.columns.rows, self.chosen(choice)
        indices = np.arange(len(rows.sources)) if chosen is None else indices_of(chosen)
        return indices[rows.sources[indices] != rows.targets[indices]] if self.columns.has_loops else indices
