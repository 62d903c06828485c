"""Finds the attributes that were meant as labels, where another library's graph is given as a pattern."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from gpm.io.tables.columns import EDGE_LABEL, VERTEX_LABEL, plain
from gpm.partition.dataset import Dataset


def _lost(
    records: Sequence[Mapping[Any, Any]], source: Any, labels: Collection[str], usual: re.Pattern[str]
) -> Any:
    """The attribute that the searched graph's labels came from, or one that is called or filled like them."""
    names = list(dict.fromkeys(name for record in records for name in record))
    filled = [name for record in records for name, value in record.items() if str(value) in labels]
    called = [name for name in names if labels and usual.fullmatch(plain(str(name)))]
    return next((name for name in (source, "label", *filled, *called) if name in names), None)


def lost_labels(graph: Any, searched: Dataset | None) -> dict[str, Any]:
    """By the keyword of `Pattern.from_networkx` that would keep it."""
    if hasattr(graph, "adj"):
        vertices, edges = list(graph.nodes.values()), [edge[2] for edge in graph.edges(data=True)]
    else:
        vertices, edges = ([item.attributes() for item in items] for items in (graph.vs, graph.es))
    sources, labels, edge_labels = (None, None), set[str](), set[str]()
    if searched is not None:
        sources, edge_labels = searched.label_attributes, set(searched.edge_label_names)
        labels = {label for index in range(len(searched.label_names)) for label in searched.labels_of(index)}
    found = {
        "label": _lost(vertices, sources[0], labels, VERTEX_LABEL),
        "edge_label": _lost(edges, sources[1], edge_labels, EDGE_LABEL),
    }
    return {keyword: name for keyword, name in found.items() if name is not None}
