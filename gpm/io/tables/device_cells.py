"""Parses delimited text with cuDF, and gives its columns their types on the device.

cuDF is lenient: it drops spare fields, takes `007` for 7 and may round a float's last digit. So it only
splits the rows, and each step from there is checked: the cells must add up to the block's bytes, and a
value must print as its cell.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.io.tables.device import Device, Unsuitable
from gpm.io.tables.device_text import Extent
from gpm.io.tables.resident import coded, from_cudf
from gpm.partition.arrays.vectors import TEXT, Vector
from gpm.partition.attributes import Reading
from gpm.partition.comm import Comm
from gpm.values.fitting import EXAMPLES
from gpm.values.numbers import POINT
from gpm.values.times import ISO

NO_QUOTING = 3
MOST_DIGITS = 15  # that a float holds

# These suit both cuDF and Python.
_INNER, _OUTER = r'[^"\x01-\x1f]', r'[^"\x01-\x20]'
_WORDS = f"{_OUTER}({_INNER}*{_OUTER})?"
_DELIMITED_CELL, _SPACED_CELL = f'^(({_WORDS})?|"({_WORDS})?")$', f"^{_OUTER}+$"
_INTEGER, _FLOAT = r"^-?[0-9]+$", r"^-?(0|[1-9][0-9]{0,11})(\.[0-9]+)?$"
_TIME = (
    r"^[0-9]{4}-[0-9][0-9]-[0-9][0-9](?:([ T])[0-9][0-9]:[0-9][0-9]:[0-9][0-9](\.[0-9]{3}|\.[0-9]{6})?(Z)?)?$"
)


class DeviceCells:
    """A column of one block, as cuDF's strings. An empty cell is null."""

    type = TEXT

    def __init__(self, series: Any, device: Device) -> None:
        self.series, self.device, self.backend = series, device, device.backend

    def __len__(self) -> int:
        return len(self.series)

    def first_cells(self) -> pa.Array:
        filled = self.series.dropna() if self.series.null_count else self.series
        return filled.iloc[:EXAMPLES].to_arrow().cast(TEXT)

    def coded(self) -> Vector:
        return coded(self.series, self.backend)

    def _start_like(self, pattern: str) -> bool:
        return all(re.match(pattern, cell) for cell in self.first_cells().to_pylist())

    def _all(self, flags: Any) -> bool:
        """Of the cells that are not null."""
        return bool((flags | self.series.isna() if self.series.null_count else flags).all())

    def integers(self) -> Vector | None:
        if not (self._start_like(_INTEGER) and self._all(self.series.str.isinteger())):
            return None
        numbers = self.series.astype("int64")
        return (
            from_cudf(numbers, pa.int64(), self.backend)
            if self._all(numbers.astype("str") == self.series)
            else None
        )

    def floats(self) -> tuple[Vector, bool] | None:
        """And whether some cell's point is sure to be a decimal point, unlike that of `1.200`."""
        xp, cells = self.backend.xp, self.series
        if not (self._start_like(_FLOAT) and self._all(cells.str.match(_FLOAT))):
            return None
        digits = cells.str.replace(".", "", regex=False)
        if not self._all(digits.str.len() <= MOST_DIGITS):
            return None
        whole, point, length, sign = (
            self.backend.asarray(numbers.fillna(0).to_cupy())
            for numbers in (digits.astype("int64"), cells.str.find("."), cells.str.len(), cells.str.find("-"))
        )
        valid = self.backend.asarray(cells.notna().to_cupy()) if cells.null_count else None
        places = xp.where(point > 0, length - 1 - point, 0)
        powers = self.backend.upload(np.array([10**power for power in range(MOST_DIGITS)], np.float64))
        values = xp.abs(whole) / powers[places]  # both are exact, so the quotient is rounded once
        values = xp.where(sign == 0, -values, values)
        return Vector.of_numbers(values, self.backend, valid), bool(((places != 0) & (places != 3)).any())

    def times(self, like: re.Match[str]) -> Vector | None:
        """In the form of one cell."""
        between, fraction, zone = like.groups("")
        format = f"{ISO}{between}%H:%M:%S{f'.%{len(fraction) - 1}f' if fraction else ''}" if between else ISO
        cells = self.series
        if not self._all(cells.str.len() == len(like.string)) or (
            zone and not self._all(cells.str.endswith(zone))
        ):
            return None
        cells = cells.str.slice(0, -1) if zone else cells
        if not self._all(cells.str.istimestamp(format)):
            return None
        moments = self.device.cudf.to_datetime(cells, format=format)
        kind = pa.timestamp("us", "UTC" if zone else None) if between else pa.date32()
        return (
            from_cudf(moments, kind, self.backend)
            if self._all(moments.dt.strftime(format) == cells)
            else None
        )


def read_cells(
    device: Device, extent: Extent, delimiter: str, width: int, ids: list[int]
) -> list[DeviceCells]:
    """Its columns. No `delimiter` means a space or a tab. Raises Unsuitable unless they are plain."""
    if extent.problem:
        raise Unsuitable(extent.problem)
    separator = delimiter or ("\t" if b"\t" in extent.first_line else " ")
    (text, where, size), names = extent.for_cudf(), list(map(str, range(width)))
    as_written = {"dtype": dict.fromkeys(names, "str"), "na_filter": False, "quoting": NO_QUOTING}
    frame = device.cudf.read_csv(text, sep=separator, header=None, names=names, **as_written, **where)
    columns = [frame[name].fillna("") for name in names]
    lengths = [column.str.byte_count() for column in columns]
    filled = size - extent.final_breaks
    whole = sum(int(some.astype("int64").sum()) for some in lengths) + len(frame) * width == filled + 1
    if whole and int(lengths[-1].min()) == 0:  # a row that is too short could make up for a long one
        whole = extent.block().data.count(separator.encode()) == len(frame) * (width - 1)
    if not whole:
        raise Unsuitable("they differ in their number of fields, or have a delimiter within quotes")
    found = []
    for place, column in enumerate(columns):
        if not column.str.match(_DELIMITED_CELL if delimiter else _SPACED_CELL).all():
            raise Unsuitable("some cells have spaces round them, or quotes or control characters within")
        column = column.str.strip('"') if extent.has_quotes else column
        if place in (0, *ids) and column.str.startswith(("#", "%")).any():
            raise Unsuitable("some may be comments")
        found.append(DeviceCells(column.mask(column == ""), device))
    return found


def plainly_typed(parts: list[DeviceCells], comm: Comm) -> tuple[list[Vector], Reading] | None:
    """Collective. A column's parts, if on all ranks they are numbers or times as programs write them."""
    first = [cell for part in parts for cell in part.first_cells()[:1].to_pylist()][:1]
    first = [cell for some in comm.allgather_json(first) for cell in some]
    if not first:
        return None

    def read(method: Callable[[DeviceCells], Any]) -> list[Any] | None:
        with comm.agreed():
            found = list(map(method, parts))
        return None if comm.any(any(one is None for one in found)) else found

    if (integers := read(DeviceCells.integers)) is not None:
        return integers, Reading(POINT)
    if (floats := read(DeviceCells.floats)) is not None and comm.any(any(is_sure for _, is_sure in floats)):
        return [values for values, _ in floats], Reading(POINT)
    like = re.match(_TIME, first[0])
    times = like and read(lambda part: part.times(like))
    return None if times is None else (times, Reading(ISO))
