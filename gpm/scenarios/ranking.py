"""For every vertex and edge, the number of matches that it is in, found without listing any.

The mappings that put pattern vertex v on a graph vertex come in groups, one per match, as large as the
number of symmetries that fix v. So one tally for each orbit of the vertices, and of the ordered pairs,
is enough. Only where a match may use a vertex twice, or has paths or relations, are the matches listed.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm import options
from gpm.engine.attributes.columns import Columns
from gpm.engine.attributes.rows import rows_of_arcs
from gpm.engine.exact import Tally
from gpm.engine.executor import Search
from gpm.engine.inquiry import Inquiry
from gpm.engine.outcome import positions_of, reported
from gpm.engine.query import Query
from gpm.engine.run import Phase
from gpm.io.writers.text import shown_rows
from gpm.partition.attributes import EDGE_FIELDS
from gpm.partition.comm import ALONE, Comm
from gpm.partition.ids import fetch_joined
from gpm.partition.tables import allgather_table, offsets_of
from gpm.pattern.model import Pattern
from gpm.pattern.plans.questions import Tallying
from gpm.pattern.template import Template
from gpm.results import ROWS_SHOWN, count_column, row_table
from gpm.wording import markup_free, printable, sizes_text, table_html

_NOTHING = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """The vertices (id, matches) and edges (as in a solution, and matches) that are in some match.

    Rows are sorted by falling matches, then by id. Under MPI the tables hold this rank's share. `matches`
    is int64 if every value fits, else a decimal, and text beyond 76 digits.
    """

    pattern: Pattern
    vertices: pa.Table
    edges: pa.Table | None  # None unless they were asked for
    phases: list[Phase] = field(default_factory=list)
    _comm: Comm = ALONE
    complete: bool = True  # a timeout raises SearchTimeout instead

    def gather(self) -> "Ranking":
        """The whole ranking, on every rank. Collective."""
        return self if self._comm.size == 1 else self._first(None)

    def top(self, n: int) -> "Ranking":
        """The first n vertices and edges of the whole ranking, on every rank. Collective."""
        return self._first(options.whole_number("top", n))

    def _first(self, n: int | None) -> "Ranking":
        def first(table: pa.Table) -> pa.Table:
            table = table[:n]
            return table if self._comm.size == 1 else _sorted(allgather_table(table, self._comm))[:n]

        vertices, edges = first(self.vertices), None if self.edges is None else first(self.edges)
        return replace(self, vertices=vertices, edges=edges, _comm=ALONE)

    def describe(self) -> str:
        """In one line, for people."""
        tables = self.vertices, *(() if self.edges is None else (self.edges,))
        sizes = sizes_text([len(table) for table in tables])
        return sizes if self._comm.size == 1 else f"{sizes} on rank {self._comm.rank}"

    def __repr__(self) -> str:
        first = self.vertices[:3].to_pylist()
        leaders = ", ".join(f"{row['id']!r} in {int(row['matches']):,}" for row in first)
        return printable(f"<Ranking by {self.pattern}: {self.describe()}{'; ' if first else ''}{leaders}>")

    def _repr_html_(self) -> str:
        parts = [f"<p>Ranking by <code>{markup_free(str(self.pattern))}</code>: <b>{self.describe()}</b></p>"]
        for table in (self.vertices, self.edges):
            if table is not None:
                cells = ([*row, int(matches)] for *row, matches in shown_rows(table[:ROWS_SHOWN]))
                parts.append(table_html(table.column_names, cells))
        return "".join(parts)


def _sorted(table: pa.Table) -> pa.Table:
    names = [name for name in EDGE_FIELDS if name in table.column_names] or ["id"]
    keys = [("matches", "descending")] + [(name, "ascending") for name in names]
    if not pa.types.is_string(table["matches"].type):
        return table.sort_by(keys)
    digits = table.select([name for name, _ in keys]).append_column(
        "digits", pc.binary_length(table["matches"])
    )
    return table.take(pc.sort_indices(digits, [("digits", "descending"), *keys]))


class _Orbit(NamedTuple):
    template: Template  # seeded with one member
    size: int


def _orbits(query: Query, edges: bool) -> list[_Orbit]:
    template = query.template
    orbits = [
        _Orbit(template.seeded([vertex]), members.bit_count())
        for vertex, members in zip(query.leaders, query.members, strict=True)
    ]
    for pairs in query.symmetry.pair_orbits() if edges else ():
        source, target = pairs[0]
        if template.adjacent[source] >> target & 1:
            # Only descending slots: then all that is known of a graph edge arises on one rank.
            orbits.append(_Orbit(template.seeded([source, target]).ordered([(target, source)]), len(pairs)))
    return orbits


def _ends(search: Search, slots: np.ndarray) -> tuple[Any, Any]:
    graph, slots = search.candidates.graph, search.run.backend.upload(slots)
    return graph.sources(slots), graph.rows.neighbours[slots]


def _by_vertex(search: Search, tally: Tally) -> Tally:
    """This rank's share, keyed by position."""
    candidates, backend = search.candidates, search.run.backend
    vertices = backend.upload(tally.keys)
    mine = backend.download(reported(candidates, vertices))
    return Tally(positions_of(candidates, vertices)[mine], tally.counts[mine])


