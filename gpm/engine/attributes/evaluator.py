"""Evaluates expressions of one element on the host, by Arrow: constants, text, and numbers beyond 64 bits."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.backends.threads import blocks, each
from gpm.cuda_kernels.errors import PatternError
from gpm.engine.attributes import scaled
from gpm.engine.attributes.columns import Columns, without_nan
from gpm.engine.attributes.scaled import Values
from gpm.language.expressions import (
    ARITHMETIC,
    COMPARISONS,
    SINGLE,
    Attribute,
    Constant,
    Expression,
    Operation,
    ValueList,
    leaves,
)
from gpm.language.parameters import INTEGERS
from gpm.language.types import EXACT, Type, described, type_of
from gpm.partition.arrays.vectors import TEXT
from gpm.partition.loading.values import MOST_DIGITS

ROWS_PER_THREAD = 1 << 20

Form = int | type[float] | None  # values as integers at a scale, as floats, or as they are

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


def _compared(function: str, values: list[Values], threads: int) -> Values:
    """Arrow uses one thread, so each is given a part of long arrays."""
    length = max(0 if isinstance(value, pa.Scalar) else len(value) for value in values)
    if threads == 1 or length <= ROWS_PER_THREAD:
        return pc.call_function(function, values)

    def part(block: slice) -> pa.Array:
        return pc.call_function(
            function, [one if isinstance(one, pa.Scalar) else one[block] for one in values]
        )

    return pa.concat_arrays(each(part, blocks(length, ROWS_PER_THREAD), threads))


def _text_test(operator: str, text: Values, part: Values) -> Values:
    for_all, for_one = _TEXT_TESTS[operator]
    if isinstance(part, pa.Scalar):
        return for_all(text, pattern=part.as_py()) if part.is_valid else _UNKNOWN
    texts = [text.as_py()] * len(part) if isinstance(text, pa.Scalar) else text.to_pylist()
    pairs = zip(texts, part.to_pylist(), strict=True)  # Arrow takes only one part for all rows
    return pa.array([None if None in pair else for_one(*pair) for pair in pairs], pa.bool_())


def members_of(items: ValueList, its_type: Type, scale: int, wide: bool = False) -> pa.Array:
    """The items that a value of this type could equal, in the form that it has here."""
    if its_type is Type.FLOAT:
        return pa.array(np.array(items.present, np.float64) + 0.0)
    if its_type not in EXACT:
        return pa.array(items.present, TEXT if its_type is Type.TEXT else pa.bool_())
    if items.kinds <= {int, type(None)} and not (scale or wide):
        return pa.array(items.present, pa.int64())
    finite = (item for item in items.present if item not in (np.inf, -np.inf))
    exact = (scaled.exact_value(item) * 10**scale for item in finite)
    whole = [int(item) for item in exact if item.denominator == 1]
    if wide:
        return pa.array([item for item in whole if abs(item) < 10**MOST_DIGITS], pa.decimal256(MOST_DIGITS))
    return pa.array([item for item in whole if item in INTEGERS], pa.int64())


class Evaluator:
    """For the vertices or the edges. An expression must be bound, and name at most one element."""

    def __init__(self, columns: Columns, owner: str, only: pa.Array | None = None) -> None:
        """`only` stands in for the one column that expressions name."""
        self.columns, self.owner, self._only = columns, owner, only

    def type_of(self, expression: Expression) -> Type:
        return type_of(expression, lambda attribute: self.columns.facts(self.owner, attribute.name).type)

    def scale_of(self, expression: Expression) -> int:
        return scaled.scale_of(
            expression, lambda attribute: self.columns.facts(self.owner, attribute.name).scale
        )

    def values(self, expression: Expression, form: Form = None) -> pa.Array:
        with self._within_range(expression):
            values = self._in_form(expression, form)
        length = self.columns.length(self.owner) if self._only is None else len(self._only)
        return pa.repeat(values, length) if isinstance(values, pa.Scalar) else values

    def constant(self, expression: Expression, form: Form = None) -> Any:
        with self._within_range(expression):
            value = self._in_form(expression, form)
        return int(value.as_py()) if scaled.is_wide(value) else value.as_py()

    @contextlib.contextmanager
    def _within_range(self, expression: Expression) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowInvalid, OverflowError) as error:
            room = (
                "64 bits"
                if self._is_integer(expression)
                else f"64 bits, or the {MOST_DIGITS} digits of a decimal"
            )
            raise PatternError(f"a value in {described(expression)} does not fit {room} ({error})") from error

    def _is_integer(self, expression: Expression) -> bool:
        values = (leaf for leaf in leaves(expression) if not isinstance(leaf, ValueList))
        return all(self.type_of(leaf) is Type.INTEGER for leaf in values)

    def _in_form(self, expression: Expression, form: Form) -> Values:
        if form is None:
            return self._value(expression)
        return self._scaled(expression, form) if isinstance(form, int) else self._floats(expression)

    def _column(self, attribute: Attribute) -> pa.Array:
        return self.columns.usable(self.owner, attribute.name) if self._only is None else self._only

    def _scaled(self, expression: Expression, scale: int) -> Values:
        if isinstance(expression, Constant):
            return scaled.from_integer(int(scaled.exact_value(expression.value) * 10**scale))
        if isinstance(expression, Attribute):
            return scaled.shifted(self._column(expression), scale - self.scale_of(expression))
        assert isinstance(expression, Operation)
        function, (left, right) = _FUNCTIONS[expression.operator], expression.operands
        if self._is_integer(expression):  # whose overflow is an error
            return scaled.shifted(
                pc.call_function(function, [self._scaled(left, 0), self._scaled(right, 0)]), scale
            )
        own = self.scale_of(left)
        scales = (own, scale - own) if expression.operator == "*" else (scale, scale)
        return scaled.calculated(function, [*map(self._scaled, (left, right), scales)])

    def _floats(self, expression: Expression) -> Values:
        its_type = self.type_of(expression)
        if isinstance(expression, Constant):
            return pa.scalar(float(expression.value))  # type: ignore[arg-type]
        if isinstance(expression, Attribute) and its_type is Type.FLOAT:
            return self._column(expression)
        if not isinstance(expression, Operation) or its_type is Type.INTEGER:
            scale = self.scale_of(expression)
            return scaled.to_floats(self._scaled(expression, scale), scale)
        operands = list(map(self._floats, expression.operands))
        if expression.operator == SINGLE:
            return operands[0].cast(pa.float32(), safe=False).cast(pa.float64())
        return without_nan(pc.call_function(_FUNCTIONS[expression.operator], operands))

    def _value(self, expression: Expression) -> Values:
        its_type = self.type_of(expression)
        if its_type in (Type.NULL, Type.ELEMENT):  # an element can only be compared with itself
            return pa.scalar(None if its_type is Type.NULL else 0)
        if its_type in EXACT or its_type is Type.FLOAT:
            return self._in_form(expression, float if its_type is Type.FLOAT else self.scale_of(expression))
        if isinstance(expression, Constant):
            return pa.scalar(expression.value, TEXT if its_type is Type.TEXT else None)
        if isinstance(expression, Attribute):
            return self._column(expression)
        assert isinstance(expression, Operation)
        operator, operands = expression.operator, expression.operands
        if operator in COMPARISONS:
            return self._comparison(operator, operands)
        if isinstance(operands[-1], ValueList):
            return self._among(operands[0], operands[-1])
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
            return _UNKNOWN
        if operator in ARITHMETIC:
            return pc.binary_join_element_wise(*(value.cast(TEXT) for value in values), pa.scalar("", TEXT))
        return _text_test(operator, *values)

    def _comparison(self, operator: str, sides: tuple[Expression, ...]) -> Values:
        types = set(map(self.type_of, sides))
        if Type.NULL in types:
            return _UNKNOWN
        form = float if Type.FLOAT in types else max(map(self.scale_of, sides)) if types <= EXACT else None
        values = scaled.alike([self._in_form(side, form) for side in sides])
        return _compared(_FUNCTIONS[operator], values, self.columns.backend.threads)

    def _among(self, subject: Expression, items: ValueList) -> Values:
        """One look-up in a hash table, however long the list."""
        its_type, values = self.type_of(subject), self._value(subject)
        if not items.present or its_type is Type.NULL:
            return _UNKNOWN if items.values else pa.scalar(False)
        scale = self.scale_of(subject) if its_type in EXACT else 0
        members = members_of(items, its_type, scale, scaled.is_wide(values))
        values = pc.add(values, 0.0) if its_type is Type.FLOAT else values.cast(members.type)  # -0 is 0
        found = pc.is_in(values, members)
        return pc.if_else(pc.invert(found) if items.has_null else pc.is_null(values), _UNKNOWN, found)
