"""Exploratory search: remove ever more of a pattern's edges until something matches."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gpm.engine.inquiry import Inquiry
from gpm.engine.outcome import Sizes, part_of, sizes_of
from gpm.engine.query import Query
from gpm.engine.run import Expired, Phase
from gpm.pattern.model import Pattern
from gpm.pattern.variants import VariantClass, levels, unclassed_levels
from gpm.results import ROWS_SHOWN, Solution, sizes_of_usage
from gpm.scenarios.bounds import Bound, all_pairs, candidate_set, search_within
from gpm.scenarios.cores import Cores
from gpm.scenarios.union import ArcUnion, RowUnion, Union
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
    union: Union

    def __init__(self, inquiry: Inquiry) -> None:
        self.engine, self.pattern, self.run, self.graph = (
            inquiry.engine,
            inquiry.pattern,
            inquiry.run,
            inquiry.engine.graph,
        )
        self.found: list[tuple[tuple[int, ...], Variant]] = []
        self.levels: list[Level] = []
        self._inner = copy.copy(
            self.run
        )  # the same deadline, but thousands of searches' phases go unreported
        self._inner.phases, self._inner.progress = [], None

    def classes(self, max_removed: int | None) -> Iterator[list[VariantClass]]:
        raise NotImplementedError

    def _prepare(self, removed: int, classes: list[VariantClass]) -> None:
        """Before a level."""

    def _search(self, found: VariantClass) -> bool:
        """Whether it took a search."""
        raise NotImplementedError

    def level(self, removed: int, classes: list[VariantClass]) -> None:
        self.run.check()
        before, searched = len(self.found), 0
        self._prepare(removed, classes)
        with self.run.phase(f"{removed} removed", self._sizes):
            for done, found in enumerate(classes):
                self.run.check()
                self.run.report(done / len(classes))
                searched += self._search(found)
                if self.run.comm.rank == 0:  # these are sums over the ranks already
                    self.run.tokens += sum(phase.tokens for phase in self._inner.phases)
                self._inner.phases.clear()
        variants = sum(len(found.members) for found in classes)
        self.levels.append(Level(removed, variants, searched, len(self.found) - before))

    def _sizes(self) -> tuple[int, int]:
        return int(self.run.backend.xp.count_nonzero(self.graph.owned)), self.graph.slots

    def _record(self, found: VariantClass, matches: int, sizes: Sizes) -> None:
        for removed, _ in found.members:
            texts = tuple(self.pattern.edge_text(self.pattern.edges[index]) for index in removed)
            self.found.append((removed, Variant(self.pattern.without_edges(removed), texts, matches, sizes)))


class _Sharing(_Explorer):
    """A simple pattern's variants share a candidate set, cores, and the searches for isomorphic ones."""

    union: ArcUnion

    def __init__(self, inquiry: Inquiry) -> None:
        super().__init__(inquiry)
        self.query = inquiry.query()
        self.union = ArcUnion(self.query)
        self._cores: Cores | None = None
        self._bit = {edge: 1 << index for index, edge in enumerate(self.pattern.edges)}

    def classes(self, max_removed: int | None) -> Iterator[list[VariantClass]]:
        # No removal helps a pattern vertex that nothing fits.
        return levels(self.pattern, max_removed, self.run.check) if all(self.query.spans) else iter(())

    def _edges_of(self, found: VariantClass) -> int:
        return sum(map(self._bit.__getitem__, found.representative.edges))

    def _prepare(self, removed: int, classes: list[VariantClass]) -> None:
        if removed and self._cores is None:  # the pattern itself needs no more than one plain search
            self.graph = candidate_set(self.query, self.run, self.graph, _partners(self.query))
            self._cores = Cores(self.engine, self.query, self._inner, self.graph)
        if self._cores is not None:
            self._cores.expect(map(self._edges_of, classes))

    def _search(self, found: VariantClass) -> bool:
        bound = self._cores.bound(self._edges_of(found)) if self._cores else {}
        if bound is not None:
            self._search_within(found, bound)
        return bound is not None

    def _search_within(self, found: VariantClass, bound: Bound) -> None:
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
        self._record(found, matches, sizes_of(search.candidates))
        self.union.add(part_of(search.candidates), found.members)


class _OneByOne(_Explorer):
    """For conditions, paths and homomorphisms."""

    union: RowUnion

    def __init__(self, inquiry: Inquiry) -> None:
        super().__init__(inquiry)
        self._inquiry, self.union = inquiry, RowUnion(self.pattern, self.engine.columns)

    def classes(self, max_removed: int | None) -> Iterator[list[VariantClass]]:
        return unclassed_levels(self.pattern, max_removed, self.run.check)

    def _search(self, found: VariantClass) -> bool:
        first, variant = self._inquiry, found.representative
        inquiry = Inquiry(self.engine, variant, self._inner, first.induced, first.homomorphic, first.warnings)
        matches, complete = inquiry.count()
        if matches and complete:
            usage, (_, complete) = inquiry.prune()
        if not complete:
            raise Expired
        if matches:
            self._record(found, matches, sizes_of_usage(usage, self.run.comm))
            self.union.add(variant, usage, len(found.members[0].removed))
        return True


def explore(inquiry: Inquiry, max_removed: int | None, all_levels: bool) -> Exploration:
    """Collective."""
    explorer, complete = _Sharing(inquiry) if inquiry.is_simple else _OneByOne(inquiry), True
    try:
        for removed, classes in enumerate(explorer.classes(max_removed)):
            with inquiry.engine.backend.active():
                explorer.level(removed, classes)
            if explorer.found and not all_levels:
                break
    except Expired:
        complete = False
    variants = [variant for _, variant in sorted(explorer.found, key=lambda row: (len(row[0]), row[0]))]
    fewest, phases = len(variants[0].removed) if variants else None, inquiry.run.phases
    solution = explorer.union.solution(all_levels, complete, phases)
    return Exploration(inquiry.pattern, fewest, variants, solution, complete, explorer.levels, phases)
