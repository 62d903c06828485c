"""The operators of planner/queries/operators.py, each from a stream of frames to another."""

import itertools
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.errors import PatternError
from gpm.engine.attributes.columns import VERTEX
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution
from gpm.engine.executor import Executor
from gpm.engine.joining.seeded import SeededJoiner
from gpm.engine.queries import values as V
from gpm.engine.queries.aggregates import Grouping
from gpm.engine.queries.evaluator import Evaluator
from gpm.engine.queries.graph import GraphView
from gpm.engine.queries.products import KEY, Product
from gpm.engine.queries.reach import Reacher
from gpm.engine.queries.trails import Walker
from gpm.engine.rows.frames import Frame, coalesced, pairs, pieces, spread
from gpm.engine.rows.keys import items_of, valid_of
from gpm.engine.rows.sorting import in_order
from gpm.language.cypher.tree import HIDDEN
from gpm.language.expressions import Element
from gpm.memo import memoized
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.arrays.vectors import wrap
from gpm.partition.comm import ALONE
from gpm.planner import logical as L
from gpm.planner.goals import Listing, Support
from gpm.planner.queries import operators as O
from gpm.planner.queries.operators import ROW, WEIGHT

Frames = Iterator[Frame]


class Start(NamedTuple):
    """What a plan's `Input` gives. A subquery's rows stay on the rank of their outer row."""

    frame: Frame
    is_empty: bool  # on all ranks. Then nothing is searched, and the plan only shows its types and its errors

    @property
    def is_subquery(self) -> bool:
        return ROW in self.frame.columns


NOTHING = Start(Frame({}, 0), is_empty=True)


def _is_ordered(node: O.Node) -> bool:
    return isinstance(node, O.Sort) or (isinstance(node, O.Operator) and _is_ordered(node.input))


def _elements(fragment: O.Fragment, columns: dict[str, np.ndarray]) -> dict[str, pa.Array]:
    return {
        name: V.elements(one, V.VERTEX if name in fragment.names else V.EDGE) for name, one in columns.items()
    }


def _no_elements(fragment: O.Fragment, names: tuple[str, ...]) -> dict[str, pa.Array]:
    return _elements(fragment, dict.fromkeys(names, np.zeros(0, np.int64)))


