"""Every connected pattern of one size, and how their induced counts follow from their plain ones."""

import itertools
from string import ascii_lowercase

from gpm.cuda_kernels.errors import InputError
from gpm.language import shapes as named
from gpm.pattern.masks import bits, mask_of, reachable
from gpm.pattern.model import Pattern

SIZES, SIZES_WITH_ARCS = range(3, 7), range(3, 5)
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


def check_size(size: int, directed: bool = False) -> None:
    sizes = SIZES_WITH_ARCS if directed else SIZES
    if size not in sizes:
        advice = "; load it with --undirected (directed=False) for more" if directed and size in SIZES else ""
        graph = " of a directed graph" if directed else ""
        raise InputError(f"a census{graph} is of {sizes[0]} to {sizes[-1]} vertices, not {size}{advice}")


class Motifs:
    """`patterns` has one of each kind, those with fewer edges first. A graph is a mask of pairs here."""

    def __init__(self, size: int, directed: bool) -> None:
        check_size(size, directed)
        self._size, self._directed = size, directed
        self._pairs = list((itertools.permutations if directed else itertools.combinations)(range(size), 2))
        self._bit_of = {pair[::-1]: bit for bit, pair in enumerate(self._pairs)}
        self._bit_of |= {pair: bit for bit, pair in enumerate(self._pairs)}
        moves = [
            [1 << self._bit_of[order[v], order[w]] for v, w in self._pairs]
            for order in itertools.permutations(range(size))
        ]
        self._graphs: list[int] = []
        self._kind_of: dict[int, int] = {}  # by connected graph, the index of its pattern
        for graph in sorted(range(1 << len(self._pairs)), key=int.bit_count):
            if graph not in self._kind_of and self._is_connected(graph):
                images = {sum([move[bit] for bit in bits(graph)]) for move in moves}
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
            return {
                name: [("abc".index(arc[0]), "abc".index(arc[1])) for arc in text.split()]
                for name, text in arcs
            }
        sized = {
            f"{name}:{self._size}": build(self._size) for name, (_, build) in reversed(named.SIZED.items())
        }
        return sized | {name: pairs for name, (size, pairs) in named.FIXED.items() if size == self._size}

    @property
    def names(self) -> list[str | None]:
        by_kind = {
            self._kind_of[mask_of(self._bit_of[pair] for pair in pairs)]: name
            for name, pairs in self._named().items()
        }
        return [by_kind.get(kind) for kind in range(len(self.patterns))]

    def induced(self, matches: list[int]) -> list[int]:
        """Each induced match is also a plain match of every connected pattern that some of its edges make."""
        counts = list(matches)
        for kind, graph in reversed(list(enumerate(self._graphs))):
            some = graph
            while some := (some - 1) & graph:
                if some in self._kind_of:
                    counts[self._kind_of[some]] -= counts[kind]
        return counts
