"""One question about any pattern: with conditions, paths, bound edges or homomorphisms.

Each choice of the paths' lengths is a pattern of its own. If that only asks things of single elements, those
become roles and slot codes, and a `Search` answers it like any other. Otherwise a `Join` does.
"""

import functools
import os
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from gpm.engine.attributes.filters import Filters
from gpm.engine.attributes.refinement import Refinement
from gpm.engine.attributes.rows import RowTally
from gpm.engine.checkpoint import Saving
from gpm.engine.entry import Engine
from gpm.engine.executor import EXACT, Counted, Pruned, Search
from gpm.engine.grouping import Groups, sent_by
from gpm.engine.joining.join import Apart, Join
from gpm.engine.labelling import Labelling
from gpm.engine.limits import limited
from gpm.engine.outcome import numbers_of, owned_roles, part_of
from gpm.engine.query import Query, as_mask
from gpm.engine.run import Expired, Run
from gpm.pattern.masks import bits
from gpm.pattern.model import Pattern
from gpm.pattern.paths import paths_of, role_names, skeleton, stretchings
from gpm.pattern.plans.joining.edges import distinct_tests
from gpm.pattern.plans.joining.pruning import has_edge_conditions, joining_pays, local_checking_pays
from gpm.pattern.shape import symmetry_of

MOST_PERMUTATIONS = 720


class Usage(NamedTuple):
    """One rank's share of the vertices and edge rows that matches use."""

    positions: np.ndarray
    of_vertices: np.ndarray  # of a prune, masks of `role_names`; of a tally, the matches
    numbers: np.ndarray
    of_rows: np.ndarray  # of a tally, the matches


