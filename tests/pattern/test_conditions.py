"""Conditions, several labels, paths, RETURN and parameters in pattern text."""

import datetime
import pickle

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest

import gpm
from gpm.api.patterns import as_pattern
from gpm.cuda_kernels.errors import PatternError
from gpm.language.expressions import (
    SELF,
    Attribute,
    Column,
    Constant,
    EdgeDetail,
    Element,
    Operation,
    Returning,
)
from gpm.pattern.elements import Edge
from gpm.pattern.isomorphism import isomorphism
from gpm.pattern.model import Pattern

RING = """MATCH (a:firm)-[x]->(b)-[y]->(c)-[z]->(a)
WHERE x.amount > $least AND x.time < y.time < z.time
  AND z.time - x.time <= duration("P3D") AND a.country <> b.country
RETURN a.id, a.name, x.amount AS paid"""


def op(operator, *operands):
    return Operation(operator, operands)


def own(name, operator, value):
    return op(operator, Attribute(SELF, name), Constant(value))


def value_of(text, **parameters):
    (condition,) = Pattern(f"(a) WHERE a.v = {text}").with_parameters(parameters).conditions[0]
    return condition.operands[1]


def test_each_conjunct_goes_where_it_belongs():
    open_ring = Pattern(RING)
    ring = open_ring.with_parameters({"least": 10, "unused": object()})
    assert (open_ring.parameters, ring.parameters) == ({"least"}, set())
    x, y, z = (Attribute(name, "time") for name in "xyz")
    assert ring.relations == (
        op("<", x, y),
        op("<", y, z),
        op("<=", op("-", z, x), Constant(datetime.timedelta(days=3))),
        op("<>", Attribute("a", "country"), Attribute("b", "country")),
    )
    assert ring.details[0] == EdgeDetail(frozenset({own("amount", ">", 10)}), "x", True)
    assert [detail.name for detail in ring.details] == ["x", "y", "z"]
    assert [column.name for column in ring.returning.columns] == ["a.id", "a.name", "paid"]
    assert ring.attribute_names == {"amount", "time", "country", "id", "name"}
    assert not ring.is_simple and pickle.loads(pickle.dumps(ring)) == ring


def test_keys_of_pairs():
    pattern = Pattern(
        "(a)-[{k: 1}]->(b)-[*1..2]-(c), (b)-[p*..2]-(c), (a)-[x]->(c), NOT (c)-[{k: 1}]->(a) RETURN x"
    )
    passes = frozenset({own("k", "=", 1)})
    assert pattern.pair_key(1, 0) == ({(-1, None, passes)}, set())
    assert pattern.pair_key(1, 2) == ({(0, None, frozenset(), (1, 2), 2)}, set())
    assert pattern.pair_key(0, 2) == ({(1, None)}, {(-1, None, passes)})
    assert pattern.edges.count(Edge(1, 2)) == 2 and pattern.forbidden_conditions == (passes,)


