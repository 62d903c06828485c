"""One rank's part of a partitioned graph, for the kernels that name vertices by their addresses."""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import Rows, home_of
from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import load, lower_bound

MIXER = -0x61C8864680B583EB


class Shard(NamedTuple):
    rows: Rows
    roles: Array
    addresses: Array
    buckets: Array  # the first local vertex at or after each multiple of 2**shift, as an address
    shift: int
    rank: int
    ranks: int


@helper
def holds(shard: Shard, source: Any, target: Any) -> bool:
    """Whether the slot between two addresses would be on this rank."""
    return shard.ranks == 1 or home_of(source, target) == shard.rank


@helper
def first_from(shard: Shard, address: Any) -> Any:
    """The first local vertex whose address is at least this one."""
    bucket = address >> shard.shift
    if bucket >= len(shard.buckets) - 1:
        return np.int64(len(shard.addresses))
    return lower_bound(shard.addresses, load(shard.buckets, bucket), load(shard.buckets, bucket + 1), address)


@helper
def locate(shard: Shard, address: Any) -> Any:
    """The local index of an address, or -1."""
    vertex = first_from(shard, address)
    return vertex if vertex < len(shard.addresses) and load(shard.addresses, vertex) == address else -1


@helper
def mix(key: Any, value: Any) -> Any:
    """Add a value to a hash."""
    key = (key ^ value) * np.int64(MIXER)
    return key ^ (key >> 32)
