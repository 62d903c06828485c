"""Takes the columns of CuPy and cuDF as `Vector`s, which stay on the device."""

from typing import Any

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import largest
from gpm.partition.arrays.vectors import TEXT, Vector

SECONDS_PER_DAY = 86_400


def resident(values: Any, backend: Backend) -> Any:
    """A `Vector` if it can be one, or else `values`. It is a copy, as the caller may yet write to those."""
    found = None
    if backend.on_device and hasattr(values, "to_cupy") and hasattr(values, "dtype"):
        series = values.to_series() if hasattr(values, "to_series") else values  # an index
        found = from_cudf(series, series.iloc[:0].to_arrow().type, backend)
    elif backend.on_device and isinstance(values, backend.xp.ndarray) and values.ndim == 1:
        found = _numbers(values, None, backend)
    return values if found is None else found


def _numbers(values: Array, valid: Array | None, backend: Backend) -> Vector | None:
    kind, values = values.dtype, backend.asarray(values)
    if kind.kind in "iu" and (kind != np.uint64 or largest(values) < 1 << 63):
        return Vector.of_numbers(values.astype(np.int64), backend, valid)
    return (
        Vector.of_numbers(values.copy(), backend, valid) if kind in (bool, np.float32, np.float64) else None
    )


def coded(texts: Any, backend: Backend) -> Vector:
    """Of cuDF's strings. The dictionary has them in the order of their first rows."""
    codes, distinct = texts.factorize()
    codes, dictionary = backend.asarray(codes).astype(np.int32), distinct.to_arrow().cast(TEXT)
    dictionary.validate(full=True)
    if texts.null_count:
        codes[codes < 0] = len(dictionary)
        dictionary = pa.concat_arrays([dictionary, pa.nulls(1, TEXT)])
    return Vector.of_text(codes, dictionary, backend)


def is_supported(kind: pa.DataType) -> bool:
    inner = kind.value_type if pa.types.is_dictionary(kind) else kind
    plain = pa.types.is_integer(kind) or pa.types.is_timestamp(kind)
    return (
        plain or inner in (pa.string(), TEXT) or kind in (pa.bool_(), pa.float32(), pa.float64(), pa.date32())
    )


def from_cudf(series: Any, kind: pa.DataType, backend: Backend) -> Vector | None:
    """`kind` is its type in Arrow, which has dates and zones where cuDF has only times."""
    if not is_supported(kind):
        return None
    if pa.types.is_dictionary(kind) or kind in (pa.string(), TEXT):
        return coded(series.astype("str") if pa.types.is_dictionary(kind) else series, backend)
    valid = backend.asarray(series.notna().to_cupy()) if series.null_count else None
    is_time = pa.types.is_temporal(kind)
    if is_time:
        if getattr(series.dtype, "tz", None) is not None:
            return None
        series = series.astype(f"datetime64[{getattr(kind, 'unit', 's')}]").astype("int64")
    filler = False if kind == pa.bool_() else 0
    numbers = _numbers((series if valid is None else series.fillna(filler)).to_cupy(), valid, backend)
    if numbers is None or not is_time:
        return numbers
    values = (numbers.values // SECONDS_PER_DAY).astype(np.int32) if kind == pa.date32() else numbers.values
    return Vector(kind, values, backend, valid)
