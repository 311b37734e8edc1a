"""A stream of frames, and everything about it that must reach the output."""

import math
import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame
from codecfilt.media import log, pixels
from codecfilt.media.pixels import PixelFormat

FULL_RANGE, LIMITED_RANGE = 2, 1
UNSPECIFIED = 2  # H.273's code for unspecified primaries, transfer or matrix
RGB_MATRIX, BT709_MATRIX, BT601_MATRIX = 0, 1, 5
FIELD_ORDER_CODES = {"": 1, "tff": 2, "bff": 3}
_FIELD_ORDER_NAMES = {2: "tff", 3: "bff", 4: "tff", 5: "bff"}
_FRAME_KINDS = {0: "", 1: "I", 2: "P", 3: "B"}
PICTURE_TYPES = {kind: number for number, kind in _FRAME_KINDS.items()}
_HDR_TRANSFERS = (16, 18)  # PQ and HLG
_QUANTISER_FIELDS = {"H264": "quantisers", "MPEG2": "mpeg_steps"}
_MACROBLOCK = 16
_DELTA_QP = 4  # its place among the int32 of an AVVideoBlockParams
_UPRIGHT = (1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)


@dataclass(frozen=True)
class FrameProps:
    """Holds what travels with a frame without being filtered. Times count the video's time base."""

    pts: int
    duration: int
    alpha: Array | None = None
    #: Its captions, grain and the like, by the keys of `frame_data.registry.KINDS`.
    data: Mapping[str, Any] = field(default_factory=dict)
    #: How the encoder is to code it: "I" for a keyframe, "P" or "B"; or "" if the encoder is to choose.
    frame_type: str = ""
    #: A row for each rectangle: its top, bottom, left and right in pixels, and what the encoder adds to its quantiser.
    quantiser_offsets: Array | None = None
    #: True if the decoder has concealed errors in it, as each decoder does in its own way.
    is_damaged: bool = False


def with_data(frame: Frame, values: Mapping[str, Any]) -> Frame:
    """Return the frame with these values in its `props.data`, beside those of other kinds."""
    return replace(frame, props=replace(frame.props, data={**frame.props.data, **values}))


@dataclass(frozen=True)
class VideoInfo:
    width: int
    height: int
    pixels: PixelFormat
    time_base: Fraction
    rate: Fraction
    #: The sample aspect ratio; None if unknown.
    aspect: Fraction | None = None
    # The colour tags, as FFmpeg's codes.
    range: int = 0
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    matrix: int = UNSPECIFIED
    #: Where chroma pixels lie, by FFmpeg's name; "" if unknown.
    siting: str = ""
    #: "tff", "bff", or "" for progressive.
    field_order: str = ""
    display_matrix: tuple[int, ...] | None = None
    #: x and y of red, green, blue and white, then the least and the greatest luminance.
    mastering: tuple[float, ...] | None = None
    #: MaxCLL and MaxFALL.
    light_level: tuple[int, ...] | None = None
    #: The mean frame rate, where that is known to differ from `rate`, as in soft-telecined film.
    mean_rate: Fraction | None = None
    #: True if the source had no colour tags, and these are the ones that players assumed at its size.
    has_implied_tags: bool = False

    @property
    def frame_duration(self) -> int:
        return max(round(1 / (self.rate * self.time_base)), 1)

    def is_held(self, frame: Frame) -> bool:
        """Return whether a frame is shown for longer than jitter or pulldown explains, as a still screen is."""
        return bool(frame.props.duration > 2 * self.frame_duration)

    @property
    def is_hdr(self) -> bool:
        return self.transfer in _HDR_TRANSFERS

    @property
    def full_range(self) -> bool:
        return self.range == FULL_RANGE or self.pixels.family == "gbr"


@dataclass(frozen=True)
class Video:
    info: VideoInfo
    frames: Iterator[Frame]


class Extent:
    """Counts frames as they pass, and the time that they cover."""

    def __init__(self) -> None:
        self.count = self._start = self._end = 0

    def add(self, frame: Frame) -> Frame:
        self._start = self._start if self.count else frame.props.pts
        self.count, self._end = self.count + 1, max(frame.props.pts + frame.props.duration, self._start + 1)
        return frame

    def end_seconds(self, info: VideoInfo) -> float:
        """Return the time at which the last frame so far ends."""
        return self._end * float(info.time_base) if self.count else -math.inf

    def seconds(self, info: VideoInfo) -> float:
        return float((self._end - self._start) * info.time_base)


def fraction(value: Any) -> Fraction | None:
    """Return one of PyAV's rationals as a Fraction, or None if unset: av 18 gives None for that, and av 19 a zero."""
    return Fraction(value.numerator, value.denominator) if value and value.denominator else None


