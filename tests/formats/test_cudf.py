"""The cuDF route gives what the host route gives. A stand-in plays cuDF, and NumPy the device's arrays."""

import datetime
import decimal
import gzip
import random
import sys
import warnings
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cudf_stand_in import stand_in
from files import parquet, save
from launch import on_ranks
from test_read import BAD, GOOD

import gpm
from gpm.api import placement
from gpm.api.graph import engine_of
from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.io.tables import device_text
from gpm.partition.arrays.vectors import Vector
from gpm.partition.comm import world
from gpm.partition.tables import allgather_table

ROWS = 200


class OnDevice(CpuBackend):
    on_device = True


def loaded(path, cudf, **options):
    """With `cudf`, as if on a GPU."""
    chosen = (CpuBackend if cudf is None else OnDevice)(1)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setitem(sys.modules, "cudf", cudf)
        patch.setattr(placement, "choose_backend", lambda *arguments: chosen)
        return gpm.load(path, **options)


def by_host(graph):
    return [note for note in graph.report.notes if note.startswith("the host read")]


def outcome(path, cudf, **options):
    """All that a user could see of the graph."""
    try:
        graph = loaded(path, cudf, **options)
    except gpm.InputError as error:
        return str(error)
    tables = [allgather_table(table, world()) for table in graph.to_arrow()]
    report = vars(graph.report) | {"notes": [one for one in graph.report.notes if one not in by_host(graph)]}
    kept = engine_of(graph).dataset.attributes
    return [(table.schema, repr(table.to_pydict())) for table in tables], report, kept and kept.readings


def on_device(graph):
    return {
        name
        for name, column in engine_of(graph).dataset.attributes.edge_columns.items()
        if type(column) is Vector
    }


def cells(rng):
    """By column, a maker of its cells."""

    def day():
        return datetime.date(1, 1, 1) + datetime.timedelta(rng.randrange(3_000_000))

    return {
        "whole": lambda: rng.choice([rng.randrange(-99, 99), rng.randrange(-(2**63), 2**63)]),
        "cents": lambda: f"{rng.uniform(-1e6, 1e6):.2f}",
        "floats": lambda: rng.choice(
            ["-0.0", "7", "-0.5", f"{rng.random():.14f}", f"{rng.uniform(0, 1e11):.3f}"]
        ),
        "long": lambda: repr(rng.random() * 1000),
        "open": lambda: rng.choice(["1.200", "950"]),
        "marked": lambda: f"${rng.randrange(10**6)}.50",
        "codes": lambda: f"{rng.randrange(20):03}",
        "huge": lambda: rng.randrange(2**64),
        "dates": day,
        "days": lambda: f"{datetime.date(2024, 12, rng.randrange(1, 32)):%d/%m/%Y}",
        "times": lambda: f"{day()} 23:59:{rng.randrange(60):02}",
        "zoned": lambda: f"{day()}T01:02:03.{rng.randrange(1000):03}Z",
        "invalid": lambda: f"2023-02-{rng.randrange(20, 31)}",
        "truths": lambda: rng.choice(["true", "False"]),
        "words": lambda: rng.choice(["card", "NA", '"wire"', "São Paulo", '""']),
        "gaps": lambda: rng.choice(["12.5", "NA", "3"]),
        "blank": lambda: "",
    }


