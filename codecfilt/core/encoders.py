"""All that is known of each video encoder. No other module asks which encoder it has by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from codecfilt.core.gpu import GPUS, Gpu

#: From quickest to slowest.
X264_PRESETS = tuple("ultrafast superfast veryfast faster fast medium slow slower veryslow placebo".split())  # noqa: SIM905


class RateModel(NamedTuple):
    """Says how an encoder's size and error follow its CRF. training/encoder_tuning.py fits the error.

    The saving is nearly the same over a broad range of assumed errors. These values are at its low end, which keeps
    more detail in water.
    """

    #: The CRF steps that roughly halve a file.
    size_halving: float
    #: Its RMS quantisation error at the default CRF, in 8-bit levels: changes of that size between frames are lost.
    error: float
    #: The CRF steps that double that error.
    error_doubling: float
    #: The CRF steps by which it lowers its quantiser each time the frame rate halves: 6 * (1 - qcomp) in x264.
    rate_halving: float = 0
    #: Whether the quantiser follows each frame's timestamps, and not the stream's stated frame rate.
    follows_timestamps: bool = False
    #: The encoder whose forecast serves, where the forecast was not trained on this one.
    forecast_like: str = "libx264"


NARROW = 48


class Params(NamedTuple):
    """Describes an encoder's own list of parameters, which FFmpeg passes on in one option."""

    option: str
    #: The keys for HDR10's mastering display and content light level.
    mastering_key: str
    light_level_key: str
    #: Whether the mastering display is given in plain numbers, and not in the units of its SEI message.
    plain_mastering: bool = False
    always: tuple[str, ...] = ()
    #: For pictures of up to `NARROW` pixels across. There, x265's CU-tree writes past its buffers and crashes.
    if_narrow: tuple[str, ...] = ()
    #: Whether it must be given the field order as tff=1 or bff=1, to write it into the picture timing SEI that players
    #: use.
    takes_field_order: bool = False
    #: The key that sets the number of threads, and the most that it takes.
    threads_key: str = ""
    most_threads: int = 1024


@dataclass(frozen=True)
class Encoder:
    """Describes one of FFmpeg's video encoders. The defaults suit one that we know nothing about."""

    name: str
    aliases: tuple[str, ...] = ()
    #: FFmpeg's name of its codec, if we can write messages into its packets.
    bitstream: str = ""
    #: With a model, it can be tuned for and searched.
    rate_model: RateModel | None = None
    default_crf: int = 23
    #: The valid CRFs. The encoder silently clamps others. None means that we do not know whether it has a CRF.
    crf_range: tuple[int, int] | None = None
    fractional_crf: bool = False
    lossless_crf: int | None = None
    #: Whether a CRF and a bitrate together mean constrained quality. Without either, it would aim at a fixed bitrate.
    constrained_quality: bool = False
    #: The quantiser that it gets where no rate is given, since its own default is 200 kb/s at any size.
    default_quantiser: int | None = None
    #: Whether it aims at a bitrate and keeps to maxrate.
    rate_control: bool = False
    takes_bufsize: bool = True
    #: The highest bitrate, in bits a second, with which it starts.
    most_bitrate: int = 800_000_000
    most_frame_rate: int | None = None
    #: Whether two passes are set up by FFmpeg's flags or by its own parameters. Empty where PyAV cannot fetch the first
    #: pass's statistics.
    two_pass: Literal["", "flags", "params"] = ""
    #: Its default distance between keyframes, in frames.
    keyframe_interval: int = 250
    #: The names of its presets. Empty where the encoder checks a preset itself.
    presets: tuple[str, ...] = ()
    params: Params | None = None
    options: Mapping[str, str] = field(default_factory=dict)
    environment: Mapping[str, str] = field(default_factory=dict)
    #: Options that it needs for an odd width or height with subsampled chroma. None if it refuses such a size.
    odd_size_options: Mapping[str, str] | None = field(default_factory=dict)
    interlaced: bool = False
    #: Whether it needs a constant frame rate as its time base, and cannot take arbitrary timestamps.
    counts_frames: bool = False
    #: Whether its bitstream always means full-range BT.601, as JPEG's does.
    jpeg_colour: bool = False
    #: Prefixes of pixel formats that it lists but then refuses, or that few programs can read.
    shunned_formats: tuple[str, ...] = ()
    #: The pixel formats that phones and televisions decode from MP4. Empty where we do not know.
    playable_formats: tuple[str, ...] = ()
    #: The presets with which it codes the frame types that we choose as our network expects: with a B-pyramid, and with
    #: quantisers that follow how much a frame is referred to.
    steerable_presets: tuple[str, ...] = ()
    #: The options with which it makes keyframes only where they are forced, and starts afresh at each.
    segment_options: Mapping[str, str] = field(default_factory=dict)
    #: The options with which it holds no frame back, and is quick enough for live video.
    live_options: Mapping[str, str] = field(default_factory=dict)
    #: Whether its streams can be joined end to end, since each starts afresh with the same headers.
    joinable: bool = False
    #: Whether it adapts its headers to each stream's statistics, unless it is told `stitchable`.
    fits_headers: bool = False
    #: Whether its headers describe the machine that made them, so that those of two chunks may differ.
    machine_in_headers: bool = False
    #: Whether it gives each alt-ref frame a packet of its own.
    hidden_packets: bool = False
    #: The syntax in which we write grain into its packets, and about how many bytes that adds to a frame.
    grain_syntax: Literal["", "av1", "afgs1", "h274"] = ""
    grain_bytes: int = 0
    #: Whether it can also make grain of its own, at a level.
    grain_levels: bool = False
    #: Bytes for each pixel that must be free before each call, for an encoder that crashes when it cannot allocate.
    memory_reserve: int = 0
    gpu: Gpu | None = None


