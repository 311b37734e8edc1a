"""Chains of libavfilter filters."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction

import av

from codecfilt.core.errors import CodecfiltError, UsageError, unknown
from codecfilt.core.frame import Frame
from codecfilt.core.notices import Notices
from codecfilt.media import log
from codecfilt.media.captions import repacked
from codecfilt.media.video import Video, VideoInfo, describe, fraction, to_frame, to_picture

_STATELESS = {"crop", "scale", "zscale", "pad", "hflip", "vflip", "transpose", "rotate", "lenscorrection", "null"}
_STATELESS |= {"format", "colorspace", "colormatrix", "tonemap", "setsar", "setdar", "setparams", "setrange"}
_STATELESS |= {"yadif", "bwdif", "w3fdif", "estdif", "fieldorder", "setfield", "fieldmatch"}
_STATELESS |= {"eq", "hue", "lut", "lutyuv", "lutrgb", "lut1d", "lut3d", "curves", "colorlevels", "colorbalance"}
_STATELESS |= {"unsharp", "cas", "gblur", "boxblur", "avgblur", "drawbox", "delogo", "fillborders", "deblock"}
# These are there to choose frames, or to change their rate.
_CHOOSING = {"select", "trim", "fps", "framerate", "framestep", "decimate", "mpdecimate", "thumbnail", "tile", "loop"}
_CHOOSING |= {"minterpolate", "interlace", "tinterlace", "weave", "detelecine", "pullup", "shuffleframes"}
_CAPTIONED_SHARE = Fraction(7, 8)
_SCALERS = ("scale", "zscale")
_COUNTING = re.compile(r"\b(n|pos|random|ld)\b")  # in expressions: the frame's number, and what keeps a state


def split_chain(text: str) -> list[tuple[str, str]]:
    """Names and arguments of `a=x,b=y`, less one level of FFmpeg's quotes and backslashes."""
    parts, quoted, escaped = [""], False, False
    for character in text:
        if escaped or (quoted and character != "'"):
            parts[-1] += character
            escaped = False
        elif character == "\\":
            escaped = True
        elif character == "'":
            quoted = not quoted
        elif character == ",":
            parts.append("")
        elif character in "[];":
            raise UsageError(
                f"the graph {text!r} branches; give one chain of filters, or run the graph in ffmpeg and pipe it"
            )
        else:
            parts[-1] += character
    if quoted or escaped:
        raise UsageError(f"the graph {text!r} ends inside a quote or after a backslash; close it")
    filters = [(name.strip(), arguments.strip()) for name, _, arguments in (part.partition("=") for part in parts)]
    for name, _ in filters:
        if name not in av.filter.filters_available:
            raise unknown("libavfilter filter", name, sorted(av.filter.filters_available))
    return filters


def is_stateless(text: str | None) -> bool:
    """Return whether a chain gives the same frames wherever it starts, but for the first few."""
    return all(
        name in _STATELESS and not _COUNTING.search(arguments)
        for name, arguments in (split_chain(text) if text else ())
    )


def add_source(graph: av.filter.Graph, info: VideoInfo) -> av.filter.context.FilterContext:
    return graph.add(
        "buffer",
        f"video_size={info.width}x{info.height}:pix_fmt={info.pixels.name}:time_base={info.time_base}"
        f":frame_rate={info.rate}:pixel_aspect={info.aspect or 0}:colorspace={info.matrix}:range={info.range}",
    )


