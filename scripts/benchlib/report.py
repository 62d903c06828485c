"""Rows as Markdown tables, JSON and a chart, with their ratios held against the targets."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from benchlib.peers import GraphMiner, PruneJuice, SubgraphMatching
from benchlib.scenarios import AFRESH
from benchlib.sections import GPM, Row
from benchlib.suite import Entry, QuerySet, Scenario
from benchlib.timing import Timing

TRIVIAL_SECONDS = 0.1  # a case that the peer does faster is reported, not counted
TITLES = {"count": "Labelled count", "prune": "Exact prune", "unlabelled": "Unlabelled count"}


class Comparison(NamedTuple):
    section: str
    peer: str
    mean_target: float | None
    worst_target: float | None


COMPARISONS = (
    Comparison("count", SubgraphMatching.name, 10, 1.5),
    Comparison("prune", SubgraphMatching.name, None, 1),
    Comparison("prune", PruneJuice.name, 50, None),
    Comparison("unlabelled", GraphMiner.name, 10, 1.5),
)


def ratio(row: Row, peer: str) -> float | None:
    """How many times faster gpm is. A wrong or unfinished answer earns no ratio."""
    ours, theirs = row.timings.get(GPM), row.timings.get(peer)
    if not ours or not theirs or ours.faults or theirs.faults:
        return None
    return theirs.seconds / ours.seconds


def is_counted(row: Row, peer: str) -> bool:
    return ratio(row, peer) is not None and row.timings[peer].seconds >= TRIVIAL_SECONDS


def summary(comparison: Comparison, rows: Sequence[Row], entries: Sequence[Entry]) -> dict[str, Any] | None:
    """`met` is None unless every case of the suite that the comparison covers has a ratio."""
    section, peer, mean_target, worst_target = comparison
    rows = [row for row in rows if row.section == section]
    counted = {row.entry.id: ratio(row, peer) or 0.0 for row in rows if is_counted(row, peer)}
    if not counted:
        return None
    covered = {entry.id for entry in entries if entry.rmat or peer != PruneJuice.name}
    whole = covered <= {row.entry.id for row in rows if ratio(row, peer) is not None}
    mean, worst = statistics.geometric_mean(counted.values()), min(counted, key=counted.__getitem__)
    met = mean >= (mean_target or 0) and counted[worst] >= (worst_target or 0)
    found = {"cases": len(counted), "mean": mean, "worst": counted[worst], "worst_case": worst}
    return {**comparison._asdict(), **found, "met": met if whole else None}


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{value:,.{max(0, 2 - math.floor(math.log10(value)))}f}" if value > 0 else "0"


def seconds_text(timing: Timing | None) -> str:
    return "" if timing is None else (">" if timing.stopped else "") + figure(timing.seconds)


def ratio_text(row: Row, peer: str) -> str:
    if (value := ratio(row, peer)) is None:
        return ""
    bound = ["", ">", "<", "~"][bool(row.timings[peer].stopped) + 2 * bool(row.timings[GPM].stopped)]
    text = f"{bound}{figure(value)}x"
    return text if is_counted(row, peer) else f"({text})"


def table(title: str, header: list[str], body: Iterable[list[str]]) -> str:
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in (header, *body)]
    columns = [column for column in zip(*cells, strict=True) if any(column[1:])]
    padded = []
    for number, column in enumerate(columns):
        width = max(3, *map(len, column))
        head, *rest = (cell.rjust(width) if number else cell.ljust(width) for cell in column)
        padded.append([head, "-" * (width - 1) + (":" if number else "-"), *rest])
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in zip(*padded, strict=True))


def _verdict(met: bool | None) -> str:
    return "partial run" if met is None else "met" if met else "missed"


def _times(row: Row, peers: list[str]) -> list[str]:
    cells = [seconds_text(row.timings.get(GPM))]
    for peer in peers:
        cells += [seconds_text(row.timings.get(peer)), ratio_text(row, peer)]
    return [*cells, "FAILED" if row.faults else "ok"]


def _times_header(peers: list[str]) -> list[str]:
    return ["gpm (s)", *(cell for peer in peers for cell in (f"{peer} (s)", "Ratio")), "Answers"]


def _query_target(row: Row, entry: QuerySet) -> str:
    ours, targets = row.timings.get(GPM), []
    if ours is None or ours.faults:
        return ""
    if entry.target_seconds:
        met = not ours.stopped and ours.seconds / row.queries <= entry.target_seconds
        targets.append(f"{entry.target_seconds * 1000:g} ms a query: {_verdict(met)}")
    if entry.target_ratio and (value := ratio(row, SubgraphMatching.name)) is not None:
        targets.append(
            f"{entry.target_ratio:g}x: {_verdict(not ours.stopped and value >= entry.target_ratio)}"
        )
    return "; ".join(targets)


def _query_line(row: Row, entry: QuerySet) -> list[str]:
    timings = [row.timings.get(program) for program in (GPM, SubgraphMatching.name)]
    return [
        entry.id,
        f"{row.queries:,}",
        f"{entry.limit:g}" if entry.limit else "",
        *(f"{row.queries - timing.stopped:,}" if timing else "" for timing in timings),
        figure(1000 * timings[0].seconds / row.queries) if timings[0] else "",
        *_times(row, [SubgraphMatching.name]),
        _query_target(row, entry),
    ]


def _scenario_line(row: Row, entry: Scenario) -> list[str]:
    target, value = entry.target_ratio, ratio(row, AFRESH)
    verdict = f"{target:g}x: {_verdict(value >= target)}" if target and value else ""
    return [entry.id, f"{row.queries:,}", *_times(row, [AFRESH]), verdict]


def _summary_line(found: dict[str, Any]) -> list[str]:
    targets = [f"{kind} {target:g}x" for kind in ("mean", "worst") if (target := found[f"{kind}_target"])]
    return [
        f"{TITLES[found['section']]} against {found['peer']}",
        str(found["cases"]),
        f"{figure(found['mean'])}x",
        f"{figure(found['worst'])}x, {found['worst_case']}",
        f"{', '.join(targets)}: {_verdict(found['met'])}",
    ]


def markdown(rows: Sequence[Row], summaries: Sequence[dict[str, Any]]) -> str:
    parts = []
    for section, title in TITLES.items():
        peers = [comparison.peer for comparison in COMPARISONS if comparison.section == section]
        if body := [[row.entry.id, *_times(row, peers)] for row in rows if row.section == section]:
            parts.append(table(title, ["Case", *_times_header(peers)], body))
    if body := [_query_line(row, row.entry) for row in rows if isinstance(row.entry, QuerySet)]:
        counts = ["Queries", "Limit (s)", "gpm finished", "Peer finished", "gpm (ms a query)"]
        header = ["Set", *counts, *_times_header([SubgraphMatching.name]), "Target"]
        parts.append(table("Query sets", header, body))
    if body := [_scenario_line(row, row.entry) for row in rows if isinstance(row.entry, Scenario)]:
        parts.append(table("Scenarios", ["Scenario", "Patterns", *_times_header([AFRESH]), "Target"], body))
    if summaries:
        header = ["Comparison", "Cases", "Geometric mean", "Worst", "Target"]
        parts.append(table("Summary", header, map(_summary_line, summaries)))
    if any(len(row.timings) > 1 for row in rows):
        parts.append(
            f"A ratio is the peer's time over gpm's. In brackets: the peer took under {TRIVIAL_SECONDS:g} s, "
            "so the case is not counted. A stopped run (>) counts as the time that it was given."
        )
    return "\n\n".join(parts)


def record(row: Row) -> dict[str, Any]:
    return {
        "section": row.section,
        "id": row.entry.id,
        "queries": row.queries,
        "timings": {program: asdict(timing) for program, timing in row.timings.items()},
        "ratios": {peer: ratio(row, peer) for peer in row.timings if peer != GPM},
        "faults": row.faults,
    }


def plot(path: Path, rows: Sequence[Row], summaries: Sequence[dict[str, Any]]) -> None:
    """A panel for each comparison. Bars grow from 1x, so a loss points left."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    panels = [
        [row for row in rows if row.section == found["section"] and ratio(row, found["peer"])]
        for found in summaries
    ]
    values = [
        [ratio(row, s["peer"]) or 1.0 for row in panel] for s, panel in zip(summaries, panels, strict=True)
    ]
    low, high = min(map(min, values)), max(map(max, values))
    across = min(2, len(panels))
    down = math.ceil(len(panels) / across)
    with rc_context({"text.parse_math": False, "font.size": 9}):
        chart = Figure((6 * across, down * (1 + 0.24 * max(map(len, panels))) + 0.3), layout="constrained")
        for number, (found, panel, ratios) in enumerate(zip(summaries, panels, values, strict=True), 1):
            axes, peer = chart.add_subplot(down, across, number), found["peer"]
            colours = [
                "#c4c9cf" if not is_counted(row, peer) else "#2b6cb0" if value >= 1 else "#c8553d"
                for row, value in zip(panel, ratios, strict=True)
            ]
            places = range(len(panel))
            axes.barh(places, [value - 1 for value in ratios], left=1, height=0.7, color=colours)
            for place, row, value in zip(places, panel, ratios, strict=True):
                axes.text(max(value, 1) * 1.1, place, ratio_text(row, peer), va="center", fontsize=8)
            axes.set_yticks(places, [row.entry.id for row in panel])
            axes.set(xscale="log", xlim=(min(1, low / 1.3), max(10, high * 4)), ylim=(len(panel) - 0.5, -0.5))
            axes.xaxis.set_major_formatter("{x:g}x")
            axes.minorticks_off()
            axes.tick_params(length=0)
            axes.spines[:].set_visible(False)
            axes.grid(axis="x", color="#e6e8eb")
            axes.set_axisbelow(True)
            axes.axvline(1, color="#333333", linewidth=1.2, clip_on=False)
            title = f"{TITLES[found['section']]} against {peer}\ngeometric mean {figure(found['mean'])}x"
            axes.set_title(title, loc="left", fontsize=10)
        note = (
            f"The peer's query time over gpm's. Grey: the peer took under {TRIVIAL_SECONDS:g} s; not counted."
        )
        chart.supxlabel(note, fontsize=9)
        chart.savefig(path, dpi=130)
