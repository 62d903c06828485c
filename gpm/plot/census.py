"""Draws each pattern of a census beside its count."""

import functools
import math
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.partition.comm import Comm
from gpm.partition.disk.atomic import StrPath
from gpm.pattern.model import Pattern
from gpm.plot.canvas import GREY, INK, PALE, PALETTE, drawn
from gpm.plot.lines import Line, draw_lines

CELL_WIDTH, CELL_HEIGHT = 7.6, 2.9  # a pattern lies on a circle of radius 1
INCHES = 0.34  # of that radius
VERTEX_RADIUS = 0.15
LONGEST_BAR = 4.4


def plot_census(table: pa.Table, title: str, path: StrPath, comm: Comm) -> None:
    """Collective. Every rank has the table."""
    columns = max(1, round(math.sqrt(len(table) * CELL_HEIGHT / CELL_WIDTH * 1.3)))
    rows = -(-len(table) // columns)
    size = columns * CELL_WIDTH * INCHES + 0.3, rows * CELL_HEIGHT * INCHES + 0.7
    drawn(functools.partial(_compose, table.to_pylist(), title, columns, rows), size, path, comm)


def _compose(records: list[dict[str, Any]], title: str, columns: int, rows: int, figure: Any) -> None:
    axes = figure.subplots()
    axes.set(xlim=(0, columns * CELL_WIDTH), ylim=(-rows * CELL_HEIGHT, 0), aspect="equal")
    axes.set_axis_off()
    axes.set_title(f"{title} (bars on a log scale)", loc="left", fontsize=10, fontweight="bold")
    longest = math.log10(2 + max(int(record["matches"]) for record in records))
    for index, record in enumerate(records):
        row, column = divmod(index, columns)
        x, y, matches = column * CELL_WIDTH + 1.3, -(row + 0.5) * CELL_HEIGHT, int(record["matches"])
        _draw_pattern(axes, Pattern(record["pattern"]), np.array([x, y]), PALETTE[1] if matches else "white")
        axes.text(x + 1.5, y + 0.55, record["name"] or "", color=GREY, fontsize=8, va="center")
        axes.text(x + 1.5, y, f"{matches:,}" if matches < 10**15 else f"{matches:.3e}", va="center")
        bar = LONGEST_BAR * math.log10(1 + matches) / longest
        axes.barh(y - 0.55, bar, height=0.22, left=x + 1.5, color=PALE)


def _draw_pattern(axes: Any, pattern: Pattern, centre: np.ndarray, colour: str) -> None:
    from matplotlib.patches import Circle

    angles = 2 * np.pi * np.arange(len(pattern)) / len(pattern)
    points = centre + np.column_stack([np.sin(angles), np.cos(angles)])
    lines = [Line(edge.source, edge.target, edge.directed, "") for edge in pattern.edges]
    draw_lines(axes, points, lines, VERTEX_RADIUS, {}, 0.9)
    for point in points:
        axes.add_patch(Circle(point, VERTEX_RADIUS, facecolor=colour, edgecolor=INK, linewidth=0.6, zorder=3))
