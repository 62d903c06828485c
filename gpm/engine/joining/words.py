"""Attributes as the int64 words that tables and tokens hold, and formulas over a batch of those."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.joining import LARGEST
from gpm.engine.attributes.columns import TEXT, flags_of
from gpm.engine.attributes.filters import Filters
from gpm.partition.loading.columns import Serials
from gpm.pattern.conditions import Attribute, Expression
from gpm.pattern.plans.joining.rules import Field, Number, Term, Word, is_float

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


def _flipped(words: Array) -> Array:
    """Between the bits of floats and integers that sort as they do, either way."""
    return words ^ (words >> 63 & LARGEST)


def words_of_floats(floats: Array) -> Array:
    return _flipped((floats.astype(np.float64) + 0.0).view(np.int64))  # the sum turns -0 into 0


class WordColumn(NamedTuple):
    values: np.ndarray  # for this rank's vertices or edges; anything where they are null
    low: int  # over all ranks
    high: int
    has_nulls: bool


def is_plain(word: Word) -> bool:
    """It holds none of a query's constants, and so may serve later queries."""
    return all(isinstance(one, Attribute) for one in (word.expression, *(peer for _, peer in word.peers)))


class Words:
    """Collective. `kept` lasts as long as the graph."""

    def __init__(self, filters: Filters, kept: dict[Any, WordColumn]) -> None:
        self._filters, self._comm, self._kept = filters, filters.comm, kept
        self._own: dict[Any, WordColumn] = {}
        self._numbered = functools.cache(self._number_texts)

    def column(self, owner: str, word: Word) -> WordColumn:
        key, found = (owner, word, self._filters.unit), self._kept if is_plain(word) else self._own
        if key not in found:
            values = self._filters.evaluators[owner].values(word.expression)
            words = self._encoded(owner, word, values)
            own = [int(words.min()), int(words.max())] if len(words) else []
            ends = [end for some in self._comm.allgather_json(own) for end in some] or [0]
            found[key] = WordColumn(words, min(ends), max(ends), self._comm.any(values.null_count > 0))
        return found[key]

    def _encoded(self, owner: str, word: Word, values: pa.Array) -> np.ndarray:
        if word.form == "null":
            return flags_of(values.is_null()).astype(np.int64)
        if word.form == "text":
            return self._numbered(word.peers)[word.peers.index((owner, word.expression))]
        values = values.cast(pa.float64() if word.form == "float" else pa.int64(), safe=False)
        if values.null_count:  # by a value that is there, so that the column's range stays as it is
            values = values.fill_null(pc.min(values).as_py() or 0)
        return words_of_floats(values.to_numpy()) if word.form == "float" else values.to_numpy()

    def _number_texts(self, peers: tuple[tuple[str, Expression], ...]) -> list[np.ndarray]:
        texts = [self._filters.evaluators[owner].values(one).cast(TEXT).fill_null("") for owner, one in peers]
        return [column.to_numpy().astype(np.int64) for column in Serials(texts, self._comm, 1).columns]


class Value(NamedTuple):
    values: Array
    unknown: Array  # bool


class Calculator:
    """Evaluates formulas for all tokens of a batch, where the batch is, in the logic of three values."""

    def __init__(self, xp: Any, tokens: int, words: Callable[[Field], Array]) -> None:
        self._xp, self._words, self._nothing = xp, words, xp.zeros(tokens, np.bool_)

    def passing(self, formula: Term) -> Array:
        values, unknown = self._value(formula)
        return (values != 0) & ~unknown

    def words(self, term: Term, floats: bool) -> Value:
        values, unknown = self._value(term)
        return Value(words_of_floats(values) if floats else values.astype(np.int64), unknown)

    def _value(self, term: Term) -> Value:
        xp, nothing = self._xp, self._nothing
        if isinstance(term, Field):
            words = self._words(term)
            return Value(_flipped(words).view(np.float64) if is_float(term) else words, nothing)
        if isinstance(term, Number):
            values = xp.full(len(nothing), term.value or 0, np.float64 if is_float(term) else np.int64)
            return Value(values, ~nothing if term.value is None else nothing)
        operands = [self._value(operand) for operand in term.operands]
        first, last = operands[0], operands[-1]
        if term.operator == "UNLESS":
            return Value(first.values, last.values != 0)
        if term.operator == "IS NULL":
            return Value(first.unknown, nothing)
        if term.operator == "NOT":
            return Value(first.values == 0, first.unknown)
        unknown = functools.reduce(operator.or_, (operand.unknown for operand in operands))
        if term.operator in ("AND", "OR"):
            decisive = term.operator == "OR"  # one operand with this value settles it, whatever is unknown
            settled = functools.reduce(operator.or_, (((v != 0) == decisive) & ~u for v, u in operands))
            return Value(settled == decisive, unknown & ~settled)
        with np.errstate(all="ignore"):
            values = _OPERATORS[term.operator](first.values, last.values)
        return Value(values, unknown | xp.isnan(values) if is_float(term) else unknown)
