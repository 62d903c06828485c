"""The values of `--param NAME=VALUE`, typed as the cells of a CSV file are. None is read as pattern text."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from gpm.io.reader import Values
from gpm.io.tables.cells import typed_columns
from gpm.partition.comm import ALONE
from gpm.pattern.conditions import Parameter
from gpm.pattern.model import Pattern


def value_of(text: str) -> Any:
    """Text, a list, or else an Arrow scalar. JSON's quotes force text, and its brackets make a list."""
    if text.startswith(('"', "[")):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(text)
    if not (text and text.isascii()):
        return text
    cell = {"": Values(pa.array([text]), untyped=True)}
    (column,) = typed_columns([(1, cell)], [""], ALONE, threads=1, notes=[])[""]
    return text if pa.types.is_string(column.type) else column[0]


def filled(pattern: Pattern, texts: Mapping[str, str]) -> Pattern:
    """With its parameters. An id is taken as it was typed, so that `1.50` does not become `1.5`."""
    if not pattern.parameters:
        return pattern
    values = {name: value_of(text) for name, text in texts.items()}
    ids = {Parameter(name): texts[name] for name in texts if isinstance(values[name], pa.Scalar)}
    return pattern.changed(pins=[ids.get(pin, pin) for pin in pattern.pins]).with_parameters(values)
