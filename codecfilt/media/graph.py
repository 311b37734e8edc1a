"""Chains of libavfilter filters."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import av

from codecfilt.core.errors import CodecfiltError, UsageError, unknown
from codecfilt.core.notices import Notices
from codecfilt.media import log
from codecfilt.media.video import Video, VideoInfo, describe, fraction, to_frame, to_picture

_FORGETFUL = {"crop", "scale", "zscale", "pad", "hflip", "vflip", "transpose", "rotate", "lenscorrection", "null"}
_FORGETFUL |= {"format", "colorspace", "colormatrix", "tonemap", "setsar", "setdar", "setparams", "setrange"}
_FORGETFUL |= {"yadif", "bwdif", "w3fdif", "estdif", "fieldorder", "setfield"}
_FORGETFUL |= {"eq", "hue", "lut", "lutyuv", "lutrgb", "lut1d", "lut3d", "curves", "colorlevels", "colorbalance"}
_FORGETFUL |= {"unsharp", "cas", "gblur", "boxblur", "avgblur", "drawbox", "delogo", "fillborders", "deblock"}
# These are there to choose frames, or to change their rate.
_CHOOSING = {"select", "trim", "fps", "framerate", "framestep", "decimate", "mpdecimate", "thumbnail", "tile", "loop"}
_CHOOSING |= {"minterpolate", "interlace", "tinterlace", "weave", "detelecine", "pullup", "shuffleframes"}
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


def forgets(text: str | None) -> bool:
    """Whether a chain gives the same frames wherever it starts, but for the first few: it counts and remembers none."""
    return all(
        name in _FORGETFUL and not _COUNTING.search(arguments)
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

    def __init__(self, info: VideoInfo, text: str, threads: int = 0) -> None:
        self.text = text
        marks = f"field_mode={info.field_order or 'prog'}:chroma_location={info.siting or 'auto'}"
        filters = [("setparams", marks), ("setsar", f"{info.aspect or 0}:max=65535"), *split_chain(text)]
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
            f"the graph {chain.text!r} swallowed {taken - given} of {taken} frames; to keep them, start it with "
            f"tpad=start={before}:stop={after}:start_mode=clone:stop_mode=clone"
        )


def apply(video: Video, text: str | None, threads: int = 0, notices: Notices | None = None) -> Video:
    """The video that comes out of the chain `text`. This reads as many frames as the chain needs to give one."""
    if not text:
        return video
    before = video.info
    steady = (replace(frame, props=replace(frame.props, duration=before.frame_duration)) for frame in video.frames)
    pictures = _watched(Chain(before, text, threads), (to_picture(frame, before) for frame in steady), notices)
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
        mean_rate=None if sets_rate or not before.mean_rate else before.mean_rate * rate / before.rate,
        mastering=before.mastering if same_light else None,
        light_level=before.light_level if same_light else None,
    )
    frames = (
        to_frame(p, after, p.pts or 0, p.duration or after.frame_duration) for p in itertools.chain([first], pictures)
    )
    return Video(after, frames)
