"""DuckDB and Kuzu on the generated transfers. `main` runs one query, in a process that can be stopped.

A folder holds accounts.parquet and transfers.parquet, and gets Kuzu's database and the last answer.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from benchlib.timing import Timing, best_of

MEMORY = 8 << 30  # bytes, for each database's own limit
LOADED, ANSWER = "loaded", "answer.parquet"
OUT_OF_MEMORY = ("Out of Memory", "buffer pool is full", "bad_alloc")

Ask = Callable[[str], pa.Table]


def write_tables(folder: Path, accounts: pa.Table, transfers: pa.Table) -> None:
    pq.write_table(accounts, folder / "accounts.parquet")
    pq.write_table(transfers, folder / "transfers.parquet", coerce_timestamps="us")


def open_duckdb(folder: Path, threads: int) -> Ask:
    import duckdb

    settings = {"memory_limit": f"{MEMORY}B", "temp_directory": str(folder / "spilled")}
    database = duckdb.connect(config={"threads": threads, "preserve_insertion_order": False, **settings})
    database.execute("SET enable_progress_bar = false")
    for name in ("accounts", "transfers"):
        database.execute(f"CREATE TABLE {name} AS FROM read_parquet(?)", [str(folder / f"{name}.parquet")])
    return lambda sql: pa.table(database.sql(sql))


def _fill_kuzu(connection: Any, folder: Path) -> None:
    of_accounts = "label STRING, name STRING, country STRING, flagged BOOL"
    of_transfers = "time TIMESTAMP, amount DOUBLE, channel STRING, number INT64"
    connection.execute(f"CREATE NODE TABLE Account(id INT64 PRIMARY KEY, {of_accounts})")
    connection.execute(f"CREATE REL TABLE Transfer(FROM Account TO Account, {of_transfers})")
    connection.execute(f"COPY Account FROM {str(folder / 'accounts.parquet')!r}")
    connection.execute(f"COPY Transfer FROM {str(folder / 'transfers.parquet')!r}")
    connection.execute("CHECKPOINT")


def open_kuzu(folder: Path, threads: int) -> Ask:
    import kuzu

    is_new = not (folder / "kuzu").exists()
    database = kuzu.Database(folder / "kuzu", buffer_pool_size=MEMORY, max_num_threads=threads)
    connection = kuzu.Connection(database, threads)
    if is_new:
        _fill_kuzu(connection, folder)
    # Reading the columns into the buffer pool is loading too.
    connection.execute("MATCH (a:Account) RETURN max(a.label), max(a.name), max(a.country), count(a.flagged)")
    connection.execute(
        "MATCH ()-[t:Transfer]->() RETURN max(t.time), max(t.amount), max(t.channel), max(t.number)"
    )
    return lambda cypher: connection.execute(cypher).get_as_arrow(1 << 16)


OPENERS = {"DuckDB": open_duckdb, "Kuzu": open_kuzu}


def main(name: str, folder: str, threads: str, repeat: str, text: str) -> None:
    ask, answers = OPENERS[name](Path(folder), int(threads)), []

    def run() -> Timing:
        start = time.perf_counter()
        try:
            answers[:] = [ask(text)]
        except Exception as error:
            if not any(sign in str(error) for sign in OUT_OF_MEMORY):
                raise
            return Timing(time.perf_counter() - start, stopped=1)
        return Timing(time.perf_counter() - start)

    ask("SELECT 1" if name == "DuckDB" else "RETURN 1")  # the first answer imports libraries
    print(LOADED, flush=True)
    best = best_of(int(repeat), run)
    for answer in answers:
        pq.write_table(answer.rename_columns(list(map(str, range(answer.num_columns)))), Path(folder, ANSWER))
    print(f"seconds {best.seconds} stopped {best.stopped}", flush=True)
