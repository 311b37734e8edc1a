"""Choosing and setting up the video encoder."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import cast

import av

from codecfilt.bitstream.av1 import with_grain_flag
from codecfilt.bitstream.bits import BitstreamError
from codecfilt.core import memory
from codecfilt.core.encoder_target import AUTO, CALIBRATIONS, ENCODER_ALIASES, Target, target_of
from codecfilt.core.errors import CodecfiltError, UsageError, miscounted, unknown
from codecfilt.core.settings import Settings
from codecfilt.core.system import ordinary_priority
from codecfilt.media import log, pixels, timeline
from codecfilt.media.av_types import Packet, VideoStream
from codecfilt.media.output import encoder_options, hardware, rates, y4m
from codecfilt.media.output.containers import RAW, Y4M, Container, prepare_encoder
from codecfilt.media.video import BT709_MATRIX, FIELD_ORDER_CODES, FULL_RANGE, LIMITED_RANGE, RGB_MATRIX, VideoInfo

_USUAL = ("libx264", "libx265", "libsvtav1", "libvpx-vp9", "ffv1")
_GRAINY = ("libsvtav1", "libx265", "libx264")
_WHOLE_CHROMA_ONLY = ("libx264", "libx265")  # they refuse a size that cuts a chroma pixel in half
_SMALL_CLOCK_CODECS = ("mpeg1video", "mpeg2video", "mpeg4")  # they count frames, not ticks of a fine clock
# Formats that an encoder lists, and that it then refuses or that few programs read.
_SHUNNED_FORMATS = {"libvpx-vp9": ("yuva422", "yuva444", "yuva420p1", "gbrap"), "tiff": ("yuv",)}
_WITHOUT_AV1 = ("mpegts", "h264", "hevc", "mov")  # these muxers keep their own codec for --grain
_MAX_SVT_RATE = 240
# Bytes a pixel that the hungriest encoder, SVT-AV1, asks for when it opens.
_BYTES_PER_PIXEL = 1000
# Bytes a pixel that x265 may ask for in one call: for its threads when it opens, or for the frames of a mini-GOP.
_X265_BYTES_PER_PIXEL = 100
_ROUNDED_RATE = 5e-7  # FFmpeg reads Matroska's 60000/1001 as 19001/317; 29.97 is meant as it is typed


@dataclass(frozen=True)
class EncoderPlan:
    codec: str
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


def _formats(codec: str, container: Container, shunned: bool = False) -> list[str] | None:
    """None if the encoder takes any format."""
    if container is Y4M:
        return y4m.FORMATS
    formats = av.Codec(codec, "w").video_formats
    avoided = () if shunned else _SHUNNED_FORMATS.get(codec, ())
    return [item.name for item in formats if not item.name.startswith(avoided)] if formats else None


def _default_codec(container: Container, info: VideoInfo | None) -> str:
    if info and info.pixels.alpha:
        forms = {
            name: [pixels.planar_form(form) for form in _formats(name, container) or ()]
            for name in container.video_codecs
        }
        able = [name for name in forms if any(form.alpha for form in forms[name])]
        deep = [name for name in able if any(form.alpha and form.depth >= info.pixels.depth for form in forms[name])]
        if able:
            return (deep or able)[0]
    usual = container.video_codecs[0]
    # Players know HDR in HEVC. Few decode ten-bit H.264, and older ones skip its HDR data.
    hdr = info is not None and info.is_hdr and info.pixels.depth > 8
    return "libx265" if hdr and usual == "libx264" and "timestamps" in container.keeps else usual


def choose_codec(container: Container, settings: Settings, info: VideoInfo | None = None) -> str:
    """Also checks all that can be checked of the encoder's settings before any frame is read."""
    codec = ENCODER_ALIASES.get(settings.codec or "", settings.codec)
    if codec is None and settings.grain and container.muxer not in _WITHOUT_AV1:
        codec = "libsvtav1"
    codec = codec or _default_codec(container, info)
    try:
        found = av.Codec(codec, "w")
    except ValueError:
        found = None
    if found is None or found.type != "video":
        if family := hardware.family_of(codec):
            raise UsageError(f"this system's PyAV has no {codec}, which needs {family.needs}; use --codec libx264")
        raise unknown("video encoder", codec, _USUAL)
    if container in (Y4M, RAW) and (
        codec != "rawvideo"
        or settings.crf is not None
        or settings.bitrate
        or settings.vmaf
        or settings.size
        or settings.preset
        or settings.encoder_options
    ):
        raise UsageError(
            f"{container.name} is not compressed, so encoder settings do not apply; "
            "write to .mkv or .mp4, or give --format"
        )
    if container.only and found.canonical_name not in container.only:
        raise UsageError(f"{container.name} cannot hold {codec}; use .mkv, or --codec {container.video_codecs[0]}")
    if settings.grain_share and found.name not in _GRAINY:
        raise UsageError(
            f"{codec} has no film grain; use --codec {', '.join(_GRAINY)}, or for other AV1 encoders --grain-table"
        )
    if settings.grain and not settings.grain_share and codec != "libsvtav1":
        raise UsageError(
            f"--grain {settings.grain} is a level of libsvtav1, not of {codec}; give auto, or a share such as 60%"
        )
    encoder_options.check(found.name, settings)
    if settings.pix_fmt:
        if pixels.planar_form(settings.pix_fmt).family == "gbr" and hardware.family_of(found.name):
            raise UsageError(f"{codec} would turn {settings.pix_fmt} into YUV with wrong colour tags; use nv12 or p010")
        offered = _formats(found.name, container, shunned=True)
        if offered and settings.pix_fmt not in offered:
            writer = container.name if container is Y4M else codec
            raise unknown(f"pixel format for {writer}", settings.pix_fmt, offered)
    return found.name


