"""The census of 5 vertices against ESCAPE, and the trees among its patterns one by one."""

from collections.abc import Callable
from dataclasses import asdict

import gpm
from benchlib.contests import Findings
from benchlib.graphs import Graphs
from benchlib.peers import Escape
from benchlib.report import figure
from benchlib.scenarios import timed
from benchlib.suite import Entry
from benchlib.timing import Timing, best_of, compare

SIZE = 5


def _measure(graph: gpm.Graph, repeat: int, consolidate: str) -> tuple[Timing, Timing, list[int]]:
    """The census, its slowest tree alone, and its counts."""
    rows: list[dict] = []

    def whole() -> Timing:
        table, seconds = timed(lambda: graph.census(SIZE, consolidate=consolidate))
        rows[:] = table.to_pylist()
        return Timing(seconds)

    def alone(row: dict) -> Timing:
        count, seconds = timed(lambda: graph.count(row["pattern"], consolidate=consolidate))
        return Timing(seconds, faults=compare(row["pattern"], count.matches, int(row["matches"])))

    census = best_of(repeat, whole)
    trees = [alone(row) for row in rows if len(gpm.Pattern(row["pattern"]).edges) < SIZE]
    census.faults += [fault for tree in trees for fault in tree.faults]
    return census, max(trees, key=lambda tree: tree.seconds), [int(row["matches"]) for row in rows]


def census(
    entries: list[Entry],
    graphs: Graphs,
    repeat: int,
    consolidate: str,
    escape: Escape | None,
    say: Callable[[str], None],
) -> Findings:
    found = Findings(
        f"Census of {SIZE} vertices", ["Graph", "gpm (s)", "ESCAPE (s)", "Ratio", "Slowest tree (s)"]
    )
    for entry in entries:
        ours, tree, counts = _measure(graphs.load(entry), repeat, consolidate)
        timings, peer_cells = {"gpm": ours, "tree": tree}, ["", ""]
        if escape is not None:
            timings[escape.name] = theirs = escape.census(entry, counts)
            peer_cells = [figure(theirs.seconds), f"{figure(theirs.seconds / ours.seconds)}x"]
            found.faults += [f"{entry.id}, {escape.name}: {fault}" for fault in theirs.faults]
        found.faults += [f"{entry.id}, gpm: {fault}" for fault in ours.faults]
        found.rows.append([entry.id, figure(ours.seconds), *peer_cells, figure(tree.seconds)])
        found.cases.append({"id": entry.id} | {name: asdict(timing) for name, timing in timings.items()})
        say(f"{entry.id}: census {ours.seconds:.3g} s")
    return found
