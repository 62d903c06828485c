"""The styles in which programs write values. Arrow reads these directly, so they are tried first."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from gpm.values.cells import as_text, matching, require, strings, tidied

# No leading zero or plus sign, which mark codes and phone numbers; and no more digits than a float holds.
_DIGITS = r"(?:0|[1-9]\d*)"
_WHOLE = r"(?:0|[1-9]\d{0,14})"
EXPONENT = r"(?:[eE][-+]\d{1,3}|[eE]\d{1,2})"
NOT_FINITE = "inf|Inf|Infinity|nan|NaN"
_FRACTION = rf"(?:{_DIGITS}\.\d*|\.\d+){EXPONENT}?"
_TRUTHS = {"true": "false", "t": "f", "yes": "no", "y": "n", "1": "0"}


@dataclass(frozen=True)
class PlainIntegers:
    pattern = rf"-?{_DIGITS}"

    def read(self, cells: pa.Array) -> pa.Array:
        if pa.types.is_integer(cells.type):
            return cells
        numbers = cells.cast(pa.int64())
        require(pc.equal(numbers.cast(cells.type), cells))
        return numbers


@dataclass(frozen=True)
class PlainFloats:
    pattern = rf"-?(?:{_WHOLE}|{_FRACTION}|{_DIGITS}{EXPONENT}|{NOT_FINITE})"

    def read(self, cells: pa.Array) -> pa.Array:
        texts = as_text(cells)
        require(matching(texts, self.pattern))
        return texts.cast(pa.float64())


@dataclass(frozen=True)
class IsoTimes:
    kind: pa.DataType
    pattern = r"\d{4}-\d\d-\d\d.*"

    def read(self, cells: pa.Array) -> pa.Array:
        return as_text(cells).cast(self.kind)


@dataclass(frozen=True)
class Booleans:
    declared: bool = False  # then `yes`, `y`, `t` and `1` are true as well

    @property
    def pattern(self) -> str:
        return f"(?i:{'|'.join([*_TRUTHS, *_TRUTHS.values()] if self.declared else ['true', 'false'])})"

    def read(self, cells: pa.Array) -> pa.Array:
        words = pc.ascii_lower(tidied(cells))
        require(matching(words, self.pattern))
        truths = pc.is_in(words, strings([*_TRUTHS]).cast(words.type))
        return pc.if_else(words.is_valid(), truths, pa.nulls(len(words), pa.bool_()))
