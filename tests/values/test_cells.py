"""Numbers, times and nulls as people write them: each column is read rightly, or says why it is not."""

import csv
import datetime
import io
import json
import warnings
from decimal import Decimal
from unittest import mock

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from files import save
from launch import on_ranks

import gpm
from gpm import cli
from gpm.io.text import source
from gpm.partition.comm import world
from gpm.partition.tables import allgather_table

TEXT = "text"  # the cells stay as they are
EVE, UTC = datetime.date(2024, 12, 31), datetime.UTC


def at(*clock, day=EVE, zone=None):
    return datetime.datetime.combine(day, datetime.time(*clock), zone)


def day(text):
    return datetime.date.fromisoformat(text)


READ = [
    (["1,234.50", "12.00", "-1,500,000.25"], [1234.5, 12.0, -1500000.25]),
    (["1.234,50", "12,00", "-0,5"], [1234.5, 12.0, -0.5]),
    (["1\xa0234,5", "12 500", "1\u202f000\u202f000"], [1234.5, 12500.0, 1e6]),
    (["1'234.50", "2\u2019000"], [1234.5, 2000.0]),
    (["12,34,567.00", "5"], [1234567.0, 5.0]),
    (["1,234,567", "1,200"], [1234567, 1200]),
    (["1.234.567", "1.200"], [1234567, 1200]),
    (["0.125", "1.200"], [0.125, 1.2]),
    (["$12", "$1,200", "-$5", "$-6", "($7)", "$(8)", "9"], [12, 1200, -5, -6, -7, -8, 9]),
    (["12,50 €", "-1.200,00 €", "3,00- €"], [12.5, -1200.0, -3.0]),
    (["USD 12.50", "1,000.00 USD"], [12.5, 1000.0]),
    (["R$ 1.200,00", "R$ 5,10"], [1200.0, 5.1]),
    (["Fr. 12.50", "Fr. 1'200.00"], [12.5, 1200.0]),
    (["12 kg", "3.5 kg"], [12.0, 3.5]),
    (["(12.00)", "5.00", "7.25-", "\u22121.50"], [-12.0, 5.0, -7.25, -1.5]),
    (["+1200.00", "+3.50"], [1200.0, 3.5]),
    (["+1200", "-300"], [1200, -300]),
    (["\uff11\uff12\uff0e\uff15", " 3 "], [12.5, 3.0]),
    (["1,5e-3", "2,5E+2"], [0.0015, 250.0]),
    (["NA", "12", "n/a", "#N/A", "\\N", "(null)", "-", " "], [None, 12, *[None] * 6]),
    (["NULL", "1,234.50", "None"], [None, 1234.5, None]),
    (["TRUE", "NA", "false"], [True, None, False]),
    (["2024-12-31", "NaT", "NaN"], [EVE, None, None]),
    (["31/12/2024", "2/1/2025", "NA"], [EVE, day("2025-01-02"), None]),
    (["01/02/2025", "12/31/2024"], [day("2025-01-02"), EVE]),
    (["01/01/2025", "02/02/2025"], [day("2025-01-01"), day("2025-02-02")]),
    (["31.12.2024 09:05", "31.12.2024"], [at(9, 5), at(0)]),
    (["31-12-2024", "29-02-2024"], [EVE, day("2024-02-29")]),
    (["2024/12/31 00:20", "2024/12/31 9:05:07.25"], [at(0, 20), at(9, 5, 7, 250000)]),
    (["2024-12-31 9:05", "2024-12-31T10:00:00.1234560"], [at(9, 5), at(10, 0, 0, 123456)]),
    (
        ["12/31/2024 12:05 AM", "12/31/2024, 12:05:01 pm", "12/31/2024 1:00PM"],
        [at(0, 5), at(12, 5, 1), at(13)],
    ),
    (["31 Dec 2024", "1-SEPT-2024", "2nd January 2025"], [EVE, day("2024-09-01"), day("2025-01-02")]),
    (["Dec 31, 2024", "May 1 2024"], [EVE, day("2024-05-01")]),
    (["Tue, 31 Dec 2024 10:00:00 +0130", "31 Dec 2024 09:00 GMT"], [at(8, 30, zone=UTC), at(9, zone=UTC)]),
    (["2024-12-31 09:00:00 UTC", "2024-12-31 9:00-5"], [at(9, zone=UTC), at(14, zone=UTC)]),
    (["2024年12月31日", "9999年12月31日"], [EVE, datetime.date.max]),
    (["20241231T090500", "20241231T100000"], [at(9, 5), at(10)]),
    (["NA", "DE", "US"], TEXT),
    (["NA", "NA"], TEXT),
    (["A12", "A13"], TEXT),
    (["5m", "7m"], TEXT),
    (["1.2.10", "1.3.11"], TEXT),
    (["10-20-30", "11-12-13"], TEXT),
    (["192.168.100.200", "192.168.100.201"], TEXT),
    (["10.168.100.200", "192.168.100.201"], TEXT),
    (["1 200", "+44"], TEXT),
    (["612 345 678", "1 200"], [612345678, 1200]),
    (["31DEC2024", "01JAN2025"], [EVE, day("2025-01-01")]),
    (["31. 12. 2024", "1. 1. 2025"], [EVE, day("2025-01-01")]),
    (["612 345 678", "698 765 432"], TEXT),
    (["+44", "+1"], TEXT),
    (["007", "012"], TEXT),
]
# The cells, and what the error of a query that orders them must name.
REFUSED = [
    (["1500", "see note", "12"], ["'see note'", "--null 'see note'"]),
    (["withheld", "withheld", "12"], ["'withheld'", "--null"]),
    (["10\xb2", "5"], ["'10\xb2'", "--null"]),
    (["1,200", "950"], ["'1,200'", "--decimal"]),
    (["$5.00", "$6.00", "€7.00"], ["'€7.00'", "--type"]),
    (["1,5", "2,5", "2.25"], ["'2.25'", "--type"]),
    (["12%", "7.5%"], ["'12%'", "--type v=decimal"]),
    (["1", "9" * 20], ["9" * 20, "--type v=decimal"]),
    (["03/02/2024", "01/04/2024"], ["'03/02/2024'", "--type v=%d/%m/%Y", "--type v=%m/%d/%Y"]),
    (["31/12/2024", "30/12/2024", "12/31/2024"], ["'12/31/2024'", "--type"]),
    (["30/01/2024", "31/01/2024", "31/02/2024"], ["'31/02/2024'", "--null"]),
    (["2024-12-31 10:00Z", "2024-12-31 11:00Z", "2024-12-31 10:00"], ["'2024-12-31 10:00'", "--type"]),
    (["2024-12-31 10:00:00.123456789"] * 2 + ["9999-12-31"], ["'9999-12-31'", "--null 9999-12-31"]),
]
GUESSED = [
    (["1.200", "950", "12.500"], [1.2, 950.0, 12.5], "'1.200'.*--decimal"),
    (["03.02.2024", "01.04.2024"], [day("2024-02-03"), day("2024-04-01")], "'03.02.2024'.*--type v=%d.%m.%Y"),
    (["12/31/24", "1/2/70"], [EVE, day("1970-01-02")], "--type v=%m/%d/%y"),
    (["1.5", "1234567890123456.78"], [1.5, 1234567890123456.78], "'1234567890123456.78'.*--type v=decimal"),
]
DECLARED = [
    (["1.200", "950"], {"decimal": ","}, [1200, 950]),
    (["1,200", "950"], {"decimal": ","}, [1.2, 950.0]),
    (["1,200", "950"], {"decimal": "."}, [1200, 950]),
    (["1.25", "1.2001"], {"decimal": ","}, [1.25, 1.2001]),
    (["-999.00", "5.5", "-999"], {"nulls": [-999]}, [None, 5.5, None]),
    (["-999.00", "5.5"], {"nulls": [-999], "types": {"v": "decimal"}}, [None, Decimal("5.5")]),
    (["-999", "5", "NA"], {"nulls": [-999]}, [None, 5, None]),
    (["NA", "x", "gone"], {"nulls": ["gone"]}, ["NA", "x", None]),
    (["1.50", "NA"], {"types": {"v": "text"}}, ["1.50", "NA"]),
    (["007", "3.0", "1,234,567", "NA"], {"types": {"V": int}}, [7, 3, 1234567, None]),
    (["12%", "7.5 %"], {"types": {"v": "float"}}, [12.0, 7.5]),
    (
        ["($1,000.10)", "1.5e3", "0.125", "5"],
        {"types": {"v": "decimal"}},
        [Decimal("-1000.1"), 1500, Decimal("0.125"), 5],
    ),
    (["1", "9" * 50], {"types": {"v": Decimal}}, [Decimal(1), Decimal("9" * 50)]),
    (["", ""], {"types": {"v": "decimal"}}, [None, None]),
    (["Y", "no", "1"], {"types": {"v": "bool"}}, [True, False, True]),
    (["20241231", "20250102"], {"types": {"v": "%Y%m%d"}}, [EVE, day("2025-01-02")]),
    (["03/02/2024 10:00"], {"types": {"v": "%m/%d/%Y"}}, [at(10, day=day("2024-03-02"))]),
    (["31|12|24 09h05 PM"], {"types": {"v": "%d|%m|%y %Ih%M %p"}}, [at(21, 5)]),
]


