"""Attribute columns as readers find them, and the types of those that are only text.

A type holds for a whole column, so it is chosen once all ranks have read all their parts.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.errors import InputError
from gpm.io.reader import Values
from gpm.io.tables.arrays import FIRST_FEW, is_text
from gpm.io.text.source import shown
from gpm.partition.comm import Comm
from gpm.partition.loading.share import Column, Columns
from gpm.partition.loading.sorting import each

SAMPLE_CELLS = 1000
# No leading zero or plus sign, which mark codes and phone numbers; and no more digits than a float holds.
_DIGITS = r"(?:0|[1-9]\d*)"
_WHOLE = r"(?:0|[1-9]\d{0,14})"
_EXPONENT = r"(?:[eE][-+]\d{1,3}|[eE]\d{1,2})"
_FRACTION = rf"(?:{_DIGITS}\.\d*|\.\d+){_EXPONENT}?"
_FLOAT = rf"-?(?:{_WHOLE}|{_FRACTION}|{_DIGITS}{_EXPONENT}|inf|Inf|Infinity|nan|NaN)"
_COMMA_FLOAT = rf"-?(?:{_WHOLE}|{_DIGITS},\d+{_EXPONENT}?)"
_ISO_TIME = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?"
# A number or a time, in any style.
_FIGURE = r"[-+(\x{2212}$€£]*[.,]?\d[-+\d.,:/'T\s\x{a0}\x{202f}]*(?:[%)€Z]|[AP]M)?|\d\d?[ -]\w{3}[ -]\d{4}.*"

_DECLARED = dict.fromkeys(("int", "integer", "long", "short", "byte"), pa.int64())
_DECLARED |= dict.fromkeys(("float", "double", "bigdecimal"), pa.float64())
_DECLARED |= {"boolean": pa.bool_(), "date": pa.date32()}


def declared_values(cells: Column, declared: str, what: str) -> Values:
    """Cells under the name of a type, as Neo4j, GraphML and GEXF give them. Without one it is inferred."""
    if declared in ("", "datetime", "localdatetime"):
        return Values(cells, untyped=True)
    texts = cells.cast(pa.string())
    if declared.endswith("[]"):
        lists = pc.split_pattern(texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts, ";")
        items = declared_values(lists.values, declared.removesuffix("[]"), what).column
        return Values(pa.ListArray.from_arrays(lists.offsets, items, mask=lists.is_null()))
    if declared not in _DECLARED:
        return Values(texts)
    if _DECLARED[declared] == pa.int64():
        if not is_text(cells.type):
            return Values(cells)
        texts = pc.replace_substring_regex(texts, r"\.0*$", "")  # as pandas writes a column with gaps
    try:
        return Values(texts.cast(_DECLARED[declared]))
    except pa.ArrowInvalid as error:
        raise InputError(f"{what} is declared as {declared}, but holds other values ({error})") from error


def _matches(texts: Column, pattern: str) -> Column:
    return pc.match_substring_regex(texts, f"^(?:{pattern})$")


def _require(texts: Column, pattern: str) -> Column:
    if pc.all(_matches(texts, pattern)).as_py() is False:
        raise pa.ArrowInvalid(pattern)
    return texts


def _integers(cells: Column) -> Column:
    if not is_text(cells.type):
        return cells
    numbers = cells.cast(pa.int64())
    if not numbers.cast(cells.type).equals(cells):
        raise pa.ArrowInvalid("not plain integers")
    return numbers


def _floats(cells: Column) -> Column:
    return _require(_text(cells), _FLOAT).cast(pa.float64())


def _comma_floats(cells: Column) -> Column:
    return pc.replace_substring(_require(_text(cells), _COMMA_FLOAT), ",", ".").cast(pa.float64())


def _booleans(cells: Column) -> Column:
    return _require(_text(cells), "(?i:true|false)").cast(pa.bool_())


def _times(kind: pa.DataType, cells: Column) -> Column:
    return _text(cells).cast(kind)


def _text(cells: Column) -> Column:
    return cells if is_text(cells.type) else cells.cast(pa.string())


_TIMES = (pa.date32(), *(pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")))
_CONVERSIONS: Sequence[Callable[[Column], Column]] = (
    _integers,
    _floats,
    _booleans,
    *(functools.partial(_times, kind) for kind in _TIMES),
)


def _converted(
    convert: Callable[[Column], Column], parts: list[Column], comm: Comm, threads: int
) -> list[Column] | None:
    """None unless every cell of every rank allows it. Collective."""
    found = None
    with comm.agreed():
        try:
            for part in parts:  # a cast is slow to fail, as it words an error for each value
                convert(part[:FIRST_FEW])
            found = each(convert, parts, threads)
        except pa.ArrowInvalid:
            pass
    return None if comm.any(found is None) else found


def _count(parts: list[Column], pattern: str) -> tuple[int, int]:
    """How many cells match, and how many there are."""
    matching = sum(pc.sum(_matches(part, pattern)).as_py() or 0 for part in parts)
    return matching, sum(len(part) - part.null_count for part in parts)


def _why_text(name: str, texts: list[Column], comm: Comm) -> list[str]:
    """A note if most cells look like numbers or times, and yet the column is text. Collective."""
    if not comm.any(_count([part[:SAMPLE_CELLS] for part in texts], _FIGURE)[0] > 0):
        return []
    figures, cells = comm.sums(_count(texts, _FIGURE))
    if 2 * figures < cells:
        return []
    odd = (pc.min(part.filter(pc.invert(_matches(part, f"{_FLOAT}|{_ISO_TIME}")))).as_py() for part in texts)
    examples = [text for some in comm.allgather_json([text for text in odd if text]) for text in some]
    if not examples:
        return [
            f"column {shown(name)} is text: its cells are not all numbers, or all valid times of one kind"
        ]
    usual = "no plain number (-1234.5) or ISO time (2024-12-31 23:59)"
    return [f"column {shown(name)} is text, because {shown(min(examples))} is {usual}"]


def _may_be_thousands(name: str, texts: list[Column], mark: str, comm: Comm, notes: list[str]) -> bool:
    """Whether nothing tells if `1.200` or `1,200` is above a thousand. If so, that is noted. Collective."""
    marked = comm.sum(_count(texts, f".*[{mark}].*")[0])
    if marked == 0 or marked > comm.sum(_count(texts, rf"-?[1-9]\d{{0,2}}[{mark}]\d{{3}}")[0]):
        return False
    notes.append(f"column {shown(name)} is text, because its {mark!r} may mark decimals or thousands")
    return True


def _inferred(name: str, parts: list[Values], comm: Comm, threads: int, notes: list[str]) -> list[Column]:
    """The untyped parts of a column, in the first type that fits them all. Collective."""
    cells = [part.column for part in parts if part.untyped]
    beside_text = any(is_text(part.column.type) for part in parts if not part.untyped)
    if not comm.any(any(part.null_count < len(part) for part in cells)):
        return [pa.nulls(len(part)) for part in cells]
    if comm.any(beside_text):
        return list(map(_text, cells))
    for convert in _CONVERSIONS:
        if (found := _converted(convert, cells, comm, threads)) is not None:
            if convert is _floats and comm.any(any(part.decimal_comma for part in parts)):
                texts = list(map(_text, cells))
                if _may_be_thousands(name, texts, ".", comm, notes):
                    return texts
            return found
    texts = list(map(_text, cells))
    commas = not comm.any(any(part.untyped and not part.decimal_comma for part in parts))
    if commas and (found := _converted(_comma_floats, texts, comm, threads)) is not None:
        if _may_be_thousands(name, texts, ",", comm, notes):
            return texts
        notes.append(f"column {shown(name)} was read with decimal commas")
        return found
    notes += _why_text(name, texts, comm)
    return texts


def typed_columns(
    pieces: Sequence[tuple[int, Mapping[str, Values]]],
    order: Sequence[str],
    comm: Comm,
    threads: int,
    notes: list[str],
) -> Columns:
    """From the rows and the columns of each piece. All ranks pass the same names in `order`. Collective."""
    columns = {}
    for name in order:
        parts = [values.get(name, Values(pa.nulls(rows))) for rows, values in pieces]
        inferred = iter(_inferred(name, parts, comm, threads, notes))
        columns[name] = [next(inferred) if part.untyped else part.column for part in parts]
    return columns
