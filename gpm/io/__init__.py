"""Reading and writing graphs. Names load on first use, so that `gpm --help` imports nothing heavy."""

import importlib
from typing import TYPE_CHECKING, Any

from gpm.io.names import FORMATS

if TYPE_CHECKING:
    from gpm.io.shards import read_graph, read_labels

__all__ = ["FORMATS", "read_graph", "read_labels"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(importlib.import_module("gpm.io.shards"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
