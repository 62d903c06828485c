"""A pattern put in one graph's terms: label names become ranges of positions, edges tables over codes."""

import difflib
import functools
import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from gpm.cuda_kernels.errors import PatternError
from gpm.partition.dataset import Dataset
from gpm.pattern.model import Pattern
from gpm.pattern.shape import Shape, Span
from gpm.pattern.syntax import Labels
from gpm.pattern.template import Link

ALL_BITS, SIGN_BIT = (1 << 64) - 1, 1 << 63
NO_ARCS = np.zeros(0, np.int64)

_LABEL_INDEXES: "weakref.WeakKeyDictionary[Dataset, dict[str | None, int]]" = weakref.WeakKeyDictionary()


class Query(Shape):
    """Collective to build, as pins are looked up.

    `fits[kind, code]` says whether a slot with this code may join a pair of this kind, `uses[kind, arc]`
    whether such a pair's match uses this arc, and `reverse[kind]` is the kind as seen from the other end.
    """

    def __init__(self, pattern: Pattern, dataset: Dataset, induced: bool = False) -> None:
        if not dataset.directed and any(edge.directed for edge in (*pattern.edges, *pattern.forbidden)):
            raise PatternError(
                "the pattern has an arrow, but the graph is undirected: "
                "load it with --directed (directed=True)"
            )
        self.dataset = dataset
        self.warnings: list[str] = []
        super().__init__(pattern, self._spans, induced)
        reverse = {self.kind_of[key]: self.kind_of[self.pairs[s, r]] for (r, s), key in self.pairs.items()}
        self.reverse = np.array([reverse[kind] for kind in range(len(self.kinds))], np.int64)
        self._tabulate_kinds()
        self._no_slot_fits = False
        every_code = self.fits.min(axis=1, initial=1).astype(bool).tolist()
        some_code = self.fits.max(axis=1, initial=0).astype(bool).tolist()
        for kind in range(len(self.kinds)):
            if kind < self.required_kinds:
                self.plain[kind] = every_code[kind]
                self._no_slot_fits = self._no_slot_fits or not some_code[kind]
            else:
                self.plain[kind], self.vacuous[kind] = not some_code[kind], every_code[kind]

    @property
    def impossible(self) -> bool:
        """No vertex could play some role, or no slot could carry some edge."""
        return super().impossible or self._no_slot_fits

    @functools.cached_property
    def _slots_by_labels(self) -> dict[Labels, int]:
        dataset, index = self.dataset, _label_index(self.dataset)
        slots = dataset.label_slots.item
        return {
            labels: sum([slots(index[label]) for label in labels if label in index])
            if labels
            else dataset.slots
            for labels in set(self.pattern.labels)
        }

    @property
    def slots(self) -> int:
        """At least those of the vertices with the pattern's labels."""
        return sum(self._slots_by_labels.values())

    def role_slots(self) -> list[int]:
        """By role, the slots of its candidates; or nothing, if more than their labels decides them."""
        if any(self.pattern.pins) or not all(self.plain):
            return []
        return [self._slots_by_labels[self.pattern.labels[leader]] for leader in self.leaders]

    def _warn_unknown(self, what: str, wanted: Iterable[str], known: Sequence[str | None]) -> None:
        names = [name for name in known if name is not None]
        for label in sorted(wanted):
            alike = [name for name in names if name.casefold() == label.casefold()]
            nearest = alike or difflib.get_close_matches(label, names) or names[:5]
            advice = f"nearest: {', '.join(map(repr, nearest))}" if names else f"it has no {what}s"
            message = f"the graph has no {what} {label!r} ({advice})"
            if message not in self.warnings:
                self.warnings.append(message)

    def _spans(self, vertex: int) -> list[Span]:
        dataset, labels, pin = self.dataset, self.pattern.labels[vertex], self.pattern.pins[vertex]
        spans = [(0, dataset.vertices)]
        if labels is not None:
            index, starts, spans = _label_index(dataset), dataset.label_starts, []
            if unknown := labels.difference(index):
                self._warn_unknown("label", unknown, dataset.label_names)
            for label in sorted([index[label] for label in labels if label in index]):
                start, stop = starts[label : label + 2].tolist()
                adjoins = spans and spans[-1][1] == start
                spans.append((spans.pop()[0] if adjoins else start, stop))
        if pin is not None:
            position = dataset.directory.find(pin)
            if position is None:
                self.warnings.append(f"the graph has no vertex with id {pin!r}")
                return []
            spans = [(position, position + 1) for start, stop in spans if start <= position < stop]
        return [(start, stop) for start, stop in spans if start < stop]

    def _arcs_fitting(self, direction: int, labels: Labels) -> np.ndarray:
        """The flattened arcs that fit one pattern edge. Those of other labels cost nothing."""
        dataset = self.dataset
        if labels is None:
            arcs = np.arange(len(dataset.arcs))
        else:
            if unknown := labels.difference(dataset.arcs_by_label):
                self._warn_unknown("edge label", unknown, dataset.edge_label_names)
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
            if self.induced:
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


def _in_order(edge: tuple[int, Labels]) -> list[str]:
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


def _label_index(dataset: Dataset) -> dict[str | None, int]:
    if dataset not in _LABEL_INDEXES:
        _LABEL_INDEXES[dataset] = {name: index for index, name in enumerate(dataset.label_names)}
    return _LABEL_INDEXES[dataset]
