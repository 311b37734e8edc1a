"""codecfilt as a VapourSynth filter. It needs the `vapoursynth` extra."""

import functools
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import vapoursynth as vs

from codecfilt.api.seeking import RandomAccess
from codecfilt.core import memory
from codecfilt.core.arrays import Array
from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame, bare
from codecfilt.core.settings import FILTER, Settings
from codecfilt.pipeline.wiring import Pipeline, check_planes, pre_roll_frames

__all__ = ["denoise"]

_MORE_DISORDER = 4  # requests come in any order, about one for each thread, and up to this many more
_MOST_DISORDER = 32  # no more frames than this are held for that
_FLOAT_DEPTH = 16  # floats are filtered with this many bits
_LEVEL = 256  # where this is one 8-bit level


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
    server = _Server(clip, settings, disorder)
    return vs.core.std.FrameEval(server.blank, server.request)


class _Server:
    """Answers requests for frames one at a time, and never waits for VapourSynth inside one of its callbacks.

    A callback that waits for a source frame can wait for ever: short of memory, VapourSynth starts no further work.
    So the filter runs on a thread of its own. Whenever it wants a source frame, the callback returns a node that
    depends on that frame and then calls back. A request waits for the one before it in the same way.
    """

    def __init__(self, clip: vs.VideoNode, settings: Settings, disorder: int) -> None:
        self._clip, self._channel = clip, _Channel()
        self._frames = RandomAccess(
            _Runs(clip, settings, self._channel).starting_at, pre_roll_frames(settings), disorder
        )
        self.blank = vs.core.std.BlankClip(clip, keep=True)
        # These nodes say only when a step is done, so their frames are as small as can be.
        self._signal = vs.core.std.BlankClip(width=1, height=1, format=vs.GRAY8, length=1, keep=True)
        self._latest: Callable[[], _Request | None] = lambda: None
        self._lock = threading.Lock()
        weakref.finalize(self, self._frames.close)

    def request(self, n: int) -> vs.VideoNode:
        request = _Request(n)
        own = weakref.ref(request)  # a circle through a node would never be collected
        request.node = vs.core.std.FrameEval(self._signal, lambda n: self._wait_for_turn(own))
        with self._lock:
            request.before, self._latest = self._latest(), own

        def result(n: int, f: vs.VideoFrame) -> vs.VideoFrame:
            assert request.result
            return _to_picture(request.result)

        return vs.core.std.ModifyFrame(self.blank, request.node, result)

    def _wait_for_turn(self, own: "weakref.ref[_Request]") -> vs.VideoNode:
        request = own()
        if request is None or request.result or request.started:
            return self._signal
        if (before := request.before) is None or before.result:
            return self._start(request)
        return vs.core.std.FrameEval(self._signal, lambda n, f: self._start(request), prop_src=before.node)

    def _start(self, request: "_Request") -> vs.VideoNode:
        request.before, request.started = None, True
        line = _Line(queue.SimpleQueue(), queue.SimpleQueue())
        weakref.finalize(request, line.sources.put, None)  # VapourSynth drops a request whose source frame fails
        work = functools.partial(self._channel.serve, line, functools.partial(self._frames.get, request.number))
        memory.start_thread(threading.Thread(target=work, name="codecfilt-request", daemon=True))
        return self._next_step(request, line)

    def _next_step(self, request: "_Request", line: "_Line") -> vs.VideoNode:
        """Wait for the filter, which has all that it needs, until it is done or wants another source frame."""
        event = line.events.get()
        if isinstance(event, BaseException):
            raise event
        if isinstance(event, Frame):
            request.result = event
            return self._signal

        def deliver(n: int, f: vs.VideoFrame) -> vs.VideoNode:
            line.sources.put(_to_frame(f))
            return self._next_step(request, line)

        return vs.core.std.FrameEval(self._signal, deliver, prop_src=self._clip[event])


@dataclass(eq=False)
class _Request:
    number: int
    #: Its one frame is ready once `result` is.
    node: Any = None
    before: "_Request | None" = None
    started: bool = False
    result: Frame | None = None


class _Line(NamedTuple):
    """Holds what passes between the callbacks of one request and the filter's thread."""

    #: From the filter: the number of a source frame that it wants, and at last its result or its error.
    events: "queue.SimpleQueue[int | Frame | BaseException]"
    #: To the filter: that source frame, or None if the request was dropped.
    sources: "queue.SimpleQueue[Frame | None]"


