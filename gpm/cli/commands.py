"""The commands and their options. Each imports its work only when it runs."""

import contextlib
import importlib
import io
from typing import Any

import click

import gpm
from gpm import options
from gpm.cli import shared_options as shared
from gpm.cli.ending import DONE, UsageError
from gpm.cli.imports import import_engine
from gpm.cli.terminal import terminal

RMAT_PARAMETERS = ("g500", "chakrabarti", "uniform")
TOP = 20
PATTERNS = """A PATTERN is text such as '(a:gov)--(b:org)--(c)--(a)', a file, or a shape: triangle, diamond,
house, clique:K, cycle:K, path:K, star:K. Text may have WHERE and RETURN, as in Cypher."""


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_InOrder, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(gpm.__version__, "--version", message="gpm %(version)s")
def cli() -> None:
    """Exact pattern matching in large labelled graphs. Every command runs alone or under mpiexec.

    \b
    gpm demo
    gpm count edges.txt triangle
    gpm query edges.csv 'MATCH (a)-[x]-() RETURN a, sum(x.amount) AS total ORDER BY total DESC LIMIT 5'
    gpm prune edges.csv '(a:gov)--(b:org)--(c:edu)--(a)' --labels nodes.csv -o solution

    Exit status: 0 done, 1 exists found none, 2 bad usage or input, 3 cut short by --timeout, 4 the run
    failed, 130 interrupted, 143 terminated.
    """


@cli.command(epilog=PATTERNS)
@shared.to_folder
@shared.choice("--until", options.UNTIL, "exact", "Stop early, with a superset that has lost no match.")
@shared.plot
@click.option(
    "--checkpoint", metavar="DIR", callback=shared.not_empty, help="Save the state here after each phase."
)
@shared.flag("--resume", help="Go on from the checkpoint.")
@shared.patterns
def prune(**given: Any) -> int:
    """Find the vertices, edges and roles of all matches.

    With several patterns, -o and --checkpoint get a subfolder for each: pattern-1, pattern-2...
    """
    if given["resume"] and given["checkpoint"] is None:
        raise click.UsageError("--resume needs --checkpoint DIR")
    return _work("solutions", "prune", given)


@cli.command(epilog=PATTERNS)
@shared.patterns
def count(**given: Any) -> int:
    """Count matches and mappings.

    Mappings that differ only by a symmetry of the pattern are one match.
    """
    return _work("answers", "count", given)


@cli.command(epilog=PATTERNS)
@shared.share("--error", 0.05, "Stop when both bounds are within this share of the estimate.")
@shared.share("--confidence", 0.95, "The chance that the bounds hold.")
@shared.number("--seed", "N", 0, "The same seed gives the same estimate.", default=0, show_default=True)
@shared.patterns
def estimate(**given: Any) -> int:
    """Estimate the matches, with bounds; or count them, if that is quicker."""
    return _work("answers", "estimate", given)


@cli.command(epilog=PATTERNS)
@shared.one_pattern
def exists(**given: Any) -> int:
    """Say whether there is a match; exit status 1 if not."""
    return _work("answers", "exists", given)


@cli.command(epilog=PATTERNS)
@shared.to_file
@shared.number("--limit", "N", 0, "Stop after this many rows.")
@shared.flag("--mappings", help="A row per mapping, not per match.")
@shared.one_pattern
def match(**given: Any) -> int:
    """List matches, one column per pattern vertex or as RETURN says.

    Rows are streamed, as CSV on standard output unless -o names a file.
    """
    return _work("listings", "match", given)


@cli.command(epilog=PATTERNS)
@click.option("--stream", metavar="FILE", required=True, help="The edges to come; - is standard input.")
@shared.number(
    "--batch", "N", 1, "Search after so many, or when the input pauses.", default=1000, show_default=True
)
@click.option("--keep", metavar="NAME=SPAN", help="Drop the edges that are older, as in time=P30D.")
@shared.choice("--output-format", ("csv", "jsonl"), None, "By default, csv.")
@shared.spreadsheet
@shared.one_pattern
def watch(**given: Any) -> int:
    """Add edges as they come, and print each new match."""
    return _work("changes", "watch", given)


@cli.command()
@shared.to_file
@shared.flag("--explain", help="Print the plan, and search nothing.")
@shared.graph_options
@click.argument("text")
@shared.param
@shared.attributes
@shared.budget
@shared.running
def query(**given: Any) -> int:
    """Answer a Cypher query, with Cypher's meaning.

    TEXT may be a file. Rows are streamed, as CSV on standard output unless -o names a file.
    """
    return _work("listings", "query", given)


@cli.command(epilog=PATTERNS)
@shared.flag("--edges", help="Rank edges, not vertices.")
@shared.flag("--by-role", help="Add a column of matches for each role.")
@shared.number("--top", "N", 0, f"Only the first N.  [default: {TOP}, or all with -o]")
@shared.to_file
@shared.one_pattern
def rank(**given: Any) -> int:
    """Rank vertices or edges by the matches they are in."""
    if given["edges"] and given["by_role"]:
        raise click.UsageError("only vertices have roles, so --by-role does not go with --edges")
    if given["top"] is None and given["output"] is None:
        given["top"] = TOP
    return _work("listings", "rank", given)


