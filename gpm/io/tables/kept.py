"""Which columns of a table are kept as attributes, and under what names."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpm.cuda_kernels.errors import InputError
from gpm.io.tables.arrays import split_exported_labels, split_labels
from gpm.io.tables.columns import VERTEX_ID, find_column, matching, plain
from gpm.io.tables.headings import neo4j_column, words_of
from gpm.io.text.source import shown
from gpm.partition.attributes import EDGE_FIELDS, VERTEX_FIELDS, Wanted, free_name
from gpm.partition.loading.share import Column

_TYPES = (
    "int|long|short|byte|float|double|boolean|string|char|point|duration|(?:local)?(?:date|time|datetime)"
)
_NEO4J_TYPED = re.compile(rf"(.+):((?:{_TYPES})(?:\[\])?)(?:\{{.*\}})?", re.IGNORECASE)
_NEO4J_ROLE = re.compile(r"([^:]*):(?:(?:START_|END_)?ID|LABEL|TYPE)(?:\(.*\))?(?:\{.*\})?", re.IGNORECASE)
_UNNAMED = re.compile(r"(unnamed\d+)?")  # as pandas writes and reads its index


class Kept(NamedTuple):
    name: str
    place: int  # among the table's columns
    declared: str  # the type in a Neo4j header such as `age:int`, or ""


def _name_and_type(header: str) -> tuple[str, str]:
    """No name for a column that is no attribute."""
    header = header.strip()
    if typed := _NEO4J_TYPED.fullmatch(header):
        return typed[1], typed[2].lower()
    if role := _NEO4J_ROLE.fullmatch(header):
        return role[1], ""
    return "" if header.upper().endswith(":IGNORE") else header, ""


def kept_columns(
    headers: Sequence[str], used: Collection[int | None], wanted: Wanted | None, of_vertices: bool
) -> tuple[list[Kept], list[str]]:
    """The columns to keep, and the names of all that could be.

    Those that are `used` as ids or labels are kept a second time only if they are asked for by name.
    """
    kept, offered = [], list[str]()
    parsed = [_name_and_type(header) for header in headers]
    for place, (name, declared) in enumerate(parsed):
        if not name or (place in used and name in (VERTEX_FIELDS if of_vertices else EDGE_FIELDS)):
            continue
        if name in offered or (of_vertices and name == "id"):  # `a.id` is always the vertex's id
            name = free_name(name, {*offered, *(other for other, _ in parsed)})
        if place in used and not (wanted and name in (wanted.names or ())):
            continue
        offered.append(name)
        if wanted and wanted.keeps(name):
            kept.append(Kept(name, place, declared))
    return kept, offered


def _likely_id(names: Sequence[str], label: int | None) -> int:
    """`id`; or the earliest column whose name suits an id; or else the first."""
    named = [c for c, name in enumerate(names) if c != label and not _UNNAMED.fullmatch(plain(name))]
    first = (named or [0])[0]
    exact = [c for c in named if plain(names[c]) == "id"]
    usual = [c for c in matching(VERTEX_ID, names) if c in named and not plain(names[c]).endswith("name")]
    if exact or first in usual or words_of(names[first])[-1:] in (["id"], ["no"], ["number"], ["code"]):
        return (exact or [first])[0]
    return (usual or [first])[0]


def node_columns(
    names: Sequence[str] | None,
    width: int,
    origin: str,
    id_column: str | int | None,
    label_column: str | int | None,
) -> list[int]:
    """The positions of the id, and of the label if there is one, in a table of nodes."""
    headers = names or [""] * width
    bare = [_name_and_type(header)[0] or header for header in headers]

    def find(wanted: str | int) -> int:
        return bare.index(wanted) if wanted in bare else find_column(wanted, names, width, origin)

    label = neo4j_column(headers, "LABEL") if label_column is None else find(label_column)
    vertex = neo4j_column(headers, "ID") if id_column is None else find(id_column)
    if label is None:
        called_so = (c for c, name in enumerate(bare) if plain(name) in ("label", "labels") and c != vertex)
        label = next(called_so, None)
    if vertex is None:
        vertex = _likely_id(bare, label)
    if vertex == label:
        raise InputError(f"{origin}: the ids and the labels cannot be the same column")
    return [vertex] if label is None else [vertex, label]


def node_note(names: Sequence[str], chosen: Sequence[int]) -> str:
    parts = zip(("id", "label"), chosen, strict=False)
    return "columns: " + ", ".join(f"{part} {shown(names[place])}" for part, place in parts)


def places_wanted(headers: Sequence[str], wanted: Wanted | None) -> list[int]:
    """Of the columns of edges that will be kept, unless they turn out to be ends or labels."""
    return [column.place for column in kept_columns(headers, (), wanted, of_vertices=False)[0]]


def labels_under(names: Sequence[str] | None, place: int, labels: Column) -> Column:
    """The labels of vertices in a table's column. Only under Neo4j's `:LABEL` does `;` divide several."""
    if place == neo4j_column(names or (), "LABEL"):
        return split_labels(labels)
    return split_exported_labels(labels) if names and plain(names[place]) == "labels" else labels
