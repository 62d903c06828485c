"""Sorting, numbering and grouping on the back end's arrays, against plain Python."""

import numpy as np
import pytest

from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.partition.arrays import records
from gpm.partition.arrays.basics import expand
from gpm.partition.arrays.records import Gathered, records_by_row

EXTREMES = np.array([-(2**63), -1, 0, 2**63 - 1])


@pytest.mark.parametrize("seed", range(40))
def test_records_are_sorted_within_their_rows(seed, monkeypatch):
    random, backend = np.random.default_rng(seed), CpuBackend(1 + seed % 3)
    backend.block = (7, 64, 10_000)[seed % 5 % 3]  # the last is too large for the radix sort
    monkeypatch.setattr(records, "RECORDS_PER_BUCKET", 16)
    count, size = random.integers(200, 900), int(random.choice([1, 2, 64, 300, 5000]))
    rows = (random.random(count) ** 3 * size).astype(np.int64)
    keys = [
        random.choice(EXTREMES, count),
        random.integers(-(2**40), 2**40, count),
        np.sort(random.integers(50, size=count)),
        np.full(count, 9),
    ]
    far, picks = random.integers(size, size=count), random.integers(count, size=count)
    plain = [far, *keys, keys[1][picks]]
    columns = [*map(Gathered, plain[:-1]), Gathered(keys[1], Gathered(picks))]
    sorted_by = random.permutation(len(plain))[: random.integers(4)].tolist()
    offsets, found = records_by_row(Gathered(rows), size, columns, sorted_by, backend)
    order = sorted(range(count), key=lambda at: (rows[at], *(plain[key][at] for key in sorted_by)))
    assert found.tolist() == [[column[at] for column in plain] for at in order]
    assert np.diff(offsets).tolist() == np.bincount(rows, minlength=size).tolist() and offsets[0] == 0


@pytest.mark.parametrize("sizes", [[], [1, 1, 1], [2, 0, 1], [0, 0, 3], [2, 3], [0]])
def test_groups_expand_to_their_members(sizes):
    starts, groups = np.cumsum([0, *sizes]), np.arange(len(sizes)).repeat(2)[::-1]
    indices, members = expand(starts, groups)
    expected = [
        (at, member) for at, group in enumerate(groups) for member in range(*starts[group : group + 2])
    ]
    assert list(zip(indices.tolist(), members.tolist(), strict=True)) == expected
