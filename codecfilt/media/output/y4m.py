"""Writing y4m. FFmpeg's muxer would copy every frame twice, and cannot be given the aspect ratio through PyAV."""

from collections.abc import Iterator
from typing import BinaryIO

from codecfilt.media.pixels import SUBSAMPLING, PixelFormat
from codecfilt.media.video import FULL_RANGE, LIMITED_RANGE, Video, VideoInfo

FRAME_HEADER = b"FRAME\n"
FORMATS = [
    *(
        PixelFormat("yuv", depth, SUBSAMPLING[name]).name
        for name in ("420", "422", "444")
        for depth in (8, 9, 10, 12, 14, 16)
    ),
    *(PixelFormat("gray", depth).name for depth in (8, 9, 10, 12, 16)),
    "yuv411p",
    "yuva444p",
]
_SITINGS = {"left": "mpeg2", "topleft": "paldv"}
_RANGES = {FULL_RANGE: " XCOLORRANGE=FULL", LIMITED_RANGE: " XCOLORRANGE=LIMITED"}


def header(info: VideoInfo) -> bytes:
    form = info.pixels
    depth = str(form.depth) if form.depth > 8 else ""
    if form.family == "gray":
        colour = f"mono{depth}"
    else:
        colour = next(name for name, shifts in SUBSAMPLING.items() if shifts == form.subsampling)
        if depth:
            colour += f"p{depth}"
        elif form.alpha:
            colour += "alpha"
        elif colour == "420":
            colour += _SITINGS.get(info.siting, "jpeg")
    aspect = f"{info.aspect.numerator}:{info.aspect.denominator}" if info.aspect else "0:0"
    return (
        f"YUV4MPEG2 W{info.width} H{info.height} F{info.rate.numerator}:{info.rate.denominator} "
        f"I{info.field_order[:1] or 'p'} A{aspect} C{colour}{_RANGES.get(info.range, '')}\n"
    ).encode()


def write(video: Video, info: VideoInfo, file: BinaryIO) -> Iterator[tuple[int, int]]:
    """Write the video as `info` describes it, and yield the frames and the bytes of pixels so far."""
    written = 0
    file.write(header(info))
    for count, frame in enumerate(video.frames, 1):
        file.write(FRAME_HEADER)
        for plane in (*frame.planes, *([frame.props.alpha] if info.pixels.alpha else [])):
            written += file.write(plane.data)
        file.flush()  # a live reader waits for this frame
        yield count, written
