"""Works out the weights that the parts of a decomposition stand for."""

import functools
from collections import OrderedDict

import numpy as np

from gpm.cuda_kernels.decomposition import sweeps as K
from gpm.cuda_kernels.decomposition.weights import HALF_BITS, LOW_HALF, SATURATED, SlotWeight, Weights
from gpm.cuda_kernels.jit import Array, Kernel
from gpm.cuda_kernels.morsels import Morsels, uncut
from gpm.engine.decomposition.assembly import Assembly, Inputs
from gpm.engine.decomposition.bags import BagCounter
from gpm.engine.decomposition.halves import joined, sums_by
from gpm.engine.distributed.tokens.searcher import TokenPassing
from gpm.engine.encoding.query import as_mask
from gpm.engine.execution import Overflow
from gpm.engine.pruning.candidates import Candidates
from gpm.memo import memoized
from gpm.partition.csr import Partition
from gpm.planner.decomposition.parts import Bag, EdgePart, Mirrored, RowSums, Slots, VertexPart
from gpm.planner.decomposition.programs import Program
from gpm.planner.decomposition.quotients import Demand
from gpm.planner.decomposition.sums import Decomposition
from gpm.planner.orders.matching_order import MatchingOrder

KEPT_SHARE = 0.25  # of the budget


class Cache:
    """The weights of parts in one graph, by part and modulus. Those unused for longest make room."""

    def __init__(self) -> None:
        self.graph: Partition | None = None
        self._kept: OrderedDict[tuple[int, int], tuple[Weights, int]] = OrderedDict()
        self._bytes = 0

    def use_for(self, graph: Partition) -> None:
        if graph is not self.graph:
            self.graph, self._bytes = graph, 0
            self._kept.clear()

    def get(self, key: tuple[int, int]) -> Weights | None:
        if key not in self._kept:
            return None
        self._kept.move_to_end(key)
        return self._kept[key][0]

    def put(self, key: tuple[int, int], weights: Weights, size: int, room: float) -> None:
        self._kept[key], self._bytes = (weights, size), self._bytes + size
        while self._bytes > room and len(self._kept) > 1:
            self._bytes -= self._kept.popitem(last=False)[1][1]


