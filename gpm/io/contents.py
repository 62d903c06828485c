"""A solution as plain data, which is all that the writers and the pictures know of it."""

from typing import NamedTuple

import pyarrow as pa

from gpm.engine.execution import Phase
from gpm.engine.matching.usage import Sizes
from gpm.partition.comm import Comm
from gpm.pattern.model import Pattern


class Origin(NamedTuple):
    """All that a solution keeps of its graph."""

    comm: Comm
    directed: bool
    vertices: int
    edges: int
    slots: int
    inputs: tuple[str, ...] = ()


class Contents(NamedTuple):
    pattern: Pattern
    origin: Origin
    vertices: pa.Table
    edges: pa.Table
    whole: bool  # every rank has the whole tables, and not just its share
    sizes: Sizes
    exact: bool
    complete: bool
    phases: list[Phase]
