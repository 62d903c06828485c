"""A pattern put in one graph's terms: label names become ranges of positions, edges tables over codes."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import Columns
from gpm.engine.attributes.filters import Filters
from gpm.engine.attributes.refinement import Refinement
from gpm.engine.encoding.labelling import Labelling
from gpm.language.expressions import NO_CONDITIONS, Conditions
from gpm.language.syntax import Labels
from gpm.partition.dataset import Dataset
from gpm.pattern.query_graph import QueryGraph
from gpm.pattern.semantics import INJECTIVE, Semantics
from gpm.pattern.shape import Shape
from gpm.pattern.subpattern import Link
from gpm.planner.joins.edges import EdgeTest

ALL_BITS, SIGN_BIT = (1 << 64) - 1, 1 << 63
NO_ARCS = np.zeros(0, np.int64)


class Query(Shape):
    """Collective to build, as pins are looked up.

    `fits[kind, code]` says whether a slot with this code may join a pair of this kind, `uses[kind, arc]`
    whether such a pair's match uses this arc, and `reverse[kind]` is the kind as seen from the other end.
    """

    def __init__(
        self,
        pattern: QueryGraph,
        dataset: Dataset,
        semantics: Semantics = INJECTIVE,
        filters: Filters | None = None,
        refinement: Refinement | None = None,
    ) -> None:
        """It has no paths or join predicates. Conditions need `filters`, and on edges a `refinement`."""
        self.loaded, self.filters, self.refinement = dataset, filters, refinement
        self.dataset = refinement.dataset if refinement else dataset  # the graph that is searched
        self._labelling = Labelling(pattern, dataset)
        self._denied: Array | None = None
        self.warnings = self._labelling.warnings
        super().__init__(pattern, self._labelling.ranges, semantics)
        self._tabulate_kinds()
        self._no_slot_fits = False
        for kind, fitting in enumerate(self.fits.sum(axis=1).tolist()):
            every_code = fitting == self.fits.shape[1]
            if kind < self.required_kinds:
                self.plain[kind] = every_code
                self._no_slot_fits = self._no_slot_fits or not fitting
            else:
                self.plain[kind], self.vacuous[kind] = not fitting, every_code

    @functools.cached_property
    def reverse(self) -> np.ndarray:
        kinds = {self.kind_of[key]: self.kind_of[self.pairs[s, r]] for (r, s), key in self.pairs.items()}
        return np.array([kinds[kind] for kind in range(len(self.kinds))], np.int64)

    @property
    def impossible(self) -> bool:
        """No vertex could play some role, or no slot could carry some edge."""
        return super().impossible or self._no_slot_fits

    @functools.cached_property
    def _slots_by_labels(self) -> dict[Labels, int]:
        dataset, slots = self.dataset, self.dataset.label_slots.item
        return {
            labels: sum(map(slots, self._labelling.span(labels).classes)) if labels else dataset.slots
            for labels in set(self.pattern.labels)
        }

    @property
    def slots(self) -> int:
        """At least those of the vertices with the pattern's labels."""
        return sum(self._slots_by_labels.values())

    def role_slots(self) -> list[int]:
        """By role, the slots of its candidates; or nothing, if more than their labels decides them."""
        if any(self.pattern.pins) or any(self.pattern.more_labels) or not all(self.plain):
            return []
        return [self._slots_by_labels[self.pattern.labels[leader]] for leader in self.leaders]

    @property
    def has_rows(self) -> bool:
        """Whether its results are rows of the input, and not the arcs of the graph that is searched."""
        return self.loaded.attributes is not None or self.refinement is not None

    @functools.cached_property
    def columns(self) -> Columns:
        return self.filters.columns if self.filters else Columns(self.loaded)

    def denied(self, positions: Array) -> Array:
        """Collective. For each of these vertices, the roles whose conditions it fails."""
        assert self.filters is not None
        if self._denied is None:
            self._denied = self.filters.xp.zeros(len(self.dataset.directory.ids), np.int64)
            for role, leader in enumerate(self.leaders):
                if conditions := self.pattern.conditions[leader]:
                    self._denied |= ~self.filters.vertices(conditions) * np.int64(as_mask(1 << role))
        return self.columns.at_positions(self._denied, positions)

    def _arcs_fitting(
        self, direction: int, labels: Labels, conditions: Conditions = NO_CONDITIONS
    ) -> np.ndarray:
        """The flattened arcs that fit one pattern edge. Those of other labels cost nothing."""
        dataset = self.dataset
        self._labelling.check_edge_labels(labels)
        if self.refinement is not None:
            arcs = self.refinement.arcs_passing(EdgeTest(labels, conditions))
        elif labels is None:
            arcs = np.arange(len(dataset.arcs))
        else:
            arcs = np.concatenate([dataset.arcs_by_label.get(label, NO_ARCS) for label in labels])
        return arcs[dataset.arcs[arcs, 0] == direction] if direction else arcs

    def _tabulate_kinds(self) -> None:
        """Fill `fits` and `uses`. The dataset lists the arcs of all codes, one code after another."""
        code_of, codes = self.dataset.code_of_arc, len(self.dataset.arc_sets)
        self.fits = np.ones((len(self.kinds), codes), np.uint8)
        self.uses = np.zeros((len(self.kinds), len(code_of)), np.bool_)
        for fits, uses, (required, forbidden) in zip(self.fits, self.uses, self.kinds, strict=True):
            for edge in sorted(required, key=_in_order):
                arcs, having = self._arcs_fitting(*edge), np.zeros(codes, np.uint8)
                having[code_of[arcs]] = uses[arcs] = True
                fits &= having
            for edge in sorted(forbidden, key=_in_order):
                fits[code_of[self._arcs_fitting(*edge)]] = 0
            if self.semantics.induced:
                fits[code_of[~uses]] = 0

    def _mattering(self, kind: int) -> np.ndarray:
        """The codes that carry a required kind, or violate another."""
        return (self.fits[kind] == int(kind < self.required_kinds)).nonzero()[0]

    @functools.cached_property
    def relevant_codes(self) -> np.ndarray:
        """bool[codes]: whether a slot with this code matters to any pair."""
        relevant = np.zeros(self.fits.shape[1], np.bool_)
        for kind in range(len(self.kinds)):
            relevant[self._mattering(kind)] = True
        return relevant

    def relevant_share(self) -> float:
        """Collective. Of the graph's slots."""
        if len(self.dataset.arc_sets) < 2 or not self.kinds or any(self.plain):
            return 1.0
        return int(self.dataset.code_slots[self.relevant_codes].sum()) / max(1, self.dataset.slots)

    def partners(self, links: Iterable[Link]) -> np.ndarray:
        """int64[codes, roles]: the roles behind a slot that make it carry, or violate, one of these links."""
        masks = [[0] * len(self.members) for _ in self.kinds]
        for link in links:
            masks[link.kind][link.source_role] |= 1 << link.target_role
        table = np.zeros((self.fits.shape[1], len(self.members)), np.int64)
        for kind, row in enumerate(masks):
            if any(row):
                table[self._mattering(kind)] |= as_masks(row)
        return table


def _in_order(edge: tuple[Any, ...]) -> list[str]:
    """So that warnings come in the same order in every run."""
    return sorted(edge[1] or ())


def as_mask(mask: int) -> int:
    """A bit mask as kernels keep it, with bit 63 as the sign."""
    return (mask ^ SIGN_BIT) - SIGN_BIT


def as_masks(masks: Sequence[int]) -> np.ndarray:
    """Likewise. Negative numbers stay as they are."""
    try:
        return np.array(masks, np.int64)
    except OverflowError:
        return np.array([mask & ALL_BITS for mask in masks], np.uint64).view(np.int64)
