"""Filtering interlaced frames as two streams of fields."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.frame import Frame, bare
from codecfilt.core.repairs import Repairs
from codecfilt.motion import resample
from codecfilt.pipeline.threads import branches

Filter = Callable[[Iterator[Frame]], Iterator[Frame]]


def by_field(frames: Iterator[Frame], run: Filter) -> Iterator[Frame]:
    """Run a filter over the top fields and over the bottom ones, and weave the results."""
    woven, upper, lower = branches(frames, 3)
    tops, bottoms = run(_field(frame, 0) for frame in upper), run(_field(frame, 1) for frame in lower)
    for top, bottom, frame in zip(tops, bottoms, woven, strict=True):
        planes = tuple(map(_weave, top.planes, bottom.planes, frame.planes))
        repairs = _woven_repairs(top, bottom, frame)
        motion = top.motion and resample.woven(top.motion, *planes[0].shape)
        yield replace(top, planes=planes, motion=motion, props=frame.props, repairs=repairs, unfiltered=bare(frame))


def _woven_repairs(top: Frame, bottom: Frame, frame: Frame) -> Repairs | None:
    if not (top.repairs or bottom.repairs):
        return None
    halves = [
        half.repairs or Repairs((), (), _field(frame, parity).planes, frame.depth)
        for parity, half in enumerate((top, bottom))
    ]
    after = tuple(map(_weave, halves[0].after, halves[1].after, frame.planes))
    return Repairs(tuple(dict.fromkeys(halves[0].faults + halves[1].faults)), frame.planes, after, frame.depth)


def _field(frame: Frame, parity: int) -> Frame:
    """Return the top (0) or bottom (1) field of a frame.

    A plane with an odd height repeats its last row, so that both fields have one size and chroma still matches luma.
    """
    height, planes = -(-frame.planes[0].shape[0] // 2), []
    for index, plane in enumerate(frame.planes):
        rows = np.arange(-(-height >> frame.subsampling(index)[0])) * 2 + parity
        planes.append(plane[np.where(rows < len(plane), rows, np.clip(rows - 2, 0, len(plane) - 1))])
    return replace(frame, planes=tuple(planes), codec_vectors=None)


def _weave(top: Array, bottom: Array, like: Array) -> Array:
    woven = np.empty(like.shape, top.dtype)
    woven[::2], woven[1::2] = top[: len(woven[::2])], bottom[: len(woven[1::2])]
    return woven
