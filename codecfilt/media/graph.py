"""Chains of libavfilter filters."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import av
import numpy as np

from codecfilt.core.errors import CodecfiltError, UsageError, unknown
from codecfilt.core.frame import Frame, sample_type
from codecfilt.core.notices import Notices
from codecfilt.media import log
from codecfilt.media.frame_data.carrying import ChainCarrier, at_new_rate
from codecfilt.media.video import PICTURE_TYPES, FrameProps, Video, VideoInfo, describe, fraction, to_frame, to_picture

_STATELESS = {"crop", "scale", "zscale", "pad", "hflip", "vflip", "transpose", "rotate", "lenscorrection", "null"}
_STATELESS |= {"format", "colorspace", "colormatrix", "tonemap", "setsar", "setdar", "setparams", "setrange"}
_STATELESS |= {"yadif", "bwdif", "w3fdif", "estdif", "fieldorder", "setfield", "fieldmatch"}
_STATELESS |= {"eq", "hue", "lut", "lutyuv", "lutrgb", "lut1d", "lut3d", "curves", "colorlevels", "colorbalance"}
_STATELESS |= {"unsharp", "cas", "gblur", "boxblur", "avgblur", "drawbox", "delogo", "fillborders", "deblock"}
# Filters whose purpose is to select frames or to change their rate, so that a changed count needs no warning.
_CHOOSING = {"select", "trim", "fps", "framerate", "framestep", "decimate", "mpdecimate", "thumbnail", "tile", "loop"}
_CHOOSING |= {"minterpolate", "interlace", "tinterlace", "weave", "detelecine", "pullup", "shuffleframes"}
_REARRANGING = {"crop", "pad", "hflip", "vflip", "transpose", "rotate", "stereo3d", "v360"}
# These pass frames on unchanged or drop them, by their time or content, and may drop every blank one.
_SELECTING = {"select", "trim", "metadata", "sidedata"}
_MOST_BLANK_FRAMES = 2000  # a chain that has given nothing by then is flushed
_SCALERS = ("scale", "zscale")
_COUNTING = re.compile(r"\b(n|pos|random|ld)\b")  # in expressions: the frame's number, and what keeps a state


class Filter(NamedTuple):
    name: str
    arguments: str = ""

    def __str__(self) -> str:
        return f"{self.name}={self.arguments}" if self.arguments else self.name


Filters = tuple[Filter, ...]


def parse_filters(text: str | None) -> Filters:
    """Parse `a=x,b=y`, and take one level of FFmpeg's quotes and backslashes off the arguments."""
    if not text:
        return ()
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
    filters = tuple(Filter(name.strip(), rest.strip()) for name, _, rest in (part.partition("=") for part in parts))
    for name, _ in filters:
        if name not in av.filter.filters_available:
            raise unknown("libavfilter filter", name, sorted(av.filter.filters_available))
    return filters


def is_stateless(filters: Filters) -> bool:
    """Return whether a chain gives the same frames wherever in the video it starts, but for the first few."""
    return all(name in _STATELESS and not _COUNTING.search(arguments) for name, arguments in filters)


def rearranges(filters: Filters) -> bool:
    """Return whether a chain moves parts of the picture, so that a stereo or 360-degree layout no longer holds."""
    return any(name in _REARRANGING for name, _ in filters)


def add_source(graph: av.filter.Graph, info: VideoInfo) -> av.filter.context.FilterContext:
    return graph.add(
        "buffer",
        f"video_size={info.width}x{info.height}:pix_fmt={info.pixels.name}:time_base={info.time_base}"
        f":frame_rate={info.rate}:pixel_aspect={info.aspect or 0}:colorspace={info.matrix}:range={info.range}",
    )