def _by_arc(search: Search, orbit: _Orbit, tally: Tally) -> Tally:
    """This rank's share, keyed by slot and arc. A match uses only the arcs that fit its pattern edges."""
    candidates, query, backend = search.candidates, search.query, search.run.backend
    slots, matches = tally
    if candidates.replicated:
        mine = backend.download(reported(candidates, _ends(search, slots)[1]))
        slots, matches = slots[mine], matches[mine]
    if len(query.dataset.arcs) == 1 or len(slots) == 0:
        return Tally(slots, matches)
    source, target = orbit.template.seeds
    codes = backend.download(candidates.graph.rows.codes[backend.upload(slots)])
    pairs, arcs = query.dataset.expand_arcs(codes)
    used = query.uses[query.kind_of[query.pairs[source, target]], arcs]
    return Tally((slots[pairs] * len(query.dataset.arcs) + arcs)[used], matches[pairs[used]])


def _summed(tallies: list[Tally]) -> Tally:
    tallies = [tally for tally in tallies if len(tally.keys)]
    if len(tallies) < 2:
        return tallies[0] if tallies else Tally(_NOTHING, _NOTHING)
    wide = sum(int(matches.max()) for _, matches in tallies) >= 1 << 63
    keys = np.concatenate([keys for keys, _ in tallies])
    matches = np.concatenate([matches.astype(object if wide else np.int64) for _, matches in tallies])
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return Tally(keys[starts], np.add.reduceat(matches[order], starts))


def _edge_table(search: Search, keys: np.ndarray, matches: pa.Array) -> pa.Table:
    query, dataset, comm = search.query, search.query.dataset, search.run.comm
    slots, arcs = np.divmod(keys, max(1, len(dataset.arcs)))
    later, earlier = (positions_of(search.candidates, end) for end in _ends(search, slots))
    if query.has_rows:
        first = offsets_of(comm.allgather(np.array([len(keys)], np.int64)))[comm.rank]
        numbers, places = rows_of_arcs(query, later, earlier, arcs, first + np.arange(len(keys)))
        return _row_table(query.columns, numbers, fetch_joined(matches, places, comm))
    # An arc is described from its slot's source; an undirected edge reads as it does in a solution.
    table = dataset.arc_table(*((later, earlier) if dataset.directed else (earlier, later)), arcs)
    return table.append_column("matches", matches)


def _row_table(columns: Columns, numbers: np.ndarray, matches: pa.Array) -> pa.Table:
    return row_table(columns, numbers, ["matches"]).append_column("matches", matches)


def rank(inquiry: Inquiry, edges: bool) -> Ranking:
    """Collective. May raise Expired."""
    if inquiry.is_one_search and not inquiry.homomorphic:
        return replace(_by_tallies(inquiry.search(), edges), pattern=inquiry.pattern)
    usage, engine = inquiry.tally(edges), inquiry.engine
    vertices = pa.table(
        {"id": engine.dataset.directory.lookup(usage.positions), "matches": usage.of_vertices}
    )
    table = _sorted(_row_table(engine.columns, usage.numbers, pa.array(usage.of_rows))) if edges else None
    return Ranking(inquiry.pattern, _sorted(vertices), table, inquiry.run.phases, engine.comm)


def _by_tallies(search: Search, edges: bool) -> Ranking:
    orbits, symmetries = _orbits(search.query, edges), search.query.symmetry.order
    question = Tallying([orbit.template for orbit in orbits], [symmetries // orbit.size for orbit in orbits])
    tallies = search.tally(question)
    with search.run.backend.active():
        return _ranking(search, list(zip(orbits, tallies, strict=False)), edges)


def _ranking(search: Search, tallies: list[tuple[_Orbit, Tally]], edges: bool) -> Ranking:
    """From the matches in which each local vertex or slot plays some member of each orbit."""
    query, run = search.query, search.run
    by_vertex = [_by_vertex(search, tally) for orbit, tally in tallies if len(orbit.template.seeds) == 1]
    by_arc = [_by_arc(search, orbit, tally) for orbit, tally in tallies if len(orbit.template.seeds) == 2]
    positions, matches = _summed(by_vertex)
    largest = max(run.comm.allgather_json(int(matches.max(initial=0))))  # no edge is in more than its ends
    ids = query.dataset.directory.lookup(positions)
    vertices, table = _sorted(pa.table({"id": ids, "matches": count_column(matches, largest)})), None
    if edges:
        keys, matches = _summed(by_arc)
        table = _sorted(_edge_table(search, keys, count_column(matches, largest)))
    return Ranking(query.pattern, vertices, table, run.phases, run.comm)
