"""Places the vertices of a small graph so that distances in the picture follow distances in the graph."""

from collections.abc import Sequence

import numpy as np

ROUNDS, ATTEMPTS, SEPARATING_ROUNDS = 120, 6, 40
CLEARANCE = 0.62  # between vertices, in edge lengths
GAP = 0.9  # between components
DOTS_PER_EDGE = 16
SIDES = np.array([(0, -1), (0, 1), (1, 0), (-1, 0), (0.6, -0.6), (-0.6, -0.6), (0.6, 0.6), (-0.6, 0.6)])


def layout(size: int, pairs: Sequence[tuple[int, int]], aspect: float) -> np.ndarray:
    """float[size, 2], with edges about 1 long, and components packed `aspect` times as wide as high."""
    import networkx as nx

    graph = nx.empty_graph(size)
    graph.add_edges_from(pairs)
    parts = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    shapes = [_shape(nx.floyd_warshall_numpy(graph.subgraph(part), part)) for part in parts]
    boxes = [shape.max(axis=0) + GAP for shape in shapes]
    width = max(np.sqrt(aspect * sum(box.prod() for box in boxes)), *(box[0] for box in boxes))
    points, x, y, shelf = np.zeros((size, 2)), 0.0, 0.0, 0.0
    for part, shape, box in zip(parts, shapes, boxes, strict=True):
        if x and x + box[0] / 2 > width:
            x, y, shelf = 0.0, y + shelf, 0.0
        points[part] = (shape + np.array([x, y])) * (1, -1)
        x, shelf = x + box[0], max(shelf, box[1])
    return points


def _gaps(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    differences = points[:, None] - points[None]
    return differences, np.maximum(np.linalg.norm(differences, axis=2), 1e-9)


def _shape(distances: np.ndarray) -> np.ndarray:
    """Stress majorization of one component, turned so that it lies flat. NetworkX's own needs SciPy."""
    size, rng = len(distances), np.random.default_rng(0)
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)

    def settled(points: np.ndarray) -> np.ndarray:
        for _ in range(ROUNDS):
            differences, lengths = _gaps(points)
            points = inverse @ ((weights * distances / lengths)[..., None] * differences).sum(axis=1)
        return points

    attempts = (settled(rng.normal(size=(size, 2))) for _ in range(ATTEMPTS))
    points = min(attempts, key=lambda points: (weights * (_gaps(points)[1] - distances) ** 2).sum())
    for _ in range(SEPARATING_ROUNDS):
        differences, lengths = _gaps(points)
        points = (
            points + ((np.maximum(CLEARANCE - lengths, 0) / lengths)[..., None] * differences).sum(axis=1) / 3
        )
    points = points - points.mean(axis=0)
    points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
    return points - points.min(axis=0)


def label_places(
    points: np.ndarray, pairs: Sequence[tuple[int, int]], radius: float, boxes: np.ndarray
) -> np.ndarray:
    """The middle of each vertex's label, given its width and height, on the side where it covers least."""
    ends = points[np.array(pairs, np.int64).reshape(-1, 2)]
    dots = np.linspace(ends[:, 0], ends[:, 1], DOTS_PER_EDGE).reshape(-1, 2)
    middles, halves = points, np.full_like(points, radius)  # of the vertices, then of the labels so far
    for point, half in zip(points, boxes / 2, strict=True):
        choices = (point + np.sign(SIDES) * half + SIDES * radius * 1.25)[:, None]
        covered = (half + halves - abs(choices - middles)).clip(0).prod(axis=2).sum(axis=1) / radius**2
        crossed = (abs(choices - dots) < half * 1.15).all(axis=2).sum(axis=1)
        best = choices[np.argmin(covered * DOTS_PER_EDGE + crossed)]
        middles, halves = np.vstack([middles, best]), np.vstack([halves, half])
    return middles[len(points) :]
