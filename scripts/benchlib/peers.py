"""Other matchers: their input formats, how each is called, and which of its printed times is the query's."""

import functools
import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

import gpm
from benchlib.graphs import Graphs, Plain
from benchlib.suite import BenchError, Case, Entry
from benchlib.timing import Output, Timing, compare, run_program

FAILING_SETS_FROM = 16  # pattern vertices; below, failing sets cost more than they save
LABEL_NAMES = "labels.json"
SECONDS = r"([0-9.]+(?:e[-+]?\d+)?)"


def write_rows(file: BinaryIO, *columns: np.ndarray, tag: str = "") -> None:
    arrays = [pa.repeat(tag, len(columns[0]))] if tag else []
    arrays += [pa.array(column) for column in columns]
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ", quoting_style="none")
    pyarrow.csv.write_csv(pa.table(arrays, names=list(map(str, range(len(arrays))))), file, options)


def write_tve(path: Path, graph: Plain, degrees: bool = True) -> None:
    columns = [np.arange(len(graph.labels)), graph.labels, graph.degrees()]
    with path.open("wb") as file:
        file.write(f"t {len(graph.labels)} {len(graph.edges)}\n".encode())
        write_rows(file, *(columns if degrees else columns[:2]), tag="v")
        write_rows(file, *graph.edges.T, tag="e")


def write_labelled(folder: Path, graph: Plain, degrees: bool = True) -> None:
    """The graph, and the label names that `plain_pattern` reads."""
    write_tve(folder / "data.graph", graph, degrees)
    (folder / LABEL_NAMES).write_text(json.dumps(graph.label_names))


def plain_pattern(pattern: gpm.Pattern, folder: Path) -> Plain:
    """The pattern, in the label numbers of the converted graph in `folder`."""
    names = json.loads((folder / LABEL_NAMES).read_text())
    labels = [min(choice) for choice in pattern.labels if choice and len(choice) == 1]
    extras = pattern.forbidden or any(pattern.pins) or any(e.directed or e.labels for e in pattern.edges)
    if extras or len(labels) < len(pattern.labels) or not set(labels) <= set(names):
        raise BenchError("it takes only plain edges, and one of the graph's labels on each vertex")
    edges = np.array([(edge.source, edge.target) for edge in pattern.edges], np.int64).reshape(-1, 2)
    return Plain(edges, np.array([names.index(label) for label in labels]), names)


@dataclass
class SubgraphMatching:
    name = "SubgraphMatching"
    graphs: Graphs
    program: Path | None
    with_failing_sets: Path | None

    def program_for(self, pattern: gpm.Pattern) -> Path | None:
        """The build that suits the pattern. The other would flatter gpm, so it never stands in."""
        return self.with_failing_sets if len(pattern.names) >= FAILING_SETS_FROM else self.program

    def count(
        self, entry: Entry, name: str, pattern: gpm.Pattern, mappings: int | None, limit: float
    ) -> Timing:
        folder = self.graphs.converted(entry, "subgraph-matching", write_labelled)
        with tempfile.TemporaryDirectory() as scratch:
            query = Path(scratch, "query.graph")
            write_tve(query, plain_pattern(pattern, folder))
            method = ["-filter", "GQL", "-order", "GQL", "-engine", "LFTJ", "-num", "MAX"]
            command = [self.program_for(pattern), "-d", folder / "data.graph", "-q", query, *method]
            output = run_program(command, loaded="Start queries", limit=limit)
        if output.stopped_after is not None:
            return Timing(output.stopped_after, stopped=1)
        faults = compare(f"mappings of {name}", int(output.value(r"#Embeddings: (\d+)")), mappings)
        return Timing(float(output.value(rf"Total time \(seconds\): {SECONDS}")), faults=faults)


@dataclass
class Daf:
    name = "DAF"
    graphs: Graphs
    program: Path

    def folder(self, entry: Entry) -> Path:
        return self.graphs.converted(entry, "daf", functools.partial(write_labelled, degrees=False))

    def query_file(self, entry: Entry, pattern: gpm.Pattern, scratch: Path) -> Path:
        write_tve(scratch / "query.graph", plain_pattern(pattern, self.folder(entry)), degrees=False)
        return scratch / "query.graph"

    def count(self, entry: Entry, query: Path, mappings: int | None, limit: float, most: int = 0) -> Timing:
        """It stops at `most` mappings or a few more, if that is given."""
        data = self.folder(entry) / "data.graph"
        command = [self.program, "-d", data, "-q", query, *(["-m", most] if most else [])]
        unbuffered = ["stdbuf", "-oL"]  # or the line that starts the clock would come only at the end
        output = run_program([*unbuffered, *command], loaded="Loading query graph", limit=limit)
        if output.stopped_after is not None:
            return Timing(output.stopped_after, stopped=1)
        found = int(output.value(r"#Matches: (\d+)"))
        faults = compare("mappings", min(found, most or found), mappings and mappings % 2**64)  # it wraps
        return Timing(float(output.value(rf"Total time: {SECONDS}")) / 1000, faults=faults)


