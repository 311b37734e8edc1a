"""What cameras and photo managers keep in MP4 and QuickTime files, copied box by box to where it was."""

import copy
import itertools
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

from codecfilt.media.metadata import boxes, sample_entries
from codecfilt.media.metadata.privacy import Privacy
from codecfilt.media.metadata.trees import MOST_BYTES, MOST_RECORDS, Node

XMP = "XMP"
DASHCAM_DATA = "data in a padding box, such as a dashcam's route"
_CARRIED = (b"uuid", b"meta", b"udta")
# These make up the file itself, or are previews. A new file has its own.
_STRUCTURE = b"ftyp moov mdat free skip wide moof mfra sidx ssix styp pdin prft pnot PICT beam mvhd trak mvex iods"
_STRUCTURE += b" hoov hoof tkhd edts mdia tref tapt load trgr"
# Boxes of user data that need no copy: FFmpeg reads them as tags or chapters, or they only set a player's window.
_NO_NEWS = b"meta chpl loci name date free skip hnti hinf WLOC LOOP SelO AllF kind"
# These describe the old encoding, and would be untrue of the new one.
_STALE_BOXES = (b"chpl", b"hnti", b"hinf", b"\xa9too", b"\xa9enc")
_STALE_KEYS = (b"encoder", b"major_brand", b"minor_version", b"compatible_brands", b"timecode")
# Android's keys for where a file's auxiliary tracks lie, which are not copied.
_OFFSET_KEY = re.compile(rb"(?:auxiliary|editable)\.tracks\.")
_TEXT_MARK = 0xA9  # the first byte in the type of a box that holds text
_GAPLESS = b"iTunSMPB"
_UUIDS = {
    bytes.fromhex("be7acfcb97a942e89c71999491e3afac"): XMP,
    bytes.fromhex("ffcc8263f8554a938814587a02521fdd"): "360-degree mapping",
    bytes.fromhex("d8fec3d61b0e483c92975828877ec481"): "content credentials",
}
_UNTRUE = (b"PROF", bytes.fromhex("d8fec3d6"))  # Sony's description of the codecs, and a signature over the old bytes
# Boxes at the top of a file that index it by offsets, which would be wrong in a new one: those of CENC, of JPEG 2000
# and MPEG-21 indexes, and of dashcams.
_HOLDING_OFFSETS = (b"gps ", b"iloc", b"saio", b"fidx", b"cidx", b"indx", b"idx1")
_BOX_TYPE = re.compile(rb"[ -~\xa9]{4}")
_PADDING = (b"free", b"skip")
# A padding box holds nothing of use if it starts with an old header, or is a muxer's banner.
_STALE_PADDING = re.compile(rb"....(?:mvhd|mfhd|moov|moof)|IsoMedia File|Lav[cf]", re.DOTALL)
_LEAST_CONTENT = 16  # bytes of padding that are not filler, before it counts as content
_LAYOUTS = {b"st3d": "stereo 3D layout", b"sv3d": "360-degree mapping"}
_SUBTITLE_HANDLERS = (b"sbtl", b"text", b"subt", b"subp")
_TRACK_ENABLED = 1  # among the flags of `tkhd`
_LEAST_TRAILER = 64  # fewer bytes after the last box are padding


class TrackCopy(NamedTuple):
    """Says what one track of the output gets."""

    #: The ID of the source's track, whose user data it gets; None if that is in no such file.
    source_id: int | None
    language: str | None
    changes: sample_entries.Changes
    #: True for a data track. FFmpeg writes it under a stand-in sample description, which the source's then replaces.
    is_data: bool


def _name(box: Node) -> str:
    return _UUIDS.get(box.data[:16], "box uuid") if box.kind == b"uuid" else _kind_name(box.kind)


def _kind_name(kind: bytes) -> str:
    return XMP if kind == b"XMP_" else DASHCAM_DATA if kind in _PADDING else f"box {kind.decode('latin-1').strip()}"


def _track_id(trak: Node) -> int:
    return boxes.after_times(trak.find(b"tkhd").data)


def holds_content(padding: bytes) -> bool:
    """Return whether bytes that are meant to be padding hold anything but filler."""
    return len(padding.translate(None, b"\0\xff ")) >= _LEAST_CONTENT and not _STALE_PADDING.match(padding)


