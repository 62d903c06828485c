"""Small generated cases that reach every kernel: to check a back end, and to learn the kernels' types."""

import itertools
import typing
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpm.api.graph import Graph, engine_of
from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.interpreter import run_plainly
from gpm.cuda_kernels.errors import GpmWarning
from gpm.cuda_kernels.halo import Mirrors, Records
from gpm.cuda_kernels.jit import KERNELS, Kernel
from gpm.io.libraries.inbound import share_from_edges
from gpm.partition.comm import ALONE, Comm
from gpm.partition.loading.assemble import assemble
from gpm.partition.tables import allgather_table
from gpm.planner.tuning import Tuning

UNDIRECTED = (
    "triangle",
    "clique:4",
    "diamond",
    "cycle:5",
    "(a:x)--(b:y)--(c:z)--(a)--(d:y)",
    "(a:x)--(b)--(c:y), (b)--(d:y), NOT (a)--(c)",
    "(a {id: 1})--(b)--(c)",
)
DIRECTED = ("(a)-[:p]->(b)-->(c), (a)--(c)", "(a)-[:p]->(b)-[:p]->(c)")
DECOMPOSED = {False: ("(a)--(b)--(c)--(d)--(a)--(e)--(b)",), True: ("(a)-[:p]->(b)-->(c)-->(a)--(d)-->(b)",)}
WITH_CONDITIONS = (
    "(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.time < y.time AND y.time + x.time < z.time * 4 RETURN x, y, z",
    "(a:x)-[x]->(b)-->(c) WHERE x.time > 3 AND a.id > 0 RETURN a, b, c",
    "(a)-[x]->(b)-[y]->(c) WHERE x.share < y.share AND y.share - x.share <= 0.3 RETURN x, y",
)
QUERIES = (
    "MATCH p = ANY SHORTEST (a:x)-[e WHERE e.time > 3]->+(b) RETURN length(p) AS n, count(*) ORDER BY n",
    "MATCH (a)-[e*2..3 ORDER BY e.time]->(a) WHERE NOT (a)-->(:z) RETURN a, sum(head(e).time) ORDER BY a",
)
THOROUGH = Tuning(
    constraints="always",
    decompose="never",
    sweep="never",
    rebalance="always",
    neighbourhood="always",
    effort=1e7,
)
SETTINGS = (
    ("as by default", "auto", Tuning()),
    (
        "with the plans of a large graph",
        "auto",
        Tuning(
            decompose="never",
            sweep="never",
            twins="always",
            narrow="always",
            filter_by_neighbours="always",
            effort=1e7,
        ),
    ),
    ("on partitions", "never", THOROUGH),
)


