"""A caller's own PyAV output stream: what it is set up for, and the caller's frames as video for it."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import av

from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame
from codecfilt.media import pixels
from codecfilt.media.av_types import Picture, VideoStream
from codecfilt.media.frame_data.kind import Decoded
from codecfilt.media.frame_data.registry import read_frame_data
from codecfilt.media.output.encoder_plan import EncoderPlan
from codecfilt.media.output.encoding import announcing_grain
from codecfilt.media.pictures import own_frame
from codecfilt.media.video import Video, VideoInfo, describe, fraction, side_data, with_data

NAME = "the stream"


def check(stream: Any) -> None:
    if not isinstance(stream, av.VideoStream) or not (stream.codec_context and stream.codec_context.is_encoder):
        raise UsageError(f"Encoder takes the video stream that add_stream returned, not {type(stream).__name__}")
    if stream.codec_context.is_open:
        raise UsageError(
            "the stream's encoder is open, and no longer tells its options; wrap it before anything is muxed"
        )


def settings_of(stream: VideoStream) -> dict[str, Any]:
    """Return the stream's set-up as our options."""
    context = stream.codec_context
    options = {key: str(value) for key, value in context.options.items()}
    options |= {"g": str(context.gop_size)} if context.gop_size > 0 else {}
    options |= {"bf": str(context.max_b_frames)} if context.max_b_frames >= 0 and context.name == "libx264" else {}
    options |= {"profile": context.profile} if context.profile else {}
    bitrate = None if {"crf", "qp"} & set(options) else context.bit_rate or None
    return {"codec": context.name, "encoder_options": options, "bitrate": bitrate, "pix_fmt": context.pix_fmt}


def info_of(stream: VideoStream) -> VideoInfo:
    context = stream.codec_context
    rate = fraction(context.framerate) or Fraction(24)
    form = pixels.planar_form(context.pix_fmt or "yuv420p")
    return VideoInfo(context.width, context.height, form, fraction(context.time_base) or 1 / rate, rate)


def prepare(stream: VideoStream, plan: EncoderPlan) -> None:
    """Set what must be known before the container's header is written."""
    context = stream.codec_context
    if plan.steered_b_frames:
        context.max_b_frames = plan.steered_b_frames
    if plan.signals_grain and plan.encoder.grain_syntax == "av1":
        context.open()
        context.extradata = context.extradata and announcing_grain(context.extradata, NAME)


def video_of(pictures: Iterator[Picture], stream: VideoStream) -> Video | None:
    """Return the pictures on the encoder's clock, in the first one's size and format; or None if there are none."""
    if (first := next(pictures, None)) is None:
        return None
    own = info_of(stream)
    info = describe(first, own.time_base, own.rate)

    def frame_of(number: int, picture: Picture) -> Frame:
        ticks = (fraction(picture.time_base) or info.time_base) / info.time_base
        pts = number * info.frame_duration if picture.pts is None else int(picture.pts * ticks + Fraction(1, 2))
        frame = own_frame(picture, info, pts, round(picture.duration * ticks) or info.frame_duration)
        data = read_frame_data(Decoded("", picture.width, picture.height, side_data(picture)), {})
        return with_data(frame, data)

    return Video(
        replace(info, display_matrix=None), itertools.starmap(frame_of, enumerate(itertools.chain([first], pictures)))
    )
