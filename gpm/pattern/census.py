"""Every connected pattern of one size, and how their induced counts follow from their plain ones."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.errors import InputError
from gpm.language import shapes as named
from gpm.pattern.masks import bits, mask_of, reachable
from gpm.pattern.model import Pattern

SIZES, SIZES_WITH_ARCS, SIZES_WITH_LABELS = range(3, 7), range(3, 5), range(3, 5)
# Davis and Leinhardt's names: the numbers of mutual, asymmetric and null pairs, and a letter.
TRIADS = {
    "021D": "ba bc",
    "021U": "ab cb",
    "021C": "ab bc",
    "111D": "ac ca bc",
    "111U": "ac ca cb",
    "030T": "ab cb ac",
    "030C": "ab bc ca",
    "201": "ab ba ac ca",
    "120D": "ac ca ba bc",
    "120U": "ac ca ab cb",
    "120C": "ac ca ab bc",
    "210": "ab bc cb ac ca",
    "300": "ab ba bc cb ac ca",
}

Pair = tuple[int, int]
Labelled = tuple[int, tuple[str, ...]]  # the index of a pattern, and a label for each vertex or for none


def pairs_in(text: str) -> list[Pair]:
    """From edges or arcs such as `ab bc`."""
    return [(ascii_lowercase.index(v), ascii_lowercase.index(w)) for v, w in map(tuple, text.split())]


def check_size(size: int, directed: bool = False, labelled: bool = False) -> None:
    if labelled and size not in SIZES_WITH_LABELS:
        raise InputError(
            f"a labelled census is of {SIZES_WITH_LABELS[0]} or {SIZES_WITH_LABELS[-1]} vertices, not {size}"
        )
    sizes = SIZES_WITH_ARCS if directed else SIZES
    if size not in sizes:
        advice = "; load it with --undirected (directed=False) for more" if directed and size in SIZES else ""
        graph = " of a directed graph" if directed else ""
        raise InputError(f"a census{graph} is of {sizes[0]} to {sizes[-1]} vertices, not {size}{advice}")


class Counts(NamedTuple):
    """Of graphs with labels. A graph is a mask of pairs, as in `Motifs`."""

    graphs: np.ndarray
    labels: np.ndarray  # int64[vertices or 0, rows], which sort as their names do
    counts: np.ndarray  # int64, or else Python's

    def at(self, rows: np.ndarray) -> "Counts":
        return Counts(self.graphs[rows], self.labels[:, rows], self.counts[rows])


def merged(parts: Sequence[Counts]) -> Counts:
    """One row for each graph and labels."""
    every = Counts(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    if not len(every.graphs):
        return every
    keys, radix = every.graphs, int(every.labels.max(initial=0)) + 1
    keys = keys.astype(object) if int(keys.max() + 1) * radix ** len(every.labels) >= 1 << 63 else keys
    for labels in every.labels:
        keys = keys * radix + labels
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.append(True, keys[order[1:]] != keys[order[:-1]]))
    return every.at(order[starts])._replace(counts=np.add.reduceat(every.counts[order], starts))


class Motifs:
    """`patterns` has one of each kind, those with fewer edges first. A graph is a mask of pairs here."""

    def __init__(self, size: int, directed: bool) -> None:
        check_size(size, directed)
        self._size, self._directed = size, directed
        self._pairs = list((itertools.permutations if directed else itertools.combinations)(range(size), 2))
        self._bit_of = {pair[::-1]: bit for bit, pair in enumerate(self._pairs)}
        self._bit_of |= {pair: bit for bit, pair in enumerate(self._pairs)}
        self._moves = {
            order: [1 << self._bit_of[order[v], order[w]] for v, w in self._pairs]
            for order in itertools.permutations(range(size))
        }
        self._orders = functools.cache(self._orders_onto_its_pattern)
        self._graphs: list[int] = []
        self._kind_of: dict[int, int] = {}  # by connected graph, the index of its pattern
        for graph in sorted(range(1 << len(self._pairs)), key=int.bit_count):
            if graph not in self._kind_of and self._is_connected(graph):
                images = {sum([move[bit] for bit in bits(graph)]) for move in self._moves.values()}
                self._kind_of |= dict.fromkeys(images, len(self._graphs))
                self._graphs.append(max(images, key=self._readability))
        self.patterns = [self._pattern(graph) for graph in self._graphs]

    def _is_connected(self, graph: int) -> bool:
        adjacent, everyone = [0] * self._size, (1 << self._size) - 1
        for v, w in (self._pairs[bit] for bit in bits(graph)):
            adjacent[v] |= 1 << w
            adjacent[w] |= 1 << v
        return reachable(adjacent, 0, everyone) == everyone

    def _readability(self, graph: int) -> tuple[int, int, int]:
        """Its text is best if each vertex is next to an earlier one, and most are next to the one before."""
        pairs = {(min(pair), max(pair)) for pair in map(self._pairs.__getitem__, bits(graph))}
        return len({w for _, w in pairs}), sum(w == v + 1 for v, w in pairs), -graph

    def _pattern(self, graph: int) -> Pattern:
        edges = [(*self._pairs[bit], self._directed) for bit in bits(graph)]
        return Pattern.from_parts(ascii_lowercase[: self._size], None, edges)

    def _named(self) -> dict[str, list[Pair]]:
        """Of two names for one pattern, the later is the usual one."""
        if self._directed:
            arcs = TRIADS.items() if self._size == 3 else ()
            return {name: pairs_in(text) for name, text in arcs}
        sized = {
            f"{name}:{self._size}": build(self._size) for name, (_, build) in reversed(named.SIZED.items())
        }
        return sized | {name: pairs for name, (size, pairs) in named.FIXED.items() if size == self._size}

    def kind_with(self, pairs: Sequence[Pair]) -> int:
        return self._kind_of[mask_of(self._bit_of[pair] for pair in pairs)]

    @property
    def names(self) -> list[str | None]:
        by_kind = {self.kind_with(pairs): name for name, pairs in self._named().items()}
        return [by_kind.get(kind) for kind in range(len(self.patterns))]

    def _orders_onto_its_pattern(self, graph: int) -> list[tuple[int, ...]]:
        """Each gives, for every vertex of the pattern, the vertex of the graph in its place."""
        own = bits(self._graphs[self._kind_of[graph]])
        return [order for order, move in self._moves.items() if sum([move[bit] for bit in own]) == graph]

    def _labelled(self, graph: int, labels: tuple[str, ...]) -> Labelled:
        """The same for all graphs and labels that are alike."""
        return self._kind_of[graph], labels and min(
            tuple(map(labels.__getitem__, order)) for order in self._orders(graph)
        )

    def labellings(
        self, kind: int, neighbours: Mapping[str, Collection[str]], occurs: Callable[[Labelled], bool]
    ) -> Iterator[tuple[str, ...]]:
        """One of each that could occur, given the labels that each label's edges lead to.

        `occurs` is asked only about earlier patterns.
        """
        graph, found = self._graphs[kind], list[tuple[str, ...]]([()])
        for vertex in range(self._size):
            due = [pair for pair in map(self._pairs.__getitem__, bits(graph)) if max(pair) == vertex]
            longer = ((*labels, label) for labels in found for label in neighbours)
            found = [labels for labels in longer if all(labels[w] in neighbours[labels[v]] for v, w in due)]
        smaller = [graph ^ 1 << bit for bit in bits(graph) if graph ^ 1 << bit in self._kind_of]
        for labels in found:
            is_first = self._labelled(graph, labels) == (kind, labels)
            if is_first and all(occurs(self._labelled(some, labels)) for some in smaller):
                yield labels

    @functools.cached_property
    def _kinds(self) -> np.ndarray:
        """By graph; -1 unless it is connected."""
        kinds = np.full(1 << len(self._pairs), -1)
        kinds[list(self._kind_of)] = list(self._kind_of.values())
        return kinds

    def _edges(self, graphs: np.ndarray) -> dict[Pair, np.ndarray]:
        """Whether each pair is adjacent, in either direction."""
        pairs = itertools.combinations(range(self._size), 2)
        return {(v, w): (graphs >> self._bit_of[v, w] | graphs >> self._bit_of[w, v]) & 1 for v, w in pairs}

    def _with_fewer(self, counts: Counts, sign: int, keeps: np.ndarray) -> Counts:
        """Also all graphs of fewer arcs that it `keeps`, with the sign once for each that is gone."""
        for bit in range(len(self._pairs)):
            some = counts.at(counts.graphs >> bit & 1 & keeps[counts.graphs ^ 1 << bit] != 0)
            counts = merged([counts, Counts(some.graphs ^ 1 << bit, some.labels, some.counts * sign)])
        return counts

    def _by_pattern(self, counts: Counts) -> Counts:
        """Graphs and labels that are alike become one, as in `_labelled`."""
        kinds, labels, least = self._kinds[counts.graphs], counts.labels, counts.labels.copy()
        least[:1] = np.iinfo(np.int64).max
        for order, move in self._moves.items() if len(labels) else ():
            images = np.array([sum([move[bit] for bit in bits(graph)]) for graph in self._graphs])
            rows = np.flatnonzero(images[kinds] == counts.graphs)
            moved = labels[:, rows][list(order)]
            differences = moved - least[:, rows]
            earlier = differences[(differences != 0).argmax(axis=0), np.arange(len(rows))] < 0
            least[:, rows[earlier]] = moved[:, earlier]
        return merged([Counts(np.array(self._graphs)[kinds], least, counts.counts)])

    def counts_of(self, kinds: Sequence[int], labels: np.ndarray, matches: Sequence[int]) -> Counts:
        graphs, fits = np.array(self._graphs)[np.array(kinds, np.int64)], max(matches, default=0) < 1 << 63
        return Counts(graphs, labels, np.array(matches, np.int64 if fits else object))

    def kinds_of(self, counts: Counts) -> np.ndarray:
        return self._kinds[counts.graphs]

    def graphs_of(self, states: Mapping[Pair, np.ndarray]) -> np.ndarray:
        """A state's first bit is the edge or the arc from the pair's first vertex; its second, the other."""
        return sum(  # type: ignore[return-value]
            (state & 1) << self._bit_of[v, w] | state >> 1 << self._bit_of[w, v]
            for (v, w), state in states.items()
        )

    def matches_in(self, subgraphs: Counts, at_edges: bool) -> Counts:
        """The patterns with the edges of these subgraphs, of which an edge both ways holds either arc too.

        If they are `at_edges`, each was found at every edge 0-1 that the other vertices are beside, with no
        regard to an edge between those. The patterns may then lack edges too.
        """
        if subgraphs.counts.sum(dtype=float) * len(self._moves) >= 1 << 63:
            subgraphs = subgraphs._replace(counts=subgraphs.counts.astype(object))
        edges, everyone = self._edges(np.arange(len(self._kinds))), set(range(self._size))
        if not at_edges:
            sizes = np.sum(list(edges.values()), axis=0)  # which all these subgraphs have alike
            return self._by_pattern(
                self._with_fewer(subgraphs, 1, sizes == sizes[subgraphs.graphs[:1]].sum())
            )
        found = self._by_pattern(self._with_fewer(subgraphs, 1, (self._kinds >= 0) & (edges[0, 1] > 0)))
        times = np.zeros(len(self._kinds), np.int64)
        for pair, own in edges.items():
            rest = everyone - {*pair}
            times += own if len(rest) == 1 else 2 * own * (1 - edges[min(rest), max(rest)])
        return found._replace(counts=found.counts // times[found.graphs])

    def induced(self, matches: Counts) -> Counts:
        """By inclusion and exclusion over a match's further edges. A sum may wrap, but its end fits."""
        return self._by_pattern(self._with_fewer(matches, -1, self._kinds >= 0))
