"""Evaluates expressions of one element for all of this rank's vertices or edges, on the back end's arrays.

Text is tested once for each entry of its dictionary. What arrays of 64 bits cannot do goes to Arrow on the
host: a test of two columns of text, or a number that could outgrow them.
"""

import contextlib
import functools
import operator
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.threads import blocks, each
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes import scaled
from gpm.engine.attributes.calculator import Calculator, Value
from gpm.engine.attributes.columns import Columns
from gpm.engine.attributes.evaluator import Evaluator, Form
from gpm.engine.attributes.terms import Terms
from gpm.language.expressions import Attribute, Element, Expression, Operation, ValueList, leaves
from gpm.language.types import EXACT, Type
from gpm.partition.arrays.basics import gather
from gpm.partition.arrays.vectors import AnyArray, Vector, flags_of, vector_of
from gpm.planner.joins.rules import Field, Key, Term, fields_of, is_float

BLOCKS_PER_STEP = 4  # a term is mostly one pass, which leaves little to keep in cache
LONGEST_SEARCHED_LIST = 1 << 10  # on the CPU, Arrow's hash table is quicker for more
_NUMERIC = {Type.BOOLEAN, Type.FLOAT, *EXACT}


class _NeedsArrow(Exception):
    pass


def flags_by_code(passing: np.ndarray, codes: Array, columns: Columns) -> Array:
    """`passing[codes]`. A comparison is quicker than a look-up, and mostly one value passes."""
    if len(found := np.flatnonzero(passing).tolist()) == 1:
        return codes == found[0]
    return gather(columns.backend.upload(passing), codes, columns.backend)


