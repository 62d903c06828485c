"""Which of this rank's vertices and edge rows fit each element of one pattern."""

import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.errors import PatternError
from gpm.engine.attributes.columns import EDGE, VERTEX, Columns, Evaluator, booleans_of, flags_of, indices_of
from gpm.partition.ids import fetch_by_position
from gpm.pattern.conditions import Attribute, Conditions, about
from gpm.pattern.model import Pattern
from gpm.pattern.plans.joining.edges import Choice, EdgeTest, distinct_tests
from gpm.pattern.types import Type, check_condition


def at_positions(columns: Columns, held: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Collective. From integers for the vertices whose attributes each rank holds, those of any."""
    if columns.comm.size == 1:
        return held.take(positions)
    return fetch_by_position(pa.array(held.astype(np.int64, copy=False)), positions, columns.comm).to_numpy()


class Filters:
    """Checks the pattern's names and types when it is made. Its methods are collective at first use."""

    def __init__(self, columns: Columns, pattern: Pattern) -> None:
        self.columns, self.dataset, self.comm = columns, columns.dataset, columns.comm
        self.unit = "ns" if any(map(columns.is_in_nanoseconds, pattern.attribute_names)) else "us"
        self.evaluators = {owner: Evaluator(columns, owner, self.unit) for owner in (VERTEX, EDGE)}
        self._bound = {detail.name for detail in pattern.details if detail.bound}
        self.vertices = functools.cache(self._vertices)
        self.rows = functools.cache(self._rows)
        self.chosen, self.chosen_rows = functools.cache(self._chosen), functools.cache(self._chosen_rows)
        with self.comm.agreed():
            self._check(pattern)

    def owner_of(self, element: str) -> str:
        return EDGE if element in self._bound else VERTEX

    def type_of(self, attribute: Attribute) -> Type:
        """Of an attribute that a relation or RETURN names."""
        return self.columns.type_of(self.owner_of(attribute.element), attribute.name)

    def _check(self, pattern: Pattern) -> None:
        for name, conditions in zip(pattern.names, pattern.conditions, strict=True):
            for condition in sorted(conditions, key=repr):
                check_condition(about(condition, name), self.evaluators[VERTEX].type_of)
        for test in distinct_tests(pattern):
            for condition in sorted(test.conditions, key=repr):
                check_condition(condition, self.evaluators[EDGE].type_of)
        for relation in pattern.relations:
            check_condition(relation, self.type_of)
        for column in pattern.returning.columns if pattern.returning else ():
            if isinstance(column.value, Attribute):
                self.type_of(column.value)
        merged = self.dataset.report.repeats_merged
        if self._bound and self.dataset.attributes is None and merged:
            raise PatternError(
                f"the pattern tells repeated edges apart, but loading has merged {merged:,} of them: "
                "load the graph with attributes=True, or attributes=[] for no columns"
            )

    def _vertices(self, conditions: Conditions) -> np.ndarray:
        """bool[this rank's vertices]."""
        return flags_of(self.evaluators[VERTEX].passing(conditions))

    def _rows(self, test: EdgeTest) -> pa.Array | None:
        """For each of this rank's rows, whether it passes; None if all rows of all ranks do."""
        found = [self.evaluators[EDGE].passing(test.conditions)] if test.conditions else []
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
