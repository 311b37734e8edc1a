"""Titles, languages, dispositions, timecode and chapters."""

import math
import re
from collections.abc import Mapping
from fractions import Fraction

import av

from codecfilt.core.passwords import without_password_of
from codecfilt.core.settings import Settings
from codecfilt.media.av_types import Stream
from codecfilt.media.input.opening import is_cover
from codecfilt.media.input.reader import Reader
from codecfilt.media.input.selection import matching
from codecfilt.media.metadata import camcorder
from codecfilt.media.output.containers import Container
from codecfilt.media.video import fraction

# These describe the old file or its encoding, and would be untrue of the new one.
STALE_TAGS = (
    "encoder",
    "major_brand",
    "minor_version",
    "compatible_brands",
    "duration",
    "bps",
    "number_of_",
    "_statistics_",
    "alpha_mode",
    "vendor_id",
    "variant_bitrate",
    "itunsmpb",
    "auxiliary.tracks.",
    "editable.tracks.",
)
_TRACK_FIELDS = ("title", "language", "stereo_mode")
# Outside their own boxes, no reader knows a phone's keys. So they are written under the plain names too.
_PHONE_KEYS = {
    "make": ("com.apple.quicktime.make", "com.android.manufacturer"),
    "model": ("com.apple.quicktime.model", "com.android.model"),
    "location": ("com.apple.quicktime.location.iso6709",),
}


def _current(tags: dict[str, str], source: str) -> dict[str, str]:
    """Return the tags that are still true of the output, without the password of `source`, which a camera may quote."""
    return {
        key: without_password_of(source, value) for key, value in tags.items() if not key.lower().startswith(STALE_TAGS)
    }


def _find(tags: dict[str, str], *keys: str) -> str | None:
    """Return the first tag with one of these keys, in any letter case: Matroska spells them in capitals."""
    return next((value for key, value in tags.items() if key.lower() in keys), None)


def file_tags(reader: Reader, settings: Settings, container: Container, in_own_boxes: bool) -> dict[str, str]:
    """Return the tags that FFmpeg is to write.

    If the source's go over `in_own_boxes`, that is only what has a place outside them.
    """
    found = _current(reader.container.metadata, reader.name)
    if in_own_boxes and container.is_quicktime and given_for_file(settings):  # then only the phones' key list is copied
        return {key: value for key, value in found.items() if not key.startswith("com.")}
    if in_own_boxes:
        return {
            key: value for key, value in found.items() if key in ("creation_time", *["title"] * container.is_matroska)
        }
    plain = {name: value for name, keys in _PHONE_KEYS.items() if (value := _find(found, *keys))}
    recorded = camcorder.tags_of(reader, settings)
    found |= {key: value for key, value in (plain | recorded).items() if not _find(found, key)}
    if container.has_one_local_date and (key := next((key for key in found if key.lower() == "creation_time"), None)):
        date = found.pop(key)  # AVI has a place for one date alone, which has no zone
        date = (recorded.get("date") or date)[:19].replace("T", " ")
        found = {key: value for key, value in found.items() if key.lower() != "date"} | {
            "date": date.removesuffix(" 00:00:00")
        }
    return found


def _timecode(reader: Reader) -> str | None:
    places = [
        reader.stream.metadata,
        reader.container.metadata,
        *(stream.metadata for stream in reader.container.streams.data),
    ]
    return next(filter(None, (_find(tags, "timecode") for tags in places)), None)


def _unusual(tags: dict[str, str], container: Container) -> list[str]:
    """Return the keys for which the container has no place of their own."""
    return [key for key in tags if key.lower() not in container.own_tags]


def needs_key_list(tags: dict[str, str], container: Container, streams: list[Stream]) -> bool:
    """Return whether FFmpeg is to write all tags into QuickTime's key list. It cannot write cover art beside that."""
    return container.has_key_list and bool(_unusual(tags, container)) and not any(map(is_cover, streams))


def lost_tags(reader: Reader, tags: dict[str, str], container: Container, streams: list[Stream]) -> list[str]:
    """Return what the source has among these things and the container has no place for."""
    plain = av.stream.Disposition.default | av.stream.Disposition.attached_pic | av.stream.Disposition.multilayer
    present = {
        "chapters": reader.container.chapters(),
        "tags": _unusual(tags, container),
        "languages": any(stream.language not in (None, "und") for stream in streams),
        "titles": any(_find(stream.metadata, "title") for stream in streams),
        "dispositions": any(stream.disposition & ~plain for stream in streams),
        "timecode": _timecode(reader),
    }
    lost = [name for name, found in present.items() if found and name not in container.keeps]
    if container.languages:
        lost += sorted(
            {f"language {s.language}" for s in streams if s.language and s.language not in container.languages}
        )
    if container.has_key_list and not needs_key_list(tags, container, streams):
        lost += [f"tag {key}" for key in _unusual(tags, container)]
    return lost


