"""A join that starts from given vertices and edges, for a whole batch of such *seeds* at once."""

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.filters import Filters
from gpm.engine.execution import Execution
from gpm.engine.joining.flow import JoinFlow
from gpm.engine.joining.joiner import WORTH_SHARING, Joiner
from gpm.engine.joining.tables import Indexes
from gpm.engine.joining.turns import SharedIterator, in_step
from gpm.partition.arrays.exchanging import sent_by
from gpm.pattern.masks import mask_of
from gpm.planner.joins.edges import element_names
from gpm.planner.joins.extensions import SeededPlan
from gpm.planner.joins.rules import IDENTITY
from gpm.planner.logical import Match

PIECES_PER_THREAD = 4

Seeds = Mapping[str, Array]  # by name, positions or edges' numbers


class SeededJoiner(Joiner):
    """Every method is collective. A batch has the `words` of the elements, and then those that ride along."""

    def __init__(
        self, match: Match, given: Collection[str], filters: Filters, indexes: Indexes, execution: Execution
    ) -> None:
        super().__init__(match, filters, indexes, execution, ())
        self.words = {name: index for index, name in enumerate(element_names(match.graph))}
        self._given = {name: self.words[name] for name in given if name in self.words}
        self.plans = functools.cache(  # by the number of riders
            functools.partial(SeededPlan, self.problem, mask_of(self._given.values()))
        )
        self._kept_flows: dict[tuple[int, bool], list[JoinFlow]] = {}

    def _at(self, element: int, held: Array, numbers: Array) -> Array:
        columns = self.filters.columns
        if element < len(self.pattern):
            return columns.at_positions(held, numbers)
        return columns.at_rows(numbers, lambda own: [self._home.take(held, own)])[0]

    def _tokens(self, plan: SeededPlan, seeds: Seeds, riders: Sequence[Array]) -> Array:
        """Of the seeds that meet their own labels and conditions."""
        given = {element: self._home.asarray(seeds[name]) for name, element in self._given.items()}
        for element in given:
            if element < len(self.pattern):
                flags = self.allowed[element]
            else:
                edge = next(edge for edge in self.edges if edge.element == element)
                flags = self.filters.chosen(edge.selection.choices[0])
            if flags is not None:
                kept = self._xp.flatnonzero(self._at(element, flags, given[element]))
                given, riders = {key: one[kept] for key, one in given.items()}, [one[kept] for one in riders]
        layout = plan.layout(plan.start)
        tokens = self._xp.zeros((len(layout), len(riders[0])), np.int64)
        for field, word in layout.items():
            if field.element < 0:
                tokens[word] = riders[field.element]
            elif field.key != IDENTITY:
                tokens[word] = self._at(
                    field.element, self._lowering.column(field).values, given[field.element]
                )
            elif field.element in given:
                tokens[word] = given[field.element]
        return tokens

    def found(self, seeds: Seeds, riders: Sequence[Array], only_tests: bool = False) -> Iterator[Array]:
        """Wherever they end. If it `only_tests`, a seed may have just one match, and has just one rider."""
        execution, plan = self.execution, self.plans(len(riders))
        if self.impossible:
            return
        tokens = self._tokens(plan, seeds, riders)
        count = execution.comm.max(tokens.shape[1])
        if count == 0:
            return
        key = len(riders), plan.cost * count * execution.tuning.effort > WORTH_SHARING
        if key not in self._kept_flows:
            self._kept_flows[key] = self.flows(plan, seeds=count)
        flows = self._kept_flows[key]
        step = min(
            flows[0].most_tokens, -(-count // (PIECES_PER_THREAD * len(flows))) if flows[1:] else count
        )
        pieces = SharedIterator(
            execution.backend.asarray(tokens[:, first : first + step].copy())
            for first in range(0, count, step)
        )

        def search(flow: JoinFlow) -> Iterator[Array | None]:
            if not only_tests:
                yield from flow.matches((plan.start, piece) for piece in pieces)
            for piece in pieces:
                tags = flow.comm.allgather(
                    piece[-1].copy(), flow.backend
                )  # `witnesses` numbers the seeds anew
                for batch in flow.witnesses(plan.start, piece):
                    if batch is not None:
                        batch[-1] = tags[batch[-1]]
                    yield batch

        for batch in in_step(execution, flows, search, self._elements + len(riders), self._home):
            if execution.comm.any(batch.shape[1] > 0):
                yield batch

    def at_home(self, seeds: Seeds, only_tests: bool = False) -> Iterator[Sequence[Array]]:
        """On the rank of their seeds, whose indices are the last word."""
        comm = self.execution.comm
        tags = self._xp.arange(len(next(iter(seeds.values())))) * comm.size + comm.rank
        for batch in self.found(seeds, [tags], only_tests):
            if comm.size > 1:
                batch = batch if self.problem.whole else sent_by(batch[-1], batch, comm, self._home)
                batch = [*batch[:-1], batch[-1] // comm.size]
            yield batch
