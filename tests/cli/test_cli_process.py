"""What only a real process shows: start-up, pipes, signals and ranks."""

import contextlib
import errno
import itertools
import json
import os
import signal
import subprocess
import sys
import time

import pyarrow.parquet as pq
import pytest
from launch import HANG_SECONDS, command, environment, is_open_mpi, on_ranks, python

import gpm
from gpm import cli
from gpm.io.writers import rows as write
from gpm.partition.comm import world

CLIQUE = 40
ENDLESS = "path:12"


@pytest.fixture(autouse=True)
def clique(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.txt").write_text(
        "".join(f"{u} {v}\n" for u, v in itertools.combinations(range(CLIQUE), 2))
    )


def patched(replacement):
    """Arguments for Python that run gpm with another body for `Graph.count`."""
    lines = ["import gpm, gpm.cli, sys", "def count(graph, *_, **__):", f"    {replacement}"]
    return "-c", "\n".join([*lines, "gpm.Graph.count = count", "gpm.cli.main()"])


@contextlib.contextmanager
def started(*arguments, ranks=1):
    with subprocess.Popen(
        command(*arguments, ranks=ranks),
        env=environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job would ignore it
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_help_imports_nothing_heavy():
    script = "import sys, gpm.cli as c; c.run(['prune', '-h']); c.run(['--version']); print(*sys.modules)"
    words = python("-c", script).stdout.split()
    assert "--checkpoint" in words and gpm.__version__ in words
    assert not {"numpy", "numba", "pyarrow", "rich", "mpi4py"} & set(words)


def test_a_closed_pipe_ends_a_listing_quietly():
    with started("-m", "gpm", "match", "g.txt", ENDLESS, "-q") as process:
        assert process.stdout.readline().startswith("a,b,c")
        process.stdout.close()
        assert process.wait(HANG_SECONDS) == 0 and process.stderr.read() == ""


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_ends_even_a_process_that_is_stuck(ranks):
    """Ignoring the exception stands in for a long call into the compiler. Other ranks wait inside MPI."""
    if ranks > 1 and is_open_mpi():
        pytest.skip("Open MPI's launcher does not pass Ctrl-C on")
    stuck = f"""import signal, time; signal.signal(signal.SIGINT, lambda *_: None)
    gpm.api.graph.engine_of(graph).comm.barrier()
    if graph.rank_index == graph.ranks - 1: print('stuck', flush=True); time.sleep({2 * HANG_SECONDS})
    gpm.api.graph.engine_of(graph).comm.barrier()"""
    with started(*patched(stuck), "count", "g.txt", "triangle", "-q", ranks=ranks) as process:
        assert process.stdout.readline() == "stuck\n"
        process.send_signal(signal.SIGINT)
        assert (process.wait(HANG_SECONDS), process.stderr.read()) == (130, "gpm: interrupted\n")


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (
            "gpm.api.graph.engine_of(graph).comm.barrier() if graph.rank_index != 1 else bytearray(1 << 60)",
            4,
            "rank 1: out of memory",
        ),
        ("raise gpm.InputError('alike on all')", 2, "alike on all"),
        (
            "import os, threading, time; time.sleep(60 * (graph.rank_index == 0)); "
            "threading.Timer(1, os.kill, (os.getpid(), 15)).start(); raise gpm.InputError('then a signal')",
            2,
            "then a signal",
        ),
    ],
)
@pytest.mark.mpi
def test_a_failure_outside_any_agreement_ends_the_job_with_one_line(fault, status, message):
    result = python(*patched(fault), "count", "g.txt", "triangle", "-q", ranks=2)
    assert (result.returncode, result.stdout) == (status, "")
    lines = result.stderr.splitlines()
    (line,) = [line for line in lines if line.startswith("gpm")] if is_open_mpi() else lines
    assert message in line


def test_a_launcher_from_another_mpi_is_refused():
    result = python("-m", "gpm", "count", "g.txt", "triangle", env={"SLURM_STEP_NUM_TASKS": "4"})
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.count("\n") == 1 and "a launcher started 4 processes" in result.stderr


def several_commands():
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "full")

    write._JsonLines._text = full_disk
    for arguments, status in [
        ("--version", 0),
        ("count g.txt triangle --json -q", 0),
        ("match g.txt triangle -o rows.parquet --json -q --memory 64K", 0),
        ("prune g.txt triangle -o out --json -q", 0),
        ("rank g.txt triangle --top 1 --json -q", 0),
        ("explain g.txt triangle --json -q", 0),
        (f"match g.txt {ENDLESS} -o endless.csv --timeout 0.2 --json -q", 3),
        ("count absent.txt triangle -q", 2),
        ("count g.txt (a -q", 2),
        ("count g.txt", 2),
        ("match g.txt triangle -o full.jsonl -q", 4),
    ]:
        with contextlib.redirect_stderr(sys.stdout):
            assert cli.run(arguments.split()) == status, arguments
        sys.stdout.flush()
        world().barrier()


@pytest.mark.mpi
def test_ranks_print_and_write_once():
    lines = on_ranks(3, several_commands, env={}).splitlines()
    count, match, prune, rank, explain, endless = (json.loads(line) for line in lines if line[0] == "{")
    version, *messages = (line for line in lines if line[0] != "{")
    assert version == f"gpm {gpm.__version__}"
    for message, cause in zip(
        messages, ["timeout", "absent.txt", "column", "PATTERN", "No space"], strict=True
    ):
        assert cause in message
    assert (count["ranks"], count["matches"], match["rows"], prune["edges"]) == (3, 9880, 9880, 780)
    assert rank["table"] == [{"id": 0, "matches": 741}]
    assert (explain["route"], endless["complete"]) == ("consolidated", False)
    rows = sorted(tuple(sorted(row.values())) for row in pq.read_table("rows.parquet").to_pylist())
    assert rows == list(itertools.combinations(range(CLIQUE), 3))
    assert sorted(pq.read_table("out/vertices.parquet")["id"].to_pylist()) == list(range(CLIQUE))
    assert sorted(os.listdir()) == ["g.txt", "out", "rows.parquet"]


def test_mpich_is_not_started_under_open_mpis_launcher():
    if "MPICH" not in python("-c", "from mpi4py import MPI; print(MPI.Get_library_version())").stdout:
        pytest.skip("mpi4py does not load MPICH")
    launcher = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0"}
    result = python("-m", "gpm", "count", "g.txt", "triangle", env=launcher)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.count("\n") == 1 and "the launcher does not belong to MPICH" in result.stderr


@pytest.mark.parametrize(("ranks", "stuck"), [(1, False), (1, True), (2, False)])
def test_sigterm_leaves_no_draft(tmp_path, ranks, stuck):
    deaf = "gpm.cli.ending.Watchdog._unwind = lambda *_: None; " * stuck
    program = "-c", f"import gpm.cli; {deaf}gpm.cli.main()"
    with started(*program, "match", "g.txt", ENDLESS, "-q", "-o", "out/rows.csv", ranks=ranks) as process:
        while not list(tmp_path.glob("out/.*partial*")):
            assert process.poll() is None
            time.sleep(0.02)
        process.terminate()
        status = process.wait(HANG_SECONDS)
        assert ranks > 1 or (status, process.stderr.read()) == (143, "gpm: terminated\n")
    assert status and not list((tmp_path / "out").iterdir())
