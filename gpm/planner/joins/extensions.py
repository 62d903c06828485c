"""Orders the edges of a join, and says at which of them each rule is checked.

Only the first edge is fixed. Where a whole graph is at hand and two edges could come next, each token takes
the one for which it has fewer candidates. So a ring grows at whichever end avoids a hub, and ends as soon
as either end has no edge in its window.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpm.memo import memoized
from gpm.pattern.masks import bits, mask_of, two_core
from gpm.planner.joins.edges import JoinEdge
from gpm.planner.joins.rules import IDENTITY, Comparison, Field, Key, Rule, Term, fields_of

SEED = Field(-1)  # in a search for witnesses, the edge that a token is to find one for

# Rough nanoseconds on one core
SLICE_COST, CANDIDATE_COST, TOKEN_COST = 40.0, 4.0, 15.0
PLANNING_COST = 100_000.0  # for each edge of one more plan
TREE_PENALTY = 16.0  # cycles fail sooner than trees, so they go first
RIVALRY = 1000.0  # an edge with so many times the candidates of the best is not worth a look
MOST_ROOTS = 16
MOST_EDGES_WITH_ALTERNATIVES = 12  # as each choice may double the states
SHARES = {"=": 0.05, "<>": 1.0}  # that pass a comparison; of anything else, half


class State(NamedTuple):
    done: int  # a mask of the join's edges
    known: int  # and one of its elements


class Extension(NamedTuple):
    edge: int
    near: int
    far: int
    closes: bool  # both ends are known
    by_far: bool  # a vertex's edges are sorted by their far ends,
    order: Key | None  # and then by this
    bounds: tuple[Comparison, ...]  # of that key
    tests: tuple[Comparison, ...]
    formulas: tuple[Term, ...]  # checked on the new tokens
    after: State
    candidates: float  # expected of one token,
    survivors: float  # and those that pass


class JoinStatistics(NamedTuple):
    rows: Sequence[float]  # by edge
    share: Callable[[int, int], float]  # of an edge's rows, those whose end may play this vertex
    fan: Callable[[int, int, int], float]  # at a vertex that one edge has reached, the rows of another
    spread: Callable[[Field], float]  # the length of the range of its values


@dataclass(frozen=True, eq=False)
class Problem:
    vertices: int
    edges: Sequence[JoinEdge]  # the required ones first
    rules: Sequence[Rule]
    gaps: Mapping[Any, float]  # by pair of fields, the most by which the first may exceed the second
    statistics: JoinStatistics
    whole: bool  # each rank has all edges

    @functools.cached_property
    def required(self) -> list[int]:
        return [index for index, edge in enumerate(self.edges) if not edge.forbids]

    @functools.cached_property
    def cyclic(self) -> int:
        adjacent = [0] * self.vertices
        for index in self.required:
            source, target, *_ = self.edges[index]
            adjacent[source] |= 1 << target
            adjacent[target] |= 1 << source
        return two_core(adjacent, (1 << self.vertices) - 1)

    @functools.cached_property
    def _keys(self) -> dict[int, list[Key]]:
        fields = dict.fromkeys(field for rule in self.rules for field in rule.fields if field.key != IDENTITY)
        # An edge without bounds is sorted by its first key, so it may share the table of a window.
        in_gaps = {field for pair in self.gaps for field in pair}
        in_order = sorted(
            fields, key=lambda one: (one not in in_gaps, -self.statistics.spread(one), repr(one.key))
        )
        return {element: [key for own, key in in_order if own == element] for element, _ in fields}

    @functools.cached_property
    def extensions(self) -> dict[tuple[State, int, int], Extension]:
        """By state, edge and near end: those that any plan has worked out, as many plans meet in a state."""
        return {}

    def keys_of(self, element: int | None) -> list[Key]:
        """Those that rules name, beside its identity."""
        return [] if element is None else self._keys.get(element, [])


class JoinPlan:
    """A search from the vertex `root`, along the edge `first`. Its extensions are planned when reached."""

    def __init__(self, problem: Problem, root: int, first: int | None, riders: int = 0) -> None:
        """Tokens end in so many words that only ride along, the last of which is the SEED."""
        self.problem, self.root, self.first = problem, root, first
        self._riders = [Field(index) for index in range(-riders, 0)]
        self.start = State(0, 1 << root)

    def is_final(self, state: State) -> bool:
        return state.done == (1 << len(self.problem.edges)) - 1

    def likeliest(self) -> Iterator[tuple[State, Extension]]:
        """The extensions that most tokens are expected to take."""
        state = self.start
        while not self.is_final(state):
            extension = min(self.extensions(state), key=self._urgency)
            yield state, extension
            state = extension.after

    def every_extension(self) -> Iterator[Extension]:
        states = [self.start]
        for state in states:
            for extension in () if self.is_final(state) else self.extensions(state):
                yield extension
                if extension.after not in states:
                    states.append(extension.after)

    @functools.cached_property
    def cost(self) -> float:
        tokens, cost = 1.0, 0.0  # the first extension's estimates are for all roots together
        for _, extension in self.likeliest():
            cost += tokens * (
                SLICE_COST + extension.candidates * CANDIDATE_COST + extension.survivors * TOKEN_COST
            )
            tokens = min(1e300, tokens * extension.survivors)
        return cost

    @memoized
    def layout(self, state: State) -> dict[Field, int]:
        """The keys of a token: its elements in order, then what the rules still to come need of them."""
        fields = [Field(element) for element in bits(state.known)]
        for rule in self.problem.rules:
            if rule.elements & ~state.known:
                fields += [field for field in rule.fields if state.known >> field.element & 1]
        return {field: index for index, field in enumerate(dict.fromkeys(fields + self._riders))}

    @memoized
    def extensions(self, state: State) -> list[Extension]:
        """The next extension, and perhaps an alternative to it."""
        edges, known = self.problem.edges, state.known
        if state == self.start and self.first is not None:
            return [self._extension(state, self.first, self.root)]
        left = [index for index in range(len(edges)) if not state.done >> index & 1]
        closing = [index for index in left if known >> edges[index].source & known >> edges[index].target & 1]
        if closing:
            required = [index for index in closing if not edges[index].forbids]
            extensions = [
                self._extension(state, index, self._pivot(edges[index])) for index in required or closing[:1]
            ]
            return [min(extensions, key=lambda extension: extension.survivors)]
        extensions = [
            self._extension(state, index, near)
            for index in left
            for near in edges[index][:2]
            if known >> near & 1 and not edges[index].forbids
        ]
        best, *others = sorted(extensions, key=self._urgency)
        alternatives = [
            extension
            for extension in others
            if self._on_cycle(extension) == self._on_cycle(best)
            and extension.candidates <= RIVALRY * max(1.0, best.candidates)
        ]
        chooses = self.problem.whole and len(self.problem.required) <= MOST_EDGES_WITH_ALTERNATIVES
        if not (chooses and alternatives):
            return [best]
        # The first is looked up for every token, and the second only where that found something.
        return (
            [alternatives[0], best]
            if alternatives[0].near == self.root != best.near
            else [best, alternatives[0]]
        )

    def _on_cycle(self, extension: Extension) -> bool:
        return self.problem.cyclic >> extension.far & 1 != 0

    def _urgency(self, extension: Extension) -> float:
        return extension.survivors * (1 if self._on_cycle(extension) else TREE_PENALTY)

    def _pivot(self, edge: JoinEdge) -> int:
        """The end of a closing edge in whose row to look. Tokens come root by root, so its row is at hand."""
        return self.root if self.root == edge.target else edge.source

    def _extension(self, state: State, index: int, near: int) -> Extension:
        if (state, index, near) not in self.problem.extensions:
            self.problem.extensions[state, index, near] = self._new_extension(state, index, near)
        return self.problem.extensions[state, index, near]

    def _new_extension(self, state: State, index: int, near: int) -> Extension:
        edge = self.problem.edges[index]
        far = edge.other(near)
        known = state.known | 1 << far | (0 if edge.element is None else 1 << edge.element)
        comparisons, formulas = self._due(state.known, known)
        order, window = self._best_order(edge.element, comparisons)
        bounds = tuple(
            one for one in comparisons if one.field == (edge.element, order) and one.operator != "<>"
        )
        # A slice includes its ends, so a strict bound is tested as well.
        tests = tuple(one for one in comparisons if one not in bounds or one.operator in ("<", ">"))
        closes = state.known >> far & 1 != 0
        candidates = self._rows_to(state, index, near) if closes else self._rows_at(state, index, near)
        survivors = candidates * window * math.prod(SHARES.get(test.operator, 0.5) for test in tests)
        survivors *= 0.5 ** len(formulas) * (1 if closes else self.problem.statistics.share(index, far))
        after = State(state.done | 1 << index, known)
        # If the next edge joins the same two vertices, one order for both makes its look-ups a merge.
        doubled = any({*other[:2]} == {*edge[:2]} for other in self.problem.edges if other is not edge)
        by_far = closes or edge.element is None or (doubled and state == self.start and not bounds)
        return Extension(
            index,
            near,
            far,
            closes,
            by_far,
            order,
            bounds,
            tests,
            formulas,
            after,
            candidates * window,
            survivors,
        )

    def _due(self, before: int, after: int) -> tuple[list[Comparison], tuple[Term, ...]]:
        """The rules that an extension decides: comparisons of its edge with the token, and formulas."""
        comparisons, formulas = [], []
        for rule in self.problem.rules:
            if rule.elements & ~after or not rule.elements & ~before:
                continue
            usable = [
                one
                for one in rule.comparisons
                if not before >> one.field.element & 1
                and all(before >> field.element & 1 for field in fields_of(one.other))
            ]
            if usable:
                comparisons.append(usable[0])
            elif rule.formula is not None:
                formulas.append(rule.formula)
        return comparisons, tuple(formulas)

    def _best_order(self, element: int | None, comparisons: list[Comparison]) -> tuple[Key | None, float]:
        """The key whose bounds leave the least, and the share that they leave."""
        if element is None:
            return None, 1.0
        orders = [
            (key, self._window(Field(element, key), comparisons)) for key in self.problem.keys_of(element)
        ]
        return min(orders, key=lambda order: order[1], default=(None, 1.0))

    def _window(self, field: Field, comparisons: list[Comparison]) -> float:
        below = [one for one in comparisons if one.field == field and one.bounds_below]
        above = [one for one in comparisons if one.field == field and one.bounds_above]
        if not (below and above):
            return 0.5 if below or above else 1.0
        gaps, pairs = (
            self.problem.gaps,
            itertools.product((one.base for one in below), (one.base for one in above)),
        )
        widths = [
            most - least + (0 if high == low else gaps[high, low])
            for (low, least), (high, most) in pairs
            if high == low or (high, low) in gaps
        ]
        spread = self.problem.statistics.spread(field)
        if not widths or not 0 < spread < math.inf:
            return 0.25
        return min(1.0, (max(0, min(widths)) + (field.key.form != "float")) / spread)

    def _rows_at(self, state: State, index: int, vertex: int) -> float:
        statistics, edges = self.problem.statistics, self.problem.edges
        reached_by = [
            done for done in bits(state.done) if vertex in edges[done][:2] and not edges[done].forbids
        ]
        if not reached_by:
            return statistics.rows[index] * statistics.share(index, vertex)
        return max(statistics.fan(vertex, done, index) for done in reached_by)

    def _rows_to(self, state: State, index: int, near: int) -> float:
        """Between two known vertices."""
        edge = self.problem.edges[index]
        if edge.forbids or any({*self.problem.edges[done][:2]} == {*edge[:2]} for done in bits(state.done)):
            return 1.0
        ends = self._rows_at(state, index, near) * self._rows_at(state, index, edge.other(near))
        rows = ends / max(1.0, self.problem.statistics.rows[index])
        return min(1.0, rows) if edge.element is None else rows


class SeededPlan(JoinPlan):
    """A search from some elements that are `known` already. Its cost is that of one such seed."""

    def __init__(self, problem: Problem, known: int, riders: int) -> None:
        super().__init__(problem, 0, None, riders)
        done = [
            i
            for i, edge in enumerate(problem.edges)
            if edge.element is not None and known >> edge.element & 1
        ]
        self.start = State(mask_of(done), known | mask_of(end for i in done for end in problem.edges[i][:2]))

    def _rows_at(self, state: State, index: int, vertex: int) -> float:
        if self.start.known >> vertex & 1:
            return self.problem.statistics.fan(vertex, index, index)
        return super()._rows_at(state, index, vertex)


def best_plan(problem: Problem, check_clock: Callable[[], None]) -> JoinPlan:
    statistics = problem.statistics

    def size(start: tuple[int, int]) -> float:
        root, first = start
        return statistics.rows[first] * statistics.share(first, root)

    starts = [(root, first) for first in problem.required for root in problem.edges[first][:2]]
    plans = [JoinPlan(problem, *start) for start in sorted(starts, key=size)[:MOST_ROOTS]]
    best = plans[0] if plans else JoinPlan(problem, 0, None)
    for plan in plans[1:]:
        if best.cost < PLANNING_COST * len(problem.edges):
            break
        check_clock()
        best = min(best, plan, key=lambda plan: plan.cost)
    return best
