"""Assembled graphs against plain Python sets."""

import random
from collections import Counter
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from launch import on_ranks

from cuda_kernels.csr import HUB_FLAG, OWNER_MASK, POSITION_SHIFT
from cuda_kernels.errors import InputError
from partition import ids, routing, sorting
from partition.assemble import assemble
from partition.comm import ALONE, world
from partition.share import Share, VertexTable
from partition.tables import allgather_table, gather_table

ID_POOLS = [
    list(range(40)),
    [-(2**63), -7, -1, 0, 5, 2**31, 2**32, 2**32 + 1, 2**53, 2**53 + 1, 2**63 - 1],
    [2**32 - 1 - 99_991 * i for i in range(30)],
    [2**60 + i for i in range(25)],
    ["007", "+7", "", "é", "a b", "=1", "a\0b", "日本", *range(20)],
]


@dataclass
class Case:
    edges: list  # (source, target, label)
    labels: dict  # of the declared vertices
    directed: bool

    @classmethod
    def random(cls, seed):
        rng = random.Random(seed)
        pool = ID_POOLS[seed % len(ID_POOLS)]
        kinds = rng.choice([[None], [None], ["x"], ["x", "10", "9", None]])
        count = rng.choice([0, 1, 5, 40, 150, 150])
        edges = [
            (rng.choice(pool), rng.choice(pool[: rng.choice([2, 99])]), rng.choice(kinds))
            for _ in range(count)
        ]
        declared = rng.sample(pool, rng.choice([0, 3, len(pool)]))
        return cls(edges, {v: rng.choice(["2", "10", "b", None]) for v in declared}, rng.random() < 0.5)

    @property
    def name(self):
        everyone = [*self.labels, *(v for edge in self.edges for v in edge[:2])]
        return str if any(isinstance(v, str) for v in everyone) else int

    def share(self, comm, seed):
        """Each row goes to one rank, and some ranks may get nothing."""
        rng = random.Random(seed)
        ranks = rng.sample(range(comm.size), rng.randint(1, comm.size))
        edges = [edge for edge in self.edges if rng.choice(ranks) == comm.rank]
        declared = [v for v in self.labels if rng.choice(ranks) == comm.rank]
        rng.shuffle(edges)
        kinds = [edge[2] for edge in edges]
        return Share(
            column([edge[0] for edge in edges], rng),
            column([edge[1] for edge in edges], rng),
            column(kinds, rng) if any(kinds) else None,
            VertexTable(column(declared, rng), column([self.labels[v] for v in declared], rng)),
            self.directed,
        )

    def arcs(self):
        """For each ordered pair, its set of (direction, label)."""
        arcs = {}
        for source, target, label in self.edges:
            if source != target:
                source, target = self.name(source), self.name(target)
                arcs.setdefault((source, target), set()).add((int(self.directed), label))
                arcs.setdefault((target, source), set()).add((-self.directed, label))
        return arcs

    def vertices(self):
        name = self.name
        ends = {name(v): None for edge in self.edges for v in edge[:2]}
        return ends | {name(v): label for v, label in self.labels.items()}


def column(values, rng):
    kind = pa.int64()
    if not all(isinstance(value, int) for value in values):
        values = [None if value is None else str(value) for value in values]
        kind = rng.choice([pa.string(), pa.large_string()])
    elif all(abs(value) < 2**31 for value in values):
        kind = rng.choice([pa.int32(), kind])
    cut = rng.randint(0, len(values))
    chunks = [pa.array(values[:cut], kind), pa.array(values[cut:], kind)]
    if rng.random() < 0.3:
        chunks = [chunk.dictionary_encode() for chunk in chunks]
    return rng.choice([pa.chunked_array(chunks), pa.array(values, kind)])


def rows(table):
    return [tuple(row.values()) for row in table.to_pylist()]