def table_text(cells, delimiter=","):
    text = io.StringIO()
    rows = [("source", "target", "v"), *((row, row + 1, cell) for row, cell in enumerate(cells))]
    csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue()


def loaded(folder, cells, delimiter=",", **hints):
    path = save(folder, "t.csv", table_text(cells, delimiter).encode())
    return gpm.load(path, directed=True, attributes=True, **hints)


def values_of(graph):
    return allgather_table(graph.to_arrow()[1], world())["v"].to_pylist()


def sources(graph, condition, **options):
    rows = graph.match(f"(a)-[x]->(b) WHERE {condition} RETURN a", **options).read_all()
    return sorted(allgather_table(rows, world())["a"].to_pylist())


def check_read(folder, cells, expected, times=1, **hints):
    """With `times`, the last cell is far from the first, in another block and on another rank."""
    expected = cells if expected is TEXT else expected
    graph = loaded(folder, cells[:-1] * times + cells[-1:], **hints)
    found = values_of(graph)
    assert found == expected[:-1] * times + expected[-1:], cells
    assert hints or list(map(type, found[-len(cells) :])) == list(map(type, expected)), cells
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if found[-1] is not None:
            assert len(found) - 1 in sources(graph, "x.v = $cell", parameters={"cell": cells[-1]}), cells


