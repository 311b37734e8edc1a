"""Finds what an encoder and a container will lose, by putting one small frame through them and reading it back."""

import io
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import av
import numpy as np

from codecfilt.core import memory
from codecfilt.core.encoders import encoder_named
from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame, sample_type
from codecfilt.media.graph import Chain
from codecfilt.media.output import y4m
from codecfilt.media.output.containers import CONTAINERS, Container, open_output
from codecfilt.media.output.encoder_config import EncoderConfig, Rate
from codecfilt.media.output.encoder_plan import EncoderPlan, plan_encoder
from codecfilt.media.output.encoding import add_video_stream, encode
from codecfilt.media.pixels import planar_form
from codecfilt.media.video import (
    FULL_RANGE,
    RGB_MATRIX,
    UNSPECIFIED,
    FrameProps,
    VideoInfo,
    describe,
    fraction,
    tagged_field_order,
    to_picture,
)

SITING, ASPECT = "chroma siting", "sample aspect ratio"
COLOUR_TAGS = ("colour primaries", "transfer curve", "colour matrix")
_SIDE = 128  # The test frame's side in pixels, which every software encoder accepts.
_HARDWARE_SIDE = 320  # The same for GPU encoders, whose minimum is larger.


def _stated(code: int) -> int | None:
    return None if code == UNSPECIFIED else code


# How each property is read from a video. The value is false where there is nothing to lose: where the property is
# unknown, or is what players assume.
_PROPERTIES: dict[str, Callable[[VideoInfo], Any]] = {
    "full range": lambda info: info.range == FULL_RANGE and info.matrix != RGB_MATRIX,
    "colour primaries": lambda info: _stated(info.primaries),
    "transfer curve": lambda info: _stated(info.transfer),
    "colour matrix": lambda info: _stated(info.matrix),
    SITING: lambda info: info.siting != "left" and info.siting,
    ASPECT: lambda info: info.aspect not in (None, 1) and float(info.aspect or 0),
    "field order": lambda info: info.field_order,
    "rotation": lambda info: info.display_matrix and [info.display_matrix[i] / 65536 for i in (0, 1, 3, 4)],
    "HDR mastering data": lambda info: info.mastering,
    "HDR light levels": lambda info: info.light_level,
}


def lost_properties(plan: EncoderPlan, container: Container, target: str = "") -> list[str]:
    stated = {name: read for name, read in _PROPERTIES.items() if read(plan.info)}
    if not stated:
        return []
    side = _HARDWARE_SIDE if plan.encoder.gpu else _SIDE
    small = replace(plan, signals_grain=False, info=replace(plan.info, width=side, height=side))
    try:
        back = _read_back(_written(small, container, target or container.name), small.info)
    except (av.FFmpegError, StopIteration, IndexError) as error:
        memory.raise_if_out_of_memory(error)
        return list(stated)  # a bare stream of pixels, which nothing can read without being told about it
    return [name for name, read in stated.items() if not _alike(read(back), read(plan.info))]


def _alike(found: Any, wanted: Any) -> bool:
    """Return whether a property came back, allowing for each format's rounding."""
    if not found or isinstance(wanted, str):
        return bool(found == wanted)
    return np.allclose(found, wanted, rtol=1e-3, atol=1e-3)


def way_to_keep(info: VideoInfo, properties: list[str]) -> str:
    for codec in ("libx264", "libx265"):
        plan = plan_encoder(info, CONTAINERS["mkv"], EncoderConfig(encoder_named(codec)))
        if not set(properties) & set(lost_properties(plan, CONTAINERS["mkv"])):
            return f"mkv with --codec {codec} would"
    return "keep the source if you need that"


def _written(plan: EncoderPlan, container: Container, target: str) -> bytes:
    info, form = plan.info, plan.info.pixels
    chroma = (info.height >> form.subsampling[0], info.width >> form.subsampling[1])
    shapes = [(info.height, info.width), *([] if form.family == "gray" else [chroma, chroma])]
    planes = tuple(np.zeros(shape, sample_type(form.depth)) for shape in shapes)
    if container.is_y4m:
        return (
            y4m.header(info) + y4m.FRAME_HEADER + b"".join(plane.tobytes() for plane in planes + planes[: form.alpha])
        )
    # With a bitrate, since not all hardware has a constant quality.
    config = EncoderConfig(plan.encoder, Rate(bitrate=10**6 if plan.encoder.gpu else None))
    memory = io.BytesIO()
    with open_output(memory, replace(container, muxer="image2pipe") if container.is_pictures else container) as output:
        stream = add_video_stream(output, container, replace(plan, config=config), 1, target)
        frame = Frame(planes, form.depth, props=FrameProps(0, info.frame_duration, planes[0]))
        pictures = Chain(info, f"format={plan.pix_fmt}", 1).run([to_picture(frame, info)])
        for packets in encode(pictures, stream, target):
            output.mux(packets)
    return memory.getvalue()


def _read_back(data: bytes, info: VideoInfo) -> VideoInfo:
    with av.open(io.BytesIO(data), "r") as container:
        stream = container.streams.video[0]
        tagged_order = tagged_field_order(stream)
        back = describe(next(container.decode(stream)), info.time_base, info.rate)
        aspect = fraction(stream.sample_aspect_ratio) or back.aspect
        return replace(back, aspect=aspect, field_order=back.field_order or tagged_order)


def can_hold(container: Container, codec: str) -> bool:
    """Return whether the container takes video from this encoder."""
    info = VideoInfo(_HARDWARE_SIDE, _HARDWARE_SIDE, planar_form("yuv420p"), Fraction(1, 25), Fraction(25))
    try:
        config = EncoderConfig(encoder_named(codec))
        if container.is_uncompressed or (
            container.only and av.Codec(config.encoder.name, "w").canonical_name not in container.only
        ):
            return container.is_uncompressed and codec == "rawvideo"
        written = _written(plan_encoder(info, container, config), container, container.name)
        return bool(_read_back(written, info))
    except (av.FFmpegError, UsageError, StopIteration, IndexError) as error:
        memory.raise_if_out_of_memory(error)
        return False
