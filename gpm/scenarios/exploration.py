"""Exploratory search: remove ever more of a pattern's edges until something matches."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gpm.api.results import ROWS_SHOWN, Solution
from gpm.engine.encoding.query import Query
from gpm.engine.execution import Expired, Phase
from gpm.engine.executor import Executor
from gpm.engine.matching.usage import Sizes, Supports, sizes_of, usage_of
from gpm.pattern.masks import mask_of
from gpm.pattern.model import Pattern
from gpm.pattern.paths import role_names
from gpm.pattern.variants import VariantClass, levels, unclassed_levels
from gpm.planner.goals import Support, Total
from gpm.scenarios.bounds import Bound, all_pairs, candidate_set, search_within
from gpm.scenarios.cores import Cores
from gpm.scenarios.union import united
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
    if query.semantics.induced:
        return all_pairs(len(query.pattern))
    partners = [0] * len(query.pattern)
    for vertex, other in query.pattern.pairs:
        partners[vertex] |= 1 << other
    return partners


class _Explorer:
    def __init__(self, executor: Executor) -> None:
        self.executor, self.engine, self.execution = executor, executor.engine, executor.execution
        self.pattern, self.graph = executor.pattern, executor.engine.graph
        self.supports = Supports(3 if executor.checked.simple else 1, executor.engine.dataset.backend)
        self.found: list[tuple[tuple[int, ...], Variant]] = []
        self.levels: list[Level] = []
        self._inner = copy.copy(self.execution)  # the same deadline, but the searches' phases go unreported
        self._inner.phases, self._inner.progress = [], None

    def classes(self, max_removed: int | None) -> Iterator[list[VariantClass]]:
        raise NotImplementedError

    def _prepare(self, removed: int, classes: list[VariantClass]) -> None:
        """Before a level."""

    def _search(self, found: VariantClass) -> bool:
        """Whether it took a search."""
        raise NotImplementedError

    def level(self, removed: int, classes: list[VariantClass]) -> None:
        self.execution.check()
        before, searched = len(self.found), 0
        self._prepare(removed, classes)
        with self.execution.phase(f"{removed} removed", self._sizes):
            for done, found in enumerate(classes):
                self.execution.check()
                self.execution.report(done / len(classes))
                searched += self._search(found)
                if self.execution.comm.rank == 0:  # these are sums over the ranks already
                    self.execution.tokens += sum(phase.tokens for phase in self._inner.phases)
                self._inner.phases.clear()
        variants = sum(len(found.members) for found in classes)
        self.levels.append(Level(removed, variants, searched, len(self.found) - before))

    def _sizes(self) -> tuple[int, int]:
        return int(self.execution.backend.xp.count_nonzero(self.graph.owned)), self.graph.slots

    def _record(self, found: VariantClass, matches: int, sizes: Sizes) -> None:
        for removed, _ in found.members:
            texts = tuple(self.pattern.edge_text(self.pattern.edges[index]) for index in removed)
            self.found.append((removed, Variant(self.pattern.without_edges(removed), texts, matches, sizes)))


class _Sharing(_Explorer):
    """A simple pattern's variants share a candidate set, cores, and the searches for isomorphic ones."""

    def __init__(self, executor: Executor, query: Query) -> None:
        super().__init__(executor)
        self.query = query
        self._cores: Cores | None = None
        self._bit = {edge: 1 << index for index, edge in enumerate(self.pattern.edges)}

    def classes(self, max_removed: int | None) -> Iterator[list[VariantClass]]:
        # No removal helps a pattern vertex that nothing fits.
        return levels(self.pattern, max_removed, self.execution.check) if all(self.query.ranges) else iter(())

    def _edges_of(self, found: VariantClass) -> int:
        return sum(map(self._bit.__getitem__, found.representative.edges))

    def _prepare(self, removed: int, classes: list[VariantClass]) -> None:
        if removed and self._cores is None:  # the pattern itself needs no more than one plain search
            self.graph = candidate_set(self.query, self.execution, self.graph, _partners(self.query))
            self._cores = Cores(self.engine, self.query, self._inner, self.graph)
        if self._cores is not None:
            self._cores.expect(map(self._edges_of, classes))

    def _search(self, found: VariantClass) -> bool:
        bound = self._cores.bound(self._edges_of(found)) if self._cores else {}
        if bound is not None:
            self._search_within(found, bound)
        return bound is not None

    def _search_within(self, found: VariantClass, bound: Bound) -> None:
        query = Query(found.representative, self.query.dataset, self.query.semantics)
        if query.impossible:
            return
        search = search_within(self.engine, query, self._inner, self.graph, bound)
        if not search.prune().complete:
            raise Expired
        if not all(search.candidates.counts):
            return
        mappings, complete = self.engine.search_among(search.candidates).count()
        if not complete:
            raise Expired
        self._record(found, mappings // query.symmetry.order, sizes_of(search.candidates))
        # The solution of one representative stands for all the variants that are isomorphic to it.
        roles = [mask_of(set(images)) for images in zip(*(one.mapping for one in found.members), strict=True)]
        self.supports.add(usage_of(search.candidates), roles, len(found.members[0].removed))


class _OneByOne(_Explorer):
    """For conditions, paths and homomorphisms."""

    def classes(self, max_removed: int | None) -> Iterator[list[VariantClass]]:
        return unclassed_levels(self.pattern, max_removed, self.execution.check)

    def _search(self, found: VariantClass) -> bool:
        first, variant = self.executor, found.representative
        executor = Executor(self.engine, variant, first.semantics, self._inner, first.checked.warnings)
        mappings, complete = executor.total(executor.plan(Total()))
        if mappings and complete:
            _, complete, sizes, usage = executor.support(executor.plan(Support()), by_rows=True)
        if not complete:
            raise Expired
        if mappings:
            self._record(found, mappings // executor.symmetries, sizes)
            # A variant without some path lacks its role, and so numbers the others anew.
            roles = [1 << role_names(self.pattern).index(name) for name in role_names(variant)]
            self.supports.add(usage(), roles, len(found.members[0].removed))
        return True


def explore(executor: Executor, max_removed: int | None, all_levels: bool) -> Exploration:
    """Collective."""
    query, complete = executor.checked.simple, True
    explorer = _Sharing(executor, query) if query else _OneByOne(executor)
    try:
        for removed, classes in enumerate(explorer.classes(max_removed)):
            with executor.engine.backend.active():
                explorer.level(removed, classes)
            if explorer.found and not all_levels:
                break
    except Expired:
        complete = False
    variants = [variant for _, variant in sorted(explorer.found, key=lambda row: (len(row[0]), row[0]))]
    fewest, phases = len(variants[0].removed) if variants else None, executor.execution.phases
    solution = united(explorer.supports, executor, all_levels, complete)
    return Exploration(executor.pattern, fewest, variants, solution, complete, explorer.levels, phases)
