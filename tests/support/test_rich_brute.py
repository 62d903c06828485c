"""The oracle for rich patterns is checked against known answers, brute.py, NetworkX and DuckDB."""

import datetime
import itertools
import math
import random
from collections import Counter

import brute
import duckdb
import networkx as nx
import pyarrow as pa
import pytest
from logic import Attribute, Constant, apply, value_of
from rich_brute import Answer, Column, Edge, Returning, RichGraph, RichPattern, Vertex
from rich_cases import random_case, random_graph, tables_of
from rich_text import written

COUNT = Column(None)


def graph(*arcs, directed=True):
    """From (source, target, time)."""
    rows = [
        {"source": u, "target": v, "label": None, "time": t, "row": i} for i, (u, v, t) in enumerate(arcs)
    ]
    return RichGraph([{"id": v, "label": []} for arc in arcs for v in arc[:2]], rows, directed)


def pattern(*edges, where=(), returning=None):
    names = sorted({end for edge in edges for end in (edge.source, edge.target)})
    return RichPattern(tuple(map(Vertex, names)), edges, (), tuple(where), returning)


def arc(name, source, target, lengths=None):
    return Edge(name, source, target, True, lengths=lengths)


def time(edge):
    return Attribute(edge, "time")


RING = arc("x", "a", "b"), arc("y", "b", "c"), arc("z", "c", "a")
PAYMENTS = graph((1, 2, 5), (1, 2, 6), (1, 2, None), (2, 3, 7), (3, 1, 1), (3, 1, 9), (3, 3, 8))


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        (apply("OR", None, True), True),
        (apply("OR", None, False), None),
        (apply("AND", None, False), False),
        (apply("NOT", apply("=", None, None)), None),
        (apply("IN", 1, 2, None), None),
        (apply("IN", 1, 1.0, None), True),
        (apply("IN", None), False),
        (apply("<>", time("x"), 1), None),
        (apply("IS NULL", time("x")), True),
    ],
)
def test_three_valued_logic(expression, value):
    assert value_of(expression, {"x": {"time": math.nan}}) is value


def test_a_condition_on_one_edge_multiplies_nothing_and_keeps_symmetries():
    answer = Answer(PAYMENTS, pattern(*RING, where=[apply(">", time(edge), 4) for edge in "xyz"]))
    assert (answer.matches, len(answer.mappings), set(answer.row_rank)) == (1, 3, {0, 1, 3, 5})
    answer = Answer(PAYMENTS, pattern(*RING, where=[apply(">", time("x"), 6)]))
    assert (answer.matches, sorted(answer.listed)) == (2, [(2, 3, 1), (3, 1, 2)])


def test_rings_in_time_order():
    """The times are 5 7 9, 6 7 9, 1 5 7 and 1 6 7."""
    ordered = apply("AND", apply("<", time("x"), time("y")), apply("<", time("y"), time("z")))
    returning = Returning((COUNT, Column(Attribute("a", None))))
    answer = Answer(PAYMENTS, pattern(*RING, where=[ordered], returning=returning))
    assert (answer.matches, answer.row_rank) == (4, {0: 2, 1: 2, 3: 4, 4: 2, 5: 2})
    assert answer.returned() == {(2, 1): 1, (2, 3): 1}


def test_only_bound_edges_need_rows_of_their_own():
    twice = arc("x", "a", "b"), arc("y", "a", "b")
    different = apply("<>", Attribute("x", None), Attribute("y", None))
    assert Answer(PAYMENTS, pattern(*twice)).matches == 3
    assert Answer(PAYMENTS, pattern(*twice, where=[different])).matches == 3 * 2 + 2
    assert Answer(PAYMENTS, pattern(*twice, returning=Returning((Column(time("x")),)))).matches == 6


def test_homomorphisms_share_vertices_but_not_bound_rows():
    fan, one = (arc("x", "a", "b"), arc("y", "a", "c")), graph((1, 2, 0))
    answer = Answer(one, pattern(*fan), homomorphic=True)
    assert (answer.matches, answer.vertex_rank, answer.roles[2]) == (1, {1: 1, 2: 1}, {"b", "c"})
    assert not Answer(one, pattern(*fan, where=[apply("=", time("x"), time("y"))]), homomorphic=True).matches


def test_paths():
    diamond = graph((1, 2, 0), (2, 4, 0), (1, 3, 0), (3, 4, 0), (1, 4, 0), (1, 4, 0))
    two = Answer(diamond, pattern(arc("p", "a", "b", (2, 2)), arc("q", "a", "b", (2, 2))))
    assert (two.listed, two.matches, two.roles[2]) == ([(1, 4), (1, 4)], 2, {"p", "q"})
    short = pattern(arc("p", "a", "b", (1, 2)))
    assert Answer(diamond, short).matches == 5 + 2
    assert Answer(diamond, short, induced=True).matches == 5  # 1 -> 4 is a chord of the longer two