def tuning_target(container: Container | None, settings: Settings, info: VideoInfo) -> Target | None:
    """What --tune-for stands for, where the video goes into `container`."""
    if settings.tune_for != AUTO or container is None:
        return target_of(settings.tune_for)
    codec = choose_codec(container, settings, info)
    crf = encoder_options.crf_of(codec, settings) if codec in CALIBRATIONS else None
    return None if crf is None or encoder_options.is_lossless(codec, settings) else Target(codec, crf)


def plan_encoder(info: VideoInfo, container: Container, settings: Settings) -> EncoderPlan:
    codec = choose_codec(container, settings, info)
    offered = _formats(codec, container)
    if hardware.family_of(codec):
        offered = hardware.pixel_formats(codec, offered or [], info.pixels.depth)
    pix_fmt = settings.pix_fmt or (pixels.closest(info.pixels, offered) if offered else info.pixels.name)
    form = pixels.planar_form(pix_fmt)
    stored = replace(info, pixels=form, siting=info.siting if any(form.subsampling) else "")
    if form.family == "gbr":
        stored = replace(stored, matrix=RGB_MATRIX, range=FULL_RANGE)
    elif info.pixels.family == "gbr":
        stored = replace(stored, matrix=BT709_MATRIX, range=FULL_RANGE if form.family == "gray" else LIMITED_RANGE)
    if codec == "mjpeg":  # JPEG has no way to say anything else
        stored = replace(stored, range=FULL_RANGE, matrix=5)
    elif pix_fmt.startswith("yuvj"):
        stored = replace(stored, range=FULL_RANGE)
    steps = []
    if pix_fmt != info.pixels.name or stored.range != info.range:
        matrix = f":out_color_matrix={stored.matrix}" if form.family == "yuv" and stored.matrix != info.matrix else ""
        steps += [
            f"scale=interl=-1:in_range={info.range or 1}:out_range={stored.range or 1}{matrix}",
            f"format={pix_fmt}",
        ]
    if codec in _WHOLE_CHROMA_ONLY or hardware.family_of(codec):
        rows, columns = (1 << form.subsampling[0]) * (2 if info.field_order else 1), 1 << form.subsampling[1]
        stored = replace(stored, width=-(-info.width // columns) * columns, height=-(-info.height // rows) * rows)
    if counts_frames := "timestamps" not in container.keeps or codec in _SMALL_CLOCK_CODECS:
        rate = _one_rate(info, can_skip=bool(container.audio_codec))
        stored = replace(stored, rate=rate, time_base=1 / rate)
    if settings.grain_share:
        _check_grain(codec, pix_fmt, stored)
    return EncoderPlan(codec, pix_fmt, stored, ",".join(steps), counts_frames, bool(settings.grain_share))


def _check_grain(codec: str, pix_fmt: str, stored: VideoInfo) -> None:
    if codec == "libx264" and (pix_fmt != "yuv420p" or stored.full_range):
        way = "--pix-fmt yuv420p" if pix_fmt not in ("yuv420p", "yuvj420p") else ""
        way += " --post-vf scale=out_range=limited" * stored.full_range
        raise UsageError(
            f"H.264's grain makes players show garbage on {'full-range ' * stored.full_range}{pix_fmt}; "
            f"use --codec av1 or x265, or add {way.strip()}"
        )
    if stored.pixels.family == "gbr" or stored.pixels.alpha:
        raise UsageError(f"players put no grain on {pix_fmt}; add --pix-fmt yuv444p, or leave --grain out")


def grain_error(target: str, codec: str, error: BitstreamError) -> CodecfiltError:
    return CodecfiltError(
        f"{target}: grain cannot be written into what {codec} made, since {error}; "
        "leave out --grain, or any --encoder-option"
    )


def _one_rate(info: VideoInfo, can_skip: bool) -> Fraction:
    """The one that keeps the length. Where slots can stay empty, the stated rate does that too."""
    mean = info.mean_rate
    rate = mean if mean and (not can_skip or mean == timeline.standard_rate(mean)) else info.rate
    return timeline.standard_rate(rate, _ROUNDED_RATE) or rate


def add_video_stream(
    output: av.container.OutputContainer, plan: EncoderPlan, settings: Settings, target: str
) -> VideoStream:
    """A stream with its encoder open. An option that the encoder did not take is an error."""
    info = plan.info
    grain_bitrate = rates.grain_bitrate(plan.codec, info.mean_rate or info.rate) if plan.signals_grain else 0
    settings = rates.for_encoder(plan.codec, settings, grain_bitrate, target)
    rate = min(info.rate, Fraction(_MAX_SVT_RATE)) if plan.codec == "libsvtav1" else info.rate
    try:
        stream = cast(
            VideoStream,
            output.add_stream(plan.codec, rate, width=info.width, height=info.height, time_base=info.time_base),
        )
    except ValueError as error:
        raise UsageError(
            f"{target}: {output.format.name} cannot hold {plan.codec}; use .mkv, or another --codec"
        ) from error
    encoder = stream.codec_context
    encoder.pix_fmt, encoder.options = plan.pix_fmt, encoder_options.for_encoder(plan.codec, info, settings)
    encoder.color_range, encoder.colorspace = info.range, info.matrix
    encoder.color_primaries, encoder.color_trc = info.primaries, info.transfer
    encoder.field_order = FIELD_ORDER_CODES[info.field_order]
    encoder.thread_type, encoder.thread_count = (
        "AUTO",
        settings.codec_threads,
    )  # else x264 uses slices, which cost quality
    if info.aspect:
        encoder.sample_aspect_ratio = info.aspect
    if settings.bitrate:
        encoder.bit_rate = settings.bitrate
    prepare_encoder(output, encoder)
    if info.display_matrix:
        stream.set_display_matrix(info.display_matrix)
    if encoder.codec.canonical_name == "hevc" and output.format.name in ("mp4", "mov"):
        encoder.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's default tag
    _require_memory(stream)
    try:
        with log.captured() as messages, ordinary_priority():
            encoder.open()
    except av.FFmpegError as error:
        _rule_out_memory(error, stream, suspect=any("malloc" in message for message in messages))
        if family := hardware.family_of(plan.codec):
            raise CodecfiltError(
                f"{target}: {hardware.refusal(plan.codec, family, log.reason(error, messages))}"
            ) from error
        why = (
            f"{plan.codec} refuses {info.width}x{info.height} {plan.pix_fmt} with these settings: "
            f"{log.reason(error, messages)}"
        )
        chosen = settings.encoder_options or settings.preset or settings.crf is not None
        raise (UsageError if chosen else CodecfiltError)(f"{target}: {why}; change them, or use --codec ffv1") from None
    if plan.signals_grain and plan.codec == "libsvtav1" and encoder.extradata:
        try:
            encoder.extradata = with_grain_flag(encoder.extradata)
        except BitstreamError as error:
            raise grain_error(target, plan.codec, error) from error
    # Keys inside x264-params and its kin are refused in the log alone.
    refused = [*encoder.options, *(text.strip().rstrip(".") for text in messages if _is_refusal(text))]
    if refused:
        raise UsageError(
            f"{target}: {plan.codec} did not take {'; '.join(refused)}; check the spelling, or leave it out"
        )
    return stream


def _require_memory(stream: VideoStream) -> None:
    """x265 crashes where it cannot allocate."""
    if (encoder := stream.codec_context).name == "libx265":
        memory.require(_X265_BYTES_PER_PIXEL * encoder.width * encoder.height)


def _rule_out_memory(error: Exception, stream: VideoStream, suspect: bool) -> None:
    """x264 has no error of its own for a lack of memory, and SVT-AV1 also gives that for a size that it cannot code."""
    pixels = stream.codec_context.width * stream.codec_context.height
    memory.rule_out(error, _BYTES_PER_PIXEL * pixels if suspect or isinstance(error, MemoryError) else 0)


def _is_refusal(message: str) -> bool:
    return any(words in message for words in ("Error parsing option", "Unknown option", "Invalid value", "bad value"))


def encode(pictures: Iterable[av.VideoFrame], stream: VideoStream, target: str) -> Iterator[list[Packet]]:
    """The packets that the encoder gives for each picture, and at the end those that it held back."""
    durations, count, returned = {}, 0, 0
    for picture in itertools.chain(pictures, [None]):
        if picture is not None:
            durations[picture.pts], count = picture.duration, count + 1
        _require_memory(stream)
        try:
            packets = stream.encode(picture)
        except av.FFmpegError as error:
            _rule_out_memory(error, stream, suspect=True)
            size = f"{stream.codec_context.width}x{stream.codec_context.height}"
            why = "" if isinstance(error, MemoryError) else f": {log.reason(error)}"
            raise CodecfiltError(
                f"{target}: {stream.codec_context.name} failed on frames of {size}{why}; try other settings or --codec"
            ) from None
        for packet in packets:
            packet.duration = durations.pop(packet.pts, 0)  # encoders drop it, and the last frame would have no length
            if picture is None and count <= 2:
                packet.dts = packet.pts  # x265 leaves it undefined in a clip too short to reorder
        returned += len(packets)
        if picture is None and returned != count and not _is_explained(stream, count, returned):
            raise miscounted(target, f"the encoder made {returned} packets of {count} frames")
        yield packets


def _is_explained(stream: VideoStream, frames: int, packets: int) -> bool:
    """VP8 gives each alt-ref frame a packet of its own."""
    return stream.codec_context.name == "libvpx" and packets > frames
