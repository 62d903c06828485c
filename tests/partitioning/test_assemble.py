"""Assembled graphs against plain Python sets."""

import random
from collections import Counter
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from launch import on_ranks

from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.csr import HUB_FLAG, OWNER_MASK, POSITION_SHIFT
from gpm.cuda_kernels.errors import InputError
from gpm.partition import ids
from gpm.partition.comm import ALONE, world
from gpm.partition.loading import ends
from gpm.partition.loading.assemble import assemble
from gpm.partition.loading.share import Share, VertexTable
from gpm.partition.tables import allgather_table, gather_table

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
    positions = np.arange(dataset.vertices)
    assert dataset.directory.lookup(positions).to_pylist() == numbered
    assert dataset.vertex_labels(positions).to_pylist() == [vertices[v] for v in numbered]
    assert dataset.label_names == order
    assert dataset.label_slots.tolist() == [
        sum(degrees[v] for v in vertices if vertices[v] == n) for n in order
    ]
    assert (dataset.slots, dataset.max_degree) == (len(arcs), max(degrees.values(), default=0))
    assert (dataset.edges, dataset.directed) == (sum(map(len, arcs.values())) // 2, case.directed)

    for array, dtype in zip((*part.rows, part.addresses), ["i4", "i4", "i4", "i8"], strict=True):
        assert type(array) is np.ndarray and array.dtype == dtype and array.flags.carray
    plain = not case.directed and not any(label for u, w, label in case.edges if u != w)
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
    for seed in range(seeds * comm.size, seeds * (comm.size + 1)):
        case, hub_degree = Case.random(seed), [None, 0, 4][seed % 3]
        with (
            mock.patch.object(CpuBackend, "block", [8, 500][seed % 2]),
            mock.patch.object(ids, "ROUND_IDS", [16, 1000][seed % 2]),
            mock.patch.object(ends, "KEY_BITS", 0 if seed % 7 == 0 else 64),
        ):
            dataset = assemble(case.share(comm, seed), comm, CpuBackend(2), hub_degree=hub_degree)
            check(dataset, case, hub_degree)
        loops = sum(source == target for source, target, _ in case.edges)
        report = dataset.report
        assert (report.edges_read, report.loops_dropped) == (len(case.edges), loops)
        assert report.repeats_merged == len(case.edges) - loops - dataset.edges
        assert report.unlabelled_vertices == list(case.vertices().values()).count(None)
        assert (
            dataset.fingerprint() == assemble(case.share(ALONE, seed + 1), ALONE, CpuBackend(1)).fingerprint()
        )
        if seed % 4 == 0:  # every rank passes the whole graph
            assert (
                dataset.fingerprint() == assemble(case.share(ALONE, seed), comm, CpuBackend(1)).fingerprint()
            )


def test_random_graphs():
    random_graphs(200)


def share_of(comm, sources, targets, **options):
    """Rank 0 has everything."""
    if comm.rank:
        return Share(pa.array([]), pa.array([]))
    return Share(pa.array(sources), pa.array(targets), **options)


def label_file(comm, ids, labels):
    """The rows are dealt out to the ranks."""
    columns = (pa.array(values[comm.rank :: comm.size]) for values in (ids, labels))
    return VertexTable(*columns, origin="labels.csv")


def labels_of(dataset):
    return dict(rows(allgather_table(dataset.tables()[0], dataset.comm)))


def test_labels():
    comm = world()

    def load(labels):
        own = VertexTable(pa.array([4, 1]), pa.array([30, 7]))
        return assemble(
            share_of(comm, [1, 1, 1], [2, 3, 2], vertices=own), comm, CpuBackend(1), labels=labels
        )

    assert labels_of(load(None)) == {1: "7", 2: None, 3: None, 4: "30"}
    assert load(None).label_names == ["7", "30", None]
    assert load(None).report.warnings == ["vertices without a label: 2 of 4"]
    assert labels_of(load("degree")) == {1: "2", 2: "1", 3: "1", 4: "0"}
    assert (load("none").label_names, load("none").report.warnings) == ([None], [])

    ids, names = ["2", "9", "03", "2", "3", "3", str(2**63)], ["a10", "x", "y", "a10", None, "a9", "z"]
    dataset = load(label_file(comm, ids, names))
    assert labels_of(dataset) == {1: None, 2: "a10", 3: "a9", 4: None}
    assert dataset.label_names == ["a9", "a10", None]
    assert dataset.report.unmatched_labels == 3
    assert "labels.csv: labelled ids that are not in the graph were ignored: 3" in dataset.report.warnings[0]
    (warning,) = load(label_file(comm, [8, 9], ["a", "b"])).report.warnings
    assert "none of the 2 labelled ids (such as 8) is in the graph" in warning
    texts = assemble(
        share_of(comm, ["a"], ["7"]), comm, CpuBackend(1), labels=label_file(comm, [7, 8], ["x", "y"])
    )
    assert labels_of(texts) == {"a": None, "7": "x"}


def test_bad_input():
    comm = world()
    for vertex in (1, "one"):
        with pytest.raises(InputError, match=f"labels.csv: vertex {vertex!r} has two labels, 'a' and 'b'"):
            assemble(
                share_of(comm, [vertex], [2]),
                comm,
                CpuBackend(1),
                labels=label_file(comm, [vertex] * 2, ["b", "a"]),
            )
    for share, message in [
        (share_of(comm, [1, None], [2, 3]), "source is missing in row 2"),
        (share_of(comm, [1], [2.5]), "target must be an integer or text, not double"),
        (share_of(comm, [1, 2], [3]), "2 sources for 1 targets"),
        (share_of(comm, [1, 2], [3, 4], edge_labels=pa.array(["x"])), "1 labels for 2 rows"),
    ]:
        with pytest.raises(InputError, match=message):
            assemble(share, comm, CpuBackend(1))


def test_mirror_images_are_no_repeats():
    comm = world()
    for sources, targets, repeats in [([1, 2, 1], [2, 1, 3], 0), ([1, 2, 1, 2, 3, 3], [2, 1, 2, 1, 1, 1], 2)]:
        dataset = assemble(share_of(comm, sources, targets, mirrored=True), comm, CpuBackend(1))
        assert (dataset.edges, dataset.report.repeats_merged, len(dataset.partition.rows.codes)) == (
            2,
            repeats,
            0,
        )


def test_a_hub_is_spread_evenly():
    comm, leaves = world(), np.arange(1, 3001)
    sources, targets = (
        np.r_[leaves * 0, leaves, leaves],
        np.r_[leaves, leaves % 3000 + 1, (leaves + 6) % 3000 + 1],
    )
    dataset = assemble(share_of(comm, sources, targets), comm, CpuBackend(1))
    assert len(dataset.partition.hubs) == (comm.size > 1)
    assert dataset.partition.slots <= 1.02 * 18000 / comm.size


def on_several_ranks():
    random_graphs(10)
    test_a_hub_is_spread_evenly()
    if world().size == 2:
        test_labels()
        test_bad_input()
        test_mirror_images_are_no_repeats()


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_on_several_ranks(ranks):
    on_ranks(ranks, on_several_ranks)


@pytest.mark.parametrize(("spread", "directed"), [(1, False), (2**40 + 1, True)])
def test_threads_on_a_graph_of_many_blocks(spread, directed):
    ends = np.random.default_rng(1).integers(-500, 1500, (2, 400_000)) * spread
    dataset = assemble(Share(*map(pa.array, ends), directed=directed), ALONE, CpuBackend(3))
    canonical = tuple if directed else lambda edge: tuple(sorted(edge))
    found = list(map(canonical, zip(*dataset.tables()[1].to_pydict().values(), strict=True)))
    assert set(found) == {canonical(edge) for edge in ends.T.tolist() if edge[0] != edge[1]}
    assert len(found) == len(set(found)) == dataset.edges


def test_a_label_that_only_loops_have_is_dropped():
    dataset = assemble(
        share_of(ALONE, [1, 1, 2], [1, 2, 3], edge_labels=pa.array(["a", "b", None])), ALONE, CpuBackend(1)
    )
    assert dataset.edge_label_names == ["b"]
    assert sorted(rows(dataset.tables()[1])) == [(1, 2, "b"), (3, 2, None)]


def test_both_slots_of_a_pair_give_its_arcs():
    share = share_of(ALONE, [1, 2, 1], [2, 1, 2], edge_labels=pa.array(["a", "b", "c"]), directed=True)
    dataset = assemble(share, ALONE, CpuBackend(1))
    slots, arcs = dataset.expand_arcs(dataset.partition.rows.codes)
    *ends, labels = dataset.arc_columns([slots, 1 - slots, arcs], dataset.backend)
    table = dataset.ends_table(*map(dataset.directory.lookup, ends), labels)
    assert sorted(zip(slots, rows(table), strict=True)) == [
        (slot, row) for slot in (0, 1) for row in [(1, 2, "a"), (1, 2, "c"), (2, 1, "b")]
    ]


def test_fingerprints_tell_graphs_apart():
    def labelled(*labels):
        return VertexTable(pa.array([1, 2, 3, 4]), pa.array(labels))

    variants = [
        ([1, 3], [2, 4], {}),
        ([1, 2], [3, 4], {}),
        ([1, 3], [2, 5], {}),
        (["1", "3"], ["2", "x"], {}),
        (["1", "3"], ["2", "y"], {}),
        ([1, 3], [2, 4], {"directed": True}),
        ([2, 3], [1, 4], {"directed": True}),
        ([1, 3], [2, 4], {"edge_labels": pa.array(["a", "b"])}),
        ([1, 3], [2, 4], {"edge_labels": pa.array(["b", "a"])}),
        ([1, 3], [2, 4], {"vertices": labelled(*"aabb")}),
        ([1, 3], [2, 4], {"vertices": labelled(*"bbaa")}),
        ([1, 3], [2, 4], {"vertices": labelled(*"aaab")}),
    ]
    prints = {
        assemble(share_of(ALONE, u, w, **more), ALONE, CpuBackend(1)).fingerprint() for u, w, more in variants
    }
    assert len(prints) == len(variants)


def test_long_lookups_come_in_chunks():
    directory = assemble(share_of(ALONE, ["aaaa", "bb"], ["c", "ddd"]), ALONE, CpuBackend(1)).directory
    with mock.patch.object(ids, "CHUNK_BYTES", 8):
        found = directory.lookup(np.arange(12) % 4)
    assert (found.type, found.to_pylist()) == (pa.string(), ["aaaa", "bb", "c", "ddd"] * 3)
    assert found.num_chunks > 1
