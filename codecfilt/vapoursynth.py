"""codecfilt as a VapourSynth filter. It needs the `vapoursynth` extra."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import vapoursynth as vs

from codecfilt.api.seeking import RandomAccess
from codecfilt.core.arrays import Array
from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame
from codecfilt.core.settings import FILTER, Settings
from codecfilt.pipeline.wiring import Pipeline, check_planes, warm_up_frames

__all__ = ["denoise"]

# VapourSynth asks for about one frame for each of its threads at once, and gets to them in any order.
_MORE_DISORDER, _MOST_DISORDER = 4, 32
_FLOAT_DEPTH, _LEVEL = 16, 256  # floats are filtered as 16 bits, where this is one 8-bit level


def denoise(clip: vs.VideoNode, **options: Any) -> vs.VideoNode:
    """Denoise a clip of planar YUV, grey or RGB, of 8 to 16 bits or floats. `options` are the filter's.

    The result has the clip's format and frame properties. Frames may be asked for in any order, but that is slow.
    """
    if not isinstance(clip, vs.VideoNode):
        raise UsageError(
            f"denoise takes a VapourSynth clip, not {type(clip).__name__}; for arrays use codecfilt.denoise"
        )
    if not clip.format or not clip.width:
        raise UsageError("the clip's size or format varies; give it one with core.resize")
    if clip.format.sample_type == vs.INTEGER and clip.format.bits_per_sample > 16:
        raise UsageError(f"{clip.format.name} has over 16 bits; convert it to 16 bits or floats with core.resize")
    settings = Settings.of(options, [FILTER])
    check_planes(clip.format.color_family == vs.RGB, settings)
    with Pipeline(settings):  # a wrong chain or profile is an error now, not at the first frame
        disorder = min(vs.core.num_threads + _MORE_DISORDER, _MOST_DISORDER)
    frames = RandomAccess(_Runs(clip, settings).starting_at, warm_up_frames(settings), disorder)

    def select(n: int, f: vs.VideoFrame) -> vs.VideoFrame:
        return frames.get(n)

    weakref.finalize(select, frames.close)
    # Runs read the clip in order, ahead of what is asked for. To depend on it here would ask for each frame again.
    blank = vs.core.std.BlankClip(clip, keep=True)
    return vs.core.std.ModifyFrame(blank, blank, select)


class _Manner(NamedTuple):
    """What a frame's properties say of how it must be filtered."""

    interlaced: bool
    full_range: bool

    @classmethod
    def of(cls, picture: vs.VideoFrame) -> "_Manner":
        props = picture.props
        # Older versions have _ColorRange instead, which counts the other way round.
        full = props["_Range"] == 1 if "_Range" in props else props.get("_ColorRange", 1) == 0
        return cls(bool(props.get("_FieldBased", 0)), full or picture.format.color_family == vs.RGB)


@dataclass(frozen=True)
class _Runs:
    clip: vs.VideoNode
    settings: Settings

    def starting_at(self, start: int) -> Iterator[vs.VideoFrame]:
        pictures = (self.clip.get_frame(number) for number in range(start, self.clip.num_frames))
        with Pipeline(self.settings) as pipeline:
            pipeline.stay_on_this_thread()  # only on its own threads does VapourSynth let others work while we wait
            for manner, alike in groupby(pictures, _Manner.of):
                pipeline.expect(manner.full_range)
                frames = (_to_frame(picture, manner) for picture in alike)
                for frame in pipeline.filter(frames, _depth(self.clip.format), manner.interlaced):
                    yield _to_picture(frame, manner)


def _depth(form: vs.VideoFormat) -> int:
    return _FLOAT_DEPTH if form.sample_type == vs.FLOAT else int(form.bits_per_sample)


def _plane_order(form: vs.VideoFormat) -> tuple[int, ...]:
    """Ours is G, B, R."""
    return (1, 2, 0) if form.color_family == vs.RGB else tuple(range(form.num_planes))


def _float_scale(picture: vs.VideoFrame, index: int, manner: _Manner) -> tuple[int, int]:
    """The integer that 0.0 stands for, and the step to 1.0. So levels mean what they would in an integer clip."""
    chroma = index > 0 and picture.format.color_family == vs.YUV
    zero, span = (0, 255) if manner.full_range else (16, 224 if chroma else 219)
    return _LEVEL * (128 if chroma else zero), _LEVEL * span


def _integers(picture: vs.VideoFrame, index: int, manner: _Manner) -> Array:
    plane = np.asarray(picture[index])
    if plane.dtype.kind != "f" and _depth(picture.format) == 8 * plane.itemsize:
        return plane.copy()
    if plane.dtype.kind != "f":
        return np.minimum(plane, (1 << _depth(picture.format)) - 1, order="C")  # nothing keeps the spare bits clear
    zero, span = _float_scale(picture, index, manner)
    levels = np.nan_to_num(plane.astype(np.float32) * span + zero, copy=False)
    return np.rint(np.clip(levels, 0, (1 << _FLOAT_DEPTH) - 1)).astype(np.uint16)


def _to_frame(picture: vs.VideoFrame, manner: _Manner) -> Frame:
    form, kind = picture.format, picture.props.get("_PictType", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    planes = tuple(_integers(picture, index, manner) for index in _plane_order(form))
    return Frame(
        planes, _depth(form), kind if kind in ("I", "P", "B") else "", props=picture, rgb=form.color_family == vs.RGB
    )


def _to_picture(frame: Frame, manner: _Manner) -> vs.VideoFrame:
    source = frame.props
    picture = vs.core.create_video_frame(source.format, source.width, source.height)
    picture.props.update(source.props)
    for plane, index in zip(frame.planes, _plane_order(source.format), strict=True):
        target = np.asarray(picture[index])
        if target.dtype.kind == "f":  # only the change is rounded, and what lies outside the range stays there
            change = plane.astype(np.float32) - _integers(source, index, manner)
            target[:] = np.asarray(source[index]) + change / _float_scale(source, index, manner)[1]
        else:
            target[:] = plane
    return picture
