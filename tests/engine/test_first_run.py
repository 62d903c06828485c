"""With an empty kernel cache: tiny inputs run as plain Python, and others compile in several processes."""

import collections
import random
import sys
from pathlib import Path

import compare
import pytest
from launch import python

import gpm
from gpm.api.compilers import SHARES
from gpm.cuda_kernels.backends import interpreter
from gpm.cuda_kernels.backends.cache import Startup
from gpm.samples import selftest

AWKWARD_TEXT = (
    '\ufeffsource,target\r\n"a ""b""",-9223372036854775808\n 007 ,9223372036854775807\n# note\n'
    '"two\nlines",99999999999999999999\n\xa0é,-0\n12,-12\n'
)


def in_a_first_run(call, tmp_path):
    environment = {"GPM_CACHE_DIR": str(tmp_path / "cache"), "GPM_COMPILE": "auto"}
    result = python("-c", f"import test_first_run as t; t.{call}", env=environment, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    return result.stdout


def refuse(kernel):
    raise AssertionError(f"{kernel} was compiled")


def check_the_readmes_example():
    Startup.on_compile = refuse
    Path("edges.csv").write_text("ann,bob\nbob,cy\ncy,ann\ncy,dee\n")
    Path("nodes.csv").write_text("id,label\nann,gov\nbob,org\ncy,edu\ndee,org\n")
    graph = gpm.load("edges.csv", labels="nodes.csv")
    assert graph.count("triangle").matches == 1
    assert graph.prune("(a:gov)--(b:org)--(c:edu)--(a)").sizes == (3, 3, 3)


def test_the_readmes_example_compiles_nothing(tmp_path):
    in_a_first_run("check_the_readmes_example()", tmp_path)


def loaded(folder):
    rng, graphs = random.Random(0), [gpm.generate_rmat(4)]
    numbers = "".join(f"{rng.randrange(-99, 10**18)}\t{rng.randrange(50)}\n" for _ in range(40))
    for name, text in ("awkward.csv", AWKWARD_TEXT), ("numbers.txt", numbers):
        Path(folder, name).write_bytes(text.encode())
        graphs.append(gpm.load(Path(folder, name)))
    return ascii([compare.rows_of(table) for graph in graphs for table in graph.to_arrow()])


def check_plain_python():
    Startup.on_compile = refuse
    interpreter.SECONDS_PER_KERNEL = interpreter.MOST_STEPS = interpreter.LONGEST_ARRAY = float("inf")
    compare.random_cases(9000, 40)
    print(loaded("."))


@pytest.mark.slow
def test_plain_python_gives_the_compilers_answers(tmp_path):
    assert in_a_first_run("check_plain_python()", tmp_path).strip() == loaded(tmp_path)


def check_helpers():
    started = collections.Counter()
    sys.path.append(Path("a user's folder"))
    gpm.api.compilers.subprocess.Popen = lambda command, **_: started.update(command[4:])
    gpm.api.compilers.atexit.register = lambda *_: None
    gpm.generate_rmat(11, threads=2)
    assert started == collections.Counter(name for share in SHARES for name in share)


@pytest.mark.slow
def test_a_run_that_must_compile_calls_for_help(tmp_path):
    in_a_first_run("check_helpers()", tmp_path)


@pytest.mark.slow
def test_a_helper_compiles_just_what_a_run_loads(tmp_path):
    assert {name for share in SHARES for name in share} <= {
        body.__name__ for body, _ in selftest.common_calls()
    }
    environment = {"GPM_CACHE_DIR": str(tmp_path)}
    assert python("-m", "gpm.samples.precompile", "count_passing", env=environment).returncode == 0
    run = """
import gpm
from gpm.cuda_kernels.backends.cache import Startup
Startup.on_compile = print
gpm.Graph.from_edges([0, 1, 2], [1, 2, 3], labels=list("abab")).prune("(:a)--(:b)--(:a)")
"""
    compiled = python("-c", run, env=environment).stdout.split()
    assert "copy_passing" in compiled and "count_passing" not in compiled
