"""What can be asked of a `Match`. Most goals end in one search, which they plan themselves."""

import math
from dataclasses import dataclass

from gpm.pattern.masks import bits
from gpm.pattern.shape import Shape
from gpm.pattern.subpattern import Subpattern
from gpm.planner import costs
from gpm.planner.context import PlannerContext
from gpm.planner.estimates import doubt
from gpm.planner.orders.counting import Term
from gpm.planner.steps import CountTerms, ListRows, Step, SumParts, TallyRows, TallySeeds


@dataclass(frozen=True)
class Support:
    """All and only what some match uses: a prune."""

    until: str = "exact"  # or "local" or "cycles", which leave a superset
    vertex: int | None = None  # if only the graph vertices that play this one are wanted


@dataclass(frozen=True)
class Approximate:
    """The number of mappings, with bounds that hold at this confidence and lie within a relative error."""

    error: float
    confidence: float
    seed: int


class Searching:
    def search(self, context: PlannerContext, cost_bound: float = math.inf) -> Step:
        """The step that answers, in the graph as it is. Beyond `cost_bound`, its cost hardly matters."""
        raise NotImplementedError

    def decomposed(self, context: PlannerContext, cost_bound: float, most_terms: float) -> Step | None:
        """A step that answers by decomposition, if there is one within these limits."""
        return None

    def can_give_up(self, context: PlannerContext) -> bool:
        """Whether its search can start again after pruning, as it has not handed anything out."""
        return False

    def surely_prunes(self, context: PlannerContext) -> bool:
        """Whether to prune first without even planning the search."""
        return context.tuning.prune_first == "auto" and context.small and not self.can_give_up(context)


@dataclass(frozen=True)
class Total(Searching):
    """The number of mappings."""

    def search(self, context: PlannerContext, cost_bound: float = math.inf) -> Step:
        return CountTerms(context.terms(context.shape.subpattern, cost_bound))

    def decomposed(self, context: PlannerContext, cost_bound: float, most_terms: float) -> Step | None:
        found = context.decomposition([context.shape.subpattern], cost_bound, most_terms)
        return found and SumParts(found)

    def can_give_up(self, context: PlannerContext) -> bool:
        return context.depth_first


@dataclass(frozen=True)
class Listing(Searching):
    limit: int | None = None
    mappings: bool = False
    ids: bool = False  # the kernel writes ids, if the directory has its `integers`, in place of positions
    ordered: tuple[tuple[int, int], ...] = ()  # as in `OnePerMatch`, which a join can spare its work

    def search(self, context: PlannerContext, cost_bound: float = math.inf) -> Step:
        wanted = math.inf if self.limit is None else self.limit
        if not self.mappings:
            wanted *= min(context.shape.symmetry.order, costs.MOST_COPIES)
        subpattern, ordering = (
            context.shape.subpattern,
            context.order if self.mappings else context.order_of_matches,
        )
        # A dense pattern's first matches come sooner than its estimate says, so they deserve less planning.
        return ListRows(ordering(subpattern, wanted / doubt(subpattern), cost_bound), wanted, self.limit)

    def can_give_up(self, context: PlannerContext) -> bool:
        most_bytes = min(costs.HELD_BACK_BYTES, context.memory // 4)
        return (
            context.depth_first
            and self.limit is not None
            and 8 * self.limit * len(context.shape.pattern) <= most_bytes
        )


class Tallying(Searching):
    def seeded(self, shape: Shape) -> list[tuple[Subpattern, int]]:
        """Subpatterns with one seed or two, each with what its mappings are divided by."""
        raise NotImplementedError

    def search(self, context: PlannerContext, cost_bound: float = math.inf) -> Step:
        subpatterns, divisors = zip(*self.seeded(context.shape), strict=True)
        return TallySeeds(
            [context.terms(subpattern, cost_bound) for subpattern in subpatterns], list(divisors)
        )

    def decomposed(self, context: PlannerContext, cost_bound: float, most_terms: float) -> Step | None:
        subpatterns, divisors = zip(*self.seeded(context.shape), strict=True)
        found = context.decomposition(list(subpatterns), cost_bound, most_terms)
        return found and SumParts(found, list(divisors))


def _visits_every_match(terms: list[Term]) -> bool:
    """Then listing them cannot take far longer, however wrong the estimate of their number is."""
    (_, order), *others = terms
    adjacent, weighs = order.subpattern.adjacent, order.wedge is not None and order.wedge.weighs
    tails = [adjacent[tail].bit_count() for tail in bits(order.tails)]
    return not (others or weighs or order.twins or tails[1:] or 1 in tails)


@dataclass(frozen=True)
class CountBy(Tallying):
    """The mappings that put a pattern vertex on each graph vertex."""

    vertex: int

    def seeded(self, shape: Shape) -> list[tuple[Subpattern, int]]:
        return [(shape.subpattern.seeded([shape.leaders[shape.role_of[self.vertex]]]), 1)]

    def search(self, context: PlannerContext, cost_bound: float = math.inf) -> Step:
        """A tally finds a match once for each vertex of the role, and a listing once in all."""
        tally, shape, choice = super().search(context, cost_bound), context.shape, context.tuning.tally_rows
        role = shape.role_of[self.vertex]
        if choice == "never" or shape.members[role].bit_count() == 1:
            return tally
        assert isinstance(tally, TallySeeds)
        if choice == "auto" and not (context.depth_first and _visits_every_match(tally.terms[0])):
            return tally
        order = context.order_of_matches(shape.subpattern, cost_bound=cost_bound)
        rows = TallyRows(order, math.inf, role, shape.symmetry.order)
        return rows if choice == "always" or rows.cost < tally.cost else tally


@dataclass(frozen=True)
class Ranks(Tallying):
    """The matches that each graph vertex is in, and each edge."""

    edges: bool = True

    def seeded(self, shape: Shape) -> list[tuple[Subpattern, int]]:
        subpattern, order = shape.subpattern, shape.symmetry.order
        orbits = zip(shape.leaders, shape.members, strict=True)
        found = [(subpattern.seeded([vertex]), order // members.bit_count()) for vertex, members in orbits]
        for pairs in shape.symmetry.pair_orbits() if self.edges else ():
            source, target = pairs[0]
            if subpattern.adjacent[source] >> target & 1:
                # Only descending slots: then all that is known of a graph edge arises on one rank.
                seeded = subpattern.seeded([source, target]).ordered([(target, source)])
                found.append((seeded, order // len(pairs)))
        return found


Goal = Support | Approximate | Searching
