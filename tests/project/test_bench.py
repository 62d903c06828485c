"""The benchmark's rules and conversions. No test here depends on how long anything takes."""

import sys
import tarfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from launch import python

SCRIPTS = Path(__file__).parents[2] / "scripts"
sys.path.append(str(SCRIPTS))

from benchlib import report, transfers  # noqa: E402
from benchlib.graphs import Plain  # noqa: E402
from benchlib.peers import GraphMiner, write_tve  # noqa: E402
from benchlib.sections import Row  # noqa: E402
from benchlib.suite import BenchError, Entry, QuerySet, read_suite  # noqa: E402
from benchlib.timing import Timing, best_of, compare, run_program  # noqa: E402
from benchlib.transfer_queries import QUERIES  # noqa: E402

AGAINST = report.Comparison("count", "peer", 10, 1.5)


def row(name, ours, theirs):
    return Row("count", Entry(id=name, graph="g"), timings={"gpm": ours, "peer": theirs})


def summary(rows, unrun=()):
    return report.summary(AGAINST, rows, [*(row.entry for row in rows), *unrun])


def test_the_mean_leaves_out_trivial_cases_and_takes_a_stopped_run_at_its_limit():
    rows = [
        row("a", Timing(1), Timing(4)),
        row("b", Timing(0.6), Timing(60, stopped=1)),
        row("trivial", Timing(0.9), Timing(0.09)),
    ]
    found = summary(rows)
    assert (found["cases"], found["worst_case"], found["met"]) == (2, "a", True)
    assert found["mean"] == pytest.approx(20)
    assert [report.ratio_text(each, "peer") for each in rows] == ["4.00x", ">100x", "(0.100x)"]


def test_no_target_is_met_by_a_slow_case_a_wrong_answer_or_a_partial_run():
    fast = row("fast", Timing(1), Timing(1000))
    assert summary([fast, row("slow", Timing(1), Timing(1.4))])["met"] is False
    assert summary([fast, row("wrong", Timing(1, faults=["matches"]), Timing(50))])["met"] is None
    assert summary([fast], [Entry(id="unrun", graph="g")])["met"] is None


def test_repeats_end_after_a_second_and_keep_every_fault():
    runs = iter([Timing(0.6, faults=["wrong"]), Timing(0.5), Timing(0.1)])
    assert best_of(3, runs.__next__) == Timing(0.5, 0, ["wrong"], [0.6, 0.5])


def test_only_an_unfinished_count_may_fall_short():
    assert compare("n", 4, 5)
    assert compare("n", 6, 5, finished=False)
    assert not compare("n", 4, 5, finished=False)


def test_conversions_for_the_peers(tmp_path):
    vertices = pa.table({"id": [30, 10, 20, 5], "label": ["x", "y", "x", "y"]})
    graph = Plain.from_arrow(vertices, pa.table({"source": [10, 30], "target": [30, 20]}))
    write_tve(tmp_path / "g", graph)
    assert (tmp_path / "g").read_text() == "t 4 2\nv 0 0 0\nv 1 0 1\nv 2 1 1\nv 3 1 2\ne 1 3\ne 3 2\n"
    GraphMiner.convert(tmp_path, graph)
    assert np.fromfile(tmp_path / "graph.vertex.bin", np.int64).tolist() == [0, 2, 3, 4]
    assert np.fromfile(tmp_path / "graph.edge.bin", np.int32).tolist() == [1, 2, 0, 0]


def test_a_peer_is_stopped_at_its_limit_and_a_crash_is_no_time():
    endless = "import signal; print('ready', flush=True); signal.pause()"
    assert run_program([sys.executable, "-c", endless], loaded="ready", limit=0.01).stopped_after == 0.01
    with pytest.raises(BenchError, match="status 1: 'no graph'"):
        run_program([sys.executable, "-c", "raise SystemExit('no graph')"])


def test_an_entry_without_its_answers_is_refused(tmp_path):
    (tmp_path / "s").write_text('{"labelled": [{"id": "a", "graph": "g", "pattern": "()", "matches": 1}]}')
    with pytest.raises(BenchError, match="entry 1 of labelled lacks mappings"):
        read_suite(tmp_path / "s")


def test_a_query_set_keeps_the_answered_queries_within_its_bounds(tmp_path):
    with tarfile.open(tmp_path / "q.tar", "w") as archive:
        for name, size in {"kept": 3, "large": 5, "frequent": 3, "unanswered": 3}.items():
            (tmp_path / "pattern").write_text(f"path:{size}")
            archive.add(tmp_path / "pattern", f"{name}.txt")
    (tmp_path / "answers").write_text("kept.txt 0.1ms 10\nlarge:1\nfrequent:11\n")
    entry = QuerySet(id="q", graph="g", archive="q.tar", answers="answers", sizes=(2, 4), max_mappings=10)
    assert [(query.name, query.mappings) for query in entry.read(tmp_path)] == [("kept", 10)]


@pytest.mark.slow
def test_workloads_and_a_census_are_checked_against_their_peers(tmp_path):
    """The peers are stand-ins that give wrong answers."""
    square = "t 4 4\nv 0 7 2\nv 1 7 2\nv 2 7 2\nv 3 7 2\ne 0 1\ne 1 2\ne 2 3\ne 0 3\n"
    for name in ("g.graph", "g-square.graph"):
        (tmp_path / name).write_text(square)
    (tmp_path / "suite.json").write_text('{"census": [{"id": "tiny", "graph": "g.graph"}]}')
    peer = tmp_path / "peer"
    peer.write_text("#!/bin/sh\nprintf '#Matches: 9\\nTotal time: 2 ms\\nseconds 1\\ncounts 1 2\\n'\n")
    peer.chmod(0o755)
    given = "--suite", "suite.json", "--data", ".", "--work", "work", "--workloads", ".", "--repeat", 1
    result = python(SCRIPTS / "bench.py", *given, "--daf", peer, "--escape", peer, cwd=tmp_path)
    assert result.returncode == 1, result.stderr
    assert "FAILED g-square, peer_counting: mappings: 9, expected 8" in result.stderr
    assert "FAILED tiny, ESCAPE: counts [1, 2]" in result.stderr
    assert ["all", "1", "1", "1", "1"] in [
        line.replace("|", "").split() for line in result.stdout.splitlines()
    ]


def test_transfers_are_compared_row_for_row_and_a_stopped_peer_checks_nothing():
    def result(*numbers):
        return transfers.Result(Timing(2), transfers.comparable(pa.table({"number": numbers})))

    def line(ours, theirs):
        faults = transfers.faults_of(ours, {"peer": theirs})
        return transfers.line_of(QUERIES[0], Timing(4), ours, {"peer": theirs}, bool(faults))[4:]

    stopped = transfers.Result(Timing(20, stopped=1), None)
    assert line(result(1, 2, 2), result(2, 1, 2)) == ["2.00", "0.500x", "1.00x", "ok"]
    assert line(result(1, 2, 2), result(1, 1, 2)) == ["2.00", "", "", "FAILED"]
    assert line(result(1), stopped) == [">20.0", ">5.00x", ">10.0x", "unchecked"]


@pytest.mark.slow
def test_the_section_on_transfers(tmp_path):
    given = "transfers", "--transfers", 20_000, "--only", "ring-3", "--database-limit", 300, "--work", "work"
    result = python(SCRIPTS / "bench.py", *given, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    lines = [line.replace("|", "").split() for line in result.stdout.splitlines()]
    assert [line[-1] for line in lines if line[:1] == ["ring-3"]] == ["ok"]
