"""Which columns of a table hold what, from the user's word or from their names."""

import re
from collections.abc import Sequence

from gpm.cuda_kernels.errors import InputError
from gpm.io.reader import is_count
from gpm.io.text.source import shown

_NOUN = "(node|vertex|user|entity|gene|protein|page|account)?(id|idx|index|name|key|label)?"
_SOURCE = "(source|src|from|head|subject|start|origin|sender|parent|follower|citing|u)"
_TARGET = "(target|tgt|trg|dst|dest|destination|to|tail|object|end|receiver|recipient|child|followee|cited|v)"
SOURCE = re.compile(f"{_SOURCE}{_NOUN}|{_NOUN}{_SOURCE}")
TARGET = re.compile(f"{_TARGET}{_NOUN}|{_NOUN}{_TARGET}")
EDGE_LABEL = re.compile(
    "(edge|e|link)?(label|type|kind)|labele|(rel|relation|relationship|predicate|interaction)(type|label|name)?"
)
NOT_AN_END = re.compile(r"|(edge)?id|index|unnamed\d+|indexlevel\d+|weight|time|timestamp|date")
VERTEX_ID = re.compile(f"(?=.){_NOUN}(?<!label)|vid|nid")
VERTEX_LABEL = re.compile(
    "(node|vertex|v|n)?(labels?|type|kind|class|category|group|colou?r|community)|labelv"
)
PAIR_STEM = re.compile(f"(?=.){_NOUN}|person|author|character|actor|item|drug|city|col(umn)?|interactor")
_ONE_OF_A_PAIR = re.compile("(.{2,})([1a])")


def plain(name: str) -> str:
    """A column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def matching(pattern: re.Pattern[str], names: Sequence[str]) -> list[int]:
    return [index for index, name in enumerate(names) if pattern.fullmatch(plain(name))]


def listing(names: Sequence[str]) -> str:
    return ", ".join(shown(name, 30) for name in names[:12]) + (", ..." if len(names) > 12 else "")


def find_name(wanted: str, names: Sequence[str]) -> int | None:
    for spelling in (str, lambda name: name.strip().casefold()):
        for index, name in enumerate(names):
            if spelling(name) == spelling(wanted):
                return index
    return None


def find_column(wanted: str | int, names: Sequence[str] | None, width: int, origin: str) -> int:
    """The position of a column that the user gave by name or by position."""
    if isinstance(wanted, str) and names and (found := find_name(wanted, names)) is not None:
        return found
    if not is_count(str(wanted)):
        known = f"the columns are {listing(names)}" if names else "there is no header, so give a position"
        raise InputError(f"{origin}: no column is called {shown(str(wanted))}: {known}")
    if int(wanted) >= width:
        raise InputError(f"{origin}: there is no column {wanted}: the {width} columns are numbered from 0")
    return int(wanted)


def named_ends(names: Sequence[str]) -> tuple[int, int] | None:
    """The source and target columns, if their names are well known."""
    sources, targets = matching(SOURCE, names), matching(TARGET, names)
    if not (sources and targets):
        return None

    def best(columns: list[int]) -> int:  # `source_id` before `source_name`
        return min(columns, key=lambda column: plain(names[column]).endswith(("name", "label")))

    return best(sources), best(targets)


def paired_ends(names: Sequence[str]) -> tuple[int, int] | None:
    """Two columns named like `node1` and `node2`, or `gene_a` and `gene_b`."""
    simple = [plain(name) for name in names]
    for index, name in enumerate(simple):
        match = _ONE_OF_A_PAIR.fullmatch(name)
        if match and (other := match[1] + chr(ord(match[2]) + 1)) in simple:
            return index, simple.index(other)
    return None


def edge_columns(
    wanted: Sequence[str | int] | None,
    names: Sequence[str] | None,
    numeric: Sequence[bool],
    origin: str,
    notes: list[str],
) -> list[int]:
    """The positions of source, target and perhaps label. `numeric` tells which columns hold numbers."""
    width = len(numeric)
    if wanted:
        chosen = [find_column(column, names, width, origin) for column in wanted]
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{origin}: --columns names one column twice")
        return chosen
    if width < 2:
        raise InputError(f"{origin}: edges need two columns, a source and a target")
    if (
        names
        and width == 2
        and len(matching(SOURCE, names) + matching(TARGET, names)) == 1
        and matching(EDGE_LABEL, names)
    ):
        raise InputError(f"{origin}: {listing(names)} are not a source and a target; else say --columns 0,1")
    chosen = _by_name(names, numeric) if names else _by_content(numeric, origin)

    def called(column: int) -> str:
        return shown(names[column]) if names else str(column)

    if names or len(chosen) > 2:
        parts = zip(("source", "target", "edge label"), chosen, strict=False)
        notes.append("columns: " + ", ".join(f"{part} {called(column)}" for part, column in parts))
    unused = [column for column in range(width) if column not in chosen and (not names or names[column])]
    if unused and len(chosen) == 2:
        what = "taken as a weight and ignored" if numeric[unused[0]] else "ignored"
        notes.append(
            f"column {called(unused[0])} was {what}; "
            f"--columns {chosen[0]},{chosen[1]},{unused[0]} makes it the edge label"
        )
    return chosen


def _by_name(names: Sequence[str], numeric: Sequence[bool]) -> list[int]:
    labels = matching(EDGE_LABEL, names)
    others = [c for c in range(len(names)) if c not in labels and c not in matching(NOT_AN_END, names)]
    ends = named_ends(names) or paired_ends(names) or (others[:2] if len(others) > 1 else (0, 1))
    return [*ends, *[column for column in labels if column not in ends and not numeric[column]][:1]]


def _by_content(numeric: Sequence[bool], origin: str) -> list[int]:
    if len(numeric) == 2 or (numeric[2] and (numeric[1] or not numeric[0])):
        return [0, 1]
    if numeric[0] and numeric[1]:
        return [0, 1, 2]
    raise InputError(
        f"{origin}: without a header, the columns may be `source target label` or `head relation tail`: "
        "say --columns 0,1,2 or --columns 0,2,1 (or name the columns, if the first row is a header)"
    )


def label_columns(
    wanted: str | int | None, names: Sequence[str] | None, width: int, origin: str, notes: list[str]
) -> list[int]:
    """The positions of id and label in a table of vertices."""
    if width < 2:
        raise InputError(f"{origin}: a label file needs two columns, an id and a label")
    label = None if wanted is None else find_column(wanted, names, width, origin)
    columns = [c for c in range(width) if c != label and (not names or width == 2 or plain(names[c]))]
    known = [c for c in matching(VERTEX_ID, names or ()) if c != label]
    exact = [c for c in known if names and plain(names[c]).endswith("id")]
    if width == 2 and not exact and not matching(VERTEX_LABEL, (names or [""])[:1]):
        known = []  # in `code,name` the name is the label
    vertex = (exact or known or columns or [0])[0]
    if label is None:
        rest = [column for column in columns if column != vertex]
        likely = [column for column in matching(VERTEX_LABEL, names or ()) if column != vertex]
        literal = [column for column in likely if names and plain(names[column]) == "label"]
        label = next((found[0] for found in (rest, literal, likely) if len(found) == 1), None)
    if label is None:
        choice = f"one of {listing(names)}" if names else f"a position from 1 to {width - 1}"
        raise InputError(f"{origin}: several columns may hold the labels: give --label-column {choice}")
    if names:
        notes.append(f"columns: id {shown(names[vertex])}, label {shown(names[label])}")
    return [vertex, label]
