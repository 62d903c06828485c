"""Searches a graph that stays partitioned, by passing tokens.

Seeds go in batches. A token names its seed by its rank and local index, so what is found for a seed is sent
home. Witnesses are another kind of work, for which tokens would flood: `pulling` finds those.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels import tokens as T
from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.engine.distributed.pulling.witnesses import Puller
from gpm.engine.distributed.tokens.filling import FilterFiller, fillers_of
from gpm.engine.distributed.tokens.flow import TokenFlow
from gpm.engine.distributed.tokens.marks import mirror_slots, record_matches
from gpm.engine.distributed.tokens.stages import Payload
from gpm.engine.encoding.encode import Encoder
from gpm.engine.encoding.query import as_mask
from gpm.engine.encoding.seeds import first_slots, owned_roots
from gpm.engine.execution import Impatient, Overflow, Stopped
from gpm.engine.pruning.candidates import Candidates
from gpm.pattern.masks import mask_of
from gpm.planner import steps
from gpm.planner.orders.matching_order import MatchingOrder


class Passage(NamedTuple):
    """One matching order, ready for tokens."""

    order: MatchingOrder
    flow: TokenFlow
    fillers: list[FilterFiller]


class TokenPassing:
    """A `Searcher`."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.execution = candidates, candidates.execution
        self.backend, self.xp = candidates.backend, candidates.xp
        self.comm, self._puller = candidates.graph.comm, Puller(candidates)

    def _seeds(self, order: MatchingOrder) -> Array:
        if len(order.subpattern.seeds) < 2:
            return owned_roots(self.candidates, order)
        runs = first_slots(self.candidates, order, most=self.candidates.graph.slots)
        return self.xp.concatenate([self.xp.empty(0, np.int64), *runs])

    def _passage(self, order: MatchingOrder, payload: Payload, modulus: int = 0) -> Passage:
        encoder = Encoder(order, self.candidates, modulus)
        fillers = fillers_of(encoder)
        flow = TokenFlow(encoder, payload._replace(filtered=mask_of(filler.depth for filler in fillers)))
        flow.filters = {filler.depth: filler.filters for filler in fillers}
        return Passage(order, flow, fillers)

    def _owned_roots(self, flow: TokenFlow, seeds: Array) -> Array:
        if not flow.by_slot:
            return seeds
        roots = self.xp.unique(self.candidates.graph.sources(seeds))
        return roots[self.candidates.graph.owned[roots]]

    def _root_batches(self, passage: Passage) -> Iterator[Iterator[Array]]:
        """For each batch of seeds, the tokens that come through. A batch's filters fit their room."""
        order, flow, fillers = passage
        seeds = self._seeds(order)
        turns = -(-len(seeds) // flow.capacity)
        for filler in fillers:
            filler.measure(self._owned_roots(flow, seeds))
            turns = max(turns, min(len(seeds), -(-int(filler.sizes.sum()) // filler.filters.room)))
        turns = self.comm.max(turns)
        for turn in range(turns):
            self.execution.report(turn / turns)
            if flow.by_slot:  # in runs, to keep a root's slots together
                own = seeds[len(seeds) * turn // turns : len(seeds) * (turn + 1) // turns]
            else:  # in strides, to mix the vertices' degrees
                own = seeds[turn::turns]
            for filler in fillers:
                filler.fill(self._owned_roots(flow, own))
            yield flow.from_seeds(own)

    def _finals_at_home(self, passage: Passage) -> Iterator[Array]:
        return passage.flow.at_home(itertools.chain.from_iterable(self._root_batches(passage)))

    def _total(self, flow: TokenFlow, mine: int) -> int:
        """Over all ranks. Raises Overflow if a weight outgrew its bits on any."""
        total, overflowed = self.comm.sums([mine, int(flow.overflowed[0])])
        if overflowed:
            raise Overflow
        return total

    def count(self, order: MatchingOrder, modulus: int) -> int:
        passage = self._passage(order, Payload(T.WAYS), modulus)
        flow = passage.flow
        total = 0
        try:
            for finals in self._root_batches(passage):
                total += sum(int(tokens[0].sum()) for tokens in finals)
                self._total(flow, 0)
        except Stopped as stopped:
            stopped.found = self._total(flow, total)
            raise
        return self._total(flow, total)

    def tally(self, order: MatchingOrder, modulus: int) -> Array:
        xp, graph = self.xp, self.candidates.graph
        passage = self._passage(order, Payload(T.WAYS), modulus)
        flow = passage.flow
        tallies, total = (
            xp.zeros(graph.slots if len(order.subpattern.seeds) == 2 else graph.size, np.int64),
            0,
        )
        for weights, seeds in self._finals_at_home(passage):
            xp.add.at(tallies, seeds, weights)
            total += int(weights.sum())
            if modulus:
                tallies[seeds] %= modulus
        if self._total(flow, total) >= P.WEIGHT_LIMIT and not modulus:
            raise Overflow
        return tallies

    def rows(self, order: MatchingOrder, hurries: bool = True) -> Iterator[Array]:
        """Batches of addresses, int64[depths, matches]. Every rank gets the same number of batches."""
        passage = self._passage(order, Payload(T.NOTHING, (1 << len(order.vertices)) - 1, hurries=hurries))
        for finals in self._root_batches(passage):
            yield from finals

    def listing(self, order: MatchingOrder, most: float, names: Array | None) -> Iterator[Array]:
        """It may list more than `most` rows."""
        for addresses in self.rows(order):
            positions = addresses[self.backend.upload(np.argsort(order.vertices))] >> POSITION_SHIFT
            yield positions if names is None else names[positions]

    def sweep(self, order: MatchingOrder, confirmed: Array, used: Array, most: float) -> bool:
        for matches in self.rows(order, hurries=False):
            found = self.comm.sum(matches.shape[1])
            most -= found
            if most < 0:
                return False
            if found:
                record_matches(self.candidates, order, matches, confirmed, used)
        return True

    def check_constraint(self, step: steps.CheckConstraint, confirmed: Array) -> None:
        """By tokens, which follow all that could match; or if those flood, by witnesses."""
        if step.work_limit:
            with contextlib.suppress(Impatient), self.execution.within(step.work_limit):
                role = as_mask(step.order.subpattern.roles[step.order.vertices[0]])
                for (seeds,) in self._finals_at_home(self._passage(step.order, Payload(T.NOTHING))):
                    confirmed[seeds] |= role
                return
        self._puller.check_constraint(step.order, confirmed)

    def certify_role(self, step: steps.CertifyRole) -> tuple[Array, list[str]]:
        return self._puller.certify_roles(step)

    def certify_edges(self, step: steps.CertifyEdges) -> None:
        self._puller.certify_edges(step)

    def mirror(self, used: Array) -> None:
        mirror_slots(self.candidates, used)
