"""Python objects and other libraries' columns as Arrow columns of ids, labels and attributes."""

import contextlib
import datetime
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.errors import InputError
from gpm.io.tables.arrays import (
    EXACT_IN_FLOAT,
    as_ids,
    as_labels,
    as_vertex_labels,
    is_text,
    join,
)
from gpm.io.tables.kept import kept_columns
from gpm.partition.arrays.vectors import Vector, arrow_of, wrap
from gpm.partition.attributes import Wanted
from gpm.partition.loading.share import Column, Columns

_INT64 = np.iinfo(np.int64)
_SEVERAL = list | set | frozenset | np.ndarray  # of labels. A tuple is one label, as it is one id
_FAMILIES = (bool | np.bool_, numbers.Number, str, datetime.date)


def as_column(values: Any, what: str) -> Column | list[Any]:
    """As Arrow if it has a type, and else as a list of Python objects. A `Vector` stays as it is."""
    if isinstance(values, pa.Array | pa.ChunkedArray | Vector):
        return values
    if hasattr(values, "to_arrow"):  # Polars, cuDF
        return as_column(values.to_arrow(), what)
    if hasattr(values, "get") and hasattr(values, "shape") and not hasattr(values, "index"):  # CuPy
        values = values.get()
    if isinstance(values, str | bytes | Mapping | set | pa.Table) or not hasattr(values, "__iter__"):
        raise InputError(f"{what} must be a sequence or an array, not {type(values).__name__}")
    if getattr(values, "ndim", 1) != 1:
        raise InputError(f"{what} must be one column, not an array of shape {tuple(values.shape)}")
    if isinstance(values, range):
        values = np.array(values)
    if type(values) is np.ndarray and values.dtype.kind in "iuf":
        return wrap(values.astype(values.dtype.newbyteorder("="), copy=False))
    kind = getattr(values, "dtype", None)
    if str(getattr(getattr(kind, "categories", None), "dtype", kind)).startswith(("interval", "period")):
        return [None if is_missing(value) else str(value) for value in values]  # as pandas prints them
    if hasattr(values, "dtype") and values.dtype != object:
        try:
            return pa.array(values)
        except (pa.ArrowException, TypeError):
            pass  # categories of mixed types, or another library's array
    return values.tolist() if hasattr(values, "tolist") else list(values)


def is_missing(value: Any) -> bool:
    return (
        value is None
        or type(value).__name__ in ("NAType", "NaTType")
        or (_is_float(value) and value != value)
    )


def _is_float(value: Any) -> bool:
    return isinstance(value, float | np.floating)


