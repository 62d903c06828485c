"""Evaluates conditions on one element, for all of this rank's vertices or edges at once, by Arrow.

Times and durations are integers here: *ticks* of one unit, which a query chooses to suit all its columns.
"""

import datetime
import difflib
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.errors import PatternError
from gpm.partition.attributes import Attributes
from gpm.partition.dataset import Dataset, rows_of
from gpm.partition.loading.sorting import blocks, each
from gpm.pattern.conditions import COMPARISONS, Attribute, Conditions, Constant, Expression, Operation, leaves
from gpm.pattern.syntax import shown
from gpm.pattern.types import Type, described, type_of

VERTEX, EDGE = "vertex", "edge"
EPOCH, MICROSECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)
TEXT = pa.large_string()
SAMPLED_TEXTS, REPEATS_WORTH_ENCODING = 4096, 4
ROWS_PER_THREAD = 1 << 20
SPARSE = 32  # booleans for each that is true

_TYPES = (
    (pa.types.is_null, Type.NULL),
    (pa.types.is_boolean, Type.BOOLEAN),
    (pa.types.is_signed_integer, Type.INTEGER),
    (pa.types.is_floating, Type.FLOAT),
    (pa.types.is_large_string, Type.TEXT),
    (pa.types.is_string, Type.TEXT),
    (pa.types.is_date, Type.TIME),
    (pa.types.is_timestamp, Type.TIME),
    (pa.types.is_duration, Type.DURATION),
)
_FUNCTIONS = {
    "=": "equal",
    "<>": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "+": "add_checked",
    "-": "subtract_checked",
    "*": "multiply_checked",
    "AND": "and_kleene",
    "OR": "or_kleene",
}
_TEXT_TESTS = {
    "STARTS WITH": (pc.starts_with, str.startswith),
    "ENDS WITH": (pc.ends_with, str.endswith),
    "CONTAINS": (pc.match_substring, str.__contains__),
}
_UNKNOWN = pa.scalar(None, pa.bool_())


def _merged_rows(dataset: Dataset) -> Attributes:
    """Of a graph that kept no rows: one for each arc."""
    partition = dataset.partition
    offsets, neighbours, codes = partition.rows
    rows = rows_of(offsets, slice(0, partition.slots))
    slots = np.flatnonzero(rows < neighbours)
    pairs, arcs = dataset.expand_arcs(codes[slots] if len(codes) else np.zeros(len(slots), np.int32))
    low, high = (partition.addresses[end[slots[pairs]]] >> POSITION_SHIFT for end in (rows, neighbours))
    inward, labels = dataset.arcs[arcs, 0] < 0, dataset.arcs[arcs, 1].astype(np.int32)
    return Attributes({}, {}, np.where(inward, high, low), np.where(inward, low, high), labels)


class Encoded(NamedTuple):
    values: pa.Array
    codes: np.ndarray


class Columns:
    """One graph's attributes, and what is worth keeping of them between queries."""

    def __init__(self, dataset: Dataset, threads: int = 1) -> None:
        self.dataset, self.comm, self.threads = dataset, dataset.comm, threads
        self._usable: dict[tuple[str, str, str], pa.Array] = {}
        self.encoded = functools.cache(self._encoded)

    @functools.cached_property
    def rows(self) -> Attributes:
        return self.dataset.attributes or _merged_rows(self.dataset)

    @functools.cached_property
    def first_row(self) -> int:
        """The number of this rank's first edge. Collective at first use."""
        return int(self.comm.allgather(np.array([len(self.rows.sources)], np.int64))[: self.comm.rank].sum())

    @functools.cached_property
    def has_loops(self) -> bool:
        """Among this rank's rows."""
        return bool((self.rows.sources == self.rows.targets).any())

    def length(self, owner: str) -> int:
        return len(self.dataset.directory.ids) if owner == VERTEX else len(self.rows.sources)

    def _kept(self, owner: str) -> dict[str, pa.Array]:
        attributes = self.dataset.attributes
        if owner == EDGE:
            return attributes.edge_columns if attributes else {}
        return {**(attributes.vertex_columns if attributes else {}), "id": self.dataset.directory.ids}

    def column(self, owner: str, name: str) -> pa.Array:
        kept = self._kept(owner)
        if name in kept:
            return kept[name]
        other, unkept = EDGE if owner == VERTEX else VERTEX, self.dataset.unkept_columns
        nearest = difflib.get_close_matches(name, [*kept, *unkept]) or [*kept, *unkept][:8]
        if name in self._kept(other):
            advice = f"that is an attribute of each {other}"
        elif name in unkept or (self.dataset.attributes is None and not unkept):
            advice = "to keep columns, load the graph with attributes=True"
        else:
            advice = f"nearest: {', '.join(map(shown, nearest))}" if nearest else "it has none"
        raise PatternError(f"the graph has no {owner} attribute {shown(name)} ({advice})")

    def type_of(self, owner: str, name: str) -> Type:
        kind = self.column(owner, name).type
        return next((found for test, found in _TYPES if test(kind)), Type.OTHER)

    def is_in_nanoseconds(self, name: str) -> bool:
        columns = [kept[name] for kept in map(self._kept, (VERTEX, EDGE)) if name in kept]
        return any(getattr(column.type, "unit", "") == "ns" for column in columns)

    def usable(self, owner: str, name: str, unit: str) -> pa.Array:
        """With ticks for times, and null for NaN."""
        if (owner, name, unit) not in self._usable:
            column, its_type = self.column(owner, name), self.type_of(owner, name)
            if its_type is Type.TIME:
                column = column.cast(pa.timestamp(unit, getattr(column.type, "tz", None))).view(pa.int64())
            elif its_type is Type.DURATION:
                column = column.cast(pa.duration(unit)).view(pa.int64())
            self._usable[owner, name, unit] = _without_nan(column) if its_type is Type.FLOAT else column
        return self._usable[owner, name, unit]

    def _encoded(self, owner: str, name: str) -> Encoded | None:
        """A column of text that repeats itself. Testing its few different values is many times faster."""
        column = self.column(owner, name)
        start = column[:SAMPLED_TEXTS]
        if self.type_of(owner, name) is not Type.TEXT or len(start.unique()) * REPEATS_WORTH_ENCODING > len(
            start
        ):
            return None
        encoded = column.dictionary_encode(null_encoding="encode")
        codes = encoded.indices.to_numpy().astype(np.min_scalar_type(len(encoded.dictionary)))
        return Encoded(encoded.dictionary, codes)


