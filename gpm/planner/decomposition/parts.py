"""The *parts* of a homomorphism count. Each stands for a weight on every vertex, or on every slot.

Parts name each other by their numbers in a catalogue, so that equal parts of different terms are one.
A *domain* is a mask of roles that a vertex must all have.
"""

from typing import NamedTuple

from gpm.planner.decomposition.quotients import Demand


class VertexPart(NamedTuple):
    """By vertex: the product of the factors, and 0 outside the domain."""

    domain: int
    factors: tuple[int, ...] = ()


class Slots(NamedTuple):
    """By slot between two domains: the product of the factors, and 0 if it does not meet the demand."""

    source: int
    target: int
    demand: Demand
    factors: tuple[int, ...] = ()


class RowSums(NamedTuple):
    """By vertex: the sum over its row of each slot's weight times the neighbour's."""

    slots: int
    neighbours: int


class Mirrored(NamedTuple):
    """By slot: the weight of the opposite slot."""

    bag: int


class Bag(NamedTuple):
    """The weighted homomorphisms of a graph with cycles, by its vertex 0, or by its slot from 0 to 1."""

    vertices: tuple[int, ...]  # `VertexPart`
    edges: tuple[tuple[int, int, int], ...]  # from both ends: source, target and `Slots`
    seeds: int  # 1 or 2; or 0 if only the total matters, so that it may be by any vertex


class EdgePart(NamedTuple):
    """By slot: its weight times those of its ends."""

    source: int
    slots: int
    target: int


Part = VertexPart | Slots | RowSums | Mirrored | Bag | EdgePart


def inputs_of(part: Part) -> tuple[int, ...]:
    match part:
        case VertexPart() | Slots():
            return part.factors
        case Bag():
            return *part.vertices, *(slots for _, _, slots in part.edges)
    return tuple(part)


class Catalogue:
    """Numbers parts as they are first met, which is alike on all ranks. A part comes after its inputs."""

    def __init__(self) -> None:
        self.parts: list = []
        self._numbers: dict[tuple[type, Part], int] = {}

    def add(self, part: Part) -> int:
        number = self._numbers.setdefault((type(part), part), len(self.parts))
        if number == len(self.parts):
            self.parts.append(part)
        return number
