"""--metadata public: what a file that is shared may say of itself.

Each camera has its own place for the location and its serial number. So only what is known to be harmless stays.
"""

import re

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.av_types import Packet, Stream
from codecfilt.media.metadata import boxes
from codecfilt.media.metadata.trees import Node

# The names of FFmpeg's tags, and the last words of Apple's and Android's keys.
_PUBLIC_TAGS = frozenset(
    """title name displayname artist author album album_artist composer director performer publisher comment description
    synopsis genre copyright keywords lyrics grouping compilation show network episode_id episode_sort season_number
    track disc media_type hd_video gapless_playback date date_recorded date_released creation_time creationdate make
    manufacturer model software version fps full-frame-rate-playback-intent language handler_name timecode stereo_mode
    filename mimetype encoder major_brand minor_version compatible_brands""".split()  # noqa: SIM905
)
# The same as QuickTime's and 3GPP's user data and as iTunes's atoms; and the boxes that give those their structure.
_PUBLIC_BOXES = frozenset(
    """©nam ©ART aART ©alb ©wrt ©aut ©dir ©day ©cmt ©des ©inf ©gen gnre cprt ©cpy desc ldes keyw ©key ©lyr ©grp cpil
    tvsh tvnn tven tves tvsn trkn disk stik hdvd pgap covr ©mak ©mod ©swr ©too ©enc titl auth dscp perf albm name date
    kind chpl hdlr keys ilst meta udta""".encode("latin-1").split()
)
# A position in a drone's or a dashcam's subtitles or in a comment: by its label, in NMEA, or as two precise degrees.
_POSITION = re.compile(
    rb"\b(?:GPS|HOME|lat|lon|latitude|longt?itude) ?[(:=] ?[-+NSEW]?\d|\$?G[PNL](?:RMC|GGA),"
    rb"|\d\.\d{4,}(?:\xc2\xb0)? ?[NSEW]?[-+, ;/]{1,3}[NSEW]?:? ?\d{1,3}\.\d{4,}",
    re.IGNORECASE,
)
_PICTURE_METADATA = re.compile(rb"Exif\0|eXIf|<x:xmpmeta")  # a cover picture may be a photo, with its own place


def _is_public_key(key: str) -> bool:
    last_word = re.sub(r"-[a-z]{3}$", "", key.lower()).rpartition(".")[2]  # FFmpeg adds the language to some
    return last_word in _PUBLIC_TAGS and "location" not in key.lower()


def warn_of_private_data(target: str, notices: Notices, is_published: bool = False) -> None:
    way_out = "an mp4 or mkv file" if is_published else "--metadata all"
    notices.changed(
        "private_metadata",
        f"{target}: the place, telemetry, serial numbers and other private data of the source are left out; "
        f"{way_out} keeps them",
    )


class Privacy:
    """Takes what is private out of one output's metadata and tracks, if the settings ask for that, and says so."""

    def __init__(self, settings: Settings, target: str, notices: Notices, is_published: bool = False) -> None:
        self.is_on = settings.metadata == "public" or is_published
        self._target, self._notices, self._is_published = target, notices, is_published

    def warn_of_drop(self) -> None:
        warn_of_private_data(self._target, self._notices, self._is_published)

    def _drops(self, is_private: object) -> bool:
        if self.is_on and is_private:
            self.warn_of_drop()
        return self.is_on and bool(is_private)

    def public_tags(self, tags: dict[str, str]) -> dict[str, str]:
        return {
            key: value
            for key, value in tags.items()
            if not self._drops(not _is_public_key(key) or _POSITION.search(value.encode(errors="replace")))
        }

    def drops_track(self, stream: Stream) -> bool:
        is_font = re.search(r"font|truetype|opentype", stream.metadata.get("mimetype", ""))
        return self._drops(stream.type == "data" or (stream.type == "attachment" and not is_font))

    def drops_packet(self, packet: Packet, is_cover: bool) -> bool:
        if not self.is_on or not (is_cover or packet.stream.type == "subtitle"):
            return False
        return self._drops((_PICTURE_METADATA if is_cover else _POSITION).search(bytes(packet)))

    def clean(self, box: Node) -> None:
        """Remove what is private from an MP4's `udta` or `meta` box."""
        if box.kind == b"meta" and box.all(b"keys"):
            self._clean_key_list(box)
            return
        box.children = [each for each in box.children if not self._drops(self._is_private(each))]
        for child in box.children:
            self.clean(child)

    @staticmethod
    def _is_private(box: Node) -> bool:
        telling = _PICTURE_METADATA if box.kind == b"covr" else _POSITION
        return box.kind not in _PUBLIC_BOXES or bool(telling.search(box.data))

    def _clean_key_list(self, meta: Node) -> None:
        """Remove the private items of a QuickTime key list.

        Each item's type is its key's number, so both are renumbered.
        """
        keys, items = meta.find(b"keys"), meta.find(b"ilst")
        by_number = {number.to_bytes(4): key for number, key in enumerate(boxes.parse(keys.data[8:]), 1)}
        pairs = [(by_number[item.kind], item) for item in items.children if item.kind in by_number]
        kept = [
            (key, item)
            for key, item in pairs
            if not self._drops(not _is_public_key(key.data.decode("latin-1")) or _POSITION.search(item.data))
        ]
        keys.data = keys.data[:4] + len(kept).to_bytes(4) + boxes.to_bytes(*(key for key, _ in kept))
        items.children = [Node(number.to_bytes(4), item.data) for number, (_, item) in enumerate(kept, 1)]
        meta.children = meta.all(b"hdlr", b"keys", b"ilst")
