"""Token passing over a partitioned graph. A batch is int64[columns, tokens]; vertices are addresses.

A token grows by one vertex at the rank that holds its pivot's row: slice, count, scan, then write. In
counting and writing, each lane of a worker owns a morsel of a slice, and all are dealt out over the slots.
Links to its other vertices are checked at once where this rank holds either end of the slot. The
rest are left *pending*, as a mask of depths, for the rank that does.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.backtracking.tails import OVERFLOW, times
from gpm.cuda_kernels.bloom import Blooms, rules_out
from gpm.cuda_kernels.csr import (
    HUB_FLAG,
    OWNER_MASK,
    code_at,
    find_slot,
    home_of,
)
from gpm.cuda_kernels.jit import Array, helper, kernel, warp_kernel
from gpm.cuda_kernels.morsels import Morsels, item_of, part_of
from gpm.cuda_kernels.primitives import (
    atomic_add,
    atomic_or,
    bit,
    bits_below,
    load,
    lower_bound,
    lowest_bit,
    popcount,
)
from gpm.cuda_kernels.shard import Shard, first_from, holds, locate, mix
from gpm.cuda_kernels.warp import any_lane, ballot, deal, lane, lanes, rank_in, shuffle

# Entries of a layout, after one per depth: the column that holds each, or -1.
WEIGHT, SEED, PENDING = 64, 65, 66
LAYOUT_LENGTH = 67

# What a token's weight means.
WAYS = 0  # how many partial matches it stands for
NOTHING = 1  # only its existence matters

FAILED = -1  # never a mask of pending depths, as the last depth has no later one
TOKEN_WEIGHT_LIMIT = 1 << 38  # a whole batch of these still adds up within int64
EVERY_RANK = -1


class TokenBatch(NamedTuple):
    tokens: Array
    layout: Array  # int64[LAYOUT_LENGTH]


class Growth(NamedTuple):
    """One depth's step, over a window of a batch."""

    depth: int
    meaning: int  # of the weights
    folds: bool  # no later depth needs this vertex, so tokens that differ only in it become one
    first: int  # the window's first token
    starts: Array  # per token of the window, its slots
    lengths: Array
    morsels: Morsels
    places: Array  # per morsel: first the tokens that it makes, then where they go
    folded: Array  # per morsel: the candidates that fold into one token
    failed: Array  # per morsel: a mask of those of its first 64 slots that need no second try
    overflowed: Array  # uint8[1]


@helper
def entry(batch: TokenBatch, name: Any, token: Any) -> Any:
    return load(batch.tokens[np.uint64(load(batch.layout, name))], token)


@helper
def check_links(
    shard: Shard, plan: P.KernelPlan, batch: TokenBatch, token: Any, depth: Any, vertex: Any, depths: Any
) -> Any:
    """Check a local vertex's links to `depths` as far as this rank can. Returns those pending, or FAILED."""
    pending, address = np.int64(0), load(shard.addresses, vertex)
    for link in range(plan.steps[depth, P.FIRST_LINK], plan.steps[depth, P.LAST_LINK]):
        earlier, kind = plan.links[link, P.DEPTH], plan.links[link, P.KIND]
        if not depths & bit(earlier):
            continue
        source = entry(batch, earlier, token)
        forward = holds(shard, source, address)
        if not forward and not holds(shard, address, source):
            pending |= bit(earlier)
            continue
        row, neighbour = locate(shard, source), vertex
        if not forward:
            row, neighbour, kind = neighbour, row, plan.reverse[kind]
        slot = find_slot(shard.rows, row, neighbour) if min(row, neighbour) >= 0 else -1
        if slot < 0:
            if kind < plan.required_kinds:
                return FAILED
        elif not plan.fits[kind, code_at(shard.rows, slot)]:
            return FAILED
    return pending


@helper
def try_slot(
    shard: Shard, plan: P.KernelPlan, blooms: Blooms, batch: TokenBatch, token: Any, depth: Any, slot: Any
) -> Any:
    """Try a neighbour of the pivot as the token's next vertex. Returns the depths pending, or FAILED."""
    step, vertex = plan.steps[depth], load(shard.rows.neighbours, slot)
    address = load(shard.addresses, vertex)
    if rules_out(blooms, token, address):
        return FAILED
    if not P.has_roles(shard.roles, vertex, step[P.ROLES]):
        return FAILED
    others = step[P.DISTINCT]
    while others:
        earlier = lowest_bit(others)
        others ^= bit(earlier)
        if entry(batch, earlier, token) == address:
            return FAILED
    depths = (step[P.LINKED] ^ bit(step[P.PIVOT])) | step[P.CODED]
    return check_links(shard, plan, batch, token, depth, vertex, depths) if depths else np.int64(0)


@helper
def takes_any(plan: P.KernelPlan, blooms: Blooms, depth: Any) -> bool:
    """Whether every slot of the slice will do, but for those of the token's own vertices."""
    step = plan.steps[depth]
    tests = step[P.ROLES] | step[P.CODED] | (step[P.LINKED] ^ bit(step[P.PIVOT]))
    return tests == 0 and len(blooms.places) == 0


