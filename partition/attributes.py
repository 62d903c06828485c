"""The columns that a graph keeps of its vertices and edges, and its edges row by row, repeats included."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass(eq=False)
class Attributes:
    """This rank's share, in host memory. Every rank has the same names and types.

    A column is one array of bool, int64, float64, large_string, date32 or a timestamp; or of another type
    that only rides along. The edges keep the input's order: the ranks hold one run each, of about equal
    length, and an edge's *number* is its place among them all.
    """

    vertex_columns: dict[str, pa.Array]  # as `IdDirectory.ids`: position p is at p // ranks on rank p % ranks
    edge_columns: dict[str, pa.Array]
    sources: np.ndarray  # int64 positions. A loop keeps its number, with equal ends, and has no slot
    targets: np.ndarray
    labels: np.ndarray  # int32: an index into `Dataset.edge_label_names`, or -1
