"""The columns that a graph keeps of its vertices and edges, and its edges row by row, repeats included."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.errors import InputError

# The columns that gpm's own tables have. An attribute of such a name gets a `_` there.
VERTEX_FIELDS = ("id", "label", "roles")
EDGE_FIELDS = ("source", "target", "label")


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


@dataclass(frozen=True)
class IfPresent:
    """As `attributes=`: keep those of these columns that exist, and the edges row by row."""

    names: frozenset[str]


@dataclass(frozen=True)
class Wanted:
    """The columns to keep."""

    names: frozenset[str] | None = None  # None: all
    required: bool = False  # each name must exist

    def keeps(self, name: str) -> bool:
        return self.names is None or name in self.names

    def check(self, known: Sequence[str]) -> None:
        unknown = sorted((self.names or frozenset()) - set(known)) if self.required else []
        if unknown:
            others = f"there are {', '.join(map(repr, known))}" if known else "the input has none"
            raise InputError(f"there is no attribute {unknown[0]!r} to keep: {others}")


def wanted_by(attributes: Any) -> Wanted | None:
    """What a user's `attributes=` asks for. None keeps no column, and merges repeated edges."""
    if attributes is None or isinstance(attributes, bool | np.bool_):
        return Wanted() if attributes else None
    if isinstance(attributes, Wanted):
        return attributes
    if isinstance(attributes, IfPresent):
        return Wanted(frozenset(attributes.names))
    if isinstance(attributes, Iterable) and not isinstance(attributes, Mapping | bytes):
        names = [attributes] if isinstance(attributes, str) else list(attributes)
        if all(isinstance(name, str) for name in names):
            return Wanted(frozenset(names), required=True)
    raise InputError(f"attributes must be True, False or a list of columns' names, not {attributes!r:.60}")


def free_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def with_columns(table: pa.Table, columns: Mapping[str, pa.Array], fields: Sequence[str]) -> pa.Table:
    """`table` with attributes after its own columns, whose names are among `fields`."""
    for name, values in columns.items():
        if name in fields:
            name = free_name(name, {*fields, *columns, *table.column_names})
        table = table.append_column(name, values)
    return table
