"""Made-up accounts and the transfers between them, to try conditions on.

`python -m gpm.samples.transfers FOLDER [TRANSFERS]` writes them as accounts.csv and transfers.csv.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gpm import options
from gpm.cuda_kernels.errors import InputError

FEWEST_TRANSFERS = 100
TRANSFERS_PER_ACCOUNT, TRANSFERS_PER_PAIR = 10, 2.5
ACCOUNT_SKEW, PAIR_SKEW = 0.6, 0.3  # the k-th busiest has a weight of about k ** -skew
BANKS, FIRMS, FLAGGED = 0.001, 0.1, 0.001  # shares of the accounts
PAID_BACK = 0.05  # the share of transfers that go against their pair's usual direction
MEDIAN_AMOUNT, AMOUNT_SPREAD = 120, 1.6  # log-normal
COUNTRIES = {"US": 0.3, "DE": 0.15, "GB": 0.15, "FR": 0.12, "IN": 0.1, "BR": 0.08, "SG": 0.06, "CH": 0.04}
CHANNELS = {"card": 0.5, "online": 0.3, "wire": 0.15, "cash": 0.05}
START, HOUR = np.datetime64("2025-01-01", "s"), 3600
YEAR = 365 * 24 * HOUR

TRANSFERS_PER_SCHEME = 10_000  # one of each shape is planted among so many
RING_SIZES, FAN_WIDTH = (3, 4, 5), 3


class Transfers(NamedTuple):
    sources: np.ndarray
    targets: np.ndarray
    seconds: np.ndarray  # from START
    amounts: np.ndarray


def _skewed(random: np.random.Generator, choices: int, count: int, skew: float) -> np.ndarray:
    return (choices * random.random(count) ** (1 / (1 - skew))).astype(np.int64)


def _words(random: np.random.Generator, shares: dict[str, float], count: int) -> pa.Array:
    return pa.array(list(shares)).take(random.choice(len(shares), count, p=list(shares.values())))


def _everyday(random: np.random.Generator, accounts: int, count: int) -> Transfers:
    """Accounts are numbered from the busiest here."""
    pairs = int(count / TRANSFERS_PER_PAIR)
    payers, payees = (_skewed(random, accounts, pairs, ACCOUNT_SKEW) for _ in range(2))
    payees = np.where(payers == payees, (payees + 1) % accounts, payees)
    chosen, back = _skewed(random, pairs, count, PAIR_SKEW), random.random(count) < PAID_BACK
    payers, payees = payers[chosen], payees[chosen]
    amounts = 1 + MEDIAN_AMOUNT * random.lognormal(0, AMOUNT_SPREAD, count)
    seconds = random.integers(YEAR, size=count)
    return Transfers(np.where(back, payees, payers), np.where(back, payers, payees), seconds, amounts)


def _members(random: np.random.Generator, accounts: int, schemes: int, size: int) -> np.ndarray:
    """(schemes, size), with different accounts in each row."""
    steps = random.integers(1, accounts // size + 1, (schemes, size))
    return (random.integers(accounts, size=(schemes, 1)) + steps.cumsum(axis=1)) % accounts


def _passed_on(random: np.random.Generator, routes: np.ndarray, starts: np.ndarray) -> Transfers:
    """A large sum goes along each row of accounts, within hours, and each keeps a little."""
    shape = len(routes), routes.shape[1] - 1
    seconds = starts[:, None] + random.integers(HOUR, 12 * HOUR, shape).cumsum(axis=1)
    sums = random.uniform(15_000, 60_000, (len(routes), 1))
    amounts = sums * random.uniform(0.95, 0.99, shape).cumprod(axis=1)
    return Transfers(routes[:, :-1].ravel(), routes[:, 1:].ravel(), seconds.ravel(), amounts.ravel())


def _schemes(random: np.random.Generator, accounts: int, schemes: int) -> list[Transfers]:
    """Rings, and fans that go from one account through several others to a last."""

    def starts() -> np.ndarray:
        return random.integers(YEAR - 72 * HOUR, size=schemes)

    planted = []
    for size in RING_SIZES:
        ring = _members(random, accounts, schemes, size)
        planted.append(_passed_on(random, np.column_stack([ring, ring[:, 0]]), starts()))
    fan, fan_starts = _members(random, accounts, schemes, FAN_WIDTH + 2), starts()
    planted += [_passed_on(random, fan[:, [0, 1 + middle, -1]], fan_starts) for middle in range(FAN_WIDTH)]
    return planted


def _accounts(random: np.random.Generator, ids: np.ndarray) -> pa.Table:
    """`ids` starts with the busiest. Those are the banks, and then come the firms."""
    count, rank = len(ids), np.argsort(ids)
    kinds = np.searchsorted([max(1, BANKS * count), max(2, FIRMS * count)], rank, side="right")
    labels, numbers = pa.array(["bank", "firm", "person"]).take(kinds), pa.array(np.arange(count))
    flagged = np.zeros(count, bool)
    flagged[random.choice(count, max(3, int(FLAGGED * count)), replace=False)] = True
    names = pc.binary_join_element_wise(pc.utf8_capitalize(labels), numbers.cast(pa.string()), " ")
    countries = _words(random, COUNTRIES, count)
    return pa.table({"id": numbers, "label": labels, "name": names, "country": countries, "flagged": flagged})


def generate_transfers(transfers: int, seed: int = 0) -> tuple[pa.Table, pa.Table]:
    """A year of transfers, with hubs and repeated pairs, and a tenth as many accounts.

    The accounts have id, label (bank, firm or person), name, country and flagged. The transfers have source,
    target, time, amount, channel and a number of their own, and are in time order. Planted among them are
    rings of 3, 4 and 5 large transfers that follow each other, and sums that fan out and gather again.

    >>> accounts, transfers = generate_transfers(1000)
    >>> len(accounts), len(transfers)
    (100, 1000)
    """
    count = options.whole_number("transfers", transfers, FEWEST_TRANSFERS)
    if count is None:
        raise InputError("transfers must be a whole number, not None")
    random = np.random.default_rng(options.whole_number("seed", seed))
    ids = random.permutation(count // TRANSFERS_PER_ACCOUNT)
    parts = _schemes(random, len(ids), max(1, count // TRANSFERS_PER_SCHEME))
    parts.append(_everyday(random, len(ids), count - sum(len(part.sources) for part in parts)))
    every = Transfers(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.sort(every.seconds * count + np.arange(count)) % count  # a stable argsort, but quicker
    columns = {
        "source": ids[every.sources[order]],
        "target": ids[every.targets[order]],
        "time": START + every.seconds[order],
        "amount": every.amounts[order].round(2),
        "channel": _words(random, CHANNELS, count),
        "number": np.arange(count),
    }
    return _accounts(random, ids), pa.table(columns)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m gpm.samples.transfers", description="Write made-up transfers."
    )
    parser.add_argument("folder", type=Path, help="gets accounts.csv and transfers.csv, unless it has either")
    parser.add_argument("transfers", type=int, nargs="?", default=100_000, help="how many (100,000)")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    paths = [given.folder / name for name in ("accounts.csv", "transfers.csv")]
    for path in filter(Path.exists, paths):
        parser.error(f"{path} exists already")
    try:
        tables = generate_transfers(given.transfers, given.seed)
        given.folder.mkdir(parents=True, exist_ok=True)
        for table, path in zip(tables, paths, strict=True):
            pyarrow.csv.write_csv(table, path)
    except (InputError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
