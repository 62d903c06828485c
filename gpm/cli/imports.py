"""Imports the engine for a process that is only the command, where start-up is most of a small run."""

import gc
import importlib
import sys
from typing import Any


class _NoPandas:
    """Arrow looks for pandas at its first array, and would take a quarter of a second to import it."""

    def find_spec(self, name: str, *rest: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def import_engine() -> None:
    if "gpm.api.graph" in sys.modules:  # the command was called from a program
        return
    gc.disable()  # importing makes many objects and little garbage
    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        importlib.import_module("pyarrow").array([])
        importlib.import_module("gpm.api.graph")
    finally:
        sys.meta_path.remove(finder)
        gc.freeze()
        gc.enable()
