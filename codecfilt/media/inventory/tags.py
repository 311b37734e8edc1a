"""A file's tags as items. A tag counts as kept if its value is in the result, under whatever name."""

import contextlib
import re
from collections.abc import Iterator
from datetime import date

from codecfilt.core.settings import Settings
from codecfilt.media.input.reader import Reader
from codecfilt.media.inventory.items import PRIVATE, Item
from codecfilt.media.metadata import camcorder, ebml, matroska
from codecfilt.media.metadata.source_header import SourceHeader
from codecfilt.media.output.tags import STALE_TAGS

# These are written anew, or are listed in another way.
_NO_NEWS = (
    *STALE_TAGS,
    "handler_name",
    "language",
    "timecode",
    "stereo_mode",
    "filename",
    "mimetype",
    "rotate",
    "service_",
)
# The first of these that a source has is its date.
_DATE_KEYS = ("com.apple.quicktime.creationdate", "creation_time", "date", "date_recorded")
_DAY = re.compile(r"(\d{4})[-:](\d\d)[-:](\d\d)")
_NO_DATES = (date(1904, 1, 1), date(1970, 1, 1))  # the clocks' zeros
_ISO_6709 = re.compile(r"([-+]\d+\.?\d*)([-+]\d+\.?\d*)")
_SAME_PLACE = 0.001  # degrees, or about a hundred metres; formats keep different numbers of digits
DATE = Item("date of recording", "metadata", ruin="date_missing")
PLACE = Item("place of recording", "metadata", PRIVATE, ruin="place_missing")


class Tags:
    def __init__(self, reader: Reader, header: SourceHeader, settings: Settings) -> None:
        own = camcorder.tags_of(reader, settings) | reader.stream.metadata | reader.container.metadata
        replaced = {key.rpartition(":")[2].lower() for key in settings.tags or ()}  # by -metadata
        own = {key: value for key, value in own.items() if key.lower() not in replaced}
        self._own = {key.lower(): value for key, value in own.items()}
        #: Each tag's name, its value, and the type of its stream if it has one.
        self._all = [(key, value, "") for key, value in own.items()]
        for stream in reader.container.streams:
            if stream.type in ("audio", "subtitle", "video") and reader.is_selected(stream):
                self._all += [(key, value, stream.type) for key, value in stream.metadata.items()]
        self._all += [(key, value, "") for key, value in header.boxes.texts.items()] if header.boxes else []
        for tag in header.elements.tags if header.elements else ():  # FFmpeg keeps only the last of one name
            if not any(any(target.data) for target in tag.find(ebml.TARGETS).all(b"\x63\xc5")):
                simple = (each for each in ebml.descendants(tag) if each.kind == ebml.SIMPLE_TAG)
                self._all += [(ebml.text(e, matroska.TAG_NAME), ebml.text(e, matroska.TAG_STRING), "") for e in simple]
        old_values = {value for key, value in reader.container.metadata.items() if key.lower() in replaced}
        self._all = [each for each in self._all if each[0].lower() not in replaced and each[1] not in old_values]

    @property
    def _days(self) -> list[date]:
        days = []
        for parts in filter(None, (_DAY.match(self._own.get(key, "")) for key in _DATE_KEYS)):
            with contextlib.suppress(ValueError):
                days.append(date(*map(int, parts.groups())))
        return [day for day in days if day not in _NO_DATES]

    @property
    def _places(self) -> list[complex]:
        matches = (_ISO_6709.match(value) for key, value in self._own.items() if "location" in key)
        return [complex(*map(float, match.groups())) for match in matches if match]

    def items(self) -> Iterator[Item]:
        """Yield all but the date and the place, which each format writes in its own way."""
        groups = {"audio": "audio", "subtitle": "subtitles"}
        for key, value, stream_type in self._all:
            text = value.strip("\0 \r\n\t").casefold()
            if (
                text
                and not text.startswith("lavf")
                and not (key.lower().startswith(_NO_NEWS) or _DAY.match(text) or _ISO_6709.match(text))
            ):
                yield Item(f"tag {key}", "tags", groups.get(stream_type, PRIVATE), text)

    def lacking_in(self, result: "Tags") -> Iterator[Item]:
        """Yield the date and the place, unless the result says about the same."""
        if any(all(abs((day - other).days) > 1 for other in result._days) for day in self._days[:1]):  # zones differ
            yield DATE
        if self._places and all(abs(ours - theirs) > _SAME_PLACE for ours in self._places for theirs in result._places):
            yield PLACE
