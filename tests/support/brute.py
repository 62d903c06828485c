"""The oracle: what a match is, written to be obvious and not to be fast. And random cases to ask it about.

`solve` reads only a pattern's names, labels, pins, edges and forbidden edges, and shares no logic with gpm.
The generators take a `random.Random`.
"""

import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass

from gpm.pattern.model import Pattern


def as_text(label):
    return None if label is None else str(label)


class SmallGraph:
    """`vertices` maps ids to labels; `arcs` lists `(u, v, label)`, loops and repeats too. None is no label.

    `edges` is the set of arcs without loops and repeats; if undirected, with u and v sorted as text.
    """

    def __init__(self, vertices, arcs, directed=False):
        self.arcs = [(u, v, as_text(label)) for u, v, label in arcs]
        self.vertices = {vertex: as_text(label) for vertex, label in vertices.items()}
        self.directed = directed
        self.edges = {self.edge(*arc) for arc in self.arcs if arc[0] != arc[1]}
        for u, v, _ in self.arcs:
            self.vertices.setdefault(u)
            self.vertices.setdefault(v)
        self._between = defaultdict(list)
        for u, v, label in sorted(self.edges, key=repr):
            self._between[u, v].append((u, v, label))
            self._between[v, u].append((u, v, label))

    def edge(self, u, v, label=None):
        """An edge as it appears in `edges` and in answers."""
        return (u, v, label) if self.directed else (*sorted((u, v), key=str), label)

    def between(self, u, v):
        """The edges between two vertices, in both directions."""
        return self._between.get((u, v), [])

    def arguments(self):
        """Keyword arguments for `Graph.from_edges`. `labels` names every vertex, some with None."""
        sources, targets, labels = ([arc[field] for arc in self.arcs] for field in range(3))
        return {
            "sources": sources,
            "targets": targets,
            "labels": dict(self.vertices),
            "edge_labels": labels if any(label is not None for label in labels) else None,
            "directed": self.directed,
        }

    def __repr__(self):
        return f"SmallGraph({self.vertices!r}, {self.arcs!r}, directed={self.directed})"


@dataclass
class Answer:
    mappings: list  # tuples of ids, one id per pattern vertex
    symmetries: int
    matches: int
    vertices: set
    edges: set  # (u, v, label)
    roles: dict  # id -> set of names
    vertex_rank: dict  # id -> matches, for the vertices of the solution
    edge_rank: dict  # (u, v, label) -> matches, for the edges of the solution
    match_of: dict  # mapping -> the one mapping that stands for its match

    def canonical(self, mapping):
        """The same tuple for all mappings of one match. Raises KeyError for what is no mapping."""
        return self.match_of[tuple(mapping)]


def label_fits(wanted, label):
    return wanted is None or label in wanted


def edges_under(graph, mapping, edge):
    """The graph edges on which a mapping puts a pattern edge."""
    u, v = mapping[edge.source], mapping[edge.target]
    return {
        (source, target, label)
        for source, target, label in graph.between(u, v)
        if label_fits(edge.labels, label) and (source == u or not edge.directed)
    }


def injections(choices, allowed, prefix=()):
    """Every tuple of different choices of which each prefix is allowed."""
    if len(prefix) == len(choices):
        yield prefix
        return
    for choice in choices[len(prefix)]:
        if choice not in prefix and allowed((*prefix, choice)):
            yield from injections(choices, allowed, (*prefix, choice))


def by_last_vertex(edges):
    groups = defaultdict(list)
    for edge in edges:
        groups[max(edge.source, edge.target)].append(edge)
    return groups


def automorphisms(pattern):
    """The permutations that keep labels, pins, required edges and forbidden edges."""
    vertices = range(len(pattern.names))

    def moved(edge, image):
        ends = image[edge.source], image[edge.target]
        return (ends if edge.directed else frozenset(ends)), edge.labels

    kinds = [
        ({moved(edge, vertices) for edge in edges}, by_last_vertex(edges))
        for edges in (pattern.edges, pattern.forbidden)
    ]

    def allowed(image):
        return all(moved(edge, image) in edges for edges, due in kinds for edge in due[len(image) - 1])

    looks = list(zip(pattern.labels, pattern.pins, strict=True))
    return list(injections([[s for s in vertices if looks[s] == looks[r]] for r in vertices], allowed))