def stream_tags(reader: Reader, stream: Stream, in_own_elements: bool) -> dict[str, str]:
    """If Matroska's tags go over `in_own_elements`, FFmpeg gets only those that it made of a track's own fields."""
    found = _current(stream.metadata, reader.name)
    is_track = stream.type != "attachment" and not is_cover(stream)
    return {key: found[key] for key in _TRACK_FIELDS if key in found} if in_own_elements and is_track else found


def copy_stream_tags(source: Stream, tags: dict[str, str], target: Stream, container: Container) -> None:
    target.metadata.update(tags)
    if target.type != "attachment":
        target.disposition = source.disposition
    if title := _find(tags, "title") or _find(tags, "name"):  # MP4's demuxer says name
        target.metadata.pop("name", None)
        target.metadata["title"] = title
        if container.is_read_by_apple:
            target.metadata["handler_name"] = title  # where most players look


def copy_file_tags(
    reader: Reader,
    tags: dict[str, str],
    output: av.container.OutputContainer,
    video: av.VideoStream | None,
) -> None:
    output.metadata.update(tags)
    for written in (output.metadata, video.metadata if video else {}):
        for key in [key for key in written if key.lower() == "timecode"]:
            del written[key]
    if video and (timecode := _timecode(reader)):
        video.metadata["timecode"] = _at_rate(
            _advanced(timecode, reader), reader, fraction(video.codec_context.framerate)
        )


def copy_chapters(reader: Reader, output: av.container.OutputContainer) -> None:
    """Copy those of the excerpt, as the plain list that FFmpeg makes of them."""
    chapters = []
    for chapter in reader.container.chapters():
        unit = fraction(chapter["time_base"])
        if unit is None:
            continue
        start = max(chapter["start"] * unit, reader.begin or 0)
        end = chapter["end"] * unit if reader.end is None else min(chapter["end"] * unit, reader.end)
        if start < end or (start == end and reader.begin is None and reader.end is None):
            chapters.append(
                chapter | {"start": round((start - reader.shift) / unit), "end": round((end - reader.shift) / unit)}
            )
    output.set_chapters(chapters)  # type: ignore[arg-type]


def _at_rate(timecode: str, reader: Reader, rate: Fraction | None) -> str:
    """Return the timecode with its frames counted at the output's rate. Only multiples of 29.97 can drop frames."""
    parts, before = re.fullmatch(r"(.*\d)([:;])(\d+)", timecode), round(reader.rate)
    if not (parts and rate and before) or round(rate) == before:
        return timecode
    return f"{parts[1]}{':' if round(rate) % 30 else parts[2]}{int(parts[3]) * round(rate) // before:02}"


def _advanced(timecode: str, reader: Reader) -> str:
    """Return the timecode of the excerpt's first frame. A semicolon marks drop-frame counting."""
    if not (reader.start and round(reader.rate) and re.fullmatch(r"\d+:\d+:\d+[:;]\d+", timecode)):
        return timecode
    from timecode import Timecode

    drops = ";" in timecode and round(reader.rate) % 30 == 0
    nominal = Fraction(1000 * round(reader.rate), 1001) if drops else Fraction(round(reader.rate))
    advanced = Timecode(nominal.as_integer_ratio(), timecode, force_non_drop_frame=not drops)
    advanced.add_frames(math.ceil(reader.start * reader.rate))
    return str(advanced)


def overridden(tags: dict[str, str], given: Mapping[str, str]) -> dict[str, str]:
    """Return the tags with those of -metadata in their place. An empty value removes one."""
    replaced = set(map(str.lower, given))
    kept = {key: value for key, value in tags.items() if key.lower() not in replaced}
    return kept | {key: value for key, value in given.items() if value}


def given_for_file(settings: Settings) -> dict[str, str]:
    return {key: value for key, value in (settings.tags or {}).items() if not key.startswith("s:")}


def given_for_stream(settings: Settings, stream: Stream, streams: list[Stream]) -> dict[str, str]:
    """Return the tags that -metadata:s gives one of the output's `streams`, which are named by their sources."""
    given = {}
    for name, value in (settings.tags or {}).items():
        specifier, _, key = name.removeprefix("s:").rpartition(":")
        if name.startswith("s:") and stream in matching(streams, specifier):
            given[key] = value
    return given
