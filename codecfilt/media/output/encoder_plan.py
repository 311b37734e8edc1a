"""Choosing the video encoder, and the form in which it stores the video."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import av

from codecfilt.core.encoders import Encoder, encoder_named, names_with
from codecfilt.core.errors import UsageError, unknown
from codecfilt.core.settings import ARCHIVE, LIVE, WEB, Settings
from codecfilt.media import colour_tags, pixels, timeline
from codecfilt.media.bitstream.dolby import DolbyRecord
from codecfilt.media.output import encoder_options, y4m
from codecfilt.media.output.containers import CONTAINERS, Container
from codecfilt.media.output.encoder_config import EncoderConfig
from codecfilt.media.video import (
    BT601_MATRIX,
    BT709_MATRIX,
    FULL_RANGE,
    LIMITED_RANGE,
    RGB_MATRIX,
    UNSPECIFIED,
    VideoInfo,
)

# A rate this near to a standard one is that: FFmpeg reads Matroska's 60000/1001 as 19001/317. 29.97 stays as typed.
_RATE_TOLERANCE = 5e-7
# Few GPUs or none encode these formats with more than eight bits.
_8_BIT_ON_GPUS = ("h264", "mpeg2", "mjpeg")


@dataclass(frozen=True)
class EncoderPlan:
    """Says how one video is encoded."""

    config: EncoderConfig
    #: FFmpeg's name of the format that the encoder takes, which may be a packed one.
    pix_fmt: str
    #: The video as it will be stored.
    info: VideoInfo
    #: The libavfilter chain that gets it there; "" if it needs none.
    conversion: str
    #: True if frames are numbered at `info.rate` instead of timed.
    counts_frames: bool = False
    #: True if we write grain into its packets.
    signals_grain: bool = False
    #: If we choose the frame types, the most B-frames that come in a row. 0 leaves the types to the encoder.
    steered_b_frames: int = 0
    #: The keys of the kinds of frame data that would be untrue of this video, or that the user does not want.
    withheld: tuple[str, ...] = ()
    #: The record with which the container announces Dolby Vision, if that is carried.
    dolby: DolbyRecord | None = None

    @property
    def encoder(self) -> Encoder:
        return self.config.encoder


def _formats(encoder: Encoder, container: Container, shunned: bool = False) -> list[str]:
    """Return the pixel formats that the encoder takes, or none if it takes any."""
    if container.is_y4m:
        return y4m.FORMATS
    avoided = () if shunned else encoder.shunned_formats
    return [item.name for item in av.Codec(encoder.name, "w").video_formats or () if not item.name.startswith(avoided)]


def encoder_holding(form: pixels.PixelFormat, names: Sequence[str]) -> str | None:
    """Return the first of these encoders that stores this format as it is."""
    return next(
        (name for name in names if form in map(pixels.planar_form, _formats(encoder_named(name), CONTAINERS["mkv"]))),
        None,
    )


def _default_codec(container: Container, settings: Settings, info: VideoInfo | None, has_dynamic_hdr: bool) -> str:
    if settings.grain and not settings.purpose and container.holds_av1:
        return "av1"
    for depth in (info.pixels.depth, 8) if info and info.pixels.alpha and settings.purpose != WEB else ():
        for name in container.video_codecs:
            forms = map(pixels.planar_form, _formats(encoder_named(name), container))
            if any(form.alpha and form.depth >= depth for form in forms):
                return name
    usual = container.video_codecs[0]
    # Players know HDR in HEVC. Few decode ten-bit H.264, and older ones skip its HDR data.
    hdr = info is not None and (info.is_hdr or has_dynamic_hdr) and info.pixels.depth > 8
    deep = settings.purpose == ARCHIVE or (hdr and settings.purpose not in (WEB, LIVE))
    holds_hevc = av.Codec(usual, "w").canonical_name == "h264" and "timestamps" in container.keeps
    return "hevc" if deep and holds_hevc else usual


def wanted_depth(settings: Settings, info: VideoInfo) -> int:
    """Return the least bits that the output is to have. Ten carry the filter's precision, and cost fewer bytes."""
    if settings.pix_fmt:
        return pixels.planar_form(settings.named_pix_fmt).depth if settings.named_pix_fmt else info.pixels.depth
    if settings.purpose != ARCHIVE:
        return 8
    if info.pixels.alpha and not settings.codec:  # only lossless codecs hold ten bits with alpha
        return 8
    encoder = encoder_named(settings.codec or "hevc")
    offered = [] if encoder.gpu and encoder.name.startswith(_8_BIT_ON_GPUS) else _formats(encoder, CONTAINERS["mkv"])
    return 10 if any("10" in name.removeprefix("yuv410") for name in offered) else 8


