"""Cypher's values as Arrow's. A column has one type, which never depends on the rows."""

import datetime
import decimal
import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.jit import Array
from gpm.engine.rows.keys import items_of, lists_of, valid_of
from gpm.language.cypher.tree import HIDDEN
from gpm.partition.arrays.basics import inverse
from gpm.partition.arrays.vectors import TEXT, flags_of, unwrap, wrap
from gpm.partition.loading.values import MOST_DIGITS

INTEGER, FLOAT, BOOLEAN, MOMENT, DURATION = (
    pa.int64(),
    pa.float64(),
    pa.bool_(),
    pa.timestamp("us"),
    pa.duration("us"),
)
VERTEX, EDGE = (pa.struct([(f"{HIDDEN}{name}", INTEGER)]) for name in ("position", "number"))
PATH = pa.struct([(f"{HIDDEN}vertices", pa.large_list(VERTEX)), (f"{HIDDEN}edges", pa.large_list(EDGE))])
PATH_LENGTH = pa.struct([(f"{HIDDEN}length", INTEGER)])  # a path of which nothing else is read

# What messages call the kinds of values. Those of one kind can share a column.
NULL, NUMBER, STRING, TRUTH, TIME, SPAN = (
    "null",
    "a number",
    "text",
    "true or false",
    "a date or time",
    "a duration",
)
LIST, MAP, A_VERTEX, AN_EDGE, A_PATH = "a list", "a map", "a vertex", "an edge", "a path"
_OWN = {VERTEX: A_VERTEX, EDGE: AN_EDGE, PATH: A_PATH, PATH_LENGTH: A_PATH}
_KINDS = (
    *((test, NUMBER) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)),
    *((test, STRING) for test in (pa.types.is_large_string, pa.types.is_string)),
    *((test, TIME) for test in (pa.types.is_date, pa.types.is_timestamp)),
    *((test, LIST) for test in (pa.types.is_large_list, pa.types.is_list, pa.types.is_fixed_size_list)),
    (pa.types.is_null, NULL),
    (pa.types.is_boolean, TRUTH),
    (pa.types.is_duration, SPAN),
    (pa.types.is_struct, MAP),
)
_UNITS = ("s", "ms", "us", "ns")
_OF_PYTHON = {
    **{type(None): pa.null(), bool: BOOLEAN, int: INTEGER, float: FLOAT, str: TEXT},
    **{datetime.date: pa.date32(), datetime.datetime: MOMENT, datetime.timedelta: DURATION},
}


@functools.cache
def kind_of(its_type: pa.DataType) -> str:
    return _OWN.get(its_type) or next((kind for test, kind in _KINDS if test(its_type)), f"a {its_type}")


def refuse(what: str, *columns: pa.Array) -> NoReturn:
    raise PatternError(
        f"{what} of {' and '.join(kind_of(column.type) for column in columns)} is not supported"
    )


def decimal_type(whole: int, scale: int) -> pa.DataType:
    return (
        pa.decimal128(whole + scale, scale)
        if whole + scale <= 38
        else pa.decimal256(min(MOST_DIGITS, whole + scale), scale)
    )


def digits_of(number: pa.DataType) -> tuple[int, int]:
    """Before the point and after it."""
    return (max(1, number.precision - number.scale), number.scale) if pa.types.is_decimal(number) else (19, 0)


def common_type(*types: pa.DataType) -> pa.DataType:
    """That of a column which holds values of all these."""
    known = [one for one in dict.fromkeys(types) if not pa.types.is_null(one)]
    if len(known) < 2:
        return known[0] if known else pa.null()
    kinds = list(dict.fromkeys(map(kind_of, known)))
    if kinds == [NUMBER]:
        whole, scale = map(max, zip(*map(digits_of, known), strict=True))
        return FLOAT if any(map(pa.types.is_floating, known)) else decimal_type(whole, scale)
    if kinds in ([TIME], [SPAN]):
        unit = max((getattr(one, "unit", "s") for one in known), key=_UNITS.index)
        return pa.timestamp(unit) if kinds == [TIME] else pa.duration(unit)
    if kinds == [LIST]:
        return pa.large_list(common_type(*(one.value_type for one in known)))
    if kinds == [MAP] and len({frozenset(one.names) for one in known}) == 1:
        return pa.struct(
            [(key, common_type(*(one.field(key).type for one in known))) for key in known[0].names]
        )
    advice = "a map such as {name: a.name, year: x.year} may hold both"
    mixed = "maps with different keys" if kinds == [MAP] else f"{', and '.join(kinds[:2])} ({advice})"
    raise PatternError(f"values of mixed types in one column or list are not supported: {mixed}")