class Weigher:
    """Every method is collective. Ghosts have their owners' weights."""

    def __init__(self, candidates: Candidates, plan: Decomposition, cache: Cache) -> None:
        self.candidates, self.graph, self.execution = candidates, candidates.graph, candidates.execution
        self.backend, self.xp = candidates.backend, candidates.xp
        self._plan, self._parts, self._kept = plan, plan.memo.catalogue.parts, cache
        self._partitioned = self.graph.comm.size > 1 and not candidates.apart
        self._bags, self._ones = BagCounter(candidates), self.xp.empty(0, np.int64)
        cache.use_for(self.graph)

    def total(self, number: int, modulus: int) -> int:
        """Of a part by vertex; with a `modulus`, a number that has the same residue. May raise Overflow."""
        values = self._own_values(self.weights(number, modulus))
        sums = self.xp.stack(
            [part.sum() for part in (values >> HALF_BITS, values & LOW_HALF, values >= SATURATED)]
        )
        high, low, saturated = self.graph.comm.sums(self.backend.download(sums).tolist())
        if saturated:
            raise Overflow
        return (high << HALF_BITS) + low

    def tally(self, number: int, modulus: int) -> Array:
        """Likewise for each owned vertex, or for each slot."""
        part = self._parts[number]
        if isinstance(part, EdgePart):
            tallies = self._edges(part, modulus)
        else:
            weights, tallies = self.weights(number, modulus), self.xp.zeros(self.graph.size, np.int64)
            tallies[weights.low : weights.high] = self._own_values(weights)
        if self.graph.comm.any(bool((tallies >= SATURATED).any())):
            raise Overflow
        return tallies

    def _own_values(self, weights: Weights) -> Array:
        low, high, values = weights
        values = values if len(values) else self.xp.ones(high - low, np.int64)
        return values * self.graph.owned[low:high] if self._partitioned else values

    def weights(self, number: int, modulus: int) -> Weights:
        weights = self._kept.get((number, modulus))
        if weights is None:
            self.execution.check()
            weights = self._work_out(number, modulus)
            self._plan.memo.weighed.add(number)
            size = self.execution.comm.max(weights.values.nbytes)  # all ranks must keep the same parts
            self._kept.put((number, modulus), weights, size, self.execution.memory * KEPT_SHARE)
        return weights

    def _work_out(self, number: int, modulus: int) -> Weights:
        match part := self._parts[number]:
            case VertexPart():
                return self._product(self._domain(part.domain), part.factors, modulus)
            case Slots():
                return self._product(Weights(*self._slots_of(part.source), self._ones), part.factors, modulus)
            case RowSums():
                return self._row_sums(part, modulus)
            case Mirrored():
                return self._mirrored(part, modulus)
        method = self._plan.methods[number]
        return (
            self._searched(part, method, modulus)
            if isinstance(method, MatchingOrder)
            else self._bag(part, method, modulus)
        )

    def _domain(self, roles: int) -> Weights:
        low, high = self.candidates.range_of(roles)
        if self._plan.by_label:
            return Weights(low, high, self._ones)
        mask = as_mask(roles)
        return Weights(low, high, (self.candidates.roles[low:high] & mask == mask).astype(np.int64))

    def _slots_of(self, domain: int) -> tuple[int, int]:
        low, high = self.candidates.range_of(domain)
        return int(self.graph.rows.offsets[low]), int(self.graph.rows.offsets[high])

    @memoized
    def _morsels(self, low: int, high: int) -> Morsels:
        if self.graph.longest_row <= self.backend.grain:
            return uncut(self.backend, high - low)
        return self.graph.morsels(self.xp.arange(low, high))

    def _product(self, first: Weights, factors: tuple[int, ...], modulus: int) -> Weights:
        values = first.values
        for factor in factors:
            other = self.weights(factor, modulus).values
            if len(values):
                products = self.xp.empty_like(values)
                self.backend.launch(K.multiply_weights, len(values), values, other, modulus, products)
                other = products
            values = other
        return first._replace(values=values)

    @memoized
    def _fits(self, demand: Demand) -> Array:
        query = self.candidates.query
        if not demand.kinds:
            return self.xp.empty(0, np.uint8)
        fits = query.fits[[query.kind_of[key] for key in demand.kinds]].min(axis=0)
        return self.backend.upload(1 - fits if demand.violates else fits)

    def _link(self, number: int, modulus: int) -> SlotWeight:
        part = self._parts[number]
        if not part.factors:
            return SlotWeight(self._fits(part.demand), self._ones, 0)
        weights = self.weights(number, modulus)
        return SlotWeight(self._fits(part.demand), weights.values, -weights.low)

    def _sweep(self, kernel: Kernel, low: int, high: int, *arguments: object) -> None:
        cost = 8 + self.graph.slots / max(1, self.graph.size)
        self.backend.launch(kernel, self._morsels(low, high).total, self.graph.rows, *arguments, cost=cost)

    def _row_sums(self, part: RowSums, modulus: int) -> Weights:
        xp, (low, high) = self.xp, self.candidates.range_of(self._parts[part.slots].source)
        link, ends = self._link(part.slots, modulus), self.weights(part.neighbours, modulus)
        morsels = self._morsels(low, high)
        sums = xp.empty(morsels.total, np.int64)
        self._sweep(K.sum_rows, low, high, low, morsels, link, ends, modulus, sums)
        if len(morsels.items):
            sums = sums_by(morsels.items, sums, high - low, modulus, self.backend)
        if not self._partitioned:
            return Weights(low, high, sums)
        values, hubs = xp.zeros(self.graph.size, np.int64), self.graph.hubs
        values[low:high] = sums
        if len(hubs):  # each rank has summed its part of their rows
            halves = xp.concatenate([values[hubs] >> HALF_BITS, values[hubs] & LOW_HALF])
            halves = self.graph.comm.allreduce(halves, "sum", self.backend)
            values[hubs] = joined(halves.reshape(2, -1), modulus)
        return self._shared(values, low, high)

    def _shared(self, values: Array, low: int, high: int) -> Weights:
        """From the owners' values, by local vertex."""
        if self._partitioned:
            values[~self.graph.owned] = 0
            self.graph.halo.refresh_changed(values, values != 0)
        return Weights(low, high, values[low:high].copy())

    def _mirrored(self, part: Mirrored, modulus: int) -> Weights:
        source, target = (self._parts[seed].domain for seed in self._parts[part.bag].vertices[:2])
        (low, high), (start, stop) = self.candidates.range_of(target), self._slots_of(target)
        given, out = (
            self.weights(part.bag, modulus),
            Weights(start, stop, self.xp.zeros(stop - start, np.int64)),
        )
        link = SlotWeight(self.xp.empty(0, np.uint8), given.values, -given.low)
        ends = Weights(*self.candidates.range_of(source), self._ones)
        self._sweep(K.mirror_weights, low, high, low, self._morsels(low, high), ends, link, out)
        return out

    def _edges(self, part: EdgePart, modulus: int) -> Array:
        starts, ends = self.weights(part.source, modulus), self.weights(part.target, modulus)
        link, morsels = self._link(part.slots, modulus), self._morsels(starts.low, starts.high)
        tallies = self.xp.zeros(self.graph.slots, np.int64)
        self._sweep(K.weigh_edges, starts.low, starts.high, starts, morsels, link, ends, modulus, tallies)
        return tallies

    def _searched(self, bag: Bag, order: MatchingOrder, modulus: int) -> Weights:
        domain = self._parts[bag.vertices[0]].domain
        tallies = TokenPassing(self.candidates).tally(order, modulus).clip(0, SATURATED)
        if bag.seeds == 1:
            return self._shared(tallies, *self.candidates.range_of(domain))
        start, stop = self._slots_of(domain)
        return Weights(start, stop, tallies[start:stop].copy())

    def _bag(self, bag: Bag, program: Program, modulus: int) -> Weights:
        inputs = Inputs(
            weights=functools.cache(lambda number: self.weights(number, modulus)),
            link=lambda number: self._link(number, modulus),
            ends=lambda number: self.candidates.range_of(self._parts[number].target),
        )
        root = bag.vertices[program.root]
        assembly, own = Assembly(program, inputs), self.weights(root, modulus)
        low, high = self._slots_of(self._parts[root].domain) if bag.seeds == 2 else (own.low, own.high)
        results = Weights(low, high, self.xp.zeros(high - low, np.int64))
        self._bags.count(assembly, own, results, bag.seeds == 2, modulus)
        return results