def test_paths_agree_with_networkx():
    for seed in range(20):
        small = random_graph(random.Random(seed))
        host = (nx.DiGraph if small.directed else nx.Graph)([(r["source"], r["target"]) for r in small.rows])
        found = (nx.all_simple_paths(host, u, v, 3) for u, v in itertools.permutations(host, 2))
        expected = [tuple(path) for path in itertools.chain(*found) if len(path) > 2]
        answer = Answer(small, pattern(Edge("p", "a", "b", small.directed, lengths=(2, 3))))
        orders = [(a, *inner, b) for a, b, *inner in (mapping.at.values() for mapping in answer.mappings)]
        assert sorted(orders) == sorted(expected)
        assert answer.matches == len(expected) // (1 if small.directed else 2)


def enriched(small, plain):
    """A graph and a pattern of brute.py, in this oracle's terms."""
    vertices = [{"id": v, "label": [label] if label else []} for v, label in small.vertices.items()]
    rows = [{"source": u, "target": v, "label": k, "row": i} for i, (u, v, k) in enumerate(small.arcs)]
    ids = {str(vertex): vertex for vertex in small.vertices}
    looks = zip(plain.names, plain.labels, plain.pins, strict=True)

    def edges(given):
        return tuple(
            Edge("", plain.names[e.source], plain.names[e.target], e.directed, e.labels) for e in given
        )

    named = tuple(Vertex(name, labels, pin=ids.get(pin)) for name, labels, pin in looks)
    return RichGraph(vertices, rows, small.directed), RichPattern(
        named, edges(plain.edges), edges(plain.forbidden)
    )


def test_plain_patterns_agree_with_the_other_oracle():
    rng = random.Random(3)
    for _ in range(150):
        small, plain, induced = brute.random_case(rng)
        if len(plain) > 5:
            continue
        ours, theirs = Answer(*enriched(small, plain), induced), brute.solve(small, plain, induced)
        assert (sorted(ours.listed), ours.matches) == (sorted(theirs.mappings), theirs.matches)
        assert (ours.roles, ours.vertex_rank) == (theirs.roles, theirs.vertex_rank)
        assert {small.edge(*small.arcs[row]): n for row, n in ours.row_rank.items()} == theirs.edge_rank


def sql_of(expression, vertices):
    match expression:
        case Constant(None):
            return "NULL"
        case Constant(datetime.timedelta() as span):
            return f"INTERVAL {span.total_seconds():.0f} SECONDS"
        case Constant(datetime.date() as moment):
            return f"TIMESTAMP '{moment}'"
        case Constant(float() as value) if len(repr(value)) > 15:
            return f"{value}::DOUBLE"
        case Constant(value):
            return f"'{value}'" if isinstance(value, str) else f"({value})"
        case Attribute(element, name):
            return f"{element}.{name or ('id' if element in vertices else 'row')}"
    operator, (first, *others) = expression.operator, (sql_of(one, vertices) for one in expression.operands)
    if operator in ("STARTS WITH", "ENDS WITH", "CONTAINS"):
        return f"{operator.replace(' ', '_')}({first}, {others[0]})"
    if operator == "IN":
        return f"({first} IN ({', '.join(others)}))" if others else "false"
    unary = {"NOT": f"(NOT {first})", "IS NULL": f"({first} IS NULL)"}
    return unary.get(operator) or f"({f' {operator} '.join([first, *others])})"


def query_of(case):
    """A bound edge is a join, and any other an EXISTS."""
    names, bound = case.pattern.names, case.pattern.bound

    def fits(edge):
        ends = [(edge.source, edge.target), (edge.target, edge.source)][: 1 if edge.directed else 2]
        tests = [" OR ".join(f"{edge.name}.source = {r}.id AND {edge.name}.target = {s}.id" for r, s in ends)]
        tests += [f"{edge.name}.kind IN {sorted(edge.labels)}"] if edge.labels else []
        tests += [sql_of(condition, names) for condition in case.pattern.own[edge.name]]
        return " AND ".join(f"({test})" for test in tests)

    def exists(edge):
        return f"EXISTS (FROM edges {edge.name} WHERE {fits(edge)})"

    tests = [fits(edge) if edge in bound else exists(edge) for edge in case.pattern.edges]
    tests += [f"NOT {exists(edge)}" for edge in case.pattern.forbidden]
    tests += [sql_of(condition, names) for condition in case.pattern.relations]
    tests += [f"{x.name}.row <> {y.name}.row" for x, y in itertools.combinations(bound, 2)]
    tests += [f"{a}.id <> {b}.id" for a, b in itertools.combinations(names, 2) if not case.homomorphic]
    for name, any_label, all_labels, pin in case.pattern.vertices:
        tests += [sql_of(condition, names) for condition in case.pattern.own[name]]
        tests += [f"list_has_any({name}.label, {sorted(any_label)})"] if any_label else []
        tests += [f"list_contains({name}.label, '{label}')" for label in all_labels]
        tests += [] if pin is None else [f"{name}.id = {pin!r}"]
    columns = [f"{name}.id" for name in names] + [f"{edge.name}.row" for edge in bound]
    tables = [f"nodes {name}" for name in names] + [f"edges {edge.name}" for edge in bound]
    return f"SELECT {', '.join(columns)} FROM {', '.join(tables)} WHERE {' AND '.join(['true', *tests])}"


