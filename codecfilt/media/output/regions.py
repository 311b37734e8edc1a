"""Attaches quantiser offsets to pictures, as FFmpeg's regions of interest."""

import ctypes

import av
import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.media.video import side_data

# AVRegionOfInterest: its own size; top, bottom, left and right; and the offset as a fraction of the quantiser's range.
_FIELDS = 7
_STEPS = 10  # offsets are given in this many parts of a step


class Regions:
    """Serves pictures of one size and format, with one count of rectangles.

    PyAV cannot make side data. So a chain of `addroi` filters makes it at the right size, and it is then overwritten.
    """

    def __init__(self, picture: av.VideoFrame, count: int, depth: int) -> None:
        self._quantiser_range = 51 + 6 * (depth - 8)
        self._graph = graph = av.filter.Graph()
        graph.threads = 1
        form = (
            f"video_size={picture.width}x{picture.height}:pix_fmt={picture.format.name}:time_base={picture.time_base}"
        )
        source = graph.add("buffer", f"{form}:colorspace={int(picture.colorspace)}:range={int(picture.color_range)}")
        graph.link_nodes(source, *(graph.add("addroi") for _ in range(count)), graph.add("buffersink")).configure()

    def attached(self, picture: av.VideoFrame, offsets: Array) -> av.VideoFrame:
        """`offsets` are as `FrameProps.quantiser_offsets` has them."""
        self._graph.vpush(picture)
        picture = self._graph.vpull()
        regions = np.empty((len(offsets), _FIELDS), np.int32)
        regions[:, 0], regions[:, 1:5] = regions.strides[0], offsets[:, :4]
        regions[:, 5], regions[:, 6] = np.rint(offsets[:, 4] * _STEPS), _STEPS * self._quantiser_range
        found = side_data(picture)["REGIONS_OF_INTEREST"]
        if found.buffer_size != regions.nbytes:
            raise RuntimeError("FFmpeg has changed the layout of AVRegionOfInterest")
        ctypes.memmove(found.buffer_ptr, regions.ctypes.data, regions.nbytes)
        return picture
