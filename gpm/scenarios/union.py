"""Unites the solutions of a pattern's variants into one."""

from gpm.api.result_tables import tables_of
from gpm.api.results import Solution
from gpm.cuda_kernels.backends.backend import HOST
from gpm.engine.executor import Executor
from gpm.engine.matching.usage import Supports, in_rows, solved_as
from gpm.partition.attributes import free_name
from gpm.wording import sizes_text


class PartialUnion(Solution):
    """Of the variants that were searched before a timeout. Unlike other solutions it may lack matches."""

    def gather(self) -> Solution:
        whole = super().gather()
        whole.__class__ = PartialUnion
        return whole

    def describe(self) -> str:
        """In one line, for people."""
        return f"{sizes_text(self.sizes)}; only some variants, cut short by the timeout"


def united(supports: Supports, executor: Executor, with_levels: bool, complete: bool) -> Solution:
    """Collective."""
    columns, query = executor.engine.columns, executor.checked.simple
    with columns.backend.active():
        usage, removed = supports.united(columns.comm)
        usage, removed = in_rows(usage, query) if query and query.has_rows else usage, HOST.asarray(removed)
        sizes = solved_as(usage, True, True, columns.dataset).sizes
    vertices, edges = tables_of(usage, columns, executor.pattern)()
    if with_levels:
        names = vertices.column_names
        names = [free_name(name, names) if name == "removed" else name for name in names]
        vertices = vertices.rename_columns(names).append_column("removed", [removed])
    kind = Solution if complete else PartialUnion
    arguments = lambda: (vertices, edges), complete, complete, executor.execution.phases
    return kind(executor.pattern, columns.dataset, sizes, *arguments)
