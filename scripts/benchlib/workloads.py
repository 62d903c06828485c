"""Labelled patterns that nobody chose, against DAF: counts, prunes and the first rows."""

import itertools
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import gpm
from benchlib.contests import Findings, mean_text, worst_text
from benchlib.graphs import Graphs
from benchlib.peers import Daf
from benchlib.scenarios import timed
from benchlib.suite import Entry
from benchlib.timing import Timing, best_of, compare

LIMIT = 3.0  # seconds, for either side
FIRST = 100_000


def workloads_in(folder: Path) -> dict[Path, list[Path]]:
    """The graphs NAME.graph that have patterns NAME-*.graph beside them."""
    graphs = {path: sorted(folder.glob(f"{path.stem}-*.graph")) for path in sorted(folder.glob("*.graph"))}
    return {path: patterns for path, patterns in graphs.items() if patterns}


class Times(NamedTuple):
    counting: Timing
    pruning: Timing
    first: Timing
    peer_counting: Timing | None
    peer_first: Timing | None


def _ratios(pairs: list[tuple[Timing, Timing | None]]) -> list[float]:
    """Where both finish."""
    return [
        theirs.seconds / ours.seconds
        for ours, theirs in pairs
        if theirs and not (ours.stopped or theirs.stopped or theirs.faults)
    ]


def _finished(timings: list[Timing | None]) -> str:
    return str(sum(not timing.stopped for timing in timings if timing)) if any(timings) else ""


def _row(name: str, cases: list[Times]) -> list[str]:
    counts = _ratios([(case.counting, case.peer_counting) for case in cases])
    firsts = _ratios([(case.first, case.peer_first) for case in cases])
    return [
        name,
        str(len(cases)),
        _finished([case.pruning for case in cases]),
        _finished([case.counting for case in cases]),
        _finished([case.peer_counting for case in cases]),
        *(text(ratios) for ratios in (counts, firsts) for text in (mean_text, worst_text)),
    ]


@dataclass
class Workloads:
    graphs: Graphs
    repeat: int
    consolidate: str
    daf: Daf | None

    def _times(self, entry: Entry, path: Path) -> Times:
        graph, text = self.graphs.load(entry), str(pattern := gpm.Pattern.read(path))
        options = {"consolidate": self.consolidate, "timeout": LIMIT}
        answers: dict[str, int] = {}

        def count() -> bool:
            found = graph.count(text, **options)
            if found.complete:
                answers["all"] = found.mappings
            return found.complete

        def first() -> bool:
            try:
                answers["first"] = graph.match(text, FIRST, mappings=True, **options).read_all().num_rows
            except gpm.SearchTimeout:
                return False
            return True

        def measured(finishes: Callable[[], bool]) -> Timing:
            def run() -> Timing:
                finished, seconds = timed(finishes)
                return Timing(seconds, int(not finished or seconds > LIMIT))

            return best_of(self.repeat, run)

        ours = measured(count), measured(lambda: graph.prune(text, **options).exact), measured(first)
        if graph.ranks == 1 and len(answers) == 2:
            ours[2].faults += compare("first rows", answers["first"], min(FIRST, answers["all"]))
        if (daf := self.daf) is None:
            return Times(*ours, None, None)
        with tempfile.TemporaryDirectory() as scratch:
            query = daf.query_file(entry, pattern, Path(scratch))
            return Times(
                *ours,
                best_of(self.repeat, lambda: daf.count(entry, query, answers.get("all"), LIMIT)),
                best_of(self.repeat, lambda: daf.count(entry, query, answers.get("first"), LIMIT, FIRST)),
            )

    def run(self, workloads: dict[Path, list[Path]], say: Callable[[str], None]) -> Findings:
        finished = ["Prunes finished", "Counts finished", "DAF's finished"]
        ratios = ["Count, mean", "Count, worst", f"First {FIRST:,}, mean", "First, worst"]
        found = Findings(f"Workloads, each within {LIMIT:g} s", ["Graph", "Patterns", *finished, *ratios])
        by_graph: dict[str, list[Times]] = {}
        for graph, patterns in workloads.items():
            for path in patterns:
                times = self._times(Entry(id=graph.stem, graph=str(graph.resolve())), path)
                by_graph.setdefault(graph.stem, []).append(times)
                timings = {name: timing for name, timing in times._asdict().items() if timing}
                found.cases.append({"id": path.stem} | {name: asdict(t) for name, t in timings.items()})
                found.faults += [f"{path.stem}, {name}: {f}" for name, t in timings.items() for f in t.faults]
                say(f"{path.stem}: " + ", ".join(f"{name} {t.seconds:.3g} s" for name, t in timings.items()))
        found.rows = [_row(name, cases) for name, cases in by_graph.items()]
        found.rows.append(_row("all", list(itertools.chain(*by_graph.values()))))
        return found