def _graph(backend: Backend, comm: Comm, vertices: int, directed: bool, timed: bool = False) -> Graph:
    """Dense at its first vertices, so that it has cliques and hubs."""
    random = np.random.default_rng(7)
    sources, targets = (random.random((2, 4 * vertices)) ** 2 * vertices).astype(np.int64)
    labels = np.array(["x", "y", "z"])[np.arange(vertices) % 3]
    edge_labels = random.choice(["p", "q"], len(sources)) if directed else None
    times = random.integers(20, size=len(sources))
    attributes = {"time": times, "share": times / 10} if timed else None
    share = share_from_edges(sources, targets, labels, edge_labels, directed, attributes=attributes)
    return Graph(assemble(share, comm, backend, hub_degree=vertices // 2), backend)


def answers(backend: Backend, comm: Comm, vertices: int) -> Iterator[tuple[str, Any]]:
    """Collective. Each case's name, and all that a graph of this size on this back end says about it."""
    for directed, patterns in ((False, UNDIRECTED), (True, DIRECTED)):
        graph = _graph(backend, comm, vertices, directed)
        for pattern, (name, route, tuning) in itertools.product(patterns, SETTINGS):
            engine_of(graph).tuning = tuning
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", GpmWarning)
                solution = graph.prune(pattern, consolidate=route).gather()
                tables = [
                    sorted(map(repr, table.to_pylist())) for table in (solution.vertices, solution.edges)
                ]
                listed = comm.sum(graph.match(pattern, 50, consolidate=route).read_all().num_rows)
                yield (
                    f"{pattern}, {name}",
                    (graph.count(pattern, consolidate=route), tables, listed),
                )
        engine_of(graph).tuning = Tuning(decompose="always")
        yield f"the labelled census of {4 - directed}", graph.census(4 - directed, labelled=True)
        for pattern in DECOMPOSED[directed]:
            ranking = graph.rank(pattern).gather()
            yield f"{pattern}, by decomposition", (graph.count(pattern), ranking.vertices, ranking.edges)
    yield "the census of 5", _graph(backend, comm, vertices, directed=False).census(5)
    yield from _estimates(graph, "triangle")
    yield from _answers_with_conditions(backend, comm, vertices)


def _estimates(graph: Graph, pattern: str) -> Iterator[tuple[str, Any]]:
    """Back ends round differently, so the answer is whether the bounds hold."""
    engine_of(graph).tuning = Tuning(count_exactly="never")
    if matches := graph.count(pattern).matches:  # otherwise sampling alone might never end
        for route in ("auto", "never"):
            found = graph.estimate(pattern, 0.9, 0.9999, consolidate=route)
            yield f"{pattern}, estimated, {route}", found.low <= matches <= found.high


def _answers_with_conditions(backend: Backend, comm: Comm, vertices: int) -> Iterator[tuple[str, Any]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GpmWarning)  # that all ranks pass the same edges
        graph = _graph(backend, comm, vertices, directed=True, timed=True)
    for pattern, (name, route, tuning) in itertools.product(WITH_CONDITIONS, SETTINGS):
        engine_of(graph).tuning = tuning
        rows = allgather_table(graph.match(pattern, consolidate=route).read_all(), comm)
        sizes = graph.prune(pattern, consolidate=route).sizes
        yield f"{pattern}, {name}", (sorted(map(repr, rows.to_pylist())), sizes)
    for text, route in itertools.product(QUERIES, ("auto", "never")):
        yield (
            f"{text}, {route}",
            allgather_table(graph.query(text, consolidate=route).read_all(), comm).to_pylist(),
        )


def signature_of(argument: Any) -> Any:
    """What of an argument decides the machine code."""
    if isinstance(argument, tuple):
        return type(argument).__name__, *map(signature_of, argument)
    if hasattr(argument, "ndim") and argument.ndim:
        return str(argument.dtype), argument.ndim
    return "bool" if isinstance(argument, bool | np.bool_) else "int"


class _Recorder(Backend):
    """Runs bodies as plain Python, which needs no compiler, and keeps one call of each signature."""

    name = "cpu"
    private_scratch = False
    workers, grain, batch, time_slice = 2, 4, 1 << 10, 1 << 16

    def __init__(self) -> None:
        self.calls: dict[tuple[Kernel, Any], tuple[Any, ...]] = {}

    def launch(self, body: Kernel, items: int, *arguments: Any, cost: float = 1, on_chip: int = 0) -> None:
        self.calls.setdefault((body, signature_of(arguments)), arguments)
        run_plainly(body, range(items), arguments)


def sample_calls() -> list[tuple[Kernel, tuple[Any, ...]]]:
    """Every kernel, with arguments of each combination of types that the engine passes it."""
    recorder = _Recorder()
    for _ in answers(recorder, ALONE, 8):
        pass
    calls = [(body, arguments) for (body, _), arguments in recorder.calls.items()]
    # The others, which need several ranks or a long search, take the same tuples, and mostly int64 arrays.
    samples = {type(argument): argument for _, arguments in calls for argument in arguments}
    narrow, wide, flags = (np.zeros(0, dtype) for dtype in (np.int32, np.int64, np.bool_))
    others = 0, True, Mirrors(narrow, wide, flags.view(np.uint8)), Records(narrow.view(np.uint32), wide, 0, 0)
    samples |= {type(sample): sample for sample in others} | {Any: wide}  # type: ignore[operator]
    named = {"flags": flags, "ranks": flags.view(np.uint8)}
    for body in KERNELS:
        if all(body is not called for called, _ in calls):
            _, *parameters, _ = typing.get_type_hints(body).items()
            calls.append((body, tuple(named.get(name, samples[kind]) for name, kind in parameters)))
    return calls