def choose_encoder(
    container: Container, settings: Settings, info: VideoInfo | None = None, has_dynamic_hdr: bool = False
) -> EncoderConfig:
    """Return the job's encoder, after all the checks of its settings that need no frame."""
    asked = encoder_named(settings.codec or _default_codec(container, settings, info, has_dynamic_hdr))
    try:
        found = av.Codec(codec := asked.name, "w")
    except ValueError:
        found = None
    if found is None or found.type != "video":
        if asked.gpu:
            raise UsageError(f"this system's PyAV has no {codec}, which needs {asked.gpu.needs}; use --codec libx264")
        raise unknown("video encoder", codec, names_with("joinable"))
    encoder, rates = encoder_named(found.name), (settings.bitrate, settings.vmaf, settings.min_vmaf, settings.size)
    compresses = codec != "rawvideo" or settings.crf is not None or any(rates)
    if container.is_uncompressed and (compresses or settings.preset or settings.encoder_options):
        raise UsageError(
            f"{container.name} is not compressed, so encoder settings do not apply; "
            "write to .mkv or .mp4, or give --format"
        )
    if container.only and found.canonical_name not in container.only:
        raise UsageError(f"{container.name} cannot hold {codec}; use .mkv, or --codec {container.video_codecs[0]}")
    if settings.grain_share and not encoder.grain_syntax:
        others = ", ".join(names_with("grain_syntax"))
        raise UsageError(f"{codec} has no film grain; use --codec {others}, or for other AV1 encoders --grain-table")
    if settings.grain and not settings.grain_share and not encoder.grain_levels:
        raise UsageError(
            f"--grain {settings.grain} is a level of libsvtav1, not of {codec}; give auto, or a share such as 60%"
        )
    encoder_options.check(config := EncoderConfig.of(encoder, settings))
    if pix_fmt := settings.named_pix_fmt:
        if pixels.planar_form(pix_fmt).family == "gbr" and encoder.gpu:
            raise UsageError(f"{codec} would turn {pix_fmt} into YUV with wrong colour tags; use nv12 or p010")
        offered = _formats(encoder, container, shunned=True)
        if offered and pix_fmt not in offered:
            raise unknown(f"pixel format for {container.name if container.is_y4m else codec}", pix_fmt, offered)
    return config


def _pixel_format(encoder: Encoder, container: Container, source: pixels.PixelFormat) -> str:
    offered = _formats(encoder, container)
    if encoder.gpu and "nv12" in offered:  # it would convert others by itself, at fewer bits or with other colours
        deep = source.depth > 8 and "p010le" in offered and not encoder.name.startswith(_8_BIT_ON_GPUS)
        return "p010le" if deep else "nv12"
    return pixels.closest(source, offered) if offered else source.name


def playable_format(config: EncoderConfig, container: Container, settings: Settings, info: VideoInfo) -> str | None:
    """Return the format that the video needs so that phones and browsers play it, or None if it is to keep its own."""
    encoder = config.encoder
    if not (container.is_for_phones and encoder.playable_formats) or settings.pix_fmt or settings.purpose == ARCHIVE:
        return None
    # Whoever names another codec than the container's usual one, or that one for HDR, has a player for it in mind.
    is_chosen = settings.codec and (
        encoder.name != container.video_codecs[0] or (info.is_hdr and info.pixels.depth > 8)
    )
    if config.is_lossless or is_chosen or _pixel_format(encoder, container, info.pixels) in encoder.playable_formats:
        return None
    return pixels.closest(info.pixels, encoder.playable_formats)


