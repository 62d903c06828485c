"""The commands whose result is a solution: prune, explore, shell and demo."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpm.api.graph import Graph, engine_of
from gpm.api.results import Solution, contents_of, summary_of
from gpm.cli.ending import CUT_SHORT, DONE, watchdog
from gpm.cli.session import Session
from gpm.cli.terminal import terminal
from gpm.cuda_kernels.errors import InputError
from gpm.io.writers.rows import check_writable
from gpm.io.writers.solution import check_solution_folder, remove_solution, write_solution
from gpm.partition.disk.atomic import is_stream, writing
from gpm.wording import amount, sizes_text, table_lines


def _subfolders(folder: str | None, count: int) -> list[str | None]:
    if folder is None or count == 1:
        return [folder] * count
    return [os.path.join(folder, f"pattern-{number + 1}") for number in range(count)]


def _remove_stale(session: Session, output: Path, count: int) -> None:
    """An earlier run with another number of patterns left solutions that would pass for this run's."""
    with writing(output, session.comm):
        if session.comm.rank == 0:
            numbered = [
                entry for entry in output.iterdir() if re.fullmatch(r"pattern-[1-9][0-9]*", entry.name)
            ]
            current = {Path(folder) for folder in _subfolders(str(output), count) if folder}
            for folder in sorted({output, *numbered} - current):
                if remove_solution(folder, session.inputs):
                    terminal.notes([f"removed the earlier solution in {folder}"])


def _draw(solution: Solution, picture: str | None) -> None:
    if picture is not None:
        with terminal.working("drawing"):
            solution.plot(picture)
        terminal.notes([f"wrote {picture}"])


def _deliver(
    session: Session, solution: Solution, text: str, folder: str | None, format: str, **more: Any
) -> dict[str, Any]:
    """Write the solution if a folder is named, and return its record."""
    fields = {**summary_of(solution), "pattern_text": str(solution.pattern), "output": folder, **more}
    fields |= {name: session.searching[name] for name in ("induced", "homomorphic")}
    record: dict[str, Any] = {}

    def summary() -> dict[str, Any]:
        record.update(session.record(fields, text, fields["complete"]))
        return record

    if folder is None:
        return summary()
    with terminal.working("writing"):
        write_solution(contents_of(solution), folder, format, summary, session.formulas)
    return record


def prune(
    session: Session,
    patterns: Sequence[str],
    output: str | None,
    output_format: str,
    until: str,
    plot: str | None,
    checkpoint: str | None,
    resume: bool,
) -> int:
    parsed, count, comm = [session.pattern(text) for text in patterns], len(patterns), session.comm
    folders, checkpoints = _subfolders(output, count), _subfolders(checkpoint, count)
    for folder in folders:
        if folder is not None:
            check_solution_folder(folder, output_format, comm, session.inputs)
    for folder in filter(None, checkpoints):
        with writing(folder, comm):
            check_writable(Path(folder))
    pictures = session.pictures(plot, count)
    graph, status = session.load(), DONE
    for text, pattern, folder, saved, picture in zip(
        patterns, parsed, folders, checkpoints, pictures, strict=True
    ):
        with terminal.working("pruning"):
            solution = graph.prune(pattern, until=until, checkpoint=saved, resume=resume, **session.searching)
        record = _deliver(session, solution, text, folder, output_format)
        line = f"{text}: {solution.describe()}" if count > 1 else solution.describe()
        session.answer(record, line, phases=solution.phases)
        terminal.notes([] if folder is None else [f"wrote {folder}"])
        _draw(solution, picture)
        session.restart_clock()
        status = status if solution.complete else CUT_SHORT
        del solution  # and with it the pruned graph, before the next one is made
    if output is not None:
        _remove_stale(session, Path(output), count)
    return status


def explore(
    session: Session,
    pattern: str,
    output: str | None,
    output_format: str,
    max_removed: int | None,
    all_levels: bool,
) -> int:
    parsed = session.pattern(pattern)
    if output is not None:
        check_solution_folder(output, output_format, session.comm, session.inputs)
    graph = session.load()
    with terminal.working("exploring"):
        found = graph.explore(parsed, max_removed=max_removed, all_levels=all_levels, **session.searching)
    variants = [
        {
            "pattern": str(one.pattern),
            "removed": list(one.removed),
            "matches": one.matches,
            **one.sizes._asdict(),
        }
        for one in found.variants
    ]
    more = {"removed": found.removed, "variants": variants, "complete": found.complete}
    record = _deliver(session, found.solution, pattern, output, output_format, **more)
    if found.removed is None:
        within = "" if max_removed is None else f" with up to {amount(max_removed, 'edge')} removed"
        lines = [f"no variant matches{within}"] if found.complete else []
    else:
        rows = ((", ".join(one.removed) or "nothing", one.matches, *one.sizes[:2]) for one in found.variants)
        lines = [
            f"the nearest match is with {amount(found.removed, 'edge')} removed",
            *table_lines(("removed", "matches", "vertices", "edges"), rows),
            f"together: {sizes_text(found.solution.sizes)}",
        ]
    cut_short = [] if found.complete else ["cut short by the timeout: other variants may match too"]
    session.answer(record, *lines, *cut_short)
    terminal.notes([] if output is None else [f"wrote {output}"])
    return DONE if found.complete else CUT_SHORT


def _with_all_columns(session: Session) -> Graph:
    """A later pattern may name any. But a faulty one that nobody asked for must not keep the shell shut."""
    try:
        session.attributes = True
        return session.load()
    except InputError as error:
        files = [path for path in session.inputs if path and not os.path.isdir(path)]
        if session.comm.any("-" in files or any(map(is_stream, files))):  # it cannot be read again
            raise
        session.attributes = None
        graph = session.load()
        terminal.warn(f"not all columns were kept, so name those you need with --attributes: {error}")
        return graph


def shell(session: Session, pattern: str | None) -> int:
    from gpm.cli.shell import run_shell

    parsed = None if pattern is None else session.pattern(pattern)
    graph = _with_all_columns(session) if session.attributes is None else session.load()
    engine_of(graph).progress = None
    if session.comm.size == 1:
        watchdog.stop()
    return run_shell(
        graph, parsed, session.searching, session.as_json, session.parameters, session.formulas.defuse
    )


def demo(session: Session, plot: str | None) -> int:
    from gpm.samples import demo

    (picture,) = session.pictures(plot)
    graph = session.open("generating", lambda: demo.demo_graph(**session.placing))
    with terminal.working("searching"):
        tour = demo.tour(graph)
    counts = {"matches": tour.counted.matches, "mappings": tour.counted.mappings}
    session.answer(
        session.record({**summary_of(tour.solution), **counts}, demo.PATTERN), *demo.story(graph, tour)
    )
    _draw(tour.solution, picture)
    return DONE