@cli.command()
@shared.to_file
@click.option("--plot", metavar="FILE", help="Draw each pattern beside its count: .png, .svg or .pdf.")
@shared.flag("--labelled", help="A row for each labelled pattern that occurs.")
@shared.graph_options
@click.argument("size", metavar="K", type=int)
@shared.search
@shared.running
def census(**given: Any) -> int:
    """Count every connected pattern of K vertices.

    K is 3 to 6; or 3 or 4 in a directed graph, whose patterns have arcs, and with --labelled.
    """
    return _work("listings", "census", given)


@cli.command()
@shared.to_file
@shared.graph_options
@click.argument("size", metavar="K", type=int)
@shared.budget
@shared.running
def orbits(**given: Any) -> int:
    """Give every vertex's graphlet degrees, numbered as in ORCA.

    The graphlets have up to K vertices: 3, 4 or 5. Direction and labels play no part.
    """
    return _work("listings", "orbits", given)


@cli.command(epilog=PATTERNS)
@shared.number("--max-removed", "K", 0, "Remove at most this many edges.")
@shared.flag("--all-levels", help="Go on past the first level that matches.")
@shared.to_folder
@shared.one_pattern
def explore(**given: Any) -> int:
    """Remove pattern edges until something matches."""
    return _work("solutions", "explore", given)


@cli.command(epilog=PATTERNS)
@shared.graph_options
@click.argument("pattern", required=False)
@shared.spreadsheet
@shared.matching
def shell(**given: Any) -> int:
    """Edit a pattern and watch the solution change, or ask queries."""
    return _work("solutions", "shell", given)


@cli.command(epilog=PATTERNS)
@shared.one_pattern
def explain(**given: Any) -> int:
    """Show the constraints, their order and the plan."""
    return _work("answers", "explain", given)


@cli.command()
@shared.graph_options
@shared.attributes
@shared.running
def info(**given: Any) -> int:
    """Show a graph's sizes, labels and attributes."""
    return _work("graphs", "info", given)


@cli.command()
@shared.output("STORE", "The folder to write. It replaces only a store.")
@click.option("--add", "more", metavar="FILE", help="Add these edges to the store GRAPH, in place unless -o.")
@shared.graph_options
@shared.attributes
@shared.running
def build(more: str | None, **given: Any) -> int:
    """Write a partitioned store, to use as GRAPH; or add to one."""
    if more is not None:
        return _work("changes", "add", given | {"more": more})
    if given["output"] is None:
        raise click.UsageError("Missing option '-o' / '--output'", click.get_current_context())
    return _work("graphs", "build", given)


@cli.group()
def generate() -> None:
    """Generate a graph into a store."""


@generate.command()
@shared.number("--scale", "S", 0, "The graph has 2^S vertices.", required=True)
@shared.choice("--parameters", RMAT_PARAMETERS, "g500", "The chances of the four quadrants.")
@shared.number("--edge-factor", "N", 1, "Edges drawn per vertex.", default=16, show_default=True)
@shared.number(
    "--seed", "N", 0, "A seed gives the same graph on any number of ranks.", default=0, show_default=True
)
@shared.output("STORE", "The folder to write. It replaces only a store.", required=True)
@shared.running
def rmat(**given: Any) -> int:
    """An R-MAT graph with degree labels; each rank makes its share."""
    return _work("graphs", "rmat", given)


@cli.command()
@click.option(
    "--compile", "compile_for", metavar="ARCH", help="Compile every kernel for a GPU, such as sm_90."
)
@shared.flag("--self-test", help="Compare the back end with the CPU on generated cases.")
@shared.backend_option
@shared.json_option
def doctor(compile_for: str | None, self_test: bool, backend: str, as_json: bool) -> int:
    """Show the back ends, GPUs and MPI that were found."""
    from gpm.cli.doctor import run_doctor

    return run_doctor(compile_for, self_test, backend, as_json)


@cli.command()
@shared.plot
@shared.running
def demo(**given: Any) -> int:
    """Search a generated graph; needs no files."""
    return _work("solutions", "demo", given)


def _work(module: str, command: str, given: dict[str, Any]) -> int:
    """Options that `Session` does not take are the command's own."""
    import_engine()
    from gpm.cli.session import Session

    session = Session(given)
    return getattr(importlib.import_module(f"gpm.cli.{module}"), command)(session, **given)


def dispatch(arguments: list[str]) -> int:
    """Run the command that the arguments name. Click parses them; `ending` deals with every failure."""
    arguments = [*arguments, "--help"] if arguments in ([], ["generate"]) else arguments
    # All that click itself prints is help, which one rank's copy is enough of.
    helping = not {"-h", "--help", "--version"}.isdisjoint(arguments)
    try:
        with (
            contextlib.redirect_stdout(io.StringIO())
            if helping and not terminal.speaks
            else contextlib.nullcontext(),
            cli.make_context("gpm", arguments) as context,
        ):
            return cli.invoke(context)
    except click.exceptions.Exit:
        return DONE
    except BrokenPipeError:
        if not helping:
            raise
        return DONE
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "gpm"
        raise UsageError(f"{error.format_message().rstrip('.')} (see {command} --help)") from error
