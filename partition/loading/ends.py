"""*Ends* are pairs of vertices, shape [n, 2].

With uint32 entries a pair is also one little-endian 64-bit key, ordered by column ROW and then NEIGHBOUR.
"""

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import largest
from gpm.partition.arrays.sorting import KEY_BITS, sort_keys, stable_order

NEIGHBOUR, ROW = 0, 1


def keys_of(ends: Array) -> Array:
    return ends.reshape(-1).view(np.uint64)


def ends_of(keys: Array) -> Array:
    return keys.view(np.uint32).reshape(len(keys), 2)


def sort_ends(ends: Array, tags: Array | None, vertices: int, backend: Backend) -> None:
    """Sort uint32 ends below `vertices` in place, and with them their tags, which break ties."""
    keys = keys_of(ends)
    if tags is None:
        sort_keys(keys, backend)
        return
    vertex_bits, tag_bits = vertices.bit_length(), largest(tags).bit_length()
    if 2 * vertex_bits + tag_bits > KEY_BITS:
        order = stable_order([keys.view(np.int64), tags.astype(np.int64)], backend)
        keys[:], tags[:] = keys[order], tags[order]
        return

    def pack(block: slice) -> None:
        pair = ends[block, ROW].astype(np.uint64) << vertex_bits | ends[block, NEIGHBOUR]
        keys[block] = pair << tag_bits | tags[block].astype(np.uint64)

    def unpack(block: slice) -> None:
        tags[block] = keys[block] & ((1 << tag_bits) - 1)
        pair = keys[block] >> tag_bits
        keys[block] = pair >> vertex_bits << 32 | pair & ((1 << vertex_bits) - 1)

    backend.in_blocks(pack, len(keys))
    sort_keys(keys, backend)
    backend.in_blocks(unpack, len(keys))
