"""Motion vectors from a quick encode of the frames, for sources whose decoder gives none."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np

from codecfilt.core.frame import Frame
from codecfilt.media import pixels
from codecfilt.media.av_types import video_codec
from codecfilt.media.video import exported_vectors

# One past reference and no delay, so that each frame's vectors come back at once and span one frame. The coarse
# quantiser hides noise, which would otherwise make the encoder give up on motion and code blocks on their own.
_X264 = {
    "preset": "superfast",
    "tune": "zerolatency",
    "qp": "34",
    "x264-params": "keyint=infinite:scenecut=0:ref=1:me=hex:merange=32",
}


def with_encoder_vectors(frames: Iterable[Frame]) -> Iterator[Frame]:
    encoder: av.VideoCodecContext | None = None
    decoder = video_codec("h264", "r")
    decoder.options, decoder.thread_count = {"flags2": "+export_mvs"}, 1
    for index, frame in enumerate(frames):
        luma = frame.planes[0] if frame.depth == 8 else (frame.planes[0] >> (frame.depth - 8)).astype(np.uint8)
        if encoder is None:
            encoder = video_codec("libx264", "w")
            encoder.height, encoder.width = luma.shape
            encoder.pix_fmt, encoder.time_base, encoder.thread_count, encoder.options = (
                "gray",
                Fraction(1, 25),
                1,
                dict(_X264),
            )
        picture = pixels.new_picture([luma], "gray", 8)
        picture.pts = index
        decoded = [back for packet in encoder.encode(picture) for back in decoder.decode(packet)]
        yield replace(frame, codec_vectors=exported_vectors(decoded[-1]) if decoded else None)