def test_returning():
    returning = Pattern(
        "(b)-[x]->()--(a) RETURN DISTINCT *, x, COUNT( * ), count(*) AS count LIMIT 5"
    ).returning
    names = [Column(name, Element(name)) for name in "bax"]
    assert returning == Returning(
        (*names, Column("count(*)", None, "count"), Column("count", None, "count")), True, 5
    )


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("(a:x:y)", "(a:y&x)"),
        ("(a:x)--(b)--(a:y)", "(a:y:x)--(b)"),
        ("(a:x)--(b) WHERE a:y|z AND (b:x AND b.k = 1)", "(a:(z|y)&x)--(b:x {k: 1})"),
        ("(a:x|y&z)", "(a:x|y:x|z)"),
        ("(a)-[x]->(b) WHERE x.k = 1", "(a)-[{k: 1}]->(b)"),
        ("(a)-[x]->(b) WHERE x.k > 1", "(a)-[b WHERE b.k > 1]->(b)"),
        ("(a)-[x]->(b), (a)-[y {k: 1}]->(b) WHERE x.k = 1", "(a)-[{k: 1}]->(b)"),
        ("(a)--(b {k: a.k})", "(a)--(b) WHERE b.k = a.k"),
        ("(a {id: 007, k: 'x'})", "(a {id: '007'} WHERE a.k = \"x\")"),
        ("(a) WHERE a.k != -a.j", "(a) where (a.k) <> (0 - a.j)"),
        ("(a) WHERE a.k IS NOT NULL", "(a) WHERE NOT (a.k is null)"),
        ("(a) WHERE (1) < a.k <= 3", "(a) WHERE a.k <= 3 AND 1 < a.k"),
        ("(a) WHERE a.p OR NOT a.q AND a.r", "(a) WHERE a.p OR ((NOT a.q) AND a.r)"),
        ("(a) WHERE a.k - 1 - 2 * 3 IN [1]", "(a) WHERE ((a.k - 1) - (2 * 3)) IN [1]"),
        ("(a)-[*..3]-(b)-[_*2..2]-(c)", "(a)-[* 1 .. 3]-(b)-[*2]-(c)"),
        ("MATCH (a) WHERE a.k = 1 MATCH (a)--(b) WHERE b.k = 2;", "(a {k: 1})--(b {k: 2})"),
        ("(a)--(b) WHERE a <> b\n(b)--(c)\nNOT (a)--(c)", "(a)--(b)--(c), NOT (a)--(c) WHERE a <> b"),
        ("(a)--(b)--(c) WHERE NOT (a)-[:k]-(c)\n AND a <> c", "(a)--(b)--(c), NOT (a)-[:k]-(c) WHERE a <> c"),
        ("(a)--(b)--(c) WHERE NOT EXISTS { MATCH (a)--(c) }", "(a)--(b)--(c), NOT (a)--(c)"),
        ("(a)--(b)--(c) WHERE NOT exists((a)--(c))", "(a)--(b)--(c) WHERE (NOT ((a)--(c)))"),
        ("(a)--(b)--(c) WHERE EXISTS {(a)--(c)}", "(a)--(b)--(c) WHERE (a)--(c)"),
        ("(1)--(2) WHERE (2)--(3) AND (3:x), (3)--(4)", "(1)--(2)--(3:x)--(4)"),
        ("(a)-[e]-(b)-[e]-(c)-[a]-(d) WHERE b.k = 1", "(a)--(b {k: 1})--(c)--(d)"),
    ],
)
def test_spellings_of_one_pattern(text, plain):
    assert Pattern(text) == Pattern(plain) == Pattern(str(Pattern(text)))
    assert hash(Pattern(text)) == hash(Pattern(plain)) and str(Pattern(text)) == str(Pattern(plain))


def test_different_patterns_differ():
    edges = ["", "{k: 1}", "{k: 1.0}", "{k: true}", "{k: '1'}", "{k: $k}", "*1", "*1..2", "p*1..2"]
    texts = [f"(a)-[{edge}]->(b)" for edge in edges] + ["(a)-[*1]->(b), (a)-[*1]->(b)", "(a {id: $k})-->(b)"]
    ends = ["RETURN a", "RETURN x", "RETURN DISTINCT a", "RETURN a LIMIT 0", "WHERE a <> b", "WHERE true"]
    texts += [f"(a)-[x]->(b) {end}" for end in ends]
    patterns = list(map(Pattern, texts))
    assert len(set(patterns)) == len(texts)
    assert [pattern.is_simple for pattern in patterns] == [True] + [False] * (len(texts) - 1)


@pytest.mark.parametrize(
    ("text", "order"),
    [
        ("(a {k: 1})--(b {k: 1})--(c)--(a)", 2),
        ("(a {k: 1})--(b {k: 2})--(c)--(a)", 1),
        ("(a:x:y)--(b:y:x)--(c:x)--(a)", 2),
        ("(a)--(b)--(c)--(a) WHERE $p > 3 RETURN a.k", 6),
        ("(a)--(b)--(c)--(a) WHERE a.k = b.k", 1),
        ("(a)-[x]-(b), (a)--(c), (a)--(d) RETURN x", 2),
        ("(a)-[x]-(b)-[y]-(c) WHERE x.k > 1 AND y.k > 1", 2),
        ("(a)-[p*1..2]-(b)-[q*1..2]-(c)", 2),
        ("(a)-[*1..2]-(b)-[*1..3]-(c)", 1),
        ("(a)-[*2]-(b)-[*2]-(c)-[*2]-(b)", 1),
        ("(a)--(b)--(c), NOT (a)-[{k: 1}]->(c), NOT (c)-[{k: 2}]->(a)", 1),
    ],
)
def test_symmetries_keep_what_is_written(text, order):
    assert Pattern(text).symmetry.order == order


def test_isomorphisms_keep_bound_edges_and_relations():
    pattern = Pattern("(a)-[x]-(b)-[y]-(c), (a)--(b)--(c) WHERE x.k < y.k")
    assert isomorphism(pattern, pattern) == (0, 1, 2)
    assert isomorphism(pattern.without_edges([0]), pattern.without_edges([2])) is None
    assert isomorphism(Pattern("(a)--(b) WHERE a.k < b.k"), Pattern("(a)--(b) WHERE a.k > b.k")) is None
    assert isomorphism(Pattern("(a {k: 1})-[p*2]-(b)"), Pattern("(a)-[*2]-(b {k: 1})")) == (1, 0)


