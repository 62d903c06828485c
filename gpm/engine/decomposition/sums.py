"""Adds up the terms of a decomposition, exactly at any size."""

import contextlib
import math

from gpm.engine.decomposition.parts import Weigher
from gpm.engine.execution import Overflow
from gpm.engine.matching.exact import Residues, Tallier, tally_terms
from gpm.engine.rows.counts import Tally
from gpm.planner.decomposition.sums import Sum


def _large_totals(weigher: Weigher, parts: list[int], bound: int) -> dict[int, int]:
    """One prime at a time, so that the parts share what they have in common."""
    residues = Residues.beyond(bound)
    by_prime = [[weigher.total(part, prime) for part in parts] for prime in residues.primes]
    return {part: residues.number(own) for part, own in zip(parts, zip(*by_prime, strict=True), strict=True)}


def count_sum(weigher: Weigher, terms: Sum, totals: dict[int, int]) -> int:
    """Collective. The subpattern's mappings. `totals` has those of the known parts, and gets the rest."""
    parts = [part for _, part in terms.summands]
    for done, part in enumerate(parts):
        weigher.execution.report(done / len(parts))
        if part not in totals:
            with contextlib.suppress(Overflow):
                totals[part] = weigher.total(part, 0)
    if parts and parts[0] not in totals:
        query = weigher.candidates.query
        populations = [query.populations[role] for role in query.role_of]
        bound = max(populations) * math.prod(
            sorted(min(n, query.dataset.max_degree) for n in populations)[1:]
        )
        totals |= _large_totals(weigher, parts[:1], bound)
    if large := [part for part in parts if part not in totals]:
        totals |= _large_totals(weigher, large, bound=totals[parts[0]])
    return sum(coefficient * totals[part] for coefficient, part in terms.summands)


def tally_sum(weigher: Weigher, terms: Sum, divisor: int) -> Tally:
    """Collective. As `tally_terms`."""
    talliers = [Tallier(weigher.tally, coefficient, part) for coefficient, part in terms.summands]
    return tally_terms(weigher.candidates, talliers, divisor)
