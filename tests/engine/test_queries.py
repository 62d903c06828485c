"""Cypher queries: against a plain evaluator, the compatibility kit, and values worked out by hand."""

import datetime
import json
import random
import warnings
from collections import Counter
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
import query_cases
import tck
from launch import TESTS, on_ranks
from query_cases import rows_of
from rich_compare import own_slice

import gpm
from gpm.engine.rows.keys import groups_of
from gpm.partition.comm import world

DAY = datetime.date(2024, 2, 29)


@pytest.fixture(scope="module")
def graph():
    """Two edges from 1 to 2, one on to 3 and one back to 1; and a loop at 3."""
    columns = {
        "amount": [2**62, 2**62, 5, None, -(2**62)],
        "paid": [Decimal("0.10"), Decimal("0.20"), None, Decimal("1.05"), None],
        "share": pa.array([0.7, 0.1, float("nan"), 0.2, 0.3], pa.float32()),
    }
    return gpm.Graph.from_edges(
        [1, 1, 2, 3, 3], [2, 2, 3, 1, 3], None, list("ppqqr"), True, attributes=columns
    )


@pytest.mark.parametrize(("ranks", "first", "count"), [(1, 0, 60), (2, 1000, 8), (3, 2000, 3), (4, 3000, 2)])
def test_random_queries(ranks, first, count):
    on_ranks(ranks, query_cases.random_cases, first, count)


@pytest.mark.filterwarnings("ignore::gpm.GpmWarning")
def test_the_compatibility_kit(data):
    right = 0
    for scenario in tck.scenarios(data / "opencypher-tck.tar.gz"):
        graph, vertices, edges = tck.graph_of(scenario)
        try:
            table = graph.query(scenario.query, scenario.parameters).read_all()
        except gpm.PatternError as error:
            assert "mixed types" in str(error), scenario.name
            continue
        assert tck.is_right(scenario, table, vertices, edges), scenario.name
        right += 1
    assert right >= 530


@pytest.mark.parametrize(
    "case", json.loads((TESTS / "fixtures" / "queries.json").read_text()), ids=lambda case: case["id"]
)
def test_where_patterns_mean_something_else(case):
    nodes, edges = (
        pa.Table.from_pylist([one | one.pop("attributes") for one in case[name]])
        for name in ("nodes", "edges")
    )
    graph = gpm.Graph.from_dataframe(edges, edge_label="label", nodes=nodes, directed=True, attributes=True)
    assert sorted(list(row.values()) for row in rows_of(graph, case["query"])) == case["rows"]
    with pytest.warns(gpm.GpmWarning, match="`query` gives Cypher's rows") as caught:
        graph.match(case["query"])
    assert sum("`query`" in str(one.message) for one in caught) == 1


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("MATCH (a)--(b)--(c) RETURN a", None),
        ("(a)--(b)--(c)--(d)", None),
        ("MATCH (a)--(b)--(c)--(d) RETURN a", "no vertex is used twice"),
        ("MATCH (a)--(b) MATCH (b)--(c) RETURN a", "no vertex is used twice"),
        ("MATCH (a) WHERE (a)--() AND a.id > $least RETURN a", "does not only test"),
    ],
)
def test_a_pattern_warns_only_where_cypher_could_differ(text, reason):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gpm.Graph.from_edges([1, 2, 3], [2, 3, 1]).count(text, parameters={"least": 0})
    assert [reason in str(one.message) for one in caught] == [True] * bool(reason)


