"""No output costs the user a file: an input, a log, or what another run has written."""

import json
import subprocess
import threading

import pytest
from launch import python

import gpm
from gpm import cli

KITE = "source,target\n1,2\n2,3\n3,1\n3,4\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shards").mkdir()
    (tmp_path / "shards" / "p1.csv").write_text(KITE)


@pytest.mark.parametrize(
    "command",
    [
        "match shards triangle -o shards/p1.csv",
        "rank shards/p*.csv triangle -o shards/../shards/p1.csv",
        "prune sol/edges.csv triangle -o sol",
        "explore shards triangle --labels sol/vertices.csv -o sol",
    ],
)
def test_an_input_is_never_replaced(tmp_path, capsys, command):
    gpm.load("shards").prune("triangle").write("sol", "csv")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.csv")}
    assert cli.run(command.split()) == 2 and "it is an input" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.csv")} == before


def test_nor_is_one_replaced_from_python_or_through_a_redirection(tmp_path):
    gpm.load("shards").prune("triangle").write("sol", "csv")
    with pytest.raises(gpm.InputError, match="it is an input"):
        gpm.load("sol/edges.csv").prune("path:2").write("sol")
    with open("shards/p1.csv") as source:
        result = python("-m", "gpm", "match", "-", "triangle", "-o", "shards/p1.csv", stdin=source)
    assert result.returncode == 2 and (tmp_path / "shards" / "p1.csv").read_text() == KITE


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1"])
def test_a_log_is_appended_to(tmp_path, name):
    (tmp_path / "job.log").write_text("earlier\n")
    with open("job.log", "a") as log:
        arguments = "-m", "gpm", "match", "shards", "triangle", "-q", "-o", name
        result = python(*arguments, capture_output=False, stdout=log, stderr=subprocess.PIPE)
    assert result.returncode == 0, result.stderr
    earlier, header, match = (tmp_path / "job.log").read_text().splitlines()
    assert (earlier, header, sorted(match.split(","))) == ("earlier", "a,b,c", ["1", "2", "3"])


def test_two_runs_beside_a_users_file(tmp_path):
    graph, failures = gpm.load("shards"), []
    solutions = [graph.prune("triangle"), graph.prune("path:3")]

    def write_often(solution):
        try:
            for _ in range(30):
                solution.write("shards", "jsonl")
        except gpm.GpmError as error:
            failures.append(error)

    writers = [
        threading.Thread(target=write_often, args=(solution,)) for solution in solutions if solution.edges
    ]
    for act in (threading.Thread.start, threading.Thread.join):
        list(map(act, writers))
    files = {path.name: path.read_text() for path in (tmp_path / "shards").iterdir()}
    assert not failures and files.keys() == {"p1.csv", "summary.json", "vertices.jsonl", "edges.jsonl"}
    summary = json.loads(files["summary.json"])
    assert [files[f"{name}.jsonl"].count("\n") for name in ("vertices", "edges")] == [
        summary["vertices"],
        summary["edges"],
    ]


def test_a_rerun_leaves_no_stale_solution(tmp_path):
    def prune(*patterns):
        assert cli.run(["prune", "shards", *patterns, "-o", "out", "-q"]) == 0
        return {str(path.parent.relative_to(tmp_path)) for path in tmp_path.rglob("summary.json")}

    assert len(prune("triangle", "path:3", "path:4")) == 3
    (tmp_path / "out" / "pattern-2" / "notes.txt").write_text("mine")
    assert prune("triangle", "path:3") == {"out/pattern-1", "out/pattern-2"}
    assert not (tmp_path / "out" / "pattern-3").exists()
    assert prune("triangle") == {"out"}
    assert prune("triangle", "path:3") == {"out/pattern-1", "out/pattern-2"}
    assert (tmp_path / "out" / "pattern-2" / "notes.txt").read_text() == "mine"
