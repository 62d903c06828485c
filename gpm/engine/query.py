"""A pattern put in one graph's terms: label names become ranges of positions, edges tables over codes."""

import difflib
import functools
import itertools
import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from cuda_kernels.errors import PatternError
from gpm.pattern.model import Arcs, PairKey, Pattern
from gpm.pattern.symmetry import bits
from gpm.pattern.template import Link, Template
from partition.dataset import Dataset

Span = tuple[int, int]  # positions [start, stop)
NO_EDGE: PairKey = (frozenset(), frozenset())
ALL_BITS = (1 << 64) - 1
MOST_HALL_CLASSES = 4  # up to this many kinds of rival neighbours, every subset is a need

_LABEL_INDEXES: "weakref.WeakKeyDictionary[Dataset, dict[str | None, int]]" = weakref.WeakKeyDictionary()


class Query:
    """Collective to build, as pins are looked up."""

    def __init__(self, pattern: Pattern, dataset: Dataset, induced: bool = False) -> None:
        if not dataset.directed and any(edge.directed for edge in (*pattern.edges, *pattern.forbidden)):
            raise PatternError(
                "the pattern has an arrow, but the graph is undirected: "
                "load it with --directed (directed=True)"
            )
        self.pattern, self.dataset, self.induced = pattern, dataset, induced
        self.symmetry = pattern.symmetry
        self.warnings: list[str] = []
        self.members = list(dict.fromkeys(self.symmetry.orbits))  # by role, a mask of pattern vertices
        index = {orbit: role for role, orbit in enumerate(self.members)}
        self.role_of = [index[orbit] for orbit in self.symmetry.orbits]
        self.leaders = [bits(orbit)[0] for orbit in self.members]  # by role, one of its vertices
        self.spans = [self._spans(vertex) for vertex in self.leaders]
        self.populations = [sum(stop - start for start, stop in spans) for spans in self.spans]
        self._bind_pairs()
        self.template = self._template()

    @property
    def impossible(self) -> bool:
        """No vertex could play some role, or no slot could carry some edge."""
        return not all(self.spans) or not self.fits[: self.required_kinds].any(axis=1).all()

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
                start = spans.pop()[0] if spans and spans[-1][1] == starts[label] else int(starts[label])
                spans.append((start, int(starts[label + 1])))
        if pin is not None:
            position = dataset.directory.find(pin)
            if position is None:
                self.warnings.append(f"the graph has no vertex with id {pin!r}")
                return []
            spans = [(position, position + 1) for start, stop in spans if start <= position < stop]
        return [(start, stop) for start, stop in spans if start < stop]

    def _bind_pairs(self) -> None:
        """Number the kinds of pairs, and tabulate the codes that each allows and the arcs that it uses."""
        pattern, dataset = self.pattern, self.dataset
        self.pairs = dict(pattern.pairs)
        if self.induced:
            self.pairs = dict.fromkeys(itertools.permutations(range(len(pattern)), 2), NO_EDGE) | self.pairs
        keys = sorted(dict.fromkeys(self.pairs.values()), key=lambda key: not key[0])
        self.kind_of = {key: kind for kind, key in enumerate(keys)}
        self.required_kinds = sum(bool(required) for required, _ in keys)
        reverse = {self.kind_of[key]: self.kind_of[self.pairs[s, r]] for (r, s), key in self.pairs.items()}
        self.reverse = np.array([reverse[kind] for kind in range(len(keys))], np.int64)

        (directions, labels), starts = dataset.arcs.T, dataset.arc_starts[:-1]
        index = {name: label for label, name in enumerate(dataset.edge_label_names)}
        named = {label for key in keys for arcs in key for _, wanted in arcs for label in wanted or ()}
        if unknown := named - index.keys():
            self._warn_unknown("edge label", unknown, dataset.edge_label_names)

        def fitting(edges: Arcs) -> list[np.ndarray]:
            return [
                ((directions == direction) | (direction == 0))
                & (wanted is None or np.isin(labels, [index[label] for label in wanted if label in index]))
                for direction, wanted in edges
            ]

        self.fits = np.ones((len(keys), len(starts)), np.uint8)
        self.uses = np.zeros((len(keys), len(labels)), np.bool_)  # by kind and arc of any code
        for kind, (required, forbidden) in enumerate(keys):
            for arcs in fitting(required):
                self.fits[kind] &= np.logical_or.reduceat(arcs, starts)
                self.uses[kind] |= arcs
            for arcs in fitting(forbidden) + [~self.uses[kind]] * self.induced:
                self.fits[kind] &= ~np.logical_or.reduceat(arcs, starts)
        every, some = self.fits.min(axis=1, initial=1).tolist(), self.fits.max(axis=1, initial=0).tolist()
        required_ones = [kind < self.required_kinds for kind in range(len(keys))]
        self.vacuous = [every[kind] and not needed for kind, needed in enumerate(required_ones)]
        # Whether the slot's presence alone decides, whatever its code.
        self.plain = [every[kind] if needed else not some[kind] for kind, needed in enumerate(required_ones)]

    @functools.cached_property
    def rivals(self) -> list[int]:
        """By role, the pattern vertices that could be matched to the same graph vertex."""
        by_spans: dict[tuple[Span, ...], int] = {}
        for spans, members in zip(self.spans, self.members, strict=True):
            by_spans[tuple(spans)] = by_spans.get(tuple(spans), 0) | members
        rivals = dict(by_spans)
        for (one, ones), (other, others) in itertools.combinations(by_spans.items(), 2):
            if one and other and one[0][0] < other[-1][1] and other[0][0] < one[-1][1]:  # noqa: SIM102
                if any(a < d and c < b for a, b in one for c, d in other):
                    rivals[one] |= others
                    rivals[other] |= ones
        return [rivals[tuple(spans)] for spans in self.spans]

    def _template(self) -> Template:
        size, role_of, adjacent = len(self.pattern), self.role_of, self.pattern.adjacency
        links: list[dict[int, tuple[Link, ...]]] = [{} for _ in range(size)]
        for (v, w), key in self.pairs.items():
            kind = self.kind_of[key]
            if not self.vacuous[kind]:
                links[v][w] = (Link(kind, kind < self.required_kinds, role_of[v], role_of[w]),)
        distinct = [self.rivals[role_of[v]] & ~adjacent[v] & ~(1 << v) for v in range(size)]
        roles = [1 << role for role in role_of]
        return Template((1 << size) - 1, roles, links, adjacent, distinct, [0] * size, [0] * size)

    def partners(self, links: Iterable[Link]) -> np.ndarray:
        """int64[codes, roles]: the roles behind a slot that make it carry, or violate, one of these links."""
        masks = [[0] * len(self.members) for _ in self.fits]
        for kind, _, source, target in links:
            masks[kind][source] |= 1 << target
        table = np.zeros((self.fits.shape[1], len(self.members)), np.int64)
        for kind, row in enumerate(masks):
            table[self.fits[kind] == (kind < self.required_kinds)] |= as_masks(row)
        return table

    @functools.cached_property
    def links(self) -> list[Link]:
        """One of each different link."""
        return list(dict.fromkeys(link for v in self.leaders for (link,) in self.template.links[v].values()))

    @functools.cached_property
    def needs(self) -> list[list[tuple[int, list[Link]]]]:
        """By role, Hall's conditions: so many neighbours must fit one of these links."""
        needs: list[list[tuple[int, list[Link]]]] = []
        for leader in self.leaders:
            classes: dict[Link, int] = {}
            for other, (link,) in self.template.links[leader].items():
                if link.required:
                    classes[link] = classes.get(link, 0) | 1 << other
            groups: list[list[Link]] = []
            for link in classes:
                rivals = self.rivals[link.target_role]
                joined = [group for group in groups if any(classes[other] & rivals for other in group)]
                groups = [group for group in groups if group not in joined]
                groups.append([link, *itertools.chain(*joined)])
            needs.append([])
            for group in groups:
                sizes = range(1, len(group) + 1) if len(group) <= MOST_HALL_CLASSES else (1, len(group))
                for subset in (subset for size in sizes for subset in itertools.combinations(group, size)):
                    needs[-1].append((sum(classes[link].bit_count() for link in subset), list(subset)))
        return needs

    @functools.cached_property
    def local_is_exact(self) -> bool:
        """Whether local checking leaves only what matches: a tree where only twin leaves could collide."""
        template = self.template
        is_tree = sum(mask.bit_count() for mask in template.adjacent) == 2 * (len(self.pattern) - 1)
        twin_leaves = all(
            template.adjacent[v].bit_count() == 1 and template.links[v] == template.links[w]
            for v in self.leaders
            for w in bits(template.distinct[v])
        )
        return is_tree and twin_leaves and all(link.required for link in self.links)


def as_masks(masks: Sequence[int]) -> np.ndarray:
    """Bit masks as kernels keep them, with bit 63 as the sign. Negative numbers stay as they are."""
    try:
        return np.array(masks, np.int64)
    except OverflowError:
        return np.array([mask & ALL_BITS for mask in masks], np.uint64).view(np.int64)


def _label_index(dataset: Dataset) -> dict[str | None, int]:
    if dataset not in _LABEL_INDEXES:
        _LABEL_INDEXES[dataset] = {name: index for index, name in enumerate(dataset.label_names)}
    return _LABEL_INDEXES[dataset]
