"""Takes one batch of tokens over one extension, by the kernels of cuda_kernels/joining.py."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import joining as K
from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of
from gpm.cuda_kernels.tokens import EVERY_RANK
from gpm.engine.attributes.calculator import Calculator, Value
from gpm.engine.attributes.keys import floats_of_keys, keys_of_floats
from gpm.engine.joining.hubs import among, copies
from gpm.engine.joining.sources import Source
from gpm.partition.delivery import select
from gpm.planner.joins.extensions import Extension, JoinPlan, State
from gpm.planner.joins.rules import Comparison, Field, Term, fields_of, is_float

PASSES = {
    "<": K.LESS,
    "<=": K.LESS | K.EQUAL,
    "=": K.EQUAL,
    ">=": K.EQUAL | K.GREATER,
    ">": K.GREATER,
    "<>": K.LESS | K.GREATER,
}
CANDIDATES_PER_BLOCK = 1024
WORTH_DROPPING = 0.25  # the share of tokens with a slice, below which copying them pays
TOKENS_PER_THREAD = 512  # in `find_slices`; a GPU has threads enough to give each one


class Sliced(NamedTuple):
    tokens: Array  # with the words that the extension computes
    starts: Array
    lengths: Array


@dataclass
class Stretch:
    """The candidates [first, stop) of some tokens, or as many of those as there are."""

    starts: Array
    places: Array
    first: int
    stop: int
    total: int = 0  # of all the tokens' candidates, once these have been checked


class Extender:
    def __init__(
        self, plan: JoinPlan, state: State, extension: Extension, source: Source, backend: Backend
    ) -> None:
        self.extension, self.table, self._backend, self._xp = extension, source.table, backend, backend.xp
        self.layout, self._width = plan.layout(state), len(plan.layout(extension.after))
        self._computed: list[tuple[Term, bool]] = []  # other sides that are no word yet, and which are floats
        self.pivot = self.layout[Field(extension.near)]
        unbound = plan.problem.edges[extension.edge].element is None
        self._bounds, self._key_ranges = self._rows_of(extension.bounds, source), source.key_ranges
        self._for_bounds = len(self._computed)
        self._tables = K.ExtensionCode(
            pivot=self.pivot,
            far=self.layout[Field(extension.far)] if extension.closes else -1,
            bounds=backend.upload(self._bounds),
            lowest=source.order_range[0],
            highest=source.order_range[1],
            tests=backend.upload(self._rows_of(extension.tests, source)),
            vertices=source.vertices,
            low=source.far_range[0],
            high=source.far_range[1],
            edges=source.edges,
            once=unbound and len(source.edges) > 0,
            edge_keys=source.edge_keys,
            far_keys=source.far_keys,
        )
        # A new token has the words of its layout, and then those that only this extension's formulas need.
        fields = [
            *plan.layout(extension.after),
            *(field for formula in extension.formulas for field in fields_of(formula)),
        ]
        self._written = {field: index for index, field in enumerate(dict.fromkeys(fields))}
        origins = [self.layout[one] if one in self.layout else ~source.words[one] for one in self._written]
        self._origins = backend.upload(np.array(origins, np.int64))

    def _rows_of(self, comparisons: tuple[Comparison, ...], source: Source) -> np.ndarray:
        rows = []
        for field, operator, other, addend, _ in comparisons:
            if isinstance(other, Field) and is_float(other) == is_float(field):
                word = self.layout[other]
            else:
                word = len(self.layout) + len(self._computed)
                self._computed.append((other, is_float(field)))
            rows.append([source.words[field], word, addend, PASSES[operator]])
        return np.array(rows, np.int64).reshape(-1, 4)

    def routed(self, tokens: Array) -> tuple[Array, Array]:
        """On partitions: the tokens, and the ranks with their records. One at a hub may need several."""
        backend, xp, ranks = self._backend, self._xp, self.table.ranks
        homes = tokens[self.pivot] % ranks
        at_hubs, _ = among(self.table.hubs, tokens[self.pivot], backend)
        if not len(at_hubs):
            return tokens, homes
        if self._key_ranges is None:
            homes[at_hubs] = (
                tokens[self._tables.far][at_hubs] % ranks if self.extension.closes else EVERY_RANK
            )
            return tokens, homes
        first, count = self._key_ranges.ranks(*self._windows(select(backend, tokens, at_hubs)), backend)
        copied, their_homes = copies(at_hubs, first, count, homes, ranks, backend)
        if not len(copied):
            return tokens, homes
        return xp.concatenate([tokens, select(backend, tokens, copied)], axis=1), xp.concatenate(
            [homes, their_homes]
        )

    def _windows(self, tokens: Array) -> tuple[Array, Array]:
        """The least and the greatest key that the bounds leave to each token, as in `K.find_windows`."""
        xp, (tokens, _) = self._xp, self._with_words(tokens, self._computed[: self._for_bounds])
        least, most = (xp.full(tokens.shape[1], end, np.int64) for end in (K.SMALLEST, K.LARGEST))
        for _, other, addend, passes in self._bounds.tolist():
            if not passes & K.LESS:
                least = xp.maximum(least, tokens[other] + addend)
            if not passes & K.GREATER:
                most = xp.minimum(most, tokens[other] + addend)
        return least, most

    def sliced(self, tokens: Array, alternative: Sliced | None = None) -> Sliced:
        """Of its own slice and an `alternative`, each token keeps the shorter."""
        backend, xp, count = self._backend, self._xp, tokens.shape[1]
        tokens, unknown = self._with_words(tokens, self._computed[: self._for_bounds])
        slices, block = (
            K.Slices(*xp.empty((2, count), np.int64)),
            TOKENS_PER_THREAD if backend.lanes == 1 else 1,
        )
        arguments = (
            self.table,
            self._tables,
            tokens,
            block,
            slices,
            alternative.lengths if alternative else slices.starts[:0],
        )
        backend.launch(K.find_slices, -(-count // block), *arguments, cost=20 * min(block, count))
        for flags in unknown:
            slices.lengths[...] *= ~flags
        return Sliced(tokens, *slices)

    def ready(self, sliced: Sliced) -> Sliced:
        """With the words that the tests need. If few tokens have a slice, the others are dropped first."""
        tokens, starts, lengths = sliced
        if len(lengths) >= self._backend.few_edges:  # or the launches cost more than they save
            live = self._xp.flatnonzero(lengths != 0)
            if len(live) < WORTH_DROPPING * len(lengths):
                tokens, starts, lengths = select(self._backend, tokens, live), starts[live], lengths[live]
        tokens, unknown = self._with_words(tokens, self._computed[self._for_bounds :])
        for flags in unknown:
            lengths *= ~flags
        return Sliced(tokens, starts, lengths)

    def _with_words(self, tokens: Array, terms: list[tuple[Term, bool]]) -> tuple[Array, list[Array]]:
        """And for each term that may be null, the tokens for which it is."""
        if not terms:
            return tokens, []
        calculator, words, unknown = self._calculator(tokens, self.layout), [tokens], []
        for term, floats in terms:
            values, nulls = calculator.value(term)
            words.append((keys_of_floats(values) if floats else values.astype(np.int64))[None])
            unknown += [] if nulls is None else [nulls]
        return self._xp.concatenate(words), unknown

    def _calculator(self, tokens: Array, layout: dict[Field, int]) -> Calculator:
        def value_of(field: Field) -> Value:
            return Value(floats_of_keys(tokens[layout[field]]) if is_float(field) else tokens[layout[field]])

        return Calculator(self._backend, tokens.shape[1], value_of)

    @property
    def _block(self) -> int:
        """The candidates of one item of work."""
        return min(self._backend.grain, CANDIDATES_PER_BLOCK)

    def _checked(self, tokens: Array, stretch: Stretch) -> tuple[K.Passed, Array, int]:
        """Those that pass, where each block's go, and their number."""
        backend, count, block = self._backend, stretch.stop - stretch.first, self._block
        blocks = -(-count // block)
        passed = K.Passed(*(self._xp.empty(length, np.int64) for length in (count, count, blocks + 1)))
        candidates = K.ExtensionCandidates(stretch.starts, stretch.places, stretch.first, stretch.stop, block)
        arguments = self.table, self._tables, tokens, candidates, passed
        backend.launch(K.check_candidates, blocks, *arguments, cost=2 * min(count, block))
        # The last count is the total of all candidates, so one wait for the device tells both.
        passed.counts[-1:] = stretch.places[-1:]
        places = offsets_of(backend, passed.counts)
        found, both = backend.download(places[-2:]).tolist()
        stretch.total = both - found
        return passed, places[:-1], found

    def counted(self, tokens: Array, stretch: Stretch) -> int:
        return (
            self.extended(tokens, stretch).shape[1]
            if self.extension.formulas
            else self._checked(tokens, stretch)[2]
        )

    def extended(self, tokens: Array, stretch: Stretch) -> Array:
        backend, xp, (passed, places, found) = self._backend, self._xp, self._checked(tokens, stretch)
        out, blocks = xp.empty((len(self._written), found), np.int64), len(places) - 1
        if found == 0:
            return out[: self._width]
        arguments = self.table, self._tables, tokens, passed, self._block, places, self._origins, out
        backend.launch(K.write_tokens, blocks, *arguments, cost=out.size / blocks)
        if not self.extension.formulas:
            return out
        calculator = self._calculator(out, self._written)
        passing = functools.reduce(xp.logical_and, map(calculator.passing, self.extension.formulas))
        return select(backend, out, xp.flatnonzero(passing), range(self._width))
