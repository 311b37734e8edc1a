"""What each output format is called and what it can hold."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import av

from codecfilt.core.errors import UsageError, unknown
from codecfilt.media import names
from codecfilt.media.input.opening import TOLERANT_TAGS


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


@dataclass(frozen=True)
class Container:
    """Describes an output format. No other module asks which one it has by name."""

    #: Its name as users know it, and that of FFmpeg's muxer.
    name: str
    muxer: str
    #: The first is the default, unless a later one is needed to carry alpha.
    video_codecs: tuple[str, ...]
    #: What audio and text subtitles are converted to when they cannot be copied; None if it holds none.
    audio_codec: str | None = None
    text_codec: str | None = None
    #: Out of: timestamps, chapters, tags, languages, titles, dispositions, timecode, covers, attachments, videos.
    keeps: frozenset[str] = frozenset()
    #: The only codecs that it may be given, where its muxer accepts any and writes the others unreadably.
    only: frozenset[str] | None = None

    #: Whether it is made of MP4's boxes, or of Matroska's elements.
    is_quicktime: bool = False
    is_matroska: bool = False
    #: Whether each frame becomes a picture file of its own.
    is_pictures: bool = False
    #: Whether it holds bare pixels, so that no encoder's setting applies.
    is_uncompressed: bool = False
    #: Whether we write it ourselves, with `y4m.write`, and not through an encoder and a muxer.
    is_y4m: bool = False
    #: False if a file does not state its frame size, and so cannot be read back.
    describes_itself: bool = True
    #: Whether we can change the header of a finished file.
    has_editable_header: bool = False
    #: Whether Apple's players are among its readers. They want HEVC tagged hvc1, and a title as the handler's name.
    is_read_by_apple: bool = False
    #: What it adds to the video: bytes for each frame, and a share of the video's bytes.
    bytes_per_frame: int = 12
    overhead_share: float = 0.0

    holds_av1: bool = True
    #: Whether its muxer must be told to write the colour range, which it otherwise does only beside other tags.
    needs_colour_flag: bool = False
    #: Whether it takes a display size only in pixels, and not as a ratio.
    sizes_display_in_pixels: bool = False
    #: Whether it refuses two packets of a track with one decoding time.
    needs_rising_dts: bool = False
    #: Whether its clock can be made fine enough to count an NTSC frame rate exactly.
    has_fine_clock: bool = False

    #: The audio codecs that phones and browsers all play from it. Empty for a format that is not meant for them.
    playable_audio: frozenset[str] = frozenset()
    #: What lossless audio is converted to when it cannot be copied; None for the usual `audio_codec`.
    lossless_audio_codec: str | None = None
    #: Whether each audio packet brings its own header, so that a copy may change its channels or rate on the way.
    repeats_audio_headers: bool = False
    #: Whether it holds G.711, ADPCM and the like in a wrapper for the codecs of Windows.
    wraps_windows_audio: bool = False
    #: Whether it fails at its trailer for PCM that states only its count of channels.
    needs_pcm_layout: bool = False
    #: The subtitle codecs that players take from it, if its muxer accepts more than those.
    subtitle_codecs: frozenset[str] | None = None
    #: The codecs of the data tracks that FFmpeg can copy into it.
    data_codecs: frozenset[str] = frozenset()
    attaches_covers: bool = False

    #: The tags that it has a place for, where it has none for others, or only in QuickTime's key list.
    own_tags: frozenset[str] = frozenset()
    has_key_list: bool = False
    #: Whether it has a place for one date alone, which has no zone.
    has_one_local_date: bool = False
    #: For HLS and DASH, the muxer that writes the playlist. `muxer` is then that of the segments.
    packager: str | None = None
    #: The language codes that it keeps, if it does not keep all.
    languages: frozenset[str] | None = None

    @property
    def is_for_phones(self) -> bool:
        return bool(self.playable_audio)


_COMMON = _words("timestamps chapters tags languages titles dispositions timecode videos")
_MKV = Container(
    "mkv",
    "matroska",
    ("libx264", "libvpx-vp9", "ffv1"),
    "aac",
    "subrip",
    _COMMON | {"covers", "attachments"},
    is_matroska=True,
    has_editable_header=True,
    lossless_audio_codec="flac",
    wraps_windows_audio=True,
    attaches_covers=True,
)
_WEBM = Container(
    "webm",
    "webm",
    ("libvpx-vp9",),
    "libopus",
    "webvtt",
    _COMMON,
    is_matroska=True,
    has_editable_header=True,
    sizes_display_in_pixels=True,
)
_3GP = Container(
    "3gp",
    "3gp",
    ("libx264",),
    "aac",
    "mov_text",
    _words("timestamps languages chapters"),
    is_quicktime=True,
    needs_rising_dts=True,
    has_fine_clock=True,
    subtitle_codecs=_words("mov_text dvd_subtitle"),
)
_APPLE = replace(
    _3GP,
    has_editable_header=True,
    is_read_by_apple=True,
    has_key_list=True,
    own_tags=_words(
        """title artist album_artist album composer date comment genre copyright description synopsis show network
        episode_id grouping lyrics track disc keywords creation_time location location-eng timecode season_number
        episode_sort media_type hd_video gapless_playback compilation"""
    ),
)
_MP4 = replace(
    _APPLE,
    name="mp4",
    muxer="mp4",
    keeps=_COMMON | {"covers"},
    playable_audio=_words("aac ac3 eac3 alac"),
    needs_colour_flag=True,
    needs_pcm_layout=True,
)
_MOV = replace(
    _APPLE,
    name="mov",
    muxer="mov",
    video_codecs=("libx264", "prores_ks"),
    keeps=_COMMON - {"dispositions"},
    holds_av1=False,
    # QuickTime numbers its languages, and FFmpeg drops a code that is not spelled as in its list. These are common.
    languages=_words("und eng fra ger ita dut spa dan por nor heb jpn ara fin gre tur chi hin tha kor pol hun rus"),
)
_TS = Container(
    "ts",
    "mpegts",
    ("libx264",),
    "aac",
    keeps=_words("timestamps languages videos"),
    only=_words(
        "h264 hevc mpeg1video mpeg2video mpeg4 aac aac_latm mp2 mp3 ac3 eac3 dts opus truehd dvb_subtitle dvb_teletext"
    ),
    bytes_per_frame=130,
    overhead_share=0.03,
    holds_av1=False,
    needs_rising_dts=True,
    has_fine_clock=True,
    repeats_audio_headers=True,
    data_codecs=_words("klv timed_id3 smpte_2038"),
)
_PS = Container(
    "mpg",
    "vob",
    ("mpeg2video",),
    "mp2",
    keeps=_words("timestamps"),
    only=_words("mpeg1video mpeg2video h264 mp2 mp3 ac3"),
    bytes_per_frame=20,
    overhead_share=0.015,
    needs_rising_dts=True,
)
_AVI = Container(
    "avi",
    "avi",
    ("libx264", "ffv1"),
    "aac",
    keeps=_words("titles videos"),
    bytes_per_frame=24,
    needs_rising_dts=True,
    own_tags=_words("title artist album comment copyright date genre track encoded_by software"),
    has_one_local_date=True,
)
_HLS = Container(
    "hls",
    "mp4",
    ("libx264",),
    "aac",
    keeps=_words("timestamps languages"),
    only=_words("h264 hevc av1 vp9 aac ac3 eac3 mp3 opus flac"),
    is_read_by_apple=True,
    playable_audio=_words("aac ac3 eac3"),
    needs_rising_dts=True,
    packager="hls",
)
_Y4M = Container("y4m", "yuv4mpegpipe", ("rawvideo",), is_uncompressed=True, is_y4m=True)
_YUV = Container("yuv", "rawvideo", ("rawvideo",), is_uncompressed=True, describes_itself=False)
#: By the names of --format, and by extension.
CONTAINERS = {
    **dict.fromkeys(("mkv", "matroska"), _MKV),
    **dict.fromkeys(("mp4", "m4v"), _MP4),
    "mov": _MOV,
    "webm": _WEBM,
    "nut": Container(
        "nut", "nut", ("rawvideo",), "pcm_s16le", keeps=_COMMON, needs_rising_dts=True, has_fine_clock=True
    ),
    **dict.fromkeys(("ts", "mpegts", "m2ts", "mts"), _TS),
    "avi": _AVI,
    "ivf": Container("ivf", "ivf", ("libvpx-vp9",), keeps=_words("timestamps"), has_fine_clock=True),
    "flv": Container("flv", "flv", ("libx264",), "aac", keeps=_words("timestamps tags"), bytes_per_frame=20),
    **dict.fromkeys(("mpg", "mpeg", "vob"), _PS),
    "3gp": _3GP,
    **dict.fromkeys(("hls", "m3u8"), _HLS),
    **dict.fromkeys(("dash", "mpd"), replace(_HLS, name="dash", packager="dash")),
    **dict.fromkeys(("y4m", "yuv4mpegpipe"), _Y4M),
    **dict.fromkeys(("yuv", "rawvideo"), _YUV),
    **dict.fromkeys(("h264", "264"), Container("h264", "h264", ("libx264",), holds_av1=False)),
    **dict.fromkeys(("hevc", "h265", "265"), Container("hevc", "hevc", ("libx265",), holds_av1=False)),
}


# The usual format for each protocol that an output may be sent by.
_SENT_AS = {"udp": "ts", "tcp": "ts", "srt": "ts", "rtmp": "flv"}


def container_for(target: str, format_name: str | None) -> Container:
    if names.is_url(target):
        if (scheme := target.partition(":")[0].lower()) not in _SENT_AS:
            raise UsageError(
                f"{target}: only udp, tcp, rtmp and srt can be sent to; write to - and pipe that into ffmpeg"
            )
        format_name = format_name or _SENT_AS[scheme]
    if format_name:
        if format_name not in CONTAINERS:
            raise unknown("--format value", format_name, CONTAINERS)
        return CONTAINERS[format_name]
    if target == names.PIPE:
        return _Y4M
    suffix = Path(target).suffix.lower()
    if suffix in names.IMAGE_CODECS:
        return Container(suffix[1:], "image2", (names.IMAGE_CODECS[suffix],), is_pictures=True)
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
    """Open an output that skips PyAV's check of codecs, which refuses some that Matroska holds well, such as G.711.

    FFmpeg's tee muxer takes any codec and passes it on. It drops chapters, and does not ask for global headers.
    """
    settings = ":".join(f"{key}={value}" for key, value in ({"f": container.muxer} | options).items())
    escaped = re.sub(r"([\\'|\s])", r"\\\1", url)
    return av.open(f"[{settings}]{escaped}", "w", "tee", **TOLERANT_TAGS)


def prepare_encoder(output: av.container.OutputContainer, encoder: av.CodecContext) -> None:
    """Call before opening an encoder whose packets go to `output`."""
    if output.format.name == "tee":
        encoder.flags |= av.codec.context.Flags.global_header
