"""Looks a pattern's labels and pins up in one graph, and words the warnings about those that it lacks."""

import difflib
import weakref
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpm.cuda_kernels.errors import PatternError
from gpm.language.syntax import Labels
from gpm.partition.dataset import Dataset
from gpm.pattern.query_graph import QueryGraph
from gpm.pattern.shape import IdRange


class Span(NamedTuple):
    """The vertices with any of some labels."""

    ranges: list[IdRange]
    classes: set[int]


_CLASSES: "weakref.WeakKeyDictionary[Dataset, dict[str, list[int]]]" = weakref.WeakKeyDictionary()
_SPANS: "weakref.WeakKeyDictionary[Dataset, dict[frozenset[str], Span]]" = weakref.WeakKeyDictionary()


def classes_by_label(dataset: Dataset) -> dict[str, list[int]]:
    """The entries of `label_names` that have each label: one, unless vertices have several labels."""
    if dataset not in _CLASSES:
        classes: dict[str, list[int]] = {}
        for index in range(len(dataset.label_names)):
            for label in dataset.labels_of(index):
                classes.setdefault(label, []).append(index)
        _CLASSES[dataset] = classes
    return _CLASSES[dataset]


class Labelling:
    def __init__(self, pattern: QueryGraph, dataset: Dataset) -> None:
        if not dataset.directed and any(edge.directed for edge in (*pattern.edges, *pattern.forbidden)):
            raise PatternError(
                "the pattern has an arrow, but the graph is undirected: "
                "load it with --directed (directed=True)"
            )
        self._pattern, self._dataset, self._classes = pattern, dataset, classes_by_label(dataset)
        self._spans, self.warnings = _SPANS.setdefault(dataset, {}), list(pattern.warnings)

    def _warn_unknown(self, what: str, wanted: Iterable[str], names: Sequence[str]) -> None:
        for label in sorted(wanted):
            alike = [name for name in names if name.casefold() == label.casefold()]
            nearest = alike or difflib.get_close_matches(label, names) or names[:5]
            advice = f"nearest: {', '.join(map(repr, nearest))}" if names else f"it has no {what}s"
            message = f"the graph has no {what} {label!r} ({advice})"
            if message not in self.warnings:
                self.warnings.append(message)

    def check_edge_labels(self, labels: Labels, loops: bool = False) -> None:
        known = self._dataset.row_label_names if loops else self._dataset.arcs_by_label
        if labels and (unknown := labels.difference(known)):
            self._warn_unknown("edge label", unknown, self._dataset.edge_label_names)

    def classes(self, labels: frozenset[str]) -> set[int]:
        """Those with any of these labels."""
        if unknown := labels.difference(self._classes):
            self._warn_unknown("label", unknown, list(self._classes))
        return {index for label in labels for index in self._classes.get(label, ())}

    def _spanned(self, classes: set[int]) -> Span:
        ranges: list[IdRange] = []
        for index in sorted(classes):
            start, stop = self._dataset.label_starts[index : index + 2].tolist()
            if start < stop:
                adjoins = ranges and ranges[-1][1] == start
                ranges.append((ranges.pop()[0] if adjoins else start, stop))
        return Span(ranges, classes)

    def span(self, labels: frozenset[str]) -> Span:
        """The graph keeps those of its single labels."""
        if (span := self._spans.get(labels)) is None:
            span = self._spanned(self.classes(labels))
            if len(labels) == 1 and span.classes:
                self._spans[labels] = span
        return span

    def ranges(self, vertex: int) -> list[IdRange]:
        """The positions that its labels and pin allow. Collective, as a pin is looked up."""
        dataset, labels, pin = self._dataset, self._pattern.labels[vertex], self._pattern.pins[vertex]
        more = self._pattern.more_labels[vertex]
        if labels is None:
            ranges = [(0, dataset.vertices)] if dataset.vertices else []
        elif more:
            ranges = self._spanned(
                set.intersection(*map(self.classes, (labels, *sorted(more, key=sorted))))
            ).ranges
        else:
            ranges = self.span(labels).ranges
        if pin is not None:
            position = dataset.directory.find(pin)
            if position is None:
                self.warnings.append(f"the graph has no vertex with id {pin!r}")
                return []
            ranges = [(position, position + 1) for start, stop in ranges if start <= position < stop]
        return list(ranges)