def test_named_edges_that_may_share_get_a_warning():
    twice = "(a)-[x]->(b), (a)-[y]->(b)"
    assert Pattern(twice) == Pattern("(a)-->(b)") and Pattern(twice).is_simple
    for text in (twice, f"{twice} WHERE x.k > 1 AND y.k > $k"):
        assert "'x' and 'y' may share" in Pattern(text).with_parameters({"k": 2}).warnings[0]
    for text in (f"{twice} WHERE x <> y", "(a)-[x]->(b)-[y]->(a)", "(a)-[x:p]-(b)-[y:q]-(a)"):
        assert Pattern(text).warnings == () and len(Pattern(text).edges) == 2


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-9223372036854775808", -(2**63)),
        ("1_000", 1000),
        ("1e3", 1000.0),
        ("-.5", -0.5),
        ("-Infinity", float("-inf")),
        ("NULL", None),
        ("date('2024-02-29')", datetime.date(2024, 2, 29)),
        ("date({year: 2024, month: 2})", datetime.date(2024, 2, 1)),
        ("datetime('2024-01-01T01:00+02:00')", datetime.datetime(2023, 12, 31, 23)),
        ("duration('-P1WT1M0.5S')", -datetime.timedelta(days=7, seconds=60.5)),
        ("duration({days: 3, hours: -1.5})", datetime.timedelta(hours=70.5)),
    ],
)
def test_literals(text, value):
    assert value_of(text) == Constant(value)


def test_parameters_of_every_library():
    pandas = pytest.importorskip("pandas")
    noon, hour = datetime.datetime(2024, 1, 1, 12), datetime.timedelta(hours=1)
    cases = {
        Constant(3): [3, np.uint8(3), pa.scalar(3)],
        Constant(True): [np.True_],
        Constant("x"): [np.str_("x"), pa.scalar("x")],
        Constant(None): [None, float("nan"), pandas.NA, pandas.NaT, np.datetime64("NaT", "s")],
        Constant(noon.date()): [np.datetime64("2024-01-01")],
        Constant(noon): [
            np.datetime64(noon, "ns"),
            pandas.Timestamp("2024-01-01T13:00+01:00"),
            pa.scalar(noon),
        ],
        Constant(hour): [np.timedelta64(3600 * 10**9, "ns"), pandas.Timedelta(hour)],
    }
    for constant, values in cases.items():
        assert [value_of("$v", v=value) for value in values] == [constant] * len(values)
    for items in ([1, 2], {2, 1}, np.array([1, 2]), pandas.Series([1, 2]), pa.chunked_array([[1], [2]])):
        assert Pattern("(a) WHERE a.k IN $v").with_parameters({"v": items}) == Pattern(
            "(a) WHERE a.k IN [1, 2]"
        )


def test_parameters_go_everywhere_and_stay_values():
    text = (
        "(a {id: $id})-[*2 {k: $text}]->(b), NOT (a)-[{day: date($day)}]->(b) "
        "WHERE a.t - b.t < duration({days: $n}) RETURN a LIMIT $n"
    )
    filled = Pattern(text).with_parameters({"id": 2**63, "text": '"}]->(c) //', "day": "2024-01-01", "n": 2})
    assert filled == Pattern(
        "(a {id: 9223372036854775808})-[*2 {k: '\"}]->(c) //'}]->(b), "
        "NOT (a)-[{day: date('2024-01-01')}]->(b) "
        "WHERE a.t - b.t < duration('P2D') RETURN a LIMIT 2"
    )
    assert Pattern(str(filled)) == filled and Pattern("(a {id: $v})").with_parameters({"v": "x"}).is_simple


@pytest.mark.parametrize(
    ("text", "value", "message"),
    [
        ("(a {k: $v, j: $w})", 1, r"no value for the parameter '\$w'"),
        ("(a {k: $v})", 10**76, "parameter 'v': .*76 digits"),
        ("(a {k: $v})", [1], "only follow IN"),
        ("(a {k: $v})", b"x", "not bytes"),
        ("(a {k: $v})", np.datetime64(1, "ns"), "microsecond"),
        ("(a {k: $v})", np.timedelta64(1, "M"), "fixed length"),
        ("(a {id: $v})", None, "an id is text"),
        ("(a {k: date($v)})", "soon", "parameter 'v': date.* not 'soon'"),
        ("(a) WHERE a.k IN $v", "abc", "needs a list"),
        ("(a) RETURN a LIMIT $v", -1, "number of rows"),
    ],
)
def test_bad_parameters(text, value, message):
    with pytest.raises(PatternError, match=message):
        Pattern(text).with_parameters({"v": value})