class _Channel(threading.local):
    """Holds the filter's end of the line. Each request has a thread of its own."""

    line: _Line

    def serve(self, line: _Line, work: Callable[[], Frame]) -> None:
        self.line = line
        try:
            line.events.put(work())
        except BaseException as error:
            line.events.put(error)

    def source(self, number: int) -> Frame:
        self.line.events.put(number)
        if (frame := self.line.sources.get()) is None:
            raise InterruptedError("the request was dropped")
        return frame


class _Manner(NamedTuple):
    """Holds what a frame's properties say of how it must be filtered."""

    interlaced: bool
    full_range: bool

    @classmethod
    def of(cls, picture: vs.VideoFrame) -> "_Manner":
        props = picture.props
        # Older versions have _ColorRange instead, which counts the other way round.
        full = props["_Range"] == 1 if "_Range" in props else props.get("_ColorRange", 1) == 0
        return cls(bool(props.get("_FieldBased", 0)), full or picture.format.color_family == vs.RGB)


class _Source(NamedTuple):
    """Holds what a result takes over from its source frame. It is copied, since held frames count against the cache."""

    form: vs.VideoFormat
    props: dict[str, Any]
    manner: _Manner
    #: The planes of a float clip, in VapourSynth's order.
    floats: list[Array]


@dataclass(frozen=True)
class _Runs:
    clip: vs.VideoNode
    settings: Settings
    channel: _Channel

    def starting_at(self, start: int) -> Iterator[Frame]:
        sources = (self.channel.source(number) for number in range(start, self.clip.num_frames))
        depth, rgb = _depth(self.clip.format), self.clip.format.color_family == vs.RGB
        with Pipeline(self.settings) as pipeline:
            pipeline.scheduler.stay_on_this_thread()  # source frames can be had only while a request waits
            for manner, alike in groupby(sources, lambda frame: frame.props.manner):
                pipeline.analysis.full_range = manner.full_range
                if pipeline.target and self.clip.fps:
                    pipeline.target = pipeline.target._replace(rate=float(self.clip.fps))
                filtered = pipeline.filter(alike, depth, manner.interlaced)
                yield from map(bare, pipeline.dither(filtered, depth, rgb))


def _depth(form: vs.VideoFormat) -> int:
    return _FLOAT_DEPTH if form.sample_type == vs.FLOAT else int(form.bits_per_sample)


def _plane_order(form: vs.VideoFormat) -> tuple[int, ...]:
    """Return the order of the planes. Ours is G, B, R."""
    return (1, 2, 0) if form.color_family == vs.RGB else tuple(range(form.num_planes))


def _float_scale(source: _Source, index: int) -> tuple[int, int]:
    """Return the integer that 0.0 stands for, and the step to 1.0. So levels mean the same as for integers."""
    chroma = index > 0 and source.form.color_family == vs.YUV
    zero, span = (0, 255) if source.manner.full_range else (16, 224 if chroma else 219)
    return _LEVEL * (128 if chroma else zero), _LEVEL * span


def _integers(plane: Array, source: _Source, index: int) -> Array:
    if plane.dtype.kind != "f" and _depth(source.form) == 8 * plane.itemsize:
        return plane.copy()
    if plane.dtype.kind != "f":
        return np.minimum(plane, (1 << _depth(source.form)) - 1, order="C")  # nothing keeps the spare bits clear
    zero, span = _float_scale(source, index)
    levels = np.nan_to_num(plane.astype(np.float32) * span + zero, copy=False)
    return np.rint(np.clip(levels, 0, (1 << _FLOAT_DEPTH) - 1)).astype(np.uint16)


def _to_frame(picture: vs.VideoFrame) -> Frame:
    form, kind = picture.format, picture.props.get("_PictType", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    given = [np.asarray(picture[index]) for index in range(form.num_planes)]
    floats = [plane.copy() for plane in given if plane.dtype.kind == "f"]
    source = _Source(form, dict(picture.props), _Manner.of(picture), floats)
    planes = tuple(_integers(given[index], source, index) for index in _plane_order(form))
    return Frame(
        planes, _depth(form), kind if kind in ("I", "P", "B") else "", props=source, rgb=form.color_family == vs.RGB
    )


def _to_picture(frame: Frame) -> vs.VideoFrame:
    source: _Source = frame.props
    picture = vs.core.create_video_frame(source.form, *frame.planes[0].shape[::-1])
    picture.props.update(source.props)
    for plane, index in zip(frame.planes, _plane_order(source.form), strict=True):
        target = np.asarray(picture[index])
        if source.floats:  # only the change is rounded, and what lies outside the range stays there
            change = plane.astype(np.float32) - _integers(source.floats[index], source, index)
            target[:] = source.floats[index] + change / _float_scale(source, index)[1]
        else:
            target[:] = plane
    return picture
