"""Draws a pattern beside its solution, in matching colours, and how the graph shrank phase by phase."""

import colorsys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.io.contents import Contents
from gpm.options import whole_number
from gpm.partition.attributes import EDGE_FIELDS, VERTEX_FIELDS
from gpm.partition.disk.atomic import StrPath
from gpm.partition.tables import gather_table
from gpm.pattern.model import Pattern
from gpm.pattern.paths import UNNAMED, role_names
from gpm.plot.canvas import GREY, INK, PALE, PALETTE, check_plot, drawn
from gpm.plot.captions import captions_of, short
from gpm.plot.layout import label_places, layout
from gpm.plot.lines import Line, draw_lines
from gpm.plot.sample import sample_of
from gpm.wording import amount, sizes_text

INCHES = 11, 7.6
MOST_PHASES, MOST_EDGE_TEXTS = 12, 40


class Node(NamedTuple):
    colours: list[str]
    inside: str
    beside: str


def plot_solution(solution: Contents, path: StrPath | None, max_vertices: int) -> Any:
    """Collective. Rank 0 gathers the solution and draws."""
    comm = solution.origin.comm
    with comm.agreed():
        check_plot(path)
        whole_number("max_vertices", max_vertices, least=1)
    vertices, edges = [
        table if solution.whole else gather_table(table, comm)
        for table in map(
            _without_attributes, (solution.vertices, solution.edges), (VERTEX_FIELDS, EDGE_FIELDS)
        )
    ]
    return drawn(lambda figure: _compose(figure, solution, vertices, edges, max_vertices), INCHES, path, comm)


def _without_attributes(table: pa.Table, fields: Iterable[str]) -> pa.Table:
    return table.select([name for name in fields if name in table.column_names])


def colours_of(pattern: Pattern) -> dict[str, str]:
    """By role. Symmetric vertices have the same candidates, and so one colour."""
    from matplotlib.colors import to_hex

    groups: dict[str, int | str] = {role: role for role in role_names(pattern)}
    groups.update(zip(pattern.names, pattern.symmetry.orbits, strict=True))
    distinct = list(dict.fromkeys(groups.values()))
    spread = [
        to_hex(colorsys.hls_to_rgb(i * 0.382 % 1, 0.6 + 0.08 * (i % 3), 0.65)) for i in range(len(distinct))
    ]
    palette = PALETTE if len(distinct) <= len(PALETTE) else spread
    return {role: palette[distinct.index(group)] for role, group in groups.items()}


def _draw_pattern(axes: Any, pattern: Pattern, colours: dict[str, str]) -> None:
    captions = captions_of(pattern)
    nodes = [
        Node([colours[name]], short(name, 6), caption)
        for name, caption in zip(pattern.names, captions.vertices, strict=True)
    ]
    lines = []
    for edge, detail, caption in zip(pattern.edges, pattern.details, captions.edges, strict=True):
        colour = colours.get(detail.name or UNNAMED, GREY) if detail.lengths else None
        lines.append(Line(edge.source, edge.target, edge.directed, caption, path_colour=colour))
    for edge, caption in zip(pattern.forbidden, captions.forbidden, strict=True):
        lines.append(Line(edge.source, edge.target, edge.directed, caption, forbidden=True))
    _draw(axes, nodes, lines, upright=True)
    _title(axes, "Pattern", sizes_text((len(pattern), len(pattern.edges))))
    if captions.conditions:
        axes.annotate(captions.conditions, (0, 0), (0, -2), "axes fraction", "offset points", va="top")


def _ordered_ends(edges: pa.Table) -> dict[str, Any]:
    ends = edges["source"], edges["target"]
    return {"source": pc.min_element_wise(*ends), "target": pc.max_element_wise(*ends)}


def _distinct_edges(edges: pa.Table, directed: bool) -> pa.Table:
    """Their ends and labels, each once, with the number of rows that they had as `count_all`."""
    keys = {name: edges[name] for name in ("source", "target", "label") if name in edges.column_names}
    keys |= {} if directed else _ordered_ends(edges)
    return pa.table(keys).group_by(list(keys), use_threads=False).aggregate([([], "count_all")])


def _arc_text(arc: dict[str, Any]) -> str:
    repeats = f" \N{MULTIPLICATION SIGN}{arc['count_all']:,}" if arc["count_all"] > 1 else ""
    return (short(arc.get("label")) + repeats).strip()


def _compose(figure: Any, solution: Contents, vertices: Any, edges: Any, room: int) -> None:
    edges = _distinct_edges(edges, solution.origin.directed)
    pattern, colours, stages = solution.pattern, colours_of(solution.pattern), _stages(solution, edges)
    figure.get_layout_engine().set(w_pad=0.12, h_pad=0.1)
    upper, lower = figure.subfigures(2, 1, height_ratios=[5.2, 0.8 + 0.24 * len(stages)])
    left, right = upper.subplots(1, 2, width_ratios=[1, 2.9])
    _draw_pattern(left, pattern, colours)

    sample = sample_of(pattern, vertices, edges, room)
    rows, arcs = (
        table.take(np.array(chosen, np.int64)).to_pylist()
        for table, chosen in ((vertices, sample.vertices), (edges, sample.edges))
    )
    nodes = [
        Node(list(dict.fromkeys(map(colours.__getitem__, row["roles"]))), "", short(row["id"]))
        for row in rows
    ]
    lines = [
        Line(*ends, solution.origin.directed, _arc_text(arc) if len(arcs) <= MOST_EDGE_TEXTS else "")
        for ends, arc in zip(sample.ends, arcs, strict=True)
    ]
    _draw(right, nodes, lines, upright=False)
    title = (
        "Solution"
        if solution.exact
        else "A superset of the solution" + ("" if solution.complete else ", cut short")
    )
    caption = sizes_text(solution.sizes[:2])
    if (len(nodes), len(lines)) != (vertices.num_rows, edges.num_rows):
        caption += f"; showing a sample of {amount(len(nodes), 'vertex')} and {amount(len(lines), 'edge')}"
    _title(right, title, caption)
    _draw_stages(
        lower.subplots(1, 2, sharey=True),
        stages,
        "Linked pairs" if _has_parallel_edges(solution) else "Edges",
    )


