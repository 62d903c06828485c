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


def listing(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(shown(name, 40) for name in names[:most]) + (", ..." if len(names) > most else "")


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


def label_columns(
    wanted: str | int | None,
    names: Sequence[str] | None,
    width: int,
    origin: str,
    notes: list[str],
    id_column: str | int | None = None,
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
    if id_column is not None:
        vertex = find_column(id_column, names, width, origin)
        if vertex == label:
            raise InputError(f"{origin}: --id-column and --label-column name the same column")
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
