"""What GML and GraphML share: vertices and edges have named attributes, and one of each is the label."""

from collections.abc import Collection

from gpm.io.reader import Reader
from gpm.io.tables.columns import find_name, listing
from gpm.io.text.source import shown


class AttributeReader(Reader):
    takes_columns = True
    takes_label_column = True

    def asked(self) -> dict[str, str | None]:
        """The attributes that the user named, by element."""
        columns, vertex = self.options.columns or ("source", "target"), self.options.label_column
        if [str(column).lower() for column in columns[:2]] not in (["source", "target"], ["0", "1"]):
            self.refuse("here --columns can only choose the edge label: --columns source,target,ATTRIBUTE")
        return {
            "node": None if vertex is None else str(vertex),
            "edge": str(columns[2]) if columns[2:] else None,
        }

    def report(self, element: str, taken: str | None, known: Collection[str]) -> None:
        """Say which attribute gave the labels, or refuse the one that the user named in vain."""
        asked, names = self.asked()[element], sorted(known)
        what = "vertex" if element == "node" else "edge"
        if asked is not None and find_name(asked, names) is None:
            self.refuse(f"no {what} has the attribute {shown(asked)}; there are {listing(names) or 'none'}")
        if asked is None and names:
            flag = "--label-column NAME" if element == "node" else "--columns source,target,NAME"
            others = [name for name in names if name != taken]
            note = f"{what} labels: " + (f"the attribute {shown(taken)}" if taken else "none")
            self.notes.append(note + (f"; {flag} takes one of {listing(others)}" if others else ""))

    def report_direction(self) -> None:
        if self.options.directed and not self.directed:
            self.notes.append("the file declares no direction: each edge became one arc, source to target")
