"""R-MAT against its definition in plain integers."""

import itertools

import pytest
from launch import on_ranks

from gpm.cuda_kernels.errors import InputError
from gpm.partition.comm import ALONE, world
from gpm.partition.loading.rmat import rmat_share

CHANCES = {"g500": [0.57, 0.19, 0.19], "chakrabarti": [0.45, 0.15, 0.15], "uniform": [0.25] * 3}


def splitmix(word):
    word += 1
    for factor, shift in [(0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)]:
        word = word * factor % 2**64
        word ^= word >> shift
    return word


def defined_edges(scale, parameters, factor, seed):
    bounds = [int(chance * 2**32) for chance in itertools.accumulate(CHANCES[parameters])]
    names = sorted(range(2**scale), key=lambda vertex: splitmix(2**60 + vertex))
    for edge in range(factor * 2**scale):
        draws = [splitmix(seed * 2**48 + 64 * edge + level) >> 32 for level in range(scale)]
        quadrants = [sum(draw >= bound for bound in bounds) for draw in reversed(draws)]
        row = sum(quadrant // 2 << level for level, quadrant in enumerate(quadrants))
        column = sum(quadrant % 2 << level for level, quadrant in enumerate(quadrants))
        yield names[row], names[column]


def edges_of(share):
    return list(zip(share.sources.to_pylist(), share.targets.to_pylist(), strict=True))


def test_each_rank_makes_its_share_of_the_defined_graph():
    comm = world()
    for scale, parameters, factor, seed in [
        (7, "g500", 16, 0),
        (5, "chakrabarti", 3, 9),
        (4, "uniform", 5, 65535),
        (0, "g500", 1, 0),
    ]:
        share = rmat_share(scale, comm, 2, parameters=parameters, edge_factor=factor, seed=seed)
        edges = [tuple(edge) for some in comm.allgather_json(edges_of(share)) for edge in some]
        assert edges == list(defined_edges(scale, parameters, factor, seed))
        assert len(share.sources) <= len(edges) // comm.size + 1
        assert comm.allgather(share.vertices.ids.to_numpy()).tolist() == list(range(2**scale))


@pytest.mark.mpi
def test_on_three_ranks():
    on_ranks(3, test_each_rank_makes_its_share_of_the_defined_graph)


def test_large_seeds_differ():
    seeds = [0, 1, 2**16, 2**32, 2**64 - 1]
    assert len({tuple(edges_of(rmat_share(4, ALONE, 1, seed=seed))) for seed in seeds}) == len(seeds)


@pytest.mark.parametrize(
    ("scale", "options", "message"),
    [
        (-1, {}, "scale must"),
        (40, {}, "use more nodes"),
        (3, {"parameters": "skewed"}, "choose from g500"),
        (3, {"edge_factor": 0}, "edge factor must"),
        (3, {"seed": -1}, "seed must"),
    ],
)
def test_bad_arguments(scale, options, message):
    with pytest.raises(InputError, match=message):
        rmat_share(scale, ALONE, 1, **options)