VALUES = {
    "[-7 / 2, -7 % 2, toInteger('12'), toInteger(' 2.9'), toInteger('x'), sign(-0.5), abs(-3)]": [
        -3,
        -1,
        12,
        2,
        None,
        -1,
        3,
    ],
    "[2 ^ 3, 7 / 2.0, round(-2.5), round(1.25, 1), ceil(0.1), sqrt(-1), toFloat('1e2'), 5.5 % 2]": [
        8,
        3.5,
        -2,
        1.3,
        1,
        None,
        100,
        1.5,
    ],
    "[toString(1.0), toString(true), 'a' + 1, left('äbc', 2), right('äbc', 0), substring('äbc', 1)]": [
        "1.0",
        "true",
        "a1",
        "äb",
        "",
        "bc",
    ],
    "[x IN ['a,b', 'c;d', null] | split(x, substring(x, 1, 1))]": [["a", "b"], ["c", "d"], None],
    "[replace('aXa', 'a', ''), trim(' a '), reverse('äb'), toUpper('ä'), nullIf('a', 'a')]": [
        "X",
        "a",
        "bä",
        "Ä",
        None,
    ],
    "['ab' =~ 'a', 'AB' =~ '(?i)a.|c', 'a\\n' =~ 'a', toBoolean('True'), isEmpty([])]": [
        False,
        True,
        False,
        True,
        True,
    ],
    "[[1, null] = [1, 2], [1, null] = [2, 2], {a: 1} = {a: 1.0}, null IN [], 1 IN [null], [1] IN [[1]]]": [
        None,
        False,
        True,
        False,
        None,
        True,
    ],
    "[range(5, 0, -2), range(1, 0), tail([1, 2]), [1, 2, 3][-2..], [1] + 2, 0 + [1], [1] + null]": [
        [5, 3, 1],
        [],
        [2],
        [2, 3],
        [1, 2],
        [0, 1],
        None,
    ],
    "reduce(all = [], x IN [1, 2] | all + [x * 2])": [2, 4],
    "[x IN [0, 2] WHERE x = 0 OR 4 / x > 1 | CASE x WHEN 0 THEN -1 ELSE 4 / x END]": [-1, 2],
    "[date('2024-02-28') + duration({days: 1}), date.truncate('month', $day), "
    "date(datetime({epochSeconds: 86400}))]": [*(DAY, DAY.replace(day=1), datetime.date(1970, 1, 2))],
    "[$day.year, $day.dayOfWeek, duration.between(date('2024-01-01'), $day).days, "
    "(duration('PT1H') * 2.5).minutes]": [
        2024,
        4,
        59,
        150,
    ],
    "[toString(datetime({year: 2024, hour: 9})), toString(duration('PT90M'))]": [
        "2024-01-01T09:00:00",
        "PT1H30M",
    ],
    "[row IN $rows | row {.name, twice: row.n * 2}]": [{"name": "a", "twice": 2}, {"name": None, "twice": 4}],
}


