"""The `gpm` command. Nothing heavy is imported before a command runs, so that `--help` is quick."""

import gc
import sys
from collections.abc import Sequence
from typing import NoReturn

from gpm.cli import ending
from gpm.cli.terminal import terminal


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        from gpm.cli.commands import dispatch

        with terminal.opened(speaks=not ending.launcher_rank()):
            return dispatch(sys.argv[1:] if arguments is None else list(arguments))
    except (Exception, KeyboardInterrupt, ending.Terminated) as error:
        return ending.after(error)


def main() -> NoReturn:
    ending.watchdog.start()
    status = run()
    ending.flush_or_drop_output()
    gc.freeze()  # the last collection would only delay the exit
    sys.exit(status)
