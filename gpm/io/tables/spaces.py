"""Neo4j's id spaces. Readers write an id of one as `Person:7`; a graph with only one space drops that."""

import pyarrow as pa

from gpm.io.tables.arrays import decoded, integers_if_plain, is_text
from gpm.partition.arrays.vectors import Vector
from gpm.partition.loading.share import Column, Share, VertexTable


def in_space(ids: Column, space: str | None) -> Column:
    import pyarrow.compute as pc

    return (
        ids if space is None else pc.binary_replace_slice(decoded(ids).cast(pa.string()), 0, 0, f"{space}:")
    )


def drop_only_space(share: Share | None, labels: VertexTable | None) -> None:
    """`share` is None for a store, whose ids are as they are."""
    import pyarrow.compute as pc

    nodes = None if share is None else share.vertices
    spaces = {space for table in (share, nodes, labels) if table is not None for space in table.spaces}
    if len(spaces) != 1:
        return
    prefix = f"{spaces.pop()}:"

    def bare(ids: Column) -> Column:
        if not is_text(ids.type):
            return ids
        ids = decoded(ids) if isinstance(ids, Vector) else ids
        return integers_if_plain(
            pc.if_else(pc.starts_with(ids, prefix), pc.utf8_slice_codeunits(ids, len(prefix)), ids)
        )

    if share is not None and share.spaces:
        share.sources, share.targets = bare(share.sources), bare(share.targets)
    for table in (nodes, labels):
        if table is not None and table.spaces:
            table.ids = bare(table.ids)
