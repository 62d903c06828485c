"""Processes that stay to take one call after another, since starting ranks costs more than most calls do.

Each rank waits at a pipe of its own, where it needs no processor, and answers in a file.
"""

import atexit
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

POLL_SECONDS = 0.02


class Job:
    def __init__(self, command, ranks, env):
        """`command` runs this file, and takes a folder."""
        self._folder = tempfile.TemporaryDirectory()
        self._ranks, self._calls, self._path = ranks, 0, Path(self._folder.name)
        for rank in range(ranks):
            os.mkfifo(self._path / f"calls-{rank}")
        # Open for reading too, so that neither side waits for the other.
        self._pipes = [open(self._path / f"calls-{rank}", "r+b", buffering=0) for rank in range(ranks)]  # noqa: SIM115
        with open(self._path / "output", "ab") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self._process = subprocess.Popen([*command, self._path], env=env, **streams)
        atexit.register(self.close)

    @property
    def is_running(self):
        return self._process.poll() is None

    def call(self, module, name, arguments, seconds):
        """Fails with the ranks' output if any of them does, which ends the job."""
        self._calls += 1
        (self._path / "output").write_bytes(b"")
        (self._path / "call").write_text(json.dumps([module, name, repr(arguments), os.getcwd()]))
        for pipe in self._pipes:
            pipe.write(b"%d\n" % self._calls)
        answers, deadline = (
            [self._path / f"done-{self._calls}-{r}" for r in range(self._ranks)],
            time.time() + seconds,
        )
        while not all(answer.exists() for answer in answers):
            if not self.is_running or time.time() > deadline:
                self._process.terminate()
                self._process.wait()
                raise AssertionError(
                    (self._path / "output").read_text(errors="replace")[-9000:] or "it hangs"
                )
            time.sleep(POLL_SECONDS)

    def close(self):
        for pipe in self._pipes:
            pipe.close()
        try:
            self._process.wait(timeout=30)
        except subprocess.TimeoutExpired:
            self._process.terminate()
        self._folder.cleanup()


def serve(folder):
    from gpm.partition.comm import world

    rank = world().rank
    with open(folder / f"calls-{rank}") as calls:
        for number in calls:
            module, name, arguments, directory = json.loads((folder / "call").read_text())
            os.chdir(directory)
            getattr(importlib.import_module(module), name)(*eval(arguments))
            (folder / f"done-{number.strip()}-{rank}").touch()


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
