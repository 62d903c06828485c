"""The types of attribute columns: few, and the same in every part of the input and on every rank."""

import base64
import functools
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.threads import each
from gpm.cuda_kernels.errors import InputError
from gpm.partition.arrays.vectors import AnyArray, Vector, arrow_of, chained, concatenated, unwrap, vector_of
from gpm.partition.comm import Comm
from gpm.partition.loading.columns import TEXT, is_text
from gpm.partition.loading.share import Column
from gpm.partition.lockstep import in_lockstep

_UNITS = ("s", "ms", "us", "ns")
NARROW_DIGITS, MOST_DIGITS = 38, 76  # of Arrow's decimal128 and decimal256
INT64_DIGITS = 19
MOST_SHARED_TEXTS = 1 << 16  # in the dictionaries of all ranks

Parts = Sequence[Column]  # of one column, end to end


def decimal_type(precision: int, scale: int) -> pa.DataType:
    return (pa.decimal128 if precision <= NARROW_DIGITS else pa.decimal256)(precision, scale)


def widest_decimal(kind: pa.DataType) -> pa.DataType:
    return decimal_type(NARROW_DIGITS if kind.precision <= NARROW_DIGITS else MOST_DIGITS, kind.scale)


def common_decimal(sizes: Sequence[Sequence[int]]) -> pa.DataType | None:
    """The type that holds decimals of each precision and scale, if there is one."""
    scale = max(scale for _, scale in sizes)
    precision = scale + max(precision - own for precision, own in sizes)
    return decimal_type(precision, scale) if precision <= MOST_DIGITS else None


@functools.cache
def _singles_of_halves() -> pa.Array:
    """By a float16's bits, the float32 that prints as it does."""
    return pa.array(np.arange(1 << 16, dtype=np.uint16).view(np.float16).astype(str).astype(np.float32))


def normalised(column: Column) -> Column:
    """In one of the types that `Attributes` lists, if its own has a counterpart there."""
    kind = column.type
    if isinstance(column, Vector):  # whoever made it has seen to that
        return column
    if is_text(column):
        is_coded = pa.types.is_dictionary(kind)
        return (column.cast(pa.dictionary(kind.index_type, TEXT)) if is_coded else column).cast(TEXT)
    if pa.types.is_dictionary(kind):
        return normalised(column.cast(kind.value_type))
    if pa.types.is_run_end_encoded(kind):
        return normalised(pc.run_end_decode(column))
    if kind == pa.uint64() and (pc.max(column).as_py() or 0) >= 1 << 63:
        return column.cast(TEXT)  # as ids of that size
    if pa.types.is_integer(kind):
        return column.cast(pa.int64())
    if pa.types.is_decimal(kind):
        return column if kind.bit_width >= 128 else column.cast(pa.decimal128(kind.precision, kind.scale))
    if kind == pa.float16():
        whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        return _singles_of_halves().take(whole.view(pa.uint16()))
    if pa.types.is_date(kind):
        return column.cast(pa.date32(), safe=False)
    return column.cast(pa.large_binary()) if kind == pa.binary_view() else column