class Inquiry:
    """Every method is collective. Making one checks the pattern against the graph, and gives its warnings."""

    def __init__(
        self,
        engine: Engine,
        pattern: Pattern,
        run: Run,
        induced: bool,
        homomorphic: bool,
        warned: Collection[str] = (),
    ) -> None:
        self.engine, self.pattern, self.run = engine, pattern, run
        self.induced, self.homomorphic = bool(induced), bool(homomorphic)
        self.symmetry = symmetry_of(pattern, self.homomorphic)
        self._simple: Query | None = None
        self._refinement: Refinement | None = None
        if pattern.is_simple and not homomorphic:
            self._simple = engine.query(pattern, induced, warned)
            self.warnings = self._simple.warnings
            return
        engine.require_same(pattern)
        labelling = Labelling(pattern, engine.dataset)
        for vertex in range(len(pattern)):
            labelling.spans(vertex)
        for test in distinct_tests(pattern):
            labelling.check_edge_labels(test.labels)
        self.warnings = labelling.warnings
        engine.warn(message for message in self.warnings if message not in warned)
        _ = self.filters

    @functools.cached_property
    def filters(self) -> Filters:
        return Filters(self.engine.columns, self.pattern)

    # Choosing the engine

    def needs_join(self, pattern: Pattern) -> bool:
        """Of the pattern or one of its stretchings."""
        if self._simple is not None:
            return False
        some_must_differ = self.homomorphic and len(pattern) > len(self.pattern)
        return bool(pattern.relations) or any(detail.bound for detail in pattern.details) or some_must_differ

    @property
    def is_simple(self) -> bool:
        """Labels, pins and edges are all that it asks for."""
        return self._simple is not None

    @property
    def is_one_search(self) -> bool:
        return self._simple is not None or not (paths_of(self.pattern) or self.needs_join(self.pattern))

    def query(self, pattern: Pattern | None = None) -> Query:
        """Of a stretching, or by default of the pattern, without what only a join can check."""
        if self._simple is not None:
            return self._simple
        if self._refinement is None and has_edge_conditions(self.pattern):
            tests, threads = distinct_tests(self.pattern), self.engine.backend.threads
            self._refinement = Refinement(self.filters, tests, self.induced, threads)
        bare = skeleton(self.pattern if pattern is None else pattern)
        return Query(
            bare, self.engine.dataset, self.induced, self.homomorphic, self.filters, self._refinement
        )

    def search(self, pattern: Pattern | None = None, saving: Saving | None = None) -> Search:
        return self.engine.search(self.query(pattern), self.run, saving)

    @functools.cached_property
    def _ordered(self) -> list[tuple[int, int]]:
        """Pairs of vertices that are in this order in just one mapping of each match."""
        orbits = self.symmetry.chain(range(len(self.pattern)))
        return [(vertex, other) for vertex, orbit in enumerate(orbits) for other in bits(orbit ^ 1 << vertex)]

    def unpruned_join(self, pattern: Pattern, mappings: bool) -> Join:
        apart = Apart(self.homomorphic, len(self.pattern))
        ordered = [] if mappings else self._ordered
        return Join(pattern, self.filters, self.engine.indexes, self.run, self.induced, apart, ordered)

    def checks_locally(self, join: Join) -> bool:
        return not join.impossible and local_checking_pays(
            join.pattern, join.plan, self.engine.dataset.vertices, self.run.tuning
        )

    def join(self, pattern: Pattern, mappings: bool = False, saving: Saving | None = None) -> Join:
        join = self.unpruned_join(pattern, mappings)
        if saving is not None or self.checks_locally(join):
            search = self.search(pattern, saving)
            if not search.prune("local").complete:
                raise Expired
            with self.run.backend.active():
                positions, plays = owned_roles(search.candidates)
            join.restrict(*sent_by(positions, [positions, plays], self.run.comm))
        return join

    def chosen_join(self, pattern: Pattern, mappings: bool) -> Join | None:
        """To count or list by: if only a join can, or it would be over before a search had its slot codes."""
        if self.needs_join(pattern):
            return self.join(pattern, mappings)
        choice = self.run.tuning.join
        if self.is_simple or choice == "never":
            return None
        if choice == "auto" and (self._refinement is not None or not has_edge_conditions(pattern)):
            return None
        join = self.unpruned_join(pattern, mappings)
        pays = choice == "always" or join.impossible or joining_pays(join.plan, self.engine.dataset.vertices)
        return join if pays else None

    def _stretchings(self) -> Iterator[Pattern]:
        for stretched in stretchings(self.pattern):
            self.run.check()
            yield stretched.pattern

    # Questions

    def count(self) -> Counted:
        if self.is_simple:
            return self.search().count()
        # A symmetry may exchange two paths. Then it can be broken only for all their lengths, or for none.
        order, mappings, complete = self.symmetry.order, 0, True
        copies = order if self.needs_join(self.pattern) or not paths_of(self.pattern) else 1
        try:
            for pattern in self._stretchings():
                if join := self.chosen_join(pattern, mappings=copies == 1):
                    mappings += join.count() * copies
                    continue
                search = self.search(pattern)
                matches, complete = search.count()
                mappings += matches * search.query.symmetry.order
                if not complete:
                    break
        except Expired as expired:
            mappings, complete = mappings + expired.found * copies, False
        return Counted(-(-mappings // order), complete)

    def exists(self) -> bool:
        """May raise Expired."""
        if self.is_simple:
            return self.search().exists()
        return self.run.comm.any(sum(batch.shape[1] for batch in self.batches(1, mappings=False)) > 0)

    def batches(self, limit: int | None, mappings: bool) -> Iterator[np.ndarray]:
        """Positions of the written vertices, then numbers of the bound edges. May raise Expired."""
        return limited(self._batches(limit, mappings), limit, self.run.comm) if limit != 0 else iter(())

    def _batches(self, limit: int | None, mappings: bool) -> Iterator[np.ndarray]:
        written, ordered = len(self.pattern), [] if mappings else self._ordered
        for pattern in self._stretchings():
            if join := self.chosen_join(pattern, mappings):
                inner = slice(written, len(pattern))
                yield from (
                    np.delete(batch, inner, axis=0) if len(pattern) > written else batch
                    for batch in join.batches()
                )
            elif self.is_one_search:
                yield from self._searched(limit, mappings)
            else:  # the symmetries of a stretching are not those of the pattern
                for batch in self.search(pattern).rows(
                    None if ordered else limit, mappings=True, positions=True
                ):
                    for first, second in ordered:
                        batch = batch[:, batch[first] < batch[second]]
                    yield batch[:written]

    def _searched(self, limit: int | None, mappings: bool) -> Iterator[np.ndarray]:
        """Finding each match once and permuting it is quicker than finding all its mappings."""
        permutes = mappings and self.symmetry.order <= MOST_PERMUTATIONS
        for batch in self.search().rows(limit, mappings and not permutes, positions=True):
            if permutes and self.symmetry.order > 1:
                yield from (batch[list(images)] for images in self._permutations)
            else:
                yield batch

    @functools.cached_property
    def _permutations(self) -> list[tuple[int, ...]]:
        return self.symmetry.permutations()

    def tally(self, edges: bool) -> Usage:
        """By listing the matches, as one may use a vertex or an edge twice. May raise Expired."""
        vertices, rows = Groups(1, [np.add]), RowTally(self.filters, distinct_tests(self.pattern))
        for pattern in self._stretchings():
            join = self.join(pattern)
            for batch in join.batches():
                used = np.sort(batch[: len(pattern)], axis=0) if self.homomorphic else batch[: len(pattern)]
                used = np.append(used[0], used[1:][used[1:] != used[:-1]])
                vertices.add(used, np.ones_like(used))
                if edges:
                    rows.add_matches(join.edges[: len(pattern.edges)], batch, self.homomorphic)
        return Usage(*vertices.shared(self.run.comm), *rows.totals())

    def prune(self, until: str = "exact", saving: Saving | None = None) -> tuple[Usage, Pruned]:
        names, outcome = role_names(self.pattern), EXACT
        vertices, rows = Groups(1, [np.bitwise_or]), RowTally(self.filters, distinct_tests(self.pattern))
        for pattern, roles, lengths in stretchings(self.pattern):
            masks = [as_mask(1 << names.index(role)) for role in roles]
            own = saving
            if saving is not None and lengths:
                own = saving._replace(
                    folder=os.path.join(saving.folder, "-".join(map(str, ("lengths", *lengths))))
                )
            joined = self.needs_join(pattern)
            if joined and until == "exact":
                try:
                    self._add_joined(self.join(pattern, mappings=True, saving=own), masks, vertices, rows)
                    continue
                except Expired:
                    outcome, own = Pruned(exact=False, complete=False), None
            search = self.search(pattern, own)
            exact, complete = search.prune(until)
            outcome = Pruned(outcome.exact and exact and not joined, outcome.complete and complete)
            self._add_searched(search, masks, vertices, rows)
        return Usage(*vertices.shared(self.run.comm), *rows.totals()), outcome

    @staticmethod
    def _add_joined(join: Join, masks: list[int], vertices: Groups, rows: RowTally) -> None:
        for edge, (sources, targets, *numbers) in zip(join.edges, join.used(), strict=False):
            vertices.add(sources, np.full(len(sources), masks[edge.source]))
            vertices.add(targets, np.full(len(targets), masks[edge.target]))
            if numbers:
                rows.add_rows(numbers[0])
            else:
                rows.add_pairs(edge, sources, targets)

    def _add_searched(self, search: Search, masks: list[int], vertices: Groups, rows: RowTally) -> None:
        with self.run.backend.active():
            part = part_of(search.candidates)
        plays = np.zeros_like(part.plays)
        for vertex, mask in enumerate(masks):
            plays |= -(part.plays >> vertex & 1) & mask
        vertices.add(part.positions, plays)
        rows.add_rows(numbers_of(part, search.query))
