"""The kernel cache, and the limits that defaults are taken from."""

import shutil

from launch import TESTS, python

from gpm.partition import resources

DIGEST = """
from gpm.cuda_kernels.backends.cache import source_digest
print(source_digest("gpm.cuda_kernels.backtracking.search"))
"""


def test_the_cache_key_follows_the_sources_and_nothing_else(tmp_path):
    shutil.copytree(TESTS.parent / "gpm", tmp_path / "gpm", ignore=shutil.ignore_patterns("__pycache__"))

    def digest(seed):
        return python("-c", DIGEST, cwd=tmp_path, env={"PYTHONHASHSEED": str(seed)}, check=True).stdout

    (before,) = {digest(seed) for seed in range(3)}
    for name in ("csr.py", "backtracking/state.py", "backtracking/marks.py", "backends/cuda_primitives.py"):
        with open(tmp_path / "gpm" / "cuda_kernels" / name, "a") as helper:
            helper.write("# an edit to a helper in another file\n")
        before, earlier = digest(0), before
        assert before != earlier


def test_the_tightest_control_group_bounds_the_memory(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    for name, text in {
        "membership": "0::/job/step\n",
        "job/step/memory.max": "max\n",
        "job/step/memory.current": "10\n",
        "job/memory.max": "5000\n",
        "job/memory.current": "3000\n",
        "job/memory.stat": "anon 2500\ninactive_file 500\n",
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "membership")
    assert resources.available_memory() == 2500