def check_refused(folder, cells, named, times=1):
    graph = loaded(folder, cells[:-1] * times + cells[-1:])
    assert values_of(graph)[-len(cells) :] == cells
    for condition in ("x.v > 5", 'x.v < date("2024-01-01")', "x.v < y.v"):
        with pytest.raises(gpm.PatternError) as raised:
            graph.count(f"(a)-[x]->(b)-[y]->(c) WHERE {condition}")
        assert all(part in str(raised.value) for part in named), raised.value


@pytest.mark.parametrize(("cells", "expected"), READ, ids=lambda value: ascii(value)[:30])
def test_what_has_one_meaning_is_read(tmp_path, cells, expected):
    check_read(tmp_path, cells, expected)


@pytest.mark.parametrize(("cells", "named"), REFUSED, ids=lambda value: ascii(value)[:30])
def test_the_query_names_the_cell_and_the_flag(tmp_path, cells, named):
    check_refused(tmp_path, cells, named)


@pytest.mark.parametrize(("cells", "hints", "expected"), DECLARED, ids=lambda value: ascii(value)[:30])
def test_the_users_word_settles_it(tmp_path, cells, hints, expected):
    check_read(tmp_path, cells, expected, **hints)


def check_long_columns(folder):
    with mock.patch.object(source, "BLOCK_BYTES", 700):
        for cells, expected in READ:
            check_read(folder, cells, expected, times=90)
        for cells, hints, expected in DECLARED:
            check_read(folder, cells, expected, times=90, **hints)
        for cells, named in REFUSED:
            check_refused(folder, cells, named, times=90)
        cells = ["1.50"] * 300 + ["x1"] + ["2"] * 50
        with pytest.raises(gpm.InputError, match=r"t\.csv, line 302: column 'v' .* decimal.* 'x1'"):
            loaded(folder, cells, types={"v": "decimal"})