def structs_of(fields: Sequence[pa.Array], its_type: pa.DataType, valid: np.ndarray) -> pa.Array:
    bits = None if valid.all() else wrap(valid).buffers()[1]
    return pa.Array.from_buffers(its_type, len(valid), [bits], children=list(fields))


def converted(values: pa.Array, its_type: pa.DataType) -> pa.Array:
    if values.type == its_type or pa.types.is_null(values.type):
        return values if values.type == its_type else pa.nulls(len(values), its_type)
    if kind_of(its_type) == LIST:
        items, offsets = items_of(values)
        return lists_of(converted(items, its_type.value_type), offsets, valid_of(values))
    if kind_of(its_type) == MAP:
        fields = [converted(pc.struct_field(values, [field.name]), field.type) for field in its_type]
        return structs_of(fields, its_type, valid_of(values))
    return values.cast(its_type, safe=its_type != FLOAT)


def alike(*columns: pa.Array) -> list[pa.Array]:
    its_type = common_type(*(column.type for column in columns))
    return [converted(column, its_type) for column in columns]


def usual_type(its_type: pa.DataType) -> pa.DataType:
    """For an attribute's values."""
    if kind_of(its_type) == LIST:
        return pa.large_list(usual_type(its_type.value_type))
    if kind_of(its_type) == MAP:
        return pa.struct([(field.name, usual_type(field.type)) for field in its_type])
    return INTEGER if pa.types.is_integer(its_type) else TEXT if kind_of(its_type) == STRING else its_type


def from_python(values: Sequence[Any]) -> pa.Array:
    """Of literals and parameters."""
    kinds, present = set(map(type, values)), [one for one in values if one is not None]
    valid = np.array([one is not None for one in values], np.bool_)
    if present and kinds <= {list, type(None)}:
        offsets = np.cumsum([0, *(len(one or ()) for one in values)])
        return lists_of(from_python([item for one in present for item in one]), offsets, valid)
    if present and kinds <= {dict, type(None)}:
        keys = dict.fromkeys(key for one in present for key in one)
        return maps_of({key: from_python([(one or {}).get(key) for one in values]) for key in keys}, valid)
    types = [_OF_PYTHON.get(kind, PATH) for kind in kinds - {decimal.Decimal}]
    if decimal.Decimal in kinds:
        types.append(pa.array([one for one in present if isinstance(one, decimal.Decimal)]).type)
    if PATH in types:
        raise PatternError(
            "values of mixed types in one column or list are not supported: lists or maps, and others"
        )
    its_type = common_type(*types)
    if len(types) - (type(None) in kinds) > 1:
        return pa.concat_arrays([converted(from_python([one]), its_type) for one in values])
    return pa.array(values, its_type)


def maps_of(entries: dict[str, pa.Array], valid: np.ndarray) -> pa.Array:
    if any(key.startswith(HIDDEN) for key in entries):  # or it could pass for a vertex
        raise PatternError("a map's key cannot begin with two spaces")
    return structs_of(
        list(entries.values()), pa.struct([(key, one.type) for key, one in entries.items()]), valid
    )


def elements(numbers: Array, its_type: pa.DataType) -> pa.Array:
    """Vertices at these positions, or edges with these numbers."""
    return pa.Array.from_buffers(its_type, len(numbers), [None], children=[wrap(HOST.asarray(numbers))])


def numbers_of(column: pa.Array) -> np.ndarray:
    """The reverse; or the values of integers. A null has 0."""
    if column.null_count == len(column):
        return np.zeros(len(column), np.int64)
    numbers = column.flatten()[0] if pa.types.is_struct(column.type) else column
    return unwrap(numbers.fill_null(0) if numbers.null_count else numbers)


def truths(values: pa.Array) -> pa.Array:
    if kind_of(values.type) not in (TRUTH, NULL):
        raise PatternError(f"a condition must be true or false, but this is {kind_of(values.type)}")
    return converted(values, BOOLEAN)


def is_true(values: pa.Array) -> np.ndarray:
    return flags_of(truths(values)) & valid_of(values)


def only_where(values: pa.Array, flags: np.ndarray) -> pa.Array:
    """And null elsewhere."""
    return values if flags.all() else values.take(wrap(np.arange(len(flags)), flags))


def placed(values: pa.Array, flags: np.ndarray) -> pa.Array:
    """One for each flag that is set, and nulls between."""
    return values if flags.all() else values.take(wrap(np.maximum(np.cumsum(flags) - 1, 0), flags))


def interleaved(parts: Sequence[pa.Array], rows: Sequence[np.ndarray]) -> pa.Array:
    """From the values for some rows each, which together are all."""
    return pa.concat_arrays(alike(*parts)).take(wrap(inverse(np.concatenate(rows))))
