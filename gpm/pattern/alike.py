"""Finds conditions that are symmetric as written, and so make one ring or diamond several matches.

A symmetry moves nothing that a condition relates (docs/matches.md). To see what it could move, the pattern
and the trees of its conditions become one coloured graph, whose symmetries are counted.
"""

import re
from collections.abc import Hashable, Iterator

from gpm.language.expression_text import expression_text
from gpm.language.expressions import Attribute, Element, Expression, Operation
from gpm.pattern.masks import bits
from gpm.pattern.model import Pattern
from gpm.pattern.paths import skeleton
from gpm.pattern.symmetry import Symmetry

MOST_NODES = 120  # of that graph; `Symmetry` counts neighbours in seven bits
_ASSOCIATIVE = ("+", "*", "AND", "OR")
_COMMUTING = ("=", "<>", *_ASSOCIATIVE)
_TURNED = {">": "<", ">=": "<="}


def _terms(operation: Operation) -> Iterator[Expression]:
    for operand in operation.operands:
        nested = isinstance(operand, Operation) and operand.operator == operation.operator
        yield from _terms(operand) if nested and isinstance(operand, Operation) else [operand]


class _Drawing:
    """Equal subexpressions are one node, so only an exchange of elements is a symmetry."""

    def __init__(self, pattern: Pattern) -> None:
        bare = skeleton(pattern)
        self.colours: list[Hashable] = [("vertex", colour) for colour in bare.colours]
        self.pairs: dict[tuple[int, int], Hashable] = dict(bare.pairs)
        self.elements = {name: vertex for vertex, name in enumerate(pattern.names)}
        self._nodes: dict[Hashable, int] = {}
        for edge, detail in zip(pattern.edges, pattern.details, strict=True):
            if detail.bound:
                ends = [(edge.source, 0), (edge.target, int(edge.directed))]
                self.elements[str(detail.name)] = self._add(("edge", edge.labels, detail.conditions), ends)
        for root in dict.fromkeys(map(self._node, pattern.relations)):
            self._add("holds", [(root, 0)])

    def _add(self, colour: Hashable, links: list[tuple[int, int]]) -> int:
        """`links` are other nodes, each with its place."""
        node = len(self.colours)
        self.colours.append(colour)
        for other, _ in links:
            self.pairs[node, other] = tuple(place for same, place in links if same == other)
        return node

    def _node(self, expression: Expression) -> int:
        colour: Hashable
        match expression:
            case Element(name):
                return self.elements[name]
            case Attribute(element, name):
                colour, links = ("attribute", name), [(self.elements[element], 0)]
            case Operation(operator, operands):
                operands = tuple(_terms(expression)) if operator in _ASSOCIATIVE else operands
                nodes = [*map(self._node, reversed(operands) if operator in _TURNED else operands)]
                colour = _TURNED.get(operator, operator)
                links = sorted((node, 0 if operator in _COMMUTING else i) for i, node in enumerate(nodes))
            case _:
                colour, links = expression, []
        if (key := (colour, *links)) not in self._nodes:
            self._nodes[key] = self._add(colour, links)
        return self._nodes[key]


def repetition_warning(pattern: Pattern) -> str | None:
    """For a question that counts matches, and not mappings."""
    if not pattern.relations or len((drawing := _Drawing(pattern)).colours) > MOST_NODES:
        return None
    symmetry = Symmetry(drawing.colours, drawing.pairs)
    times = symmetry.order // pattern.symmetry.order
    if times <= 1:
        return None
    names, orders = [expression_text(Element(name)) for name in drawing.elements], []
    fixed = [vertex for vertex in range(len(pattern)) if pattern.symmetry.orbits[vertex] == 1 << vertex]
    firsts = [*fixed, *range(len(pattern), len(names))]
    orbits = dict(zip(firsts, symmetry.chain(firsts), strict=True))
    for node, orbit in orbits.items():
        others = [other for other in bits(orbit) if other != node]
        implied = {later for other in others for later in bits(orbits.get(other, 0)) if later != other}
        orders += [(node, other) for other in others if other not in implied]
    remedies = [f"add AND {names[one]}.id < {names[other]}.id" for one, other in orders if one < len(pattern)]
    remedies[1:] = [remedy.removeprefix("add ") for remedy in remedies[1:]]
    if edges := [f"{names[one]} before {names[other]}" for one, other in orders if one >= len(pattern)]:
        remedies.append(f"{'and ' * bool(remedies)}put {' and '.join(edges)} by an attribute, with <")
    if unnamed := {names[node] for pair in orders for node in pair if re.fullmatch(r"_\d+", names[node])}:
        remedies.insert(0, f"give names to {' and '.join(sorted(unnamed))}, and")
    return (
        f"the conditions are symmetric, so each occurrence counts as {times:,} matches; "
        f"to count it once, {' '.join(remedies)}"
    )
