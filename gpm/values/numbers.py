"""Numbers as people write them: `1,234.50`, `1.234,50`, `$12`, `(12.00)`, `12.00-`, `+1 200 EUR`."""

import decimal
import functools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from gpm.partition.loading.values import MOST_DIGITS, decimal_type
from gpm.values.cells import bytes_in, matching, replaced, require, strings, tidied
from gpm.values.plain import EXPONENT, NOT_FINITE

POINT, COMMA = ".", ","
FLOAT_DIGITS = 15  # any number with so many survives as a float

_CURRENCIES = re.compile(
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|BGN|RUB|UAH|TRY"
    r"|BRL|MXN|ARS|CLP|COP|ZAR|NGN|KES|EGP|AED|SAR|ILS|THB|IDR|MYR|PHP|VND|TWD|BTC|ETH|USDT|kr\.?|Fr\.|Rs\.?|zł"
    "|Kč|Ft|円|元"
)
_MEASURES = re.compile(
    r"[mk]?g|lbs?|[mck]?m|mi|ft|m?[lL]|m?s|sec|min|h|days|[kM]?Wh?|[kKMGT]B|km/h|mph|°[CF]"
)
NO_CODE = re.compile("[-,'\u2212]")
_ADDRESS = re.compile(r"\d+(\.(1\d\d|2[0-4]\d|25[0-5]|0\d\d)){3}")
_AROUND_A_UNIT = " +-()"
_AROUND_DIGITS = re.compile(r"(\D*?)[.,]?\d(?:.*\d)?(\D*)")


def other_mark(mark: str) -> str:
    return COMMA if mark == POINT else POINT


def _is_currency(unit: str) -> bool:
    """Such as `€`, `US$` or `CHF`."""
    is_sign = unicodedata.category(unit[-1]) == "Sc" and re.fullmatch("[A-Z]{0,3}", unit[:-1]) is not None
    return is_sign or _CURRENCIES.fullmatch(unit) is not None


def units_in(cells: list[str], declared: bool) -> list[str]:
    """No unit, and then those that stand beside some cell's digits.

    `A12` and `5m` are codes more often than amounts, so a unit must be well known unless the column is
    `declared` to hold numbers.
    """
    units = {""}
    for cell in tidied(strings(cells)).to_pylist():
        if found := _AROUND_DIGITS.fullmatch(cell):
            before, after = (side.strip(_AROUND_A_UNIT) for side in found.groups())
            units.update(unit for unit in (before, after) if unit and _is_currency(unit))
            is_measure = _MEASURES.fullmatch(after) is not None
            if (is_measure and found[2].startswith(" ")) or (declared and (is_measure or after == "%")):
                units.add(after)
    return sorted(units)


@dataclass(frozen=True)
class Numbers:
    kind: str  # "int", "float" or "decimal"
    mark: str = POINT
    unit: str = ""  # any cell may have it
    declared: bool = False  # then `007` is 7, and `3.0` is an integer

    @functools.cached_property
    def pattern(self) -> str:
        mark, unit = re.escape(self.mark), re.escape(self.unit)
        groups = [rf"[1-9]\d{{0,2}}(?:[{sign}]\d{{3}})+" for sign in (other_mark(self.mark), " ", "'")]
        lakhs = [r"[1-9]\d?(?:,\d\d)+,\d{3}"] if self.mark == POINT else []
        whole = "|".join([r"\d+" if self.declared else r"0|[1-9]\d*", *groups, *lakhs])
        if self.kind == "int":
            digits = f"(?:{whole})" + (f"(?:{mark}0*)?" if self.declared else "")
        else:
            digits = rf"(?:(?:{whole})(?:{mark}\d{'*' if self.declared else '+'})?|{mark}\d+){EXPONENT}?"
        amount = f"(?:{unit} ?{digits}|{digits} ?{unit}|{digits})" if unit else digits
        forms = [f"(?:[-+] ?)?{amount}", f"{amount} ?-", rf"\( ?{amount} ?\)"]
        if unit:
            forms += [
                f"{unit} ?[-+] ?{digits}",
                rf"{unit} ?\({digits}\)",
                rf"(?:\({digits}\)|{digits}-) ?{unit}",
            ]
        return "|".join(forms + ([f"[-+]?(?:{NOT_FINITE})"] if self.kind == "float" else []))

    def read(self, cells: pa.Array) -> pa.Array:
        texts = tidied(cells)
        require(matching(texts, self.pattern))
        texts = self._plain(texts)
        if self.kind == "decimal":
            return _decimals(texts)
        if self.kind == "int":
            return (pc.replace_substring_regex(texts, r"\.0*$", "") if self.declared else texts).cast(
                pa.int64()
            )
        if not self.declared and (pc.max(pc.binary_length(texts)).as_py() or 0) > FLOAT_DIGITS:
            require(pc.invert(matching(texts, rf"-?\d{{{FLOAT_DIGITS + 1},}}")))
        return texts.cast(pa.float64())

    def _plain(self, texts: pa.Array) -> pa.Array:
        """As `-1234.5`. Each pass is made only if some cell needs it."""
        dropped = filter(None, (self.unit, other_mark(self.mark), " ", "'", "+", ")"))
        texts = replaced(texts, {**dict.fromkeys(dropped, ""), "(": "-"})
        texts = replaced(texts, {COMMA: POINT})
        if b"-" in bytes_in(texts) and pc.ends_with(texts, "-").true_count:
            texts = pc.replace_substring_regex(texts, "^(.*)-$", r"-\1")
        return texts


def _decimals(texts: pa.Array) -> pa.Array:
    """In the smallest type that holds them."""
    if b"e" in bytes_in(texts).lower():
        texts = strings([text and f"{decimal.Decimal(text):f}" for text in texts.to_pylist()])
    parts = pc.extract_regex(texts.drop_null(), r"^-?0*(?P<whole>\d*)\.?(?P<fraction>\d*)$").flatten()
    digits, scale = (pc.max(pc.binary_length(part)).as_py() or 0 for part in parts)
    if digits + scale > MOST_DIGITS:
        raise pa.ArrowInvalid("too many digits")
    return texts.cast(decimal_type(max(1, digits + scale), scale))


def code_among(cells: Iterable[str]) -> str | None:
    """A cell that shows whole numbers to be codes: all like `+4412`, `(12)` or `192.168.100.200`."""
    cells = [cell.strip() for cell in cells]
    if any(map(NO_CODE.search, cells)):
        return None
    if signed := [cell for cell in cells if cell.startswith("+")]:
        return signed[0]
    alike = len(set(map(len, cells))) == 1 and len(cells[0]) >= len("612 345 678")
    return (
        cells[0]
        if alike or all(map(_ADDRESS.fullmatch, cells)) or all(cell.startswith("(") for cell in cells)
        else None
    )
