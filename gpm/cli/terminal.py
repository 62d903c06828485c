"""Who prints what: results on stdout, all else on stderr, and only from rank 0."""

import contextlib
import io
import json
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from gpm.cuda_kernels.errors import GpmWarning, RunError
from gpm.wording import printable


class Terminal:
    def __init__(self) -> None:
        self.speaks, self.quiet = True, False
        self._said: set[str] = set()
        self._progress: Any = None
        self._ended = False
        self._compiled = 0
        self._phase = self._shown = ""

    @contextlib.contextmanager
    def opened(self, speaks: bool) -> Iterator[None]:
        """One command's use of the terminal."""
        self.speaks, self.quiet, self._said, self._ended = speaks, False, set(), False
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.simplefilter("always", GpmWarning)
            warnings.showwarning = lambda message, *_, **__: self.warn(str(message))
            yield

    def result(self, *lines: str) -> None:
        if self.speaks:
            try:
                print(*map(printable, lines), sep="\n", flush=True)
            except BrokenPipeError:
                pass  # nobody is reading, but files and the exit status still matter
            except OSError as error:
                raise RunError(f"cannot write standard output: {error.strerror}") from error

    def record(self, fields: dict[str, Any]) -> None:
        self.result(json.dumps(fields))

    def notes(self, lines: Iterable[str]) -> None:
        for line in lines if self.speaks and not self.quiet else ():
            self._aside(line)

    def note_once(self, line: str) -> None:
        if self._is_new(line):
            self.notes([line])

    def compiling(self, kernel: str) -> None:
        self.note_once("compiling kernels for this first run; later runs reuse them")
        self._compiled += 1
        self._show(f"{self._phase}: compiling kernel {self._compiled}, {kernel}")

    def warn(self, message: str) -> None:
        if self.speaks and self._is_new(message):
            self._aside(f"warning: {message}")

    def last_words(self, message: str) -> None:
        """From any rank or thread, but only once."""
        ended, self._ended = self._ended, True
        with contextlib.suppress(OSError):
            self._stop_progress()
            if not ended:
                self._aside(f"gpm: {message}")

    def _is_new(self, line: str) -> bool:
        new = line not in self._said
        self._said.add(line)
        return new

    def _aside(self, line: str) -> None:
        if self._progress is not None:
            self._progress.console.out(printable(line), highlight=False)
        else:
            with contextlib.suppress(OSError):
                sys.stderr.write(printable(line) + "\n")
                sys.stderr.flush()

    @contextlib.contextmanager
    def working(self, title: str, shown: bool = True) -> Iterator[None]:
        """Show progress while the block runs, if someone is watching. It leaves no trace."""
        if shown and self.speaks and not self.quiet and sys.stderr.isatty():
            from rich import console, progress

            self._progress = progress.Progress(
                progress.SpinnerColumn(),
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                refresh_per_second=5,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self.advance(title, None)
            self._progress.start()
        try:
            yield
        finally:
            self._stop_progress()

    def advance(self, phase: str, done: float | None) -> None:
        """Without `done`, a new phase of unknown length begins."""
        self._phase = phase
        if done is None or phase != self._shown:
            self._show(phase)
        if done is not None and (progress := self._progress) is not None:
            # The last pieces are drawn well before they are finished.
            progress.update(progress.task_ids[0], total=1, completed=min(done, 0.99))

    def _show(self, text: str) -> None:
        self._shown = text
        if (progress := self._progress) is not None:
            for task in progress.task_ids:
                progress.remove_task(task)
            progress.add_task(printable(text), total=None)

    def _stop_progress(self) -> None:
        progress, self._progress = self._progress, None
        if progress is not None:
            progress.stop()


terminal = Terminal()
