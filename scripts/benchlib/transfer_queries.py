"""Ten questions about `gpm.generate_transfers`, put to gpm, DuckDB and Kuzu so that the rows are equal.

The peers get what helps them: a time window is repeated on every hop, so that their joins can use it early,
and parts that recur are computed once. The transfers have no loops, so the ends of one need no `<>`.
"""

import itertools
from typing import NamedTuple


class Query(NamedTuple):
    id: str
    gpm: str
    sql: str  # on the tables accounts and transfers
    cypher: str  # on Account and Transfer


def _ring(size: int, days: int, least: int | None = None) -> Query:
    """Transfers that follow each other round a ring, within so many days, and each of `least` or more."""
    accounts, hops = "abcde"[:size], [f"t{hop + 1}" for hop in range(size)]
    following = list(itertools.pairwise(hops))
    apart = [(i, j) for i, j in itertools.combinations(range(size), 2) if 1 < j - i < size - 1]
    shared = [f"{one}.time < {other}.time" for one, other in following]
    shared += [f"{hop}.amount >= {least}" for hop in hops if least]
    numbers = ", ".join(f"{hop}.number" for hop in hops)

    def chain(vertex_table: str, edge_table: str) -> str:
        steps = (f"({a}{vertex_table})-[{hop}{edge_table}]->" for a, hop in zip(accounts, hops, strict=True))
        return f"{''.join(steps)}(a)"

    ours = [*shared, f'{hops[-1]}.time - t1.time <= duration("P{days}D")']
    sql = [f"{one}.target = {other}.source" for one, other in [*following, (hops[-1], "t1")]] + shared
    sql += [f"{hop}.time <= t1.time + INTERVAL {days} DAYS" for hop in hops[1:]]
    sql += [f"{other}.time <= {one}.time + INTERVAL {days} DAYS" for one, other in following[1:]]
    sql += [f"{hops[i]}.source <> {hops[j]}.source" for i, j in apart]
    cypher = shared + [f"{hop}.time <= t1.time + INTERVAL('{days} days')" for hop in hops[1:]]
    cypher += [f"{other}.time <= {one}.time + INTERVAL('{days} days')" for one, other in following[1:]]
    cypher += [f"{accounts[i]}.id <> {accounts[j]}.id" for i, j in apart]
    tables = ", ".join(f"transfers {hop}" for hop in hops)
    return Query(
        f"ring-{size}",
        f"MATCH {chain('', '')} WHERE {' AND '.join(ours)} RETURN a.id, {numbers}",
        f"SELECT t1.source, {numbers} FROM {tables} WHERE {' AND '.join(sql)}",
        f"MATCH {chain(':Account', ':Transfer')} WHERE {' AND '.join(cypher)} RETURN a.id, {numbers}",
    )


# Within a day an account pays three others, which each pay one last account within two days.
FAN = Query(
    "fan-out-gather",
    """MATCH (a)-[x1]->(m1)-[y1]->(b), (a)-[x2]->(m2)-[y2]->(b), (a)-[x3]->(m3)-[y3]->(b)
       WHERE x1.amount >= 1000 AND x2.amount >= 1000 AND x3.amount >= 1000
         AND y1.amount >= 1000 AND y2.amount >= 1000 AND y3.amount >= 1000
         AND x1.time < x2.time AND x2.time < x3.time AND x3.time - x1.time <= duration("P1D")
         AND x1.time < y1.time AND y1.time - x1.time <= duration("P2D")
         AND x2.time < y2.time AND y2.time - x2.time <= duration("P2D")
         AND x3.time < y3.time AND y3.time - x3.time <= duration("P2D")
       RETURN a.id, b.id, m1.id, m2.id, m3.id""",
    """WITH legs AS MATERIALIZED (
           SELECT x.source AS a, x.target AS m, y.target AS b, x.time
           FROM transfers x JOIN transfers y ON x.target = y.source
           WHERE x.amount >= 1000 AND y.amount >= 1000 AND x.source <> y.target
             AND x.time < y.time AND y.time <= x.time + INTERVAL 2 DAYS)
       SELECT p.a, p.b, p.m, q.m, r.m
       FROM legs p JOIN legs q ON p.a = q.a AND p.b = q.b JOIN legs r ON p.a = r.a AND p.b = r.b
       WHERE p.time < q.time AND q.time < r.time
         AND q.time <= p.time + INTERVAL 1 DAY AND r.time <= p.time + INTERVAL 1 DAY
         AND p.m <> q.m AND p.m <> r.m AND q.m <> r.m""",
    """MATCH (a:Account)-[x:Transfer]->(m:Account)-[y:Transfer]->(b:Account)
       WHERE x.amount >= 1000 AND y.amount >= 1000 AND a.id <> b.id
         AND x.time < y.time AND y.time <= x.time + INTERVAL('2 days')
       WITH a.id AS payer, b.id AS payee, collect({m: m.id, time: x.time}) AS legs WHERE size(legs) >= 3
       UNWIND legs AS p UNWIND legs AS q UNWIND legs AS r
       WITH payer, payee, p, q, r
       WHERE p.time < q.time AND q.time < r.time AND r.time <= p.time + INTERVAL('1 day')
         AND p.m <> q.m AND p.m <> r.m AND q.m <> r.m
       RETURN payer, payee, p.m AS m1, q.m AS m2, r.m AS m3""",
)

