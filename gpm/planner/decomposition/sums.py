"""Plans a whole count by decomposition: its terms, and how to count each bag in them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from gpm.pattern.masks import bits
from gpm.pattern.shape import Shape
from gpm.pattern.subpattern import Subpattern
from gpm.planner import costs
from gpm.planner.decomposition.domains import Domains
from gpm.planner.decomposition.parts import Bag, Catalogue, EdgePart, Mirrored, RowSums, Slots, inputs_of
from gpm.planner.decomposition.peeling import BagOrigin, Peeling
from gpm.planner.decomposition.programs import Program, Programmer
from gpm.planner.decomposition.quotients import Blocks, Quotient, partitions_of, quotients
from gpm.planner.orders.matching_order import MatchingOrder, Purpose
from gpm.planner.orders.ordering import Means, Ordering

BREADTHS = (1, 2, 4, 8)
BYTES_PER_CELL, BYTES_PER_WEIGHTED_SLOT = 12, 24


@dataclass
class Memo:
    """The parts of one count; or of several in the same graph, which then share what they find."""

    catalogue: Catalogue = field(default_factory=Catalogue)
    totals: dict[int, int] = field(default_factory=dict)  # by part
    planned: dict[int, Program] = field(default_factory=dict)  # by bag
    weighed: set[int] = field(default_factory=set)  # the parts whose weights are likely to be at hand


class Summand(NamedTuple):
    coefficient: int
    part: int


class Sum(NamedTuple):
    """The first summand counts the subpattern's own homomorphisms, and no other counts more."""

    subpattern: Subpattern
    summands: list[Summand]


class Decomposition(NamedTuple):
    sums: list[Sum]
    memo: Memo
    methods: dict[int, Program | MatchingOrder]  # by bag; programs are for a whole graph
    by_label: bool  # see `Domains`
    sweeps: int
    bytes: float  # the most that one bag needs, with one worker
    cost: float


class TooCostly(Exception):
    """A search is the better way."""


