"""An encoder whose packets are counted and decoded again, and go to no file."""

import io
import itertools
from collections import Counter

import av

from codecfilt.core.arrays import Array
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import Frame
from codecfilt.core.settings import Settings
from codecfilt.media import log, pixels
from codecfilt.media.av_types import Packet, Picture, VideoStream, video_codec
from codecfilt.media.output.containers import CONTAINERS, open_output
from codecfilt.media.output.encoders import EncoderPlan, add_video_stream, plan_encoder
from codecfilt.media.output.grain import encode_frames
from codecfilt.media.output.writer import Conformer
from codecfilt.media.video import VideoInfo

CONTAINER = CONTAINERS["mkv"]  # it holds every codec


class LoneEncoder:
    """Its packets go to no file."""

    def __init__(self, plan: EncoderPlan, settings: Settings, name: str) -> None:
        self._output = open_output(io.BytesIO(), CONTAINER)  # the stream lives only as long as this does
        self.stream = add_video_stream(self._output, plan, settings, name)


class Playback:
    """Decodes the packets of an encoder's `stream`. Synthetic grain would count as error in a score."""

    def __init__(self, stream: VideoStream, with_grain: bool = False) -> None:
        codec = stream.codec_context.codec.canonical_name
        self._decoder = video_codec("libdav1d" if codec == "av1" else codec, "r")
        self._decoder.extradata, self._decoder.thread_count = stream.codec_context.extradata, 1
        self._decoder.options = {} if with_grain else {"export_side_data": "+film_grain"}

    def pictures(self, packets: list[Packet]) -> list[Picture]:
        return [picture for packet in packets for picture in self._decoder.decode(packet)]

    def last_pictures(self) -> list[Picture]:
        return self._decoder.decode(None)


class RoundTrip:
    def __init__(self, plan: EncoderPlan, settings: Settings, name: str) -> None:
        self._name, self._encoder = name, LoneEncoder(plan, settings, name)
        self._playback = Playback(self._encoder.stream)
        self._sizes: Counter[int | None] = Counter()

    def push(self, picture: Picture | None) -> list[tuple[Picture, int]]:
        """The pictures that have come back, each with the bytes that it took. None ends the stream."""
        try:
            packets = self._encoder.stream.encode(picture)
            for packet in packets:
                self._sizes[packet.pts] += packet.size
            decoded = self._playback.pictures(packets) + (self._playback.last_pictures() if picture is None else [])
        except av.FFmpegError as error:
            raise CodecfiltError(
                f"{self._name}: the encoder failed: {log.reason(error)}; try other settings"
            ) from error
        return [(back, self._sizes.pop(back.pts, 0)) for back in decoded]


def as_format(picture: av.VideoFrame, name: str) -> av.VideoFrame:
    """The old full-range formats lose their j without a change to the pixels."""
    if picture.format.name.replace("yuvj", "yuv") != name:
        return picture.reformat(format=name)
    return picture if picture.format.name == name else pixels.new_picture(pixels.read_planes(picture, 8), name, 8)


def as_rgb(picture: av.VideoFrame) -> Array:
    return picture.reformat(format="rgb24").to_ndarray()


def with_its_grain(frame: Frame, info: VideoInfo) -> Array:
    """For showing, in RGB: the frame as it comes back from AV1 at its finest, with the grain that a decoder adds."""
    settings = Settings(codec="libsvtav1", crf=1, preset="10", grain="auto", pix_fmt="yuv420p10le")
    plan = plan_encoder(info, CONTAINER, settings)
    encoder = LoneEncoder(plan, settings, "the preview")
    encoded = encode_frames([frame], Conformer(info, plan, 1).convert, encoder.stream, plan, "the preview")
    playback = Playback(encoder.stream, with_grain=True)
    return as_rgb([*playback.pictures(list(itertools.chain(*encoded))), *playback.last_pictures()][0])