@dataclass
class Escape:
    """ESCAPE is a library. `program FILE` must print `seconds X`, and `counts` with those of 5 vertices."""

    name = "ESCAPE"
    graphs: Graphs
    program: Path

    @staticmethod
    def convert(folder: Path, graph: Plain) -> None:
        with (folder / "edges").open("wb") as file:
            file.write(f"{len(graph.labels)} {len(graph.edges)}\n".encode())
            write_rows(file, *graph.edges.T)

    def census(self, entry: Entry, expected: list[int]) -> Timing:
        output = run_program([self.program, self.graphs.converted(entry, "escape", self.convert) / "edges"])
        counts = sorted(map(int, output.value(r"(?m)^counts ([\d ]+)$").split()))  # its order is its own
        faults = [] if counts == sorted(expected) else [f"counts {counts}, expected {sorted(expected)}"]
        return Timing(float(output.value(rf"(?m)^seconds {SECONDS}")), faults=faults)


@dataclass
class GraphMiner:
    name = "GraphMiner"
    graphs: Graphs
    programs: Path
    threads: int

    @staticmethod
    def convert(folder: Path, graph: Plain) -> None:
        """A CSR with sorted rows and vertices by falling degree, the order that GraphMiner is fastest on."""
        degrees = graph.degrees()
        order = np.argsort(-degrees, kind="stable")
        count = np.count_nonzero(degrees)
        sources, targets = np.argsort(order)[graph.edges.T]
        arcs = np.sort(np.concatenate([sources * count + targets, targets * count + sources]))
        np.append(0, np.cumsum(degrees[order[:count]])).astype(np.int64).tofile(folder / "graph.vertex.bin")
        (arcs % count).astype(np.int32).tofile(folder / "graph.edge.bin")
        # Then the bytes of a vertex id, an offset, a vertex label and an edge label; no features or classes.
        (folder / "graph.meta.txt").write_text(f"{count}\n{len(arcs)}\n4 8 1 2\n{degrees.max()}\n0\n0\n0\n")

    def count(self, case: Case) -> Timing:
        folder = self.graphs.converted(case, "graphminer", self.convert)
        program, *arguments = str(case.graphminer).split()
        command = [self.programs / program, folder / "graph", *arguments]
        output = run_program(command, threads=self.threads)
        seconds = float(output.value(rf"runtime.* = {SECONDS}"))
        if "generating the DAG" in output.text:
            seconds += float(output.value(rf"generating the DAG: {SECONDS}"))
        matches = int(output.value(r"(?:total_num\w*|-cliques) = (\d+)"))
        return Timing(seconds, faults=compare("matches", matches, case.matches))


@dataclass
class PruneJuice:
    """Only its time is taken: its solution keeps extra vertices, and can lose matches when labels repeat."""

    name = "PruneJuice"
    graphs: Graphs
    programs: Path
    mpiexec: str
    ranks: int

    def launch(self, program: str) -> list[object]:
        return [self.mpiexec, "-n", self.ranks, self.programs / program]

    def convert(self, folder: Path, graph: Plain) -> None:
        shards = [folder / f"edges_{rank}" for rank in range(self.ranks)]
        used = np.flatnonzero(graph.degrees())  # it knows of no vertex beyond the last with an edge
        for rank, shard in enumerate(shards):
            with shard.open("wb") as edges, (folder / f"labels_{rank}").open("wb") as labels:
                write_rows(edges, *graph.edges[rank :: self.ranks].T)
                write_rows(labels, used[rank :: self.ranks], graph.labels[used[rank :: self.ranks]])
        settings = ["-u", 1, "-c", 1 << 20]  # undirected; few and large exchanges
        run_program([*self.launch("ingest_edge_list"), "-o", folder / "store", *settings, *shards])
        for shard in shards:
            shard.unlink()
        (folder / LABEL_NAMES).write_text(json.dumps(graph.label_names))

    def constraints(self, pattern: Plain, scratch: Path) -> Path:
        """The pattern folder that PruneJuice's own generator writes."""
        arcs = np.unique(np.concatenate([pattern.edges, pattern.edges[:, ::-1]]), axis=0)
        np.savetxt(scratch / "edges", arcs, "%d")
        np.savetxt(scratch / "labels", list(enumerate(pattern.labels)), "%d")
        generator = self.programs / "setup_application_edit_distance"
        run_program([generator, "-k", 1, scratch / "edges", scratch / "labels", scratch])
        return scratch / "0_0" / "pattern"

    def search(self, case: Case, limit: float) -> Output:
        folder = self.graphs.converted(case, f"prunejuice-{self.ranks}", self.convert)
        with tempfile.TemporaryDirectory() as name:
            scratch = Path(name)
            pattern = self.constraints(plain_pattern(gpm.Pattern(case.pattern), folder), scratch)
            shards = scratch / "label_files"
            shards.write_text("".join(f"{folder / f'labels_{rank}'}\n" for rank in range(self.ranks)))
            # `scratch` lacks the folders for solutions and matches, so it spends no time on writing them.
            files = ["-i", folder / "store", "-v", shards, "-p", pattern, "-o", scratch]
            # Its message queues are unbounded: keep them from taking the whole machine.
            memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // (self.ranks + 1)
            command = [*self.launch("run_pattern_matching"), *files]
            return run_program(command, loaded="Searching Pattern", limit=limit, memory=memory)

    def prune(self, case: Case, limit: float) -> Timing:
        output = self.search(case, limit)
        if output.stopped_after is not None:
            return Timing(output.stopped_after, stopped=1)
        return Timing(float(output.value(rf"Pattern Matching Time \| Pattern \[0\] : {SECONDS}")))
