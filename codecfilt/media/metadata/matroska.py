"""What a Matroska file's header holds that FFmpeg, or PyAV, does not pass on, copied element by element."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

from codecfilt.media.bitstream.dolby import DolbyRecord
from codecfilt.media.metadata import ebml
from codecfilt.media.metadata.ebml import (
    CHAPTERS,
    ENTRY,
    INFO,
    PROJECTION,
    SIMPLE_TAG,
    TAG,
    TAGS,
    TARGETS,
    TRACKS,
    VIDEO,
    number,
    to_bytes,
)
from codecfilt.media.metadata.trees import Damaged, Node

#: The name of the tag whose spaces reserve room for the source's chapters and tags.
PADDING_TAG = "CODECFILT_PADDING"
TAG_NAME, TAG_STRING = map(bytes.fromhex, ("45a3", "4487"))
_TYPE, _CODEC, _NAME, _LANGUAGE_BCP47, _UID = map(bytes.fromhex, ("83", "86", "536e", "22b59d", "73c5"))
_MAPPING, _MAPPING_TYPE, _MAPPING_DATA, _SEGMENT_UID = map(bytes.fromhex, ("41e4", "41e7", "41ed", "73a4"))
_TAG_TRACK, _TAG_EDITION, _TAG_CHAPTER, _TAG_ATTACHMENT, _CHAPTER_TRACK_UID = map(
    bytes.fromhex, ("63c5", "63c9", "63c4", "63c6", "89")
)
_PIXEL_WIDTH, _PIXEL_HEIGHT, _STEREO_MODE = map(bytes.fromhex, ("b0", "ba", "53b8"))
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT, _PROJECTION_TYPE = map(bytes.fromhex, ("54b0", "54ba", "54b2", "7671"))
_STREAM_TYPES = (1, 2, 0x11, 0x21)  # FFmpeg makes streams of video, audio, subtitles and metadata alone
_ASPECT_RATIO_UNIT = 3
# The display size is that of one eye. These modes set the eyes side by side, and those set one above the other.
_SIDE_BY_SIDE, _ONE_ABOVE = (1, 8, 9, 11), (2, 3, 6, 7)
_SPARE_BYTES = 64  # they hold the display size, and the void that fills what is left


class TrackCopy(NamedTuple):
    """Says what one track of the output gets."""

    #: The UID of the source's track, by which its tags and chapters name it; 0 if that is in no such file.
    source_uid: int
    language: str | None
    projection: Node | None = None
    #: The sample aspect ratio.
    aspect: Fraction | None = None
    dolby: DolbyRecord | None = None

    @property
    def added(self) -> list[Node]:
        """Return the elements that its entry gets."""
        added = [Node(_LANGUAGE_BCP47, self.language.encode())] if self.language else []
        if self.dolby:
            record = [Node(_MAPPING_TYPE, self.dolby.box_type), Node(_MAPPING_DATA, self.dolby.to_bytes())]
            added.append(Node(_MAPPING, children=record))
        return added

    @property
    def room(self) -> int:
        """Return by how many spaces the track's name is to be padded.

        The header later grows into these, so no media move.
        """
        added = to_bytes(*self.added, *filter(None, [self.projection]))
        return len(added) + _SPARE_BYTES if added or self.aspect else 0


@dataclass
class Header:
    """Holds a file's elements, without its media."""

    #: Its tracks, in the order of FFmpeg's streams.
    entries: list[Node] = field(default_factory=list)
    info: Node = field(default_factory=lambda: Node(INFO))
    editions: list[Node] = field(default_factory=list)
    tags: list[Node] = field(default_factory=list)
    #: The IDs of all its top-level elements.
    kinds: set[bytes] = field(default_factory=set)

    @classmethod
    def read(cls, name: str) -> "Header":
        found, seen = cls(), set[bytes]()
        with open(name, "rb") as file:
            size = Path(name).stat().st_size
            for extent in ebml.top_elements(file):
                found.kinds.add(extent.kind)
                # Tags at the end of a file that was cut short are gone, and say nothing of the header.
                if extent.kind not in (TRACKS, INFO, CHAPTERS, TAGS) or extent.end > size:
                    continue
                node = ebml.read(file, extent)
                if (content := to_bytes(node)) not in seen:  # an element may be repeated as a backup
                    seen.add(content)
                    found.info = node if node.kind == INFO else found.info
                    found.entries += [e for e in node.all(ENTRY) if number(e, _TYPE) in _STREAM_TYPES and e.all(_CODEC)]
                    found.editions += node.all(ebml.EDITION)
                    found.tags += node.all(TAG)
        if TRACKS not in found.kinds:
            raise Damaged
        return found

    def entry(self, index: int) -> Node:
        return self.entries[index] if index < len(self.entries) else Node(b"")

    def lasting(self, stale_prefixes: tuple[str, ...], with_chapters: bool) -> "Header":
        """Return what is copied whole. FFmpeg writes the tags of attachments, and of chapters that are not copied."""
        others = (_TAG_ATTACHMENT, *(() if with_chapters else (_TAG_EDITION, _TAG_CHAPTER)))
        tags = [copy.deepcopy(tag) for tag in self.tags if not any(number(tag.find(TARGETS), k) for k in others)]
        for tag in tags:
            tag.children = [c for c in tag.children if not ebml.text(c, TAG_NAME).lower().startswith(stale_prefixes)]
        tags = [tag for tag in tags if tag.all(SIMPLE_TAG)]
        if with_chapters:
            return Header(self.entries, self.info, copy.deepcopy(self.editions), tags)
        return Header(self.entries, tags=tags)

    @property
    def room(self) -> int:
        """Return the bytes that its chapters and tags take, with UIDs of the greatest length."""
        nodes = [*self.editions, *self.tags]
        count = sum(1 for node in nodes for _ in ebml.descendants(node))
        return len(to_bytes(*nodes)) + 8 * count + _SPARE_BYTES if nodes else 0


