"""What a reader hands over: one rank's share of a graph, in the user's own ids."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpm.partition.attributes import Readings, Wanted

# Ids are int64 where the text of every one is a plain integer (so never `007` or `+7`), and strings
# otherwise. Columns, and ranks, may differ: then the integers stand for their text.
Column: TypeAlias = Any  # Arrow's Array or ChunkedArray; or a Vector, if it was given or read on a device
# Attributes by name, each in parts that lie end to end and may differ in type.
Columns: TypeAlias = dict[str, list[Column]]


class EdgeRun(NamedTuple):
    """Some consecutive edges of a share. The input's order is that of the keys, and then of the ranks."""

    key: tuple[int, ...]
    rows: int
    skipped: int = 0  # further rows of the input among them, which lacked an end


@dataclass
class VertexTable:
    """Vertices, and their labels if any. An id may repeat, but not with different labels or values."""

    ids: Column
    labels: Column | None = None  # text, coded text, integers, or lists of those; null is no label
    origin: str = ""  # the file, for messages
    spaces: list[str] = field(default_factory=list)  # the id spaces that its ids begin with
    columns: Columns = field(default_factory=dict)


@dataclass
class Share:
    """Any part of the edges and vertices. The graph is the union of all ranks' shares."""

    sources: Column
    targets: Column
    edge_labels: Column | None = None  # typed like vertex labels, but no lists
    vertices: VertexTable | None = None  # declared vertices: they exist even without an edge
    directed: bool = False
    mirrored: bool = False  # the format lists each undirected edge from both ends, which is no repeat
    notes: list[str] = field(default_factory=list)  # what the reader decided, for the load report
    warnings: list[str] = field(default_factory=list)  # what it only guessed
    spaces: list[str] = field(default_factory=list)
    wanted: Wanted | None = (
        None  # unless None, the edges are kept row by row, with the columns of both tables
    )
    columns: Columns = field(default_factory=dict)
    offered: list[str] = field(default_factory=list)  # the names of all attributes, kept or not
    end_columns: dict[str, Any] = field(default_factory=dict)  # what a `Layout` says of them
    runs: list[EdgeRun] | None = None  # None for rows that the caller passed: those follow in rank order
    input_rows: np.ndarray | None = None  # if some were skipped: each edge's place among this share's rows
    skipped: int = 0  # of the rows that the caller passed
    label_attributes: tuple[Any, Any] = (None, None)  # as in `Dataset`
    readings: Readings = field(default_factory=dict)
