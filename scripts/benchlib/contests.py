"""Comparisons whose answers no suite holds: each side's answer checks the other's."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from benchlib.report import figure


@dataclass
class Findings:
    """One table. `cases` has every time that went into it."""

    title: str
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    cases: list[dict[str, Any]] = field(default_factory=list)


def mean_text(ratios: Iterable[float]) -> str:
    ratios = list(ratios)
    return f"{figure(statistics.geometric_mean(ratios))}x" if ratios else ""


def worst_text(ratios: Iterable[float]) -> str:
    ratios = list(ratios)
    return f"{figure(min(ratios))}x" if ratios else ""
