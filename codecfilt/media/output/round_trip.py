"""An encoder whose packets are counted and decoded again, and go to no file."""

import io
import itertools
from typing import Any

import av

from codecfilt.core.arrays import Array
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import Frame
from codecfilt.core.settings import Settings
from codecfilt.media import log, pixels
from codecfilt.media.output.containers import CONTAINERS, open_output
from codecfilt.media.output.encoders import EncoderPlan, add_video_stream, plan_encoder
from codecfilt.media.output.grain import encode_frames
from codecfilt.media.output.writer import Conformer
from codecfilt.media.video import VideoInfo

CONTAINER = CONTAINERS["mkv"]  # it holds every codec


class RoundTrip:
    def __init__(self, plan: EncoderPlan, settings: Settings, name: str, decodes: bool = True) -> None:
        """Without `decodes`, packets are only counted, and None comes back for each picture."""
        self._name, self._decodes = name, decodes
        self._output = open_output(io.BytesIO(), CONTAINER)  # the stream lives only as long as this does
        self._stream = add_video_stream(self._output, plan, settings, name)
        encoder = self._stream.codec_context
        av1 = encoder.codec.canonical_name == "av1"
        self._decoder = av.CodecContext.create("libdav1d" if av1 else encoder.codec.canonical_name, "r")
        self._decoder.extradata, self._decoder.thread_count = encoder.extradata, 1
        self._decoder.options = {"filmgrain": "0"} if av1 else {}  # synthetic grain would count as error
        self._sizes: dict[int, int] = {}

    def push(self, picture: av.VideoFrame | None) -> list[tuple[Any, int]]:
        """The pictures that have come back, each with the bytes that it took. None ends the stream."""
        try:
            packets = self._stream.encode(picture)
            if not self._decodes:
                return [(None, packet.size) for packet in packets]
            for packet in packets:
                self._sizes[packet.pts] = self._sizes.get(packet.pts, 0) + packet.size
            decoded = [back for packet in packets + [None] * (picture is None) for back in self._decoder.decode(packet)]  # type: ignore[attr-defined]
        except av.FFmpegError as error:
            raise CodecfiltError(
                f"{self._name}: the encoder failed: {log.reason(error)}; try other settings"
            ) from error
        return [(back, self._sizes.pop(back.pts, 0)) for back in decoded]


def as_format(picture: av.VideoFrame, name: str) -> av.VideoFrame:
    """The old full-range formats lose their j without a change to the samples."""
    if picture.format.name.replace("yuvj", "yuv") != name:
        return picture.reformat(format=name)
    return picture if picture.format.name == name else pixels.new_picture(pixels.read_planes(picture, 8), name, 8)


def as_rgb(picture: av.VideoFrame) -> Array:
    return picture.reformat(format="rgb24").to_ndarray()


def with_its_grain(frame: Frame, info: VideoInfo) -> Array:
    """For showing, in RGB: the frame as it comes back from AV1 at its finest, with the grain that a decoder adds."""
    settings = Settings(codec="libsvtav1", crf=1, preset="10", grain="auto", pix_fmt="yuv420p10le")
    plan = plan_encoder(info, CONTAINER, settings)
    output = open_output(io.BytesIO(), CONTAINER)
    stream = add_video_stream(output, plan, settings, "the preview")
    encoded = encode_frames([frame], Conformer(info, plan, 1).convert, stream, plan, "the preview")
    decoder = av.CodecContext.create("libdav1d", "r")
    pictures = [back for packet in [*itertools.chain(*encoded), None] for back in decoder.decode(packet)]  # type: ignore[attr-defined]
    return as_rgb(pictures[0])
