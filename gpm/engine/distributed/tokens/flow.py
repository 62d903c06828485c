"""Drives batches of tokens through the depths of one matching order: expand, aggregate, bucket, exchange.

Batches are bounded, and the deepest is always finished first, so the tokens alive at any time fit the
budget. All ranks are at the same depth in every round.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels import tokens as T
from gpm.cuda_kernels.bloom import Blooms
from gpm.cuda_kernels.csr import OWNER_MASK, POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import cut, end_within, offsets_of
from gpm.engine.distributed.exchange import Exchange, batch_capacity
from gpm.engine.distributed.tokens.filters import BloomFilters
from gpm.engine.distributed.tokens.stages import Layout, Payload, TokenStage, stages_of
from gpm.engine.encoding.encode import Encoder
from gpm.partition.delivery import select
from gpm.planner import costs

FIRST_BATCH = 1 << 10  # batches grow from this, so that the first match comes soon
MERGE_RETRY = 8  # batches between two tries of an aggregation that does not pay
STEPS_PER_TOKEN = 40  # of an execution's work limit, beside one for each slot


class TokenFlow:
    def __init__(self, encoder: Encoder, payload: Payload) -> None:
        candidates = encoder.candidates
        self.execution, self.backend, self.xp = candidates.execution, candidates.backend, candidates.xp
        self.comm, self.has_hubs = candidates.graph.comm, len(candidates.graph.hubs) > 0
        self.graph, self.shard = candidates.graph, candidates.shard
        self.meaning, self.steps, self.by_slot = (
            payload.meaning,
            encoder.steps,
            len(encoder.subpattern.seeds) == 2,
        )
        self.stages = stages_of(encoder, payload)
        self.plan = encoder.plan(share=1 / self.comm.size)
        self.filters: dict[int, BloomFilters] = {}  # by depth
        self.overflowed = self.xp.zeros(1, np.uint8)
        self.capacity = batch_capacity(self.execution, len(self.steps))
        self.exchange = Exchange(candidates, self.capacity)
        self._ramp = FIRST_BATCH * self.backend.lanes if payload.hurries else self.capacity

    def batches_for(self, seeds: int) -> int:
        """Collective. The fewest in which every rank's seeds fit."""
        return self.comm.max(-(-seeds // self.capacity))

    def from_seeds(self, turn: Array) -> Iterator[Array]:
        """Collective. Issue a token for each vertex or slot, and yield those that come through."""
        graph, depth = self.graph, 1 if self.by_slot else 0
        columns = {
            T.SEED: turn << POSITION_SHIFT | self.comm.rank,
            T.WEIGHT: self.xp.ones(len(turn), np.int64),
        }
        columns[0] = graph.addresses[graph.sources(turn) if self.by_slot else turn]
        if self.by_slot:
            columns[1] = graph.addresses[graph.rows.neighbours[turn]]
        self.execution.tokens += len(turn)
        return self._through(self.xp.stack([columns[name] for name in self.stages[depth].kept.names]), depth)

    def at_home(self, finals: Iterator[Array]) -> Iterator[Array]:
        """Collective. Send finished tokens to their seeds' ranks. The last column becomes the seed."""
        for batch in finals:
            for tokens in self.exchange.send_to(batch, batch[-1] & OWNER_MASK):
                tokens[-1] >>= POSITION_SHIFT
                yield tokens

    def _through(self, tokens: Array, depth: int) -> Iterator[Array]:
        """Collective. Takes tokens that have matched `depth`, and yields those that match the last."""
        stack: list[tuple[Iterator[Array], int, bool]] = []  # batches to come, their depth, and if links pend

        def advance(settled: Iterator[Array], depth: int) -> None:
            if depth == len(self.steps) - 1:
                stack.append(
                    (self.exchange.in_step(settled, len(self.stages[depth].kept.names)), depth, False)
                )
            else:
                pivot = self.steps[depth + 1][P.PIVOT]
                stack.append((self._routed(settled, self.stages[depth].kept, pivot), depth, False))

        advance(iter([tokens]), depth)
        while stack:
            arrivals, depth, pending = stack[-1]
            arrived, stage = next(arrivals, None), self.stages[depth]
            if arrived is None:
                stack.pop()
            elif pending:
                settled, waiting = self._settle(arrived, depth)
                if self.has_hubs:  # a hub's links may have several homes
                    stack.append((self._routed(iter([waiting]), stage.made, depth), depth, True))
                advance(iter([self._merged(settled, stage)]), depth)
            elif depth == len(self.steps) - 1:
                yield arrived
            else:
                children, following = self._expand(arrived, depth + 1), self.stages[depth + 1]
                if T.PENDING in following.made.names:
                    stack.append((self._routed(children, following.made, depth + 1), depth + 1, True))
                else:
                    advance(map(self._merged, children, itertools.repeat(following)), depth + 1)

    def _routed(self, batches: Iterator[Array], layout: Layout, depth: int) -> Iterator[Array]:
        """Collective. Send tokens to the rank that settles their links, or else has a depth's row."""

        def destinations(tokens: Array) -> Array:
            ranks = self.xp.empty(tokens.shape[1], np.int64)
            self.backend.launch(
                T.find_destinations, len(ranks), layout.over(tokens), depth, self.comm.rank, ranks
            )
            return ranks

        return self.exchange.send(batches, len(layout.names), destinations)

    def _settle(self, tokens: Array, depth: int) -> tuple[Array, Array]:
        """Check pending links. Returns the tokens that passed all, and those that still wait for some."""
        made, kept = self.stages[depth].made, self.stages[depth].kept
        arguments = self.shard, self.plan, made.over(tokens), depth
        self.backend.launch(T.settle_links, tokens.shape[1], *arguments, cost=30)
        outcome = tokens[made.names.index(T.PENDING)]
        settled = select(self.backend, tokens, self.xp.flatnonzero(outcome == 0), range(len(kept.names)))
        waiting = select(self.backend, tokens, self.xp.flatnonzero(outcome > 0)) if self.has_hubs else None
        return settled, waiting

    def _merged(self, tokens: Array, stage: TokenStage) -> Array:
        """Work aggregation: tokens that agree on all that later depths consult become one."""
        count = tokens.shape[1]
        if stage.keys is None or count < 2:
            return tokens
        stage.idle_merges += 1
        if stage.idle_merges > 2 and stage.idle_merges % MERGE_RETRY:
            return tokens
        xp, launch = self.xp, self.backend.launch
        table, kept = xp.empty(2 << count.bit_length(), np.int32), xp.empty(count, np.bool_)
        weights = stage.kept.names.index(T.WEIGHT) if self.meaning == T.WAYS else -1
        launch(T.claim_keys, count, tokens, stage.keys, table, cost=4)
        launch(T.merge_into_winners, count, tokens, stage.keys, table, weights, kept, cost=8)
        tokens = select(self.backend, tokens, xp.flatnonzero(kept))
        if tokens.shape[1] < count * (1 - costs.WORTHWHILE_MERGE):
            stage.idle_merges = 0
        if weights >= 0 and self.plan.modulus:
            tokens[weights] %= self.plan.modulus
        elif weights >= 0:
            self.overflowed |= (tokens[weights] >= T.TOKEN_WEIGHT_LIMIT).any()
        return tokens

    def _expand(self, tokens: Array, depth: int) -> Iterator[Array]:
        """Collective. Returns batches of the tokens' children, which are made without communicating."""
        backend, xp, before = self.backend, self.xp, self.stages[depth - 1]
        if self.comm.size > 1:
            tokens = self._merged(tokens, before)
        count, batch = tokens.shape[1], before.kept.over(tokens)
        starts, lengths = xp.empty(count, np.int64), xp.empty(count, np.int64)
        backend.launch(T.slice_tokens, count, self.shard, self.plan, batch, depth, starts, lengths, cost=30)
        blooms = Blooms(words=starts[:0], places=starts[:0])
        if depth in self.filters:
            blooms = self.filters[depth].blooms(tokens[before.kept.names.index(0)], lengths)
        return self._children(batch, depth, starts, lengths, blooms)

    def _children(
        self, batch: T.TokenBatch, depth: int, starts: Array, lengths: Array, blooms: Blooms
    ) -> Iterator[Array]:
        backend, xp, count = self.backend, self.xp, len(starts)
        grain = max(1, min(backend.grain // backend.lanes, self.capacity))  # each lane owns a morsel
        slots, first = offsets_of(backend, lengths), 0
        window = min(backend.time_slice // 4, grain * self.capacity)  # bounds both the time and the morsels
        while first < count:
            last = end_within(backend, slots, first, window)
            morsels = cut(backend, lengths[first:last], grain)
            counts, folded, failed = (xp.empty(morsels.total, np.int64) for _ in range(3))
            growth = T.Growth(
                depth=depth,
                meaning=self.meaning,
                folds=self.stages[depth].folds,
                first=first,
                starts=starts[first:last],
                lengths=lengths[first:last],
                morsels=morsels,
                places=counts,
                folded=folded,
                failed=failed,
                overflowed=self.overflowed,
            )
            scanned = int(slots[last] - slots[first])
            self.execution.work_limit -= scanned
            cost = 4 + 4 * scanned / morsels.total
            arguments = self.shard, self.plan, blooms, batch, growth
            backend.launch(T.count_children, self._groups(morsels.total), *arguments, cost=cost)
            yield from self._write(batch, blooms, growth._replace(places=offsets_of(backend, counts)), cost)
            first = last

    def _groups(self, morsels: int) -> int:
        """A worker takes a morsel for each of its lanes."""
        return -(-morsels // self.backend.lanes)

    def _write(self, batch: T.TokenBatch, blooms: Blooms, growth: T.Growth, cost: float) -> Iterator[Array]:
        """The children that were counted, in batches that fit."""
        xp, places, layout, first = self.xp, growth.places, self.stages[growth.depth].made, 0

        def allocate(rows: int) -> tuple[int, Array]:
            last = end_within(self.backend, places, first, rows)
            return last, xp.empty((len(layout.names), int(places[last] - places[first])), np.int64)

        while first < growth.morsels.total:
            self._ramp = min(self.capacity, self._ramp + self._ramp // 4)
            last, out = self.execution.shrinking(allocate, self._ramp)
            arguments = (
                self.shard,
                self.plan,
                blooms,
                batch,
                growth,
                (first, last),
                layout.over(out),
                layout.uploaded,
            )
            if out.shape[1]:
                self.backend.launch(T.write_children, self._groups(last - first), *arguments, cost=cost)
            self.execution.tokens += out.shape[1]
            self.execution.work_limit -= out.shape[1] * STEPS_PER_TOKEN
            first = last
            yield out
