"""The users' ids of the vertices, spread over the ranks."""

import itertools
import re
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.backends.cpu import ONE_THREAD
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.loading.assembly import hash_text
from gpm.partition.arrays.basics import inverse, mix
from gpm.partition.arrays.exchanging import by_rank
from gpm.partition.arrays.numbering import renumber
from gpm.partition.arrays.vectors import AnyArray, Vector, array_of, arrow_of, exchanged, taken, vector_of
from gpm.partition.comm import Comm
from gpm.partition.tables import exchange_array, offsets_of, text_buffers

PLAIN_INTEGER = r"0|-?[1-9][0-9]{0,18}"
ROUND_IDS = 1 << 16
FEW_IDS = 1 << 15  # are quicker to ask for twice than to search for repeats
NULL_WORD = 0x6E756C6C6E756C6C
CHUNK_BYTES = 1 << 30  # a string array holds less than 2 GiB

Locator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def fetch(held: AnyArray, wanted: np.ndarray, locate: Locator, comm: Comm) -> pa.Array:
    """Elements of the ranks' arrays. `locate` turns numbers in `wanted` into (rank, index). Collective."""
    if comm.size == 1:
        return arrow_of(held.take(wanted))
    numbers, (places,) = renumber([wanted]) if len(wanted) > FEW_IDS else (wanted, (None,))
    found = [pa.nulls(0, held.type)]
    for start in itertools.count(0, ROUND_IDS):
        holders, indices = locate(numbers[start : start + ROUND_IDS])
        order, counts = by_rank(holders, comm.size)
        asking, lengths = comm.transpose(np.stack([counts, np.full(comm.size, len(numbers))], axis=1)).T
        (asked,), _ = comm.exchange([indices[order]], counts, receiving=asking)
        answers = arrow_of(held.take(asked))
        found.append(exchange_array(answers, asking, comm)[0].take(inverse(order)))
        if start + ROUND_IDS >= lengths.max():
            break
    joined = pa.concat_arrays(found)
    return joined if places is None else joined.take(places)