class Chain:
    """Takes pictures made by `to_picture`, gives them the properties that PyAV cannot set, and filters them."""

    def __init__(self, info: VideoInfo, text: str, threads: int = 0, only: list[tuple[str, str]] | None = None) -> None:
        """`only` are those of its filters that are to run, if not all."""
        self.text = text
        marks = f"field_mode={info.field_order or 'prog'}:chroma_location={info.siting or 'auto'}"
        filters = [
            ("setparams", marks),
            ("setsar", f"{info.aspect or 0}:max=65535"),
            *(split_chain(text) if only is None else only),
        ]
        self._graph = graph = av.filter.Graph()
        graph.threads = threads
        try:
            with log.captured(av.logging.ERROR) as messages:
                nodes = [graph.add(name, arguments or None) for name, arguments in filters]
                graph.link_nodes(add_source(graph, info), *nodes, graph.add("buffersink")).configure()
        except (av.FFmpegError, ValueError) as error:
            raise UsageError(
                f"the graph {text!r} cannot run: {log.reason(error, messages)}; check its options"
            ) from error

    def push(self, picture: av.VideoFrame | None) -> Iterator[av.VideoFrame]:
        """None ends the stream."""
        try:
            self._graph.vpush(picture)
            while True:
                yield self._graph.vpull()
        except (av.BlockingIOError, av.EOFError):
            return
        except av.FFmpegError as error:
            raise CodecfiltError(f"the graph {self.text!r} failed: {log.reason(error)}; check its options") from error

    def run(self, pictures: Iterable[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        for picture in itertools.chain(pictures, [None]):
            yield from self.push(picture)


class _PropsCarrier:
    """Carries grain and captions past a chain: by their time, or where the chain changes that, as frames come and go.

    Captions are a stream of bytes, so each goes to one frame, however many the chain makes or drops.
    """

    def __init__(self, info: VideoInfo, retimed: bool) -> None:
        self._time_base, self._retimed = info.time_base, retimed
        self._changes: deque[tuple[Fraction, object]] = deque()
        self._captions: deque[tuple[Fraction, bytes]] = deque()

    def note(self, frame: Frame) -> Frame:
        time = frame.props.pts * self._time_base
        if not self._changes or frame.props.grain is not self._changes[-1][1]:
            self._changes.append((time, frame.props.grain))
        if frame.props.captions:
            self._captions.append((time, frame.props.captions))
        return frame

    def restore(self, frame: Frame, info: VideoInfo) -> Frame:
        time, captions = frame.props.pts * info.time_base, b""
        while len(self._changes) > 1 and (self._retimed or self._changes[1][0] <= time):
            self._changes.popleft()
        # The last part of its time is left out, since a clock's rounding could put the next frame's captions there.
        end = time + frame.props.duration * info.time_base * _CAPTIONED_SHARE
        while self._captions and (self._retimed or self._captions[0][0] < end):
            captions += self._captions.popleft()[1]
        return replace(frame, props=replace(frame.props, grain=self._changes[0][1], captions=captions))


def _watched(chain: Chain, pictures: Iterable[av.VideoFrame], notices: Notices | None) -> Iterator[av.VideoFrame]:
    """Names the frames that a chain swallows unasked, as those do that need neighbours on both sides."""
    taken = given = 0
    for picture in itertools.chain(pictures, [None]):
        taken += picture is not None
        for result in chain.push(picture):
            given += 1
            yield result
    if notices and 0 < given < taken and not any(name in _CHOOSING for name, _ in split_chain(chain.text)):
        before, after = (taken - given) // 2, (taken - given + 1) // 2
        notices.lost(
            "frames_dropped",
            f"the graph {chain.text!r} swallowed {taken - given} of {taken} frames; to keep them, start it with "
            f"tpad=start={before}:stop={after}:start_mode=clone:stop_mode=clone",
        )


def apply(video: Video, text: str | None, threads: int = 0, notices: Notices | None = None) -> Video:
    """Return the video that comes out of the chain `text`. This reads as many frames as the chain needs to give one."""
    if not text:
        return video
    before = video.info
    carrier = _PropsCarrier(before, retimed=any(name == "setpts" for name, _ in split_chain(text)))
    first = None

    def timed(frame: Frame) -> Frame:
        """The chain's first frame must tell its rate by its duration. Later, a frame that is held keeps its own."""
        is_kept = first is not None and before.is_held(frame)
        return frame if is_kept else replace(frame, props=replace(frame.props, duration=before.frame_duration))

    frames_in = (to_picture(timed(carrier.note(frame)), before) for frame in video.frames)
    pictures = _watched(Chain(before, text, threads), frames_in, notices)
    first = next(pictures, None)
    if first is None:
        raise CodecfiltError(f"the graph {text!r} gave no frames; check its options")
    time_base, rate = fraction(first.time_base) or before.time_base, before.rate
    if sets_rate := time_base != before.time_base and first.duration == 1:
        rate = 1 / time_base  # a filter that sets the rate counts in frames
    elif first.duration:
        rate *= before.frame_duration * before.time_base / (first.duration * time_base)
    after = describe(first, time_base, rate)
    same_light = after.transfer == before.transfer
    after = replace(
        after,
        display_matrix=before.display_matrix,
        has_implied_tags=before.has_implied_tags,
        mean_rate=None if sets_rate or not before.mean_rate else before.mean_rate * rate / before.rate,
        mastering=before.mastering if same_light else None,
        light_level=before.light_level if same_light else None,
    )
    frames = (
        to_frame(p, after, p.pts or 0, p.duration or after.frame_duration) for p in itertools.chain([first], pictures)
    )
    result = Video(after, (carrier.restore(frame, after) for frame in frames))
    return result if after.rate == before.rate else repacked(result)


def magnification(info: VideoInfo, text: str | None) -> tuple[float, float]:
    """Return by how much a chain scales the picture, down and across. Cropping and padding do not."""
    down = across = 1.0
    for place, (name, _) in enumerate(split_chain(text) if text else ()):
        if text and name in _SCALERS:
            sizes = [_size_after(info, text, count) for count in (place, place + 1)]
            down, across = down * sizes[1][0] / sizes[0][0], across * sizes[1][1] / sizes[0][1]
    return down, across


def _size_after(info: VideoInfo, text: str, count: int) -> tuple[int, int]:
    """Return the size after a chain's first `count` filters, without those that may give nothing for one frame."""
    blank = av.VideoFrame(info.width, info.height, info.pixels.name)
    blank.pts, blank.time_base, blank.color_range, blank.colorspace = 0, info.time_base, info.range, info.matrix
    picture = next(
        Chain(info, text, 1, [each for each in split_chain(text)[:count] if each[0] in _STATELESS]).run([blank]), blank
    )
    return picture.height, picture.width
