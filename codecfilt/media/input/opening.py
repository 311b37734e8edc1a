"""Opening an input safely, and choosing its video stream."""

import os
import re
import sys
from pathlib import Path
from typing import Any, BinaryIO

import av

from codecfilt.core import memory
from codecfilt.core.errors import CodecfiltError, NoFrames, UsageError
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.core.system import PIPE_BYTES, is_terminal
from codecfilt.media import log, names, pixels
from codecfilt.media.av_types import Stream
from codecfilt.media.input import live, network
from codecfilt.media.input import options as input_options
from codecfilt.media.input.damage import Damage
from codecfilt.media.metadata import boxes

MAX_SIDE = 16384
MAX_PIXELS = 140_000_000
# The most tags in a file that is opened. FFmpeg's time grows with the square of their number, and a camera writes a few
# dozen.
_MOST_TAGS = 5000
_TLS_REFUSED = re.compile(r"Protocol '(?:d?tls|\w+s)' not on whitelist")
_RAW_SUFFIXES = (".yuv", ".raw", ".rgb", ".gray")
_LONGEST_PROBE = 1 << 62  # microseconds


def check_size(name: str, width: int, height: int) -> None:
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise CodecfiltError(
            f"{name}: frames of {width}x{height} are over the limit of {MAX_SIDE} a side and "
            f"{MAX_PIXELS // 10**6} megapixels; scale the video down first",
            code="bad_input",
        )


def check_input(name: str, settings: Settings) -> None:
    """Check the input before anything is read."""
    input_options.check(settings.input_options or {})
    if name == names.PIPE and (sys.stdin is None or is_terminal(sys.stdin)):
        raise UsageError("-: standard input is a terminal; pipe video in, or name a file")


def open_input(
    name: str,
    settings: Settings,
    notices: Notices,
    damage: Damage | None = None,
    file: live.Pipe | BinaryIO | None = None,
    thorough: bool = False,
) -> av.container.InputContainer:
    """Open an input for demuxing.

    `damage` is told what the demuxer skipped while the streams were probed. A `file` is read in place of `name`. With
    `thorough`, the entire file is probed, so that streams that start late are found too.
    """
    url, demuxer, options = _locate(name, notices)
    given = dict(settings.input_options or {})
    options["merge_pmt_versions"] = "1"  # where a transport stream moves a track to another PID, it stays one track
    if thorough:  # without `nobuffer`, all that is probed would be held in memory
        lengths = {"probesize": str(max(os.path.getsize(name), 32)), "analyzeduration": str(_LONGEST_PROBE)}
        given |= lengths | {"fflags": f"{given.get('fflags', '')}+nobuffer", "scan_all_pmts": "1"}
    if settings.input_size:
        check_size(name, *settings.input_size)
        pixels.planar_form(settings.input_pix_fmt or "yuv420p")
        demuxer = "rawvideo"
        options |= {
            "video_size": "{}x{}".format(*settings.input_size),
            "pixel_format": settings.input_pix_fmt or "yuv420p",
        }
    elif settings.input_pix_fmt or Path(name).suffix.lower() in _RAW_SUFFIXES:
        raise UsageError(f"{name}: raw video does not state its size; give --input-size WIDTHxHEIGHT")
    if settings.input_rate:
        options["framerate"] = str(settings.input_rate)
    options |= given

    def opened(demuxer: str | None, options: dict[str, str], **more: Any) -> av.container.InputContainer:
        probing = {"max_pixels": str(MAX_PIXELS)}  # probing decodes too
        return av.open(file or url, "r", demuxer, probing, options, buffer_size=PIPE_BYTES, **more, **TOLERANT_TAGS)

    try:
        with log.captured(av.logging.ERROR) as messages:
            container = (
                network.open_url(name, demuxer, options, opened) if names.is_url(name) else opened(demuxer, options)
            )
        if damage:
            damage.hear(messages)
        if thorough:
            container.seek(0, unsupported_byte_offset=True)
        return container
    except (av.FFmpegError, OSError) as error:
        memory.raise_if_out_of_memory(error)
        why = log.reason(error, messages)
        if names.is_url(name):  # FFmpeg's error holds the URL, password and all
            if refusals := [text for text in (*messages, str(error)) if "certificate" in text.lower()]:
                raise network.untrusted(name, log.reason(None, refusals)) from None
            if any(_TLS_REFUSED.match(text) for text in messages):
                raise network.untrusted(name, None) from None
            why = "it did not answer in time" if isinstance(error, av.ExitError) else why
            raise NoFrames(
                name, f"cannot be read as video: {why}; check the address, the login and any --input-option"
            ) from None
        if "whitelist" in why:
            raise CodecfiltError(
                f"{name}: it names a URL, which is opened only when typed; give the URL itself", code="bad_input"
            ) from error
        if "Picture size" in why:
            raise CodecfiltError(
                f"{name}: {why}, or over the limit of {MAX_SIDE} a side; scale the video down first", code="bad_input"
            ) from error
        raise NoFrames(name, f"cannot be read as video: {why}; check that it is a whole video file") from None


