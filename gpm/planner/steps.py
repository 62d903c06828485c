"""A plan is a value: some steps, and what to plan next. engine/matching/search.py carries the steps out."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from gpm.pattern.constraints import Constraint
from gpm.planner import costs
from gpm.planner.context import PlannerContext
from gpm.planner.decomposition.sums import Decomposition
from gpm.planner.joins.extensions import JoinPlan
from gpm.planner.orders.counting import Term, cost_of
from gpm.planner.orders.detours import Detours
from gpm.planner.orders.matching_order import MatchingOrder

SWEEP_PHASE, EDGES_PHASE = "certify all", "certify edges"  # as reports and checkpoints name them


def role_phase(vertex: str) -> str:
    return f"certify {vertex}"


def restart_phase(vertex: str, number: int) -> str:
    """It is noted as done if that restart has put some of the vertex's candidates off."""
    return f"attempt {number} at {vertex}"


class Step:
    """What was decided. Only the last step of a plan may meet the goal, or give up."""

    prepares: ClassVar[bool] = False  # it only readies the graph, so even `explain` takes it

    @property
    def cost(self) -> float:
        """Estimated, if at all."""
        return 0.0


class Stage:
    """A point at which to plan, with what has been decided on the way there."""

    summary: ClassVar[str] = "plan the next best way"  # for `explain`, of a stage to fall back on

    def plan(self, context: PlannerContext) -> "Plan":
        raise NotImplementedError


class Plan(NamedTuple):
    steps: tuple[Step, ...]
    depth_first: bool  # the steps search depth-first, and not by tokens
    then: Stage | None = None  # after the last step; None if that gives the answer
    otherwise: Stage | None = None  # if the last step gives up


# Steps that prepare the graph


@dataclass(frozen=True)
class Surround(Step):
    """Keep only what the pattern's edges reach from a rare role, unless that takes too many slots."""

    prepares = True
    role: int
    most_slots: int


@dataclass(frozen=True)
class Narrow(Step):
    """Copy out the slots with the edge labels that the pattern names."""

    prepares = True


@dataclass(frozen=True)
class FilterByNeighbours(Step):
    """Take roles from the vertices whose neighbours lack the labels, by a summary that the graph keeps."""

    prepares = True


@dataclass(frozen=True)
class CheckLocally(Step):
    prepares = True
    to_the_end: bool = False  # even along chains that unravel one vertex a round
    compacts: bool = False  # if any vertex went; otherwise only if many did


@dataclass(frozen=True)
class Compact(Step):
    prepares = True


@dataclass(frozen=True)
class Consolidate(Step):
    """Copy what is left to every rank."""

    prepares = True


@dataclass(frozen=True)
class Separate(Step):
    """Give each connected part of what is left to one rank, if it is small enough."""

    prepares = True
    largest: int  # in slots and vertices


@dataclass(frozen=True)
class Rebalance(Step):
    prepares = True


@dataclass(frozen=True)
class Restrict(Step):
    """Check the local constraints, and let a join use only what they leave."""

    prepares = True


# Steps that prune by searching


@dataclass(frozen=True)
class SearchingStep(Step):
    order: MatchingOrder
    wanted: float  # the mappings that it is expected to need

    @property
    def cost(self) -> float:
        return self.order.cost_of(self.wanted)


@dataclass(frozen=True)
class WitnessSearch(SearchingStep):
    """For the seeds of one role, or of one orbit of edges."""

    detours: Detours  # for the seeds that a depth-first search puts off


@dataclass(frozen=True)
class CheckConstraint(SearchingStep):
    """Take the root's role from the vertices at which a part of the pattern cannot be found."""

    name: str
    constraint: Constraint
    work_limit: float = 0.0  # the steps for which to try tokens, before searching for witnesses


