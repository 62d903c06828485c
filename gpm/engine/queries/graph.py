"""One graph as a query sees it: the attributes, labels and ids of its vertices and edges."""

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import EDGE, VERTEX, without_nan
from gpm.engine.attributes.filters import Filters
from gpm.engine.encoding.labelling import Labelling
from gpm.engine.entry import Engine
from gpm.engine.queries import values as V
from gpm.engine.rows.keys import items_of, lists_of, valid_of
from gpm.language.syntax import LabelSets
from gpm.memo import memoized
from gpm.partition.arrays.vectors import TEXT, wrap
from gpm.partition.attributes import Doubt
from gpm.partition.ids import fetch_by_position, fetch_joined
from gpm.pattern.semantics import Semantics
from gpm.planner.joins.edges import distinct_tests
from gpm.planner.queries.fragments import fragment_of
from gpm.planner.queries.operators import Fragment

OWNERS = {V.VERTEX: VERTEX, V.EDGE: EDGE}


class GraphView:
    """For one query. Every method is collective."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.columns, self.dataset, self.comm = (
            engine,
            engine.columns,
            engine.dataset,
            engine.comm,
        )
        self.has_loops = self.columns.has_loops
        self.warned: set[str] = set()

    def warn(self, messages: Iterable[str]) -> None:
        new = [message for message in dict.fromkeys(messages) if message not in self.warned]
        self.warned.update(new)
        self.engine.warn(new)

    # Parts of patterns

    @memoized
    def filters(self, fragment: Fragment, semantics: Semantics) -> Filters:
        """It gives the fragment's errors and warnings."""
        labelling, filters = Labelling(fragment, self.dataset), Filters(self.columns, fragment, semantics)
        for vertex in range(len(fragment)):
            labelling.ranges(vertex)
        for test in distinct_tests(fragment):
            labelling.check_edge_labels(test.labels, self.has_loops)
        self.warn([*labelling.warnings, *filters.warnings])
        return filters

    @memoized
    def allowed(self, lone: Fragment) -> Array | None:
        """bool[this rank's vertices], or None for all."""
        filters = self.filters(lone, Semantics(of_query=True))
        return filters.allowed(Labelling(lone, self.dataset).ranges(0), lone.conditions[0])

    def classes(self, labels: LabelSets) -> set[int]:
        """The entries of `label_names` that have one label of each set."""
        labelling = Labelling(fragment_of({"v": labels}), self.dataset)
        found = set(range(len(self.dataset.label_names))).intersection(*map(labelling.classes, labels))
        self.warn(labelling.warnings)
        return found

    # Columns of elements

    @staticmethod
    def _for_present(elements: pa.Array, fetch: Callable[[np.ndarray], pa.Array]) -> pa.Array:
        if not elements.null_count:
            return fetch(V.numbers_of(elements))
        return V.placed(fetch(V.numbers_of(elements.drop_null())), valid_of(elements))

    def has(self, owner: str, name: str) -> bool:
        try:
            self.columns.name_of(owner, name)
        except PatternError as error:
            self.warn([f"{error}: it is null"])
            return False
        return True

    def attribute(self, elements: pa.Array, name: str) -> pa.Array:
        owner, comm = OWNERS[elements.type], self.comm
        if not self.has(owner, name):
            return pa.nulls(len(elements))
        if (reading := self.columns.reading(owner, name)) and reading.doubt is Doubt.GUESSED:
            self.warn([reading.remark])
        held, starts = self.columns.column(owner, name), self.columns.row_starts if owner == EDGE else None

        def fetch(numbers: np.ndarray) -> pa.Array:
            return (
                fetch_by_position(held, numbers, comm)
                if owner == VERTEX
                else fetch_joined(held, numbers, comm, starts)
            )

        values = V.converted(self._for_present(elements, fetch), V.usual_type(held.type))
        return without_nan(values) if pa.types.is_floating(values.type) else values

    def properties(self, elements: pa.Array) -> pa.Array:
        """As maps."""
        kept = self.dataset.attributes
        names = (
            () if kept is None else kept.vertex_columns if elements.type == V.VERTEX else kept.edge_columns
        )
        return V.maps_of({name: self.attribute(elements, name) for name in names}, valid_of(elements))

    def _of_rows(self, edges: pa.Array, held: Array, make: Callable[[np.ndarray], pa.Array]) -> pa.Array:
        def fetch(numbers: np.ndarray) -> pa.Array:
            return make(HOST.asarray(self.columns.at_rows(numbers, lambda own: [held[own]])[0]))

        return self._for_present(edges, fetch)

    def ends(self, edges: pa.Array, of_targets: bool) -> pa.Array:
        held = self.columns.rows.targets if of_targets else self.columns.rows.sources
        return self._of_rows(edges, held, lambda positions: V.elements(positions, V.VERTEX))

    def _by_label(self, elements: pa.Array, table: pa.Array) -> pa.Array:
        """`table` has a value for each class of vertices; or for no label, and then each edge label."""
        if elements.type == V.EDGE:
            return self._of_rows(
                elements, self.columns.rows.labels, lambda labels: table.take(wrap(labels + 1))
            )
        starts = self.dataset.label_starts
        return self._for_present(
            elements, lambda own: table.take(wrap(np.searchsorted(starts, own, "right") - 1))
        )

    def labels(self, elements: pa.Array) -> pa.Array:
        """A list for a vertex, and one text for an edge."""
        if elements.type == V.EDGE:
            return self._by_label(elements, pa.array([None, *self.dataset.row_label_names], TEXT))
        classes = map(self.dataset.labels_of, range(len(self.dataset.label_names)))
        return self._by_label(elements, pa.array(list(classes), pa.large_list(TEXT)))

    def has_labels(self, elements: pa.Array, labels: LabelSets) -> pa.Array:
        if elements.type == V.EDGE:
            flags = [False, *(all(name in some for some in labels) for name in self.dataset.row_label_names)]
        else:
            flags = list(map(self.classes(labels).__contains__, range(len(self.dataset.label_names))))
        return self._by_label(elements, wrap(np.array(flags, np.bool_)))

    def exported(self, values: pa.Array) -> pa.Array:
        """As users get them: a vertex is its id, and an edge its row."""
        if values.type in OWNERS:
            return (
                self.attribute(values, "id")
                if values.type == V.VERTEX
                else self._for_present(values, self.dataset.input_rows)
            )
        if V.kind_of(values.type) == V.LIST:
            items, offsets = items_of(values)
            return lists_of(self.exported(items), offsets, valid_of(values))
        if pa.types.is_struct(values.type):
            names = ["vertices", "edges"] if values.type == V.PATH else values.type.names
            return V.maps_of(
                dict(zip(names, map(self.exported, values.flatten()), strict=True)), valid_of(values)
            )
        return values