def flags_of(passing: pa.Array) -> np.ndarray:
    """Of booleans without nulls. NumPy unpacks bits ten times as fast as Arrow does."""
    bits = np.frombuffer(passing.buffers()[1] or b"", np.uint8)
    flags = np.unpackbits(bits, count=passing.offset + len(passing), bitorder="little")
    return flags[passing.offset :].view(np.bool_)


def indices_of(passing: pa.Array) -> np.ndarray:
    """Of those that are true. Where they are few, only the bytes that have one are unpacked."""
    if passing.true_count * SPARSE >= len(passing):
        return np.flatnonzero(flags_of(passing))
    bits = np.frombuffer(passing.buffers()[1], np.uint8)
    used = np.flatnonzero(bits != 0)
    found = np.flatnonzero(np.unpackbits(bits[used], bitorder="little").view(np.bool_))
    indices = used[found >> 3] * 8 + (found & 7) - passing.offset
    return indices[slice(*np.searchsorted(indices, [0, len(passing)]))]


def booleans_of(flags: np.ndarray, codes: np.ndarray) -> pa.Array:
    """`flags[codes]`. A comparison is quicker than a look-up, and mostly one value passes."""
    passing = np.flatnonzero(flags).tolist()
    chosen = codes == passing[0] if len(passing) == 1 else flags[codes]
    bits = pa.py_buffer(np.packbits(chosen, bitorder="little"))
    return pa.Array.from_buffers(pa.bool_(), len(codes), [None, bits])


def _without_nan(values: Any) -> Any:
    nan = pc.is_nan(values)
    if isinstance(values, pa.Scalar):
        return pa.scalar(None, pa.float64()) if nan.as_py() else values
    return pc.if_else(nan, None, values) if nan.true_count else values


def _compared(function: str, values: list[Any], threads: int) -> Any:
    """Arrow uses one thread, so each is given a piece of long arrays."""
    length = max(0 if isinstance(value, pa.Scalar) else len(value) for value in values)
    if threads == 1 or length <= ROWS_PER_THREAD:
        return pc.call_function(function, values)

    def piece(block: slice) -> pa.Array:
        return pc.call_function(
            function, [one if isinstance(one, pa.Scalar) else one[block] for one in values]
        )

    return pa.concat_arrays(each(piece, blocks(length, ROWS_PER_THREAD), threads))