def check_tables(folder, seed):
    rng, path = random.Random(seed), f"{folder}/{seed}.csv"
    makers, ids = cells(rng), rng.choice([str, "v{}".format, '"v {}"'.format])
    empty = rng.choice([0, 0.1])
    rows = [
        [
            *(ids(rng.randrange(30)) for _ in range(2)),
            *("" if rng.random() < empty else make() for make in makers.values()),
        ]
        for _ in range(ROWS)
    ]
    if world().rank == 0:
        delimiter = rng.choice([",", ",", "\t"])
        with open(path, "w", newline=rng.choice(["\n", "\r\n"])) as file:
            file.writelines(
                delimiter.join(map(str, row)) + "\n" for row in [["source", "target", *makers], *rows]
            )
    world().barrier()
    options, cudf = {"attributes": True, "directed": seed % 2 == 0}, stand_in()
    with mock.patch.object(device_text, "EXTENT_BYTES", [1 << 20, 9000][seed // 2 % 2]):
        assert outcome(path, cudf, **options) == outcome(path, None, **options), seed
        graph = loaded(path, cudf, **options)
    assert on_device(graph) == makers.keys() and not by_host(graph)


def check_parquet(folder):
    rng, path = random.Random(1), f"{folder}/edges.parquet"

    def column(kind, values):
        return pa.array([rng.choice([*values, None]) for _ in range(ROWS)], kind)

    moment = datetime.datetime(1969, 12, 31, 23, 59, 58)
    kept = {
        "narrow": column(pa.int16(), [-3, 7]),
        "single": column(pa.float32(), [0.7, float("nan")]),
        "truth": column(pa.bool_(), [True, False]),
        "day": column(pa.date32(), [moment.date(), datetime.date.max]),
        "time": column(pa.timestamp("ms", "Europe/Paris"), [moment]),
        "text": column(pa.string(), ["a", ""]).dictionary_encode(),
    }
    others = {
        "money": column(pa.decimal128(9, 2), [decimal.Decimal("0.10")]),
        "wide": column(pa.uint64(), [2**63]),
    }
    ends = {name: [rng.randrange(30) for _ in range(ROWS)] for name in ("source", "target")}
    if world().rank == 0:
        table = pa.table({**ends, "type": column(pa.string(), ["p", "q", ""]), **kept, **others})
        pq.write_table(table, path, row_group_size=70, write_page_checksum=True, data_page_size=100)
    world().barrier()
    options = {"attributes": True, "columns": "source,target,type"}
    assert outcome(path, stand_in(), **options) == outcome(path, None, **options)
    graph = loaded(path, stand_in(), **options)
    assert on_device(graph) == kept.keys() and not by_host(graph)


def check_typed_columns(folder):
    for seed in range(8):
        check_tables(folder, seed)
    check_parquet(folder)


@pytest.mark.parametrize("ranks", [1, 3])
def test_attributes_get_the_hosts_types_and_stay_on_the_device(tmp_path, ranks):
    on_ranks(ranks, check_typed_columns, str(tmp_path))


@pytest.mark.parametrize(
    "content",
    [
        "source,target\r\n1,2\r\n2,3",
        "# comment\n1\t2\n2\t3\n\n",
        "1,2\n2,3",
        "\ufeffsource,target\n1,2\n2,3",
        "\n1 2\n2 3\n",
        "from,to\nÅsa,Zoë\nZoë,Bo\n",
        gzip.compress(b"source,target\n1,2\n2,3\n"),
        "from;to;type\n007;NA;a b\n7;null;c\n",
        parquet(target=["07", "7"], source=[1, 2]),
    ],
)
def test_plain_tables_are_parsed_by_cudf(tmp_path, content):
    path, cudf = save(tmp_path, "a", content), stand_in()
    assert outcome(path, cudf) == outcome(path, None)
    assert cudf.rows == 2 and not by_host(loaded(path, cudf))


def test_every_file_gives_the_hosts_result_or_error(tmp_path):
    cudf, rows = stand_in(), ("1,2,a\n3,4,b,c\n5,6\n", "1,2,a\n3,4,b,\n5,6\n", '1,2,"a\n3,4,b"\n', "1,2, a\n")
    rows += "a,b\u00a0,c\nb,c,d\n", "a,b,c\n\ufeffa,c,\u00a0c\n"
    ragged = [("a.csv", f"source,target,note\n{some}", "", {"attributes": True}) for some in rows]
    for name, content, _, *rest in [*GOOD, *BAD, *ragged]:
        path, options = save(tmp_path, name, content), rest[0] if rest else {}
        assert outcome(path, cudf, **options) == outcome(path, None, **options), content
    assert cudf.rows > 100


def test_a_failure_of_cudf_is_noted_and_the_host_takes_over(tmp_path):
    cudf = stand_in()
    cudf.read_csv = cudf.read_parquet = mock.Mock(side_effect=MemoryError("std::bad_alloc\nat line 7"))
    for content in ("1,2\n", parquet(a=[1], b=[2])):
        graph = loaded(save(tmp_path, "a", content), cudf)
        assert graph.num_edges == 1
        assert by_host(graph) == ["the host read some rows, as cuDF failed (MemoryError: std::bad_alloc)"]


@pytest.mark.parametrize("dictionary", [False, True])
def test_a_damaged_page_is_refused_though_cudf_would_read_it(tmp_path, dictionary):
    path, table = tmp_path / "a.parquet", pa.table({"source": range(1000), "target": range(7000, 8000)})
    layout = {"compression": "none", "use_dictionary": dictionary, "write_statistics": False}
    pq.write_table(table, path, write_page_checksum=True, data_page_size=800, write_batch_size=100, **layout)
    assert not by_host(loaded(path, stand_in()))
    path.write_bytes(path.read_bytes().replace((7950).to_bytes(8, "little"), (5).to_bytes(8, "little")))
    assert 5 in stand_in().read_parquet(path, ["target"], [0], False)["target"].to_arrow().to_pylist()
    with pytest.raises(gpm.InputError, match="damaged"):
        loaded(path, stand_in())


def test_the_columns_of_a_frame_stay_on_the_device():
    accounts, transfers = gpm.generate_transfers(500)
    cudf, graphs = stand_in(), []
    for backend, frame in ((OnDevice(1), cudf.DataFrame), (CpuBackend(1), pa.table)):
        with mock.patch.object(placement, "choose_backend", return_value=backend):
            options = {"directed": True, "nodes": frame(accounts), "attributes": True}
            graphs.append(gpm.Graph.from_dataframe(frame(transfers), "source", "target", **options))
    assert graphs[0].to_arrow() == graphs[1].to_arrow()
    assert on_device(graphs[0]) == {"time", "amount", "channel", "number"}
