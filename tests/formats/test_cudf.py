"""The cuDF route gives what the host route gives. A stand-in built on pandas plays cuDF."""

import sys
import types

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from files import parquet, save
from test_read import BACKEND, BAD, GOOD, edges_of

from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.errors import InputError
from gpm.io.shards import read_graph
from gpm.io.tables import device
from gpm.partition.comm import ALONE


class OnDevice(CpuBackend):
    on_device = True


@pytest.fixture
def cudf(monkeypatch):
    """Takes only the arguments that cuDF documents, and records the tables that it hands back."""
    module = types.ModuleType("cudf")
    module.tables = []

    def frame(table):
        def to_arrow(preserve_index=None):
            module.tables.append(table)
            return table

        return types.SimpleNamespace(to_arrow=to_arrow)

    def read_csv(buffer, sep=",", header="infer", names=None, dtype=None, na_filter=True):
        found = pd.read_csv(buffer, sep=sep, header=header, names=names, dtype=dtype, na_filter=na_filter)
        return frame(pa.Table.from_pandas(found, preserve_index=False))

    def read_parquet(path, columns=None, row_groups=None, use_pandas_metadata=True):
        return frame(pq.ParquetFile(path).read_row_groups(row_groups, columns))

    module.read_csv, module.read_parquet = read_csv, read_parquet
    monkeypatch.setitem(sys.modules, "cudf", module)
    device._cudf.cache_clear()
    yield module
    device._cudf.cache_clear()


def outcome(path, backend, options):
    try:
        share = read_graph(path, ALONE, backend, **options)
    except InputError as error:
        return str(error)
    return edges_of(share), pa.types.is_integer(share.sources.type), share.directed, share.notes


@pytest.mark.parametrize(
    "content",
    [
        "source,target\r\n1,2\r\n2,3",
        "from;to;type\n007;NA;a b\n7;null;c\n",
        parquet(target=["07", "7", "x"], source=[1, 2, 3]),
    ],
)
def test_plain_tables_are_parsed_by_cudf(tmp_path, cudf, content):
    path = save(tmp_path, "a", content)
    expected = outcome(path, BACKEND, {})
    assert not cudf.tables
    assert outcome(path, OnDevice(1), {}) == expected
    assert sum(map(len, cudf.tables)) == len(expected[0])


def test_every_file_gives_the_hosts_result_or_error(tmp_path, cudf):
    ragged = ("a.csv", "source,target\n1,2\n3,4,5\n6\n", "")
    for name, content, _, *rest in [*GOOD, *BAD, ragged]:
        path, options = save(tmp_path, name, content), rest[0] if rest else {}
        assert outcome(path, OnDevice(1), options) == outcome(path, BACKEND, options), content
    assert cudf.tables


def test_the_host_takes_over_when_cudf_fails(tmp_path, cudf):
    def fail(*arguments, **options):
        raise MemoryError

    cudf.read_csv = cudf.read_parquet = fail
    for content in ("1,2\n", parquet(a=[1], b=[2])):
        assert outcome(save(tmp_path, "a", content), OnDevice(1), {})[0] == [("1", "2")]
