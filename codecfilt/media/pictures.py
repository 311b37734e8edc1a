"""A caller's own `av.VideoFrame`s as video, and back."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import cast

import av

from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame
from codecfilt.core.target import FITTED_RATE
from codecfilt.media.graph import Chain
from codecfilt.media.input.opening import check_size
from codecfilt.media.video import (
    Video,
    VideoInfo,
    describe,
    exported_quantisers,
    exported_vectors,
    fraction,
    to_frame,
    to_picture,
)


class Pictures:
    def __init__(self, pictures: Iterable[av.VideoFrame]) -> None:
        self._pictures = pictures
        # What each picture in the pipeline gets back: its format, time, duration and time base.
        self._waiting: deque[tuple[str, int | None, int, Fraction | None]] = deque()

    def videos(self) -> Iterator[Video]:
        """Yield a video for each run of pictures of the same size and format."""
        for _, run in itertools.groupby(self._pictures, _shape):
            first = next(run)
            info = describe(first, Fraction(1), _rate(first))
            yield Video(info, (self._take(picture, info) for picture in itertools.chain([first], run)))

    def restore(self, video: Video) -> Iterator[av.VideoFrame]:
        chain = None
        for frame in video.frames:
            name, pts, duration, time_base = self._waiting.popleft()
            chain = chain or Chain(video.info, f"format={name}", 1)
            for picture in chain.push(to_picture(frame, video.info)):
                picture.pts, picture.duration = pts, duration
                picture.time_base = time_base or Fraction(0)
                yield picture

    def _take(self, picture: av.VideoFrame, info: VideoInfo) -> Frame:
        name = (
            info.pixels.name if picture.format.has_palette else picture.format.name
        )  # a palette has no room for new colours
        self._waiting.append((name, picture.pts, picture.duration, fraction(picture.time_base)))
        return own_frame(picture, info, 0, 1)


def own_frame(picture: av.VideoFrame, info: VideoInfo, pts: int, duration: int) -> Frame:
    """Return a copy, because the caller may fill the same picture again while this one is still ahead in the filter."""
    frame = to_frame(picture, info, pts, duration)
    planes = tuple(plane.copy() for plane in frame.planes)
    return replace(frame, planes=planes, codec_vectors=exported_vectors(picture), **exported_quantisers(picture))


def _rate(picture: av.VideoFrame) -> Fraction:
    """Return the frame rate that a picture's duration implies, or else the one that leaves the tuning as fitted."""
    seconds = picture.duration * (fraction(picture.time_base) or 0)
    return 1 / Fraction(seconds) if seconds > 0 else Fraction(FITTED_RATE)


def checked_picture(picture: object) -> av.VideoFrame:
    _shape(picture)
    return cast(av.VideoFrame, picture)


def _shape(picture: object) -> tuple[int, int, str]:
    if not isinstance(picture, av.VideoFrame):
        raise UsageError(f"frames must be av.VideoFrame objects, not {type(picture).__name__}; for arrays use denoise")
    check_size("denoise_frames", picture.width, picture.height)
    return picture.width, picture.height, picture.format.name