def find_mappings(graph, pattern, induced=False):
    if not graph.directed and any(edge.directed for edge in (*pattern.edges, *pattern.forbidden)):
        raise ValueError("an arrow against an undirected graph")
    required, forbidden = by_last_vertex(pattern.edges), by_last_vertex(pattern.forbidden)

    def allowed(mapping):
        last = len(mapping) - 1
        if not all(edges_under(graph, mapping, edge) for edge in required[last]):
            return False
        if any(edges_under(graph, mapping, edge) for edge in forbidden[last]):
            return False
        return not induced or all(
            any(present in edges_under(graph, mapping, edge) for edge in required[last])
            for earlier in mapping[:last]
            for present in graph.between(earlier, mapping[last])
        )

    choices = [
        [v for v, label in graph.vertices.items() if label_fits(wanted, label) and pin in (None, str(v))]
        for wanted, pin in zip(pattern.labels, pattern.pins, strict=True)
    ]
    return list(injections(choices, allowed))


def solve(graph, pattern, induced=False):
    mappings = find_mappings(graph, pattern, induced)
    symmetries = automorphisms(pattern)
    match_of, roles, edges = {}, defaultdict(set), set()
    vertex_rank, edge_rank = Counter(), Counter()
    for mapping in mappings:
        used = {found for edge in pattern.edges for found in edges_under(graph, mapping, edge)}
        edges |= used
        for vertex, name in zip(mapping, pattern.names, strict=True):
            roles[vertex].add(name)
        if mapping not in match_of:
            match_of.update({tuple(mapping[r] for r in image): mapping for image in symmetries})
            vertex_rank.update(mapping)
            edge_rank.update(used)
    matches = len(set(match_of.values()))
    assert len(mappings) == len(match_of) == matches * len(symmetries)
    return Answer(
        mappings,
        len(symmetries),
        matches,
        set(roles),
        edges,
        dict(roles),
        dict(vertex_rank),
        dict(edge_rank),
        match_of,
    )


VERTEX_LABELS = "ABCDEFGH"
EDGE_LABELS = "pqrstuvw"
SHAPES = ("tree", "cycle", "sparse", "dense", "symmetric")


def random_graph(
    rng,
    size=None,
    *,
    degree=None,
    directed=False,
    vertex_labels=0,
    unlabelled=False,
    edge_labels=0,
    ids="shuffled",
    loops=False,
    repeats=False,
):
    """A graph of 6 to 11 vertices and mean degree 2.5 to 4.5, unless told. Some vertices may be isolated.

    `vertex_labels` and `edge_labels` are numbers of different labels (up to 8), and a pair may have several
    edges. With `unlabelled`, some vertices and edges lack a label. `ids` is "plain" (0, 1, 2...), "shuffled"
    (integers with gaps) or "text".
    """
    size = size or rng.randint(6, 11)
    numbers = list(range(size)) if ids == "plain" else rng.sample(range(20 * size), size)
    names = [f"v{number}" for number in numbers] if ids == "text" else numbers

    def label(choices):
        return None if not choices or (unlabelled and rng.random() < 0.2) else rng.choice(choices)

    pairs = list(itertools.combinations(names, 2))
    wanted = round((degree or rng.uniform(2.5, 4.5)) * size / 2)
    arcs = []
    for pair in rng.sample(pairs, min(wanted, len(pairs))):
        several = (directed or edge_labels) and rng.random() < 0.35
        for _ in range(rng.randint(2, 3) if several else 1):
            arcs.append((*rng.sample(pair, 2), label(EDGE_LABELS[:edge_labels])))
    graph = SmallGraph({}, arcs, directed)
    arcs = list({graph.edge(*arc): arc for arc in arcs}.values())
    if repeats:
        for u, v, kind in rng.sample(arcs, min(3, len(arcs))):
            arcs.append((u, v, kind) if directed or rng.random() < 0.5 else (v, u, kind))
    if loops:
        arcs += [(v, v, label(EDGE_LABELS[:edge_labels])) for v in rng.sample(names, min(2, size))]
    rng.shuffle(arcs)
    return SmallGraph({name: label(VERTEX_LABELS[:vertex_labels]) for name in names}, arcs, directed)