@helper
def collisions(
    shard: Shard, plan: P.KernelPlan, batch: TokenBatch, token: Any, depth: Any, start: Any, stop: Any
) -> Any:
    """The slots in [start, stop) that lead to a vertex that the depth must differ from."""
    found, rivals = 0, plan.steps[depth, P.DISTINCT]
    while rivals:
        earlier = lowest_bit(rivals)
        rivals ^= bit(earlier)
        address, others, repeated = entry(batch, earlier, token), rivals, False
        while others:  # tails that may collide freely can share a vertex
            repeated = repeated or entry(batch, lowest_bit(others), token) == address
            others ^= bit(lowest_bit(others))
        vertex = locate(shard, address)
        slot = lower_bound(shard.rows.neighbours, start, stop, vertex)
        if not repeated and slot < stop and load(shard.rows.neighbours, slot) == vertex:
            found += 1
    return found


@kernel
def slice_tokens(
    i: int, shard: Shard, plan: P.KernelPlan, batch: TokenBatch, depth: int, starts: Array, lengths: Array
) -> None:
    """Find the slots of each token's pivot that lie in the depth's range and bounds."""
    step = plan.steps[depth]
    low, high, depths = step[P.LOW], step[P.HIGH], step[P.ABOVE] | step[P.BELOW]
    while depths:
        earlier = lowest_bit(depths)
        depths ^= bit(earlier)
        if step[P.ABOVE] & bit(earlier):
            low = max(low, first_from(shard, entry(batch, earlier, i) + 1))
        if step[P.BELOW] & bit(earlier):
            high = min(high, first_from(shard, entry(batch, earlier, i)))
    pivot = entry(batch, step[P.PIVOT], i)
    start, stop = P.step_slice(shard.rows, plan, step, locate(shard, pivot), low, high)
    starts[i] = start
    lengths[i] = max(0, stop - start - (0 if pivot & HUB_FLAG else step[P.RESERVE]))


@helper
def morsel_slots(growth: Growth, morsel: Any) -> tuple[Any, Any, Any]:
    """A morsel's token, and its slots."""
    item = item_of(growth.morsels, morsel)
    start = load(growth.starts, item)
    start, stop = part_of(growth.morsels, morsel, start, start + load(growth.lengths, item))
    return growth.first + item, start, stop


@warp_kernel
def count_children(
    i: int, shard: Shard, plan: P.KernelPlan, blooms: Blooms, batch: TokenBatch, growth: Growth
) -> None:
    """Item i is a morsel for each lane."""
    morsel = i * lanes() + lane()
    token, start, stop = morsel_slots(growth, min(morsel, growth.morsels.total - 1))
    if morsel >= growth.morsels.total:
        stop = start
    slot, children, folded, failed = start, np.int64(0), np.int64(0), np.int64(0)
    if growth.folds and growth.meaning == WAYS and takes_any(plan, blooms, growth.depth):
        folded = stop - start - collisions(shard, plan, batch, token, growth.depth, start, stop)
        slot = stop
    while any_lane(slot < stop):
        owner, place, first, given = deal(stop - slot)
        their_token, their_slot = shuffle(token, owner), shuffle(slot, owner) + place
        pending = FAILED
        if place >= 0:
            pending = try_slot(shard, plan, blooms, batch, their_token, growth.depth, their_slot)
        # Back to this lane's own morsel, with a bit for each of its slots that was tried.
        passed = ballot(pending != FAILED) >> first & bits_below(given)
        folding = ballot(growth.folds and pending == 0) >> first & bits_below(given)
        if slot - start < 64:
            failed |= (bits_below(given) ^ passed) << (slot - start)
        slot += given
        folded += popcount(folding)
        children += popcount(passed ^ folding)
        if folding and growth.meaning != WAYS:  # one that needs no further check stands for all
            children, slot = np.int64(0), stop
    if morsel < growth.morsels.total:
        growth.places[morsel] = children + 1 if folded else children
        growth.folded[morsel] = folded
        growth.failed[morsel] = failed


@helper
def write_child(
    batch: TokenBatch, token: Any, out: TokenBatch, names: Array, place: Any, depth: Any, own: Any
) -> None:
    """`own` is the child's vertex, weight and pending depths; its other columns are the parent's."""
    address, weight, pending = own
    for column in range(len(names)):
        name = load(names, column)
        if name == depth:
            value = address
        elif name == WEIGHT:
            value = weight
        elif name == PENDING:
            value = pending
        else:
            value = entry(batch, name, token)
        out.tokens[column, np.uint64(place)] = value