EDGE = "MATCH (a)-[x]->(b) "
REFUSALS = {
    EDGE + "OPTIONAL MATCH (b)-->(c) RETURN a.id": "OPTIONAL MATCH is not",
    "OPTIONAL MATCH (a)-->(b) RETURN a.id": "OPTIONAL MATCH is not",
    EDGE + "WHERE a.k = 1\nWITH a RETURN a": "line 2, column 1: WITH is not",
    EDGE + "RETURN a.k ORDER BY a.k": "ORDER BY is not",
    EDGE + "RETURN a SKIP 1": "SKIP is not",
    EDGE + "RETURN a UNION MATCH (a) RETURN a": "UNION is not",
    EDGE + "SET a.k = 1": "SET is not",
    EDGE + "LIMIT 1": "needs a RETURN",
    "UNWIND [1] AS k MATCH (a {k: k}) RETURN a.id": "UNWIND is not",
    "CALL db.labels()": "CALL is not",
    "CREATE (a:x {k: 1.5})": "CREATE is not",
    "MATCH p=(a)-->(b) RETURN a.id": "named paths",
    "p = (a)-->(b) RETURN a.id": "named paths",
    "MATCH p = shortestPath((a)-[*]-(b)) RETURN a.id": r"shortestPath\(\) is not",
    EDGE + "RETURN sum(x.k)": r"sum\(\) is not.*`query` has",
    EDGE + "RETURN count(DISTINCT a)": r"count\(\) is not",
    EDGE + "RETURN count(*) + 1": "RETURN takes only",
    EDGE + "RETURN a.k * 2": "RETURN takes only",
    EDGE + "RETURN a {.k}": "map projections",
    EDGE + "RETURN a, b AS a": "two columns are named 'a'",
    EDGE + "RETURN a WHERE a.k = 1": "RETURN comes last",
    "()--() RETURN *": "needs a vertex with a name",
    EDGE + "WHERE id(a) < id(b)": r"id\(\) is not",
    EDGE + "WHERE 'x' IN labels(a)": r"labels\(\) is not",
    EDGE + "WHERE duration.between(a.t, b.t) > 1": r"duration.between\(\) is not",
    EDGE + "WHERE a.p XOR a.q": "XOR is not",
    EDGE + "WHERE a.k / 2 > 1": "operator / is not",
    EDGE + "WHERE a.k % 2 = 1": "operator % is not",
    EDGE + "WHERE a.k =~ 'x'": "operator =~ is not",
    EDGE + "WHERE CASE WHEN a.p THEN 1 END = 1": "CASE is not",
    EDGE + "WHERE COUNT { (a)--() } > 1": "COUNT subqueries",
    EDGE + "WHERE EXISTS { (a)--() }": "EXISTS takes only",
    EDGE + "WHERE a.k = 1 OR NOT (b)-->(a)": "column 41: a pattern in WHERE",
    EDGE + "WHERE NOT (b)-->(a) AND a.p OR a.q": "a pattern in WHERE",
    EDGE + "WHERE NOT NOT (b)-->(a)": "a pattern in WHERE",
    EDGE + "WHERE a:x OR a:y": "a label test",
    EDGE + "WHERE NOT (a:x)": "a label test",
    EDGE + "WHERE a < b": "only be compared",
    EDGE + "WHERE a = 1": "only be compared",
    EDGE + "WHERE a = x": "a vertex and an edge",
    EDGE + "WHERE a <> a": "with itself",
    EDGE + "WHERE a.k = Alice": "column 32: no vertex or edge is named 'Alice'",
    EDGE + "WHERE a.k = 007": "in quotes",
    EDGE + "WHERE a.k = 1" + "0" * 76: "76 digits",
    EDGE + "WHERE a.k = duration('P1M')": "no fixed length",
    EDGE + "WHERE a.k = date('2023-02-29')": "takes text such as",
    EDGE + "WHERE date(a.k) = 1": "only literals",
    EDGE + "WHERE NOT (b {k: 1})-->(a)": "outside NOT",
    EDGE + "WHERE NOT (b)-[y]->(a) AND y.k = 1": "forbidden edge 'y'",
    EDGE + "WHERE NOT (b)-[{k: x.k}]->(a)": "cannot name other",
    EDGE + "WHERE NOT (b)-[*2]->(a)": "cannot be forbidden",
    EDGE + "WHERE (b)-[*2]->(a)": "belongs in MATCH",
    "(a)-[x]-(b)-[x]-(c) RETURN x": "more than one",
    "(a)-[a*2]-(b)": "more than one",
    "(a)-[p*2]-(b) WHERE p.k = 1": "path 'p' cannot be named",
    "(a)-[*]-(b)": "upper bound",
    "(a)-[*0..2]-(b)": "at least one edge",
    "(a)-[*3..2]-(b)": "no path has",
    "(a)-[*1..64]-(b)": "could add 63",
    "(a)-[*2..3]->(a)": "name a vertex on the way",
    "(a)-[:x]->{1,3}(b)": "quantifiers",
    "(a:!x)": "! in labels",
}