@dataclass
class Headers:
    """Holds a file's boxes, without its media."""

    top: list[Node] = field(default_factory=list)
    moov: Node = field(default_factory=lambda: Node(b"moov"))
    #: The names of what no output can keep, since it is unknown and may point into the old file.
    unknown: list[str] = field(default_factory=list)
    #: The boxes of its video's layout.
    layout: list[Node] = field(default_factory=list)

    @classmethod
    def read(cls, name: str, video_id: int) -> "Headers":
        found, room = cls(), MOST_BYTES
        with open(name, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            for extent in itertools.islice(boxes.extents(file, size), 100 * MOST_RECORDS):
                if extent.kind == b"moov" and not found.moov.children:
                    found.moov = boxes.read(file, extent)
                elif extent.kind in _STRUCTURE.split() and extent.kind not in _PADDING:
                    continue
                elif extent.end > size or not _BOX_TYPE.fullmatch(extent.kind):
                    if extent.kind not in _PADDING and (
                        extent.kind in _CARRIED or size - extent.start >= _LEAST_TRAILER
                    ):
                        found.unknown.append("data after its last box")
                    break
                elif extent.kind in _HOLDING_OFFSETS or extent.end - extent.start > room:
                    file.seek(extent.content)
                    if extent.kind not in _PADDING or holds_content(file.read(MOST_BYTES // 16)):
                        found.unknown = list(dict.fromkeys([*found.unknown, _kind_name(extent.kind)]))
                elif (box := boxes.read(file, extent)).kind not in _PADDING or holds_content(box.data):
                    room -= extent.end - extent.start + MOST_BYTES // MOST_RECORDS
                    found.top.append(box)
        inner = [box for parent in (found.moov, *found.moov.all(b"trak")) for box in parent.children]
        found.unknown += [_name(box) for box in inner if box.kind not in (*_STRUCTURE.split(), *_CARRIED)]
        found.unknown += [_name(box) for box in found.top if box.data.startswith(_UNTRUE[1])]
        found._drop_image_items()
        for parent in (found.moov, *found.moov.all(b"trak")):
            _current(parent.all(*_CARRIED), ())  # damage in a key list must show before the output is made
        video = found.trak(video_id)
        found.layout = sample_entries.entry_of(video).all(*_LAYOUTS) + [b for b in video.all(b"uuid") if _is_layout(b)]
        return found

    def _drop_image_items(self) -> None:
        """HEIF and AVIF list their pictures in a `meta` box, by offsets that would be wrong in a new file."""

        def without_items(nodes: list[Node]) -> list[Node]:
            listing = [box for box in nodes if box.kind == b"meta" and box.all(b"iloc")]
            # The pictures themselves are streams to FFmpeg. Only what else is listed there is lost.
            if any(re.search(rb"Exif|mime", box.find(b"iinf").data) for box in listing):
                self.unknown.append("EXIF or XMP of its still picture")
            return [box for box in nodes if not (box.kind == b"meta" and box.all(b"iloc"))]

        self.top = without_items(self.top)
        for parent in (self.moov, *self.moov.all(b"trak")):
            parent.children = without_items(parent.children)

    def make_public(self, privacy: Privacy) -> None:
        """Keep only the user data that is known to be harmless."""
        parents = [self.moov, *self.moov.all(b"trak")]
        own_boxes = [box for parent in parents for box in parent.all(b"uuid") if not _is_layout(box)]
        if self.top or self.unknown or own_boxes:
            privacy.warn_of_drop()
        self.top, self.unknown = [], []
        for parent in parents:
            parent.remove(b"uuid")
            if sample_entries.drop_unknown(parent):
                privacy.warn_of_drop()
            for box in parent.all(b"udta", b"meta"):
                privacy.clean(box)

    def drop_plain_tags(self, old_values: Iterable[str]) -> None:
        """Leave the tags in the user data to FFmpeg, which is to change those that have these values."""
        udta, old = self.moov.find(b"udta"), [value.encode() for value in old_values if value]
        udta.children = [
            box for box in udta.children if box.kind != b"meta" and not any(each in box.data for each in old)
        ]

    def trak(self, track_id: int | None) -> Node:
        return next((trak for trak in self.moov.all(b"trak") if _track_id(trak) == track_id), Node(b""))

    def language(self, track_id: int) -> str:
        return self.trak(track_id).find(b"mdia", b"elng").data[4:].rstrip(b"\0").decode("ascii", "replace")

    def has_one_description(self, track_id: int) -> bool:
        """Return whether all samples of a track are of one kind. FFmpeg does not say which each is."""
        return sample_entries.description_of(self.trak(track_id)).data[4 : sample_entries.START] == (1).to_bytes(4)

    def codec_of(self, track_id: int) -> bytes:
        return sample_entries.description_of(self.trak(track_id)).data[sample_entries.START + 4 :][:4]

    @property
    def layouts(self) -> set[str]:
        """Return the names of the video's layouts. The first form of the 360-degree box says both."""
        names = ([_LAYOUTS[box.kind]] if box.kind in _LAYOUTS else _LAYOUTS.values() for box in self.layout)
        return set(itertools.chain(*names))

    @property
    def beyond_tags(self) -> list[tuple[str, bytes]]:
        """Return the name and the content of each box that only another such file can keep."""
        parents = [self.moov, *self.moov.all(b"trak")]
        own = [box for box in self._user_data if box.kind not in _NO_NEWS.split() and box.kind[0] != _TEXT_MARK]
        own += [box for parent in parents for box in parent.all(b"uuid") if not _is_layout(box)]
        kept = _current([*copy.deepcopy(self.top), *own], _STALE_BOXES)
        return [(_name(box), boxes.to_bytes(box)) for box in kept]

    @property
    def texts(self) -> dict[str, str]:
        """Return QuickTime's texts of user data by their types. FFmpeg reads only the common ones as tags."""
        found = (box for box in self._user_data if box.kind[0] == _TEXT_MARK and box.kind not in _STALE_BOXES)
        return {
            box.kind.decode("latin-1"): box.data[4 : 4 + int.from_bytes(box.data[:2])].decode(errors="replace")
            for box in found
        }

    @property
    def _user_data(self) -> list[Node]:
        parents = [self.moov, *self.moov.all(b"trak")]
        return [box for parent in parents for udta in parent.all(b"udta") for box in udta.children]


def _is_layout(box: Node) -> bool:
    return box.kind == b"uuid" and _name(box) in _LAYOUTS.values()


def _current(nodes: Sequence[Node], stale: Sequence[bytes]) -> list[Node]:
    """Return those of `nodes` that are still true of the new file, without what is not."""
    kept = [box for box in nodes if box.kind not in stale and not box.data.startswith(_UNTRUE) and not _is_layout(box)]
    for box in kept:
        if box.kind == b"meta":
            keys = boxes.parse(box.find(b"keys").data[8:])
            numbers = [
                number.to_bytes(4)
                for number, key in enumerate(keys, 1)
                if key.data in _STALE_KEYS or _OFFSET_KEY.match(key.data)
            ]
            items = box.find(b"ilst")
            items.remove(*stale, *numbers)
            items.children = [item for item in items.children if _GAPLESS not in item.data[:100]]
        elif box.kind == b"udta":
            box.children = _current(box.children, stale)
    return kept


def _merge(source: Node, target: Node, stale: Sequence[bytes]) -> None:
    for box in _current(source.all(*_CARRIED), stale):
        if box.kind == b"udta" and target.all(b"udta"):
            target.find(b"udta").put(box.children)
        elif box.data or box.children:
            target.children.append(box)


def _describe_as(source: Node, target: Node, ids: dict[int | None, int]) -> None:
    """Give a data track the source's handler and description, and its references to other tracks."""
    ours, theirs = (trak.find(b"mdia", b"minf") for trak in (target, source))
    ours.children = theirs.all(b"gmhd", b"nmhd", b"sthd") + ours.all(b"hdlr", b"dinf", b"stbl")
    target.find(b"mdia", b"hdlr").data = source.find(b"mdia", b"hdlr").data
    sample_entries.description_of(target).data = sample_entries.description_of(source).data
    references = []
    for box in source.find(b"tref").children:
        old = (int.from_bytes(box.data[at : at + 4]) for at in range(0, len(box.data), 4))
        references.append(Node(box.kind, b"".join(ids[each].to_bytes(4) for each in old if each in ids)))
    if references := [box for box in references if box.data]:
        target.children.insert(1, Node(b"tref", children=references))


def copy_into(
    path: Path, source: Headers, tracks: Sequence[TrackCopy], keeps_cover: bool, between: Callable[[], None]
) -> None:
    """Add the source's boxes to a finished file whose `moov` is at its end, and whose first tracks are `tracks`."""
    stale = (*_STALE_BOXES, *[b"covr"] * (not keeps_cover))

    def change(moov: Node) -> None:
        pairs = list(zip(tracks, moov.all(b"trak"), strict=False))
        ids = {track.source_id: _track_id(trak) for track, trak in pairs}
        _merge(source.moov, moov, stale)
        for track, trak in pairs:
            _merge(source.trak(track.source_id), trak, stale)
            if track.language:
                trak.find(b"mdia").children.insert(2, Node(b"elng", bytes(4) + track.language.encode() + b"\0"))
            if track.changes.keeps_layout:
                trak.children += [box for box in source.layout if _is_layout(box)]
            sample_entries.copy_boxes(source.trak(track.source_id), trak, track.changes)
            if track.is_data:
                _describe_as(source.trak(track.source_id), trak, ids)

    boxes.edit(path, change, [box for box in source.top if not box.data.startswith(_UNTRUE)], between)


def disable_subtitles(file: BinaryIO) -> None:
    """Undo, in place, that FFmpeg enables the first subtitle track even if none is flagged as default."""
    for moov in list(boxes.children(file, None, b"moov")):
        for trak in list(boxes.children(file, moov, b"trak")):
            tkhd, mdia = (next(boxes.children(file, trak, kind)) for kind in (b"tkhd", b"mdia"))
            if boxes.read(file, next(boxes.children(file, mdia, b"hdlr"))).data[8:12] in _SUBTITLE_HANDLERS:
                flags = boxes.read(file, tkhd).data[3]
                file.seek(tkhd.content + 3)
                file.write(bytes([flags & ~_TRACK_ENABLED]))
