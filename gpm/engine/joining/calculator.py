"""Evaluates formulas for all tokens of a batch, where the batch is, in the logic of three values."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.rounding import find_minuends
from gpm.engine.joining.keys import floats_of_keys, keys_of_floats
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
    values: Array  # one for each token, or one for all
    unknown: Array  # bool, for each token


class Calculator:
    def __init__(self, backend: Backend, tokens: int, keys: Callable[[Field], Array]) -> None:
        self._backend, self._xp, self._keys = backend, backend.xp, keys
        self._nothing = backend.xp.zeros(tokens, np.bool_)

    def passing(self, formula: Term) -> Array:
        with np.errstate(all="ignore"):
            values, unknown = self._value(formula)
        return (values != 0) & ~unknown

    def keys(self, term: Term, floats: bool) -> Value:
        with np.errstate(all="ignore"):
            values, unknown = self._value(term)
        values = self._xp.broadcast_to(values, unknown.shape)
        return Value(keys_of_floats(values) if floats else values.astype(np.int64), unknown)

    def _value(self, term: Term) -> Value:
        xp, nothing = self._xp, self._nothing
        if isinstance(term, Field):
            return Value(floats_of_keys(self._keys(term)) if is_float(term) else self._keys(term), nothing)
        if isinstance(term, Number):
            value = xp.full(1, term.value or 0, np.float64 if is_float(term) else np.int64)
            return Value(value, ~nothing if term.value is None else nothing)
        assert isinstance(term, Formula)
        if isinstance(term.operands[-1], Members):
            return self._among(self._value(term.operands[0]), term.operands[-1])
        if term.operator in ("NEXT", "UNROUNDED", "MINUEND"):
            return Value(self._bound(term), nothing)
        operands = [self._value(operand) for operand in term.operands]
        first, last = operands[0], operands[-1]
        if term.operator == "UNLESS":
            return Value(first.values, last.values != 0)
        if term.operator == "IS NULL":
            return Value(first.unknown, nothing)
        if term.operator == "NOT":
            return Value(first.values == 0, first.unknown)
        if term.operator == SINGLE:
            return Value(first.values.astype(np.float32).astype(np.float64), first.unknown)
        unknown = functools.reduce(operator.or_, (operand.unknown for operand in operands))
        if term.operator in ("AND", "OR"):
            decisive = term.operator == "OR"  # one operand with this value settles it, whatever is unknown
            settled = functools.reduce(operator.or_, (((v != 0) == decisive) & ~u for v, u in operands))
            return Value(settled == decisive, unknown & ~settled)
        values = _OPERATORS[term.operator](first.values, last.values)
        return Value(values, unknown | xp.isnan(values) if is_float(term) else unknown)

    def _among(self, subject: Value, members: Members) -> Value:
        if len(members.values) == 0:
            return Value(self._nothing, ~self._nothing if members.has_null else subject.unknown)
        if members not in _uploaded:
            _uploaded[members] = self._backend.upload(members.values)
        items = _uploaded[members]
        found = items[self._xp.searchsorted(items[:-1], subject.values)] == subject.values
        return Value(found, subject.unknown | ~found if members.has_null else subject.unknown)

    def _bound(self, formula: Formula) -> Array:
        """The operators of windows.py, which never meet a null."""
        xp, (*terms, last) = self._xp, formula.operands
        assert isinstance(last, Number) and last.value is not None
        side, operands = int(last.value), [self._value(term).values.astype(np.float64) for term in terms]
        if formula.operator == "NEXT":
            return xp.nextafter(operands[0], side * np.inf)
        if formula.operator == "UNROUNDED":
            return side * self._greatest_unrounded(side * operands[0])
        out = xp.empty(max(map(len, operands)) if len(self._nothing) else 0, np.float64)
        self._backend.launch(find_minuends, len(out), *operands, side, out, cost=8)
        return out

    def _greatest_unrounded(self, limits: Array) -> Array:
        """That is halfway between two floats of 32 bits, or just below if a tie rounds up."""
        xp, singles = self._xp, limits.astype(np.float32)
        singles = xp.where(singles > limits, xp.nextafter(singles, np.float32(-np.inf)), singles)
        halfway = (singles.astype(np.float64) + xp.nextafter(singles, np.float32(np.inf))) / 2
        return xp.where(halfway.astype(np.float32) <= singles, halfway, xp.nextafter(halfway, -np.inf))
