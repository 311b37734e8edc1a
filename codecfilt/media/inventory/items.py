"""The items of an inventory, and the difference between two inventories."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

from codecfilt.media.output.containers import Container

#: The groups of items that an option gives up as a whole.
AUDIO, SUBTITLES, PRIVATE, CHAPTERS, COLOUR, LAYOUT, FORMAT = (
    "audio",
    "subtitles",
    "private",
    "chapters",
    "colour",
    "layout",
    "format",
)
#: The files that can keep an item, if only some can.
NOWHERE, QUICKTIME, MATROSKA = "nowhere", "an mp4 or mov file", "an mkv file"


@dataclass(frozen=True)
class Item:
    #: What users call it. It follows the words "the source's", and is in the plural if it is counted.
    name: str
    #: The code of the notice that names its loss.
    code: str
    group: str = ""
    #: What tells it from other items of its name, such as a hash of its content.
    identity: Hashable = None
    amount: float = 1
    is_counted: bool = False
    #: The share of its amount that a faithful copy has at least.
    least_share: float = 1
    home: str = ""
    #: If a result without it is not whole, the code that a verdict gives in place of `code`.
    ruin: str = ""
    #: What is left of `amount`, once it has been found to be lost.
    left: float = 0

    @property
    def is_tag(self) -> bool:
        return self.code == "tags" and self.identity is not None

    def is_at_home_in(self, container: Container, is_editable: bool) -> bool:
        homes = {
            "": True,
            QUICKTIME: container.is_quicktime and is_editable,
            MATROSKA: container.is_matroska and is_editable,
        }
        return homes.get(self.home, False)

    def message(self, container: Container | None = None, is_editable: bool = True) -> str:
        """Return a sentence on its loss in a file of this `container`, with advice."""
        what = f"it lacks the source's {self.name}"
        if self.is_counted:
            what = f"it has {self.left:g} of the source's {self.amount:g} {self.name}"
        if self.home == NOWHERE:
            return f"{what}, which no new file can hold; keep the source if you need that"
        if container and not self.is_at_home_in(container, is_editable):
            return f"{what}; {self.home} would keep that"
        return f"{what}; keep the source if you need that"


class Inventory:
    def __init__(self, items: Iterable[Item] = ()) -> None:
        self._items: dict[tuple[str, Hashable], Item] = {}
        #: The packets of its video.
        self.frames = 0
        self.add(*items)

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items.values())

    def add(self, *items: Item) -> None:
        """Add items. The amounts of counted ones are summed, and the others are there or not."""
        for item in filter(lambda item: item.amount, items):
            # A tag is known by its value alone, since each container has its own names.
            key = ("" if item.is_tag else item.name), item.identity
            if (known := self._items.get(key)) is None:
                self._items[key] = item
            elif item.is_counted:
                self._items[key] = replace(known, amount=known.amount + item.amount)

    def lacking_in(self, result: "Inventory") -> list[Item]:
        """Return what this inventory has and the other one lacks."""
        lost = []
        for key, item in self._items.items():
            left = result._items[key].amount if key in result._items else 0
            # A lower frame rate drops frames together with their data.
            share = item.least_share * (min(result.frames / (self.frames or 1), 1) if item.code == "side_data" else 1)
            if not left or left < int(item.amount * share):
                lost.append(replace(item, left=left))
        return lost


def foreseen_losses(items: Iterable[Item], container: Container, is_editable: bool) -> list[Item]:
    """Return the items that no output of this container can keep, whatever its encoder."""
    return [item for item in items if not item.is_at_home_in(container, is_editable)]
