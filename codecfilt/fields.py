"""Filtering interlaced frames as two streams of fields."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from codecfilt.frame import Array, Frame

Filter = Callable[[Iterator[Frame]], Iterator[Frame]]


def by_field(frames: Iterator[Frame], run: Filter) -> Iterator[Frame]:
    """Run a filter over the top fields and over the bottom ones, and weave the results."""
    whole: deque[Frame] = deque()
    waiting: tuple[deque[Frame], deque[Frame]] = deque(), deque()

    def fields(parity: int) -> Iterator[Frame]:
        while True:
            if not waiting[parity]:
                frame = next(frames, None)
                if frame is None:
                    return
                whole.append(frame)
                for side, queue in enumerate(waiting):
                    queue.append(_field(frame, side))
            yield waiting[parity].popleft()

    for top, bottom in zip(run(fields(0)), run(fields(1)), strict=True):
        frame = whole.popleft()
        planes = tuple(map(_weave, top.planes, bottom.planes, frame.planes))
        yield replace(top, planes=planes, cargo=frame.cargo)


def _field(frame: Frame, parity: int) -> Frame:
    """Short planes repeat their last row, so that both fields have one size and chroma still matches luma."""
    height, planes = -(-frame.planes[0].shape[0] // 2), []
    for index, plane in enumerate(frame.planes):
        rows = np.arange(-(-height >> frame.subsampling(index)[0])) * 2 + parity
        planes.append(plane[np.where(rows < len(plane), rows, np.clip(rows - 2, 0, len(plane) - 1))])
    return replace(frame, planes=tuple(planes), codec_vectors=None)


def _weave(top: Array, bottom: Array, like: Array) -> Array:
    woven = np.empty(like.shape, top.dtype)
    woven[::2], woven[1::2] = top[: len(woven[::2])], bottom[: len(woven[1::2])]
    return woven
