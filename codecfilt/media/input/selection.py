"""Which of a source's streams go into the output, by FFmpeg's stream specifiers."""

import re
from collections.abc import Sequence

from codecfilt.core.errors import UsageError
from codecfilt.media.av_types import Stream, audio_decoder
from codecfilt.media.input.opening import is_cover

#: The value of --map that selects as ffmpeg does without one: a video, an audio and a subtitle track.
ONE_OF_EACH = "one-of-each"
_TYPES = {"v": "video", "V": "video", "a": "audio", "s": "subtitle", "d": "data", "t": "attachment"}
_SPECIFIER = re.compile(r"(?:(?P<type>[vVasdt])(?::|$))?(?:m:(?P<key>[^:]+)(?::(?P<value>[^:]+))?|(?P<number>\d+))?")
_MAP = re.compile(r"(?P<negative>-?)0(?::(?P<specifier>.+?))?(?P<optional>:?\?)?")


def matching(streams: Sequence[Stream], specifier: str) -> list[Stream]:
    """Return the streams that a specifier such as a, a:1, 2 or m:language:eng names."""
    if not (parts := _SPECIFIER.fullmatch(specifier)):
        raise UsageError(f"{specifier!r} names no stream; give a type and a number as in a:1, or m:language:eng")
    found = [each for each in streams if each.type == _TYPES.get(parts["type"], each.type)]
    found = [each for each in found if not (parts["type"] == "V" and is_cover(each))]
    if parts["key"]:
        values = (
            {key.lower(): value for key, value in each.metadata.items()}.get(parts["key"].lower()) for each in found
        )
        return [each for each, value in zip(found, values, strict=True) if value and parts["value"] in (None, value)]
    return found[int(parts["number"]) :][:1] if parts["number"] else found


def _one_of_each(streams: Sequence[Stream]) -> list[Stream]:
    def rank(stream: Stream) -> tuple[bool, int]:
        decoder, context = audio_decoder(stream), stream.codec_context
        size = decoder.channels if decoder else getattr(context, "width", 0) * getattr(context, "height", 0)
        return bool(stream.disposition & stream.disposition.default), size

    best = [max(found, key=rank) for kind in "Va" if (found := matching(streams, kind))]
    return best + matching(streams, "s:0")


def selected(name: str, streams: Sequence[Stream], maps: Sequence[str] | None) -> list[int] | None:
    """Return the indexes of the streams that --map selects, in the output's order. None stands for all."""
    if not maps:
        return None
    chosen = _one_of_each(streams) if ONE_OF_EACH in maps else list(streams) * all(m.startswith("-") for m in maps)
    for text in (text for text in maps if text != ONE_OF_EACH):
        if not (parts := _MAP.fullmatch(text)):
            raise UsageError(f"-map cannot be {text!r}; there is one input, so give 0, 0:a, 0:a:1 or -0:s")
        found = matching(streams, parts["specifier"] or "")
        if not (found or parts["negative"] or parts["optional"]):
            raise UsageError(f"{name}: -map {text} matches no stream; add ? to pass over that")
        chosen = [each for each in chosen if each not in found] if parts["negative"] else chosen + found
    if not any(each.type == "video" and not is_cover(each) for each in chosen):
        raise UsageError(f"{name}: -map selects no video; add -map 0:v")
    return list(dict.fromkeys(each.index for each in chosen))