# A firm has paid a large sum to a person, who has paid one to another firm. Few transfers are so large.
LARGE_SUMS = Query(
    "large-sums",
    """MATCH (a:firm)-[x]->(b:person)-[y]->(c:firm) WHERE x.amount > 5000 AND y.amount > 5000
       RETURN a.id, b.name, c.id""",
    """WITH large AS MATERIALIZED (SELECT DISTINCT source, target FROM transfers WHERE amount > 5000)
       SELECT a.id, b.name, c.id FROM large x, large y, accounts a, accounts b, accounts c
       WHERE x.source = a.id AND x.target = b.id AND y.source = b.id AND y.target = c.id
         AND a.label = 'firm' AND b.label = 'person' AND c.label = 'firm' AND a.id <> c.id""",
    """MATCH (a:Account)-[x:Transfer]->(b:Account)-[y:Transfer]->(c:Account)
       WHERE x.amount > 5000 AND y.amount > 5000
         AND a.label = 'firm' AND b.label = 'person' AND c.label = 'firm' AND a.id <> c.id
       RETURN DISTINCT a.id, b.name, c.id""",
)

# Rings of three accounts at any time, counted by each member's country. Most transfers pass the condition.
BY_COUNTRY = Query(
    "rings-by-country",
    """MATCH (a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.amount > 50 AND y.amount > 50 AND z.amount > 50
       RETURN a.country, count(*)""",
    """WITH pairs AS MATERIALIZED (SELECT DISTINCT source, target FROM transfers WHERE amount > 50)
       SELECT a.country, count(*) FROM pairs x, pairs y, pairs z, accounts a
       WHERE x.target = y.source AND y.target = z.source AND z.target = x.source AND a.id = x.source
       GROUP BY a.country""",
    """MATCH (a:Account)-[x:Transfer]->(b:Account)-[y:Transfer]->(c:Account)-[z:Transfer]->(a)
       WHERE x.amount > 50 AND y.amount > 50 AND z.amount > 50
       WITH DISTINCT a.id AS one, b.id AS two, c.id AS three, a.country AS country
       RETURN country, count(*)""",
)

# Money goes abroad, and at least half as much comes back within a week.
ROUND_TRIP = Query(
    "abroad-and-back",
    """MATCH (a)-[x]->(b)-[y]->(a)
       WHERE a.country <> b.country AND x.time < y.time AND y.time - x.time <= duration("P7D")
         AND y.amount >= 0.5 * x.amount
       RETURN a.country, b.country, x.number, y.number""",
    """SELECT a.country, b.country, x.number, y.number FROM transfers x, transfers y, accounts a, accounts b
       WHERE x.target = y.source AND y.target = x.source AND a.id = x.source AND b.id = x.target
         AND a.country <> b.country AND x.time < y.time AND y.time <= x.time + INTERVAL 7 DAYS
         AND y.amount >= 0.5 * x.amount""",
    """MATCH (a:Account)-[x:Transfer]->(b:Account)-[y:Transfer]->(a)
       WHERE a.country <> b.country AND x.time < y.time AND y.time <= x.time + INTERVAL('7 days')
         AND y.amount >= 0.5 * x.amount
       RETURN a.country, b.country, x.number, y.number""",
)

