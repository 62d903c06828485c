"""Searches a graph that stays partitioned, by passing tokens. It answers what `DepthFirst` answers.

Seeds go in *waves*. A token names its seed by its rank and local index, so what is found for a seed is sent
home. Witnesses are another kind of work, for which tokens would flood: gpm/engine/pulling finds those.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels import tokens as T
from gpm.cuda_kernels.csr import OWNER_MASK, POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.engine.candidates import Candidates
from gpm.engine.encode import Encoder
from gpm.engine.pulling.rounds import Limit, Rounds, Seeded
from gpm.engine.query import as_mask
from gpm.engine.run import Expired, Overflow
from gpm.engine.tokens.flow import Flow
from gpm.engine.tokens.marks import mirror_slots, record_matches
from gpm.engine.tokens.stages import Cargo
from gpm.pattern.masks import mask_of
from gpm.pattern.plans import costs
from gpm.pattern.plans.walks import TABLE, Walk

SCREEN_BYTES = 1 << 22
SCREEN_BITS_PER_PAIR = 12


class Probe(NamedTuple):
    """A short walk from the root that reaches all of a level's candidates, to fill the screen."""

    level: int
    walk: Walk


class Passage(NamedTuple):
    """One walk, ready for tokens."""

    walk: Walk
    flow: Flow
    probes: list[Probe]