@pytest.mark.parametrize("text", VALUES)
def test_values(graph, text):
    parameters = {"day": DAY, "rows": [{"name": "a", "n": 1}, {"n": 2}]}
    assert rows_of(graph, f"RETURN {text} AS value", parameters) == [{"value": VALUES[text]}]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (
            "MATCH ()-[x]->() RETURN sum(x.amount), sum(x.paid), count(x.share)",
            [2**62 + 5, Decimal("1.35"), 4],
        ),
        ("MATCH ()-[x:p]->() RETURN avg(x.amount), sum(x.paid * 0.1)", [2.0**62, Decimal("0.03")]),
        ("MATCH ()-[x]->() RETURN sum(CASE WHEN x.share >= 0.7 OR x.paid = 0.2 THEN 1 END)", [2]),
        (
            "UNWIND [1, 2, 6, null] AS x RETURN stDev(x) ^ 2 > 6.99, percentileCont(x, 0.75), max(x)",
            [True, 4, 6],
        ),
        (
            "MATCH (a {id: 9}) RETURN count(a), sum(a.id), min(a.id), collect(a), avg(a.id)",
            [0, 0, None, [], None],
        ),
        (
            "MATCH (a) WITH a ORDER BY a DESC RETURN collect(a), collect(DISTINCT a.id % 2)",
            [[3, 2, 1], [1, 0]],
        ),
        ("MATCH p = ({id: 2})-[*2]->({id: 1}) RETURN p", [{"vertices": [2, 3, 1], "edges": [2, 3]}]),
        ("MATCH p = shortestPath(({id: 2})<-[*]-(b {id: 3})) RETURN nodes(p)", [[2, 1, 3]]),
        ("MATCH (a)-[x:r]-(a) RETURN x, type(x), startNode(x), keys(x)", [4, "r", 3, ["amount", "share"]]),
    ],
)
def test_rows(graph, text, values):
    assert [list(row.values()) for row in rows_of(graph, text)] == [values]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("MATCH ()-[x:p]->() RETURN sum(x.amount)", "sum.. does not fit 64 bits"),
        ("MATCH ()-[x]->() RETURN x.amount * 2", "overflow"),
        ("MATCH (a) RETURN 1 / (a.id - 2)", "divide by zero"),
        ("MATCH (a) WHERE a.id = '1' RETURN a", "comparing a number with text"),
        ("MATCH (a) RETURN [a, 1]", "mixed types"),
        ("MATCH (a) SET a.x = 1", "SET is not supported"),
        ("CALL db.labels()", "procedure"),
        ("RETURN apoc.text.join([], '')", "APOC"),
        ("RETURN point({x: 1})", "points"),
        ("RETURN toLowr('a')", "nearest: tolower"),
        ("RETURN left('a')", "takes 2 arguments"),
        ("MATCH (a) RETURN b", "'b' is not defined"),
        ("MATCH (a) WHERE count(a) > 1 RETURN a", "only stand in WITH or RETURN"),
        ("MATCH (a)--(b) RETURN a.id + count(b)", "not grouped by"),
        ("RETURN $lacking", "no value for the parameter"),
        ("RETURN " + "(" * 70 + "1" + ")" * 70, "nested more than 64"),
        ("RETURN range(0, 9223372036854775807)", "16,777,216 items"),
        ("RETURN reduce(l = [1], x IN range(1, 40) | l + l)", "16,777,216 items"),
        (r"RETURN 'aa' =~ '(a)\\1'", "regular expression"),
        ("RETURN {`  position`: 9}.id", "two spaces"),
        ("MATCH REPEATABLE ELEMENTS (a)-[*]->(b) RETURN b", "needs an upper bound"),
    ],
)
def test_errors_name_their_cause(graph, text, cause):
    with pytest.raises(gpm.PatternError, match=cause):
        graph.query(text).read_all()


def test_warnings(graph):
    with pytest.warns(gpm.GpmWarning, match="no edge attribute 'amout' .nearest: 'amount'"):
        assert rows_of(graph, "MATCH ()-[x:r]->() RETURN x.amout AS it") == [{"it": None}]
    with pytest.warns(gpm.GpmWarning, match="it had 1 repeated edge and 1 loop"):
        merged = gpm.Graph.from_edges([1, 1, 2], [2, 2, 2], directed=True)
        assert rows_of(merged, "MATCH (a)-[x]->(b) RETURN a, b") == [{"a": 1, "b": 2}]


def test_a_count_lists_nothing():
    star = gpm.Graph.from_edges(np.zeros(50_000, int), np.arange(1, 50_001), directed=True)
    text = "MATCH DIFFERENT NODES (b)<--(a)-->(c), (a)-->(d) RETURN a, count(*) AS n, sum(2) AS twice"
    assert rows_of(star, text) == [{"a": 0, "n": (n := 50_000 * 49_999 * 49_998), "twice": 2 * n}]


