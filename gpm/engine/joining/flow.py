"""Takes batches of tokens through a join's extensions, the deepest first, so that few are alive."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.threads import blocks
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of
from gpm.engine.distributed.exchange import delivered
from gpm.engine.execution import Execution
from gpm.engine.joining.extending import Extender, Sliced, Stretch
from gpm.engine.joining.sources import Source
from gpm.partition.comm import ALONE
from gpm.partition.counters import Counter
from gpm.partition.delivery import select, send_buffers
from gpm.planner.joins.extensions import SEED, Extension, JoinPlan, State

FEWEST_TOKENS = 8  # in a batch, however small the budget
FIRST_TOKENS, GROWTH = 1024, 4  # batches start small, so that the first matches come at once
WORDS_BESIDE_A_TOKEN = 6  # its slices, its place, and the notes of those that pass
PIECES = 2  # of a full batch that is sent
LOTS_PER_RANK = 32  # of the first candidates of a batch of roots
FULL_SHARE = 0.25  # of a batch: fewer tokens wait for others to join them,
MOST_WAITING = 256  # in up to so many pieces

Step = tuple[State, Array]
Work = tuple[Array, Stretch]  # tokens, and some of their candidates


class JoinFlow:
    """On partitions every method is collective. On a whole graph each flow has its own roots, and goes alone.

    Its iterators also yield None, often enough for their caller to look at the clock.
    """

    def __init__(
        self,
        plan: JoinPlan,
        source_of: Callable[[Extension], Source],
        execution: Execution,
        backend: Backend,
        memory: int,
    ) -> None:
        self.plan, self.backend, self.xp, self._execution = plan, backend, backend.xp, execution
        self.comm = ALONE if plan.problem.whole else execution.comm
        self.counting = False  # then whole matches are only added to `counted`
        self.counted = self.tokens = 0
        self.extender = functools.cache(
            lambda state, extension: Extender(
                plan,
                state,
                plan.extensions(state)[extension],
                source_of(plan.extensions(state)[extension]),
                backend,
            )
        )
        self._confirmed: Array | None = None  # bool[seeds], in a search for witnesses
        words = sum(len(plan.layout(state)) + WORDS_BESIDE_A_TOKEN for state, _ in plan.likeliest())
        self.most_tokens = self.comm.max(max(FEWEST_TOKENS, min(memory // (24 * words + 8), backend.batch)))
        self._room = min(max(FIRST_TOKENS, backend.few_edges), self.most_tokens)

    def matches(self, steps: Iterator[Step]) -> Iterator[Array | None]:
        """All that these tokens grow into."""
        stack, waiting = [steps], dict[State, list[Array]]()
        while stack or waiting:
            if not stack:
                state = min(waiting, key=lambda state: state.done.bit_count())
                stack.append(self._advanced(state, self._joined(waiting.pop(state))))
            step = next(stack[-1], None)
            if step is None:
                stack.pop()
            elif self.plan.is_final(step[0]):
                if not self.counting:
                    yield step[1]
                    continue
                self.counted += step[1].shape[1]
            elif self.comm.any(step[1].shape[1] > 0):
                state, tokens = step
                waiting.setdefault(state, []).append(tokens)
                if self._is_enough(waiting[state]):
                    stack.append(self._advanced(state, self._joined(waiting.pop(state))))
                    continue
            yield None

    def _is_enough(self, batches: list[Array]) -> bool:
        """A search for witnesses never waits, as what it finds decides what else it must try."""
        tokens = self.comm.max(sum(batch.shape[1] for batch in batches))
        return (
            self._confirmed is not None or tokens >= self._room * FULL_SHARE or len(batches) >= MOST_WAITING
        )

    def _joined(self, batches: list[Array]) -> Array:
        return batches[0] if len(batches) == 1 else self.xp.concatenate(batches, axis=1)

    def witnesses(self, state: State, tokens: Array) -> Iterator[Array | None]:
        """One match for each of these tokens that has any, or a few."""
        counts = self.comm.allgather(np.array([tokens.shape[1]], np.int64))
        first = int(counts[: self.comm.rank].sum())
        tokens[self.plan.layout(state)[SEED]] = self.xp.arange(first, first + tokens.shape[1])
        self._confirmed = confirmed = self.xp.zeros(int(counts.sum()), np.bool_)
        for found in self.matches(iter([(state, tokens)])):
            if found is not None:
                seeds, firsts = self.xp.unique(found[-1], return_index=True)
                confirmed[self.comm.allgather(seeds, self.backend)] = True
                found = select(self.backend, found, firsts)
            yield found
        self._confirmed = None

    def first_work(self, roots: Iterable[Array], counter: Counter | None) -> Iterator[Work]:
        """The first extension's, which any flow of this plan may take.

        With a `counter`, all ranks have the same roots, and draw lots of their candidates.
        """
        extender = self.extender(self.plan.start, 0)
        lot, first_lot = -1, 0
        for tokens in (here for batch in roots for here in self.delivered(batch, extender.routed)):
            sliced = extender.ready(extender.sliced(tokens))
            if counter is None:
                yield from self._in_order(extender, sliced)
                continue
            places = offsets_of(self.backend, sliced.lengths)
            total = int(places[-1])
            lots = min(total, LOTS_PER_RANK * self._execution.comm.size)
            while (lot := counter.draw()[0] if lot < 0 else lot) < first_lot + lots:
                index, lot = first_lot + lots - 1 - lot, -1  # later roots have longer rows, so they go first
                first, end = total * index // lots, total * (index + 1) // lots
                while first < end:
                    stop = min(end, first + self._room)
                    yield sliced.tokens, Stretch(sliced.starts, places, first, stop)
                    first = stop
            first_lot += lots

    def first_step(self, work: Work) -> Step:
        return self._step(self.extender(self.plan.start, 0), work)

    def _step(self, extender: Extender, work: Work) -> Step:
        after = extender.extension.after
        self._room = min(self._room * GROWTH, self.most_tokens)
        if self.counting and self.plan.is_final(after):
            self.counted += extender.counted(*work)
            return after, work[0][:, :0]
        tokens = extender.extended(*work)
        self.tokens += tokens.shape[1]
        return after, tokens

    def _advanced(self, state: State, tokens: Array) -> Iterator[Step]:
        """The batches that one more extension makes of this one."""
        first, *alternatives = (
            self.extender(state, index) for index in range(len(self.plan.extensions(state)))
        )
        edge = self.plan.problem.edges[first.extension.edge]
        for here in self.delivered(tokens, first.routed):
            sliced = first.sliced(here)
            if first.extension.closes and edge.element is None:
                passing = self.xp.flatnonzero((sliced.lengths == 0) == edge.forbids)
                yield first.extension.after, select(self.backend, here, passing)
                continue
            for extender, own in [
                (first, sliced),
                *((alternative, alternative.sliced(here, sliced)) for alternative in alternatives),
            ]:
                own = extender.ready(own)
                works = (
                    self._in_order(extender, own)
                    if self._confirmed is None
                    else self._in_turns(extender, own, state)
                )
                yield from (self._step(extender, work) for work in works)

    def delivered(self, tokens: Array, route: Callable[[Array], tuple[Array, Array]]) -> Iterator[Array]:
        """Those that `route` sends here. They go in pieces, each extended while the next travels."""
        if self.comm.size == 1:
            return iter([tokens])
        step = max(self.most_tokens // PIECES, 1)
        pieces = (self.xp.ascontiguousarray(tokens[:, some]) for some in blocks(tokens.shape[1], step))
        outbox = (
            one for piece in pieces for one in send_buffers(self.backend, *route(piece), self.comm.size)
        )
        return delivered(self._execution, self.comm, outbox, len(tokens), self.most_tokens)

    def _in_order(self, extender: Extender, sliced: Sliced) -> Iterator[Work]:
        places, first = offsets_of(self.backend, sliced.lengths), 0
        if self.backend.on_device and self.comm.size == 1 and len(sliced.lengths) < self.backend.few_edges:
            # Few tokens mostly take one step, which also tells their total without a wait of its own.
            stretch = Stretch(sliced.starts, places, 0, min(self._room, self.backend.few_edges))
            yield sliced.tokens, stretch
            first, total = stretch.stop, stretch.total
        else:
            total = int(places[-1])
        while self.comm.any(first < total):
            stop = min(total, first + self._room)
            yield sliced.tokens, Stretch(sliced.starts, places, first, stop)
            first = stop

    def _in_turns(self, extender: Extender, sliced: Sliced, state: State) -> Iterator[Work]:
        """A few candidates of each token, and then ever more of those whose seeds still lack a witness."""
        xp, (tokens, starts, lengths), quota = self.xp, sliced, 1
        live, seeds = xp.flatnonzero(lengths), tokens[self.plan.layout(state)[SEED]]
        while True:
            assert self._confirmed is not None
            live = live[(lengths[live] > 0) & ~self._confirmed[seeds[live]]]
            if not self.comm.any(len(live) > 0):
                return
            taken = xp.minimum(lengths[live], max(1, min(quota, self.most_tokens // max(1, len(live)))))
            places = offsets_of(self.backend, taken)
            yield (
                select(self.backend, tokens, live),
                Stretch(starts[live], places, 0, int(places[-1])),
            )
            starts[live] += taken
            lengths[live] -= taken
            quota = min(quota * GROWTH, self.most_tokens)
