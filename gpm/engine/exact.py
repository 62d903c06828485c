"""Sums of counts, exact at any size: in 64 bits while they fit, else modulo primes and then recombined."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from cuda_kernels.plan import WEIGHT_LIMIT
from gpm.engine.pruning import Searcher
from gpm.engine.run import Expired, Overflow
from gpm.pattern.counting import Term


def _primes(searcher: Searcher) -> tuple[list[int], list[int], int]:
    """Primes whose product exceeds any count here, the factors that recombine residues, and that product."""
    query, counts = searcher.candidates.query, searcher.candidates.counts
    bound = max(counts) * math.prod(min(counts[role], query.dataset.max_degree) + 1 for role in query.role_of)

    def falling() -> Iterator[int]:  # below 2**31, so that the product of two residues fits
        divisors = np.arange(3, math.isqrt(2**31) + 1, 2)
        return (number for number in itertools.count(2**31 - 1, -2) if (number % divisors).all())

    primes: list[int] = []
    for prime in falling():
        primes.append(prime)
        if math.prod(primes) > bound:
            break
    product = math.prod(primes)
    return primes, [product // prime * pow(product // prime, -1, prime) for prime in primes], product


def count_terms(searcher: Searcher, terms: list[Term]) -> int:
    """Collective. On a timeout, `Expired.found` is a lower bound."""

    def total(modulus: int) -> int:
        try:
            return sum(coefficient * searcher.count(walk, modulus) for coefficient, walk in terms)
        except Expired as expired:
            # Part of a sum with negative terms bounds nothing, but a sum of residues is still too small.
            expired.found = expired.found * terms[0].coefficient if len(terms) == 1 else 0
            raise

    try:
        return total(0)
    except Overflow:
        primes, factors, product = _primes(searcher)
        return sum(total(prime) * factor for prime, factor in zip(primes, factors, strict=True)) % product


def tally_terms(searcher: Searcher, terms: list[Term]) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The local vertices or slots that seed a mapping, and how many: int64 or Python integers."""
    backend, xp, comm = searcher.backend, searcher.xp, searcher.run.comm
    try:
        total, bound = 0, 0
        for coefficient, walk in terms:
            tallies = searcher.tally(walk, 0)
            bound += abs(coefficient) * max(1, comm.max(int(tallies.max()) if len(tallies) else 0))
            if bound >= WEIGHT_LIMIT:
                raise Overflow
            total = total + coefficient * tallies
        seeds = xp.flatnonzero(total)
        return backend.download(seeds), backend.download(total[seeds])  # type: ignore[index]
    except Overflow:
        primes, factors, product = _primes(searcher)
        residues = xp.stack(
            [
                sum(
                    coefficient % prime * (searcher.tally(walk, prime) % prime) % prime
                    for coefficient, walk in terms
                )
                % prime
                for prime in primes
            ]
        )
        seeds = xp.flatnonzero(residues.any(axis=0))
        columns = backend.download(residues[:, seeds]).astype(object)
        return backend.download(seeds), np.array(factors, object) @ columns % product