class Decomposer:
    """Gives up once it costs more than `cost_bound`, its own planning included."""

    def __init__(self, shape: Shape, domains: Domains, means: Means, memo: Memo, partitioned: bool) -> None:
        self._shape, self._domains, self._means, self._partitioned = shape, domains, means, partitioned
        self._memo, self._catalogue = memo, memo.catalogue
        self._methods: dict[int, Program | MatchingOrder] = {}
        self._paid: set[int] = set()
        self._cost, self._sweeps, self._bytes = 0.0, 0, 0.0

    def plan(self, subpatterns: list[Subpattern], most_terms: float) -> Decomposition | None:
        most_terms = min(most_terms, self._means.cost_bound / costs.QUOTIENT_COST) / len(subpatterns)
        partitions = partitions_of(subpatterns[0], most_terms)  # they differ only in their seeds
        if partitions is None:
            return None
        try:
            sums = [Sum(subpattern, self._summands(subpattern, partitions)) for subpattern in subpatterns]
        except TooCostly:
            return None
        return Decomposition(
            sums, self._memo, self._methods, self._domains.by_label, self._sweeps, self._bytes, self._cost
        )

    def _summands(self, subpattern: Subpattern, partitions: list[Blocks]) -> list[Summand]:
        coefficients: Counter[int] = Counter()
        for index, blocks in enumerate(partitions):
            for quotient in quotients(self._shape, subpattern, self._domains.of_vertex, blocks):
                self._means.check_clock()
                peeling = Peeling(quotient, self._catalogue, self._partitioned)
                part = peeling.whole()
                coefficients[part] += quotient.coefficient
                if part not in self._memo.totals:
                    self._pay(part, subpattern, quotient, peeling.origins, len(partitions) - index)
        return [Summand(coefficient, part) for part, coefficient in coefficients.items() if coefficient]

    def _pay(
        self,
        number: int,
        subpattern: Subpattern,
        quotient: Quotient,
        origins: dict[int, BagOrigin],
        left: int,
    ) -> None:
        """Plan a part and its inputs, unless an earlier term has."""
        if number in self._paid:
            return
        self._paid.add(number)
        part, due = self._catalogue.parts[number], number not in self._memo.weighed
        if isinstance(part, Bag) and self._partitioned:
            order = self._methods[number] = self._order(subpattern, quotient, origins[number])
            self._cost += (order.cost + costs.TERM_COST) * due
        else:
            for needed in inputs_of(part):
                self._pay(needed, subpattern, quotient, origins, left)
            if isinstance(part, Bag):
                program = self._memo.planned.get(number) or self._program(part)
                self._methods[number] = self._memo.planned[number] = program
                self._cost += (program.cost + costs.BAG_COST) * due
                self._bytes = max(self._bytes, self._room_for(part, program))
            else:
                self._cost += self._sweeping(part) * due
        if self._cost + left * costs.QUOTIENT_COST > self._means.cost_bound:
            raise TooCostly

    def _sweeping(self, part: object) -> float:
        parts = self._catalogue.parts
        if isinstance(part, RowSums | EdgePart):
            slots, each = parts[part.slots], costs.LOOK_COST
        elif isinstance(part, Mirrored):
            slots, each = parts[parts[part.bag].edges[0][2]], costs.ROW_COST
        elif isinstance(part, Slots) and len(part.factors) > 1:
            slots, each = part, costs.ENTRY_COST
        else:
            return 0.0
        self._sweeps += 1
        rows, way = self._domains.count(slots.source), self._domains.way(0, slots.source, slots.target)
        return costs.SWEEP_COST + rows * costs.ROW_COST + way.total * each

    def _room_for(self, bag: Bag, program: Program) -> float:
        parts, domains = self._catalogue.parts, self._domains
        cells = len(program.result.needs) * max(domains.count(parts[v].domain) for v in bag.vertices)
        edges = [parts[slots] for slots in {slots for _, _, slots in bag.edges}]
        weighted = [edge for edge in edges if edge.factors] + edges[: bag.seeds // 2]
        slots = sum(domains.slots(edge.source) for edge in weighted)
        return BYTES_PER_CELL * cells + BYTES_PER_WEIGHTED_SLOT * slots

    def _program(self, bag: Bag) -> Program:
        """Tries more ways while that costs little beside the best so far."""
        best, explored = self._programmed(bag, BREADTHS[0])
        growth = 1.0  # of that from one breadth to the next; the best program's loops may not show it
        for breadth in BREADTHS[1:]:
            loops = 1 + sum(table.body is not None for table in best.result.needs)
            tables = max(explored * growth, breadth ** min(loops, len(bag.vertices) - 2) * len(bag.edges))
            spare = min(costs.MOST_PLANNING, min(best.cost, self._means.cost_bound) * costs.PLANNING_SHARE)
            if tables * costs.PROGRAMMING_COST > spare:
                break
            self._means.check_clock()
            other, more = self._programmed(bag, breadth)
            best, explored, growth = min(best, other, key=lambda program: program.cost), more, more / explored
        return best

    def _programmed(self, bag: Bag, breadth: int) -> tuple[Program, int]:
        """The best of this breadth, and how many tables were explored for it."""
        programmer = Programmer(bag, self._catalogue, self._domains, breadth, self._means.check_clock)
        return programmer.best(), programmer.explored

    def _order(self, subpattern: Subpattern, quotient: Quotient, origin: BagOrigin) -> MatchingOrder:
        """Tokens carry no weights of vertices, so they go over all that hangs on the bag as well."""
        subpattern = subpattern.relaxed(subpattern.vertices, subpattern.vertices)
        for kept, *others in map(bits, quotient.blocks):
            for gone in others:
                subpattern = subpattern.merged(kept, gone)
        part = subpattern.within(origin.vertices).seeded(origin.seeds)
        return Ordering(part, self._means, Purpose.MERGE).best()
