"""Attributes, parameters, paths and RETURN on the command line."""

import csv
import datetime
import io
import json
import sys
from xml.etree import ElementTree

import launch
import pyarrow.parquet as pq
import pytest

from gpm import cli
from gpm.cli.parameters import filled
from gpm.pattern.model import Pattern

HOSTILE = '\x1b[31m<b>"$x$", y'
ACCOUNTS = [
    ("id", "label", "name", "country", "zip"),
    (1, "firm", HOSTILE, "DE", "007"),
    (2, "firm", "Bee", "FR", "7"),
    (3, "person", "", "DE", "8"),
    (4, "person", "Dee", "IT", "9"),
]
TRANSFERS = [
    ("source", "target", "time", "amount"),
    (1, 2, "2024-01-01", 100.5),
    (1, 2, "2024-01-05", 50),
    (2, 3, "2024-01-02", 90),
    (3, 1, "2024-01-03", ""),
    (3, 4, "2024-01-04", 10),
]
GRAPH = ("transfers.csv", "--nodes", "accounts.csv", "--directed")
RING = "(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.time < y.time < z.time AND x.amount > $least"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command on the transfers, checks its status, and returns stdout, or stderr if it failed."""
    monkeypatch.chdir(tmp_path)
    for name, rows in (("accounts.csv", ACCOUNTS), ("transfers.csv", TRANSFERS)):
        with open(name, "w", newline="") as file:
            csv.writer(file).writerows(rows)

    def run(command, *arguments, graph=GRAPH, status=0, script=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(script.encode())))
        found = cli.run([command, *graph, *arguments])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status > 1 else printed.out

    run.json = lambda *arguments, **options: json.loads(run(*arguments, "--json", **options))
    return run


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-7", -7),
        ("1.50", 1.5),
        ("TRUE", True),
        ("2024-01-31", datetime.date(2024, 1, 31)),
        ("2024-01-31T09:30+01:00", datetime.datetime(2024, 1, 31, 8, 30)),
        ('"7"', "7"),
        *((text, text) for text in ("007", "", "null", "2024-02-30", "9" * 30, '"}) //', "[sic", "é")),
    ],
)
def test_a_parameter_is_typed_as_a_cell_but_an_id_stays_as_typed(text, value):
    found = filled(Pattern("(a {id: $v, k: $v})"), {"v": text})
    assert found.conditions == Pattern("(a {k: $v})").with_parameters({"v": value}).conditions
    assert found.pins == (value if isinstance(value, str) else text,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((RING,), "no value for the parameter '$least'"),
        ((RING, "--param", "least"), "NAME=VALUE"),
        ((RING, "--param", "least=1", "--param", "least=2"), "twice"),
        ((RING, "--param", "least=[1]"), "only follow IN"),
        (("MATCH p=(a)-->(b) RETURN a.name",), "named paths"),
        (("triangle", "--attributes", ","), "give all, none"),
    ],
)
def test_mistakes_are_found_before_loading(run, arguments, message):
    assert message in run("count", *arguments, graph=["missing.csv"], status=2)


def test_build_and_info_show_what_is_kept(run):
    assert run.json("info")["vertex_attributes"] == {}
    run("build", "-o", "store", "--attributes", "zip,time,amount")
    facts = run.json("info", graph=["store"])
    assert facts["vertex_attributes"] == {"zip": "text"}
    assert facts["edge_attributes"] == {"time": "date", "amount": "float"}
    assert ["country", "vertices", "text"] in map(str.split, run("info", "--attributes", "all").splitlines())
    assert "'nmae'" in run("build", "-o", "other", "--attributes", "nmae", status=2)


def test_the_nodes_are_never_overwritten(run):
    assert "is an input" in run("match", "triangle", "-o", "accounts.csv", status=2)


def test_every_query_takes_conditions_and_parameters(run):
    ring = RING, "--param", "least=100"
    assert run.json("count", *ring)["matches"] == 1
    assert run("exists", RING, "--param", "least=101", status=1) == "no\n"
    assert run.json("match", *ring)["table"] == [{"a": 1, "b": 2, "c": 3}]
    assert "x.time" in run("explain", *ring)
    ranked = run.json("rank", *ring, "--edges")["table"]
    assert ranked[2] == {
        "source": 3,
        "target": 1,
        "time": "2024-01-03",
        "amount": None,
        "matches": 1,
        "row": 3,
    }
    assert run("rank", *ring, "--edges").splitlines()[1].split() == [
        "1",
        "2",
        "2024-01-01",
        "100.5",
        "1",
        "0",
    ]
    found = run.json("explore", "(a)-->(b)-->(c)-->(a) WHERE a.country = $c", "--param", "c=IT")
    assert [variant["matches"] for variant in found["variants"]] == [1]


def test_homomorphic(run):
    fan = "(a)-->(b), (a)-->(c)"
    assert run.json("count", fan)["mappings"] == 2
    assert run.json("count", fan, "--homomorphic")["matches"] == 1 + 1 + 4
    assert run.json("prune", fan, "--homomorphic")["edges"] == 4


def test_a_bound_edge_keeps_the_repeats(run):
    assert run.json("count", "(a)-[x]->(b), (a)-[y]->(b) WHERE x <> y")["mappings"] == 2
    assert run.json("match", "(a)-[x]->(b) RETURN x")["rows"] == 5


def test_text_stays_text(run):
    query = (
        "(a {name: $name, zip: $zip})-[x]->(b) WHERE x.time IN [date($day)] RETURN a.name, a.zip, x.amount"
    )
    given = query, "--param", f"name={HOSTILE}", "--param", "zip=007", "--param", "day=2024-01-05"
    assert list(csv.reader(io.StringIO(run("match", *given))))[1:] == [[HOSTILE, "007", "50.0"]]
    assert run.json("match", *given)["table"] == [{"a.name": HOSTILE, "a.zip": "007", "x.amount": 50.0}]
    assert "\x1b" not in run("explain", *given)
    assert "'zip'" in run("count", "(a {zip: $zip})", "--param", "zip=7", status=2)
    assert run.json("count", "(a {zip: $zip})", "--param", 'zip="7"')["matches"] == 1
    assert "'nmae'" in run("count", "(a) WHERE a.nmae = 'x'", status=2)


def test_a_solution_carries_the_columns_that_are_named_or_asked_for(run):
    run("build", "-o", "store", "--attributes", "all")
    for graph in (GRAPH, ["store"]):
        run("prune", RING, "--param", "least=100", "--attributes", "name", "-o", "out", graph=graph)
        vertices, edges = (pq.read_table(f"out/{name}.parquet") for name in ("vertices", "edges"))
        assert vertices.column_names == ["id", "label", "roles", "name"]
        assert vertices.sort_by("id")["name"].to_pylist() == [HOSTILE, "Bee", None]
        assert edges.sort_by("time")["amount"].to_pylist() == [100.5, 90, None]
        run("prune", "triangle", "-o", "out", graph=graph)
        assert pq.read_table("out/edges.parquet").column_names == ["source", "target"]


def test_the_picture_shows_conditions_and_paths(run):
    pytest.importorskip("matplotlib")
    run("prune", "(a {name: $n})-[via*2..3]->(b {id: 4})", "--param", f"n={HOSTILE}", "--plot", "p.svg")
    texts = set(ElementTree.parse("p.svg").getroot().itertext())
    assert {"via*2..3", r'a.name = "\u001b[31m<b>\"$x$\", y"'} <= texts


def test_the_shell_keeps_conditions(run):
    script = "pattern (a)-->(b)-->(c) WHERE a.country = $c\ncount\nadd (c)-->(a)\ncount\nshow\n"
    out = run("shell", "--param", "c=FR", "--json", script=script)
    _, before, _, after, shown = map(json.loads, out.splitlines())
    assert (before["matches"], after["matches"]) == (2, 1)
    assert shown["first_vertices"][0]["name"] == HOSTILE
    assert sorted(edge["time"][-1] for edge in shown["first_edges"]) == ["1", "2", "3", "5"]
    assert "\\x1b[31m" in run("shell", "triangle", script="show")
    assert "without conditions" in run("shell", "path:3", script="add (a)-[{amount: 1}]->(c)", status=2)


def test_the_shell_opens_despite_a_faulty_column(run, tmp_path):
    (tmp_path / "odd.csv").write_text(":START_ID,:END_ID,weight:int\n1,2,heavy\n")
    assert run("shell", "path:2", graph=["odd.csv"], script="count").endswith("1 match (2 mappings)\n")
    assert "weight" in run("shell", "--attributes", "all", graph=["odd.csv"], status=2)


@pytest.mark.mpi
def test_on_three_ranks(run):
    query = "(a)-[x]->(b) WHERE x.time >= $day RETURN a.country, count(*) AS n", "--param", "day=2024-01-03"
    result = launch.python("-m", "gpm", "match", *GRAPH, *query, ranks=3)
    assert result.stdout.splitlines() == ["a.country,n", "DE,3"]


def test_a_query_from_a_file_and_its_plan(run, tmp_path):
    text = "MATCH (a)-[x]->() WHERE x.amount > $least RETURN a.zip, sum(x.amount) AS paid ORDER BY paid DESC"
    (tmp_path / "paid.cypher").write_text(text, encoding="utf-16")
    assert run("query", "paid.cypher", "--param", "least=20").splitlines() == [
        "a.zip,paid",
        "007,150.5",
        "7,90.0",
    ]
    plan = run("query", text, "--param", "least=20", "--explain").splitlines()
    operators = [line.split(":")[0].strip() for line in plan if ":" in line]
    assert operators == ["Sort", "Compute", "Group", "Compute", "Match"]
    assert "paid DESC" in plan[0] and "sum(x.amount)" in plan[2] and "amount > 20" in plan[4]
    assert "x = x" not in plan[4] and plan[5].strip().startswith("1. go from a along x")
    text = "MATCH (a)-[x]->(b) WITH b, x MATCH (b)-[y]->(c) WHERE x.time < y.time RETURN c.zip"
    _, extend, extension, *_ = map(str.strip, run("query", text, "--explain").splitlines())
    assert extend.startswith("Extend: join (b)-[y]->(c)")
    assert extension == "1. go from b along y in (b)-->(c), in a slice of the edges sorted by time"
    assert "no such query file" in run("query", "lost.cypher", status=2)
    assert "line 2, column 1: DELETE" in run("query", "MATCH (a)\nDELETE a", status=2)