# Tags that are not UTF-8 pass through unchanged. PyAV 19 does that by itself, and has no such argument.
TOLERANT_TAGS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}


def _locate(name: str, notices: Notices) -> tuple[str, str | None, dict[str, str]]:
    """Return the URL, demuxer and options that open `name` and nothing else: a playlist may name local files only."""
    if name == names.PIPE:
        return "pipe:0", None, {"protocol_whitelist": "pipe"}
    if names.is_url(name):
        return name, None, {"protocol_blacklist": "file"}  # some protocols wrap a file, which no check would see
    options = {"protocol_whitelist": "file,crypto,data"}
    if names.is_sequence(name):
        numbers = list(names.sequence_files(name))
        if not numbers:
            raise CodecfiltError(
                f"{name}: no file matches this pattern; check the folder and the number of digits", code="bad_input"
            )
        if gap := next((a + 1 for a, b in zip(numbers, numbers[1:], strict=False) if b != a + 1), None):
            notices.lost(
                "sequence_gap",
                f"{name}: {names.numbered(name, gap).name} is missing, so the sequence ends there; renumber the rest",
            )
        return names.sequence_url(name), "image2", options | {"start_number": str(numbers[0])}
    if not os.path.exists(name):
        raise CodecfiltError(f"{name}: no such file; check the name", code="bad_input")
    if os.path.isdir(name):
        raise CodecfiltError(f"{name}: this is a folder; name a file, or use `codecfilt batch`", code="bad_input")
    if os.path.isfile(name) and not os.path.getsize(name):
        raise CodecfiltError(f"{name}: the file is empty; check that it was written or copied whole", code="bad_input")
    if (count := boxes.count_tags(name)) > _MOST_TAGS:
        raise CodecfiltError(
            f"{name}: it has {count} tags, and reading over {_MOST_TAGS} would take very long; "
            "remove them, as with exiftool -all=",
            code="bad_input",
        )
    if names.is_image(name) and "%" in names.file_url(name):
        return names.file_url(name), "image2", options | {"pattern_type": "none"}
    return names.file_url(name), None, options


def is_cover(stream: Stream) -> bool:
    return bool(stream.disposition & av.stream.Disposition.attached_pic)


def choose_video(name: str, container: av.container.InputContainer, number: int | None) -> av.VideoStream:
    """Return video stream `number`, or the first that is not cover art."""
    streams = container.streams.video
    moving = [stream for stream in streams if not is_cover(stream)]
    if not moving or container.format.name == "tty":  # FFmpeg would render a text file as a terminal session
        raise CodecfiltError(f"{name}: it holds no video; give a video file", code="bad_input")
    if number is not None and number >= len(streams):
        raise UsageError(f"{name}: there is no video stream {number}; choose from 0 to {len(streams) - 1}")
    stream = moving[0] if number is None else streams[number]
    if stream.disposition & av.stream.Disposition.dependent and stream.frames == 1:
        raise CodecfiltError(
            f"{name}: it is a photo that is stored as tiles, and no video; convert it to PNG first", code="bad_input"
        )
    if stream.codec_context is None:
        raise CodecfiltError(
            f"{name}: this FFmpeg build has no decoder for its video; convert it with another tool first",
            code="bad_input",
        )
    check_size(name, stream.codec_context.width, stream.codec_context.height)
    return stream
