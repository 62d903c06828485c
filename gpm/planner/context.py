"""All that the planner knows at one moment. It is the same on every rank, so all make the same plan."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from gpm.pattern.query_graph import QueryGraph
from gpm.pattern.shape import Shape
from gpm.pattern.subpattern import Subpattern
from gpm.planner import costs
from gpm.planner.decomposition.domains import Domains
from gpm.planner.decomposition.sums import Decomposer, Decomposition, Memo
from gpm.planner.estimates import Statistics, doubt
from gpm.planner.joins.extensions import JoinPlan
from gpm.planner.orders.counting import Term, depth_first_terms, token_terms
from gpm.planner.orders.matching_order import MatchingOrder, Purpose
from gpm.planner.orders.ordering import Means, Ordering
from gpm.planner.tuning import Tuning


@dataclass(frozen=True)
class JoinContext:
    """What is known before the graph has been put in the pattern's terms, which a join may never need."""

    graph: QueryGraph
    required: bool  # a search by vertices cannot check all of it
    homomorphic: bool
    loops: bool  # its edges may lie on them
    plan: Callable[[], JoinPlan | None]  # the best, or None if the conditions leave nothing
    vertices: int
    refined: bool  # the conditions on edges have been turned into slot codes already
    checkpointed: bool
    tuning: Tuning