@dataclass(frozen=True)
class Sweep(Step):
    """Certify all at once by recording every match. Gives up after `most_matches`, or `work_limit` steps."""

    order: MatchingOrder
    most_matches: float
    work_limit: float = math.inf
    keeps_witnesses: bool = True  # if it gives up

    @property
    def cost(self) -> float:
        return self.order.cost


@dataclass(frozen=True)
class CertifyRole(Step):
    """Take one role, or several, from the vertices that have no witness for it."""

    vertices: tuple[str, ...]  # the names of their leaders
    searches: tuple[WitnessSearch, ...]  # none for a role whose vertices all have a witness already
    restart: int = 0  # the earlier ones for these roles, which limits the effort

    @property
    def name(self) -> str:
        again = f" (attempt {self.restart + 1})" if self.restart else ""
        return role_phase(", ".join(self.vertices)) + again

    @property
    def cost(self) -> float:
        return sum(search.cost for search in self.searches)


@dataclass(frozen=True)
class CertifyEdges(Step):
    """Find a witness for each slot, by one search for each orbit of the pattern's edges. Ends a prune."""

    orbits: tuple[WitnessSearch, ...]

    @property
    def cost(self) -> float:
        return sum(search.cost for search in self.orbits)


@dataclass(frozen=True)
class KeepPlausible(Step):
    """End a prune with every slot that the roles allow."""

    exact: bool  # whether that is proved to be the solution


# Steps that answer


@dataclass(frozen=True)
class NoMatch(Step):
    """Some role has no candidate."""


@dataclass(frozen=True)
class Join(Step):
    """Meet any goal by matching edge by edge."""

    plan: JoinPlan | None  # None if the conditions leave nothing

    @property
    def cost(self) -> float:
        return self.plan.cost if self.plan else 0.0


@dataclass(frozen=True)
class CountCliques(Step):
    """Gives up if the cliques' matrices do not fit."""


@dataclass(frozen=True)
class CountDiamonds(Step):
    """From the number of triangles at each edge."""


@dataclass(frozen=True)
class CountPlainly(Step):
    """Meet every mapping, by backtracking without any aids."""

    vertices: list[int]  # in the order in which they are matched
    parents: list[int]  # by vertex, a mask of the depths of its earlier neighbours
    work_limit: float  # the steps after which it gives up


@dataclass(frozen=True)
class CountTerms(Step):
    terms: list[Term]
    work_limit: float = math.inf  # the steps after which it gives up

    @property
    def cost(self) -> float:
        return cost_of(self.terms)


@dataclass(frozen=True)
class CountByClasses(Step):
    """In the graph of the classes of twins. Gives up after so many steps, or when its memo is full."""

    work_limit: float


@dataclass(frozen=True)
class SumParts(Step):
    """Count by decomposition; or with `divisors`, tally as `TallySeeds` does."""

    decomposition: Decomposition
    divisors: list[int] | None = None

    @property
    def cost(self) -> float:
        return self.decomposition.cost


@dataclass(frozen=True)
class ListRows(SearchingStep):
    limit: int | None
    work_limit: float = math.inf  # the steps after which it gives up; until then it holds its rows back
    steps_per_row: float = 0  # that each row adds to those


@dataclass(frozen=True)
class TallySeeds(Step):
    """For each of some seeded subpatterns, count its mappings by the vertex or slot that its seeds are on."""

    terms: list[list[Term]]
    divisors: list[int]  # of each subpattern's tallies

    @property
    def cost(self) -> float:
        return sum(map(cost_of, self.terms))


@dataclass(frozen=True)
class TallyRows(SearchingStep):
    """List each match once, and count it for the graph vertices that it gives to one role."""

    role: int
    symmetries: int

    @property
    def cost(self) -> float:
        order = self.order
        rows = order.matches / min(self.symmetries, costs.MOST_COPIES)
        return order.cost / order.root_orbit + rows * len(order.vertices) * costs.TALLIED_COST


@dataclass(frozen=True)
class Sample(Step):
    """Estimate the mappings from particles that grow in this order. Gives up to let an exact count try."""

    order: MatchingOrder
