"""Random graphs with attributes, and rich patterns that are cut out of them, so that most have a match."""

import itertools
from dataclasses import dataclass, replace

import pyarrow as pa
from logic import Attribute, elements_of, holds, said_of
from rich_brute import Answer, Column, Edge, Returning, RichGraph, RichPattern, Search, Vertex
from rich_text import fits_braces
from rich_values import ARROW_TYPES, EDGE_COLUMNS, VERTEX_COLUMNS, Conditions, random_attributes

MOST_MAPPINGS = 1500  # a case with more is drawn again
TRIES = 30  # to draw a condition that holds where the pattern was cut out


def random_graph(rng):
    """5 to 9 vertices, with repeats and loops. Some vertices may be isolated."""
    numbers = rng.sample(range(40), rng.randint(5, 9))
    ids = [f"v{number}" for number in numbers] if rng.random() < 0.4 else numbers
    labels, kinds = "ABC"[: rng.choice([0, 1, 2, 2, 3])], "pqr"[: rng.choice([0, 0, 2, 3])]
    label_counts = rng.choice([[1], [1, 1, 1, 0], [0, 1, 1, 2, 2, 3]])
    kinds = [*kinds, None] if not kinds or rng.random() < 0.3 else kinds
    nulls, repeats = rng.choice([0, 0.1, 0.3]), rng.choice([[1], [1, 1, 2], [1, 2, 3, 4]])
    vertices = []
    for vertex in ids:
        own = rng.sample(labels, min(rng.choice(label_counts), len(labels)))
        vertices.append({"id": vertex, "label": own, **random_attributes(rng, VERTEX_COLUMNS, nulls)})
    pairs = list(itertools.combinations(ids, 2))
    pairs = rng.sample(pairs, min(len(pairs), round(len(ids) * rng.uniform(1.2, 2.2))))
    ends = [rng.sample(pair, 2) for pair in pairs for _ in range(rng.choice(repeats))]
    ends += [(vertex, vertex) for vertex in rng.sample(ids, rng.choice([0, 0, 2]))]
    rows = [
        {"source": u, "target": v, "label": rng.choice(kinds), **random_attributes(rng, EDGE_COLUMNS, nulls)}
        for u, v in ends
    ]
    rows += rng.sample(rows, rng.choice([0, 0, 3]))  # equal in all but their index
    rng.shuffle(rows)
    return RichGraph(vertices, [{**row, "row": index} for index, row in enumerate(rows)], rng.random() < 0.6)


def tables_of(graph, rng):
    """The vertices and the edges, with Arrow types drawn at random. `kind`, if there, is the edges' label."""

    def column(records, name, kind=None):
        return pa.array([record[name] for record in records], kind)

    def attributes(records, columns):
        return {name: column(records, name, rng.choice(ARROW_TYPES[kind])) for kind, name in columns.items()}

    vertices, rows = list(graph.vertices.values()), graph.rows
    labels = column(vertices, "label", pa.list_(pa.string()))
    if all(len(vertex["label"]) < 2 for vertex in vertices) and rng.random() < 0.8:
        labels = pa.array(["".join(vertex["label"]) or None for vertex in vertices], pa.string())
    nodes = {"id": column(vertices, "id"), "label": labels, **attributes(vertices, VERTEX_COLUMNS)}
    edges = {name: column(rows, name) for name in ("source", "target", "row")} | attributes(
        rows, EDGE_COLUMNS
    )
    if any(row["label"] for row in rows):
        edges["kind"] = column(rows, "label")
    return pa.table(nodes), pa.table(edges)


