"""Reads the commonest patterns in one pass: chains of named vertices, with at most one label each.

A tiny query would otherwise spend a quarter of its time on the syntax tree. All else, and every mistake, is
left to the parser.
"""

import functools
import re

from gpm.language.syntax import MAX_VERTICES, Labels, Link, Parts, simple_parts

_VERTEX = re.compile(r"\((\w+)(?::(\w+))?\)")


@functools.lru_cache(maxsize=1024)
def _labels(label: str | None) -> Labels:
    return frozenset((label,)) if label else None


def plain_parts(text: str) -> Parts | None:
    """As `bind(parse(text), text)`; or None if the text is not so plain."""
    pieces = _VERTEX.split(text.strip())
    if len(pieces) == 1 or pieces[0] or pieces.pop():
        return None
    index: dict[str, int] = {}
    labels: list[str | None] = []
    edges: list[Link] = []
    pieces[0], previous = ",", -1
    for sign, name, label in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        vertex = index.setdefault(name, len(labels))
        if vertex == len(labels):
            labels.append(label)
        elif vertex == previous or label not in (None, labels[vertex]):
            return None
        if sign == "--" or sign == "-->":
            edges.append((previous, vertex, sign == "-->", None))
        elif sign == "<--":
            edges.append((vertex, previous, True, None))
        elif sign.strip() != ",":
            return None
        previous = vertex
    if len(labels) > MAX_VERTICES:
        return None
    return simple_parts(list(index), list(map(_labels, labels)), edges, (), [None] * len(labels))
