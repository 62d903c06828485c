"""Meets the goal of one `Match` by a join: it matches edges, and not only vertices."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

import numpy as np

from gpm.cuda_kernels import joining as K
from gpm.cuda_kernels.backends.threads import blocks
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import VERTEX
from gpm.engine.attributes.filters import Filters
from gpm.engine.attributes.keys import Keys
from gpm.engine.encoding.labelling import Labelling
from gpm.engine.execution import Execution, Expired
from gpm.engine.joining.flow import JoinFlow, Work
from gpm.engine.joining.lowering import Lowering
from gpm.engine.joining.one_edge import matches_of_one_edge
from gpm.engine.joining.sampling import Sampler
from gpm.engine.joining.sources import Sources
from gpm.engine.joining.tables import KEPT_SHARE, Indexes
from gpm.engine.joining.turns import SharedIterator, in_step
from gpm.partition.arrays.grouping import Groups
from gpm.partition.delivery import select
from gpm.pattern.semantics import Semantics
from gpm.planner.joins.edges import join_edges
from gpm.planner.joins.extensions import JoinPlan, Problem, best_plan
from gpm.planner.joins.rules import IDENTITY, Field, Formula, rule_of
from gpm.planner.logical import Match

BYTES_PER_ROW = 96  # of a table, while it is gathered and sorted
TABLES_PER_EDGE = 2
WORTH_SHARING = 2e6  # the cost of a search
SWEPT_PER_ROW, SPARE_MATCHES = 1.0, 1000  # up to so many matches, listing them all is cheaper than witnesses


class Joiner:
    """Every method is collective. A batch is int64[elements, rows]: positions, then bound edges' numbers."""

    def __init__(
        self,
        match: Match,
        filters: Filters,
        indexes: Indexes,
        execution: Execution,
        ordered: Sequence[tuple[int, int]],
    ) -> None:
        """Of each `ordered` pair of vertices, the first must have the lower position."""
        pattern = match.graph
        self.match, self.pattern, self.execution, self.filters = match, pattern, execution, filters
        self._keys = Keys(filters)
        self._home, self._xp = filters.backend, filters.xp  # of all but the tokens and the tables
        self._lowering = Lowering(pattern, filters, self._keys)
        self.edges = join_edges(pattern, match.semantics.induced, self._lowering.extra)
        labelling = Labelling(pattern, filters.dataset)
        self._ranges = [labelling.ranges(vertex) for vertex in range(len(pattern))]
        self.allowed = [
            filters.allowed(
                ranges, pattern.conditions[vertex] | self._lowering.extra.get(vertex, frozenset())
            )
            for vertex, ranges in enumerate(self._ranges)
        ]
        self._rules = [
            *self._lowering.rules,
            *(rule_of(formula) for formula in self._identities(match.semantics, ordered)),
        ]
        self._indexes = indexes
        self._elements = len(pattern) + sum(edge.element is not None for edge in self.edges)
        self._prepare()

    def _identities(self, semantics: Semantics, ordered: Sequence[tuple[int, int]]) -> Iterator[Formula]:
        for v, w in itertools.combinations(range(len(self.pattern)), 2):
            if semantics.must_differ(v, w) and not self.pattern.adjacency[v] >> w & 1:
                yield Formula("<>", (Field(v), Field(w)))
        bound = [edge for edge in self.edges if edge.element is not None and not semantics.of_query]
        for one, other in itertools.combinations(bound, 2):
            if semantics.homomorphic or {*one[:2]} == {*other[:2]}:
                yield Formula("<>", (Field(one.element), Field(other.element)))  # type: ignore[arg-type]
        for v, w in ordered:
            yield Formula("<", (Field(v), Field(w)))

    def _prepare(self) -> None:
        execution = self.execution
        statistics = Sampler(self.filters, self.edges, self.allowed).statistics(self._lowering)
        rows = {edge.selection: count for edge, count in zip(self.edges, statistics.rows, strict=True)}
        forbidden = self.filters.dataset.slots if any(edge.forbids for edge in self.edges) else 0
        size = (
            BYTES_PER_ROW * TABLES_PER_EDGE * (sum(rows.values()) + forbidden + self.filters.dataset.vertices)
        )
        whole = execution.consolidate and (execution.comm.size == 1 or size <= execution.memory)
        self.problem = Problem(
            len(self.pattern), self.edges, self._rules, self._lowering.gaps, statistics, whole
        )
        self._sources = Sources(
            self.problem, self.filters, self._keys, self._indexes, execution, self.allowed, self._ranges
        )
        self._plan: JoinPlan | None = None

    @property
    def plan(self) -> JoinPlan:
        if self._plan is None:
            self._plan = best_plan(self.problem, self.execution.check)
        return self._plan

    @property
    def impossible(self) -> bool:
        return self._lowering.impossible or not all(
            self.problem.statistics.rows[i] for i in self.problem.required
        )

    def restrict(self, positions: Array, plays: Array) -> None:
        """To what local checking has left of the vertices dealt to this rank, and what each plays."""
        for vertex, before in enumerate(self.allowed):
            allowed = self._xp.zeros(self.filters.columns.length(VERTEX), np.bool_)
            allowed[positions[plays >> vertex & 1 != 0] // self.execution.comm.size] = True
            self.allowed[vertex] = allowed if before is None else allowed & before
        self._prepare()

    # Searching

    def flows(self, plan: JoinPlan, seeds: int = 1) -> list[JoinFlow]:
        """One for each host thread, if the search is long enough to share."""
        execution, backends = self.execution, [self.execution.backend]
        if self.problem.whole and plan.cost * seeds * execution.tuning.effort > WORTH_SHARING:
            backends = execution.backend.strands()
        with execution.backend.active():
            for extension in (
                plan.every_extension() if execution.comm.size * len(backends) > 1 else ()
            ):  # before they part
                execution.check()
                self._sources.of(extension)
        memory = int(execution.memory * (1 - KEPT_SHARE)) // len(backends)
        return [JoinFlow(plan, self._sources.of, execution, backend, memory) for backend in backends]

    def _roots(self, flow: JoinFlow) -> Iterator[Array]:
        """Batches of the vertices that are dealt to this rank."""
        allowed = self.allowed[flow.plan.root]
        own = (
            self._xp.arange(self.filters.columns.length(VERTEX))
            if allowed is None
            else self._xp.flatnonzero(allowed)
        )
        total = flow.comm.max(len(own))
        for first in range(0, total, flow.most_tokens):
            self.execution.report(first / total)
            yield self.root_tokens(flow.plan, own[first : first + flow.most_tokens])

    def root_tokens(self, plan: JoinPlan, own: Array) -> Array:
        """Of some of this rank's vertices. Does not communicate."""
        comm, layout = self.execution.comm, plan.layout(plan.start)
        tokens = self._xp.zeros((len(layout), len(own)), np.int64)
        for field, word in layout.items():
            if field.key != IDENTITY:
                self._home.take(self._lowering.column(field).values, own, tokens[word])
            elif field.element >= 0:
                tokens[word] = own if comm.size == 1 else own * comm.size + comm.rank
        return self.execution.backend.asarray(tokens)

    @property
    def _is_shared(self) -> bool:
        """Whether several ranks each have all the edges."""
        return self.problem.whole and self.execution.comm.size > 1

    def _first_work(self, flow: JoinFlow) -> SharedIterator[Work]:
        comm, backend, roots = self.execution.comm, self.execution.backend, self._roots(flow)
        if not self._is_shared:
            return SharedIterator(flow.first_work(roots, None))
        with backend.active():
            width, step = len(flow.plan.layout(flow.plan.start)), -comm.max(-flow.most_tokens)
            own = backend.xp.concatenate([backend.xp.empty((width, 0), np.int64), *roots], axis=1)
            tokens = backend.xp.stack([comm.allgather(word, backend) for word in own])
        batches = (tokens[:, some].copy() for some in blocks(tokens.shape[1], step))
        return SharedIterator(flow.first_work(batches, comm.counter()))

    def _matches(self, flows: list[JoinFlow]) -> Iterator[Array]:
        if self.plan.first is None:  # a lone vertex
            steps = SharedIterator((self.plan.start, tokens) for tokens in self._roots(flows[0]))
            return self._in_step(flows, lambda flow: flow.matches(steps))
        works = self._first_work(flows[0])
        return self._in_step(flows, lambda flow: flow.matches(map(flow.first_step, works)))

    def _in_step(
        self, flows: list[JoinFlow], search: Callable[[JoinFlow], Iterator[Array]]
    ) -> Iterator[Array]:
        return in_step(self.execution, flows, search, self._elements, self._home)

    def _phase(self, name: str) -> AbstractContextManager[None]:
        columns = self.filters.columns
        return self.execution.phase(name, lambda: (columns.length(VERTEX), columns.dataset.partition.slots))

    def count(self) -> int:
        """If the time runs out, `Expired.found` is a lower bound."""
        if self.impossible:
            return 0
        with self._phase("join"):
            flows = self.flows(self.plan)
            for flow in flows:
                flow.counting = True
            try:
                for _ in self._matches(flows):
                    pass
            except Expired as expired:
                (expired.found,) = self.execution.comm.sums([sum(flow.counted for flow in flows)])
                raise
        return self.execution.comm.sums([sum(flow.counted for flow in flows)])[0]

    def batches(self) -> Iterator[Array]:
        if not self.impossible:
            with self._phase("join"):
                if len(self.edges) == 1 and self.edges[0].element is not None:
                    yield from matches_of_one_edge(
                        self.problem, self.allowed, self.filters, self._lowering, self.execution
                    )
                else:
                    yield from self._matches(self.flows(self.plan))

    def _places_of(self, index: int) -> Groups:
        return Groups(2 if self.edges[index].element is None else 3, backend=self._home)

    def used(self) -> list[list[Array]]:
        """By required edge, this rank's share of where mappings put it: source, target, and any number."""
        found = [self._places_of(index) for index in self.problem.required]

        def record(batch: Array) -> None:
            for groups, (source, target, _, element, _) in zip(found, self.edges, strict=False):
                groups.add(batch[source], batch[target], *([] if element is None else [batch[element]]))

        if not self._swept(record):
            for index, known in enumerate(found):
                with self._phase(f"certify {self.pattern.edge_text(self.pattern.edges[index])}"):
                    for batch in self._witnesses(index, known.shared(self.execution.comm)):
                        record(batch)
        return [groups.shared(self.execution.comm) for groups in found]

    def players(self, vertex: int) -> Array:
        """This rank's share of the positions that mappings give a vertex. One of its edges has them all."""
        found, rows = Groups(1, backend=self._home), self.problem.statistics.rows
        if not self._swept(lambda batch: found.add(batch[vertex])):
            index = min(
                (i for i in self.problem.required if vertex in self.edges[i][:2]), key=rows.__getitem__
            )
            with self._phase(f"certify {self.pattern.names[vertex]}"):
                for batch in self._witnesses(index, self._places_of(index).merged()):
                    found.add(batch[vertex])
        return found.shared(self.execution.comm)[0]

    def _swept(self, record: Callable[[Array], None]) -> bool:
        """Whether the matches were few enough to record them all."""
        choice, statistics = self.execution.tuning.sweep, self.problem.statistics
        if choice == "never" and not self.impossible:
            return False
        left = SPARE_MATCHES + SWEPT_PER_ROW * sum(statistics.rows)
        for batch in self.batches():
            record(batch)
            left -= self.execution.comm.sum(batch.shape[1])
            if left < 0 and choice != "always":
                return False
        return True

    def _witnesses(self, index: int, known: list[Array]) -> Iterator[Array]:
        """A match for each place of an edge that lacks one. The `known` are at their sources' ranks."""
        edge, backend, xp, comm = (
            self.edges[index],
            self.execution.backend,
            self.execution.backend.xp,
            self.execution.comm,
        )

        def keys_of(source: Array, target: Array, number: Array = None) -> Array:
            if number is None:
                return (
                    source // (1 if self._is_shared else comm.size) * self.filters.dataset.vertices + target
                )
            return 2 * number + (source < target)

        def search(flow: JoinFlow) -> Iterator[Array | None]:
            elements = [edge.source, edge.target] + ([] if edge.element is None else [edge.element])
            for state, made in map(flow.first_step, works):
                words = [flow.plan.layout(state)[Field(element)] for element in elements]
                for seeds in flow.delivered(made, functools.partial(_at_owners, words[0], comm.size)):
                    own = keys_of(*(seeds[word] for word in words))
                    lacking = xp.flatnonzero(keys[xp.searchsorted(keys, own)] != own)
                    yield from flow.witnesses(state, select(flow.backend, seeds, lacking))

        flows = self.flows(JoinPlan(self.problem, edge.source, index, riders=1))
        works = self._first_work(flows[0])
        with backend.active():
            found = comm.allgather(keys_of(*known), self._home) if self._is_shared else keys_of(*known)
            keys = backend.asarray(self._xp.append(self._xp.sort(found), K.LARGEST))
        return self._in_step(flows, search)


def _at_owners(word: int, ranks: int, tokens: Array) -> tuple[Array, Array]:
    return tokens, tokens[word] % ranks
