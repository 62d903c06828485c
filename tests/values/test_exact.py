"""Decimals, float32, far dates, long lists and windows of floats."""

import datetime
import itertools
import math
import operator
import pickle
import random
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from launch import on_ranks

import gpm
from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.rounding import find_minuends
from gpm.engine.joining import flow
from gpm.engine.joining.extending import Stretch
from gpm.partition.comm import world
from gpm.partition.tables import allgather_table

CHAIN = "(a)-[x]->(b)-[y]->(c)"
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}


def chain(**columns):
    """Edge i leads from i to i + 1. Rank 0 passes them all."""
    rows = len(next(iter(columns.values())))
    table = pa.table({"source": range(rows), "target": range(1, rows + 1), **columns})
    return gpm.Graph.from_dataframe(table[: 0 if world().rank else rows], directed=True, attributes=True)


def starts(graph, condition, **parameters):
    shape = CHAIN if "y." in condition else "(a)-[x]->(b)"
    rows = graph.match(f"{shape} WHERE {condition} RETURN a", parameters=parameters).read_all()
    return sorted(allgather_table(rows, world())["a"].to_pylist())


def check_decimals(folder):
    cents = pa.array(map(Decimal, ["10000.10", "10000.00", "0.30", "0.10"]), pa.decimal128(18, 2))
    big = pa.array([10**18 + 1, 10**18 + 2, 10**37 + 1, 10**37 + 2], pa.decimal128(38, 0))
    chain(cents=cents, big=big, real=[10000.1, 0.0, 0.3, 0.2]).save(f"{folder}/store")
    graph = gpm.load(f"{folder}/store")
    assert graph.edge_attributes == {"cents": cents.type, "big": big.type, "real": pa.float64()}
    for condition, expected in {
        "x.cents - y.cents <= 0.10": [0],
        "x.cents - y.cents < 0.10": [],
        "x.cents = y.cents * 3": [2],
        "x.cents = 0.1 + 0.2": [2],
        "x.cents - y.cents IN [0.1, 0.2]": [0, 2],
        "x.cents > 10000.0999999999999999999": [0],
        "x.cents > 1e-300 AND x.cents < 1e300 AND x.cents < Infinity": [0, 1, 2, 3],
        "x.cents = x.real": [0, 2],
        "x.big = y.big": [],
        "y.big - x.big = 1": [0, 2],
        "x.big + x.cents > y.big": [0],
        "x.big = 1000000000000000001": [0],
        f"x.big IN [{10**37 + 2}, 1.5]": [3],
        "x.big * x.cents > 1e36": [2, 3],
    }.items():
        assert starts(graph, condition) == expected, condition
    assert starts(graph, "x.big = $n", n=Decimal(10**37 + 1)) == starts(graph, "x.cents = $n", n=0.3) == [2]
    rows = graph.match("(a)-[x]->(b) RETURN DISTINCT x.big").read_all()
    assert sorted(allgather_table(rows, world())["x.big"].to_pylist()) == big.to_pylist()
    with pytest.raises(gpm.PatternError, match=r"decimals in .*'big'.* cannot be exact.*--type big=float"):
        starts(graph, "x.big * y.big > 5")
    with pytest.raises(gpm.PatternError, match=r"'big'.* 76 digits"):
        starts(graph, "x.big * x.big * x.big > 5")


def check_far_dates():
    ticks = 1_700_000_000 * 10**9
    ends = [datetime.date.max, datetime.date(2020, 1, 1), datetime.date(1, 1, 1)]
    graph = chain(at=pa.array([ticks + 1, ticks + 2, ticks], pa.timestamp("ns")), until=ends)
    for condition, expected in {
        "x.at < x.until": [0],
        "y.at < x.until": [0],
        "x.at < y.at AND x.until > y.until": [0],
        'x.until - y.at > duration("P1D")': [0],
        'x.at < date("9999-12-31") AND x.at > datetime("2023-11-14T22:13:20")': [0, 1],
        'x.at IN [date("9999-12-31"), datetime("2023-11-14T22:13:20")]': [2],
    }.items():
        assert starts(graph, condition) == expected, condition


def check_exact(folder):
    check_decimals(folder)
    check_far_dates()


@pytest.mark.parametrize("ranks", [1, 3])
def test_decimals_and_times_are_exact(tmp_path, ranks):
    on_ranks(ranks, check_exact, str(tmp_path))


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_a_constant_follows_a_narrow_float(kind):
    graph = chain(score=np.array([0.7, 0.1, 0.8], kind))
    for condition, expected in {
        "x.score >= 0.7": [0, 2],
        "x.score > 0.7": [2],
        "x.score <= 0.1": [1],
        "x.score IN [0.1, 0.7]": [0, 1],
        "x.score * 100 = 70": [0],
        "x.score < 1e300 AND x.score > 1e-300": [0, 1, 2],
    }.items():
        assert starts(graph, condition) == expected, condition


def test_shards_of_different_numbers_keep_their_values(tmp_path):
    shards = {
        "exact": [pa.array([Decimal("0.25")]), pa.array([10**18 + 1])],
        "real": [np.float32([0.7]), [0.1]],
    }
    for shard in (0, 1):
        columns = {name: values[shard] for name, values in shards.items()}
        pq.write_table(pa.table({"source": [shard], "target": [2], **columns}), tmp_path / f"{shard}.parquet")
    edges = gpm.load(tmp_path, attributes=True).to_arrow()[1].to_pydict()
    assert (edges["exact"], edges["real"]) == ([Decimal("0.25"), 10**18 + 1], [0.7, 0.1])