class Chain:
    """Takes pictures made by `to_picture`, gives them the properties that PyAV cannot set, and filters them."""

    def __init__(self, info: VideoInfo, chain: Filters | str, threads: int = 0) -> None:
        self.filters = parse_filters(chain) if isinstance(chain, str) else chain
        self.text = text = ",".join(map(str, self.filters))
        marks = f"field_mode={info.field_order or 'prog'}:chroma_location={info.siting or 'auto'}"
        filters = [("setparams", marks), ("setsar", f"{info.aspect or 0}:max=65535"), *self.filters]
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
        """Put a picture in, or None at the end of the stream, and yield those that come out."""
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


def _watched(chain: Chain, pictures: Iterable[av.VideoFrame], notices: Notices | None) -> Iterator[av.VideoFrame]:
    """Run the chain, and warn if it drops frames unasked, as filters do that need neighbours on both sides."""
    taken = given = 0
    for picture in itertools.chain(pictures, [None]):
        taken += picture is not None
        for result in chain.push(picture):
            given += 1
            yield result
    if notices and 0 < given < taken and not any(name in _CHOOSING for name, _ in chain.filters):
        before, after = (taken - given) // 2, (taken - given + 1) // 2
        notices.lost(
            "frames_dropped",
            f"the graph {chain.text!r} swallowed {taken - given} of {taken} frames; to keep them, start it with "
            f"tpad=start={before}:stop={after}:start_mode=clone:stop_mode=clone",
        )


def apply(video: Video, filters: Filters | str, threads: int = 0, notices: Notices | None = None) -> Video:
    """Return the video that comes out of a chain. This reads as many frames as the chain needs to give one."""
    if not filters:
        return video
    before, chain = video.info, Chain(video.info, filters, threads)
    carrier = ChainCarrier(before, changes_times=any(name == "setpts" for name, _ in chain.filters))
    first = None

    def timed(frame: Frame) -> Frame:
        """Give a frame the video's usual duration, from which the chain takes its rate.

        A later frame that is held keeps its own.
        """
        is_kept = first is not None and before.is_held(frame)
        return frame if is_kept else replace(frame, props=replace(frame.props, duration=before.frame_duration))

    def picture_of(frame: Frame) -> av.VideoFrame:
        picture = to_picture(timed(carrier.note(frame)), before)
        picture.pict_type = PICTURE_TYPES[
            frame.kind
        ]  # filters pass it on, and it says which frames are the better ones
        return picture

    pictures = _watched(chain, map(picture_of, video.frames), notices)
    first = next(pictures, None)
    if first is None:
        raise CodecfiltError(f"the graph {chain.text!r} gave no frames; check its options")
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
    if after.rate == before.rate:
        return result
    return at_new_rate(Video(after, (replace(frame, kind="") for frame in result.frames)))


def blank_video(info: VideoInfo, first_pts: int = 0) -> Video:
    """Return frames of this description, with which to find out what a chain makes of it. Their pixels are zero."""
    form, kind = info.pixels, sample_type(info.pixels.depth)
    luma = np.zeros((info.height, info.width), kind)
    chroma = np.zeros((-(-info.height >> form.subsampling[0]), -(-info.width >> form.subsampling[1])), kind)
    planes, alpha = (luma,) if form.family == "gray" else (luma, chroma, chroma), luma if form.alpha else None
    times = (first_pts + number * info.frame_duration for number in range(_MOST_BLANK_FRAMES))
    props = (FrameProps(pts, info.frame_duration, alpha) for pts in times)
    return Video(info, (Frame(planes, form.depth, props=each, rgb=form.family == "gbr") for each in props))


def for_blank_video(filters: Filters) -> Filters:
    """Return a chain that changes a video's description as `filters` does, and lets blank frames through."""
    return tuple(Filter("null") if each.name in _SELECTING else each for each in filters)


def magnification(info: VideoInfo, filters: Filters) -> tuple[float, float]:
    """Return by how much a chain scales the picture, down and across. Cropping and padding do not."""
    down = across = 1.0
    for place in (place for place, each in enumerate(filters) if each.name in _SCALERS):
        before, after = (apply(blank_video(info), for_blank_video(filters[:end]), 1).info for end in (place, place + 1))
        down, across = down * after.height / before.height, across * after.width / before.width
    return down, across