def _simple(value: Any) -> Any:
    """NumPy's scalars as Python's, and whole floats as the integers that they equal."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple):
        return tuple(map(_simple, value))
    return (
        int(value) if _is_float(value) and value.is_integer() and abs(value) < EXACT_IN_FLOAT[64] else value
    )


def _uniform(values: list[Any]) -> pa.Array | None:
    """Python objects as Arrow, if all are text or all are integers that fit."""
    kinds = set(map(type, values)) - {type(None)}
    try:
        if all(issubclass(kind, numbers.Integral) and kind is not bool for kind in kinds):
            return pa.array(values, pa.int64())
        if all(issubclass(kind, str) for kind in kinds):
            return pa.array(values, pa.string())
    except (OverflowError, pa.ArrowInvalid):
        return None
    except UnicodeError as error:
        raise InputError(f"{error.object!r} is not valid Unicode text") from error  # type: ignore[attr-defined]
    return None


def id_columns(columns: dict[str, Any]) -> list[Column]:
    """The id columns of one graph. They are taken together, because two ids must not share a text."""
    hosted = {what: as_column(values, what) for what, values in columns.items()}
    typed: dict[str, Any] = {what: _uniform(c) if isinstance(c, list) else c for what, c in hosted.items()}
    if all(column is not None and not pa.types.is_nested(column.type) for column in typed.values()):
        ids = [as_ids(column, what) for what, column in typed.items()]
        filled = [_value_type(column) for column in typed.values() if len(column)]
        if any(map(is_text, filled)) and not all(map(is_text, filled)):
            _refuse_shared_text(list(typed.values()), ids)
        return ids
    objects = {what: c if isinstance(c, list) else arrow_of(c).to_pylist() for what, c in hosted.items()}
    return _objects_as_ids(objects)


def _value_type(column: Column) -> pa.DataType:
    return column.type.value_type if pa.types.is_dictionary(column.type) else column.type


def _refuse_shared_text(originals: list[Any], ids: list[Column]) -> None:
    import pyarrow.compute as pc

    was_text = [is_text(_value_type(column)) for column in originals]
    ids = list(map(arrow_of, ids))
    texts, others = (
        join([column for column, text in zip(ids, was_text, strict=True) if text == wanted]).cast(pa.string())
        for wanted in (True, False)
    )
    shared = texts.filter(pc.is_in(texts, others.unique()))
    if len(shared):
        raise InputError(_shared_text(shared[0].as_py(), repr(shared[0].as_py())))


def _shared_text(one: str, other: str) -> str:
    return f"the ids {one} and {other} are different but have the same text: give all ids one type"


def _objects_as_ids(columns: dict[str, list[Any]]) -> list[Column]:
    simple: dict[Any, Any] = {}
    for what, values in columns.items():
        try:
            distinct = dict.fromkeys(values)
        except TypeError as error:
            raise InputError(f"{what}: ids must be hashable ({error})") from error
        for value in distinct:
            if is_missing(value):
                raise InputError(f"{what}: an id is missing")
            if _is_float(simple.setdefault(value, _simple(value))):
                raise InputError(f"{what}: {value} is not an id: use integers or text")
    if not all(type(value) is int and _INT64.min <= value <= _INT64.max for value in simple.values()):
        owners: dict[str, Any] = {}
        for value, plain in simple.items():
            if owners.setdefault(str(plain), value) is not value:
                raise InputError(_shared_text(repr(owners[str(plain)]), repr(value)))
        simple = {value: text for text, value in owners.items()}
    return [_uniform(list(map(simple.__getitem__, values))) for values in columns.values()]


def label_column(values: Any, what: str, length: int, of: str) -> Column:
    column = as_column(values, what)
    if len(column) != length:
        raise InputError(f"there are {length:,} {of}, but {len(column):,} {what}")
    of_vertices = of == "vertices"
    if isinstance(column, list):
        uniform = _uniform(column)
        if uniform is None and of_vertices and any(isinstance(value, _SEVERAL) for value in column):
            lists = [list(map(_text, v)) if isinstance(v, _SEVERAL) else [_text(v)] for v in column]
            uniform = pa.array(lists, pa.list_(pa.string()))
        column = pa.array(map(_text, column), pa.string()) if uniform is None else uniform
    return as_vertex_labels(column, what) if of_vertices else as_labels(column, what)


def _text(value: Any) -> str | None:
    return None if is_missing(value) else str(_simple(value))


def attribute_column(values: Any, name: str) -> Column:
    """Objects for which Arrow has no one type become their text."""
    column = as_column(values, f"the column {name!r}")
    if isinstance(column, pa.Array) and column is not values:
        return pa.concat_arrays([column])  # a copy, since the caller may yet write to a NumPy array
    if not isinstance(column, list):
        return column
    column = [None if is_missing(value) else value for value in column]
    kinds = set(map(type, column)) - {type(None)}
    if datetime.date in kinds and len(kinds) > 1:  # Arrow would cut off the times
        midnight = datetime.time()
        column = [datetime.datetime.combine(v, midnight) if type(v) is datetime.date else v for v in column]
    # Arrow would take True for 1.0, and a number for a time.
    families = {
        next((i for i, family in enumerate(_FAMILIES) if issubclass(kind, family)), -1) for kind in kinds
    }
    try:
        if len(families) <= 1:
            with contextlib.suppress(pa.ArrowException, OverflowError, TypeError):
                return pa.array(column)
        return pa.array([None if value is None else str(value) for value in column], pa.large_string())
    except UnicodeError as error:
        raise InputError(f"the column {name!r} holds text that is not valid Unicode") from error


def record_columns(
    records: Sequence[Mapping[Any, Any]], used: Sequence[Any], wanted: Wanted | None, of_vertices: bool
) -> tuple[Columns, list[str]]:
    """As `kept_columns`, from a dictionary for each vertex or edge. Unless wanted, they are not looked at."""
    if wanted is None:
        return {}, []
    keys = list(dict.fromkeys(key for record in records for key in record))
    places = [place for place, key in enumerate(keys) if key in used]
    kept, offered = kept_columns(list(map(str, keys)), places, wanted, of_vertices)
    columns = {
        name: [attribute_column([record.get(keys[place]) for record in records], name)]
        for name, place, _ in kept
    }
    return columns, offered