def common_type(name: str, kinds: Sequence[pa.DataType]) -> pa.DataType:
    """One that holds the values of all these normalised types. Text is the last resort."""
    kinds = [kind for kind in dict.fromkeys(kinds) if kind != pa.null()]
    if len(kinds) <= 1:
        return kinds[0] if kinds else TEXT
    exact = [kind for kind in kinds if kind == pa.int64() or pa.types.is_decimal(kind)]
    if exact == kinds:
        sizes = [(INT64_DIGITS, 0) if kind == pa.int64() else (kind.precision, kind.scale) for kind in kinds]
        if (common := common_decimal(sizes)) is None:
            raise InputError(
                f"no decimal holds both the {kinds[0]} and the {kinds[1]} of the column {name!r}"
            )
        return common
    if all(kind in exact or pa.types.is_floating(kind) for kind in kinds):
        return pa.float64()
    times = [kind for kind in kinds if kind != pa.date32()]
    if all(map(pa.types.is_timestamp, times)) and len({kind.tz is None for kind in times}) == 1:
        zones = {kind.tz for kind in times}
        unit = max((kind.unit for kind in times), key=_UNITS.index)
        return pa.timestamp(unit, zones.pop() if len(zones) == 1 else "UTC")
    if not any(map(pa.types.is_nested, kinds)):
        return TEXT
    try:
        schemas = [pa.schema([(name, kind)]) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException as error:
        raise InputError(f"the column {name!r} holds both {kinds[0]} and {kinds[1]}") from error


def joined_as(name: str, parts: Parts, kind: pa.DataType) -> pa.Array:
    chunks = []
    for part in map(arrow_of, parts):
        try:
            if part.null_count == len(part):
                part = pa.nulls(len(part), kind)
            elif kind == pa.float64() and (part.type == pa.float32() or pa.types.is_decimal(part.type)):
                part = part.cast(TEXT)  # the direct cast may miss the float that prints the same
            part = part.cast(kind, safe=kind != pa.float64())
        except pa.ArrowException as error:
            raise InputError(f"the column {name!r} holds both {part.type} and {kind} ({error})") from error
        chunks += [chunk for chunk in getattr(part, "chunks", [part]) if len(chunk)]
    return chunks[0] if len(chunks) == 1 else chained(chunks or [pa.nulls(0, kind)])


def type_to_text(kind: pa.DataType) -> str:
    return base64.b64encode(pa.schema([("", kind)]).serialize()).decode()


def type_from_text(text: str) -> pa.DataType:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text))).types[0]


def _on_device(parts: Parts, kind: pa.DataType, comm: Comm, backend: Backend) -> Vector | None:
    """Collective. Ranks exchange text as codes only if one short dictionary serves them all."""
    vectors = [part for part in parts if len(part)]
    if kind != TEXT:
        return concatenated(vectors or [vector_of(pa.nulls(0, kind), backend)])
    column = concatenated(vectors or [Vector.of_text(backend.xp.empty(0, np.int32), pa.nulls(0), backend)])
    assert column.dictionary is not None
    if comm.size == 1:
        return column
    if comm.sum(len(column.dictionary)) > MOST_SHARED_TEXTS:
        return None
    texts = comm.allgather_json(column.dictionary.to_pylist())
    shared = pc.unique(pa.array([text for some in texts for text in some], TEXT))
    table = backend.upload(unwrap(pc.index_in(column.dictionary, shared)))
    return Vector.of_text(table[column.values], shared, backend)


def agreed_columns(
    columns: Mapping[str, Parts], rows: int, comm: Comm, backend: Backend
) -> dict[str, AnyArray]:
    """Each column as one array, with the same names and types on all ranks. Collective.

    A column that this rank lacks is null. A part without values has no say in the type, unless all are so.
    A column stays on the device if all its parts are there, and have one type.
    """
    with comm.gathering() as told:
        parts = {name: [normalised(part) for part in some] for name, some in columns.items()}
        mine = told.own = {}
        for name, some in parts.items():
            if (length := sum(map(len, some))) != rows:
                raise InputError(f"there are {length:,} values of {name!r} for {rows:,} rows")
            votes = dict.fromkeys((part.type, part.null_count < len(part)) for part in some)
            mine[name] = [(type_to_text(kind), filled) for kind, filled in votes]
    everyones, kinds = told.all, {}
    with comm.alike():
        for name in dict.fromkeys(name for theirs in everyones for name in theirs):
            cast = [vote for theirs in everyones for vote in theirs.get(name, ())]
            texts = [text for text, filled in cast if filled] or [text for text, _ in cast]
            kinds[name] = common_type(name, list(map(type_from_text, texts)))
            parts.setdefault(name, [pa.nulls(rows)])

    def on_device(name: str, comm: Comm) -> Vector | None:
        there = [isinstance(part, Vector) and part.type == kinds[name] for part in parts[name] if len(part)]
        somewhere, not_all = comm.sums([any(there), not all(there)])
        return _on_device(parts[name], kinds[name], comm, backend) if somewhere and not not_all else None

    works = [functools.partial(on_device, name) for name in kinds if backend.on_device]
    agreed = dict(zip(kinds, in_lockstep(works, comm, backend), strict=False))

    def joined(name: str) -> AnyArray:
        some = parts.pop(name)
        return joined_as(name, some, kinds[name]) if agreed.get(name) is None else agreed[name]

    with comm.agreed():
        return dict(
            zip(kinds, each(joined, kinds, backend.array_threads if rows > backend.block else 1), strict=True)
        )
