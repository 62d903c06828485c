"""Measuring and checking: a row for each case and operation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gpm
from benchlib.graphs import Graphs
from benchlib.peers import GraphMiner, PruneJuice, SubgraphMatching
from benchlib.scenarios import AFRESH, Contest, timed
from benchlib.suite import Case, Entry, QuerySet, Scenario
from benchlib.timing import Timing, best_of, compare, total

GPM = "gpm"


@dataclass
class Row:
    section: str
    entry: Entry
    queries: int = 1
    timings: dict[str, Timing] = field(default_factory=dict)  # by program
    faults: list[str] = field(default_factory=list)


@dataclass
class Bench:
    graphs: Graphs
    repeat: int
    consolidate: str
    timeout: float
    subgraph_matching: SubgraphMatching
    graphminer: GraphMiner | None
    prunejuice: PruneJuice | None
    prunejuice_limit: float
    _peer_counts: dict[Case, Timing] = field(default_factory=dict)

    def _timed(self, query: Callable[..., Any], pattern: str, limit: float) -> tuple[Any, float]:
        return timed(lambda: query(pattern, consolidate=self.consolidate, timeout=limit))

    def _measure(self, row: Row, program: str, run: Callable[[], Timing]) -> None:
        try:
            row.timings[program] = timing = best_of(self.repeat, run)
            row.faults += [f"{program}: {fault}" for fault in timing.faults]
        except gpm.GpmError as error:
            row.faults.append(f"{program}: {error}")

    def _count_row(self, section: str, case: Case) -> Row:
        graph = self.graphs.load(case)

        def run() -> Timing:
            count, seconds = self._timed(graph.count, case.pattern, self.timeout)
            if not count.complete:
                return Timing(seconds, 1, [f"no count within {self.timeout:g} s"])
            faults = compare("matches", count.matches, case.matches)
            return Timing(seconds, faults=faults + compare("mappings", count.mappings, case.mappings))

        row = Row(section, case)
        self._measure(row, GPM, run)
        return row

    def _add_peer_count(self, row: Row, case: Case) -> None:
        """SubgraphMatching's count stands beside both of gpm's operations, and is measured once."""
        peer, pattern = self.subgraph_matching, gpm.Pattern(case.pattern)
        if case in self._peer_counts:
            row.timings[peer.name] = self._peer_counts[case]
        elif peer.program_for(pattern):
            self._measure(
                row, peer.name, lambda: peer.count(case, case.id, pattern, case.mappings, self.timeout)
            )
            if peer.name in row.timings:
                self._peer_counts[case] = row.timings[peer.name]

    def count(self, case: Case) -> Row:
        row = self._count_row("count", case)
        self._add_peer_count(row, case)
        return row

    def prune(self, case: Case) -> Row:
        graph = self.graphs.load(case)

        def run() -> Timing:
            solution, seconds = self._timed(graph.prune, case.pattern, self.timeout)
            if not solution.exact:
                return Timing(seconds, 1, [f"no exact solution within {self.timeout:g} s"])
            timing = Timing(seconds)
            for size in ("vertices", "edges", "roles"):
                timing.faults += compare(size, getattr(solution.sizes, size), getattr(case, size))
            return timing

        row = Row("prune", case)
        self._measure(row, GPM, run)
        self._add_peer_count(row, case)
        if (peer := self.prunejuice) and case.rmat:
            self._measure(row, peer.name, lambda: peer.prune(case, self.prunejuice_limit))
        return row

    def unlabelled(self, case: Case) -> Row:
        row = self._count_row("unlabelled", case)
        if (peer := self.graphminer) and case.graphminer:
            self._measure(row, peer.name, lambda: peer.count(case))
        return row

    def scenarios(self, entry: Scenario) -> Row:
        row, contest = (
            Row("scenarios", entry),
            Contest(self.graphs.load(entry), entry, consolidate=self.consolidate),
        )
        self._measure(row, GPM, contest.shared)
        self._measure(row, AFRESH, contest.afresh)
        row.queries = len(contest.sizes)
        return row

    def queries(self, entry: QuerySet) -> Row:
        graph, queries = self.graphs.load(entry), entry.read(self.graphs.data)
        limit, peer = entry.limit or self.timeout, self.subgraph_matching

        def run(name: str, pattern: gpm.Pattern, mappings: int) -> Timing:
            count, seconds = self._timed(graph.count, str(pattern), limit)
            faults = compare(f"mappings of {name}", count.mappings, mappings, finished=count.complete)
            if not count.complete and entry.limit is None:
                faults.append(f"no count of {name} within {limit:g} s")
            return Timing(seconds, int(not count.complete or seconds > limit), faults)

        row = Row("queries", entry, len(queries))
        self._measure(row, GPM, lambda: total(run(*query) for query in queries))
        if entry.peer and all(peer.program_for(query.pattern) for query in queries):
            self._measure(
                row, peer.name, lambda: total(peer.count(entry, *query, limit) for query in queries)
            )
        return row
