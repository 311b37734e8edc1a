"""The nested records that MP4's boxes and Matroska's elements both are."""

from dataclasses import dataclass, field

#: The largest header that is read. That of a film of ten hours takes a quarter of this.
MOST_BYTES = 128 << 20
#: The most records that are read side by side. In a damaged file, every few bytes could look like one.
MOST_RECORDS = 20_000


class Damaged(ValueError):
    """A record does not fit into what holds it."""


@dataclass
class Node:
    #: A box's type, or an element's ID.
    kind: bytes
    #: All its content, or that which comes before its children.
    data: bytes = b""
    children: list["Node"] = field(default_factory=list)

    def all(self, *kinds: bytes) -> list["Node"]:
        return [child for child in self.children if child.kind in kinds]

    def find(self, *path: bytes) -> "Node":
        """Return the first descendant along `path`, or an empty node that belongs to no tree."""
        node = self
        for kind in path:
            node = next(iter(node.all(kind)), Node(b""))
        return node

    def remove(self, *kinds: bytes) -> None:
        unwanted = set(kinds)
        self.children = [child for child in self.children if child.kind not in unwanted]

    def put(self, nodes: list["Node"]) -> None:
        """Add children, in place of those of their kinds."""
        self.remove(*(node.kind for node in nodes))
        self.children += nodes