class TokenPassing:
    """Every method is collective."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.run = candidates, candidates.run
        self.backend, self.xp = candidates.backend, candidates.xp
        self.comm = candidates.graph.comm

    def _seeds(self, walk: Walk, confirmed: Array | None = None, used: Array | None = None) -> Array:
        """The owned roots, or with two seeds the first slots held here, that have no witness yet."""
        candidates, graph, template, xp = self.candidates, self.candidates.graph, walk.template, self.xp
        root = walk.levels[0]
        if len(template.seeds) < 2:
            roots = candidates.playing(template.roles[root], confirmed if template.seeds else None)
            return roots[graph.owned[roots]]
        second = template.seeds[1]
        (link,) = template.links[root][second]
        flags = xp.zeros(graph.slots, np.uint8)
        candidates.flag_slots([link], candidates.playing(template.roles[root]), flags)
        slots = xp.flatnonzero(flags if used is None else flags > used[link.kind])
        if template.upper[second] >> root & 1:
            slots = slots[graph.rows.neighbours[slots] < graph.sources(slots)]
        return slots

    def _probes(self, encoder: Encoder) -> list[Probe]:
        """For the levels that close a cycle at the root, if a screen is worth its cost."""
        walk, template, root = encoder.walk, encoder.template, encoder.walk.levels[0]
        if walk.cost < costs.SCREEN_WORTHY_COST or self.comm.size > costs.SCREEN_RANKS:
            return []
        paths: list[tuple[int, ...]] = [
            (root, vertex)
            for vertex, step in zip(walk.levels, encoder.steps, strict=True)
            if step[P.PARENTS] & 1 and step[P.ANCHOR]
        ]
        if walk.wedge:
            paths.append((root, walk.wedge.middle, walk.wedge.far))
        probes = []
        for path in paths:
            edges = list(itertools.pairwise(path))
            arm = template.part(edges).within(sum(1 << vertex for vertex in path)).seeded(())
            anchors = {vertex: anchor for anchor, vertex in edges}
            visits = dict.fromkeys(path[2:], walk.visits.get(TABLE, 0.0))
            probes.append(Probe(encoder.level_of[path[-1]], Walk(arm, path, anchors, visits)))
        return probes

    def _passage(self, walk: Walk, cargo: Cargo, modulus: int = 0) -> Passage:
        encoder = Encoder(walk, self.candidates, modulus)
        probes = self._probes(encoder)
        cargo = cargo._replace(screened=mask_of(probe.level for probe in probes))
        return Passage(walk, Flow(encoder, self.candidates.shard, cargo), probes)

    def _screen(self, flows: list[tuple[int, Flow]], roots: Array, words: int) -> T.Screen:
        """Of what the probes' flows, by level, reach from all ranks' roots."""
        screen = T.Screen(self.xp.zeros(words, np.int64), as_mask(mask_of(level for level, _ in flows)))
        for level, flow in flows:
            last = len(flow.steps) - 1
            for ends in flow.through(flow.start({0: roots}, 0), 0):
                batch = flow.stages[last].kept.over(ends)
                self.backend.launch(T.fill_screen, ends.shape[1], batch, last, level, screen, cost=8)
        return screen._replace(bits=self.comm.allreduce(screen.bits, "or", self.backend))

    def _waves(self, passage: Passage, seeds: Array) -> Iterator[Array]:
        """Share the seeds out into waves. Sets the flow's screen for each before yielding it."""
        graph, walk, flow = self.candidates.graph, passage.walk, passage.flow
        by_slot = len(walk.template.seeds) == 2
        waves = self.comm.max(math.ceil(len(seeds) / flow.capacity))
        words = 1 << max(0, (min(SCREEN_BYTES, self.run.memory // 8) // 8).bit_length() - 1)
        if passage.probes:  # so few roots that the screen stays sparse
            statistics, role = self.candidates.statistics, self.candidates.query.role_of[walk.levels[0]]
            roots = min(self.comm.sum(len(seeds)), self.candidates.counts[role])
            pairs = roots * (walk.wedges + sum(statistics.mean[role]))
            waves = max(waves, min(roots, math.ceil(pairs * SCREEN_BITS_PER_PAIR / (64 * words))))
        probing = []
        for probe in passage.probes:
            ends = Cargo(T.NOTHING, outputs=mask_of((0, len(probe.walk.levels) - 1)))
            probing.append((probe.level, Flow(Encoder(probe.walk, self.candidates), flow.shard, ends)))
        for wave in range(waves):
            self.run.report(wave / waves)
            if by_slot:  # in runs, to keep a root's slots together
                own = seeds[len(seeds) * wave // waves : len(seeds) * (wave + 1) // waves]
            else:  # in strides, to mix the vertices' degrees
                own = seeds[wave::waves]
            if probing:
                vertices = self.xp.unique(graph.sources(own)) if by_slot else own
                flow.screen = self._screen(probing, graph.addresses[vertices], words)
            yield own

    def _finals(self, flow: Flow, walk: Walk, wave: Array) -> Iterator[Array]:
        """Issue a token for each seed of a wave, and yield those that come through."""
        graph, columns = self.candidates.graph, {T.SEED: wave << POSITION_SHIFT | self.comm.rank}
        columns[T.WEIGHT] = self.xp.ones(len(wave), np.int64)
        if len(walk.template.seeds) == 2:
            columns[0], columns[1] = (
                graph.addresses[graph.sources(wave)],
                graph.addresses[graph.rows.neighbours[wave]],
            )
        else:
            columns[0] = graph.addresses[wave]
        level = max(0, len(walk.template.seeds) - 1)
        self.run.tokens += len(wave)
        return flow.through(flow.start(columns, level), level)

    def _finals_at_home(self, passage: Passage, seeds: Array) -> Iterator[Array]:
        """The tokens that come through, at their seeds' ranks. The last column becomes the seed."""
        for wave in self._waves(passage, seeds):
            for finals in self._finals(passage.flow, passage.walk, wave):
                for tokens in passage.flow.post.send(
                    iter([finals]), len(finals), lambda t: t[-1] & OWNER_MASK
                ):
                    tokens[-1] >>= POSITION_SHIFT
                    yield tokens

    def _total(self, flow: Flow, mine: int) -> int:
        """Over all ranks. Raises Overflow if a weight outgrew its bits on any."""
        total, overflowed = self.comm.sums([mine, int(flow.overflowed[0])])
        if overflowed:
            raise Overflow
        return total

    def count(self, walk: Walk, modulus: int) -> int:
        passage = self._passage(walk, Cargo(T.WAYS), modulus)
        flow = passage.flow
        total = 0
        try:
            for wave in self._waves(passage, self._seeds(walk)):
                total += sum(int(tokens[0].sum()) for tokens in self._finals(flow, walk, wave))
                self._total(flow, 0)
        except Expired as expired:
            expired.found = self._total(flow, total)
            raise
        return self._total(flow, total)

    def tally(self, walk: Walk, modulus: int) -> Array:
        """The count for each owned vertex if the walk has one seed, and for each slot if it has two."""
        xp, graph = self.xp, self.candidates.graph
        passage = self._passage(walk, Cargo(T.WAYS), modulus)
        flow = passage.flow
        tallies, total = xp.zeros(graph.slots if len(walk.template.seeds) == 2 else graph.size, np.int64), 0
        for weights, seeds in self._finals_at_home(passage, self._seeds(walk)):
            xp.add.at(tallies, seeds, weights)
            total += int(weights.sum())
            if modulus:
                tallies[seeds] %= modulus
        if self._total(flow, total) >= P.WEIGHT_LIMIT and not modulus:
            raise Overflow
        return tallies

    def rows(self, walk: Walk) -> Iterator[Array]:
        """Batches of addresses, int64[levels, matches]. Every rank gets the same number of batches."""
        passage = self._passage(walk, Cargo(T.NOTHING, outputs=(1 << len(walk.levels)) - 1))
        for wave in self._waves(passage, self._seeds(walk)):
            yield from self._finals(passage.flow, walk, wave)

    def sweep(self, walk: Walk, confirmed: Array, used: Array, most: float) -> bool:
        """As `DepthFirst.sweep`."""
        for matches in self.rows(walk):
            found = self.comm.sum(matches.shape[1])
            most -= found
            if most < 0:
                return False
            if found:
                record_matches(self.candidates, walk, matches, confirmed, used)
        return True

    def confirm_by_tokens(self, walk: Walk, confirmed: Array) -> None:
        """Confirm the role of each root whose tokens come through. They follow all that could match."""
        role = as_mask(walk.template.roles[walk.levels[0]])
        for (seeds,) in self._finals_at_home(self._passage(walk, Cargo(T.NOTHING)), self._seeds(walk)):
            confirmed[seeds] |= role

    def confirm(
        self, walks: Sequence[Walk], confirmed: Array, used: Array | None, limit: Limit | None = None
    ) -> None:
        """As `DepthFirst.confirm`. Walks with few seeds go together, as each round costs a latency."""
        together: list[Seeded] = []
        seeds_together = 0
        for walk in walks:
            self.run.check()
            seeds = self._seeds(walk, confirmed, used)
            if len(walk.template.seeds) == 2:  # slots to one neighbour need the same page
                seeds = seeds[self.xp.argsort(self.candidates.graph.rows.neighbours[seeds])]
            if most := self.comm.max(len(seeds)):
                together.append(Seeded(walk, seeds))
                seeds_together += most
            if together and (seeds_together >= costs.SEEDS_TOGETHER or walk is walks[-1]):
                Rounds(self.candidates, together, confirmed, used, limit).finish()
                if used is not None and len(walk.template.seeds) == 2:
                    self.mirror(used)
                together, seeds_together = [], 0

    def mirror(self, used: Array) -> None:
        """A witness marks each of its edges from one end only: mark the other."""
        mirror_slots(self.candidates, used)