def _title(axes: Any, title: str, caption: str) -> None:
    axes.set_title(title, loc="left", fontsize=12, fontweight="bold", pad=18, color=INK)
    axes.annotate(caption, (0, 1), (0, 4), "axes fraction", "offset points", color=GREY, va="bottom")


def _draw(axes: Any, nodes: list[Node], lines: list[Line], upright: bool) -> None:
    from matplotlib.patches import Circle, Wedge

    axes.set_axis_off()
    if not nodes:
        axes.text(0.5, 0.5, "no match", ha="center", va="center", fontsize=14, color=GREY)
        return
    points = layout(len(nodes), [line[:2] for line in lines], aspect=1.7)
    points = -points[:, ::-1] if upright else points
    # Sizes follow the scale at which the drawing fills its panel, in typographic points per edge length.
    panel = np.array([190 if upright else 550, 310])
    scale = min(*panel / (np.ptp(points, axis=0) + 0.7), 105)
    radius, middle = min(0.2, (15 if upright else 10) / scale), (points.min(axis=0) + points.max(axis=0)) / 2
    axes.update_datalim([middle - panel / scale / 2, middle + panel / scale / 2])
    axes.margins(0)
    axes.set_aspect("equal", adjustable="datalim")
    font = float(np.clip(scale / 6.5, 5.5, 10 if upright else 8))
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.8}
    draw_lines(axes, points, lines, radius, {"fontsize": font - 1, "bbox": backing}, 1.6 if upright else 1.0)
    boxes = np.array([(0.62 * len(node.beside) + 0.6, 1.1) for node in nodes]) * font / scale
    places = label_places(points, [line[:2] for line in lines], radius, boxes)
    for (x, y), place, (colours, inside, beside) in zip(points, places, nodes, strict=True):
        angles = np.linspace(90, 450, len(colours) + 1)
        for colour, start, stop in zip(colours, angles, angles[1:], strict=False):
            axes.add_patch(Wedge((x, y), radius, start, stop, facecolor=colour, linewidth=0, zorder=3))
        axes.add_patch(Circle((x, y), radius, fill=False, edgecolor=INK, linewidth=0.7, zorder=4))
        fitting = min(font + 1, 2.8 * radius * scale / max(1, len(inside)))
        axes.text(x, y, inside, ha="center", va="center", fontsize=fitting, fontweight="bold", zorder=5)
        axes.text(*place, beside, ha="center", va="center", fontsize=font, bbox=backing, zorder=2)
    axes.autoscale_view()


def _stages(solution: Contents, edges: Any) -> list[tuple[str, int, int]]:
    """The graph, the phases that removed most, and the result. Phases count parallel edges as one."""
    stages = [("whole graph", solution.origin.vertices, solution.origin.slots // 2)]
    for phase in solution.phases:
        if (phase.vertices, phase.edges) != stages[-1][1:]:
            name = "local checking" if phase.name == "local" else short(phase.name, 36)
            stages.append((f"after {name}", phase.vertices, phase.edges))
    while len(stages) > MOST_PHASES:
        del stages[min(range(1, len(stages)), key=lambda i: (stages[i - 1][2] + 1) / (stages[i][2] + 1))]
    pairs = edges.num_rows
    if _has_parallel_edges(solution) and pairs:
        pairs = pa.table(_ordered_ends(edges)).group_by(["source", "target"]).aggregate([]).num_rows
    return [*stages, ("solution" if solution.exact else "superset", solution.sizes.vertices, pairs)]


def _has_parallel_edges(solution: Contents) -> bool:
    return solution.origin.edges > solution.origin.slots // 2


def _draw_stages(panels: Any, stages: list[tuple[str, int, int]], edges: str) -> None:
    names, *columns = zip(*stages, strict=True)
    places = range(len(stages))
    for axes, title, sizes in zip(panels, ("Vertices", edges), columns, strict=True):
        lengths = np.log10(np.array(sizes) + 1)
        bars = axes.barh(places, lengths, height=0.68, color=[PALE] * (len(stages) - 1) + [INK])
        axes.bar_label(bars, [f"{size:,}" for size in sizes], padding=4)
        axes.set_title(f"{title} left (log scale)", loc="left", fontsize=10, fontweight="bold", color=INK)
        axes.set(xticks=[], xlim=(0, max(1, lengths.max()) * 1.22), ylim=(len(stages) - 0.5, -0.5))
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0, labelcolor=INK)
    panels[0].set_yticks(places, names, parse_math=False, usetex=False)
