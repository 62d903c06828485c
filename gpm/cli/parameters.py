"""The values of `--param NAME=VALUE`, typed as the cells of a CSV file are. None is read as pattern text."""

import contextlib
import datetime
import json
import re
from collections.abc import Mapping
from typing import Any

from gpm.pattern.conditions import Parameter
from gpm.pattern.model import Pattern
from gpm.pattern.parameters import INTEGERS
from gpm.pattern.times import is_too_fine

_INTEGER = re.compile(r"[-+]?(?:0|[1-9][0-9]*)")
_FLOAT = re.compile(r"[-+]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_TIMESTAMP = re.compile(rf"{_DATE.pattern}[T ][0-9]{{2}}:.+")


def value_of(text: str) -> Any:
    """JSON's quotes force text, and its brackets make a list. What fits no type is text.

    >>> [value_of(text) for text in ("7", "007", '"7"', "1e3", "true", "[1, 2]", "[sic")]
    [7, '007', '7', 1000.0, True, [1, 2], '[sic']
    """
    with contextlib.suppress(ValueError, RecursionError):
        if text.startswith(('"', "[")):
            return json.loads(text)
        if _INTEGER.fullmatch(text):
            return int(text) if int(text) in INTEGERS else text
        if _FLOAT.fullmatch(text):
            return float(text)
        if _DATE.fullmatch(text):
            return datetime.date.fromisoformat(text)
        if _TIMESTAMP.fullmatch(text) and not is_too_fine(text):
            return datetime.datetime.fromisoformat(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def filled(pattern: Pattern, texts: Mapping[str, str]) -> Pattern:
    """With its parameters. An id is taken as it was typed, so that `1.50` does not become `1.5`."""
    if not pattern.parameters:
        return pattern
    values = {name: value_of(text) for name, text in texts.items()}
    ids = {Parameter(name): texts[name] for name in texts if not isinstance(values[name], str | list)}
    return pattern.changed(pins=[ids.get(pin, pin) for pin in pattern.pins]).with_parameters(values)
