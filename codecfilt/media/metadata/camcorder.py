"""The date, make, model and place that camcorders and compact cameras write where FFmpeg reads no tag."""

import contextlib
import os
import re
from datetime import UTC, datetime, timedelta, timezone

import av

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.input import opening
from codecfilt.media.input.reader import Reader

Tags = dict[str, str]

# In DV, blocks 3 to 5 of 80 bytes each hold 15 packs of auxiliary video data, behind a header of 3 bytes.
_DV_PACKS = [80 * block + 3 + 5 * pack for block in range(3, 6) for pack in range(15)]
_DV_DATE, _DV_TIME = 0x62, 0x63
_FIRST_DV_YEAR = 1975  # its years have two digits
# AVCHD's SEI message has this mark, then a count of entries of 5 bytes each.
MDPM = bytes.fromhex("17ee8c60f84d11d98cd60800200c9a66") + b"MDPM"
_AVCHD_MONTH, _AVCHD_TIME, _AVCHD_LATITUDE, _AVCHD_LONGITUDE, _AVCHD_MAKE, _AVCHD_MODEL = (
    0x18,
    0x19,
    0xB1,
    0xB5,
    0xE0,
    0xE4,
)
_AVCHD_NO_ZONE = 0xFF
_AVCHD_MAKES = {b"\x01\x03": "Panasonic", b"\x01\x08": "Sony", b"\x10\x11": "Canon", b"\x11\x04": "JVC"}
# Olympus and Pentax fill an AVI's padding with texts of 24 bytes: the make, the model and the date.
_AVI_MAKER_NOTE = re.compile(rb"JUNK.{4}(?:OLYM|PENT)Digital Camera(.{24}).{2}(.{24}).{63}(.{24})", re.DOTALL)
_AVI_HEADER_BYTES = 1 << 16
# FFmpeg gives the EXIF and the maker's notes of other cameras under these names.
_AVI_NAMES = {
    "maker": "make",
    "exififd/datetimeoriginal": "date",
    "datetimeoriginal": "date",
    "datetime": "date",
    "idit": "date",
}
_DATE_FORMS = ("%Y-%m-%d %H:%M:%S", "%Y:%m:%d %H:%M:%S", "%a %b %d %H:%M:%S %Y", "%Y-%m-%d")


def _decimal(byte: int) -> int:
    return int(f"{byte:02x}")


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("ascii", "replace").strip()


def _dated(date: datetime) -> Tags:
    """Return the moment in UTC, and as `date` what the camera's clock showed, with its zone if that is known.

    A clock without a zone is taken to have had this machine's, so that photo managers here show the same time.
    """
    if date.replace(tzinfo=UTC).timestamp() <= 0:  # a clock that was never set
        return {}
    return {"creation_time": date.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), "date": date.isoformat()}


def of_dv(frame: bytes) -> Tags:
    with contextlib.suppress(LookupError, ValueError):
        packs = {frame[at]: frame[at + 1 : at + 5] for at in _DV_PACKS}
        (_, day, month, year), (_, second, minute, hour) = packs[_DV_DATE], packs[_DV_TIME]
        parts = map(_decimal, (month & 0x1F, day & 0x3F, hour & 0x3F, minute & 0x7F, second & 0x7F))
        return _dated(datetime(_FIRST_DV_YEAR + (_decimal(year) - _FIRST_DV_YEAR) % 100, *parts))  # type: ignore[arg-type]
    return {}


def of_avchd(frame: bytes) -> Tags:
    data, tags = frame.partition(MDPM)[2][:2000].replace(b"\0\0\3", b"\0\0"), Tags()
    entries = {data[at]: data[at + 1 : at + 5] for at in range(1, min(1 + 5 * sum(data[:1]), len(data) - 4), 5)}
    with contextlib.suppress(LookupError, ValueError, OverflowError):
        (zone, century, year, month), rest = entries[_AVCHD_MONTH], entries[_AVCHD_TIME]
        offset = timedelta(minutes=30 * (zone & 0x1F)) * (-1 if zone & 0x20 else 1)
        local = datetime(100 * _decimal(century) + _decimal(year), _decimal(month), *map(_decimal, rest))  # type: ignore[arg-type]
        tags |= _dated(local if zone == _AVCHD_NO_ZONE else local.replace(tzinfo=timezone(offset)))
    with contextlib.suppress(LookupError, ZeroDivisionError):
        tags["location"] = f"{_degrees(entries, _AVCHD_LATITUDE):+08.4f}{_degrees(entries, _AVCHD_LONGITUDE):+09.4f}/"
    make = _AVCHD_MAKES.get(entries.get(_AVCHD_MAKE, b"")[:2], "")
    model = _text(b"".join(entries.get(_AVCHD_MODEL + part, b"") for part in range(3))) * (make == "Sony")
    return tags | {key: value for key, value in (("make", make), ("model", model)) if value}


def _degrees(entries: dict[int, bytes], first: int) -> float:
    """Return signed degrees from AVCHD's entries: the hemisphere's letter, then degrees, minutes and seconds."""
    parts = (int.from_bytes(entries[first + n][:2]) / int.from_bytes(entries[first + n][2:]) for n in (1, 2, 3))
    return sum(part / 60**place for place, part in enumerate(parts)) * (-1 if entries[first][:1] in b"SW" else 1)


def of_avi(header: bytes, known: Tags) -> Tags:
    """Return the tags in an AVI's header, given the `known` ones that FFmpeg has read."""
    found = {_AVI_NAMES.get(key.lower(), key.lower()): value.strip() for key, value in known.items()}
    if note := _AVI_MAKER_NOTE.search(header):
        found |= zip(("make", "model", "date"), map(_text, note.groups()), strict=True)
    tags = {key: found[key] for key in ("make", "model") if found.get(key)}
    for form in _DATE_FORMS:
        with contextlib.suppress(ValueError, OverflowError):
            tags |= _dated(datetime.strptime(found.get("date", ""), form))
    return tags


def tags_of(reader: Reader, settings: Settings) -> Tags:
    if not os.path.isfile(reader.name):
        return {}
    tags, demuxer = {}, reader.container.format.name
    if demuxer == "avi":
        with open(reader.name, "rb") as file:
            tags = of_avi(file.read(_AVI_HEADER_BYTES), reader.container.metadata | reader.stream.metadata)
    if reader.codec == "dvvideo" or (reader.codec, demuxer) == ("h264", "mpegts"):
        with (
            contextlib.suppress(av.FFmpegError, IndexError, StopIteration),
            opening.open_input(reader.name, settings, Notices(silent=True)) as source,
        ):
            first = next(packet for packet in source.demux(reader.stream.index) if packet.is_keyframe)
            tags |= (of_dv if reader.codec == "dvvideo" else of_avchd)(bytes(first))
    return tags
