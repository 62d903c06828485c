"""A pattern put in one graph's terms: label names become ranges of positions, edges tables over codes."""

import difflib
import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from gpm.cuda_kernels.errors import PatternError
from gpm.partition.dataset import Dataset
from gpm.pattern.model import Arcs, Pattern
from gpm.pattern.shape import Shape, Span
from gpm.pattern.template import Link

ALL_BITS, SIGN_BIT = (1 << 64) - 1, 1 << 63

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
            if unknown := [label for label in labels if label not in index]:
                self._warn_unknown("label", unknown, dataset.label_names)
            for label in sorted(index[label] for label in labels if label in index):
                adjoins = spans and spans[-1][1] == starts[label]
                start = spans.pop()[0] if adjoins else int(starts[label])
                spans.append((start, int(starts[label + 1])))
        if pin is not None:
            position = dataset.directory.find(pin)
            if position is None:
                self.warnings.append(f"the graph has no vertex with id {pin!r}")
                return []
            spans = [(position, position + 1) for start, stop in spans if start <= position < stop]
        return [(start, stop) for start, stop in spans if start < stop]

    def _tabulate_kinds(self) -> None:
        """Fill `fits` and `uses`. The dataset lists the arcs of all codes, one code after another."""
        dataset = self.dataset
        (directions, labels), starts = dataset.arcs.T, dataset.arc_starts[:-1]
        index = {name: label for label, name in enumerate(dataset.edge_label_names)}
        named = {label for key in self.kinds for arcs in key for _, wanted in arcs for label in wanted or ()}
        if unknown := named - index.keys():
            self._warn_unknown("edge label", unknown, dataset.edge_label_names)

        def fitting(edges: Arcs) -> list[np.ndarray]:
            """For each pattern edge, the arcs that fit it."""
            return [
                ((directions == direction) | (direction == 0))
                & (wanted is None or np.isin(labels, [index[label] for label in wanted if label in index]))
                for direction, wanted in edges
            ]

        self.fits = np.ones((len(self.kinds), len(starts)), np.uint8)
        self.uses = np.zeros((len(self.kinds), len(labels)), np.bool_)
        for kind, (required, forbidden) in enumerate(self.kinds):
            for arcs in fitting(required):
                self.fits[kind] &= np.logical_or.reduceat(arcs, starts)
                self.uses[kind] |= arcs
            banned = fitting(forbidden)
            if self.induced:
                banned.append(~self.uses[kind])
            for arcs in banned:
                self.fits[kind] &= ~np.logical_or.reduceat(arcs, starts)

    def partners(self, links: Iterable[Link]) -> np.ndarray:
        """int64[codes, roles]: the roles behind a slot that make it carry, or violate, one of these links."""
        masks = [[0] * len(self.members) for _ in self.kinds]
        for link in links:
            masks[link.kind][link.source_role] |= 1 << link.target_role
        table = np.zeros((self.fits.shape[1], len(self.members)), np.int64)
        for kind, row in enumerate(masks):
            carry, violate = self.fits[kind] != 0, self.fits[kind] == 0
            table[carry if kind < self.required_kinds else violate] |= as_masks(row)
        return table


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