def test_a_long_list_is_one_leaf():
    ids = np.arange(0, 300_000, 3)
    pattern = gpm.Pattern("(a)-[x]->(b) WHERE x.v IN $ids").with_parameters({"ids": ids})
    assert gpm.Pattern(str(pattern)) == pattern == pickle.loads(pickle.dumps(pattern))
    assert gpm.Pattern("(a) WHERE a.v IN [1, 2.0]") != gpm.Pattern("(a) WHERE a.v IN [1.0, 2]")
    assert gpm.Pattern('(a) WHERE a.v IN [1, 2.5, "x"]') == gpm.Pattern("(a) WHERE a.v IN [+1, 25e-1, 'x']")
    graph = chain(v=[0.0, -0.0, 3.0, 4.0, math.nan, 299_997.0], n=[1, 2, 3, 2**60 + 1, None, 6])
    assert (
        starts(graph, "x.v IN $ids", ids=ids) == starts(graph, "x.v IN $ids", ids=ids / 1.0) == [0, 1, 2, 5]
    )
    assert starts(graph, "NOT x.v IN $ids", ids=pa.array(ids)) == [3]
    assert starts(graph, "x.n IN [1.5, 2.0, $near, 6]", near=2**60) == [1, 5]
    assert starts(graph, "x.v + y.v IN $ids", ids=ids) == [0, 1]


def test_the_minuend_is_the_last_float_that_passes():
    rng, edges = random.Random(1), [0.0, 5e-324, 0.1, 0.5, 1.0, 50.0, 2.0**53, 1.7976931348623157e308]
    floats = [*edges, *(rng.random() * 10.0 ** rng.randint(-20, 20) for _ in range(60))]
    floats += [math.nextafter(value, 0) for value in floats]
    subtrahends, limits = np.array(
        list(itertools.product(floats + [-one for one in floats], repeat=2))
    ).T.copy()
    for sign in (1, -1):
        found = np.empty(len(limits))
        CpuBackend(1).launch(find_minuends, len(found), subtrahends, limits, sign, found)
        with np.errstate(over="ignore"):
            assert (sign * (found - subtrahends) <= sign * limits).all()
            assert (sign * (np.nextafter(found, sign * np.inf) - subtrahends) > sign * limits).all()


WINDOWS = {
    "y.t - x.t {} $w": lambda x, y, w: (y - x, w),
    "y.t {} x.t + $w": lambda x, y, w: (y, x + w),
    "$w {} x.t - y.t": lambda x, y, w: (w, x - y),
    "y.t - $w {} x.t + 0.1": lambda x, y, w: (y - w, x + 0.1),
    "$w - x.t {} 0.1 - y.t": lambda x, y, w: (w - x, 0.1 - y),
    "y.t - x.t - $w {} 0": lambda x, y, w: (y - x - w, 0),
}


def star(times, backend="cpu"):
    """Each time is on an edge into the hub, and on one out of it."""
    count = len(times)
    ends = {"source": [*range(1, count + 1), *[0] * count], "target": [*[0] * count, *range(-count, 0)]}
    return gpm.Graph.from_dataframe(
        pa.table({**ends, "t": np.tile(times, 2)}), directed=True, attributes=True, backend=backend
    )


SUBNORMAL = [1e-45, -1e-45, 1e-40, 1.2e-38, 1.3e-38]


def check_windows(kind, far, backend="cpu", every=1):
    times = np.array([*(np.arange(-8, 12) / 10), 0.1 + 0.2, 1e-30, 1e16, 1e16 + 2, *far], kind)
    graph, (x, y) = star(times, backend), np.meshgrid(times, times)
    for (text, sides), (sign, compare), width in list(
        itertools.product(WINDOWS.items(), ORDERS.items(), (0, 0.3))
    )[::every]:
        with np.errstate(all="ignore"):
            passing = compare(*sides(x, y, width))
        # One condition on each end in turn makes the search start there.
        for only, rows in (
            ("", passing),
            (" AND a.id < 12", passing[:, :11]),
            (" AND c.id > -12", passing[-11:]),
        ):
            count = graph.count(f"{CHAIN} WHERE {text.format(sign)}{only}", parameters={"w": width})
            assert count.matches == rows.sum(), (text, sign, width, only)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("far", [[], [math.inf, -math.inf, 3e38, -3e38], SUBNORMAL])
def test_windows_of_floats_round_as_they_are_written(kind, far):
    check_windows(kind, far)


@pytest.mark.parametrize(("kind", "width"), [(np.float64, 5), (np.float32, 5), (np.int64, 5.5)])
def test_a_window_at_a_hub_is_a_slice(monkeypatch, kind, width):
    looked_at = []
    monkeypatch.setattr(flow, "Stretch", lambda *a: looked_at.append(a[-1] - a[-2]) or Stretch(*a))
    graph = star(np.arange(2000).astype(kind))
    for pattern in (
        f"{CHAIN} WHERE x.t < y.t AND y.t - x.t <= {width}",
        f"{CHAIN}, (b)-[z]->(d) WHERE x.t < y.t < z.t AND z.t - x.t <= {width}",
    ):
        looked_at.clear()
        assert 9000 < graph.count(pattern).matches < sum(looked_at) < 50_000
