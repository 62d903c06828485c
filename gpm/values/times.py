"""Dates and times in a format such as `%d/%m/%Y`, and the formats that people use."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.errors import InputError
from gpm.values.cells import require, strings, tidied

ISO = "%Y-%m-%d"
# The first that holds all of a column's values is its type.
KINDS = (pa.date32(), *(pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")))
CENTURY_TURNS = 69  # as in POSIX, `%y` runs from 1969 to 2068

_MONTHS = "jan(uary)? feb(ruary)? mar(ch)? apr(il)? may june? july? aug(ust)? sep(t|tember)? oct(ober)?"
_MONTHS = f"{_MONTHS} nov(ember)? dec(ember)?"
_MONTH_NAME = f"(?P<name>{_MONTHS.replace('(', '(?:').replace(' ', '|')})"
_WEEKDAY = "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)"
_HALF = r"(?P<half>[ap])\.?m\.?"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
_NUMBERS = {"d": "day", "m": "month", "H": "hour", "I": "hour", "M": "minute", "S": "second"}
_OTHERS = {
    "Y": r"(?P<year>\d{4})",
    "y": r"(?P<short_year>\d\d)",
    "f": r"(?P<fraction>\d+)",
    "p": _HALF,
    "%": "%",
    **dict.fromkeys("bB", _MONTH_NAME),
    **dict.fromkeys("aA", _WEEKDAY),
    **dict.fromkeys("zZ", _ZONE),
}
_SHORTHANDS = {"%F": ISO, "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d", "%-": "%"}

# Of two formats that differ only in which comes first, the day or the month, that with the day is first.
USUAL_FORMATS = (
    *(f"%Y{sign}%m{sign}%d" for sign in "-/."),
    *(f"{one}{sign}{other}{sign}%Y" for sign in "/-." for one, other in (("%d", "%m"), ("%m", "%d"))),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %d %H:%M:%S %Y", "%Y%m%dT%H%M%S", "%Y年%m月%d日", "%d. %m. %Y"),
    *("%d/%m/%y", "%m/%d/%y", "%d %b %y"),
)


@functools.cache
def _pattern_of(format: str) -> str:
    """A weekday may go before any date, and a time of day and a zone may follow it."""
    for short, long in _SHORTHANDS.items():
        format = format.replace(short, long)
    parts, between = [], "[-/., ]*" if "%b" in format.lower() else " +"
    for found in re.finditer(r"%(.?)|( +)|.", format, re.DOTALL):
        letter = found[1]
        if letter in _NUMBERS:
            packed = re.search(r"%[A-Za-z]$", format[: found.start()]) or format.startswith("%", found.end())
            ordinal = "(?:st|nd|rd|th)?" if letter == "d" and "%b" in format.lower() else ""
            parts.append(rf"(?P<{_NUMBERS[letter]}>\d\d{'' if packed else '?'}){ordinal}")
        elif letter is None:
            parts.append(between if found[2] else re.escape(found[0]))
        elif letter in _OTHERS:
            parts.append(_OTHERS[letter])
        else:
            known = " ".join(f"%{letter}" for letter in sorted({*_NUMBERS, *_OTHERS} - {"%"}))
            raise InputError(f"a time format has no {found[0]}: it takes {known}")
    pattern = "".join(parts)
    zone = "" if "<zone>" in pattern else f"(?: ?{_ZONE})?"
    if "<hour>" not in pattern:
        zone = f"(?:(?:t|,? +| at ){_CLOCK}(?: ?{_HALF})?{zone})?"
    return f"(?i:(?:{_WEEKDAY},? +)?{pattern}{zone})"


def check_format(format: str) -> None:
    fields = re.findall(r"\(\?P<(\w+)>", _pattern_of(format))
    years, months = (sum(map(fields.count, names)) for names in (("year", "short_year"), ("month", "name")))
    if years != 1 or months > 1 or len(set(fields)) < len(fields):
        raise InputError(f"a time format needs a year, and each part at most once, unlike {format!r}")
    if "%I" in format and "%p" not in format:
        raise InputError(f"%I needs %p to tell morning from evening, unlike in {format!r}")


def formats_for(cells: list[str]) -> Iterator[str]:
    """The usual formats that at least one of these cells has the shape of."""
    texts = tidied(strings(cells)).to_pylist()
    dated = [
        text for text in texts if len(text) >= len("1/2/34") and re.search(r"\d\D+\d\d?\D+\d|[A-Za-z]", text)
    ]
    for format in USUAL_FORMATS if dated else ():
        if any(map(re.compile(_pattern_of(format)).fullmatch, dated)):
            yield format


def with_month_first(format: str) -> str | None:
    """The rival of a usual format that starts with the day."""
    return f"%m{format[2]}%d{format[5:]}" if re.match("%d.%m", format) else None


class _TimeParts:
    """The parts of cells that all have one format."""

    def __init__(self, found: pa.StructArray) -> None:
        self._texts = {field.name: found.field(field.name) for field in found.type}
        self._length = len(found)

    def present(self, name: str) -> np.ndarray:
        if name not in self._texts:
            return np.zeros(self._length, np.bool_)
        return np.asarray(pc.binary_length(self._texts[name])) > 0

    def number(self, name: str, default: int = 0) -> np.ndarray:
        if not self.present(name).any():
            return np.full(self._length, default)
        return np.asarray(pc.ascii_lpad(self._texts[name], 1, "0").cast(pa.int64()))

    def looked_up(self, name: str, meaning: Callable[[str], int]) -> np.ndarray:
        """Few values are different, so Python reads each of those once."""
        if name not in self._texts:
            return np.zeros(self._length, np.int64)
        coded = self._texts[name].dictionary_encode()
        meanings = [meaning(text.lower()) for text in coded.dictionary.to_pylist()]
        return np.array(meanings, np.int64)[np.asarray(coded.indices)]

    def days(self) -> np.ndarray:
        """Since 1970."""
        year, day = self.number("year"), self.number("day", 1)
        if "short_year" in self._texts:
            year = 1900 + CENTURY_TURNS + (self.number("short_year") - CENTURY_TURNS) % 100
        month = self.looked_up("name", _month) if "name" in self._texts else self.number("month", 1)
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        first, after = (one.astype("datetime64[D]").astype(np.int64) for one in (months, months + 1))
        require((year > 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first))
        return first + day - 1

    def seconds(self) -> np.ndarray:
        """Since midnight in UTC."""
        hour, minute, second = map(self.number, ("hour", "minute", "second"))
        twelve = self.present("half")
        require((hour <= np.where(twelve, 12, 23)) & (minute < 60) & (second < 60))
        hour = np.where(twelve, hour % 12 + self.looked_up("half", _hours_before), hour)
        return (hour * 60 + minute - self.looked_up("zone", _minutes_ahead)) * 60 + second

    def fraction(self, places: int) -> np.ndarray:
        if not self.present("fraction").any():
            return np.zeros(self._length, np.int64)
        digits = pc.ascii_rpad(pc.ascii_rtrim(self._texts["fraction"], "0"), places, "0")
        require(np.asarray(pc.binary_length(digits)) == places)
        return np.asarray(digits.cast(pa.int64()))


def _month(name: str) -> int:
    return 1 + [month[:3] for month in _MONTHS.split()].index(name[:3])


def _hours_before(half: str) -> int:
    return 12 if half == "p" else 0


def _minutes_ahead(zone: str) -> int:
    found = re.search(r"([-+])(\d\d??):?(\d\d)?$", zone)
    hours, minutes = (int(found[2]), int(found[3] or 0)) if found else (0, 0)
    require(np.array([hours < 24 and minutes < 60]))
    return (hours * 60 + minutes) * (-1 if "-" in zone else 1)


@dataclass(frozen=True)
class Times:
    format: str
    kind: pa.DataType

    @property
    def pattern(self) -> str:
        return _pattern_of(self.format)

    def read(self, cells: pa.Array) -> pa.Array:
        found = pc.extract_regex(tidied(cells.drop_null()), f"^{self.pattern}$")
        require(found.is_valid())
        values = np.zeros(len(cells), np.int32 if self.kind == pa.date32() else np.int64)
        present = np.asarray(cells.is_valid().cast(pa.int8())).view(np.bool_)
        values[present] = self._ticks(_TimeParts(found))
        validity = pa.py_buffer(np.packbits(present, bitorder="little")) if cells.null_count else None
        return pa.Array.from_buffers(self.kind, len(cells), [validity, pa.py_buffer(values)])

    def _ticks(self, fields: _TimeParts) -> np.ndarray:
        if self.kind == pa.date32():
            require(~fields.present("hour"))
            return fields.days()
        require(fields.present("zone") == (self.kind.tz is not None))
        places = 9 if self.kind.unit == "ns" else 6
        seconds = fields.days() * 86_400 + fields.seconds()
        require(np.abs(seconds) < np.iinfo(np.int64).max // 10**places)
        return seconds * 10**places + fields.fraction(places)