def check_a_small_budget():
    """The rows are spilled, and some of their parts again."""
    random = np.random.default_rng(0)
    sources, targets, amounts = random.integers(2000, size=(3, 30_000)).tolist()
    edges = pa.table({"source": sources, "target": targets, "amount": amounts})
    graph = gpm.Graph.from_dataframe(own_slice(edges), directed=True, attributes=True)

    def ask(text):
        return [tuple(row.values()) for row in rows_of(graph, f"MATCH (a)-[x]->(b) {text}", memory="200K")]

    assert sorted(ask("RETURN DISTINCT a, b")) == sorted(set(zip(sources, targets, strict=True)))
    assert ask("RETURN x.amount, x ORDER BY x.amount, x") == sorted(zip(amounts, range(30_000), strict=True))
    assert ask("RETURN count(DISTINCT [a, b])") == [(len(set(zip(sources, targets, strict=True))),)]
    assert dict(ask("RETURN b, size(collect(x))")) == Counter(targets)
    pairs = sum(count**2 for amount, count in Counter(amounts).items() if amount < 20)
    assert ask("MATCH ()-[y]->() WHERE y.amount = x.amount AND x.amount < 20 RETURN count(*)") == [(pairs,)]
    with pytest.raises(gpm.PatternError, match="divide by zero"):  # on one rank, and so on all
        ask(f"RETURN 1 / (id(x) - {len(edges) - 1})")
    assert world().sum(len(graph.match("(a)-->(b) RETURN DISTINCT a, b", memory="200K").read_all())) == len(
        {pair for pair in zip(sources, targets, strict=True) if pair[0] != pair[1]}
    )


def check_paths_that_explode():
    ends = np.random.default_rng(0).integers(300, size=(2, 6000))
    graph = gpm.Graph.from_edges(*ends[:, world().rank :: world().size], directed=True, attributes=[])
    with pytest.raises(gpm.RunError, match="outgrow the memory budget"):
        graph.query("MATCH (a {id: 1})-[*]->(b) RETURN count(*)", memory="32M").read_all()
    with pytest.raises(gpm.SearchTimeout):
        graph.query("MATCH (a)-[*1..9]->(b) RETURN count(*)", timeout=0.2).read_all()
    assert len(rows_of(graph, "MATCH p = (a)-[*]->(b) RETURN p LIMIT 5")) == 5


def check_many_sources():
    """More than a word has bits, in several waves."""
    import igraph

    ends = np.random.default_rng(1).integers(200, size=(2, 500))
    graph = gpm.Graph.from_edges(*ends[:, world().rank :: world().size], directed=True, attributes=[])
    distances = np.array(igraph.Graph(ends.T, directed=True).distances())
    text = "MATCH p = ANY SHORTEST (a)-->+(b) WHERE a <> b RETURN a, b, p"
    found = rows_of(graph, text, memory="64K" if world().size == 1 else None, consolidate="never")
    assert len(found) == np.count_nonzero(np.isfinite(distances) & (distances > 0))
    for a, b, (vertices, edges) in ((row["a"], row["b"], row["p"].values()) for row in found[::17]):
        assert len(edges) == distances[a, b] and vertices[:: len(edges)] == [a, b]
        assert world().size > 1 or ends[:, edges].tolist() == [vertices[:-1], vertices[1:]]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("check", [check_a_small_budget, check_paths_that_explode, check_many_sources])
def test_at_size(check, ranks):
    on_ranks(ranks, check)


@pytest.mark.parametrize("spans", [(5,), (1 << 40,), (3, 1 << 20), (1 << 64, 7, 1 << 64, 1 << 40)])
def test_groups_are_numbered_as_they_first_occur(spans):
    rng = random.Random(len(spans))
    choices = [[rng.randrange(span) - span // 2 for _ in range(6)] for span in spans]
    rows = [tuple(map(rng.choice, choices)) for _ in range(300)]
    firsts, groups = groups_of([pa.array(column) for column in zip(*rows, strict=True)], len(rows))
    distinct = list(dict.fromkeys(rows))
    assert firsts.tolist() == list(map(rows.index, distinct))
    assert groups.tolist() == list(map(distinct.index, rows))
