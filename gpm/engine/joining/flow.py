"""Takes batches of tokens through the hops of a join, the deepest first, so that few batches are alive."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import joining as K
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pieces import offsets_of
from gpm.engine.joining.words import Calculator
from gpm.engine.run import Run
from gpm.partition.comm import ALONE
from gpm.partition.delivery import FEW_ROWS, deliver, parcels, select
from gpm.pattern.plans.joining.hops import SEED, Hop, JoinPlan, State
from gpm.pattern.plans.joining.rules import Comparison, Field, Term, fields_of, is_float

PASSES = {
    "<": K.LESS,
    "<=": K.LESS | K.EQUAL,
    "=": K.EQUAL,
    ">=": K.EQUAL | K.GREATER,
    ">": K.GREATER,
    "<>": K.LESS | K.GREATER,
}
FEWEST_TOKENS = 8  # in a batch, however small the budget
FIRST_TOKENS, GROWTH = 256, 4  # batches start small, so that the first matches come at once
WORDS_BESIDE_A_TOKEN = 6  # its slices, its place, and the notes of those that pass
CANDIDATES_PER_BLOCK = 1024


class Source(NamedTuple):
    """Where a hop finds its edges."""

    table: K.Table
    words: dict[Field, int]  # of a record
    vertices: Array  # see `K.Hop`
    edges: Array


class _Encoded(NamedTuple):
    """A hop as its kernels read it."""

    table: K.Table
    tables: K.Hop
    computed: list[
        tuple[Term, bool]
    ]  # the other sides that are added to the tokens as words, and which are floats
    origins: Array
    written: dict[Field, int]  # the words of a new token: its layout, then what only the hop's formulas need


Step = tuple[State, Array]


class Flow:
    """On partitions every method is collective. On a whole graph each rank has its own roots, and goes alone.

    Its iterators also yield None, often enough for their caller to look at the clock.
    """

    def __init__(
        self, plan: JoinPlan, source_of: Callable[[Hop], Source], run: Run, counting: bool = False
    ) -> None:
        """If `counting`, whole matches are only added to `counted`."""
        self.plan, self.run, self.backend, self.xp = plan, run, run.backend, run.backend.xp
        self.comm = ALONE if plan.problem.whole else run.comm
        self.counted, self._counting, self._source_of = 0, counting, source_of
        self._encoded = functools.cache(self._encode)
        self._confirmed: Array | None = None  # bool[seeds], in a search for witnesses
        widths = [len(plan.layout(state)) + WORDS_BESIDE_A_TOKEN for state, _ in plan.likeliest()]
        affordable = run.memory // 2 // (16 * sum(widths) + 8)  # the tables have the other half
        self.most_tokens = self.comm.max(max(FEWEST_TOKENS, min(affordable, self.backend.batch)))
        self._room = min(FIRST_TOKENS, self.most_tokens)

    def matches(self, state: State, tokens: Array) -> Iterator[Array | None]:
        """All that these tokens grow into."""
        stack: list[Iterator[Step]] = [iter([(state, tokens)])]
        while stack:
            step = next(stack[-1], None)
            if step is None:
                stack.pop()
                yield None
            elif not self.plan.is_final(step[0]):
                if self.comm.any(step[1].shape[1] > 0):
                    stack.append(self.advance(*step))
                else:
                    yield None
            elif self._counting:
                self.counted += step[1].shape[1]
                yield None
            else:
                yield step[1]

    def witnesses(self, state: State, tokens: Array) -> Iterator[Array | None]:
        """One match for each of these tokens that has any, or a few."""
        counts = self.comm.allgather(np.array([tokens.shape[1]], np.int64))
        first = int(counts[: self.comm.rank].sum())
        tokens[self.plan.layout(state)[SEED]] = self.xp.arange(first, first + tokens.shape[1])
        self._confirmed = confirmed = self.xp.zeros(int(counts.sum()), np.bool_)
        for found in self.matches(state, tokens):
            if found is not None:
                seeds, firsts = self.xp.unique(found[-1], return_index=True)
                confirmed[self.comm.allgather(seeds, self.backend)] = True
                found = select(self.backend, found, firsts)
            yield found
        self._confirmed = None

    def advance(self, state: State, tokens: Array) -> Iterator[Step]:
        """The batches that one more hop makes of this one."""
        hops, witnessing = self.plan.hops(state), self._confirmed is not None
        edge = self.plan.problem.edges[hops[0].edge]
        encoded = [self._encoded(state, hop) for hop in hops]
        for here in self._delivered(tokens, encoded[0].tables.anchor):
            slices: list[tuple[Array, Array, Array]] = []
            for one in encoded:
                slices.append(self._slices(state, one, here, rival=slices[0][2] if slices else here[0, :0]))
            if hops[0].closes and edge.element is None:
                lengths = slices[0][2]
                yield (
                    hops[0].after,
                    select(self.backend, here, self.xp.flatnonzero((lengths == 0) == edge.forbids)),
                )
                continue
            for hop, one, found in zip(hops, encoded, slices, strict=True):
                for some, candidates in (
                    self._in_turns(state, *found) if witnessing else self._in_order(*found)
                ):
                    yield hop.after, self._extended(hop, one, some, candidates)

    def _encode(self, state: State, hop: Hop) -> _Encoded:
        source, layout, upload = self._source_of(hop), self.plan.layout(state), self.backend.upload
        computed: list[tuple[Term, bool]] = []

        def row(comparison: Comparison) -> list[int]:
            field, operator, other, addend = comparison
            if isinstance(other, Field) and is_float(other) == is_float(field):
                word = layout[other]
            else:
                word = len(layout) + len(computed)
                computed.append((other, is_float(field)))
            return [source.words[field], word, addend, PASSES[operator]]

        bounds, tests = (
            upload(np.array([*map(row, some)], np.int64).reshape(-1, 4)) for some in (hop.bounds, hop.tests)
        )
        far = layout[Field(hop.far)] if hop.closes else -1
        needed = [field for formula in hop.formulas for field in fields_of(formula)]
        written = {
            field: index for index, field in enumerate(dict.fromkeys([*self.plan.layout(hop.after), *needed]))
        }
        origins = [layout[field] if field in layout else ~source.words[field] for field in written]
        tables = K.Hop(layout[Field(hop.near)], far, bounds, tests, source.vertices, source.edges)
        return _Encoded(source.table, tables, computed, upload(np.array(origins, np.int64)), written)

    def _delivered(self, tokens: Array, anchor: int) -> Iterator[Array]:
        """The tokens whose anchors' rows are on this rank."""
        if self.comm.size == 1:
            return iter([tokens])

        def inbox(rows: int) -> Array:
            return self.xp.empty((len(tokens), min(rows, max(FEW_ROWS, self.most_tokens))), np.int64)

        outbox = parcels(self.backend, tokens, tokens[anchor] % self.comm.size, self.comm.size)
        return deliver(self.comm, self.backend, outbox, inbox, self.run)

    def _slices(self, state: State, hop: _Encoded, tokens: Array, rival: Array) -> tuple[Array, Array, Array]:
        """The tokens with the words that the hop computes, and the start and length of each one's slice."""
        xp, count, layout = self.xp, tokens.shape[1], self.plan.layout(state)
        values = []
        if hop.computed:
            calculator = Calculator(xp, count, lambda field: tokens[layout[field]])
            values = [calculator.words(term, floats) for term, floats in hop.computed]
            tokens = xp.concatenate([tokens, *(value.values[None] for value in values)])
        starts, lengths = xp.empty((2, count), np.int64)
        self.backend.launch(
            K.find_slices, count, hop.table, hop.tables, tokens, starts, lengths, rival, cost=20
        )
        for value in values:
            lengths *= ~value.unknown
        return tokens, starts, lengths

    def _grown_room(self) -> int:
        room, self._room = self._room, min(self._room * GROWTH, self.most_tokens)
        return room

    def _block(self) -> int:
        return min(self.backend.grain, CANDIDATES_PER_BLOCK)

    def _in_order(self, tokens: Array, starts: Array, lengths: Array) -> Iterator[tuple[Array, K.Candidates]]:
        places, first = offsets_of(self.backend, lengths), 0
        total = int(places[-1])
        while self.comm.any(first < total):
            stop = min(total, first + self._grown_room())
            yield tokens, K.Candidates(starts, places, first, stop, self._block())
            first = stop

    def _in_turns(
        self, state: State, tokens: Array, starts: Array, lengths: Array
    ) -> Iterator[tuple[Array, K.Candidates]]:
        """A few candidates of each token, and then ever more of those whose seeds still lack a witness."""
        xp, seeds, quota = self.xp, tokens[self.plan.layout(state)[SEED]], 1
        live = xp.flatnonzero(lengths)
        while True:
            assert self._confirmed is not None
            live = live[(lengths[live] > 0) & ~self._confirmed[seeds[live]]]
            if not self.comm.any(len(live) > 0):
                return
            taken = xp.minimum(lengths[live], max(1, min(quota, self.most_tokens // max(1, len(live)))))
            places = offsets_of(self.backend, taken)
            yield (
                select(self.backend, tokens, live),
                K.Candidates(starts[live], places, 0, int(places[-1]), self._block()),
            )
            starts[live] += taken
            lengths[live] -= taken
            quota = min(quota * GROWTH, self.most_tokens)

    def _extended(self, hop: Hop, encoded: _Encoded, tokens: Array, candidates: K.Candidates) -> Array:
        backend, xp, table = self.backend, self.xp, encoded.table
        count, width = candidates.stop - candidates.first, len(self.plan.layout(hop.after))
        blocks = -(-count // candidates.block)
        passed = K.Passed(*(xp.empty(length, np.int64) for length in (count, count, blocks)))
        backend.launch(
            K.check_candidates,
            blocks,
            table,
            encoded.tables,
            tokens,
            candidates,
            passed,
            cost=2 * candidates.block,
        )
        places = offsets_of(backend, passed.counts)
        survivors = int(places[-1])
        self.run.tokens += survivors
        if self._counting and self.plan.is_final(hop.after) and not hop.formulas:
            self.counted += survivors
            survivors = 0
        out = xp.empty((len(encoded.written), survivors), np.int64)
        if not survivors:
            return out[:width]
        arguments = table, tokens, passed, candidates.block, places, encoded.origins, out
        backend.launch(K.write_tokens, blocks, *arguments, cost=out.size / blocks)
        if not hop.formulas:
            return out
        calculator = Calculator(xp, survivors, lambda field: out[encoded.written[field]])
        passing = functools.reduce(xp.logical_and, map(calculator.passing, hop.formulas))
        return select(backend, out, xp.flatnonzero(passing), range(width))
