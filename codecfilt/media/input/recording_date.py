"""The date that DV and AVCHD camcorders write into their frames, and not into the file's tags."""

import contextlib
import os
from datetime import UTC, datetime, timedelta, timezone

import av

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.input import opening
from codecfilt.media.input.reader import Reader

# In DV, blocks 3 to 5 of 80 bytes each hold 15 packs of auxiliary video data, behind a header of 3 bytes.
_DV_PACKS = [80 * block + 3 + 5 * pack for block in range(3, 6) for pack in range(15)]
_DV_DATE, _DV_TIME = 0x62, 0x63
_FIRST_DV_YEAR = 1975  # its years have two digits
# AVCHD's SEI message has this mark, then a count of entries of 5 bytes each.
_MDPM = bytes.fromhex("17ee8c60f84d11d98cd60800200c9a66") + b"MDPM"
_AVCHD_MONTH, _AVCHD_TIME = 0x18, 0x19


def _decimal(byte: int) -> int:
    return int(f"{byte:02x}")


def of_dv(frame: bytes) -> datetime:
    """Return the camera's own time. DV seldom says its zone, so that is left as UTC."""
    packs = {frame[at]: frame[at + 1 : at + 5] for at in _DV_PACKS}
    (_, day, month, year), (_, second, minute, hour) = packs[_DV_DATE], packs[_DV_TIME]
    parts = map(_decimal, (month & 0x1F, day & 0x3F, hour & 0x3F, minute & 0x7F, second & 0x7F))
    return datetime(_FIRST_DV_YEAR + (_decimal(year) - _FIRST_DV_YEAR) % 100, *parts).replace(tzinfo=UTC)  # type: ignore[arg-type]


def of_avchd(frame: bytes) -> datetime:
    data = frame[frame.index(_MDPM) + len(_MDPM) :][:2000].replace(b"\0\0\3", b"\0\0")
    entries = {data[at]: data[at + 1 : at + 5] for at in range(1, 1 + 5 * data[0], 5)}
    (zone, century, year, month), rest = entries[_AVCHD_MONTH], entries[_AVCHD_TIME]
    offset = timedelta(minutes=30 * (zone & 0x1F)) * (-1 if zone & 0x20 else 1)
    local = datetime(100 * _decimal(century) + _decimal(year), _decimal(month), *map(_decimal, rest))  # type: ignore[arg-type]
    return local.replace(tzinfo=timezone(offset))


def recording_date(reader: Reader) -> str | None:
    """Return the date of a file's first frame as FFmpeg's `creation_time` takes it, if that has one."""
    parse = {"dvvideo": of_dv, "h264": of_avchd}.get(reader.codec)
    if not (parse and os.path.isfile(reader.name)) or (parse is of_avchd and reader.container.format.name != "mpegts"):
        return None
    with (
        contextlib.suppress(av.FFmpegError, LookupError, StopIteration, ValueError),
        opening.open_input(reader.name, Settings(), Notices(silent=True)) as source,
    ):
        first = next(packet for packet in source.demux(reader.stream.index) if packet.is_keyframe)
        date = parse(bytes(first)).astimezone(UTC)
        return date.strftime("%Y-%m-%dT%H:%M:%SZ") if date.timestamp() > 0 else None  # FFmpeg writes zero for none
    return None
