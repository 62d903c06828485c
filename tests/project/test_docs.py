"""The tutorial runs as it is printed, and the architecture names files that exist."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from launch import TESTS, environment

ROOT = TESTS.parent


@pytest.mark.slow
def test_the_tutorial(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    monkeypatch.chdir(tmp_path)

    def shell(command):
        return subprocess.check_output(command, shell=True, text=True, env=environment(PATH=path, LC_ALL="C"))

    for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL):
        shell(block)
    steps = re.findall(r"^\$ (.*)\n((?:(?!\$ |```).*\n)*)", page, re.MULTILINE)
    assert len(steps) == 6
    for command, printed in steps:
        assert shell(command) == printed
    assert (tmp_path / "rings.png").stat().st_size > 10_000 and (tmp_path / "rings" / "edges.csv").exists()
    assert (tmp_path / "timed.png").stat().st_size > 10_000
    failed, tried = doctest.testfile(str(ROOT / "docs" / "tutorial.md"), module_relative=False)
    assert tried and not failed


def test_the_architecture_names_files_that_exist():
    folders = ("gpm", "partition", "cuda_kernels", "scripts", "tests")
    files = [f"/{path.relative_to(ROOT)}" for folder in folders for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "architecture.md").read_text())
    assert len(named) > 30
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []
