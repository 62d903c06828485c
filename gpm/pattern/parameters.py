"""Puts values in the place of a pattern's parameters. A value goes into the tree, and never through text."""

import datetime
import decimal
import math
import sys
from collections.abc import Mapping
from typing import Any

from gpm.cuda_kernels.errors import PatternError
from gpm.pattern import times
from gpm.pattern.conditions import (
    IN_PARAMETER,
    TIME_FUNCTIONS,
    Conditions,
    Constant,
    Expression,
    Operation,
    Parameter,
    Returning,
    Value,
)
from gpm.pattern.syntax import shown

INTEGERS = range(-(1 << 63), 1 << 63)
_LONGEST_ID = 1 << 128
_COLLECTIONS = (list, tuple, set, frozenset, range)


def _from_numpy_time(value: Any) -> Any:
    """`item()` alone would give a bare number for some units."""
    kind = value.dtype.name.partition("[")[0]
    unit = value.dtype.name.removeprefix(kind).strip("[]")
    if value != value:
        return None
    if kind == "timedelta64" and unit in ("Y", "M", ""):
        raise PatternError("a duration needs a unit of fixed length, unlike years and months")
    if unit in ("ns", "ps", "fs", "as"):
        exact, value = value, value.astype(f"{kind}[us]")
        if value != exact:
            raise PatternError(times.TOO_FINE)
    if isinstance(plain := value.item(), int):
        raise PatternError(f"{value} is out of range")
    return plain


def _unwrapped(value: Any) -> Any:
    """A scalar of NumPy, pandas or Arrow as Python's. None of them is imported for this."""
    if hasattr(value, "as_py"):
        try:
            value = value.as_py()
        except (ValueError, OverflowError) as error:
            raise PatternError(str(error)) from None
    pandas = sys.modules.get("pandas")
    if pandas and (value is pandas.NA or value is pandas.NaT):
        return None
    if getattr(value, "nanosecond", 0) or getattr(value, "nanoseconds", 0):
        raise PatternError(times.TOO_FINE)
    for method in ("to_pydatetime", "to_pytimedelta"):
        if isinstance(value, datetime.datetime | datetime.timedelta) and hasattr(value, method):
            return getattr(value, method)()
    if getattr(value, "shape", None) == ():
        return _from_numpy_time(value) if value.dtype.kind in "mM" else value.item()
    return value


def _is_list(value: Any) -> bool:
    is_array = len(getattr(value, "shape", ())) == 1 or hasattr(value, "null_count")
    return is_array or isinstance(value, _COLLECTIONS)


def plain_value(value: Any) -> Value:
    """Of exactly one of the types that a Constant may hold."""
    value = _unwrapped(value)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, decimal.Decimal):
        value = int(value) if value.is_finite() and value == value.to_integral_value() else float(value)
    if isinstance(value, int):
        if int(value) not in INTEGERS:
            raise PatternError("an integer must fit in 64 bits")
        return int(value)
    if isinstance(value, float):
        return None if math.isnan(value) else float(value) + 0.0  # the sum makes -0.0 into 0.0
    if isinstance(value, str):
        try:
            return value.encode().decode()
        except UnicodeError:
            raise PatternError(f"{shown(value)} is not valid Unicode") from None
    if isinstance(value, datetime.datetime):
        return times.naive(datetime.datetime.combine(value.date(), value.timetz()))
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    if isinstance(value, datetime.timedelta):
        return times.duration_of(value // datetime.timedelta(microseconds=1))
    if _is_list(value):
        raise PatternError("one value is needed here; a list can only follow IN")
    raise PatternError(f"a value is a number, a boolean, text or a time, not {type(value).__name__}")


def _items(value: Any) -> list[Value]:
    value = _unwrapped(value)
    if not _is_list(value):
        raise PatternError(f"IN needs a list, not {type(value).__name__}")
    items = [plain_value(item) for item in value]
    return sorted(items, key=repr) if isinstance(value, set | frozenset) else items


def _id_text(value: Any) -> str:
    value = _unwrapped(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < _LONGEST_ID:
        return str(int(value))  # an id need not fit in 64 bits
    value = plain_value(value)
    if value is None or isinstance(value, bool | datetime.timedelta):
        raise PatternError(f"an id is text or a number, not {value}")
    return str(value)


def _row_count(value: Any) -> int:
    value = plain_value(value)
    if type(value) is not int or value < 0:
        raise PatternError(f"LIMIT takes a number of rows, not {shown(str(value))}")
    return value


class Filler:
    """Fills the parts of a pattern in, from values by name. All that it needs must be there."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values

    def _value(self, parameter: Parameter, convert: Any) -> Any:
        try:
            return convert(self.values[parameter.name])
        except PatternError as error:
            raise PatternError(f"parameter {shown(parameter.name)}: {error}") from None

    def expression(self, expression: Expression) -> Expression:
        match expression:
            case Parameter():
                return Constant(self._value(expression, plain_value))
            case Operation(operator, (subject, Parameter() as items)) if operator == IN_PARAMETER:
                constants = map(Constant, self._value(items, _items))
                return Operation("IN", (self.expression(subject), *constants))
            case Operation(operator, operands) if operator in TIME_FUNCTIONS:
                return self._time(operator, operands)
            case Operation(operator, operands):
                return Operation(operator, tuple(map(self.expression, operands)))
        return expression

    def _time(self, function: str, operands: tuple[Expression, ...]) -> Expression:
        constants = tuple(map(self.expression, operands))
        try:
            return times.call(function, constants)
        except PatternError as error:
            names = ", ".join(shown(one.name) for one in operands if isinstance(one, Parameter))
            raise PatternError(f"parameter {names}: {error}") from None

    def conditions(self, conditions: Conditions) -> Conditions:
        return frozenset(map(self.expression, conditions))

    def pin(self, pin: str | Parameter | None) -> str | None:
        return self._value(pin, _id_text) if isinstance(pin, Parameter) else pin

    def returning(self, returning: Returning | None) -> Returning | None:
        if returning and isinstance(returning.limit, Parameter):
            return returning._replace(limit=self._value(returning.limit, _row_count))
        return returning
