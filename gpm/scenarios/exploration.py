"""Exploratory search: remove ever more of a pattern's edges until something matches."""

import copy
from dataclasses import dataclass, field
from typing import NamedTuple

from gpm.engine.entry import Engine
from gpm.engine.outcome import Sizes, part_of, sizes_of
from gpm.engine.query import Query
from gpm.engine.run import Expired, Phase, Run
from gpm.pattern.model import Pattern
from gpm.pattern.variants import VariantClass, levels
from gpm.results import ROWS_SHOWN, Solution
from gpm.scenarios.bounds import Bound, all_pairs, candidate_set, search_within
from gpm.scenarios.cores import Cores
from gpm.scenarios.union import Union
from gpm.wording import amount, markup_free, printable, sizes_text, table_html


class Variant(NamedTuple):
    """The pattern without some edges, and what it matches."""

    pattern: Pattern
    removed: tuple[str, ...]  # as pattern text
    matches: int
    sizes: Sizes


class Level(NamedTuple):
    """The connected variants with one number of removed edges."""

    removed: int
    variants: int
    searched: int  # the others are isomorphic to one of these, or were ruled out by a shared constraint
    matching: int


@dataclass(frozen=True, eq=False, repr=False)
class Exploration:
    """The nearest patterns that match.

    `removed` is the fewest removals after which some variant matches, or None. `solution` unites the
    solutions of `variants`. After a timeout `complete` is false, and variants may be missing.
    """

    pattern: Pattern
    removed: int | None
    variants: list[Variant]
    solution: Solution
    complete: bool = True
    levels: list[Level] = field(default_factory=list)  # those that were finished
    phases: list[Phase] = field(default_factory=list)

    def __bool__(self) -> bool:
        return self.removed is not None

    def describe(self) -> str:
        """In one line, for people."""
        found = "no variant matches" if self.complete else "no match found"
        if self.removed is not None:
            found = (
                f"first matches with {amount(self.removed, 'edge')} removed; "
                f"{amount(len(self.variants), 'variant')}, {sizes_text(self.solution.sizes[:2])}"
            )
        return found if self.complete else f"{found}; cut short by the timeout"

    def __repr__(self) -> str:
        return f"<Exploration of {printable(str(self.pattern))}: {self.describe()}>"

    def _repr_html_(self) -> str:
        title = (
            f"<p>Exploration of <code>{markup_free(str(self.pattern))}</code>: <b>{self.describe()}</b></p>"
        )
        rows = [[", ".join(v.removed), v.matches, *v.sizes[:2]] for v in self.variants[:ROWS_SHOWN]]
        return title + table_html(["removed", "matches", "vertices", "edges"], rows) if rows else title


def _partners(query: Query) -> list[int]:
    """The pairs whose graph edges matter to some variant."""
    if query.induced:
        return all_pairs(len(query.pattern))
    partners = [0] * len(query.pattern)
    for vertex, other in query.pattern.pairs:
        partners[vertex] |= 1 << other
    return partners


class _Explorer:
    def __init__(self, engine: Engine, query: Query, run: Run) -> None:
        self.engine, self.query, self.run, self.graph = engine, query, run, engine.graph
        self.union = Union(query.pattern, query.dataset)
        self.found: list[tuple[tuple[int, ...], Variant]] = []
        self.levels: list[Level] = []
        self._cores: Cores | None = None
        self._inner = copy.copy(run)  # the same deadline, but thousands of searches' phases go unreported
        self._inner.phases, self._inner.progress = [], None
        self._bit = {edge: 1 << index for index, edge in enumerate(query.pattern.edges)}

    def _shared(self) -> Cores:
        """Not made for the pattern itself, which needs no more than one plain search."""
        if self._cores is None:
            self.graph = candidate_set(self.query, self.run, self.graph, _partners(self.query))
            self._cores = Cores(self.engine, self.query, self._inner, self.graph)
        return self._cores

    def level(self, removed: int, classes: list[VariantClass]) -> None:
        self.run.check()
        cores, before, searched = self._shared() if removed else None, len(self.found), 0
        edges = [sum(map(self._bit.__getitem__, found.representative.edges)) for found in classes]
        with self.run.phase(f"{removed} removed", self._sizes):
            if cores:
                cores.expect(edges)
            for done, (found, mask) in enumerate(zip(classes, edges, strict=True)):
                self.run.check()
                self.run.report(done / len(classes))
                bound = cores.bound(mask) if cores else {}
                if bound is not None:
                    self._search(found, bound)
                    searched += 1
                if self.run.comm.rank == 0:  # these are sums over the ranks already
                    self.run.tokens += sum(phase.tokens for phase in self._inner.phases)
                self._inner.phases.clear()
        variants = sum(len(found.members) for found in classes)
        self.levels.append(Level(removed, variants, searched, len(self.found) - before))

    def _sizes(self) -> tuple[int, int]:
        return int(self.run.backend.xp.count_nonzero(self.graph.owned)), self.graph.slots

    def _search(self, found: VariantClass, bound: Bound) -> None:
        original = self.query.pattern
        query = Query(found.representative, self.query.dataset, self.query.induced)
        if query.impossible:
            return
        search = search_within(self.engine, query, self._inner, self.graph, bound)
        if not search.prune().complete:
            raise Expired
        if not all(search.candidates.counts):
            return
        matches, complete = self.engine.search_among(search.candidates).count()
        if not complete:
            raise Expired
        sizes = sizes_of(search.candidates)
        self.union.add(part_of(search.candidates), found.members)
        for removed, _ in found.members:
            texts = tuple(original.edge_text(original.edges[index]) for index in removed)
            self.found.append((removed, Variant(original.without_edges(removed), texts, matches, sizes)))


def explore(engine: Engine, query: Query, run: Run, max_removed: int | None, all_levels: bool) -> Exploration:
    """Collective."""
    explorer, complete = _Explorer(engine, query, run), True
    try:
        found = levels(query.pattern, max_removed, run.check)
        # No removal helps a pattern vertex that nothing fits.
        for removed, classes in enumerate(found if all(query.spans) else ()):
            with engine.backend.active():
                explorer.level(removed, classes)
            if explorer.found and not all_levels:
                break
    except Expired:
        complete = False
    variants = [variant for _, variant in sorted(explorer.found, key=lambda row: (len(row[0]), row[0]))]
    fewest = len(variants[0].removed) if variants else None
    solution = explorer.union.solution(all_levels, complete, run.phases)
    return Exploration(query.pattern, fewest, variants, solution, complete, explorer.levels, run.phases)