def check(dataset, case, hub_degree=None):
    """Everything that a Dataset promises."""
    part, comm = dataset.partition, dataset.comm
    arcs, vertices = case.arcs(), case.vertices()
    degrees = Counter(source for source, _ in arcs)
    order = [
        name for name in ["0", "1", "2", "3", "4", "5", "6", "10", "b", None] if name in vertices.values()
    ]
    numbered = sorted(vertices, key=lambda v: (order.index(vertices[v]), degrees[v], v))
    assert rows(dataset.vertex_table(np.arange(dataset.vertices))) == [(v, vertices[v]) for v in numbered]
    assert dataset.label_names == order
    assert dataset.label_slots.tolist() == [
        sum(degrees[v] for v in vertices if vertices[v] == n) for n in order
    ]
    assert (dataset.slots, dataset.max_degree) == (len(arcs), max(degrees.values(), default=0))
    assert (dataset.edges, dataset.directed) == (sum(map(len, arcs.values())) // 2, case.directed)

    for array, dtype in zip((*part.rows, part.addresses), ["i8", "i4", "i4", "i8"], strict=True):
        assert type(array) is np.ndarray and array.dtype == dtype and array.flags.carray
    plain = not case.directed and not any(edge[2] for edge in case.edges)
    assert len(part.rows.codes) == (0 if plain else part.slots)
    assert not plain or dataset.arc_sets == [((0, -1),)]
    owner = {v: position % comm.size for position, v in enumerate(numbered)}
    hubs = {v for v in vertices if comm.size > 1 and hub_degree is not None and degrees[v] > hub_degree}
    mine = {(u, w): both for (u, w), both in arcs.items() if owner[w if u in hubs else u] == comm.rank}
    local = [numbered[address >> POSITION_SHIFT] for address in part.addresses]
    wanted = hubs | {v for v in vertices if owner[v] == comm.rank} | {w for _, w in mine}
    assert local == [v for v in numbered if v in wanted]
    assert [(a & OWNER_MASK, a & HUB_FLAG > 0) for a in part.addresses] == [
        (owner[v], v in hubs) for v in local
    ]
    slots = list(
        zip(np.repeat(range(part.size), np.diff(part.rows.offsets)), part.rows.neighbours, strict=True)
    )
    assert slots == sorted(set(slots))
    names, codes = [*dataset.edge_label_names, None], [0] * part.slots if plain else part.rows.codes
    assert mine == {
        (local[u], local[w]): {(direction, names[label]) for direction, label in dataset.arc_sets[code]}
        for (u, w), code in zip(slots, codes, strict=True)
    }

    vertex_table, edge_table = dataset.tables()
    assert Counter(rows(allgather_table(vertex_table, comm))) == Counter(vertices.items())
    width = 3 if dataset.edge_label_names else 2
    edges = Counter(
        (u, w, label)[:width]
        for (u, w), both in arcs.items()
        for direction, label in both
        if direction > 0 or (direction == 0 and numbered.index(u) < numbered.index(w))
    )
    assert Counter(rows(gather_table(edge_table, comm))) == (Counter() if comm.rank else edges)
    for text in [*map(str, numbered[::4]), "07", "-0", "nobody", str(2**63), "\udc80"]:
        assert dataset.directory.find(text) == {str(v): p for p, v in enumerate(numbered)}.get(text)


def random_graphs(seeds):
    comm = world()
    for seed in range(seeds):
        case, hub_degree = Case.random(seed), [None, 0, 4][seed % 3]
        with (
            mock.patch.object(routing, "ROUND_ROWS", [16, 1000][seed % 2]),
            mock.patch.object(ids, "ROUND_IDS", [16, 1000][seed % 2]),
            mock.patch.object(sorting, "KEY_BITS", 0 if seed % 7 == 0 else 64),
        ):
            dataset = assemble(case.share(comm, seed), comm, 2, hub_degree=hub_degree)
            check(dataset, case, hub_degree)
        loops = sum(source == target for source, target, _ in case.edges)
        report = dataset.report
        assert (report.edges_read, report.loops_dropped) == (len(case.edges), loops)
        assert report.repeats_merged == len(case.edges) - loops - dataset.edges
        assert report.unlabelled_vertices == list(case.vertices().values()).count(None)
        assert dataset.fingerprint() == assemble(case.share(ALONE, seed + 1), ALONE, 1).fingerprint()
        assert dataset.fingerprint() == assemble(case.share(ALONE, seed), comm, 1).fingerprint()


def test_random_graphs():
    random_graphs(150)


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_random_graphs_on_ranks(ranks):
    on_ranks(ranks, random_graphs, 30)