def uid(entry: Node) -> int:
    return number(entry, _UID)


def language(entry: Node) -> str:
    return entry.find(_LANGUAGE_BCP47).data.rstrip(b"\0").decode("ascii", "replace")


def projection(entry: Node) -> Node | None:
    """Return a 360-degree mapping. A flat one only says the rotation, which FFmpeg writes."""
    found = entry.find(VIDEO, PROJECTION)
    return found if number(found, _PROJECTION_TYPE) else None


def _display_size(video: Node, aspect: Fraction, in_pixels: bool) -> list[Node]:
    mode = number(video, _STEREO_MODE)
    width = number(video, _PIXEL_WIDTH) * aspect / (1 + (mode in _SIDE_BY_SIDE))
    height = Fraction(number(video, _PIXEL_HEIGHT), 1 + (mode in _ONE_ABOVE))
    exact = width.denominator == height.denominator == 1
    values = (
        (round(width), round(height), 0)
        if in_pixels or exact
        else (*(width / height).as_integer_ratio(), _ASPECT_RATIO_UNIT)
    )
    kinds = _DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT
    return [Node(kind, value.to_bytes(8)) for kind, value in zip(kinds, values, strict=True)]


def _change_track(entry: Node, track: TrackCopy, sizes_in_pixels: bool) -> None:
    name, video = entry.find(_NAME).data[: -track.room], entry.find(VIDEO)
    entry.remove(_NAME)
    entry.put([Node(_NAME, name)] * bool(name) + track.added)
    video.put([track.projection] if track.projection else [])
    video.put(_display_size(video, track.aspect, sizes_in_pixels) if track.aspect else [])


def _renumber(parent: Node, kind: bytes, uids: Mapping[int, int]) -> bool:
    """Make the references to tracks name the output's. Return False if there were some, and none of them is left."""
    old = [uid for each in parent.all(kind) if (uid := int.from_bytes(each.data))]
    parent.remove(kind)
    parent.children += [Node(kind, uids[uid].to_bytes(8)) for uid in old if uid in uids]
    return not old or bool(parent.all(kind))


def _list_in_seek_head(file: BinaryIO, top: Collection[ebml.Extent], kind: bytes, start: int) -> None:
    head = next(each for each in top if each.kind == ebml.SEEK_HEAD)
    void = next(each for each in top if each.start == head.end)  # FFmpeg leaves room for all kinds of element
    seeks, position = ebml.read(file, head), start - ebml.segment_of(file).content
    seeks.children.append(
        Node(ebml.SEEK, children=[Node(ebml.SEEK_ID, kind), Node(ebml.SEEK_POSITION, position.to_bytes(8))])
    )
    ebml.overwrite(file, head.start, void.end, seeks)


def _add_chapters_and_tags(file: BinaryIO, top: list[ebml.Extent], source: Header, uids: Mapping[int, int]) -> None:
    """Write them where FFmpeg's tags are, which the padding tag has made large enough."""
    tags = ebml.read(file, place := next(each for each in top if each.kind == TAGS))
    for tag in tags.children:
        tag.children = [child for child in tag.children if ebml.text(child, TAG_NAME) != PADDING_TAG]
    copied = [tag for tag in source.tags if _renumber(tag.find(TARGETS), _TAG_TRACK, uids)]
    tags.children = [tag for tag in tags.children if tag.all(SIMPLE_TAG)] + copied
    chapters = Node(CHAPTERS, children=source.editions)
    for chapter in list(ebml.descendants(chapters)):
        if not _renumber(chapter.find(ebml.CHAPTER_TRACK), _CHAPTER_TRACK_UID, uids):
            chapter.remove(ebml.CHAPTER_TRACK)
    ebml.overwrite(file, place.start, place.end, tags, *[chapters] * bool(source.editions))
    if source.editions:
        _list_in_seek_head(file, top, CHAPTERS, place.start + len(to_bytes(tags)))


def _keep_segment_uid(file: BinaryIO, place: ebml.Extent, source: Header) -> None:
    """Ordered chapters in other files link to this one by its UID."""
    info, old = ebml.read(file, place), source.info.find(_SEGMENT_UID)
    if old.data and len(old.data) == len(info.find(_SEGMENT_UID).data):
        info.put([old])
        ebml.overwrite(file, place.start, place.end, info)


def copy_into(path: Path, tracks: Sequence[TrackCopy], source: Header, sizes_in_pixels: bool) -> None:
    """Change a finished file, whose tracks' names and whose tags have been padded by their `room`."""
    with path.open("rb+") as file:
        top = ebml.top_elements(file)
        header = ebml.read(file, place := next(each for each in top if each.kind == TRACKS))
        pairs = list(zip(tracks, header.all(ENTRY), strict=True))
        for track, entry in pairs:
            if track.room:
                _change_track(entry, track, sizes_in_pixels)
        if any(track.room for track in tracks):
            ebml.overwrite(file, place.start, place.end, header)
        if source.room:
            _add_chapters_and_tags(file, top, source, {track.source_uid: uid(entry) for track, entry in pairs})
        _keep_segment_uid(file, next(each for each in top if each.kind == INFO), source)
