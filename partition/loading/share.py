"""What a reader hands over: one rank's share of a graph, in the user's own ids."""

from dataclasses import dataclass, field
from typing import TypeAlias

import pyarrow as pa

# Ids are int64 where the text of every one is a plain integer (so never `007` or `+7`), and strings
# otherwise. Columns, and ranks, may differ: then the integers stand for their text.
Column: TypeAlias = pa.Array | pa.ChunkedArray


@dataclass
class VertexTable:
    """Vertices, and their labels if any. An id may repeat, but not with two different labels."""

    ids: Column
    labels: Column | None = None  # strings, dictionary-encoded strings or integers; null is no label
    origin: str = ""  # the file, for messages
    spaces: list[str] = field(default_factory=list)  # the id spaces that its ids begin with


@dataclass
class Share:
    """Any part of the edges and vertices. The graph is the union of all ranks' shares."""

    sources: Column
    targets: Column
    edge_labels: Column | None = None  # typed like vertex labels
    vertices: VertexTable | None = None  # declared vertices: they exist even without an edge
    directed: bool = False
    mirrored: bool = False  # the format lists each undirected edge from both ends, which is no repeat
    notes: list[str] = field(default_factory=list)  # what the reader decided, for the load report
    warnings: list[str] = field(default_factory=list)  # what it only guessed
    spaces: list[str] = field(default_factory=list)
