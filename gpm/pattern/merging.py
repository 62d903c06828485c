"""The quotients of a query graph without paths or join predicates: its vertices may share a graph vertex.

An *image* says for each vertex which vertex of the quotient it becomes; those are numbered as they appear.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence

from gpm.language.syntax import NO_LABELS, Parts
from gpm.pattern.isomorphism import invariant, isomorphism
from gpm.pattern.query_graph import QueryGraph

Image = tuple[int, ...]
MayShare = Callable[[int, int], bool]  # never true of adjacent vertices, as no match uses a loop


def all_images(size: int, may_share: MayShare, most: int) -> list[Image] | None:
    """None if there are more than `most`."""
    images: list[Image] = [(0,)]
    for vertex in range(1, size):
        others = [other for other in range(vertex) if not may_share(vertex, other)]
        images = [
            (*image, block)
            for image in images
            for block in sorted(set(range(max(image) + 2)) - {image[other] for other in others})
        ]
        if len(images) > most:
            return None
    return images


def image_of(size: int, pairs: Iterable[tuple[int, int]], may_share: MayShare) -> Image | None:
    """The one that merges just these pairs, if any may."""
    blocks = list(range(size))
    for one, other in pairs:
        blocks = [blocks[one] if block == blocks[other] else block for block in blocks]
    if all(may_share(v, w) for v, w in itertools.combinations(range(size), 2) if blocks[v] == blocks[w]):
        return tuple(map(list(dict.fromkeys(blocks)).index, blocks))
    return None


def quotient(graph: QueryGraph, image: Sequence[int]) -> QueryGraph:
    """Each of its vertices is asked all that its members were."""
    blocks = [[v for v, own in enumerate(image) if own == block] for block in range(max(image) + 1)]
    sets = [
        more | {first} if first else more for first, more in zip(graph.labels, graph.more_labels, strict=True)
    ]
    apart = [index for index, edge in enumerate(graph.forbidden) if image[edge.source] != image[edge.target]]
    edges, forbidden = (
        [(image[source], image[target], directed, labels) for source, target, directed, labels in some]
        for some in (graph.edges, [graph.forbidden[index] for index in apart])
    )
    return QueryGraph(
        Parts(
            names=[graph.names[block[0]] for block in blocks],
            labels=[None] * len(blocks),
            edges=edges,
            forbidden=forbidden,
            pins=[
                next((graph.pins[v] for v in block if graph.pins[v] is not None), None) for block in blocks
            ],
            more_labels=[NO_LABELS.union(*(sets[v] for v in block)) for block in blocks],
            conditions=[frozenset().union(*(graph.conditions[v] for v in block)) for block in blocks],
            details=graph.details,
            forbidden_conditions=[graph.forbidden_conditions[index] for index in apart],
        )
    )


def isomorphism_classes(graphs: Iterable[QueryGraph]) -> dict[QueryGraph, int]:
    """One graph of each, and how many there were."""
    buckets: dict[Hashable, list[QueryGraph]] = {}
    copies: dict[QueryGraph, int] = {}
    for graph in graphs:
        bucket = buckets.setdefault(invariant(graph), [])
        known = next(filter(functools.partial(isomorphism, graph), bucket), None)
        if known is None:
            bucket.append(known := graph)
        copies[known] = copies.get(known, 0) + 1
    return copies
