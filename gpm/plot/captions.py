"""The short texts of a picture: labels, ids and conditions."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

from gpm.language.expression_text import expression_text
from gpm.language.expressions import Conditions, EdgeDetail, about
from gpm.language.writing import lengths_text
from gpm.pattern.elements import Edge
from gpm.pattern.model import Pattern
from gpm.wording import printable

LONGEST_TEXT, LONGEST_CONDITION, MOST_CONDITIONS = 18, 46, 9


class Captions(NamedTuple):
    vertices: list[str]
    edges: list[str]
    forbidden: list[str]
    conditions: str  # a line each, for beneath the pattern: on its edges they would cover each other


def short(value: Any, longest: int = LONGEST_TEXT) -> str:
    text = printable("" if value is None else str(value))
    return text if len(text) <= longest else text[: longest - 1] + "…"


def _either(labels: Iterable[str] | None) -> str:
    return "|".join(sorted(labels or ()))


def _vertex_caption(pattern: Pattern, vertex: int) -> str:
    sets = [pattern.labels[vertex], *sorted(pattern.more_labels[vertex], key=sorted)]
    pin = pattern.pins[vertex]
    return " ".join([short(":".join(map(_either, sets))), "" if pin is None else f"id {short(pin)}"]).strip()


def _said_of(conditions: Conditions, name: str) -> list[str]:
    return sorted(expression_text(about(condition, name)) for condition in conditions)


def captions_of(pattern: Pattern) -> Captions:
    """An edge with conditions and no name gets one here, so that they can refer to it."""
    taken = {*pattern.names, *(detail.name for detail in pattern.details)}
    spare_names = (name for number in itertools.count(1) if (name := f"e{number}") not in taken)
    lines = [line for lines in map(_said_of, pattern.conditions, pattern.names) for line in lines]

    def edge_caption(edge: Edge, detail: EdgeDetail) -> str:
        name = detail.name or (next(spare_names) if detail.conditions else "")
        lines.extend(_said_of(detail.conditions, name))
        title = ":".join(filter(None, (short(name), short(_either(edge.labels)))))
        return title + lengths_text(detail.lengths)

    edges = list(map(edge_caption, pattern.edges, pattern.details))
    negated = map(edge_caption, pattern.forbidden, map(EdgeDetail, pattern.forbidden_conditions))
    forbidden = [f"not {caption}".strip() for caption in negated]
    lines = list(dict.fromkeys([*lines, *map(expression_text, pattern.relations)]))
    if len(lines) > MOST_CONDITIONS:
        lines[MOST_CONDITIONS - 1 :] = [f"and {len(lines) - MOST_CONDITIONS + 1:,} more"]
    vertices = [_vertex_caption(pattern, vertex) for vertex in range(len(pattern))]
    return Captions(vertices, edges, forbidden, "\n".join(short(line, LONGEST_CONDITION) for line in lines))