@dataclass(frozen=True)
class PlannerContext:
    """The members that take work to find are functions, which the planner calls only if it needs them."""

    shape: Shape
    statistics: Callable[[], Statistics]
    slots: int  # of what is left, over all ranks,
    bytes: int  # and its size
    memory: int  # each rank's budget
    vertices: int = 0  # of the whole graph
    parts: int = 1  # the ranks over which it is partitioned now
    consolidate: bool = True
    apart: bool = False  # no slot leads from one of them to another
    separated_at: float = math.inf  # the slots at the last try to make it so
    marks: bool = True  # whether a depth-first search would have them,
    tables: bool = True  # and wedge tables
    unpruned: bool = True  # the search starts from the labels, and not from a checkpoint or a bound
    checkpointed: bool = False
    timeout: float | None = None
    workers: int = 1  # over all ranks
    memo: Memo | None = None  # of earlier counts in this very graph
    done: Collection[str] = ()  # the phases that a checkpoint or this run has finished
    tuning: Tuning = field(default_factory=Tuning)
    join: JoinContext | None = None
    any_certain: Callable[[], bool] = lambda: True  # some role belongs to every vertex in its range
    role_slots: Callable[[], Sequence[int]] = lambda: ()  # by role, of the vertices with its labels
    relevant_share: Callable[[], float] = lambda: 1.0  # of the slots, with arcs that the pattern names
    imbalance: Callable[[], float] = lambda: 1.0  # the fullest rank's slots over the mean
    twins_gains: Callable[[], Sequence[float]] = lambda: ()  # by role, how much fewer its twins make it
    few_classes: Callable[[], bool] = lambda: False  # of twins, so that `CountByClasses` is possible
    without_witness: Callable[[int], int] = lambda role: 1  # how many vertices with this role have none yet
    sampling_steps: Callable[[], float] = lambda: 0.0  # that an estimate would take next
    check_clock: Callable[[], None] = lambda: None  # raises if the time is up

    @property
    def depth_first(self) -> bool:
        """Whether each rank has all the rows that its searches need; or else they go by tokens and pages."""
        fits = self.bytes * costs.REPLICA_COPIES <= self.memory and self.tuning.separate != "always"
        return self.consolidate and (self.parts == 1 or self.apart or fits)

    @property
    def empty(self) -> bool:
        return not all(self.statistics().counts)

    @property
    def small(self) -> bool:
        return self.slots * self.tuning.effort <= costs.SMALL_GRAPH

    @property
    def _pruning_cost(self) -> float:
        """Of local checking, with a margin."""
        statistics = self.statistics()
        by_role = map(costs.local_checking, statistics.counts, map(sum, statistics.mean))
        return (costs.PRUNING_MARGIN if self.depth_first else costs.PRUNING_MARGIN_BY_TOKENS) * sum(by_role)

    @property
    def break_even(self) -> float:
        """The cost of a search beyond which local checking is expected to save more than it takes."""
        saving = max(costs.LEAST_SAVING, 1 - math.prod(self.statistics().viable))
        return self._pruning_cost / saving / (1 if self.depth_first else costs.TOKEN_SLOWNESS)

    def pruning_pays(self, cost: float) -> bool:
        """Before a search of this cost."""
        return self.tuning.prune_first == "auto" and cost > self.break_even

    def at_worst(self, cost: float) -> float:
        """What a count with this estimate may really cost."""
        return cost * doubt(self.shape.subpattern)

    def work_limit(self, cost: float) -> float:
        """The steps after which an unpruned search of this cost gives up. Estimates can be far too low."""
        if self.tuning.prune_first != "auto":
            return math.inf
        surprising = max(self._pruning_cost, costs.overrun(cost))
        starting_again = costs.STARTING_OVER_COST * min(self.slots, costs.SMALL_GRAPH)
        return (min(self.break_even, surprising) + starting_again) * self.tuning.work_limit_factor

    def matches_for_witnesses(self, vertex: int) -> float:
        """How many matches it is assumed to take until each candidate of a vertex has a witness."""
        return costs.MATCHES_PER_WITNESS * self.statistics().counts[self.shape.role_of[vertex]]

    def twins_for(self, cost: float) -> Sequence[float] | None:
        """Their gains, if a search of this cost should look for them."""
        if self.tuning.twins == "always":
            return [costs.LARGEST_TWINS_GAIN] * len(self.shape.members)
        finding = costs.finding_twins(self.slots, sum(self.statistics().counts))
        checked = not self.unpruned or "local" in self.done  # which may have removed nothing
        pays = self.tuning.twins == "auto" and checked and cost > costs.TWINS_MARGIN * finding
        return self.twins_gains() if pays else None

    def _means(self, cost_bound: float) -> Means:
        speedup = max(1, self.workers / costs.WORKERS_PER_PLANNER)
        means = Means(self.statistics(), cost_bound=cost_bound, check_clock=self.check_clock, speedup=speedup)
        if self.depth_first:
            return means._replace(tables=self.tables, marks=self.marks, twins_gains=self.twins_for)
        return means._replace(marks=True)  # filters stand for both tables and marks

    def order(
        self, subpattern: Subpattern, wanted: float = math.inf, cost_bound: float = math.inf
    ) -> MatchingOrder:
        """A matching order that meets every mapping, planned for finding only so many."""
        means = self._means(cost_bound)
        if subpattern.seeds and not self.depth_first:
            # A search that pulls rows has no wedge tables. The first greedy matching order closes cycles
            # early. Others would be judged by their last depths, which a seed without a witness never sees.
            means = means._replace(tables=False, cost_bound=0)
        return Ordering(subpattern, means, Purpose.LIST).best(wanted=wanted)

    def sampling_order(self) -> MatchingOrder:
        return Ordering(
            self.shape.subpattern, Means(self.statistics(), False, cost_bound=0), Purpose.LIST
        ).best()

    def token_order(self, subpattern: Subpattern, cost_bound: float) -> MatchingOrder:
        """For tokens that only have to come through, and so can merge."""
        return Ordering(subpattern, self._means(cost_bound), Purpose.MERGE).best()

    @property
    def token_work_limit(self) -> float:
        """The steps after which tokens are taken to flood: they must not outgrow what is left."""
        return (costs.BEARABLE_FLOOD * self.slots + costs.TERM_COST) * self.tuning.work_limit_factor

    def order_of_matches(
        self, subpattern: Subpattern, wanted: float = math.inf, cost_bound: float = math.inf
    ) -> MatchingOrder:
        """An order that meets each match of the whole pattern once, for each way to match its seeds."""
        order = self.order(subpattern, wanted, cost_bound)
        broken, _ = order.subpattern.broken(self.shape.symmetry, order.vertices)
        return order._replace(subpattern=broken)

    def terms(self, subpattern: Subpattern, cost_bound: float = math.inf) -> list[Term]:
        """Counts that add up to the subpattern's mappings."""
        plan_terms = depth_first_terms if self.depth_first else token_terms
        return plan_terms(subpattern, self.shape.symmetry, self._means(cost_bound))

    def decomposition(
        self, subpatterns: list[Subpattern], cost_bound: float, most_terms: float
    ) -> Decomposition | None:
        """Of the whole pattern, with any seeds. None if it would cost more, or need more terms or memory."""
        forbids = not all(link.required for link in self.shape.links)
        if forbids and not self.depth_first:  # tokens cannot follow a slot because it is forbidden
            return None
        # Tokens always ask for roles, and the sweeps beside them must ask for the same.
        labels_suffice = self.unpruned or (self.depth_first and not forbids and not self.shape.filtered)
        domains = Domains(self.shape, self.statistics(), self.slots, labels_suffice)
        decomposer = Decomposer(
            self.shape, domains, self._means(cost_bound), self.memo or Memo(), not self.depth_first
        )
        found = decomposer.plan(subpatterns, most_terms)
        fits = found and (found.bytes <= self.memory or self.tuning.decompose == "always")
        return found if fits else None