@warp_kernel
def write_children(
    i: int,
    shard: Shard,
    plan: P.KernelPlan,
    blooms: Blooms,
    batch: TokenBatch,
    growth: Growth,
    morsels: tuple[int, int],
    out: TokenBatch,
    names: Array,
) -> None:
    """Write what `count_children` counted for a range of morsels. `names` are the columns of `out`."""
    first_morsel, end_morsel = morsels
    morsel = min(first_morsel + i * lanes() + lane(), end_morsel - 1)
    origin = load(growth.places, first_morsel)
    place, end = load(growth.places, morsel) - origin, load(growth.places, morsel + 1) - origin
    if first_morsel + i * lanes() + lane() >= end_morsel:
        place = end
    if not any_lane(place < end):
        return
    token, start, stop = morsel_slots(growth, morsel)
    weight = entry(batch, WEIGHT, token) if growth.meaning != NOTHING else np.int64(1)
    folded, failed, adds = load(growth.folded, morsel), load(growth.failed, morsel), growth.meaning == WAYS
    if folded and adds and place < end:
        total = times(weight, folded, plan.modulus)
        if total == OVERFLOW or total >= TOKEN_WEIGHT_LIMIT:
            growth.overflowed[0] = 1
        write_child(batch, token, out, names, place, growth.depth, (np.int64(0), total, np.int64(0)))
        place += 1
    slot = start
    while any_lane(place < end):
        owner, offset, first, given = deal(stop - slot if place < end else 0)
        their_token, their_slot = shuffle(token, owner), shuffle(slot, owner) + offset
        their_failures = shuffle(failed >> (slot - start) if slot - start < 64 else 0, owner)
        known = shuffle(np.int32(min(64, slot - start)), owner) + offset < 64
        pending = FAILED
        if offset >= 0 and not (known and their_failures & bit(offset)):
            pending = try_slot(shard, plan, blooms, batch, their_token, growth.depth, their_slot)
        # Where some fold, a sum of ways leaves the pending ones to write, and otherwise one that folds.
        any_folded = shuffle(np.int32(min(1, folded)), owner) != 0
        chosen = pending != FAILED and (not any_folded or (pending != 0) == adds)
        mask = ballot(chosen)
        their_place = shuffle(place, owner) + rank_in(mask & ~bits_below(lane() - offset))
        their_end, their_weight = shuffle(end, owner), shuffle(weight, owner)
        if chosen and their_place < their_end:
            address = load(shard.addresses, load(shard.rows.neighbours, their_slot))
            write_child(
                batch, their_token, out, names, their_place, growth.depth, (address, their_weight, pending)
            )
        place += popcount(mask >> first & bits_below(given))
        slot += given


@kernel
def settle_links(i: int, shard: Shard, plan: P.KernelPlan, batch: TokenBatch, depth: int) -> None:
    """Check the pending links that this rank can, and overwrite the pending column with the outcome."""
    depths = entry(batch, PENDING, i)
    if depths:
        # It was sent to its owner, or is a hub: either way it is local.
        outcome = check_links(shard, plan, batch, i, depth, locate(shard, entry(batch, depth, i)), depths)
        batch.tokens[batch.layout[PENDING], i] = outcome


@kernel
def find_destinations(i: int, batch: TokenBatch, depth: int, rank: int, destinations: Array) -> None:
    """The home of a token's first pending link, or if links are settled, of its vertex's row."""
    address = entry(batch, depth, i)
    if batch.layout[PENDING] < 0:
        destinations[i] = EVERY_RANK if address & HUB_FLAG else address & OWNER_MASK
    else:
        pending = entry(batch, PENDING, i)
        destinations[i] = home_of(address, entry(batch, lowest_bit(pending), i)) if pending else rank


@helper
def key_slot(tokens: Array, token: Any, keys: Array, table: Array) -> Any:
    key = np.int64(0)
    for column in range(len(keys)):
        key = mix(key, tokens[keys[column], token])
    return key & (len(table) - 1)


@kernel
def claim_keys(i: int, tokens: Array, keys: Array, table: Array) -> None:
    """Some token wins each entry of the table. The race is harmless: any winner will do."""
    table[key_slot(tokens, i, keys, table)] = i


@kernel
def merge_into_winners(i: int, tokens: Array, keys: Array, table: Array, weights: int, kept: Array) -> None:
    """Drop a token whose winner has the same key, and add its weight to the winner's.

    A key that lost its entry to another stays unmerged, which costs work but never a match.
    """
    winner = load(table, key_slot(tokens, i, keys, table))
    same = winner != i
    for column in range(len(keys)):
        same = same and tokens[keys[column], i] == tokens[keys[column], winner]
    kept[i] = not same
    if same and weights >= 0:
        atomic_add(tokens[weights], winner, tokens[weights, i])


@kernel
def select_tokens(i: int, tokens: Array, chosen: Array, columns: Array, out: Array) -> None:
    for column in range(len(columns)):
        out[column, i] = tokens[columns[column], chosen[i]]


@kernel
def record_marks(i: int, shard: Shard, marks: Array, confirmed: Array, used: Array) -> None:
    """Apply a witness's (source, target, kind) to a slot, or its (vertex, vertex, role mask) to a vertex.

    A slot gets 2, which says that the opposite one is marked too.
    """
    source = locate(shard, marks[0, i])
    if marks[0, i] == marks[1, i]:
        atomic_or(confirmed, source, marks[2, i])
    else:
        used[marks[2, i], find_slot(shard.rows, source, locate(shard, marks[1, i]))] = 2
