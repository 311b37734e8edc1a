"""What each output format is called and what it can hold."""

import re
from dataclasses import dataclass
from pathlib import Path

import av

from codecfilt.core.errors import UsageError, unknown
from codecfilt.media import names
from codecfilt.media.input.opening import TOLERANT_TAGS


@dataclass(frozen=True)
class Container:
    #: As users know it, and as FFmpeg does.
    name: str
    muxer: str
    #: The first is the default, unless a later one is needed to carry alpha.
    video_codecs: tuple[str, ...]
    #: What audio and text subtitles are converted to when they cannot be copied; None if it holds none.
    audio_codec: str | None = None
    text_codec: str | None = None
    #: Out of: timestamps, chapters, tags, languages, titles, dispositions, timecode, covers, attachments, videos.
    keeps: frozenset[str] = frozenset()
    #: For muxers that accept any codec, and write those that they do not know so that nothing can read them.
    only: frozenset[str] | None = None
    #: The audio codecs that phones and browsers all play from it. Empty for a format that is not meant for them.
    playable_audio: frozenset[str] = frozenset()

    @property
    def is_for_phones(self) -> bool:
        return bool(self.playable_audio)

    @property
    def is_quicktime(self) -> bool:
        return self.muxer in ("mp4", "mov", "3gp")

    @property
    def is_matroska(self) -> bool:
        return self.muxer in ("matroska", "webm")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_COMMON = "timestamps chapters tags languages titles dispositions timecode videos"
_TS_CODECS = (
    "h264 hevc mpeg1video mpeg2video mpeg4 aac aac_latm mp2 mp3 ac3 eac3 dts opus truehd dvb_subtitle dvb_teletext"
)
_TS = Container("ts", "mpegts", ("libx264",), "aac", None, _words("timestamps languages videos"), _words(_TS_CODECS))
_PS = Container(
    "mpg", "vob", ("mpeg2video",), "mp2", None, _words("timestamps"), _words("mpeg1video mpeg2video h264 mp2 mp3 ac3")
)
_MKV = Container(
    "mkv", "matroska", ("libx264", "libvpx-vp9", "ffv1"), "aac", "subrip", _words(f"{_COMMON} covers attachments")
)
_MP4 = Container(
    "mp4",
    "mp4",
    ("libx264",),
    "aac",
    "mov_text",
    _words(f"{_COMMON} covers"),
    playable_audio=_words("aac ac3 eac3 alac"),
)
Y4M = Container("y4m", "yuv4mpegpipe", ("rawvideo",))
RAW = Container("yuv", "rawvideo", ("rawvideo",))
_H264, _HEVC = Container("h264", "h264", ("libx264",)), Container("hevc", "hevc", ("libx265",))

CONTAINERS = {
    **dict.fromkeys(("mkv", "matroska"), _MKV),
    **dict.fromkeys(("mp4", "m4v"), _MP4),
    "mov": Container("mov", "mov", ("libx264", "prores_ks"), "aac", "mov_text", _words(_COMMON) - {"dispositions"}),
    "webm": Container("webm", "webm", ("libvpx-vp9",), "libopus", "webvtt", _words(_COMMON)),
    "nut": Container("nut", "nut", ("rawvideo",), "pcm_s16le", None, _words(_COMMON)),
    **dict.fromkeys(("ts", "mpegts", "m2ts", "mts"), _TS),
    "avi": Container("avi", "avi", ("libx264", "ffv1"), "aac", None, _words("titles videos")),
    "ivf": Container("ivf", "ivf", ("libvpx-vp9",), keeps=_words("timestamps")),
    "flv": Container("flv", "flv", ("libx264",), "aac", None, _words("timestamps tags")),
    **dict.fromkeys(("mpg", "mpeg", "vob"), _PS),
    "3gp": Container("3gp", "3gp", ("libx264",), "aac", "mov_text", _words("timestamps languages chapters")),
    **dict.fromkeys(("y4m", "yuv4mpegpipe"), Y4M),
    **dict.fromkeys(("yuv", "rawvideo"), RAW),
    **dict.fromkeys(("h264", "264"), _H264),
    **dict.fromkeys(("hevc", "h265", "265"), _HEVC),
}


def container_for(target: str, format_name: str | None) -> Container:
    if names.is_url(target):
        raise UsageError(f"{target}: output to a URL is not supported; write to - and pipe that into ffmpeg")
    if format_name:
        if format_name not in CONTAINERS:
            raise unknown("--format value", format_name, CONTAINERS)
        return CONTAINERS[format_name]
    if target == names.PIPE:
        return Y4M
    suffix = Path(target).suffix.lower()
    if suffix in names.IMAGE_CODECS:
        return Container(suffix[1:], "image2", (names.IMAGE_CODECS[suffix],))
    if suffix[1:] not in CONTAINERS:
        raise UsageError(
            f"{target}: the extension names no known format; use .mkv, .mp4, .mov, .webm or .y4m, or give --format"
        )
    return CONTAINERS[suffix[1:]]


def open_output(
    file: object, container: Container, options: dict[str, str] | None = None
) -> av.container.OutputContainer:
    return av.open(file, "w", container.muxer, container_options=options, **TOLERANT_TAGS)


def open_unchecked(url: str, container: Container, options: dict[str, str]) -> av.container.OutputContainer:
    """PyAV refuses codecs that Matroska has no name of its own for, such as G.711, though FFmpeg writes them well.

    FFmpeg's tee muxer takes any codec and passes it on. It drops chapters, and does not ask for global headers.
    """
    settings = ":".join(f"{key}={value}" for key, value in ({"f": container.muxer} | options).items())
    escaped = re.sub(r"([\\'|\s])", r"\\\1", url)
    return av.open(f"[{settings}]{escaped}", "w", "tee", **TOLERANT_TAGS)


def prepare_encoder(output: av.container.OutputContainer, encoder: av.CodecContext) -> None:
    """Call before opening an encoder whose packets go to `output`."""
    if output.format.name == "tee":
        encoder.flags |= av.codec.context.Flags.global_header