@pytest.mark.parametrize(("text", "message"), REFUSALS.items())
def test_what_is_lacking_is_refused_by_name(text, message):
    with pytest.raises(PatternError, match=message) as caught:
        as_pattern(text)
    assert str(caught.value).isprintable() and len(str(caught.value)) < 250


def test_a_file_of_cypher_is_refused_by_name_but_a_graph_of_such_words_is_read(tmp_path):
    (tmp_path / "q").write_text("// paths\nMATCH p=(a)-->(b)\nRETURN p\n")
    with pytest.raises(PatternError, match="line 2, column 7: named paths"):
        as_pattern(tmp_path / "q")
    (tmp_path / "g").write_text("with match\nmatch call\n")
    assert as_pattern(tmp_path / "g").names == ("with", "match", "call")


def test_deep_nesting_is_refused():
    for opening, closing in [
        ("(", ")"),
        ("NOT ", ""),
        ("- ", ""),
        ("1 + ", ""),
        ("1 < (", ") < 2"),
        ("1 IN [", "]"),
    ]:
        with pytest.raises(PatternError, match=r"nested|within another"):
            Pattern(f"(a) WHERE {opening * 5000}a.k{closing * 5000}")
    with pytest.raises(PatternError, match="nested"):
        Pattern("(a:" + "(" * 5000)
    deepest = Pattern("(a) WHERE a.p AND " + "- " * 63 + "a.k")
    assert Pattern(str(deepest)) == deepest
    assert len(Pattern("(a) WHERE " + " AND ".join(f"a.k <> {k}" for k in range(2000))).conditions[0]) == 2000


def test_edits_keep_conditions():
    where = " WHERE x.t < a.t AND $p"
    pattern = Pattern("(a:p:q {k: 1})-[x]->(b)-[{k: 2}]->(c), NOT (b)-[{k: 3}]->(a)" + where)
    longer = pattern.with_edge("a", "d", labels={"a": "q"})
    assert longer == Pattern("(a:p:q {k: 1})-[x]->(b)-[{k: 2}]->(c), (a)--(d), NOT (b)-[{k: 3}]->(a)" + where)
    assert pattern.with_edge("a", "c").without_edge("c", "a") == pattern
    assert len(pattern.with_edge("a", "b", directed=True).edges) == 3
    with pytest.raises(PatternError, match="'x' cannot be removed, as WHERE or RETURN names it"):
        pattern.with_edge("a", "c").without_edge("a", "b")


def test_a_graph_with_lists_of_labels_asks_for_them_all():
    graph = nx.path_graph("abc")
    nx.set_node_attributes(graph, {"a": ["y", "x"], "b": ["x"], "c": []}, "kinds")
    assert gpm.Pattern.from_networkx(graph, "kinds") == Pattern("(a:x:y)--(b:x)--(c)")


def test_changed():
    pattern = Pattern("(a)-[x]->(b), (a)-[y]->(b) RETURN x, y")
    still_bound = pattern.changed(returning=None)
    assert still_bound.details == pattern.details and Pattern(str(still_bound)) == still_bound
    plain = still_bound.changed(details=[EdgeDetail()] * 2)
    assert plain == Pattern("(a)-->(b)") and plain.is_simple
    assert plain.changed(names="abc", edges=[(2, 1), (0, 1)]) == Pattern("path:3")
    for fields, message in [
        ({"names": "abc"}, "not connected"),
        ({"edges": [(1, 0)]}, "need their details"),
        ({"details": [EdgeDetail()] * 2}, "names 'x'"),
        ({"pins": [None]}, "2 names, but 1 pins"),
    ]:
        with pytest.raises(PatternError, match=message):
            pattern.changed(**fields)
