"""Plans a whole count by decomposition: its terms, and how to count each bag in them."""

import functools
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from gpm.pattern.masks import bits
from gpm.pattern.plans import costs
from gpm.pattern.plans.decomposition.domains import Domains
from gpm.pattern.plans.decomposition.parts import Bag, Catalogue, Edges, Mirrored, RowSums, Slots, inputs_of
from gpm.pattern.plans.decomposition.peeling import Origin, Peeling
from gpm.pattern.plans.decomposition.programs import Program, Programmer
from gpm.pattern.plans.decomposition.quotients import Blocks, Quotient, partitions_of, quotients
from gpm.pattern.plans.ordering import Means, Ordering
from gpm.pattern.plans.walks import Goal, Walk
from gpm.pattern.shape import Shape
from gpm.pattern.template import Template

BREADTHS = (1, 2, 4, 8)
BYTES_PER_CELL, BYTES_PER_WEIGHTED_SLOT = 12, 24


@dataclass
class Ledger:
    """The parts of one count; or of several in the same graph, which then share what they find."""

    catalogue: Catalogue = field(default_factory=Catalogue)
    totals: dict[int, int] = field(default_factory=dict)  # by part


class Summand(NamedTuple):
    coefficient: int
    part: int


class Sum(NamedTuple):
    """The first summand counts the template's own homomorphisms, and no other counts more."""

    template: Template
    summands: list[Summand]


class Decomposition(NamedTuple):
    sums: list[Sum]
    ledger: Ledger
    methods: dict[int, Program | Walk]  # by bag: a program on a whole graph, and a walk on partitions
    by_label: bool  # see `Domains`
    sweeps: int
    bytes: float  # the most that one bag needs, with one worker
    cost: float


class TooCostly(Exception):
    """A search is the better way."""


class Decomposer:
    """Gives up once it costs more than `horizon`, its own planning included."""

    def __init__(
        self, shape: Shape, domains: Domains, means: Means, ledger: Ledger, partitioned: bool
    ) -> None:
        self._shape, self._domains, self._means, self._partitioned = shape, domains, means, partitioned
        self._ledger, self._catalogue = ledger, ledger.catalogue
        self._methods: dict[int, Program | Walk] = {}
        self._paid: set[int] = set()
        self._cost, self._sweeps, self._bytes = 0.0, 0, 0.0

    def plan(self, templates: list[Template], most_terms: float) -> Decomposition | None:
        most_terms = min(most_terms, self._means.horizon / costs.QUOTIENT_COST) / len(templates)
        partitions = partitions_of(templates[0], most_terms)  # they differ only in their seeds
        if partitions is None:
            return None
        try:
            sums = [Sum(template, self._summands(template, partitions)) for template in templates]
        except TooCostly:
            return None
        return Decomposition(
            sums, self._ledger, self._methods, self._domains.by_label, self._sweeps, self._bytes, self._cost
        )

    def _summands(self, template: Template, partitions: list[Blocks]) -> list[Summand]:
        coefficients: Counter[int] = Counter()
        for index, blocks in enumerate(partitions):
            for quotient in quotients(self._shape, template, self._domains.of_vertex, blocks):
                self._means.check_clock()
                peeling = Peeling(quotient, self._catalogue, self._partitioned)
                part = peeling.whole()
                coefficients[part] += quotient.coefficient
                if part not in self._ledger.totals:
                    self._pay(part, template, quotient, peeling.origins, len(partitions) - index)
        return [Summand(coefficient, part) for part, coefficient in coefficients.items() if coefficient]

    def _pay(
        self, number: int, template: Template, quotient: Quotient, origins: dict[int, Origin], left: int
    ) -> None:
        """Plan a part and its inputs, unless an earlier term has."""
        if number in self._paid:
            return
        self._paid.add(number)
        part = self._catalogue.parts[number]
        if isinstance(part, Bag) and self._partitioned:
            walk = self._methods[number] = self._walk(template, quotient, origins[number])
            self._cost += walk.cost + costs.TERM_COST
        else:
            for needed in inputs_of(part):
                self._pay(needed, template, quotient, origins, left)
            if isinstance(part, Bag):
                program = self._methods[number] = self._program(part)
                self._cost += program.cost + costs.BAG_COST
                self._bytes = max(self._bytes, self._room_for(part, program))
            else:
                self._cost += self._sweeping(part)
        if self._cost + left * costs.QUOTIENT_COST > self._means.horizon:
            raise TooCostly

    def _sweeping(self, part: object) -> float:
        parts = self._catalogue.parts
        if isinstance(part, RowSums | Edges):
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
        programmer = functools.partial(
            Programmer, bag, self._catalogue, self._domains, check_clock=self._means.check_clock
        )
        best = programmer(BREADTHS[0]).best()
        for breadth in BREADTHS[1:]:
            loops = 1 + sum(table.body is not None for table in best.result.needs)
            planning = breadth ** min(loops, len(bag.vertices) - 2) * len(bag.edges) * costs.PROGRAMMING_COST
            if planning > min(
                costs.MOST_PLANNING, min(best.cost, self._means.horizon) * costs.PLANNING_SHARE
            ):
                break
            self._means.check_clock()
            other = programmer(breadth).best()
            best = min(best, other, key=lambda program: program.cost)
        return best

    def _walk(self, template: Template, quotient: Quotient, origin: Origin) -> Walk:
        """Tokens carry no weights of vertices, so they go over all that hangs on the bag as well."""
        template = template.relaxed(template.vertices, template.vertices)
        for kept, *others in map(bits, quotient.blocks):
            for gone in others:
                template = template.merged(kept, gone)
        part = template.within(origin.vertices).seeded(origin.seeds)
        return Ordering(part, self._means, Goal.MERGE).best()