class Elements(Terms):
    """The vertices or the edges, in one query. An expression must be bound. No method communicates."""

    def __init__(self, columns: Columns, owner: str) -> None:
        self.arrow = Evaluator(columns, owner)
        super().__init__(lambda attribute: columns.facts(owner, attribute.name), self.arrow)
        self._columns, self._owner, self._backend = columns, owner, columns.backend
        self._tested_before = frozenset(columns.tested)

    def passing(self, conditions: list[Expression]) -> Array:
        """bool: where all are true. It may be the column itself, so do not change it."""
        return functools.reduce(operator.and_, map(self._true, conditions))

    def values(self, expression: Expression, form: Form = None) -> AnyArray:
        """Of anything but text. Numbers beyond 64 bits are Arrow's."""
        with contextlib.suppress(_NeedsArrow):
            term, fields = self._lowered(expression, form)
            if isinstance(term, Field):
                return fields[term]
            kind = np.float64 if form is float else np.bool_ if form is None else np.int64
            values, unknown = self._in_blocks(
                fields, lambda calculator: calculator.value(term), kind, np.bool_
            )
            return Vector.of_numbers(values, self._backend, ~unknown if unknown.any() else None)
        found = self.arrow.values(expression, form)
        found = found.cast(pa.bool_()) if pa.types.is_null(found.type) else found
        return found if scaled.is_wide(found) else vector_of(found, self._backend)

    def _true(self, condition: Expression) -> Array:
        with contextlib.suppress(_NeedsArrow):
            if (name := self._only_text(condition)) is not None:
                table, codes = self._by_entry(condition, name)
                return flags_by_code(flags_of(table.fill_null(False)), codes, self._columns)
            term, fields = self._lowered(condition, None)
            return self._in_blocks(fields, lambda calculator: [calculator.passing(term)], np.bool_)[0]
        return self._backend.upload(flags_of(self.arrow.values(condition).cast(pa.bool_()).fill_null(False)))

    def _in_blocks(
        self, fields: dict[Field, Vector], work: Callable[..., Array], *kinds: type
    ) -> list[Array]:
        """The columns that `work(calculator)` gives. One that is None is all 0."""
        backend, length = self._backend, self._columns.length(self._owner)

        def calculated(block: slice) -> Array:
            def value_of(field: Field) -> Value:
                values, valid = fields[field].values, fields[field].valid
                return Value(values[block], None if valid is None else ~valid[block])

            return work(Calculator(backend, block.stop - block.start, value_of))

        if length <= backend.block:
            return [
                backend.xp.zeros(length, kind) if found is None else found.astype(kind, copy=False)
                for found, kind in zip(calculated(slice(0, length)), kinds, strict=True)
            ]
        columns = [backend.xp.empty(length, kind) for kind in kinds]

        def fill(block: slice) -> None:
            for column, found in zip(columns, calculated(block), strict=True):
                column[block] = 0 if found is None else found

        each(fill, blocks(length, BLOCKS_PER_STEP * backend.block), backend.array_threads)
        return columns

    # From expressions to terms

    def _lowered(self, expression: Expression, form: Form) -> tuple[Term, dict[Field, Vector]]:
        if form is None:
            term = self._term(expression, strict=False)
        else:
            term = (
                self._scaled(expression, False, form)
                if isinstance(form, int)
                else self._float(expression, False)
            )
        if not isinstance(term, Field) and self._range_of(term) is None:
            raise _NeedsArrow
        return term, {field: self._vector(field) for field in fields_of(term)}

    def _only_text(self, expression: Expression) -> str | None:
        """The column, if it names only one and that is text."""
        named = {leaf for leaf in leaves(expression) if isinstance(leaf, Attribute | Element)}
        only = named.pop() if len(named) == 1 else None
        return only.name if isinstance(only, Attribute) and self._facts_of(only).type is Type.TEXT else None

    def _is_field(self, expression: Operation) -> bool:
        first, last = expression.operands[0], expression.operands[-1]
        if self._only_text(expression) or (expression.operator == "IS NULL" and isinstance(first, Attribute)):
            return True
        if (
            isinstance(last, ValueList)
            and len(last.values) > LONGEST_SEARCHED_LIST
            and not self._backend.on_device
        ):
            raise _NeedsArrow
        values = (one for one in expression.operands if not isinstance(one, ValueList))
        if not set(map(self._type_of, values)) <= _NUMERIC:
            raise _NeedsArrow
        return False

    def _field(self, expression: Expression, key: Key, strict: bool) -> Term:
        return Field(0, key)

    def _by_order(self, comparison: Operation, strict: bool, scale: int | None) -> Term:
        raise _NeedsArrow

    def range_of_field(self, field: Field) -> tuple[float, float]:
        attribute, _, scale, _ = field.key
        if scale is None:  # a truth
            return 0, 1
        assert isinstance(attribute, Attribute)
        self._numbers(attribute)
        low, high = self._columns.extremes(self._owner, attribute.name) or (0, 0)
        factor = 10 ** (scale - self._facts_of(attribute).scale)
        return low * factor, max(high, 1) * factor

    # The fields' values

    def _numbers(self, attribute: Expression) -> Vector:
        numeric = isinstance(attribute, Attribute) and self._facts_of(attribute).type in _NUMERIC
        if not numeric or (numbers := self._columns.numbers(self._owner, attribute.name)) is None:  # type: ignore
            raise _NeedsArrow
        return numbers

    def _by_entry(self, condition: Expression, name: str) -> tuple[pa.Array, Array]:
        """Its value for each entry of a column's dictionary, and each row's entry."""
        columns, owner = self._columns, self._owner
        columns.tested.add((owner, name))
        # On the CPU, making the dictionary takes longer than one test does.
        pays = self._backend.on_device or (owner, name) in self._tested_before
        if not (columns.facts(owner, name).is_coded and pays):
            raise _NeedsArrow
        coded = columns.coded(owner, name)
        return Evaluator(columns, owner, coded.dictionary).values(condition).cast(pa.bool_()), coded.values

    def _vector(self, field: Field) -> Vector:
        backend, (expression, _, scale, _) = self._backend, field.key
        if (name := self._only_text(expression)) is not None:
            table, codes = self._by_entry(expression, name)
            return vector_of(table, backend).take(codes)
        if isinstance(expression, Operation):  # IS NULL
            numbers = self._numbers(expression.operands[0])
            nulls = backend.xp.zeros(len(numbers), np.bool_) if numbers.valid is None else ~numbers.valid
            return Vector.of_numbers(nulls, backend)
        numbers = self._numbers(expression)
        assert isinstance(expression, Attribute)
        values, facts = numbers.values, self._facts_of(expression)
        if is_float(field) and facts.type is not Type.FLOAT:
            most = max(map(abs, self._columns.extremes(self._owner, expression.name)), default=0)
            if facts.scale and (facts.scale > scaled.EXACT_POWERS or most > scaled.EXACT_INTEGERS):
                raise _NeedsArrow
            values = values / 10.0**facts.scale
        elif scale is not None and scale > facts.scale:
            if self._range_of(field) is None:
                raise _NeedsArrow
            values = values * 10 ** (scale - facts.scale)
        return Vector.of_numbers(values, backend, numbers.valid)
