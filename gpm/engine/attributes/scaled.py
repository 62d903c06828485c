"""Exact arithmetic on *scaled integers*: 12.50 is 1250 at the scale 2.

Integers, decimals, times and durations all take this form; a time counts microseconds. The values are int64
wherever they fit, and otherwise *wide*: Arrow decimals without a fraction.
"""

import contextlib
import datetime
import decimal
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.language.expressions import Attribute, Constant, Expression, Operation
from gpm.language.parameters import INTEGERS
from gpm.partition.arrays.basics import extremes as extremes_of
from gpm.partition.arrays.vectors import AnyArray, Vector
from gpm.partition.loading.values import INT64_DIGITS, MOST_DIGITS, decimal_type

EPOCH, MICROSECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)
NANOSECONDS = 3  # their scale
_NANOSECONDS_IN = {"day": 86_400 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
FIRST_VALUES = 1024
EXACT_POWERS, EXACT_INTEGERS = 22, 1 << 53  # floats hold ten to these powers, and integers up to this

Values = Any  # an Arrow array or scalar


def exact_value(value: Any) -> int | Fraction:
    """Of a constant. A float stands for the decimal that it prints as."""
    if isinstance(value, datetime.datetime):
        value = value - EPOCH
    elif isinstance(value, datetime.date):
        value = value - EPOCH.date()
    if isinstance(value, datetime.timedelta):
        return value // MICROSECOND
    return value if isinstance(value, int) else Fraction(decimal.Decimal(str(value)))


def scale_of(expression: Expression, of_column: Callable[[Attribute], int]) -> int:
    """One at which it is whole."""
    if isinstance(expression, Attribute):
        return of_column(expression)
    if isinstance(expression, Operation):
        scales = [scale_of(operand, of_column) for operand in expression.operands]
        return sum(scales) if expression.operator == "*" else max(scales)
    if isinstance(expression, Constant) and isinstance(expression.value, decimal.Decimal):
        return len(f"{expression.value:f}".partition(".")[2].rstrip("0"))
    return 0


def _unit(kind: pa.DataType) -> str:
    return getattr(kind, "unit", "day")


def _at_scale(column: pa.Array, scale: int) -> pa.Array:
    """Raises ArrowInvalid if that would round."""
    kind, unit = column.type, "ns" if scale else "us"
    if pa.types.is_decimal(kind):
        whole_digits = kind.precision - kind.scale
        rescaled = column.cast(decimal_type(max(kind.precision, whole_digits + scale), scale))
        return rescaled.view(decimal_type(rescaled.type.precision, 0))
    if pa.types.is_duration(kind):
        return column.cast(pa.duration(unit)).view(pa.int64())
    return column.cast(pa.timestamp(unit, getattr(kind, "tz", None))).view(pa.int64())


def least_scale(column: AnyArray) -> int:
    """Of decimals, times or durations. A `decimal(38, 18)` mostly holds cents, and those fit 64 bits."""
    if isinstance(column, Vector):
        return NANOSECONDS if _unit(column.type) == "ns" and (column.present() % 1000).any() else 0
    if pa.types.is_decimal(column.type):
        *lower, own = range(max(0, column.type.scale) + 1)
    else:
        lower, own = ([0], NANOSECONDS) if _unit(column.type) == "ns" else ([], 0)
    for scale in lower:
        with contextlib.suppress(pa.ArrowInvalid):
            for some in (column[:FIRST_VALUES], column):  # a cast is slow to fail
                _at_scale(some, scale)
            return scale
    return own


def from_column(column: pa.Array, scale: int) -> pa.Array:
    return narrowed(_at_scale(column, scale))


def from_times(column: Vector, scale: int) -> Vector | None:
    """As `from_column`, on a back end; None if they do not fit 64 bits."""
    backend, factor = column.backend, Fraction(_NANOSECONDS_IN[_unit(column.type)] * 10**scale, 1000)
    if factor > 1 and not all(
        end * factor.numerator in INTEGERS for end in extremes_of(column.present(), backend)
    ):
        return None
    values = column.values
    if factor != 1:
        values = backend.xp.empty(len(column), np.int64)
        change = backend.xp.multiply if factor > 1 else backend.xp.floor_divide
        by = np.int64(max(factor.numerator, factor.denominator))
        backend.in_blocks(lambda block: change(column.values[block], by, out=values[block]), len(values))
    return Vector.of_numbers(values, backend, column.valid)


def from_integer(value: int) -> pa.Scalar:
    if value in INTEGERS:
        return pa.scalar(value, pa.int64())
    return pa.scalar(decimal.Decimal(value), _wide_type(len(str(abs(value)))))


def _wide_type(digits: int) -> pa.DataType:
    if digits > MOST_DIGITS:
        raise OverflowError(f"more than {MOST_DIGITS} digits")
    return pa.decimal256(max(digits, INT64_DIGITS), 0)


def is_wide(values: Values) -> bool:
    return pa.types.is_decimal(values.type)


def extremes(values: Values) -> list[int]:
    """The least and the greatest, if there are any."""
    ends = [values.as_py()] if isinstance(values, pa.Scalar) else pc.min_max(values).as_py().values()
    return [int(end) for end in ends if end is not None]


def widened(values: Values) -> Values:
    """With no more digits than they need, as each operation adds some."""
    return values.cast(_wide_type(len(str(max(map(abs, extremes(values)), default=0)))))


def narrowed(values: Values) -> Values:
    fits = is_wide(values) and all(end in INTEGERS for end in extremes(values))
    return values.cast(pa.int64()) if fits else values


def alike(operands: list[Values]) -> list[Values]:
    """In one type, to be compared."""
    return (
        [one.cast(_wide_type(MOST_DIGITS)) for one in operands] if any(map(is_wide, operands)) else operands
    )


def calculated(function: str, operands: list[Values]) -> Values:
    """By one of Arrow's checked functions. Raises ArrowInvalid beyond the digits of a decimal."""
    if not any(map(is_wide, operands)):
        with contextlib.suppress(pa.ArrowInvalid):
            return pc.call_function(function, operands)
    return narrowed(pc.call_function(function, [*map(widened, operands)]))


def shifted(values: Values, places: int) -> Values:
    """At a scale that is so much larger."""
    return calculated("multiply_checked", [values, from_integer(10**places)]) if places else values


def to_floats(values: Values, scale: int) -> Values:
    """The nearest ones."""
    if not is_wide(values) and scale == 0:
        return values.cast(pa.float64(), safe=False)
    if scale <= EXACT_POWERS and max(map(abs, extremes(values)), default=0) <= EXACT_INTEGERS:
        return pc.divide(values.cast(pa.float64()), 10.0**scale)
    return pc.binary_join_element_wise(values.cast(pa.string()), f"-{scale}", "e").cast(pa.float64())


def sortable_texts(values: pa.Array, digits: int) -> pa.Array:
    """Texts of one length that sort as the values do, which have at most so many digits."""
    return pc.add(widened(values), from_integer(2 * 10 ** max(digits, INT64_DIGITS))).cast(pa.large_string())
