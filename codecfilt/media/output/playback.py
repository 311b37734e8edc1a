"""Decoding an encoder's packets again, to score or show them."""

import av

from codecfilt.core.arrays import Array
from codecfilt.media import pixels
from codecfilt.media.av_types import Packet, Picture, VideoStream, video_codec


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


def as_format(picture: av.VideoFrame, name: str) -> av.VideoFrame:
    """The old full-range formats lose their j without a change to the pixels."""
    if picture.format.name.replace("yuvj", "yuv") != name:
        return picture.reformat(format=name)
    return picture if picture.format.name == name else pixels.new_picture(pixels.read_planes(picture, 8), name, 8)


def as_rgb(picture: av.VideoFrame) -> Array:
    return picture.reformat(format="rgb24").to_ndarray()