@pytest.mark.parametrize("ranks", [1, 3])
def test_one_late_cell_decides_for_all(tmp_path, ranks):
    on_ranks(ranks, check_long_columns, str(tmp_path))


@pytest.mark.parametrize(("cells", "expected", "warning"), GUESSED, ids=lambda value: ascii(value)[:30])
def test_a_guess_is_told_to_the_query_that_uses_it(tmp_path, cells, expected, warning):
    graph = loaded(tmp_path, cells)
    graph.save(tmp_path / "store")
    for one in (graph, gpm.load(tmp_path / "store")):
        assert values_of(one) == expected
        with pytest.warns(gpm.GpmWarning, match=warning) as caught:
            one.count("(a)-[x]->(b)-[y]->(c) WHERE x.v < y.v AND x.v IS NOT NULL")
        assert len(caught) == 1
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            one.count("(a)-[x]->(b) RETURN x")


def test_neither_a_cell_nor_a_type_turns_the_decimal_mark_in_silence(tmp_path):
    graph = loaded(tmp_path, ["1.25", "1.200"], decimal=",")
    assert values_of(graph) == [1.25, 1.2]
    with pytest.warns(gpm.GpmWarning, match="'1.200' has another value"):
        sources(graph, "x.v > 1")
    for cells, mark, kind in (
        (["1.234"], None, int),
        (["1.234"], ".", int),
        (["1.50", "1.200"], ",", Decimal),
    ):
        with pytest.raises(gpm.InputError, match=f"'{cells[-1]}' has another value"):
            loaded(tmp_path, cells, decimal=mark, types={"v": kind})


@pytest.mark.parametrize(
    "cells", [["31.12.23", "01.01.24"], ["9%", "10%"], ["9:05", "10:00"], ["9 CR", "10 DR"]]
)
def test_figures_that_stay_text_are_not_ordered_in_silence(tmp_path, cells):
    with pytest.warns(gpm.GpmWarning, match="column 'v' is text"):
        sources(loaded(tmp_path, cells), f"x.v > {cells[0]!r}")


def test_json_keeps_the_digits_of_a_declared_decimal(tmp_path):
    links = '[{"source": 0, "target": 1, "v": 1234567890123456.78, "w": 0.5}]'
    path = save(tmp_path, "g.json", f'{{"nodes": [{{"id": 0}}, {{"id": 1}}], "links": {links}}}')
    edges = gpm.load(path, attributes=True, types={"v": "decimal"}).to_arrow()[1].to_pylist()
    assert [(edge["v"], edge["w"]) for edge in edges] == [(Decimal("1234567890123456.78"), 0.5)]


def test_text_that_may_be_values_is_not_compared_in_silence(tmp_path):
    with pytest.raises(gpm.PatternError, match="--decimal"):
        sources(loaded(tmp_path, ["1.200", "950"], ";"), 'x.v > "1000"')
    with pytest.warns(gpm.GpmWarning, match="'see note'"):
        assert sources(loaded(tmp_path, ["12.5", "12.50", "see note"]), 'x.v = "12.5"') == [0]
    frame = pd.DataFrame({"source": [0, 1], "target": [1, 2], "v": ["31/12/2024", "02/01/2025"]})
    with pytest.warns(gpm.GpmWarning, match="--type v=%d/%m/%Y"):
        sources(gpm.Graph.from_dataframe(frame, directed=True, attributes=True), 'x.v > "01/01/2025"')
    graph = gpm.Graph.from_dataframe(frame, directed=True, attributes=True, types={"v": "%d/%m/%Y"})
    assert sources(graph, 'x.v > "01/01/2025"') == [1]


