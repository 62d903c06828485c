"""What reading and writing pattern text share: the parts of a pattern, words, comments and quotes."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpm.language.expressions import (
    NO_CONDITIONS,
    PLAIN_EDGE,
    Conditions,
    EdgeDetail,
    Expression,
    Parameter,
    Returning,
)

MAX_VERTICES = 64  # a vertex's roles are one machine word

Labels = frozenset[str] | None
LabelSets = frozenset[frozenset[str]]  # a vertex must have one label of each set
Link = tuple[int, int, bool, Labels]
NO_LABELS: LabelSets = frozenset()

LETTERS = r"[\w\u0300-\u167f\u3099\u309a]"  # \w alone lacks the combining marks of many scripts
WORD = re.compile(f"{LETTERS}+")
SPACE = re.compile(r"(?:\s+|(?://|#)[^\r\n]*|/\*.*?\*/)*+", re.DOTALL)

_SHAPE_WORD = re.compile(r"[\w:]*")
_FLAGS = re.IGNORECASE | re.DOTALL
_OPENING = re.compile(rf"{SPACE.pattern}(?:(?:match|not){SPACE.pattern})*\(", _FLAGS)
# Cypher may open in many more ways, but so may a list of edges between words. Hence the second sign.
_CYPHER_WORD = re.compile(
    rf"{SPACE.pattern}(?:match|optional|with|unwind|call|create|merge|load|use|explain|profile|return)\s",
    _FLAGS,
)
_CYPHER_SIGN = re.compile(
    r"\)\s*+<?-[-\[]|\b(?:match|create|merge)\s*+(?:\w++\s*+=\s*+\w*+\s*+)?\(", re.IGNORECASE
)


class Parts(NamedTuple):
    """All that a pattern says. `QueryGraph` describes the fields."""

    names: Sequence[str]
    labels: Sequence[Labels]
    edges: Sequence[Link]
    forbidden: Sequence[Link]
    pins: Sequence[Any]
    more_labels: Sequence[LabelSets]
    conditions: Sequence[Conditions]
    details: Sequence[EdgeDetail]
    forbidden_conditions: Sequence[Conditions]
    relations: Sequence[Expression] = ()
    returning: Returning | None = None
    warnings: tuple[str, ...] = ()

    @property
    def is_simple(self) -> bool:
        """It has only one set of labels and a pin for each vertex, and plain edges."""
        return not (
            self.relations
            or self.returning
            or any((*self.more_labels, *self.conditions, *self.forbidden_conditions))
            or self.details.count(PLAIN_EDGE) < len(self.details)
            or Parameter in map(type, self.pins)
        )


def simple_parts(
    names: Sequence[str],
    labels: Sequence[Labels],
    edges: Sequence[Link],
    forbidden: Sequence[Link],
    pins: Sequence[Any],
) -> Parts:
    by_vertex = (NO_LABELS,) * len(names), (NO_CONDITIONS,) * len(names)
    by_edge = (PLAIN_EDGE,) * len(edges), (NO_CONDITIONS,) * len(forbidden)
    return Parts(names, labels, edges, forbidden, pins, *by_vertex, *by_edge)


def shown(text: str, limit: int = 60) -> str:
    """A user's text, fit for a one-line message."""
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def after_space(text: str, at: int) -> int:
    found = SPACE.match(text, at)
    return found.end() if found else at


def looks_like_pattern(text: str) -> bool:
    """Whether text opens as pattern text or a Cypher query does, comments aside."""
    return bool(_OPENING.match(text) or (opens_with_keyword(text) and _CYPHER_SIGN.search(text)))


def opens_with_keyword(text: str) -> bool:
    return _CYPHER_WORD.match(text) is not None


def without_comments(text: str) -> str:
    """The one word, such as a shape's name, that stands between comments; else the text, stripped."""
    word = _SHAPE_WORD.match(text, after_space(text, 0))
    return word[0] if word and after_space(text, word.end()) == len(text) else text.strip()


def quoted(word: str) -> str:
    """A name or label as pattern text."""
    if WORD.fullmatch(word):
        return word
    return backticked(word) if word.isprintable() else string(word)


def backticked(word: str) -> str:
    return "`" + word.replace("`", "``") + "`"


def string(text: str) -> str:
    """In double quotes, with control characters escaped, so that it is safe on a terminal."""
    plain = json.dumps(text, ensure_ascii=False)
    return re.sub("[\x7f-\x9f\u2028\u2029]", lambda found: f"\\u{ord(found[0]):04x}", plain)
