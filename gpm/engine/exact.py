"""Sums of counts, exact at any size: in 64 bits while they fit, else modulo primes and then recombined."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.plan import WEIGHT_LIMIT
from gpm.engine.candidates import Candidates
from gpm.engine.depth_first.searcher import DepthFirst
from gpm.engine.run import Expired, Overflow
from gpm.engine.tokens.searcher import TokenPassing
from gpm.pattern.plans.counting import Term

Searcher = DepthFirst | TokenPassing

PRIMES_BELOW = 2**31  # so that the product of two residues fits


class Tally(NamedTuple):
    keys: np.ndarray  # such as local vertices or slots
    counts: np.ndarray  # int64, or Python integers


class Residues(NamedTuple):
    """A number below `product` is the sum of its residues times the factors, modulo that."""

    primes: list[int]
    factors: list[int]
    product: int


def _residues_for(candidates: Candidates) -> Residues:
    """Enough for any count among these candidates."""
    query, counts = candidates.query, candidates.counts
    bound = max(counts) * math.prod(min(counts[role], query.dataset.max_degree) + 1 for role in query.role_of)
    divisors = np.arange(3, math.isqrt(PRIMES_BELOW) + 1, 2)
    falling = (number for number in itertools.count(PRIMES_BELOW - 1, -2) if (number % divisors).all())
    primes = [next(falling)]
    while math.prod(primes) <= bound:
        primes.append(next(falling))
    product = math.prod(primes)
    return Residues(
        primes, [product // prime * pow(product // prime, -1, prime) for prime in primes], product
    )


def count_terms(searcher: Searcher, terms: list[Term]) -> int:
    """Collective. On a timeout, `Expired.found` is a lower bound."""

    def total(modulus: int) -> int:
        try:
            return sum(term.coefficient * searcher.count(term.walk, modulus) for term in terms)
        except Expired as expired:
            # Part of a sum with negative terms bounds nothing, but a sum of residues is still too small.
            expired.found = expired.found * terms[0].coefficient if len(terms) == 1 else 0
            raise

    try:
        return total(0)
    except Overflow:
        residues = _residues_for(searcher.candidates)
        parts = zip(residues.primes, residues.factors, strict=True)
        return sum(total(prime) * factor for prime, factor in parts) % residues.product


def _narrow_tally(searcher: Searcher, terms: list[Term]) -> Tally:
    """In 64 bits. Raises Overflow."""
    total: Array = 0
    bound = 0
    for term in terms:
        tallies = searcher.tally(term.walk, 0)
        largest = searcher.run.comm.max(int(tallies.max()) if len(tallies) else 0)
        bound += abs(term.coefficient) * max(1, largest)
        if bound >= WEIGHT_LIMIT:
            raise Overflow
        total = total + term.coefficient * tallies
    seeds = searcher.xp.flatnonzero(total)
    return Tally(searcher.backend.download(seeds), searcher.backend.download(total[seeds]))


def _wide_tally(searcher: Searcher, terms: list[Term]) -> Tally:
    def modulo(prime: int) -> Array:
        parts = (term.coefficient % prime * (searcher.tally(term.walk, prime) % prime) for term in terms)
        return sum(part % prime for part in parts) % prime

    residues, download = _residues_for(searcher.candidates), searcher.backend.download
    by_prime = searcher.xp.stack([modulo(prime) for prime in residues.primes])
    seeds = searcher.xp.flatnonzero(by_prime.any(axis=0))
    counts = np.array(residues.factors, object) @ download(by_prime[:, seeds]).astype(object)
    return Tally(download(seeds), counts % residues.product)


def tally_terms(searcher: Searcher, terms: list[Term], divisor: int) -> Tally:
    """Collective. The local vertices or slots that seed a mapping, and how many, over the `divisor`."""
    common = math.gcd(divisor, *(term.coefficient for term in terms))  # keeps more tallies within 64 bits
    terms = [term._replace(coefficient=term.coefficient // common) for term in terms]
    try:
        tally = _narrow_tally(searcher, terms)
    except Overflow:
        tally = _wide_tally(searcher, terms)
    return tally._replace(counts=tally.counts // (divisor // common)) if len(tally.keys) else tally