def test_conditions_agree_with_duckdb(cases=120):
    """SQL's dates subtract to a number, its small integers overflow, and its NaN is no null."""
    database = duckdb.connect(config={"threads": 1})
    common = "nullif(score, 'NaN')::DOUBLE AS score, name::TEXT AS name"
    for seed in range(cases):
        rng = random.Random(seed)
        case = random_case(rng)
        if case.induced or case.pattern.paths:
            continue
        nodes, edges = tables_of(case.graph, rng)
        nodes = nodes.set_column(1, "label", [[[*v["label"], "-"] for v in case.graph.vertices.values()]])
        for name, table in (("given_nodes", nodes), ("given_edges", edges)):  # DuckDB has 38 digits
            narrow = {"money": pa.decimal128(18, 2), "wei": pa.decimal128(33, 0)}
            database.register(
                name, table.cast(pa.schema((f.name, narrow.get(f.name, f.type)) for f in table.schema))
            )
        database.execute(f"""
            CREATE OR REPLACE TABLE nodes AS SELECT * REPLACE ({common}, age::BIGINT AS age,
                born::TIMESTAMP AS born, seen::TIMESTAMP AS seen) FROM given_nodes;
            CREATE OR REPLACE TABLE edges AS SELECT * REPLACE ({common}, amount::BIGINT AS amount,
                due::TIMESTAMP AS due, time::TIMESTAMP AS time) FROM given_edges WHERE source <> target""")
        answer = case.answer()
        rows = [[m.records[edge.name]["row"] for edge in case.pattern.bound] for m in answer.mappings]
        ours = [(*ids, *own) for ids, own in zip(answer.listed, rows, strict=True)]
        assert sorted(database.execute(query_of(case)).fetchall()) == sorted(ours), seed


def test_text():
    class FirstChoices(random.Random):
        def random(self):
            return 0.99

        def choice(self, choices):
            return choices[0]

        def shuffle(self, items):
            pass

    late = apply("<=", apply("-", time("y"), apply("-", time("x"), 1)), datetime.timedelta(hours=25.5))
    either = apply("OR", apply("NOT", apply("IS NULL", time("x"))), apply("IN", time("y"), 'a"', None))
    returning = Returning((Column(time("x"), "t"), COUNT), limit=2)
    given = pattern(arc("x", "a", "b"), arc("y", "c", "b"), where=[late, either], returning=returning)
    assert written(given, FirstChoices())[0] == (
        '(a)-[x]->(b)<-[y]-(c) WHERE y.time - (x.time - 1) <= duration("P1DT1H30M") '
        'AND (x.time IS NOT NULL OR y.time IN ["a\\"", null]) RETURN x.time AS t, count(*) LIMIT 2'
    )


def test_random_cases_are_varied_and_mostly_match():
    seen = Counter()
    for seed in range(300):
        case = random_case(random.Random(seed))
        answer, given = case.answer(), case.pattern
        traits = {
            "induced": case.induced,
            "shared vertex": any(len(set(ids)) < len(ids) for ids in answer.listed),
            "repeated rows": given.bound and len(set(answer.listed)) < len(answer.listed),
            "related vertices": given.related & set(given.names),
            "inner vertices": any(len(mapping.at) > len(given.names) for mapping in answer.mappings),
            "symmetric with conditions": len(answer.symmetries) > 1 and given.where,
            "forbidden with conditions": any(given.own[edge.name] for edge in given.forbidden),
            "several labels": any(vertex.all_labels for vertex in given.vertices),
            "returning": given.returning,
        }
        if answer.matches:
            seen.update(["matched", *(name for name, held in traits.items() if held)])
    assert 200 < seen["matched"] < 290
    assert min(seen[trait] for trait in traits) >= 10, seen
