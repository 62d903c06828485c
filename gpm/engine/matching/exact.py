"""Sums of counts, exact at any size: in 64 bits while they fit, else modulo primes and then recombined."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.plan import WEIGHT_LIMIT
from gpm.engine.execution import Overflow, Stopped
from gpm.engine.matching.searcher import Searcher
from gpm.engine.pruning.candidates import Candidates
from gpm.engine.rows.counts import Tally
from gpm.partition.arrays.basics import largest
from gpm.planner.orders.counting import Term

PRIMES_BELOW = 2**31  # so that the product of two residues fits


class Tallier(NamedTuple):
    """One term of a sum of tallies: `coefficient * tally(what, modulus)`."""

    tally: Callable[[Any, int], Array]
    coefficient: int
    what: Any


@functools.cache
def _prime_below(limit: int) -> int:
    divisors = np.arange(2, math.isqrt(limit) + 1)
    return next(number for number in itertools.count(limit - 1, -1) if (number % divisors).all())


class Residues(NamedTuple):
    """A number below `product` is the sum of its residues times the factors, modulo that."""

    primes: list[int]
    factors: list[int]
    product: int

    @classmethod
    def beyond(cls, bound: int) -> Self:
        primes = [_prime_below(PRIMES_BELOW)]
        while math.prod(primes) <= bound:
            primes.append(_prime_below(primes[-1]))
        product = math.prod(primes)
        return cls(primes, [product // prime * pow(product // prime, -1, prime) for prime in primes], product)

    def number(self, residues: Iterable[int]) -> int:
        return sum(own * factor for own, factor in zip(residues, self.factors, strict=True)) % self.product


def residues_for(candidates: Candidates) -> Residues:
    """Enough for any count of mappings among these candidates."""
    query, counts = candidates.query, candidates.counts
    choices = (min(counts[role], query.dataset.max_degree) + 1 for role in query.role_of)
    return Residues.beyond(max(counts) * math.prod(choices))


def count_terms(searcher: Searcher, terms: list[Term]) -> int:
    """Collective. If it is stopped, `Stopped.found` is a lower bound."""

    def total(modulus: int) -> int:
        try:
            return sum(term.coefficient * searcher.count(term.order, modulus) for term in terms)
        except Stopped as stopped:
            # Part of a sum with negative terms bounds nothing, but a sum of residues is still too small.
            stopped.found = stopped.found * terms[0].coefficient if len(terms) == 1 else 0
            raise

    try:
        return total(0)
    except Overflow:
        residues = residues_for(searcher.candidates)
        return residues.number(map(total, residues.primes))


def _narrow_tally(candidates: Candidates, terms: list[Tallier]) -> Tally:
    """In 64 bits. Raises Overflow."""
    total: Array = candidates.xp.zeros(1, np.int64)
    bound = 0
    for tally, coefficient, what in terms:
        tallies = tally(what, 0)
        most = candidates.execution.comm.max(largest(tallies))
        bound += abs(coefficient) * max(1, most)
        if bound >= WEIGHT_LIMIT:
            raise Overflow
        total = total + coefficient * tallies
    seeds = candidates.xp.flatnonzero(total)
    return Tally(seeds, total[seeds])


def _wide_tally(candidates: Candidates, terms: list[Tallier]) -> Tally:
    def modulo(prime: int) -> Array:
        parts = (coefficient % prime * (tally(what, prime) % prime) for tally, coefficient, what in terms)
        return sum(part % prime for part in parts) % prime

    residues, download = residues_for(candidates), candidates.backend.download
    by_prime = candidates.xp.stack([modulo(prime) for prime in residues.primes])
    seeds = candidates.xp.flatnonzero(by_prime.any(axis=0))
    counts = np.array(residues.factors, object) @ download(by_prime[:, seeds]).astype(object)
    return Tally(seeds, counts % residues.product)


def tally_terms(candidates: Candidates, terms: list[Tallier], divisor: int) -> Tally:
    """Collective. The local vertices or slots that seed a mapping, and how many, over the `divisor`."""
    common = math.gcd(divisor, *(term.coefficient for term in terms))  # keeps more tallies within 64 bits
    terms = [term._replace(coefficient=term.coefficient // common) for term in terms]
    try:
        tally = _narrow_tally(candidates, terms)
    except Overflow:
        tally = _wide_tally(candidates, terms)
    return tally._replace(counts=tally.counts // (divisor // common)) if len(tally.keys) else tally
