"""However gpm is installed, it claims only its own name."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest
from launch import TESTS

SCRIPT = """
import importlib.util, cuda_kernels, partition, gpm
assert cuda_kernels.MINE and partition.MINE
assert not any(map(importlib.util.find_spec, ["scripts", "tests", "docs"]))
print(gpm.Graph.from_edges([0, 1, 2], [1, 2, 0]).count("triangle").matches, gpm.__file__)
"""


def run(*words, **options):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True, env=environment, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("way", ["wheel", "git", "editable"])
def test_gpm_runs_beside_a_users_modules(tmp_path, way):
    checkout, home = tmp_path / "checkout", tmp_path / "home"
    left_out = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "fixtures")
    shutil.copytree(TESTS.parent, checkout, symlinks=True, ignore=left_out)
    venv.create(tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    # It borrows the dependencies. Python does not follow that folder's own hooks, such as this gpm's.
    packages = run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    with open(os.path.join(packages, "dependencies.pth"), "w") as borrowed:
        borrowed.write(sysconfig.get_path("purelib"))

    install = python, "-m", "pip", "install", "--no-deps", "--ignore-installed"
    if way == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, checkout)
        run(*install, *tmp_path.glob("*.whl"))
    elif way == "git":
        git = "git", "-C", checkout, "-c", "user.name=gpm", "-c", "user.email=gpm@localhost"
        for command in (["init"], ["add", "."], ["commit", "-m", "All"]):
            run(*git, *command)
        run(*install, f"git+file://{checkout}")
    else:
        run(*install, "--editable", checkout)

    home.mkdir()
    for name in ("partition", "cuda_kernels"):
        (home / f"{name}.py").write_text("MINE = True\n")
    (home / "script.py").write_text(SCRIPT)
    matches, where = run(python, "script.py", cwd=home).split()
    assert matches == "1" and where.startswith(str(checkout if way == "editable" else tmp_path / "env"))
    names = "import importlib.util as u; print(*map(u.find_spec, ['partition', 'cuda_kernels']))"
    assert run(python, "-c", names, cwd=tmp_path).split() == ["None", "None"]