def _sample(rng, graph, size, shape):
    """Up to `size` connected vertices of the graph, and index pairs of the edges that the shape keeps."""

    def neighbours(vertex):
        return [other for other in graph.vertices if graph.between(vertex, other)]

    best = [], []
    for _ in range(20):
        chosen, tree = [rng.choice(list(graph.vertices))], []
        while len(chosen) < size:
            growing = {"cycle": [len(chosen) - 1], "symmetric": [0]}.get(shape, range(len(chosen)))
            ways = [(r, v) for r in growing for v in neighbours(chosen[r]) if v not in chosen]
            if not ways:
                break
            if shape == "dense":
                ways = [max(ways, key=lambda way, ways=ways: sum(v == way[1] for _, v in ways))]
            r, vertex = rng.choice(ways)
            tree.append((r, len(chosen)))
            chosen.append(vertex)
        present = itertools.combinations(range(len(chosen)), 2)
        chords = [(r, s) for r, s in present if graph.between(chosen[r], chosen[s]) and (r, s) not in tree]
        share = {"tree": 0, "sparse": 0.5, "dense": 1, "symmetric": rng.choice([0, 1])}.get(shape)
        if shape == "cycle":
            chords = [pair for pair in chords if pair == (0, len(chosen) - 1)]
        else:
            chords = [pair for pair in chords if rng.random() < share]
        if len(chosen) + len(tree + chords) > len(best[0]) + len(best[1]):
            best = chosen, tree + chords
        if len(chosen) == size and (shape != "cycle" or chords):
            break
    return best


def random_pattern(
    rng,
    graph,
    size=None,
    *,
    shape=None,
    wildcards=False,
    alternatives=False,
    forbidden=False,
    pins=False,
    multi_edges=False,
    induced=False,
    spoil=0.2,
):
    """A pattern of 1 to 7 vertices (at most `size`, if given) of one of the `SHAPES`, cut out of the graph.

    So it matches, unless it is among the share `spoil` that get one more edge at random. It has the graph's
    labels and arrows, of which `wildcards` leaves some out. With `induced` it is cut to match as induced.
    """
    shape = shape or rng.choice(SHAPES)
    chosen, pairs = _sample(rng, graph, size or rng.choice([1, 2, 3, 3, 4, 4, 4, 5, 5, 5, 6, 6, 7]), shape)
    all_pairs = list(itertools.combinations(range(len(chosen)), 2))
    vertex_labels = sorted({label for label in graph.vertices.values() if label is not None})
    edge_labels = sorted({label for _, _, label in graph.edges if label is not None})
    blank = 0 if not wildcards else 1 if shape == "symmetric" and rng.random() < 0.6 else 0.35

    def loosened(label, others):
        if label is None or rng.random() < blank:
            return None
        return {label, rng.choice(others)} if alternatives and rng.random() < 0.4 else {label}

    def edge_over(u, v, label):
        arrow = graph.directed and rng.random() >= blank
        return chosen.index(u), chosen.index(v), arrow, loosened(label, edge_labels)

    def any_edge():
        label = rng.choice(edge_labels) if edge_labels else None
        return edge_over(*(chosen[r] for r in rng.sample(rng.choice(all_pairs), 2)), label)

    edges = []
    for r, s in all_pairs if induced else pairs:
        present = graph.between(chosen[r], chosen[s])
        if not induced:
            present = rng.choices(present, k=rng.randint(1, 3) if multi_edges else 1)
        edges += [edge_over(*edge) for edge in present]
    if all_pairs and rng.random() < spoil:
        extra = any_edge()
        if multi_edges or all(set(extra[:2]) != set(edge[:2]) for edge in edges):
            edges.append(extra)
    absent = []
    for _ in range(rng.randint(2, 5) if forbidden and all_pairs else 0):
        r, s, arrow, wanted = edge = any_edge()
        present = graph.between(chosen[r], chosen[s])
        if not any(label_fits(wanted, label) and (u == chosen[r] or not arrow) for u, _, label in present):
            absent.append(edge)
    pinned = rng.sample(chosen, min(rng.choice([1, 1, 2]), len(chosen))) if pins else []
    return Pattern.from_parts(
        [f"x{r}" for r in range(len(chosen))],
        [loosened(graph.vertices[vertex], vertex_labels) for vertex in chosen],
        edges,
        absent,
        [str(vertex) if vertex in pinned else None for vertex in chosen],
    )


def random_case(rng, *, plain=False):
    """A graph, a pattern and whether to match it induced, with every switch thrown at random.

    With `plain`: undirected, with vertex labels and wildcards only.
    """

    def coin(chance=0.5):
        return not plain and rng.random() < chance

    graph = random_graph(
        rng,
        directed=coin(),
        vertex_labels=rng.choice([0, 1, 2, 2, 3]),
        unlabelled=rng.random() < 0.3,
        edge_labels=rng.randint(1, 3) if coin() else 0,
        ids=rng.choice(["shuffled", "text"]),
        loops=rng.random() < 0.3,
        repeats=rng.random() < 0.3,
    )
    induced = coin(0.3)
    pattern = random_pattern(
        rng,
        graph,
        wildcards=rng.random() < 0.6,
        alternatives=coin(),
        forbidden=coin(0.4),
        pins=coin(0.2),
        multi_edges=coin(),
        induced=induced,
    )
    return graph, pattern, induced
