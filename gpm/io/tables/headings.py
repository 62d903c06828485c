"""What the names of a table's columns say about which two are the ends of its edges."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpm.io.tables.columns import SOURCE, TARGET, matching, plain

# How surely two names stand for the ends: they say so, they may stand for other things too, or they often do.
SURE, LIKELY, WEAK = range(3)

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_FROM = (
    "source|src|from|orig|origin|sender|payer|caller|pre|presynaptic|out|left|first|start|head|parent|bait"
)
_TO = (
    "target|tgt|trg|dst|dest|destination|to|receiver|recipient|beneficiary|bene|payee|callee|post"
    "|postsynaptic|in|right|second|end|tail|child|prey"
)
_OTHER = {"1": "2", "0": "1", "a": "b", "i": "j"}
_PLACEHOLDERS = {"v", "n", "x", "col", "column", "var"}
_THINGS = re.compile(
    r"(id|idx|index|key|name|node|vertex|user|entity|gene|protein|page|account|acct|address|addr|ip|person|author"
    r"|character|actor|item|drug|city|interactor|station|airport|neuron|symbol|wallet)s?"
)
_MEASURES = re.compile(
    r"time|timestamp|date|year|month|day|hour|amount|balance|weight|score|count|rating|value|price|currency|port"
    r"|lat|latitude|lon|lng|longitude|type|kind|class|pos|position|bytes|length|size|degree|duration|distance"
)
_SUPERIOR = re.compile(
    r"(parent|manager|boss|supervisor|mentor|referrer|referredby|reportsto|(in)?replyto)(id)?"
)
_NEO4J_ID = re.compile(r"[^:]*:(?:START_|END_)?ID(?:\((.*)\))?(?:\{.*\})?", re.IGNORECASE)


class Pair(NamedTuple):
    sureness: int
    source: int
    target: int


def words_of(name: str) -> list[str]:
    """`Person1Id` and `person_1_id` both have the words person, 1 and id."""
    return [word.casefold() for word in _WORD.findall(name)]


def is_measure_name(name: str) -> bool:
    words = words_of(name)
    return any(map(_MEASURES.fullmatch, words)) and words[-1] not in ("id", "name")


def neo4j_column(names: Sequence[str], kind: str) -> int | None:
    """The column that Neo4j's import header calls `:ID`, `:START_ID`, `:END_ID`, `:TYPE` or `:LABEL`."""
    pattern = re.compile(rf"[^:]*:{kind}(\(.*\))?(\{{.*\}})?", re.IGNORECASE)
    return next((column for column, name in enumerate(names) if pattern.fullmatch(name.strip())), None)


def id_space(name: str) -> str | None:
    """`Person` for `:START_ID(Person)`."""
    found = _NEO4J_ID.fullmatch(name.strip())
    return found[1] if found and found[1] else None


def _opposed(one: str, other: str) -> bool:
    return _OTHER.get(one) == other or bool(re.fullmatch(_FROM, one) and re.fullmatch(_TO, other))


def _sureness(first: list[str], second: list[str]) -> int | None:
    """For two names that are the same but for one word, or that repeat: pandas adds `.1` to the second."""
    if second in (first, [*first, "1"]):
        return SURE if any(map(_THINGS.fullmatch, first)) else None
    differing = [place for place, words in enumerate(zip(first, second, strict=False)) if len(set(words)) > 1]
    if (
        len(first) != len(second)
        or len(differing) != 1
        or not _opposed(first[differing[0]], second[differing[0]])
    ):
        return None
    stem = [word for place, word in enumerate(first) if place != differing[0]]
    if any(map(_THINGS.fullmatch, stem)):
        return SURE
    if first[differing[0]] in ("start", "0", "first", "left", "out"):
        return WEAK
    return LIKELY if stem else SURE


def _pairs(names: Sequence[str]) -> Iterator[Pair]:
    words = [words_of(name) for name in names]
    usable = [column for column, name in enumerate(names) if words[column] and not is_measure_name(name)]
    for source, target in itertools.permutations(usable, 2):
        sureness = _sureness(words[source], words[target])
        if sureness is not None and (source < target or words[source] != words[target]):
            yield Pair(sureness, source, target)
    for source, target in itertools.product(matching(SOURCE, names), matching(TARGET, names)):
        bare = plain(names[source]) == "start" or plain(names[target]) == "end"
        yield Pair(WEAK if bare else SURE, source, target)
    for source, target in itertools.permutations(usable, 2):  # written as one word, as in `genea` and `geneb`
        one, other = plain(names[source]), plain(names[target])
        if len(one) > 2 and one[:-1] == other[:-1] and one[-1] + other[-1] in ("12", "ab"):
            yield Pair(LIKELY, source, target)


def named_pairs(names: Sequence[str]) -> list[Pair]:
    """The surest first, and among those, ids before names. Each pair of columns is listed once."""

    def order(pair: Pair) -> tuple[int, int]:
        texts = [column for column in pair[1:] if {"name", "label"} & set(words_of(names[column]))]
        return pair.sureness, len(texts)

    pairs: dict[tuple[int, int], Pair] = {}
    for pair in sorted(_pairs(names), key=order):
        pairs.setdefault((pair.source, pair.target), pair)
    return list(pairs.values())


def names_a_superior(name: str) -> bool:
    """Whether a name is like `parent_id` or `ReportsTo`."""
    return _SUPERIOR.fullmatch(plain(name)) is not None


def names_a_kind_of_vertex(name: str) -> bool:
    """Whether a name is like `from_account_id`, and unlike `from_terminal_id`."""
    return any(
        _THINGS.fullmatch(word) for word in words_of(name) if word not in ("id", "key", "name", "city")
    )


def names_a_thing(name: str) -> bool:
    """Whether a name is like `protein1` or `V1`, and unlike an id such as `BRCA1`."""
    words = words_of(name)
    return any(map(_THINGS.fullmatch, words)) or not _PLACEHOLDERS.isdisjoint(words[:1])
