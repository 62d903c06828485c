"""A kernel cache that is damaged or full costs only time."""

import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest
from launch import python

from gpm.cuda_kernels.backends.cache import caching, harden

KERNEL = """
import numpy as np
from gpm.cuda_kernels.backends.cache import Startup
from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.pruning.selection import RoleRange, select_vertices
Startup.on_compile = lambda name: print("compiling")
roles = np.array([0, 1, 0, 1])
print(select_vertices(CpuBackend(1), RoleRange(roles, roles[:0], 0, 0, 4)))
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
"""


def compiles(cache, before=""):
    result = python("-c", before + KERNEL, env={"GPM_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": "1"})
    assert result.stdout.endswith("[1 3]\n"), result.stderr
    return "compiling" in result.stdout


@pytest.mark.slow
def test_the_cache_is_rebuilt(tmp_path):
    assert compiles(tmp_path, FULL_DISK) and compiles(tmp_path)
    for suffix, damage in (
        ("nbc", lambda data: data[:999] + bytes(99) + data[1098:]),
        ("nbi", lambda data: data[:30]),
    ):
        for path in tmp_path.rglob(f"*.{suffix}"):
            path.write_bytes(damage(path.read_bytes()))
        assert compiles(tmp_path)
    assert not compiles(tmp_path)


def test_a_numba_without_the_private_members_keeps_its_plain_cache():
    cache = types.SimpleNamespace(_cache_file=types.SimpleNamespace(_dump=None), save_overload=print)
    harden(types.SimpleNamespace(_cache=cache))
    assert cache.save_overload is print and vars(cache._cache_file) == {"_dump": None}


def test_threads_that_declare_kernels_keep_the_folder_until_they_are_done(tmp_path):
    config = types.SimpleNamespace(CACHE_DIR="the user's")

    def declare(seconds):
        with caching(config, tmp_path):
            time.sleep(seconds)
            return config.CACHE_DIR

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(declare, [0.05, 0.1])) == [str(tmp_path)] * 2
    assert config.CACHE_DIR == "the user's"
