"""Runs a job again on a GPU that takes no time: no kernel runs, and the host reads what it read before."""

import contextlib
import ctypes


class Tape:
    def __init__(self):
        self._reads, self._recording, self._left = [], False, None

    @property
    def replaying(self):
        return self._left is not None

    @contextlib.contextmanager
    def recording(self):
        self._reads, self._recording = [], True
        try:
            yield
        finally:
            self._recording = False

    @contextlib.contextmanager
    def replay(self):
        """The job must take the way that it took when it was recorded."""
        self._left = self._reads[::-1]
        try:
            yield
            assert not self._left, "the job read less than when it was recorded"
        finally:
            self._left = None

    def read(self, target, source, size):
        if self.replaying:
            source = self._left.pop()
            assert len(source) == size, "the job took another way than when it was recorded"
        elif self._recording:
            self._reads.append(ctypes.string_at(source, size))
        ctypes.memmove(target, source, size)


tape = Tape()
