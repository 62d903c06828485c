"""What can be asked of the engine. Most questions end in one search, which they plan themselves."""

import math
from dataclasses import dataclass

from gpm.pattern.plans import costs
from gpm.pattern.plans.facts import Facts
from gpm.pattern.plans.steps import CountTerms, ListRows, Step, SumParts, TallySeeds
from gpm.pattern.template import Template


@dataclass(frozen=True)
class Pruning:
    until: str = "exact"  # or "local" or "cycles", which leave a superset


class Searching:
    def search(self, facts: Facts, horizon: float = math.inf) -> Step:
        """The step that answers, in the graph as it is. Beyond `horizon`, its cost hardly matters."""
        raise NotImplementedError

    def decomposed(self, facts: Facts, horizon: float, most_terms: float) -> Step | None:
        """A step that answers by decomposition, if there is one within these limits."""
        return None

    def can_give_up(self, facts: Facts) -> bool:
        """Whether its search can start again after pruning, as it has not handed anything out."""
        return False

    def surely_prunes(self, facts: Facts) -> bool:
        """Whether to prune first without even planning the search."""
        return facts.tuning.prune_first == "auto" and facts.small and not self.can_give_up(facts)


@dataclass(frozen=True)
class Counting(Searching):
    def search(self, facts: Facts, horizon: float = math.inf) -> Step:
        return CountTerms(facts.terms(facts.shape.template, horizon))

    def decomposed(self, facts: Facts, horizon: float, most_terms: float) -> Step | None:
        found = facts.decomposition([facts.shape.template], horizon, most_terms)
        return found and SumParts(found)

    def can_give_up(self, facts: Facts) -> bool:
        return facts.depth_first


@dataclass(frozen=True)
class Listing(Searching):
    limit: int | None = None
    mappings: bool = False

    def search(self, facts: Facts, horizon: float = math.inf) -> Step:
        wanted = math.inf if self.limit is None else self.limit
        if self.mappings:
            return ListRows(facts.walk(facts.shape.template, wanted, horizon), wanted, self.limit)
        wanted *= min(facts.shape.symmetry.order, costs.MOST_COPIES)
        return ListRows(facts.walk_of_matches(facts.shape.template, wanted, horizon), wanted, self.limit)

    def can_give_up(self, facts: Facts) -> bool:
        most_bytes = min(costs.HELD_BACK_BYTES, facts.memory // 4)
        return (
            facts.depth_first
            and self.limit is not None
            and 8 * self.limit * len(facts.shape.pattern) <= most_bytes
        )


@dataclass(frozen=True)
class Tallying(Searching):
    templates: list[Template]  # each with one seed or two
    divisors: list[int]  # of each one's mappings

    def search(self, facts: Facts, horizon: float = math.inf) -> Step:
        return TallySeeds([facts.terms(template, horizon) for template in self.templates], self.divisors)

    def decomposed(self, facts: Facts, horizon: float, most_terms: float) -> Step | None:
        found = facts.decomposition(self.templates, horizon, most_terms)
        return found and SumParts(found, self.divisors)


Question = Pruning | Searching
