"""Bloom filters, one for each root, of the vertices that it reaches by a short arm of the pattern."""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.jit import Array, helper, kernel
from gpm.cuda_kernels.primitives import atomic_or, bit, load
from gpm.cuda_kernels.shard import mix

HALF = 32
LOW_HALF = (1 << HALF) - 1
WORD_BITS = 20  # of a fingerprint choose a word; the other 12 choose two bits in it
MOST_WORDS = 1 << WORD_BITS  # of a filter


class Blooms(NamedTuple):
    """The filters of one batch's roots."""

    words: Array  # int64
    places: Array  # int64[tokens]: a filter's start << HALF | its words, or 0 without one; may be empty


@helper
def fingerprint(address: Any) -> Any:
    return mix(mix(np.int64(0), address), np.int64(0)) & LOW_HALF


@helper
def bits_of(place: Any, mark: Any) -> tuple[Any, Any]:
    """A fingerprint's word in a filter, and its bits in that."""
    word = (place >> HALF) + ((mark >> 12) * (place & LOW_HALF) >> WORD_BITS)
    return word, bit(mark & 63) | bit((mark >> 6) & 63)


@helper
def rules_out(blooms: Blooms, token: Any, address: Any) -> bool:
    """Whether a token's root surely does not reach this vertex."""
    place = load(blooms.places, token) if len(blooms.places) else 0
    if place == 0:
        return False
    word, bits = bits_of(place, fingerprint(address))
    return load(blooms.words, word) & bits != bits


@kernel
def pack_pairs(i: int, roots: Array, addresses: Array, pairs: Array) -> None:
    """A root's index at its owner and a vertex's fingerprint take one word on their way there."""
    pairs[i] = load(roots, i) << HALF | fingerprint(load(addresses, i))


@kernel
def fill_filters(i: int, pairs: Array, places: Array, words: Array) -> None:
    """`places` are by local vertex."""
    word, bits = bits_of(load(places, load(pairs, i) >> HALF), load(pairs, i) & LOW_HALF)
    atomic_or(words, word, bits)
