"""Breaks the symmetry of a bag, so that a loop's vertex is the latest of those that could take its place.

Later vertices have more neighbours, so hubs stay out of the inner loops. That saves more than its factor.
Homomorphisms may put two vertices that are not adjacent in one place. Such a *tie* for the latest place is
met from both of them, so it counts half as much as the rest.
"""

from collections.abc import Mapping
from typing import NamedTuple

from gpm.pattern.masks import bits, mask_of


class Order(NamedTuple):
    """Of some vertices of a bag, against that of a loop."""

    earlier: int = 0  # a mask of those that must come before it,
    tying: int = 0  # and of at most one that may also be in its place, and weighs double if it is not
    copies: int = 1  # the homomorphisms for which each then stands

    @property
    def limited(self) -> int:
        return self.earlier | self.tying


NO_ORDER = Order()


class Symmetries:
    """Of a connected component of a bag. They keep its vertices' `colours`, and the parts on its `edges`."""

    def __init__(self, colours: Mapping[int, object], edges: Mapping[int, Mapping[int, int]]) -> None:
        self._edges = {v: {w: slots for w, slots in edges[v].items() if w in colours} for v in colours}
        self._colours = {v: (colours[v], sorted(row.values())) for v, row in self._edges.items()}

    def order(self, vertex: int, others: int) -> Order:
        """For a loop over the vertex, whose body has the `others`."""
        orbit = [v for v in self._edges if v != vertex and self._extends({}, vertex, v)]
        if not orbit or mask_of(orbit) & ~others:
            return NO_ORDER
        adjacent = mask_of(self._edges[vertex])
        earlier, tying = mask_of(orbit) & adjacent, mask_of(orbit) & ~adjacent
        if tying.bit_count() <= 1:
            return Order(earlier, tying, (1 + len(orbit)) // (2 if tying else 1))
        # More than two could tie, so only one exchange is broken.
        for other in bits(earlier) + bits(tying):
            if self._fits({}, vertex, other) and self._extends({vertex: other}, other, vertex):
                return (
                    Order(earlier=1 << other, copies=2) if earlier >> other & 1 else Order(tying=1 << other)
                )
        return NO_ORDER

    def _fits(self, images: dict[int, int], vertex: int, image: int) -> bool:
        edges = self._edges
        return (
            self._colours[vertex] == self._colours[image]
            and image not in images.values()
            and all(
                edges[vertex].get(v) == edges[image].get(w) and edges[v].get(vertex) == edges[w].get(image)
                for v, w in images.items()
            )
        )

    def _extends(self, images: dict[int, int], vertex: int, image: int) -> bool:
        """Whether some symmetry has these images, and this one too."""
        if not self._fits(images, vertex, image):
            return False
        images = images | {vertex: image}
        for placed, place in images.items():
            for neighbour in self._edges[placed]:
                if neighbour not in images:
                    return any(self._extends(images, neighbour, other) for other in self._edges[place])
        return True
