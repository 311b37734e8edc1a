"""The items in the boxes of MP4 and the elements of Matroska. All that is not known to be harmless is listed."""

import hashlib
from collections.abc import Iterator

from codecfilt.media.inventory.items import CHAPTERS, COLOUR, LAYOUT, MATROSKA, NOWHERE, PRIVATE, QUICKTIME, Item
from codecfilt.media.metadata import boxes, ebml, matroska, quicktime, sample_entries
from codecfilt.media.metadata.source_header import SourceHeader
from codecfilt.media.metadata.trees import Node

SECOND_EYE = Item("second eye, which makes it 3D", "side_data", home=NOWHERE)
# The reader lists these as side data, in any container.
_LISTED_ELSEWHERE = (b"st3d", b"sv3d", b"colr")


def _ids(text: str) -> frozenset[bytes]:
    return frozenset(map(bytes.fromhex, text.split()))


# Matroska's elements that FFmpeg carries or that describe the old file: at the top, in Info, and in a track's entry.
_KNOWN_AT_TOP = _ids("114d9b74 1549a966 1654ae6b 1043a770 1254c367 1f43b675 1c53bb6b 1941a469 ec bf")
_KNOWN_IN_INFO = _ids("73a4 7384 2ad7b1 4489 4461 7ba9 4d80 5741")
_KNOWN_IN_TRACK = _ids(
    """d7 73c5 83 b9 88 55aa 55ab 55ac 55ad 55ae 55af 9c 6de7 6df8 23e383 234e7a 23314f 537f 55ee 41e4 536e 22b59c
    22b59d 86 63a2 258688 7446 3a9697 3b4040 26b240 aa 56aa 56bb e0 e1 6d80"""
)
_LINKS = _ids("3cb923 3c83ab 3eb923 3e83bb 4444 6924")  # to the file before and after, and to a family of files
_ORDERED, _LINKED_SEGMENT = map(bytes.fromhex, ("45dd", "6e67"))


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _of_boxes(header: quicktime.Headers) -> Iterator[Item]:
    for name in header.unknown:
        yield Item(name, "metadata", PRIVATE, home=NOWHERE)
    for name, content in header.beyond_tags:
        yield Item(name, "metadata", PRIVATE, _digest(content), home=QUICKTIME)
    for trak in header.moov.all(b"trak"):
        if sample_entries.entry_of(trak).all(sample_entries.SECOND_VIEW):
            yield SECOND_EYE
        for box in sample_entries.lasting_boxes(trak):
            group = (
                COLOUR
                if box.kind in sample_entries.COLOUR
                else LAYOUT
                if box.kind in sample_entries.LAYOUT
                else PRIVATE
            )
            if box.kind not in _LISTED_ELSEWHERE:
                yield Item(sample_entries.name_of(box), "metadata", group, _digest(boxes.to_bytes(box)), home=QUICKTIME)


def _of_editions(editions: list[Node]) -> Iterator[Item]:
    """Yield what a plain list of chapters cannot say."""
    chapters = [each for edition in editions for each in ebml.descendants(edition) if each.kind == ebml.CHAPTER]
    counts = {
        "further editions of chapters": len(editions) - 1,
        "editions with ordered chapters": sum(ebml.number(edition, _ORDERED) for edition in editions),
        "chapters that play other files": sum(bool(chapter.all(_LINKED_SEGMENT)) for chapter in chapters),
        "chapters within chapters": sum(len(chapter.all(ebml.CHAPTER)) for chapter in chapters),
    }
    for name, count in counts.items():
        if count > 0:
            yield Item(name, "metadata", CHAPTERS, amount=count, is_counted=True, home=MATROSKA)


def _of_elements(header: matroska.Header) -> Iterator[Item]:
    yield from _of_editions(header.editions)
    unknown = header.kinds - _KNOWN_AT_TOP | {child.kind for child in header.info.children} - _KNOWN_IN_INFO
    unknown |= {child.kind for entry in header.entries for child in entry.children} - _KNOWN_IN_TRACK
    for kind in sorted(unknown):
        name = "links to other files" if kind in _LINKS else f"Matroska element {kind.hex().upper()}"
        yield Item(name, "metadata", PRIVATE, home=NOWHERE)


def header_items(header: SourceHeader) -> list[Item]:
    if header.is_damaged:
        return [Item("damaged header beyond its plain tags", "metadata", home=NOWHERE)]
    items = _of_boxes(header.boxes) if header.boxes else _of_elements(header.elements) if header.elements else ()
    return list(dict.fromkeys(items))
