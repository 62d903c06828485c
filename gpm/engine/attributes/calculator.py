"""Evaluates terms for many rows or tokens at once, where those are, in the logic of three values."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.rounding import find_minuends
from gpm.engine.attributes.singles import greatest_unrounded, rounded
from gpm.language.expressions import SINGLE
from gpm.planner.joins.rules import Field, Formula, Members, Number, Term, is_float

_OPERATORS = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
}
_uploaded = WeakKeyDictionary[Members, Array]()


class Value(NamedTuple):
    """Either part may be a NumPy scalar, which holds for all rows."""

    values: Array
    unknown: Array | None = None  # bool; None if all are known


def _either(*flags: Array | None) -> Array | None:
    given = [one for one in flags if one is not None]
    return functools.reduce(operator.or_, given) if given else None


def _where(value: Value, truth: bool) -> Array:
    """Where it is known to be true, or to be false."""
    values, unknown = value
    flags = values if truth and values.dtype == np.bool_ else values != 0 if truth else values == 0
    return flags if unknown is None else flags & ~unknown


class Calculator:
    def __init__(self, backend: Backend, rows: int, fields: Callable[[Field], Value]) -> None:
        self._backend, self._xp, self._rows, self._value_of = backend, backend.xp, rows, fields

    def passing(self, formula: Term) -> Array:
        with np.errstate(all="ignore"):
            return self._for_all(_where(self._value(formula), True))

    def value(self, term: Term) -> Value:
        """With an array for each part that it has."""
        with np.errstate(all="ignore"):
            values, unknown = self._value(term)
        return Value(self._for_all(values), None if unknown is None else self._for_all(unknown))

    def _for_all(self, values: Array) -> Array:
        if values.shape == (self._rows,):
            return values
        return self._xp.broadcast_to(self._xp.asarray(values), (self._rows,)).copy()

    def _value(self, term: Term) -> Value:
        if isinstance(term, Field):
            return self._value_of(term)
        if isinstance(term, Number):
            value = (np.float64 if is_float(term) else np.int64)(term.value or 0)
            return Value(value, np.True_ if term.value is None else None)
        assert isinstance(term, Formula)
        if isinstance(term.operands[-1], Members):
            return self._among(self._value(term.operands[0]), term.operands[-1])
        if term.operator in ("NEXT", "UNROUNDED", "MINUEND"):
            return Value(self._bound(term))
        operands = [self._value(operand) for operand in term.operands]
        first, last = operands[0], operands[-1]
        if term.operator == "UNLESS":
            return Value(first.values, last.values != 0)
        if term.operator == "IS NULL":
            return Value(np.False_ if first.unknown is None else first.unknown)
        if term.operator == "NOT":
            return Value(first.values == 0, first.unknown)
        if term.operator == SINGLE:
            return Value(rounded(first.values, self._backend), first.unknown)
        unknown = _either(*(operand.unknown for operand in operands))
        if term.operator in ("AND", "OR"):
            decisive = term.operator == "OR"  # one operand with this value settles it, whatever is unknown
            settled = functools.reduce(operator.or_, (_where(operand, decisive) for operand in operands))
            return Value(settled if decisive else ~settled, None if unknown is None else unknown & ~settled)
        values = _OPERATORS[term.operator](first.values, last.values)
        return Value(values, _either(unknown, values != values) if is_float(term) else unknown)

    def _among(self, subject: Value, members: Members) -> Value:
        if len(members.values) == 0:
            return Value(np.False_, np.True_ if members.has_null else subject.unknown)
        if members not in _uploaded:
            _uploaded[members] = self._backend.upload(members.values)
        items, values = _uploaded[members], self._for_all(subject.values)
        found = items[self._xp.searchsorted(items[:-1], values.astype(items.dtype, copy=False))] == values
        return Value(found, _either(subject.unknown, ~found if members.has_null else None))

    def _bound(self, formula: Formula) -> Array:
        """The operators of windows.py, which never meet a null."""
        xp, (*terms, last) = self._xp, formula.operands
        assert isinstance(last, Number) and last.value is not None
        side, operands = int(last.value), [self._value(term).values.astype(np.float64) for term in terms]
        operands = [one if one.ndim else xp.full(1, one) for one in operands]
        if formula.operator == "NEXT":
            return xp.nextafter(operands[0], side * np.inf)
        if formula.operator == "UNROUNDED":
            return side * greatest_unrounded(side * operands[0], self._backend)
        out = xp.empty(max(map(len, operands)) if self._rows else 0, np.float64)
        self._backend.launch(find_minuends, len(out), *operands, side, out, cost=8)
        return out