def plan_encoder(
    info: VideoInfo,
    container: Container,
    config: EncoderConfig,
    pix_fmt: str | None = None,
    signals_grain: bool = False,
) -> EncoderPlan:
    """Return how this video is encoded.

    Without a `pix_fmt`, it gets the encoder's format that is closest to its own.
    """
    encoder = config.encoder
    pix_fmt = pix_fmt or _pixel_format(encoder, container, info.pixels)
    form = pixels.planar_form(pix_fmt)
    stored = replace(info, pixels=form, siting=info.siting if any(form.subsampling) else "")
    if form.family == "gbr":
        stored = replace(stored, matrix=RGB_MATRIX, range=FULL_RANGE)
    elif info.pixels.family == "gbr":
        stored = replace(stored, matrix=BT709_MATRIX, range=FULL_RANGE if form.family == "gray" else LIMITED_RANGE)
    if encoder.jpeg_colour:
        stored = replace(stored, range=FULL_RANGE, matrix=BT601_MATRIX)
    elif pix_fmt.startswith("yuvj"):
        stored = replace(stored, range=FULL_RANGE)
    conversion = ""
    if pix_fmt != info.pixels.name or stored.range != info.range:
        matrix = f":out_color_matrix={stored.matrix}" if form.family == "yuv" and stored.matrix != info.matrix else ""
        if stored.matrix != info.matrix == UNSPECIFIED and info.pixels.family == "yuv":  # FFmpeg would assume BT.601
            matrix += f":in_color_matrix={colour_tags.as_players_take(info).matrix}"
        conversion = (
            f"scale=interl=-1:in_range={info.range or 1}:out_range={stored.range or 1}{matrix},format={pix_fmt}"
        )
    if encoder.odd_size_options is None:
        rows, columns = (1 << form.subsampling[0]) * (2 if info.field_order else 1), 1 << form.subsampling[1]
        stored = replace(stored, width=-(-info.width // columns) * columns, height=-(-info.height // rows) * rows)
    if counts_frames := "timestamps" not in container.keeps or encoder.counts_frames:
        rate = _constant_rate(info, can_skip=bool(container.audio_codec))
        stored = replace(stored, rate=rate, time_base=1 / rate)
    if signals_grain:
        _check_grain(encoder, pix_fmt, stored)
    return EncoderPlan(config, pix_fmt, stored, conversion, counts_frames, signals_grain)


def _check_grain(encoder: Encoder, pix_fmt: str, stored: VideoInfo) -> None:
    if encoder.grain_syntax == "h274" and (pix_fmt != "yuv420p" or stored.full_range):
        way = "--pix-fmt yuv420p" if pix_fmt not in ("yuv420p", "yuvj420p") else ""
        way += " --post-vf scale=out_range=limited" * stored.full_range
        raise UsageError(
            f"H.264's grain makes players show garbage on {'full-range ' * stored.full_range}{pix_fmt}; "
            f"use --codec av1 or x265, or add {way.strip()}"
        )
    if stored.pixels.family == "gbr" or stored.pixels.alpha:
        raise UsageError(f"players put no grain on {pix_fmt}; add --pix-fmt yuv444p, or leave --grain out")


def _constant_rate(info: VideoInfo, can_skip: bool) -> Fraction:
    """Return the frame rate that keeps the length. Where frames can be skipped, the stated rate does that too."""
    mean = info.mean_rate
    rate = mean if mean and (not can_skip or mean == timeline.standard_rate(mean)) else info.rate
    return timeline.standard_rate(rate, _RATE_TOLERANCE) or rate