_RECORDS = (
    Encoder(
        "libx264",
        aliases=("h264", "x264"),
        bitstream="h264",
        rate_model=RateModel(5, 1.95, 8, rate_halving=2.4, follows_timestamps=True),
        crf_range=(0, 51),
        fractional_crf=True,
        lossless_crf=0,
        rate_control=True,
        two_pass="flags",
        presets=X264_PRESETS,
        params=Params("x264-params", "mastering-display", "cll", takes_field_order=True),
        odd_size_options=None,
        interlaced=True,
        playable_formats=("yuv420p", "yuvj420p"),
        joinable=True,
        fits_headers=True,
        segment_options={"sc_threshold": "0", "forced-idr": "1"},
        live_options={"tune": "zerolatency", "preset": "veryfast"},
        steerable_presets=X264_PRESETS[X264_PRESETS.index("veryfast") :],
        grain_syntax="h274",
        grain_bytes=50,
    ),
    Encoder(
        "libx265",
        aliases=("hevc", "h265", "x265"),
        bitstream="hevc",
        rate_model=RateModel(5, 3.05, 11, rate_halving=2.4),
        default_crf=28,
        crf_range=(0, 51),
        fractional_crf=True,
        rate_control=True,
        two_pass="params",
        presets=X264_PRESETS,
        params=Params(
            "x265-params",
            "master-display",
            "max-cll",
            always=("log-level=error",),
            if_narrow=("cutree=0",),
            threads_key="pools",
        ),
        odd_size_options=None,
        playable_formats=("yuv420p", "yuvj420p", "yuv420p10le"),
        joinable=True,
        machine_in_headers=True,
        segment_options={"x265-params": "scenecut=0:open-gop=0", "forced-idr": "1"},
        live_options={"tune": "zerolatency", "preset": "ultrafast"},
        grain_syntax="afgs1",
        grain_bytes=110,
        memory_reserve=100,
    ),
    Encoder(
        "libsvtav1",
        aliases=("av1", "svtav1", "svt-av1"),
        bitstream="av1",
        rate_model=RateModel(11, 1.45, 14),
        default_crf=35,
        crf_range=(1, 63),
        rate_control=True,
        takes_bufsize=False,
        most_bitrate=100_000_000,
        most_frame_rate=240,
        keyframe_interval=161,
        params=Params("svtav1-params", "mastering-display", "content-light", True, threads_key="lp", most_threads=6),
        environment={"SVT_LOG": "1"},  # log errors only, since SVT-AV1 prints directly and not through FFmpeg's log
        joinable=True,
        grain_syntax="av1",
        grain_bytes=8,
        grain_levels=True,
        live_options={"svtav1-params": "pred-struct=1", "preset": "10"},
    ),
    Encoder(
        "libvpx-vp9",
        aliases=("vp9",),
        rate_model=RateModel(10, 2.15, 20),
        default_crf=31,
        crf_range=(0, 63),
        constrained_quality=True,
        rate_control=True,
        keyframe_interval=128,
        options={"row-mt": "1"},
        live_options={"deadline": "realtime", "cpu-used": "8", "lag-in-frames": "0"},
        shunned_formats=("yuva422", "yuva444", "yuva420p1", "gbrap"),
        joinable=True,
    ),
    # The slices of later versions of FFV1 can miss the last row or column of chroma.
    Encoder("ffv1", odd_size_options={"level": "1"}, joinable=True),
    Encoder("libvpx", rate_control=True, hidden_packets=True),
    Encoder("mpeg1video", default_quantiser=3, rate_control=True, counts_frames=True),
    Encoder("mpeg2video", default_quantiser=3, rate_control=True, counts_frames=True, interlaced=True),
    Encoder("mpeg4", default_quantiser=3, rate_control=True, counts_frames=True, interlaced=True),
    Encoder("flv", default_quantiser=3, rate_control=True),
    Encoder("mjpeg", default_quantiser=3, jpeg_colour=True),
    Encoder("prores_ks", interlaced=True),
    Encoder("tiff", shunned_formats=("yuv",)),
)
ENCODERS = {name: encoder for encoder in _RECORDS for name in (encoder.name, *encoder.aliases)}


def encoder_named(name: str) -> Encoder:
    """Return the record for one of FFmpeg's names or one of our aliases."""
    standard, _, api = name.partition("_")
    if gpu := GPUS.get(api):
        # To NVENC and QSV, a quality of 0 would mean none.
        crf_range = {"h264": (1, 51), "hevc": (1, 51), "av1": (1, gpu.highest_av1_crf)}.get(standard)
        crf = 30 if standard == "av1" else 23
        return Encoder(
            name,
            bitstream=standard,
            default_crf=crf,
            crf_range=crf_range,
            rate_control=True,
            odd_size_options=None,
            gpu=gpu,
        )
    return ENCODERS.get(name) or Encoder(name)


def names_with(attribute: str) -> list[str]:
    """Return the names of the encoders whose record has this attribute set."""
    return [encoder.name for encoder in _RECORDS if getattr(encoder, attribute)]