def describe(picture: av.VideoFrame, time_base: Fraction, rate: Fraction) -> VideoInfo:
    """Return all that one picture tells of its video."""
    form = pixels.planar_form(picture.format.name)
    if picture.format.has_palette:
        form = replace(form, alpha=min(bytes(picture.planes[1])[3::4]) < 255 and _uses_transparency(picture))
    shown = _shown_by_ffmpeg(picture)
    aspect = re.search(r"sar:([1-9]\d*)/([1-9]\d*)", shown)
    siting = re.search(r" cl:(left|center|topleft|top|bottomleft|bottom) ", shown)
    extras = {name: bytes(item) for name, item in side_data(picture).items()}
    matrix = struct.unpack_from("=9i", extras["DISPLAYMATRIX"]) if "DISPLAYMATRIX" in extras else _UPRIGHT
    light = extras.get("CONTENT_LIGHT_LEVEL")
    return VideoInfo(
        picture.width,
        picture.height,
        form,
        time_base,
        rate,
        aspect=Fraction(int(aspect[1]), int(aspect[2])) if aspect else None,
        range=FULL_RANGE if picture.format.name.startswith("yuvj") else int(picture.color_range),
        primaries=int(picture.color_primaries) or UNSPECIFIED,
        transfer=int(picture.color_trc) or UNSPECIFIED,
        matrix=RGB_MATRIX if form.family == "gbr" else int(picture.colorspace) or UNSPECIFIED,
        siting=siting[1] if siting and any(form.subsampling) else "",
        field_order=("tff" if " i:T " in shown else "bff") if picture.interlaced_frame else "",
        display_matrix=None if matrix == _UPRIGHT else matrix,
        mastering=_mastering(extras.get("MASTERING_DISPLAY_METADATA")),
        light_level=struct.unpack_from("=2I", light) if light else None,
    )


def tagged_field_order(stream: av.VideoStream) -> str:
    """Return the field order that the container states."""
    return _FIELD_ORDER_NAMES.get(stream.codec_context.field_order, "")


def side_data(picture: av.VideoFrame) -> dict[str, Any]:
    """Return a picture's side data by type name.

    `picture.side_data` is avoided, since its reference cycle keeps the picture alive until a garbage collection.
    """
    found = SideDataContainer(picture)  # type: ignore[call-arg]
    return {kind.name: item for kind, item in found.items()}


def exported_vectors(picture: av.VideoFrame) -> Array | None:
    vectors = side_data(picture).get("MOTION_VECTORS")
    if vectors is None:
        return None
    table = vectors.to_ndarray()
    return table.view(np.uint8).copy().view(table.dtype)  # type: ignore[no-any-return]  # NumPy copies records field by field


def exported_quantisers(picture: av.VideoFrame) -> dict[str, Any]:
    """Return the decoder's quantisers, by their field of `Frame`. They are read in place, since `qp_map` is slow."""
    found = side_data(picture).get("VIDEO_ENC_PARAMS")
    if found is None or found.codec_type.name not in _QUANTISER_FIELDS:
        return {}
    columns = -(-picture.width // _MACROBLOCK)
    if not found.nb_blocks or found.nb_blocks % columns:  # the coded picture is cropped by whole blocks
        return {}
    blocks = np.frombuffer(found, np.int32, found.nb_blocks * found.block_size // 4, found.blocks_offset)
    values = found.qp + blocks.reshape(-1, columns, found.block_size // 4)[..., _DELTA_QP]
    return {_QUANTISER_FIELDS[found.codec_type.name]: values}


def _uses_transparency(picture: av.VideoFrame) -> bool:
    return bool(picture.reformat(format="rgba").to_ndarray()[..., 3].min() < 255)


def _mastering(data: bytes | None) -> tuple[float, ...] | None:
    if not data:
        return None
    values = struct.unpack_from("=22i", data)
    return tuple(top / (bottom or 1) for top, bottom in zip(values[:20:2], values[1:20:2], strict=True))


def _shown_by_ffmpeg(picture: av.VideoFrame) -> str:
    """Return the showinfo filter's line for a picture. PyAV gives no aspect ratio, chroma siting or field order."""
    with log.captured(av.logging.INFO) as lines:
        graph = av.filter.Graph()
        graph.threads = 1
        source = graph.add(
            "buffer", f"video_size={picture.width}x{picture.height}:pix_fmt={picture.format.name}:time_base=1"
        )
        graph.link_nodes(source, graph.add("showinfo", "checksum=0"), graph.add("buffersink")).configure()
        graph.vpush(picture)
        graph.vpull()
    return " ".join(lines)


def to_frame(picture: av.VideoFrame, info: VideoInfo, pts: int, duration: int) -> Frame:
    """Return `picture` at the video's size and format, as arrays."""
    kind = _FRAME_KINDS.get(int(picture.pict_type), "P")
    resized = (picture.width, picture.height) != (info.width, info.height)
    if resized or picture.format.name.replace("yuvj", "yuv") != info.pixels.name:
        name = info.pixels.name
        if picture.format.name.replace("yuvj", "yuv") == name:
            name = picture.format.name  # the old full-range names: dropping the j would squeeze the range
        picture = picture.reformat(info.width, info.height, name, interpolation="BICUBIC")
    planes = pixels.read_planes(picture, info.pixels.depth)
    alpha = planes.pop() if info.pixels.alpha else None
    props, rgb = FrameProps(pts, duration, alpha, is_damaged=picture.is_corrupt), info.pixels.family == "gbr"
    return Frame(tuple(planes), info.pixels.depth, kind, props=props, rgb=rgb)


def to_picture(frame: Frame, info: VideoInfo) -> av.VideoFrame:
    props: FrameProps = frame.props
    planes = [*frame.planes, *([props.alpha] if props.alpha is not None and info.pixels.alpha else [])]
    picture = pixels.new_picture(planes, info.pixels.name, info.pixels.depth)
    picture.pts, picture.duration, picture.time_base = props.pts, props.duration, info.time_base
    picture.color_range, picture.colorspace = info.range, info.matrix
    picture.color_primaries, picture.color_trc = info.primaries, info.transfer
    return picture