class Runner:
    """Every method is collective. A stream has at least one frame, and as many on every rank."""

    def __init__(self, engine: Engine, execution: Execution) -> None:
        self.graph, self.execution, self._comm = GraphView(engine), execution, execution.comm
        myself = weakref.proxy(self)  # or a cycle would keep the query's arrays
        self.evaluator = Evaluator(self.graph, execution, lambda *given: myself._subquery(*given))
        self.everything = Start(Frame({}, int(self._comm.rank == 0)), is_empty=False)
        self._products: dict[int, Product] = {}

    def frames(self, node: O.Node, start: Start) -> Frames:
        """May raise Expired."""
        work = getattr(self, f"_{type(node).__name__.lower()}")
        if not isinstance(node, O.Operator):
            return work(node, start)
        if isinstance(node, O.Group | O.Sort | O.Slice):
            return work(node, self.frames(node.input, start), start)
        return (made for frame in self.frames(node.input, start) for made in work(node, frame))

    def _any(self, frame: Frame) -> bool:
        return self._comm.any(frame.size > 0)

    @staticmethod
    def _or_empty(frames: Frames, empty: Frame) -> Frames:
        yield next(frames, empty)
        yield from frames

    # Leaves

    def _input(self, node: O.Input, start: Start) -> Frames:
        yield start.frame

    def _vertices(self, node: O.Vertices, start: Start) -> Frames:
        comm, columns, flags = self._comm, self.graph.columns, self.graph.allowed(node.fragment)
        own = (
            np.arange(columns.length(VERTEX))
            if flags is None
            else HOST.asarray(columns.backend.xp.flatnonzero(flags))
        )
        for piece in pieces(0 if start.is_empty else len(own), self.execution):
            yield Frame(
                _elements(node.fragment, {node.fragment.names[0]: own[piece] * comm.size + comm.rank}),
                len(own[piece]),
            )

    def _merges(self, node: O.Scan) -> bool:
        """On a device, so that only the groups go to the host."""
        return node.may_merge and self.graph.columns.backend.on_device

    def executor(self, node: O.Scan) -> tuple[Executor, L.Node]:
        self.graph.filters(node.pattern, node.semantics)
        executor = Executor(
            self.graph.engine, node.pattern, node.semantics, self.execution, self.graph.warned
        )
        tree: L.Node = L.Match(node.pattern, node.semantics, node.goal)
        if self._merges(node):
            tree = L.Merge(tree, tuple(map(Element, node.found)))
        return executor, executor.plan(tree)

    def _scan(self, node: O.Scan, start: Start) -> Frames:
        has_weights = self._merges(node) or not isinstance(node.goal, Listing | Support)
        empty = Frame(
            _no_elements(node.pattern, node.found)
            | ({WEIGHT: pa.nulls(0, V.INTEGER)} if has_weights else {}),
            0,
        )

        def listed() -> Frames:
            executor, plan = self.executor(node)
            schema, batches, weights = executor.rows(plan)
            if weights != V.INTEGER:
                with self._comm.alike():
                    raise PatternError(
                        "a query with more than 2^63 rows is not supported: `count` is exact at any size"
                    )
            for batch in batches:
                if self._comm.any(batch.rows > 0):
                    columns = {name: batch.columns[schema.names.index(name)] for name in node.found}
                    frame = Frame(_elements(node.pattern, columns), batch.rows)
                    if has_weights:
                        frame = (frame | {WEIGHT: batch.all_weights()}).where(
                            V.numbers_of(batch.all_weights()) > 0
                        )
                    yield frame

        self.graph.filters(node.pattern, node.semantics)
        return self._or_empty(iter(()) if start.is_empty else listed(), empty)

    def _concatenate(self, node: O.Concatenate, start: Start) -> Frames:
        samples = [
            next(self.frames(one, Start(start.frame.emptied(), is_empty=True))) for one in node.branches
        ]
        names = [name for name in samples[0].columns if name == ROW or not name.startswith(HIDDEN)]
        types = {name: V.common_type(*(sample[name].type for sample in samples)) for name in names}
        for frame in (frame for branch in node.branches for frame in self.frames(branch, start)):
            with self._comm.agreed():
                columns = {name: V.converted(frame[name], its_type) for name, its_type in types.items()}
            yield Frame(columns, frame.size)

    # From each frame

    def _filter(self, node: O.Filter, frame: Frame) -> Frames:
        yield frame.where(self.evaluator.passing(node.condition, frame))

    def _compute(self, node: O.Compute, frame: Frame) -> Frames:
        columns = {name: self.evaluator.evaluate(value, frame) for name, value in node.columns}
        yield (frame if node.keeps else frame.select([ROW, WEIGHT])) | columns

    def _unwind(self, node: O.Unwind, frame: Frame) -> Frames:
        values = self.evaluator.evaluate(node.items, frame)
        frame = frame if node.kept is None else frame.select([ROW, WEIGHT, *node.kept])
        if V.kind_of(values.type) != V.LIST:
            yield (frame | {node.name: values}).where(valid_of(values))
            return
        items, offsets = items_of(values)
        for rows, places in pairs(offsets[:-1], np.diff(offsets), self.execution, frame):
            yield frame.take(rows) | {node.name: items.take(wrap(places))}

    def _product(self, node: O.Product, frame: Frame) -> Frames:
        def others(start: Start) -> Frames:
            for other in self.frames(node.other, start):
                yield other | ({KEY: self.evaluator.evaluate(node.key[1], other)} if node.key else {})

        product = (
            Product(others(NOTHING), self.execution) if not self._any(frame) else self._products.get(id(node))
        )
        if product is None:
            product = self._products[id(node)] = Product(others(self.everything), self.execution)
        return product.frames(
            frame | ({KEY: self.evaluator.evaluate(node.key[0], frame)} if node.key else {})
        )

    @memoized
    def joiner(self, step: O.Step) -> SeededJoiner:
        match = L.Match(step.fragment, step.semantics, Listing(mappings=True))
        filters = self.graph.filters(step.fragment, step.semantics)
        return SeededJoiner(match, step.given, filters, self.graph.engine.indexes, self.execution)

    @staticmethod
    def _without_nulls(frame: Frame, names: tuple[str, ...]) -> Frame:
        for name in frame.select(names).columns:
            frame = frame.where(valid_of(frame[name])) if frame[name].null_count else frame
        return frame

    def _extend(self, node: O.Extend, frame: Frame) -> Frames:
        step = node.step
        self.graph.filters(step.fragment, step.semantics)
        frame = self._without_nulls(frame, step.given)

        def extended() -> Frames:
            joiner, kept = self.joiner(step), np.zeros(frame.size, np.bool_)
            for batch in joiner.at_home(
                {name: V.numbers_of(frame[name]) for name in step.given}, node.only_tests
            ):
                if node.only_tests:
                    kept[HOST.asarray(batch[-1])] = True
                else:
                    found = _elements(step.fragment, {name: batch[joiner.words[name]] for name in step.found})
                    yield from spread(frame, HOST.asarray(batch[-1]), found, self.execution)
            if node.only_tests:
                yield frame.where(kept)

        empty = frame.emptied() | _no_elements(step.fragment, step.found)
        return self._or_empty(extended() if self._any(frame) else iter(()), empty)

    def _trails(self, node: O.Trails | O.Reach, frame: Frame) -> Frames:
        search = node.search
        walker = Walker(search, self.graph, self.evaluator, self.joiner, self.execution)
        frame, nobody = self._without_nulls(frame, (search.start, search.end)), walker.xp.zeros(0, np.int64)
        empty = frame.emptied() | walker.columns_of(walker.beginning(nobody, nobody))
        self.graph.filters(search.first.fragment, search.first.semantics)
        if not self._any(frame):
            return iter([empty])
        if isinstance(node, O.Reach):
            return self._or_empty(coalesced(Reacher(node, walker).frames(frame), self.execution), empty)
        return self._or_empty(walker.frames(frame), empty)  # at once, as a LIMIT may be all that ends it

    _reach = _trails

    def _subquery(self, subquery: O.Planned, frame: Frame) -> Frames:
        outer = frame.select(subquery.variables) | {ROW: wrap(np.arange(frame.size))}
        return self.frames(subquery.plan, Start(outer, is_empty=not self._any(frame)))

    def _apply(self, node: O.Apply, frame: Frame) -> Frames:
        lacking = np.ones(frame.size, np.bool_)
        for found in self._subquery(node.subquery, frame):
            rows, results = V.numbers_of(found[ROW]), found.select(node.subquery.results).columns
            lacking[rows] = False
            yield from spread(frame, rows, results, self.execution)
        if node.subquery.kind == "optional":
            rest = frame.where(lacking)
            yield rest | {name: pa.nulls(rest.size, one.type) for name, one in results.items()}

    # From all frames

    def _group(self, node: O.Group, frames: Frames, start: Start) -> Frames:
        return Grouping(node, start.frame, self.evaluator, self.execution, _is_ordered(node)).frames(frames)

    def _sort(self, node: O.Sort, frames: Frames, start: Start) -> Frames:
        keys = {f"{HIDDEN}order {index}": key for index, key in enumerate(node.keys)}

        def with_keys(frame: Frame) -> Frame:
            return frame | {
                name: self.graph.exported(self.evaluator.evaluate(key, frame))
                for name, (key, _) in keys.items()
            }

        order = [(ROW, False)] * start.is_subquery + [
            (name, descends) for name, (_, descends) in keys.items()
        ]
        most, comm = (None, ALONE) if start.is_subquery else (node.most, self._comm)
        for frame in in_order(map(with_keys, frames), order, most, self.execution, comm):
            yield frame.select(name for name in frame.columns if name not in keys)

    def _slice(self, node: O.Slice, frames: Frames, start: Start) -> Frames:
        stop, passed = min(1 << 62, node.skip + (1 << 62 if node.limit is None else node.limit)), 0
        if node.limit == 0:
            frames = itertools.islice(self.frames(node.input, Start(start.frame.emptied(), is_empty=True)), 1)
        seen = np.zeros(start.frame.size, np.int64)  # in a subquery, by outer row
        for frame in frames:
            if start.is_subquery:
                frame = frame.take(stable_order([V.numbers_of(frame[ROW])]))
                rows = V.numbers_of(frame[ROW])
                places = np.arange(frame.size) - np.searchsorted(rows, rows) + seen[rows]
                np.add.at(seen, rows, 1)
                yield frame.where((places >= node.skip) & (places < stop))
                continue
            counts = self._comm.allgather(np.array([frame.size], np.int64))
            first, passed = passed + int(counts[: self._comm.rank].sum()), passed + int(counts.sum())
            yield frame.slice(max(0, node.skip - first), max(0, stop - first))
            if passed >= stop:
                return