class Cutter:
    """Grows a pattern along the graph, and keeps the mapping that it followed: the witness."""

    def __init__(self, rng, graph, induced, homomorphic):
        self.rng, self.graph, self.induced, self.homomorphic = rng, graph, induced, homomorphic
        self.uniform = self.coin(0.3)  # elements are treated alike, so that symmetries survive
        self.blank = 1 if self.uniform else rng.choice([0.2, 0.5, 1])  # the share of labels left out
        self.arrows = rng.choice([0, 1] if self.uniform else [0, 0.7, 1, 1, 1]) if graph.directed else 0
        self.at, self.inner = {}, []  # the ids of the written vertices, and of the inner ones
        self.edges, self.forbidden, self.where = [], [], []
        self.witness = {}  # by element, its vertex or row; of a path, the rows of all steps
        self.conditions = Conditions(rng, self.at, list(graph.vertices))

    def coin(self, chance):
        return self.rng.random() < chance

    def neighbours(self, vertex):
        return [other for other in self.graph.vertices if self.graph.between(vertex, other)]

    def place(self, vertex):
        name = "abcdef"[len(self.at)]
        self.at[name], self.witness[name] = vertex, [self.graph.vertices[vertex]]
        return name

    def loosened(self, labels, others):
        if not labels or None in labels or self.coin(self.blank):
            return None
        return frozenset([*labels, self.rng.choice(others)] if self.coin(0.25) else labels)

    def add_edge(self, one, other, row=None):
        if row is None:
            rows = self.graph.between(self.at[one], self.at[other])
            unused = [row for row in rows if [row] not in self.witness.values()]
            row = self.rng.choice(unused or rows)
        ends = (one, other) if row["source"] == self.at[one] else (other, one)
        name = f"e{len(self.edges)}"
        self.edges.append(Edge(name, *ends, self.coin(self.arrows), self.loosened([row["label"]], "pqr")))
        self.witness[name] = [row]

    def add_path(self, start):
        """A path of up to three steps, to a new pattern vertex or back to an old one."""
        rng, arrow, order, rows = self.rng, self.coin(self.arrows), [self.at[start]], []
        for _ in range(rng.randint(1, 3)):
            free = [vertex for vertex in self.graph.vertices if vertex not in order + self.inner]
            ways = [(vertex, row) for vertex in free for row in self.graph.between(order[-1], vertex)]
            ways = [(vertex, row) for vertex, row in ways if row["target"] == vertex or not arrow]
            if not ways or (rows and order[-1] in self.at.values()):
                break
            vertex, row = rng.choice(ways)
            order.append(vertex)
            rows.append(row)
        if rows:
            end = next((name for name in self.at if self.at[name] == order[-1]), None) or self.place(
                order[-1]
            )
            lengths = rng.randint(1, len(rows)), rng.randint(max(2, len(rows)), 3)
            name, labels = f"e{len(self.edges)}", self.loosened([row["label"] for row in rows], "pqr")
            self.edges.append(Edge(name, start, end, arrow, labels, lengths))
            self.witness[name] = rows
            self.inner += order[1:-1]

    def grow(self):
        rng = self.rng
        self.place(rng.choice([vertex for vertex in self.graph.vertices if self.neighbours(vertex)]))
        paths = rng.choice([0, 0, 0, 0, 0, 1, 1, 2])
        for _ in range(rng.choice([0, 1, 1, 2, 2, 2, 2, 3, 3, 4]) // (2 if paths else 1)):
            taken = [] if self.homomorphic else self.at.values()
            ways = [(name, v) for name in self.at for v in self.neighbours(self.at[name]) if v not in taken]
            if ways:
                name, vertex = rng.choice(ways)
                self.add_edge(name, self.place(vertex))
        for _ in range(paths):
            self.add_path(rng.choice(list(self.at)))
        if paths == 1 and self.edges and self.edges[-1].lengths and self.coin(0.15):  # two equal paths
            self.edges.append(self.edges[-1]._replace(name="twin"))
            self.witness["twin"] = self.witness[self.edges[-2].name]
        self.close_cycles()

    def close_cycles(self):
        chords, doubles = self.rng.choice([0, 0.5, 1]), self.rng.choice([0, 0, 0.4])
        for one, other in itertools.combinations(self.at, 2):
            rows = self.graph.between(self.at[one], self.at[other])
            present = [edge for edge in self.edges if {edge.source, edge.target} == {one, other}]
            if self.induced:
                for row in rows:
                    if not self.is_covered(row, one, other):
                        self.add_edge(one, other, row)
            elif rows and self.coin(doubles if present else chords):
                self.add_edge(one, other)

    def is_covered(self, row, one, other):
        return any(
            {edge.source, edge.target} == {one, other}
            and (not edge.directed or self.at[edge.source] == row["source"])
            and (edge.labels is None or row["label"] in edge.labels)
            for edge in self.edges
        )

    def vertex(self, name):
        labels, pin = self.graph.vertices[self.at[name]]["label"], self.at[name] if self.coin(0.04) else None
        if len(labels) > 1 and self.blank < 1 and self.coin(0.5):
            return Vertex(name, None, frozenset(self.rng.sample(labels, 2)), pin)
        return Vertex(name, self.loosened(labels and [self.rng.choice(labels)], "ABC"), pin=pin)

    def drawn(self, draw, is_true):
        """Nearly always a condition that the witness passes."""
        for _ in range(TRIES):
            if is_true(condition := draw()) or self.coin(0.02):
                return [condition]
        return []

    def restrict(self, names):
        """Put one condition on all of some vertices, or edges, which keeps the symmetries among them."""
        records = [record for name in names for record in self.witness[name]]
        paths = {edge.name for edge in self.edges if edge.lengths and edge.name in names}
        if any(elements_of(condition) & paths for condition in self.where):
            return  # a path's conditions go in braces, which hold each attribute once
        draw = self.conditions.equality if paths else self.conditions.on_one
        first = names[0]
        for found in self.drawn(lambda: draw(first), lambda c: all(holds(c, {first: r}) for r in records)):
            self.where += [said_of(found, name) for name in names]

    def relate(self):
        rng, records = self.rng, {name: found[0] for name, found in self.witness.items()}
        single = [edge.name for edge in self.edges if not edge.lengths]
        pool = rng.choice([list(self.at), single, single, [*self.at, *single]])
        if len(pool) < 2:
            return
        chosen = rng.sample(pool, min(len(pool), rng.choice([2, 2, 3])))

        def draw():
            return self.conditions.on_several(chosen)

        def draw_order():
            return self.conditions.in_order(rng.sample(chosen, len(chosen)))

        ordered = pool is single and self.coin(0.5)
        self.where += self.drawn(draw_order if ordered else draw, lambda found: holds(found, records))

    def forbid(self):
        rng, name = self.rng, f"not{len(self.forbidden)}"
        one, other = rng.sample(list(self.at), 2)
        labels = self.loosened([rng.choice(self.graph.rows)["label"]], "pqr")
        edge = Edge(name, one, other, self.coin(self.arrows), labels, anonymous=True)
        where = [self.conditions.equality(name)] if self.coin(0.5) else []
        search = Search(self.graph, RichPattern((), where=tuple(where)))
        if not search.fitting(edge, self.at[one], self.at[other]) or self.coin(0.1):
            self.forbidden.append(edge)
            self.where += where

    def returning(self):
        rng, values = self.rng, []
        for element in rng.choices(
            [*self.at, *(e.name for e in self.edges if not e.lengths)], k=rng.randrange(4)
        ):
            names = [None, None, "id", *VERTEX_COLUMNS.values()]
            values.append(
                Attribute(
                    element, rng.choice(names if element in self.at else ["row", *EDGE_COLUMNS.values()])
                )
            )
        values = list(dict.fromkeys(values))
        if not values or self.coin(0.3):
            values.insert(rng.randint(0, len(values)), None)
        columns = [Column(value, f"out{i}" if self.coin(0.3) else None) for i, value in enumerate(values)]
        return Returning(tuple(columns), self.coin(0.3), rng.randrange(6) if self.coin(0.25) else None)

    def pattern(self):
        rng = self.rng
        self.grow()
        for names in filter(None, (list(self.at), [edge.name for edge in self.edges])):
            for _ in range(rng.choice([0, 0, 1, 1, 2])):
                self.restrict(names if self.uniform or self.coin(0.2) else [rng.choice(names)])
        for _ in range(rng.choice([0, 0, 0, 1] if self.uniform else [0, 1, 1, 2, 3])):
            self.relate()
        for _ in range(rng.choice([0, 0, 0, 1, 3]) if len(self.at) > 1 else 0):
            self.forbid()
        pattern = RichPattern(
            tuple(map(self.vertex, self.at)),
            tuple(rng.sample(self.edges, len(self.edges))),
            tuple(self.forbidden),
            tuple(self.where),
            self.returning() if self.coin(0.3) else None,
        )
        return replace(pattern, edges=tuple(self.perhaps_anonymous(pattern, edge) for edge in pattern.edges))

    def perhaps_anonymous(self, pattern, edge):
        own = pattern.own[edge.name]
        needs_name = edge in pattern.bound or len(own) > 1 or not all(map(fits_braces, own))
        return edge._replace(anonymous=not needs_name and self.coin(0.6))


@dataclass(frozen=True)
class Case:
    graph: RichGraph
    pattern: RichPattern
    induced: bool = False
    homomorphic: bool = False

    def answer(self):
        return Answer(self.graph, self.pattern, self.induced, self.homomorphic)

    def is_small(self):
        mappings = Search(self.graph, self.pattern, self.induced, self.homomorphic).mappings()
        return next(itertools.islice(mappings, MOST_MAPPINGS, None), None) is None


def random_case(rng):
    while True:
        graph, induced, homomorphic = random_graph(rng), rng.random() < 0.2, rng.random() < 0.3
        case = Case(graph, Cutter(rng, graph, induced, homomorphic).pattern(), induced, homomorphic)
        if case.is_small():
            return case
