"""The halo against a table of who holds what, and the bytes that a ghost costs."""

from unittest import mock

import compare
import numpy as np
import pytest
from launch import on_ranks

import gpm
from gpm.api.graph import engine_of
from gpm.cuda_kernels.backends import interpreter
from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.csr import POSITION_SHIFT, Rows
from gpm.engine.pruning import local
from gpm.partition import csr
from gpm.partition.comm import world


def check_halo(first_position, bits):
    comm, random, vertices = world(), np.random.default_rng(bits), 200
    owners = random.integers(comm.size, size=vertices)
    holds = (random.random((comm.size, vertices)) < 0.6) | (owners == np.arange(comm.size)[:, None])
    values = random.integers(-(1 << 63), 1 << 63, (comm.size, vertices))
    values = values & (1 << bits) - 1 if bits < 64 else values
    flags = (random.random((comm.size, vertices)) < 0.4) & holds
    here = np.flatnonzero(holds[comm.rank])
    rows = Rows(np.zeros(len(here) + 1, np.int64), *np.zeros((2, 0), np.int32))
    graph = csr.Partition(
        rows, (first_position + 3 * here) << POSITION_SHIFT | owners[here], comm, CpuBackend(1)
    )
    mine, flagged = values[comm.rank, here], flags[comm.rank, here]

    graph.halo.refresh(found := mine.copy())
    assert (found == values[owners[here], here]).all()
    assert graph.halo.refresh_changed(found := mine.copy(), flagged.copy(), 2, bits) == 2 * comm.size
    assert (found == np.where(flags[owners[here], here], values[owners[here], here], mine)).all()
    graph.halo.raise_at_owners(found := flagged.copy())
    assert (found == np.where(graph.owned, flags.any(axis=0)[here], flagged)).all()
    graph.halo.unite_at_owners(found := mine.copy(), flagged.copy(), bits)
    assert (found == np.where(graph.owned, mine | np.bitwise_or.reduce(values * flags)[here], mine)).all()


@pytest.mark.parametrize(("first_position", "bits"), [(0, 64), ((1 << 32) - 300, 32), (1 << 42, 33)])
@pytest.mark.parametrize("ranks", [2, 3])
def test_ghosts_follow_their_owners(first_position, bits, ranks):
    on_ranks(ranks, check_halo, first_position, bits)


def check_bytes_of_a_ghost():
    costs, check = [], local._Checker.check

    def noting(checker, frontier):
        check(checker, frontier)
        graph, mirrors = checker.graph, checker.graph.halo._mirrors
        held = [graph.rows.offsets, graph.buckets[0], *vars(graph).values(), *vars(checker).values()]
        held += vars(checker.candidates).values()
        by_vertex = {id(one): one for one in held if isinstance(one, np.ndarray)}.values()
        costs.append(sum(one.nbytes for one in by_vertex) / graph.size + mirrors.ranks.itemsize)

    graph = gpm.generate_rmat(13, threads=1)
    with mock.patch.object(local._Checker, "check", noting):
        graph.prune("triangle", until="local", consolidate="never")
    assert 20 < costs[0] <= 24.1


@pytest.mark.parametrize("ranks", [3])
def test_a_ghost_costs_24_bytes(ranks):
    on_ranks(ranks, check_bytes_of_a_ghost)


def check_wide_offsets():
    """The kernels are interpreted, to spare compiling them all again."""
    with mock.patch.object(csr, "MOST_NARROW_SLOTS", 6):
        assert engine_of(gpm.generate_rmat(5)).dataset.partition.rows.offsets.dtype == np.int64
        with mock.patch.multiple(interpreter, SECONDS_PER_KERNEL=1e9, MOST_STEPS=1e18):
            compare.random_cases(0, 12)


@pytest.mark.parametrize("ranks", [1, 2])
def test_offsets_widen_with_the_slots(ranks):
    on_ranks(ranks, check_wide_offsets, env={"GPM_COMPILE": ""})
