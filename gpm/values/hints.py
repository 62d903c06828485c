"""What the user says about cells: `nulls`, `decimal` and `types`."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gpm.cuda_kernels.errors import InputError
from gpm.values.times import check_format

NUMBER_TYPES = ("int", "float", "decimal")
TYPES = (*NUMBER_TYPES, "bool", "text")
_ALIASES = {"integer": "int", "double": "float", "boolean": "bool", "str": "text", "string": "text"}


@dataclass(frozen=True)
class Hints:
    nulls: tuple[str, ...] = ()
    decimal: str | None = None
    types: Mapping[str, str] = field(default_factory=dict)  # by column: one of TYPES, or a time format
    optional: bool = False  # the input need not have all those columns

    def __bool__(self) -> bool:
        return bool(self.nulls or self.decimal or self.types)

    def type_of(self, column: str) -> str | None:
        """A name in another letter case will do, as it does in a pattern."""
        alike = (kind for name, kind in self.types.items() if name.casefold() == column.casefold())
        return self.types.get(column) or next(alike, None)

    def check(self, columns: Sequence[str]) -> None:
        for name in () if self.optional else self.types:
            if name.casefold() not in map(str.casefold, columns):
                nearest = difflib.get_close_matches(name, columns) or columns[:8]
                others = f"nearest: {', '.join(map(repr, nearest))}" if nearest else "the input has none"
                raise InputError(f"--type (types=) names {name!r}, which is no attribute ({others})")


def _type_named(given: Any) -> str:
    name = given.__name__ if isinstance(given, type) else given
    if isinstance(name, str) and "%" in name:
        check_format(name)
        return name
    name = _ALIASES.get(str(name).lower(), str(name).lower())
    if name not in TYPES:
        raise InputError(f"a type is {', '.join(TYPES)} or a time format such as %d/%m/%Y, not {given!r:.60}")
    return name


def hints_of(nulls: Any, decimal: Any, types: Any) -> Hints:
    words = [nulls] if isinstance(nulls, str) else () if nulls is None else nulls
    words = list(words) if isinstance(words, Iterable) and not isinstance(words, Mapping) else [None]
    if not all(type(word) in (int, float) or isinstance(word, str) for word in words):
        raise InputError(f"nulls must be a list of words, not {nulls!r:.60}")
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark is '.' or ',', not {decimal!r:.60}")
    if not isinstance(types, Mapping | None):
        raise InputError(f"types must map the names of columns to types, not {types!r:.60}")
    named = {str(name): _type_named(kind) for name, kind in (types or {}).items()}
    return Hints(tuple(str(word).strip() for word in words), decimal, named)
