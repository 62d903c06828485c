"""Runs Python in another process, alone or on several ranks."""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import jobs
import pytest

TESTS = Path(__file__).parents[1]
# Another process finds any module of the tests by its bare name, as pytest does.
PYTHON_PATH = [TESTS.parent, *sorted({path.parent for path in TESTS.glob("*/test_*.py")})]
HANG_SECONDS = 600
_JOBS = {}  # by ranks


def command(*arguments, ranks=1, wrapper=()):
    launcher = []
    if ranks > 1:
        mpiexec = shutil.which(
            "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        )
        if mpiexec is None:
            pytest.skip("no mpiexec")
        launcher = [mpiexec, "-n", str(ranks)]
    return [*launcher, *map(str, wrapper), sys.executable, *map(str, arguments)]


def is_open_mpi():
    """Its launcher takes Ctrl-C for itself, and adds messages of its own."""
    return (
        "Open"
        in subprocess.run([command(ranks=2)[0], "--version"], capture_output=True, text=True).stdout[:30]
    )


def environment(**extra):
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, PYTHON_PATH)), **extra}


def python(*arguments, ranks=1, env=None, wrapper=(), **options):
    options = {"capture_output": True, "text": True, "timeout": HANG_SECONDS, **options}
    words = command(*arguments, ranks=ranks, wrapper=wrapper)
    return subprocess.run(words, env=environment(**(env or {})), **options)


def emulated(*arguments, env=None, wrapper=(), **options):
    """As `python`, on the emulated GPU."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the emulator needs Linux on x86-64")
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    wrapper = TESTS.parent / "scripts" / "emulate.sh", *wrapper
    return python(*arguments, env={**path, **(env or {})}, wrapper=wrapper, **options)


def _call(run, module, name, arguments, ranks, **options):
    call = f"import {module} as m; m.{name}(*{arguments!r})"
    # Run under mpi4py, an exception on one rank aborts the rest and does not hang them.
    result = run(*(["-m", "mpi4py"] if ranks > 1 else []), "-c", call, ranks=ranks, **options)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-6000:]
    return result.stdout


def on_ranks(ranks, function, *arguments, env=None):
    """Call a module-level function of the tests on every rank, and fail if it fails on any.

    Without `env`, the processes serve other calls too, so the function must undo what it patches.
    """
    if env is not None:
        return _call(python, function.__module__, function.__name__, arguments, ranks, env=env)
    if ranks not in _JOBS or not _JOBS[ranks].is_running:
        words = command(*(["-m", "mpi4py"] if ranks > 1 else []), jobs.__file__, ranks=ranks)
        _JOBS[ranks] = jobs.Job(words, ranks, environment())
    return _JOBS[ranks].call(function.__module__, function.__name__, arguments, HANG_SECONDS)


def on_emulator(name, *arguments, ranks=1, **options):
    """Likewise for a `module.function` in on_emulator/. Returns the JSON value that it printed, if any."""
    module, function = name.split(".")
    return json.loads(
        _call(emulated, f"on_emulator.{module}", function, arguments, ranks, **options) or "null"
    )