# Two payments on one pair within a day, each under a threshold that they pass together.
SPLIT = Query(
    "split-payment",
    """MATCH (a)-[x]->(b), (a)-[y]->(b)
       WHERE x.amount < 1000 AND y.amount < 1000 AND x.amount + y.amount >= 1000
         AND x.time < y.time AND y.time - x.time <= duration("P1D")
       RETURN a.id, b.id, x.number, y.number""",
    """SELECT x.source, x.target, x.number, y.number
       FROM transfers x JOIN transfers y ON x.source = y.source AND x.target = y.target
       WHERE x.amount < 1000 AND y.amount < 1000 AND x.amount + y.amount >= 1000
         AND x.time < y.time AND y.time <= x.time + INTERVAL 1 DAY""",
    """MATCH (a:Account)-[x:Transfer]->(b:Account), (a)-[y:Transfer]->(b)
       WHERE x.amount < 1000 AND y.amount < 1000 AND x.amount + y.amount >= 1000
         AND x.time < y.time AND y.time <= x.time + INTERVAL('1 day')
       RETURN a.id, b.id, x.number, y.number""",
)

# A sum is passed on twice, each time within two days and less at most a tenth. The peers are told the bounds
# on the later amounts that follow from that.
CHAIN = Query(
    "shrinking-chain",
    """MATCH (a)-[x]->(b)-[y]->(c)-[z]->(d)
       WHERE x.amount >= 1000 AND y.amount < x.amount AND y.amount >= 0.9 * x.amount
         AND z.amount < y.amount AND z.amount >= 0.9 * y.amount
         AND x.time < y.time AND y.time - x.time <= duration("P2D")
         AND y.time < z.time AND z.time - y.time <= duration("P2D")
       RETURN a.id, d.id, x.number, y.number, z.number""",
    """SELECT x.source, z.target, x.number, y.number, z.number
       FROM transfers x JOIN transfers y ON x.target = y.source JOIN transfers z ON y.target = z.source
       WHERE x.amount >= 1000 AND y.amount < x.amount AND y.amount >= 0.9 * x.amount AND y.amount >= 900
         AND z.amount < y.amount AND z.amount >= 0.9 * y.amount AND z.amount >= 810
         AND x.time < y.time AND y.time <= x.time + INTERVAL 2 DAYS
         AND y.time < z.time AND z.time <= y.time + INTERVAL 2 DAYS
         AND x.source <> y.target AND x.source <> z.target AND y.source <> z.target""",
    """MATCH (a:Account)-[x:Transfer]->(b:Account)-[y:Transfer]->(c:Account)-[z:Transfer]->(d:Account)
       WHERE x.amount >= 1000 AND y.amount < x.amount AND y.amount >= 0.9 * x.amount AND y.amount >= 900
         AND z.amount < y.amount AND z.amount >= 0.9 * y.amount AND z.amount >= 810
         AND x.time < y.time AND y.time <= x.time + INTERVAL('2 days')
         AND y.time < z.time AND z.time <= y.time + INTERVAL('2 days')
         AND a.id <> c.id AND a.id <> d.id AND b.id <> d.id
       RETURN a.id, d.id, x.number, y.number, z.number""",
)

# The banks that a flagged account reaches by up to three wires. A walk between two accounts holds a path.
WIRES = Query(
    "wires-to-banks",
    """MATCH (a {flagged: true})-[*1..3 {channel: "wire"}]->(b:bank) RETURN DISTINCT a.id, b.id""",
    """WITH wires AS MATERIALIZED (SELECT source, target FROM transfers WHERE channel = 'wire'),
            one AS (SELECT DISTINCT a.id, w.target FROM accounts a JOIN wires w ON w.source = a.id
                    WHERE a.flagged),
            two AS (SELECT DISTINCT p.id, w.target FROM one p JOIN wires w ON w.source = p.target),
            three AS (SELECT p.id, w.target FROM two p JOIN wires w ON w.source = p.target)
       SELECT DISTINCT p.id, b.id
       FROM (FROM one UNION ALL FROM two UNION ALL FROM three) p JOIN accounts b ON b.id = p.target
       WHERE b.label = 'bank' AND p.id <> b.id""",
    """MATCH (a:Account)-[:Transfer* SHORTEST 1..3 (t, _ | WHERE t.channel = 'wire')]->(b:Account)
       WHERE a.flagged AND b.label = 'bank' AND a.id <> b.id
       RETURN a.id, b.id""",
)

QUERIES = [
    _ring(3, days=3),
    _ring(4, days=7, least=500),
    _ring(5, days=7, least=1000),
    FAN,
    LARGE_SUMS,
    BY_COUNTRY,
    ROUND_TRIP,
    SPLIT,
    CHAIN,
    WIRES,
]