def fetch_joined(held: AnyArray, wanted: np.ndarray, comm: Comm, starts: Array = None) -> pa.Array:
    """Elements of the array that the ranks' arrays would make if joined in rank order. Collective.

    `starts` are the offsets of the ranks' arrays in that, if they are known.
    """
    if starts is None:
        starts = offsets_of(comm.allgather(np.array([len(held)], np.int64)))

    def locate(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        holders = np.searchsorted(starts, numbers, "right") - 1
        return holders, numbers - starts[holders]

    return fetch(held, wanted, locate, comm)


def fetch_by_position(held: AnyArray, positions: np.ndarray, comm: Comm) -> pa.Array:
    """Elements of an array that is dealt out as the ids are. Collective."""
    wanted = np.asarray(positions, np.int64)
    return fetch(held, wanted, lambda numbers: (numbers % comm.size, numbers // comm.size), comm)


def value_words(values: pa.Array) -> np.ndarray:
    """A uint64 hash of each element of an attribute's column."""
    kind, words = values.type, np.full(len(values), NULL_WORD, np.uint64)
    present = values.drop_null()
    if kind == pa.large_string():
        found = _hashes(present)
    elif kind in (pa.bool_(), pa.date32()):
        found = present.cast(pa.int32()).to_numpy()
    elif kind in (pa.int64(), pa.float64()) or pa.types.is_timestamp(kind):
        found = present.view(pa.int64()).to_numpy()
    elif kind == pa.float32():
        found = present.view(pa.int32()).to_numpy()
    elif pa.types.is_decimal(kind):
        found = _hashes(present.cast(pa.large_string()))
    else:
        found = _hashes(pa.array(map(repr, present.to_pylist()), pa.large_string()))
    words[values.is_valid().to_numpy(zero_copy_only=False)] = mix(found)
    return words


def _hashes(texts: pa.Array) -> np.ndarray:
    offsets, data = text_buffers(texts)
    data, hashes = data.view(), np.empty(len(texts), np.uint64)
    data.flags.writeable = False  # one signature, whoever owns the bytes
    ONE_THREAD.launch(hash_text, len(texts), offsets, data, hashes)
    return hashes


class IdDirectory:
    """The id of position p is `ids[p // ranks]` on rank `p % ranks`."""

    def __init__(self, ids: AnyArray, comm: Comm) -> None:
        self.ids, self.comm = ids, comm  # int64 or large_string
        self.textual = not pa.types.is_integer(ids.type)
        self.type = pa.string() if self.textual else pa.int64()

    @classmethod
    def collect(cls, positions: Array, ids: AnyArray, comm: Comm, backend: Backend = HOST) -> "IdDirectory":
        """From every position's id, each given by any one rank. Collective."""
        if comm.size > 1:
            order, counts = by_rank(positions % comm.size, comm.size, backend)
            columns = [positions[order] // comm.size, taken(ids, order)]
            positions, ids = exchanged(columns, counts, comm, backend)
        return cls(taken(ids, inverse(positions, backend)), comm)

    @cached_property
    def host_ids(self) -> pa.Array:
        return arrow_of(self.ids)

    @property
    def positions(self) -> np.ndarray:
        """The positions whose ids this rank keeps."""
        return np.arange(len(self.ids)) * self.comm.size + self.comm.rank

    @property
    def has_all_integers(self) -> bool:
        """Whether the ids are integers, and this rank has them all."""
        return not self.textual and self.comm.size == 1

    def integers_on(self, backend: Backend) -> Array:
        """Those ids, which are kept there from now on."""
        if not backend.on_device:
            return self.host_ids.to_numpy()
        self.ids = vector_of(self.ids, backend)
        return self.ids.values

    @cached_property
    def words(self) -> np.ndarray:
        """uint64 for each id kept here: the integer itself, or a hash of the text."""
        return _hashes(self.ids) if self.textual else self.host_ids.to_numpy().view(np.uint64)

    def lookup(self, positions: np.ndarray) -> pa.Array:
        """The ids at any positions, of type `self.type`; chunked if they exceed 1 GiB. Collective."""
        ids = fetch_by_position(self.ids, positions, self.comm)
        if not self.textual or ids.nbytes < CHUNK_BYTES:
            return ids.cast(self.type)
        offsets = text_buffers(ids)[0][:-1]
        cuts = np.searchsorted(offsets, np.arange(CHUNK_BYTES, offsets[-1], CHUNK_BYTES))
        return pa.chunked_array(
            [ids.take(rows).cast(self.type) for rows in np.split(np.arange(len(ids)), cuts)]
        )

    def columns_of(self, batch: np.ndarray) -> list[pa.Array]:
        """From a listing's batch, which holds ids if it `has_all_integers`, or else positions. Collective."""
        if self.has_all_integers:
            columns = map(np.ascontiguousarray, batch)
            return [pa.Array.from_buffers(self.type, len(ids), [None, pa.py_buffer(ids)]) for ids in columns]
        ids, rows = self.lookup(batch.ravel()), batch.shape[1]
        return [ids.slice(column * rows, rows) for column in range(len(batch))]

    def find(self, text: str) -> int | None:
        """The position of the vertex whose id reads `text`, if there is one. Collective."""
        found: list[int] = []
        if self.textual:
            wanted = text.encode(errors="surrogatepass")
            word = _hashes(pa.array([wanted], pa.large_binary()))[0]
            alike = np.flatnonzero(self.words == word).tolist()
            found = [index for index in alike if self.host_ids[index].as_py() == text]
        elif re.fullmatch(PLAIN_INTEGER, text) and -(1 << 63) <= int(text) < 1 << 63:
            backend = self.ids.backend if isinstance(self.ids, Vector) else HOST
            found = backend.xp.flatnonzero(array_of(self.ids, backend) == int(text)).tolist()
        position = self.comm.max(found[0] * self.comm.size + self.comm.rank if found else -1)
        return None if position < 0 else position
