"""The order in which one search matches a subpattern's vertices, with its estimated cost."""

import enum
from typing import NamedTuple

from gpm.pattern.masks import mask_of
from gpm.pattern.subpattern import Subpattern

TABLE = -1  # in `MatchingOrder.visits`, the rows that the wedge table scans


class Purpose(enum.Enum):
    LIST = "every vertex is matched"
    COUNT = "tails are only counted"
    MERGE = "a vertex that no later one needs does not multiply the tokens"


class Wedge(NamedTuple):
    """A path root, middle, far end. Its table filters the far end, or `weighs` it in the middle's place."""

    middle: int
    far: int
    weighs: bool = False


class MatchingOrder(NamedTuple):
    subpattern: Subpattern
    vertices: tuple[int, ...]  # those that are matched, by depth
    pivots: dict[int, int]  # by vertex, the neighbour whose row is scanned
    visits: dict[int, float]  # by vertex, how often its candidates are looked for
    tails: int = 0  # the vertices that are only counted
    wedge: Wedge | None = None
    wedges: float = 0.0  # per root
    cost: float = 0.0
    twins: bool = False  # of the graph's twins that are unused, it tries one for all
    matches: float = 0.0  # mappings, before any symmetry is broken

    @property
    def leaves(self) -> int:
        """A mask of the depths that are linked to one earlier depth, and to no other."""
        links = self.subpattern.links
        return mask_of(
            depth for depth, vertex in enumerate(self.vertices) if depth and len(links[vertex]) == 1
        )

    @property
    def root_orbit(self) -> int:
        """How many pattern vertices the root stands for once symmetry is broken, itself included."""
        return 1 + self.subpattern.lower[self.vertices[0]].bit_count()

    def cost_of(self, wanted: float) -> float:
        """The cost of finding only so many mappings."""
        return self.cost if self.matches <= wanted else self.cost / self.matches * wanted
