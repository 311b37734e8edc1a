"""Opening a video encoder, and putting pictures through it."""

import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import cast

import av

from codecfilt.core import memory, system
from codecfilt.core.encoders import encoder_named
from codecfilt.core.errors import CodecfiltError, UsageError, miscounted
from codecfilt.media import log
from codecfilt.media.av_types import Packet, VideoStream
from codecfilt.media.bitstream.av1 import with_grain_flag
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.frame_data.grain import grain_error
from codecfilt.media.output import encoder_options, rates
from codecfilt.media.output.containers import CONTAINERS, Container, open_output, prepare_encoder
from codecfilt.media.output.encoder_config import EncoderConfig
from codecfilt.media.output.encoder_plan import EncoderPlan
from codecfilt.media.video import FIELD_ORDER_CODES

#: The video's `encoder` tag starts with this word. A copy of the stream keeps that tag, and a new encode replaces it.
MAKER = "codecfilt"
# Bytes a pixel that the hungriest encoder, SVT-AV1, asks for when it opens.
_BYTES_PER_PIXEL = 1000
# Keys inside x264-params and its kin are refused in the log alone, with one of these phrases.
_REFUSALS = ("Error parsing option", "Unknown option", "Invalid value", "bad value")


def add_video_stream(
    output: av.container.OutputContainer, container: Container, plan: EncoderPlan, threads: int, target: str
) -> VideoStream:
    """Return a stream with its encoder open. An option that the encoder did not take is an error."""
    info, encoder, codec = plan.info, plan.encoder, plan.encoder.name
    grain_bitrate = round(8 * encoder.grain_bytes * (info.mean_rate or info.rate)) if plan.signals_grain else 0
    config = rates.for_encoder(plan.config, grain_bitrate, target)
    rate = min(info.rate, Fraction(encoder.most_frame_rate or info.rate))
    try:
        added = output.add_stream(codec, rate, width=info.width, height=info.height, time_base=info.time_base)
    except ValueError as error:
        held_by = ".nut" if container is CONTAINERS["mkv"] else ".mkv"
        raise UsageError(
            f"{target}: {container.muxer} cannot hold {codec}; use {held_by}, or another --codec"
        ) from error
    stream = cast(VideoStream, added)
    context = stream.codec_context
    context.pix_fmt, context.options = plan.pix_fmt, encoder_options.for_encoder(config, info, threads)
    if plan.steered_b_frames:
        context.max_b_frames = plan.steered_b_frames
    context.color_range, context.colorspace = info.range, info.matrix
    context.color_primaries, context.color_trc = info.primaries, info.transfer
    context.field_order = FIELD_ORDER_CODES[info.field_order]
    context.thread_type = (
        "SLICE" if config.is_low_latency else "AUTO"
    )  # x264's slices cost quality, and its frames delay
    context.thread_count = threads
    if info.aspect:
        context.sample_aspect_ratio = info.aspect
    if config.rate.bitrate:
        context.bit_rate = config.rate.bitrate
    prepare_encoder(output, context)
    stream.metadata["encoder"] = f"{MAKER} {codec}"
    if info.display_matrix:
        stream.set_display_matrix(info.display_matrix)
    if context.codec.canonical_name == "hevc" and container.is_read_by_apple:
        context.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's default tag
    _open(context, config, target)
    if plan.signals_grain and encoder.grain_syntax == "av1" and context.extradata:
        context.extradata = announcing_grain(context.extradata, target)
    return stream


def announcing_grain(extradata: bytes, target: str) -> bytes:
    """Return AV1's sequence header with the flag which says that frames have film grain."""
    try:
        return with_grain_flag(extradata)
    except BitstreamError as error:
        raise grain_error(target, error) from error


def detached_stream(
    plan: EncoderPlan, threads: int, target: str, container: Container = CONTAINERS["mkv"]
) -> VideoStream:
    """Return a stream that is set up as for `container`, and whose packets go to no file."""
    return add_video_stream(open_output(io.BytesIO(), container), container, plan, threads, target)


def _open(context: av.VideoCodecContext, config: EncoderConfig, target: str) -> None:
    encoder, codec, pixels = config.encoder, config.encoder.name, context.width * context.height
    for name, value in encoder.environment.items():
        system.default_variable(name, value)
    memory.require(encoder.memory_reserve * pixels)
    try:
        with log.captured() as messages, system.ordinary_priority():
            context.open()
    except av.FFmpegError as error:
        # x264 has no error of its own for a lack of memory.
        suspect = isinstance(error, MemoryError) or any("malloc" in message for message in messages)
        memory.raise_if_out_of_memory(error, _BYTES_PER_PIXEL * pixels * suspect)
        reason, kind = log.reason(error, messages), CodecfiltError
        if encoder.gpu and "qscale" in reason:
            why = "has a constant quality on Apple silicon only; give --bitrate"
        elif encoder.gpu:
            why = f"did not start ({reason}); it needs {encoder.gpu.needs}, so check that, or use --codec libx264"
        else:
            why = f"refuses {context.width}x{context.height} {context.pix_fmt} with these settings: {reason}"
            why += "; change them, or use another --codec"
            kind = UsageError if config.options or config.preset or config.rate.crf is not None else kind
        raise kind(f"{target}: {codec} {why}") from None
    logged = (text.strip().rstrip(".") for text in messages if any(phrase in text for phrase in _REFUSALS))
    if refused := [*context.options, *logged]:
        raise UsageError(f"{target}: {codec} did not take {'; '.join(refused)}; check the spelling, or leave it out")


def encode(
    pictures: Iterable[av.VideoFrame], stream: VideoStream, target: str, between: Callable[[], object] = lambda: None
) -> Iterator[list[Packet]]:
    """Yield the packets that the encoder gives for each picture, and at the end those that it held back.

    That can take many seconds, so `between` is called after each packet.
    """
    context, durations, count, returned = stream.codec_context, {}, 0, 0
    encoder, pixels = encoder_named(context.name), context.width * context.height
    for picture in itertools.chain(pictures, [None]):
        if picture is not None:
            durations[picture.pts], count = picture.duration, count + 1
        if encoder.memory_reserve:
            memory.require(encoder.memory_reserve * pixels)
        try:
            packets = []
            for packet in context.encode_lazy(picture):
                packet.stream = stream
                packets.append(packet)
                between()
        except av.FFmpegError as error:
            memory.raise_if_out_of_memory(error, _BYTES_PER_PIXEL * pixels)
            # SVT-AV1 also claims a lack of memory for a size that it cannot code.
            why = f"{context.width}x{context.height}" + f": {log.reason(error)}" * (not isinstance(error, MemoryError))
            raise CodecfiltError(
                f"{target}: {context.name} failed on frames of {why}; try other settings or --codec"
            ) from None
        for packet in packets:
            packet.duration = durations.pop(packet.pts, 0)  # encoders drop it, and the last frame would have no length
            if picture is None and count <= 2:
                packet.dts = packet.pts  # x265 leaves it undefined in a clip too short to reorder
        returned += len(packets)
        if picture is None and (returned < count or (returned > count and not encoder.hidden_packets)):
            raise miscounted(target, f"the encoder made {returned} packets of {count} frames")
        yield packets
