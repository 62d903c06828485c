"""Runs Python in another process, alone or on several ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
HANG_SECONDS = 600


def command(*arguments, ranks=1):
    launcher = []
    if ranks > 1:
        mpiexec = shutil.which(
            "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        )
        if mpiexec is None:
            pytest.skip("no mpiexec")
        launcher = [mpiexec, "-n", str(ranks)]
    return [*launcher, sys.executable, *map(str, arguments)]


def environment(**extra):
    return {**os.environ, "PYTHONPATH": f"{TESTS.parent}{os.pathsep}{TESTS}", **extra}


def python(*arguments, ranks=1, env=None, **options):
    options = {"capture_output": True, "text": True, "timeout": HANG_SECONDS, **options}
    return subprocess.run(command(*arguments, ranks=ranks), env=environment(**(env or {})), **options)


def on_ranks(ranks, function, *arguments, env=None):
    """Call a module-level function of the tests on every rank, and fail if it fails on any."""
    call = f"import {function.__module__} as m; m.{function.__name__}(*{arguments!r})"
    # Run under mpi4py, an exception on one rank aborts the rest and does not hang them.
    result = python(*(["-m", "mpi4py"] if ranks > 1 else []), "-c", call, ranks=ranks, env=env)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-6000:]
    return result.stdout
