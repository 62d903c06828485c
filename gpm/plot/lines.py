"""Draws edges: parallel ones fan out, and their texts keep clear of each other."""

import collections
from typing import Any, NamedTuple

import numpy as np

from gpm.plot.canvas import GREY, INK, RED


class Line(NamedTuple):
    source: int
    target: int
    arrow: bool
    text: str
    forbidden: bool = False
    path_colour: str | None = None  # a path is dashed, in the colour of its inner vertices


def draw_lines(
    axes: Any, points: np.ndarray, lines: list[Line], radius: float, font: Any, width: float
) -> None:
    from matplotlib.patches import FancyArrowPatch

    bundles = collections.defaultdict(list)
    for line in lines:
        bundles[frozenset(line[:2])].append(line)
    spots: list[np.ndarray] = []  # of the texts so far
    for bundle in bundles.values():
        for place, (source, target, arrow, text, forbidden, path_colour) in enumerate(bundle):
            bend = min(0.5, 1.6 / len(bundle)) * (place - (len(bundle) - 1) / 2)  # parallel edges fan out
            start, stop = points[source], points[target]
            across = np.array([stop[1] - start[1], start[0] - stop[0]])
            control = (start + stop) / 2 + across * (bend if source < target else -bend)
            start, stop = (
                end + radius * (control - end) / np.linalg.norm(control - end) for end in (start, stop)
            )
            colour = RED if forbidden else path_colour or GREY
            style: Any = {
                "color": colour,
                "linewidth": width,
                "linestyle": ":" if forbidden else "--" if path_colour else "-",
                "zorder": 1,
            }
            axes.add_patch(
                FancyArrowPatch(
                    path=_curve(start, control, stop),
                    arrowstyle="-|>" if arrow else "-",
                    mutation_scale=9 * width,
                    **style,
                )
            )
            if text:
                spots.append(_free_spot(start, control, stop, spots, room=4 * radius))
                axes.text(
                    *spots[-1],
                    text,
                    ha="center",
                    va="center",
                    color=RED if forbidden else INK,
                    style="italic",
                    zorder=2,
                    **font,
                )


def _free_spot(
    start: np.ndarray, control: np.ndarray, stop: np.ndarray, taken: list[np.ndarray], room: float
) -> np.ndarray:
    """The middle of a curve, unless a text is there already, as when edges cross or run side by side."""
    spots = [
        (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * stop for t in (0.5, 0.3, 0.7, 0.2, 0.8)
    ]
    return max(spots, key=lambda spot: min([room, *(float(np.linalg.norm(spot - other)) for other in taken)]))


def _curve(*points: np.ndarray) -> Any:
    from matplotlib.path import Path as Outline

    return Outline(np.array(points), [Outline.MOVETO, Outline.CURVE3, Outline.CURVE3])