def test_literals_are_read_as_the_cells_are(tmp_path):
    graph = loaded(tmp_path, ["1.234,50 €", "12,00 €", "NA", "gone"], nulls="gone")
    assert sources(graph, 'x.v > "1.000"') == sources(graph, '"1234,5 €" = x.v') == [0]
    assert sources(graph, 'x.v IN ["12", "NA"]') == [1, 2, 3]
    assert (sources(graph, 'x.v <> "NA"'), sources(graph, 'x.v = "gone"')) == ([0, 1], [2, 3])
    with pytest.raises(gpm.PatternError, match=r"'much' is not a number.*--type v=text"):
        sources(graph, 'x.v = "much"')
    graph = loaded(tmp_path, ["31/12/2024", "02/01/2025"])
    assert sources(graph, 'x.v < "01/01/2025 10:00"') == sources(graph, 'x.v <= "2025-01-01"') == [0]


@pytest.mark.parametrize("cell", ["", "NA"])
def test_a_column_without_values_fits_any_condition_and_passes_none(tmp_path, cell):
    graph = loaded(tmp_path, [cell] * 3)
    for condition in (
        "x.v > 1",
        "x.v",
        "NOT x.v + 1 = 2",
        'x.v < date("2024-01-01")',
        'x.v = "a"',
        "x.v IN [1]",
    ):
        assert sources(graph, condition) == []
    assert sources(graph, "x.v IS NULL") == [0, 1, 2]
    for condition, matches in ("x.v < y.v", 0), ("x.v = y.v", 0), ("a.id = 1 OR x.v - y.v > 1", 1):
        assert graph.count(f"(a)-[x]->(b)-[y]->(c) WHERE {condition}").matches == matches


def test_typed_sources_take_declarations_too(tmp_path):
    ends = {"source": [0, 1], "target": [1, 2]}
    pq.write_table(pa.table({**ends, "v": [0.1, float("nan")], "w": ["1,5", "x"]}), tmp_path / "t.parquet")
    graph = gpm.load(tmp_path / "t.parquet", attributes=True, types={"v": "decimal"}, decimal=",")
    assert values_of(graph) == [Decimal("0.1"), None]
    with pytest.raises(gpm.InputError, match=r"t\.parquet, row 1: column 'w' .*'x'.*--null x"):
        gpm.load(tmp_path / "t.parquet", attributes=True, types={"w": "float"})
    book = openpyxl.Workbook()
    for row in (["source", "target", "v"], [0, 1, 1.234], [1, 2, 950]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert values_of(gpm.load(tmp_path / "t.xlsx", attributes=True, decimal=",")) == [1.234, 950]


@pytest.mark.parametrize(
    ("hints", "message"),
    [
        ({"types": {"w": "int"}}, "names 'w', which is no attribute"),
        ({"types": {"v": "money"}}, "a type is int, float"),
        ({"types": {"v": "%d/%m"}}, "needs a year"),
        ({"types": {"v": "%Y %Q"}}, "no %Q"),
        ({"types": {"v": "int"}}, "line 3: .*'2.5'"),
        ({"types": {"v": "%Y"}}, "line 2: .*'1'"),
        ({"types": ["v"]}, "types must map"),
        ({"decimal": ";"}, "decimal mark"),
        ({"nulls": [None]}, "list of words"),
    ],
)
def test_bad_declarations(tmp_path, hints, message):
    with pytest.raises(gpm.InputError, match=message):
        loaded(tmp_path, ["1", "2.5"], **hints)


def test_the_shared_cases(data, tmp_path, capsys):
    listed = data.parent / "cases" / "values.json"
    if not listed.is_file():
        pytest.skip("no cases beside GPM_DATA")
    for case in json.loads(listed.read_text()):
        path = save(tmp_path, case["file"], case["text"])
        status = cli.run(["match", str(path), case["pattern"], "--directed", "-q", *case["args"]])
        printed = capsys.readouterr()
        if "says" in case:
            assert case["says"] in printed.err, case["id"]
        else:
            assert (status, sorted(list(csv.reader(io.StringIO(printed.out)))[1:])) == (0, case["rows"]), (
                case["id"]
            )
