"""Compiles the kernels that most queries need on spare cores, while a first run compiles what it needs now.

Numba compiles one function at a time in a process, so these are processes. They meet in the kernel cache,
whose locks keep two from compiling the same kernel.
"""

import atexit
import contextlib
import functools
import itertools
import os
import subprocess
import sys

# One process takes each list. The run itself mostly waits for the first, and so leaves its core to them.
SHARES = (
    ("search",),
    ("copy_passing", "count_passing", "check_vertices", "collect_listed", "sum_rows"),
    ("count_bags",),
    ("find_witnesses",),
)


def _end(process: subprocess.Popen) -> None:
    process.kill()  # a file enters the cache only when it is whole
    process.wait()


@functools.cache
def start_compilers(threads: int) -> None:
    count = min(len(SHARES), threads) if threads > 1 and sys.executable else 0
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, filter(None, sys.path)))}
    for index in range(count):
        kernels = itertools.chain(SHARES[index], *(SHARES[count:] if index == count - 1 else ()))
        command = [sys.executable, "-P", "-m", "gpm.samples.precompile", *kernels]
        silent = subprocess.DEVNULL
        with contextlib.suppress(OSError):  # then this process compiles everything
            process = subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent, env=environment)
            atexit.register(_end, process)
