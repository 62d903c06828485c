"""Searches a graph that stays partitioned, by passing tokens. It answers what `DepthFirst` answers.

Seeds go in *waves*. A seed's number is its place in the wave over all ranks, so that what is known
of a wave (tallies, witnesses found, quotas hit) is one small array that the ranks can combine.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels import tokens as T
from gpm.cuda_kernels.csr import HUB_FLAG, OWNER_MASK
from gpm.cuda_kernels.jit import Array
from gpm.engine.candidates import Candidates
from gpm.engine.encode import Encoder
from gpm.engine.query import as_mask
from gpm.engine.run import Expired, Overflow
from gpm.engine.tokens.flow import Flow
from gpm.engine.tokens.stages import Cargo
from gpm.partition.delivery import select
from gpm.pattern.masks import bits, mask_of
from gpm.pattern.plans import costs
from gpm.pattern.plans.walks import TABLE, Walk

QUOTAS = (1, 16, 256)  # the tokens that a seed may have, in the passes before the exhaustive one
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

    @property
    def _shard(self) -> T.Shard:
        graph, roles = self.candidates.graph, self.candidates.roles
        return T.Shard(
            graph.rows, roles, graph.addresses, *graph.buckets, self.comm.rank, self.comm.size == 1
        )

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
        probes = self._probes(encoder) if cargo.meaning != T.QUOTA else []
        cargo = cargo._replace(screened=mask_of(probe.level for probe in probes))
        return Passage(walk, Flow(encoder, self._shard, cargo), probes)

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

    def _numbers(self, wave: Array) -> Array:
        """Of this rank's seeds in a wave, among all ranks'."""
        return self.xp.arange(len(wave), dtype=np.int64) * self.comm.size + self.comm.rank

    def _finals(self, flow: Flow, walk: Walk, wave: Array, weight: int = 1) -> Iterator[Array]:
        """Issue a token for each seed of a wave, and yield those that come through."""
        graph, columns = self.candidates.graph, {T.SEED: self._numbers(wave)}
        columns[T.WEIGHT] = self.xp.full(len(wave), weight, np.int64)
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

    def _total(self, flow: Flow, mine: int) -> int:
        """Over all ranks. Raises Overflow if a weight outgrew its bits on any."""
        total, overflowed = self.comm.sums([mine, int(flow.alarms[0])])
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
        for wave in self._waves(passage, self._seeds(walk)):
            sums = xp.zeros(self.comm.max(len(wave)) * self.comm.size, np.int64)
            for weights, seeds in self._finals(flow, walk, wave):
                xp.add.at(sums, seeds, weights)
                total += int(weights.sum())
                if modulus:
                    sums %= modulus
            tallies[wave] = self.comm.allreduce(sums, "sum", self.backend)[self._numbers(wave)]
        if self._total(flow, total) >= P.WEIGHT_LIMIT and not modulus:
            raise Overflow
        return tallies

    def rows(self, walk: Walk) -> Iterator[Array]:
        """Batches of addresses, int64[levels, matches]. Every rank gets the same number of batches."""
        passage = self._passage(walk, Cargo(T.NOTHING, outputs=(1 << len(walk.levels)) - 1))
        for wave in self._waves(passage, self._seeds(walk)):
            yield from self._finals(passage.flow, walk, wave)

    def confirm(self, walk: Walk, confirmed: Array, used: Array | None, most: float = np.inf) -> bool:
        """As `DepthFirst.confirm`. A seed first gets a few tokens, and more only while it stays open."""
        if not walk.template.seeds:
            flow = self._passage(walk, Cargo(T.NOTHING, outputs=1)).flow  # only to send the marks
            for matches in self.rows(walk):
                self._record(flow, walk, matches, confirmed, used)
                most -= self.comm.sum(matches.shape[1])
                if most < 0:
                    return False
            return True
        seeds, quotas = self._seeds(walk, confirmed, used), list(QUOTAS)
        while issued := self.comm.sum(len(seeds)):
            seeds, found = self._pass(walk, seeds, quotas.pop(0) if quotas else 0, confirmed, used)
            if found < issued * costs.WORTHWHILE_PASS:
                quotas = []
        return True

    def mirror(self, used: Array) -> None:
        """Nothing to do: tokens mark both slots of an edge."""

    def _unconfirmed(self, walk: Walk, seeds: Array, confirmed: Array, used: Array) -> Array:
        template, root = walk.template, walk.levels[0]
        if len(template.seeds) == 1:
            return seeds[(confirmed[seeds] & as_mask(template.roles[root])) == 0]
        return seeds[used[template.links[root][walk.levels[1]][0].kind][seeds] == 0]

    def _pass(
        self, walk: Walk, seeds: Array, quota: int, confirmed: Array, used: Array | None
    ) -> tuple[Array, int]:
        """Returns the seeds that the quota left open, and how many of all ranks' were confirmed."""
        xp, comm, backend = self.xp, self.comm, self.backend
        passage = self._passage(walk, Cargo(T.QUOTA if quota else T.NOTHING, witnesses=used is not None))
        flow = passage.flow
        seed_column, still_open = flow.stages[-1].kept.names.index(T.SEED), [seeds[:0]]
        for wave in self._waves(passage, seeds):
            wave = self._unconfirmed(walk, wave, confirmed, used)
            size = max(1, comm.max(len(wave)) * comm.size)
            flow.alarms, flow.settled_seeds = xp.zeros(size, np.uint8), xp.zeros(size, np.uint8)
            for tokens in self._finals(flow, walk, wave, quota):
                if not comm.any(tokens.shape[1] > 0):
                    continue
                if used is not None:
                    fresh = xp.flatnonzero(flow.settled_seeds[tokens[seed_column]] == 0)
                    self._record(flow, walk, select(backend, tokens, fresh), confirmed, used)
                flow.settled_seeds[tokens[seed_column]] = 1
                flow.settled_seeds = comm.allreduce(flow.settled_seeds, "max", backend)
            numbers = self._numbers(wave)
            if used is None:
                role = as_mask(walk.template.roles[walk.levels[0]])
                confirmed[wave[flow.settled_seeds[numbers] != 0]] |= role
            if quota:
                still_open.append(wave[comm.allreduce(flow.alarms, "max", backend)[numbers] != 0])
        found = comm.sum(len(seeds) - len(self._unconfirmed(walk, seeds, confirmed, used)))
        return self._unconfirmed(walk, xp.sort(xp.concatenate(still_open)), confirmed, used), found

    def _record(self, flow: Flow, walk: Walk, matches: Array, confirmed: Array, used: Array) -> None:
        """Send each match's roles to their vertices' owners, and its edges to the homes of both slots."""
        xp, template = self.xp, walk.template
        level_of = {vertex: level for level, vertex in enumerate(walk.levels)}
        marks = []
        if len(template.seeds) < 2:  # edges come after all roles
            marks = [(level, level, as_mask(template.roles[v])) for v, level in level_of.items()]
        marks += [
            (level, level_of[w], template.links[v][w][0].kind)
            for v, level in level_of.items()
            for w in bits(template.adjacent[v])
        ]
        sources, targets, values = (
            self.backend.upload(np.array(column, np.int64)) for column in zip(*marks, strict=True)
        )
        step = max(1, flow.capacity // len(marks))

        def batches() -> Iterator[Array]:
            for start in range(0, matches.shape[1], step):
                part = matches[:, start : start + step]
                what = xp.repeat(values, part.shape[1])
                yield xp.stack([part[sources].reshape(-1), part[targets].reshape(-1), what])

        def homes(batch: Array) -> Array:
            return xp.where((batch[0] & HUB_FLAG) != 0, batch[1], batch[0]) & OWNER_MASK

        for batch in flow.send(batches(), 3, homes):
            self.backend.launch(T.record_marks, batch.shape[1], flow.shard, batch, confirmed, used, cost=30)
