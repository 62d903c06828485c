"""The values of `date(...)`, `datetime(...)` and `duration(...)`."""

import datetime
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from gpm.cuda_kernels.errors import PatternError
from gpm.language.expressions import Constant, Expression, Operation, Value
from gpm.language.syntax import shown

_MICROSECONDS = {
    "weeks": 7 * 86_400 * 10**6,
    "days": 86_400 * 10**6,
    "hours": 3600 * 10**6,
    "minutes": 60 * 10**6,
    "seconds": 10**6,
    "milliseconds": 10**3,
    "microseconds": 1,
}
_UNFIXED = ("years", "quarters", "months")
_FIELDS = {
    "date": ("year", "month", "day"),
    "datetime": ("year", "month", "day", "hour", "minute", "second", "microsecond"),
    "duration": (*_MICROSECONDS, *_UNFIXED),
}
_EXAMPLES = {"date": '"2024-01-31"', "datetime": '"2024-01-31T09:30:00"', "duration": '"P3DT12H"'}
_AMOUNT = r"[-+]?[0-9]{1,20}(?:\.[0-9]{1,20})?"
_DURATION = re.compile(
    "(?P<sign>[-+]?)P(?=.)"
    + "".join(f"(?:(?P<{unit}>{_AMOUNT}){unit[0]})?" for unit in ("years", "months", "weeks", "days"))
    + "(?:T(?=.)"
    + "".join(f"(?:(?P<{unit}>{_AMOUNT}){unit[0]})?" for unit in ("hours", "minutes", "seconds"))
    + ")?",
    re.IGNORECASE,
)
_NANOSECONDS = re.compile(r"[.,][0-9]{6}0*[1-9]")
TOO_FINE = "a time in a pattern cannot be finer than a microsecond"


def naive(moment: datetime.datetime) -> datetime.datetime:
    """In UTC, as times without a zone are taken to be."""
    if moment.utcoffset() is None:
        return moment.replace(tzinfo=None)
    try:
        return moment.astimezone(datetime.UTC).replace(tzinfo=None)
    except OverflowError:
        raise PatternError(f"{moment.isoformat()} is out of range") from None


def duration_of(microseconds: int) -> datetime.timedelta:
    if abs(microseconds) >= 1 << 63:
        raise PatternError("this duration is too long")
    return datetime.timedelta(microseconds=microseconds)


def duration_text(duration: datetime.timedelta) -> str:
    """As ISO 8601 has it."""
    size = abs(duration)
    hours, minutes, seconds = size.seconds // 3600, size.seconds // 60 % 60, size.seconds % 60
    time = (f"{hours}H" if hours else "") + (f"{minutes}M" if minutes else "")
    if seconds or size.microseconds or not size:
        time += f"{seconds}.{size.microseconds:06}".rstrip("0").rstrip(".") + "S"
    sign = "-" if duration.days < 0 else ""
    return f"{sign}P" + (f"{size.days}D" if size.days else "") + (f"T{time}" if time else "")


def _duration(amounts: Mapping[str, Any]) -> datetime.timedelta:
    exact = {unit: Fraction(str(amount)) for unit, amount in amounts.items()}
    if any(exact.pop(unit, 0) for unit in _UNFIXED):
        raise PatternError('years and months have no fixed length: give days, as in duration("P30D")')
    return duration_of(round(sum(amount * _MICROSECONDS[unit] for unit, amount in exact.items())))


def _from_text(function: str, text: str) -> Value:
    if function == "date":
        return datetime.date.fromisoformat(text)
    if _NANOSECONDS.search(text):  # Python would drop those digits
        raise PatternError(TOO_FINE)
    if function == "datetime":
        return naive(datetime.datetime.fromisoformat(text))
    if not (found := _DURATION.fullmatch(text)):
        raise ValueError(text)
    amounts = {unit: amount for unit, amount in found.groupdict().items() if amount and unit != "sign"}
    return -_duration(amounts) if found["sign"] == "-" else _duration(amounts)


def _from_value(function: str, value: Value) -> Value:
    if value is None or (function == "duration" and isinstance(value, datetime.timedelta)):
        return value
    if function != "duration" and isinstance(value, datetime.date):
        if not isinstance(value, datetime.datetime):
            value = datetime.datetime.combine(value, datetime.time())
        return value.date() if function == "date" else value
    problem = PatternError(f"{function}() takes text such as {_EXAMPLES[function]}, not {shown(str(value))}")
    if not isinstance(value, str):
        raise problem
    try:
        return _from_text(function, value)
    except PatternError:
        raise
    except ValueError:
        raise problem from None


def _from_map(function: str, fields: dict[Any, Any]) -> Value:
    for key, value in fields.items():
        if type(value) is not int and not (function == "duration" and type(value) is float):
            raise PatternError(f"the {key} of a {function} must be a number, not {shown(str(value))}")
    try:
        if function == "duration":
            return _duration(fields)
        make = datetime.date if function == "date" else datetime.datetime
        return make(**{"month": 1, "day": 1, **fields})
    except PatternError:
        raise
    except (ValueError, OverflowError) as error:
        raise PatternError(f"no such {function}: {error}") from None


def check_keys(function: str, keys: Sequence[str]) -> None:
    for key in keys:
        if key not in _FIELDS[function]:
            known = ", ".join(field for field in _FIELDS[function] if field not in _UNFIXED)
            raise PatternError(f"{function}() has no {shown(key)}: it takes {known}")
    if not keys or len(set(keys)) < len(keys):
        raise PatternError(f"{function}() takes one or more keys, each once")
    if function != "duration" and "year" not in keys:
        raise PatternError(f"{function}() needs a year")


def call(function: str, operands: tuple[Expression, ...]) -> Expression:
    """A constant, unless a parameter is still open. The operands are as `TIME_FUNCTIONS` says."""
    values = [operand.value for operand in operands if isinstance(operand, Constant)]
    if len(values) < len(operands):
        return Operation(function, operands)
    if len(values) == 1:
        return Constant(_from_value(function, values[0]))
    return Constant(_from_map(function, dict(zip(values[::2], values[1::2], strict=True))))