class Evaluator:
    """For the vertices or the edges. An expression must pass `type_of`, and name at most one element."""

    def __init__(self, columns: Columns, owner: str, unit: str, only: pa.Array | None = None) -> None:
        """`only` stands in for the one column that expressions name."""
        self.columns, self.owner, self.unit, self._only = columns, owner, unit, only

    def type_of(self, expression: Expression) -> Type:
        return type_of(expression, lambda attribute: self.columns.type_of(self.owner, attribute.name))

    def values(self, expression: Expression) -> pa.Array:
        """Collective, as one rank alone may overflow."""
        with self.columns.comm.agreed():
            return self._for_all(expression)

    def constant(self, expression: Expression) -> Any:
        return self._checked(expression).as_py()

    def passing(self, conditions: Conditions) -> pa.Array:
        """Collective. Where all are true, without nulls."""
        in_order = sorted(conditions, key=repr)  # the same on every rank
        with self.columns.comm.agreed():
            return functools.reduce(pc.and_, map(self._true, in_order))

    def _true(self, condition: Expression) -> pa.Array:
        names = {leaf.name for leaf in leaves(condition) if isinstance(leaf, Attribute)}
        encoded = self.columns.encoded(self.owner, *names) if len(names) == 1 and self._only is None else None
        if encoded is not None:
            passing = Evaluator(self.columns, self.owner, self.unit, encoded.values)._true(condition)
            return booleans_of(flags_of(passing), encoded.codes)
        passing = self._for_all(condition).cast(pa.bool_())
        return passing.fill_null(False) if passing.null_count else passing

    def _for_all(self, expression: Expression) -> pa.Array:
        values = self._checked(expression)
        length = self.columns.length(self.owner) if self._only is None else len(self._only)
        return pa.repeat(values, length) if isinstance(values, pa.Scalar) else values

    def _checked(self, expression: Expression) -> Any:
        try:
            return self._value(expression)
        except (pa.ArrowInvalid, OverflowError) as error:
            raise PatternError(
                f"a value in {described(expression)} does not fit 64 bits ({error})"
            ) from error

    def _scalar(self, value: Any) -> pa.Scalar:
        if isinstance(value, datetime.datetime):
            value = value - EPOCH
        elif isinstance(value, datetime.date):
            value = value - EPOCH.date()
        if isinstance(value, datetime.timedelta):
            return pa.scalar(value // MICROSECOND * (1000 if self.unit == "ns" else 1), pa.int64())
        if isinstance(value, float) and math.isnan(value):
            return pa.scalar(None, pa.float64())
        return pa.scalar(value, TEXT if isinstance(value, str) else None)

    def _value(self, expression: Expression) -> Any:
        """An array, or a scalar."""
        if isinstance(expression, Constant):
            return self._scalar(expression.value)
        if isinstance(expression, Attribute):
            return (
                self.columns.usable(self.owner, expression.name, self.unit)
                if self._only is None
                else self._only
            )
        if not isinstance(expression, Operation):  # an element, which can only be compared with itself
            return pa.scalar(0)
        operator, operands = expression.operator, expression.operands
        if operator == "IN":
            return self._among(operands[0], operands[1:])
        values = [self._value(operand) for operand in operands]
        if operator == "IS NULL":
            return pc.is_null(values[0])
        if operator == "NOT":
            return pc.invert(values[0].cast(pa.bool_()))
        if operator in ("AND", "OR"):
            return functools.reduce(
                getattr(pc, _FUNCTIONS[operator]), (one.cast(pa.bool_()) for one in values)
            )
        if any(pa.types.is_null(value.type) for value in values):
            return pa.scalar(None)
        if operator in _TEXT_TESTS:
            return self._text_test(operator, *values)
        if operator == "+" and self.type_of(expression) is Type.TEXT:
            return pc.binary_join_element_wise(*(value.cast(TEXT) for value in values), pa.scalar("", TEXT))
        if any(pa.types.is_floating(value.type) for value in values):
            values = [value.cast(pa.float64(), safe=False) for value in values]
        if operator in COMPARISONS:
            return _compared(_FUNCTIONS[operator], values, self.columns.threads)
        result = pc.call_function(_FUNCTIONS[operator], values)
        return _without_nan(result) if pa.types.is_floating(result.type) else result

    def _among(self, subject: Expression, items: tuple[Expression, ...]) -> Any:
        """Constants of the subject's own type are looked up together, as a list may be long."""
        values, own_type = self._value(subject), self.type_of(subject)
        found, listed = [pa.scalar(False)], []
        for item in items:
            alike = isinstance(item, Constant) and self.type_of(item) is own_type
            if alike and own_type not in (Type.NULL, Type.FLOAT):
                listed.append(self._value(item).as_py())
            else:
                found.append(self._value(Operation("=", (subject, item))).cast(pa.bool_()))
        if listed:
            found.append(
                pc.if_else(pc.is_null(values), _UNKNOWN, pc.is_in(values, pa.array(listed, values.type)))
            )
        return functools.reduce(pc.or_kleene, found)

    def _text_test(self, operator: str, text: Any, part: Any) -> Any:
        for_all, for_one = _TEXT_TESTS[operator]
        if isinstance(part, pa.Scalar):
            return for_all(text, pattern=part.as_py()) if part.is_valid else _UNKNOWN
        texts = [text.as_py()] * len(part) if isinstance(text, pa.Scalar) else text.to_pylist()
        pairs = zip(texts, part.to_pylist(), strict=True)  # Arrow takes only one part for all rows
        return pa.array([None if None in pair else for_one(*pair) for pair in pairs], pa.bool_())
