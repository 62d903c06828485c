"""Attributes, parameters, paths and RETURN on the command line."""

import csv
import datetime
import io
import json
import sys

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
