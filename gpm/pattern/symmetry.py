"""Automorphisms and isomorphisms of small coloured digraphs, by individualisation and refinement.

A partition is an ordered list of vertex masks. Refinement splits its cells by what their vertices see, in an
order that does not depend on the numbering, so any isomorphism maps cell i to cell i. The group is never
listed: it is known by the generators and orbits of a chain of stabilisers.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from gpm.pattern.masks import bits

Cells = list[int]
Trace = list[tuple[int, int, int]]  # what refinement saw: cell, signature, size
Moves = dict[int, int]  # a permutation, without its fixed points

_COUNT_BITS = 7  # a signature packs one count of up to 64 per pair colour
_ABSENT = object()


def _lowest(mask: int) -> int:
    return (mask & -mask).bit_length() - 1


class _Group(NamedTuple):
    order: int
    orbits: tuple[int, ...]
    generators: tuple[Moves, ...]


@functools.cache
def _trivial(size: int) -> _Group:
    return _Group(1, tuple(1 << v for v in range(size)), ())


class Digraph:
    """Digraphs that are to be compared share a `palette`, which numbers the colours."""

    def __init__(
        self,
        colours: Sequence[Hashable],
        pairs: Mapping[tuple[int, int], Hashable],
        palette: tuple[dict[Hashable, int], dict[Hashable, int]],
    ) -> None:
        self.size = len(colours)
        self.trivial = _trivial(self.size)
        self.groups: dict[int, _Group] = {}
        numbers, weights = palette
        self.rows: list[dict[int, int]] = [{} for _ in colours]
        for (r, s), colour in pairs.items():
            back = pairs.get((s, r), _ABSENT)
            self.rows[r][s] = weights.setdefault((colour, back), 1 << _COUNT_BITS * len(weights))
            if back is _ABSENT:
                self.rows[s][r] = weights.setdefault((back, colour), 1 << _COUNT_BITS * len(weights))
        classes: dict[int, int] = {}
        for vertex, colour in enumerate(colours):
            number = numbers.setdefault((colour, self.rows[vertex].pop(vertex, 0)), len(numbers))
            classes[number] = classes.get(number, 0) | 1 << vertex
        cells = [classes[number] for number in sorted(classes)]
        self.census = sorted((number, cell.bit_count()) for number, cell in classes.items())
        self.cells, self.trace = self.refine(cells, cells.copy())

    def refine(self, cells: Cells, splitters: list[int]) -> tuple[Cells, Trace]:
        trace: Trace = []
        while splitters and len(cells) < self.size:
            signatures: dict[int, int] = {}
            for member in bits(splitters.pop()):
                for vertex, weight in self.rows[member].items():
                    signatures[vertex] = signatures.get(vertex, 0) + weight
            alike = {0: (1 << self.size) - 1}
            for vertex, signature in signatures.items():
                alike[signature] = alike.get(signature, 0) | 1 << vertex
                alike[0] ^= 1 << vertex
            kinds, touched = sorted(alike.items()), ~alike[0]
            finer: Cells = []
            for cell in cells:
                if not (cell & touched and cell & cell - 1):
                    finer.append(cell)
                    continue
                first = len(finer)
                for signature, mask in kinds:
                    if piece := cell & mask:
                        trace.append((len(finer), signature, piece.bit_count()))
                        finer.append(piece)
                # What a vertex sees of the largest piece follows from what it sees of the others.
                splitters += sorted(finer[first:], key=int.bit_count)[:-1]
            cells = finer
        return cells, trace

    def fix(self, cells: Cells, vertex: int) -> tuple[Cells, Trace]:
        """Give a vertex a cell of its own, and refine."""
        bit = 1 << vertex
        at = next(i for i, cell in enumerate(cells) if cell & bit)
        if cells[at] == bit:
            return cells, []
        return self.refine([*cells[:at], bit, cells[at] ^ bit, *cells[at + 1 :]], [bit])

    def carries(self, moves: Moves, other: "Digraph") -> bool:
        """Whether a permutation maps the pairs of this digraph onto those of `other`."""
        return all(
            other.rows[moves.get(r, r)] == {moves.get(s, s): weight for s, weight in self.rows[r].items()}
            for r in (moves if other is self else range(self.size))
        )

    def map_onto(self, cells: Cells, other: "Digraph", images: Cells) -> Moves | None:
        """An isomorphism that maps each cell to its image, if there is one."""
        guess: Moves = {}  # moving as little as possible is right for twins, and for most subtrees
        for cell, image in zip(cells, images, strict=True):
            if cell != image:
                guess.update(zip(bits(cell & ~image), bits(image & ~cell), strict=True))
        if self.carries(guess, other):
            return guess
        if len(cells) == self.size:
            return None
        at = _branching_cell(cells)
        finer, trace = self.fix(cells, _lowest(cells[at]))
        untried = images[at]
        while untried:
            candidate = _lowest(untried)
            finer_images, seen = other.fix(images, candidate)
            if seen == trace:
                moves = self.map_onto(finer, other, finer_images)
                if moves is not None:
                    return moves
                untried &= ~other.group(images).orbits[candidate]  # they would all fail the same way
            untried &= ~(1 << candidate)
        return None

    def group(self, cells: Cells, base: Sequence[int] = ()) -> _Group:
        """The automorphisms that keep every cell. The stabilisers along `base` are remembered on the way."""
        if len(cells) == self.size:
            return self.trivial
        fixed = sum(cell for cell in cells if not cell & cell - 1)
        if fixed not in self.groups:
            base = [vertex for vertex in base if not fixed >> vertex & 1]
            self.groups[fixed] = self._grow(cells, base or [_lowest(cells[_branching_cell(cells)])])
        return self.groups[fixed]

    def _grow(self, cells: Cells, base: Sequence[int]) -> _Group:
        """Extend the stabiliser of one vertex by automorphisms that take it all over its orbit."""
        vertex = base[0]
        finer, trace = self.fix(cells, vertex)
        stabiliser = self.group(finer, base)
        orbits, generators = list(stabiliser.orbits), list(stabiliser.generators)
        untried = next(cell for cell in cells if cell >> vertex & 1)
        while untried := untried & ~orbits[vertex]:
            candidate = _lowest(untried)
            moves: Moves | None = {vertex: candidate, candidate: vertex}
            if moves and not self.carries(moves, self):  # twins need no search
                images, seen = self.fix(cells, candidate)
                moves = self.map_onto(finer, self, images) if seen == trace else None
            if moves is None:
                untried &= ~orbits[candidate]
                continue
            generators.append(moves)
            for source, target in moves.items():
                if orbits[source] != orbits[target]:
                    merged = orbits[source] | orbits[target]
                    for member in bits(merged):
                        orbits[member] = merged
        return _Group(stabiliser.order * orbits[vertex].bit_count(), tuple(orbits), tuple(generators))


def _branching_cell(cells: Cells) -> int:
    """The smallest cell that still offers a choice."""
    return min((cell.bit_count(), at) for at, cell in enumerate(cells) if cell & cell - 1)[1]


class Symmetry:
    """The permutations that keep the colour of every vertex and ordered pair. Absent pairs are one colour.

    `order` is their number, and `orbits[v]` the mask of the vertices to which they can take v.
    """

    def __init__(self, colours: Sequence[Hashable], pairs: Mapping[tuple[int, int], Hashable]) -> None:
        self._pairs = pairs
        self._chains: dict[tuple[int, ...], list[int]] = {}
        own = list(map(hash, colours))
        around = [0] * len(own)
        for r, s in pairs:
            around[r] += own[s]
        if len(set(zip(own, around, strict=True))) == len(own):  # no two vertices even look alike
            self.order, self.orbits, self._generators = _trivial(len(own))
            return
        self._digraph = Digraph(colours, pairs, ({}, {}))
        self.order, self.orbits, self._generators = self._digraph.group(self._digraph.cells)

    def chain(self, order: Sequence[int]) -> list[int]:
        """For each i, the orbit of `order[i]` under the symmetries that fix all of `order[:i]`."""
        if self.order == 1:
            return [1 << vertex for vertex in order]
        key = tuple(order)
        if key not in self._chains:
            digraph, cells = self._digraph, self._digraph.cells
            self._chains[key] = orbits = []
            for vertex in key:
                orbits.append(digraph.group(cells, key).orbits[vertex])
                cells, _ = digraph.fix(cells, vertex)
        return self._chains[key].copy()

    def ordered_pairs(self) -> tuple[tuple[int, int], ...]:
        """Pairs of vertices that are all in this order in just one mapping of each match."""
        orbits = self.chain(range(len(self.orbits)))
        return tuple((v, other) for v, orbit in enumerate(orbits) for other in bits(orbit ^ 1 << v))

    def permutations(self) -> list[tuple[int, ...]]:
        """All symmetries, for a caller who knows that they are few."""
        found = [tuple(range(len(self.orbits)))]
        seen = set(found)
        for images in found:
            for moves in self._generators:
                if (moved := tuple(moves.get(vertex, vertex) for vertex in images)) not in seen:
                    seen.add(moved)
                    found.append(moved)
        return found

    def pair_orbits(self) -> list[list[tuple[int, int]]]:
        """The orbits of the coloured pairs, each sorted, in the order of their first pairs."""
        movers = [[moves for moves in self._generators if v in moves] for v in range(len(self.orbits))]
        seen: set[tuple[int, int]] = set()
        orbits = []
        for pair in sorted(self._pairs):
            if pair in seen:
                continue
            seen.add(pair)
            orbit = [pair]
            for r, s in orbit:
                for moves in movers[r] + movers[s]:
                    image = moves.get(r, r), moves.get(s, s)
                    if image not in seen:
                        seen.add(image)
                        orbit.append(image)
            orbits.append(sorted(orbit))
        return orbits
