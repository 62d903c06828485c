"""Plays cuDF, on Arrow. It has only the calls that gpm makes, with the arguments and quirks of cuDF 26.10."""

import types

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

TEXT = pa.large_string()


def _strftime(values, format):
    digits = next((int(digit) for digit in "36" if f"%{digit}f" in format), 0)
    exact = values.cast(pa.timestamp({0: "s", 3: "ms", 6: "us"}[digits]), safe=False)
    return pc.strftime(exact, format.replace(f".%{digits}f", "")).cast(TEXT)


def _times_or_null(cells):
    try:
        return cells.cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        if len(cells) == 1:
            return pa.nulls(1, pa.timestamp("us"))
        return pa.concat_arrays(
            [_times_or_null(cells[: len(cells) // 2]), _times_or_null(cells[len(cells) // 2 :])]
        )


def _integers(cells):
    """cuDF takes signs and leading zeros, and wraps around."""
    try:
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return pa.array(
            [cell and (int(cell) + 2**63) % 2**64 - 2**63 for cell in cells.to_pylist()], pa.int64()
        )


def _split(data, sep, names):
    """cuDF skips blank lines, drops spare fields and makes missing ones null."""
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=sep, quote_char=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT)),
        )
    except pa.ArrowInvalid:
        rows = [line.split(sep) + [None] * len(names) for line in data.decode().split("\n") if line]
        return pa.table({name: pa.array([row[i] for row in rows], TEXT) for i, name in enumerate(names)})


def _rows_in(path, offset, size):
    """Those that begin after the range's first line feed, or at the file's start, and up to its end."""
    with open(path, "rb") as file:
        file.seek(offset)
        data = file.read(size) + file.readline()
    return data.partition(b"\n")[2] if offset else data


def stand_in(to_device=np.array, timed=lambda function: function):
    """The module. `timed` wraps all that cuDF would do on the device."""
    module = types.ModuleType("cudf")
    module.rows = 0  # that it has read

    def giving_series(function):
        @timed
        def call(self, *arguments, **options):
            arguments = (one.values if isinstance(one, Series) else one for one in arguments)
            return Series(function(self.values, *arguments, **options))

        return call

    def value_of(function):
        return timed(lambda self: function(self.values).as_py())

    def cast(values, kind):
        if kind == "int64" and values.type == TEXT:
            return _integers(values)
        return values.cast(TEXT if kind == "str" else pa.from_numpy_dtype(np.dtype(kind)))

    class Accessor:
        def __init__(self, values):
            self.values = values

    class Strings(Accessor):
        byte_count, len = giving_series(pc.binary_length), giving_series(pc.utf8_length)
        find, strip = giving_series(pc.find_substring), giving_series(pc.utf8_trim)
        slice, endswith = giving_series(pc.utf8_slice_codeunits), giving_series(pc.ends_with)
        match = giving_series(lambda values, pat: pc.match_substring_regex(values, f"^(?:{pat})"))
        isinteger = giving_series(lambda values: pc.match_substring_regex(values, "^[-+]?[0-9]+$"))
        istimestamp = giving_series(lambda values, format: _times_or_null(values).is_valid())
        replace = giving_series(lambda values, pat, repl, regex: pc.replace_substring(values, pat, repl))
        startswith = giving_series(lambda values, pat: pc.or_(*(pc.starts_with(values, one) for one in pat)))

    class Times(Accessor):
        strftime = giving_series(_strftime)

    class Rows(Accessor):
        __getitem__ = giving_series(lambda values, rows: values[rows])

    class Series:
        def __init__(self, values):
            values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
            if pa.types.is_dictionary(values.type) or values.type == pa.string():
                values = values.cast(TEXT)
            elif values.type == pa.date32() or getattr(values.type, "tz", None):  # it has neither
                values = values.cast(pa.timestamp(getattr(values.type, "unit", "s")))
            self.values, self.dtype, self.null_count = values, values.type, values.null_count
            self.str, self.dt, self.iloc = Strings(values), Times(values), Rows(values)

        def __len__(self):
            return len(self.values)

        __eq__, __le__, __or__ = map(giving_series, (pc.equal, pc.less_equal, pc.or_kleene))
        isna, notna, dropna = map(giving_series, (pc.is_null, pc.is_valid, pc.drop_null))
        fillna, astype = giving_series(pc.fill_null), giving_series(cast)
        mask = giving_series(lambda values, cond: pc.if_else(cond, None, values))
        all, any, sum, min = map(value_of, (pc.all, pc.any, pc.sum, pc.min))

        def to_arrow(self):
            return self.values

        @timed
        def to_cupy(self):
            if self.null_count:
                raise ValueError("Column must have no nulls.")
            return to_device(self.values.to_numpy(zero_copy_only=False))

        @timed
        def factorize(self):
            encoded = self.values.dictionary_encode()
            return to_device(encoded.indices.fill_null(-1).to_numpy()), Series(encoded.dictionary)

    class DataFrame:
        def __init__(self, table):
            self.table, self.columns = table, table.column_names

        def __len__(self):
            return len(self.table)

        @timed
        def __getitem__(self, name):
            return Series(self.table[name])

    def read(table):
        module.rows += len(table)
        return DataFrame(table)

    @timed
    def read_csv(source, sep, header, names, dtype, na_filter, quoting, byte_range=None, compression="infer"):
        assert (header, na_filter, quoting, set(dtype.values())) == (None, False, 3, {"str"})
        assert byte_range is None or compression is None
        return read(_split(_rows_in(source, *byte_range) if byte_range else source.getvalue(), sep, names))

    @timed
    def read_parquet(path, columns, row_groups, use_pandas_metadata):
        return read(
            pq.ParquetFile(path, page_checksum_verification=False).read_row_groups(row_groups, columns)
        )

    @timed
    def to_datetime(cells, format):
        return Series(cells.values.cast(pa.timestamp("us")))

    module.read_csv, module.read_parquet, module.to_datetime = read_csv, read_parquet, to_datetime
    module.Series, module.DataFrame = Series, DataFrame
    return module
