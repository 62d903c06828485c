"""A bounded cache of other ranks' rows, and the kernels that fill it.

A *page* is all slots of one vertex, on one rank, whose neighbours lie in a range of addresses. Most rows
are one page, which starts at address 0. A page of n slots is its neighbours' n addresses, then their n
masks of roles, and in some graphs n codes. Pages are written into a ring, so the oldest give way.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import code_at, row_slice
from gpm.cuda_kernels.jit import Array, helper, kernel, warp_kernel
from gpm.cuda_kernels.primitives import atomic_add, atomic_claim, load, unsigned
from gpm.cuda_kernels.shard import Shard, first_from, locate, mix
from gpm.cuda_kernels.warp import add_once, lane, lanes

# Columns of the cache's table. The first three name a page.
VERTEX, HOLDER, FIRST = 0, 1, 2
END = 3  # the page has every slot to an address in [FIRST, END); 0 if there is no page
START, LENGTH = 4, 5  # its first word in the ring, and its slots
AGE = 6  # how far the ring had been written before it, counting every lap
CLAIMED = 7  # whether some page has been asked for this place in this round
PAGE_COLUMNS = 8

BEYOND = (1 << 63) - 1  # every address

# A message to one rank is a counter, and then two words for each page.
COUNTER = 0  # of requests; or in a reply, of the words that they would take
HEADER_WORDS, PAGE_WORDS = 1, 2  # a request is VERTEX and FIRST; a reply END, and START << 32 | LENGTH


class Cache(NamedTuple):
    table: Array  # int64[a power of two, PAGE_COLUMNS]: each page has one place, and evicts what was there
    ring: Array  # int64
    width: int  # the words of a slot: 3 with codes, or else 2
    oldest: int  # the least AGE that has not been overwritten


class Orders(NamedTuple):
    """One round's messages between this rank and each other, for the pages of one of the two."""

    requests: Array  # int64[ranks, words]
    replies: Array  # likewise


@helper
def place_of(cache: Cache, vertex: Any, holder: Any, first: Any) -> Any:
    return mix(mix(first + holder, vertex), np.int64(0)) & (len(cache.table) - 1)


@helper
def find_page(cache: Cache, vertex: Any, holder: Any, first: Any) -> Any:
    """A page's place in the table, or -1."""
    place = place_of(cache, vertex, holder, first)
    page = cache.table[unsigned(place)]
    named = page[VERTEX] == vertex and page[HOLDER] == holder and page[FIRST] == first
    return place if named and page[END] != 0 and page[AGE] >= cache.oldest else -1


@helper
def page_with(cache: Cache, vertex: Any, holder: Any, address: Any, first: Any) -> Any:
    """The place of a page that covers an address: the row's first, or that which starts at `first`; or -1."""
    place = find_page(cache, vertex, holder, 0)
    if place < 0 or cache.table[unsigned(place)][END] <= address:
        place = find_page(cache, vertex, holder, first)
    return place if place >= 0 and cache.table[unsigned(place)][END] > address else -1


@helper
def code_in(cache: Cache, slot: Any, length: Any) -> Any:
    """Of a slot of a page of this length."""
    return load(cache.ring, slot + 2 * length) if cache.width > 2 else 0


@helper
def request_page(cache: Cache, orders: Orders, vertex: Any, holder: Any, first: Any) -> None:
    """Unless another is asked for its place, or the message to its holder is full."""
    page, message = cache.table[unsigned(place_of(cache, vertex, holder, first))], orders.requests[holder]
    if atomic_claim(page, CLAIMED, 1) == 0:
        word = HEADER_WORDS + PAGE_WORDS * atomic_add(message, COUNTER, 1)
        if word < len(message):
            message[word] = vertex
            message[word + 1] = first
        else:
            page[CLAIMED] = 0


@warp_kernel
def write_pages(
    i: int, shard: Shard, orders: Orders, width: int, longest: int, starts: Array, out: Array
) -> None:
    """Answer one request. The pages for a rank go to `out[starts[rank] : starts[rank + 1]]`.

    One that does not fit is refused, but for the first, which is cut short.
    """
    rank, index = i % shard.ranks, i // shard.ranks
    request, reply, word = orders.requests[rank], orders.replies[rank], HEADER_WORDS + PAGE_WORDS * index
    if index >= request[COUNTER]:
        return
    low = first_from(shard, request[word + 1])
    start, stop = row_slice(shard.rows, locate(shard, request[word]), low, len(shard.addresses))
    length, room = min(stop - start, longest), starts[rank + 1] - starts[rank]
    place = add_once(reply, COUNTER, length * width)
    if place + length * width > room:
        length = room // width
        if place > 0 or length == 0:
            reply[word] = 0
            return
    reply[word] = BEYOND
    if start + length < stop:
        reply[word] = load(shard.addresses, load(shard.rows.neighbours, start + length))
    reply[word + 1] = place << 32 | length
    for offset in range(lane(), length, lanes()):
        neighbour, target = load(shard.rows.neighbours, start + offset), starts[rank] + place + offset
        out[unsigned(target)] = load(shard.addresses, neighbour)
        out[unsigned(target + length)] = load(shard.roles, neighbour)
        if width > 2:
            out[unsigned(target + 2 * length)] = code_at(shard.rows, start + offset)


@kernel
def install_pages(i: int, cache: Cache, orders: Orders, starts: Array, laps: int) -> None:
    """Enter one reply in the table. A rank's pages lie in the ring from its `starts`, after `laps` words."""
    holder, index = i % len(orders.requests), i // len(orders.requests)
    request, reply, word = orders.requests[holder], orders.replies[holder], HEADER_WORDS + PAGE_WORDS * index
    if index >= request[COUNTER]:
        return
    page = cache.table[unsigned(place_of(cache, request[word], holder, request[word + 1]))]
    page[CLAIMED] = 0
    if reply[word]:
        page[VERTEX] = request[word]
        page[HOLDER] = holder
        page[FIRST] = request[word + 1]
        page[END] = reply[word]
        page[START] = starts[holder] + (reply[word + 1] >> 32)
        page[LENGTH] = reply[word + 1] & 0xFFFFFFFF
        page[AGE] = laps + page[START]
