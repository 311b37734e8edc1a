"""Evenly spread excerpts of a file."""

import itertools
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

from codecfilt.core.control import SEARCH, Control
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import Span
from codecfilt.media import graph
from codecfilt.media.graph import Filters
from codecfilt.media.input.demuxer import Demuxer
from codecfilt.media.input.index import index_frames
from codecfilt.media.input.reader import Reader
from codecfilt.media.video import Extent, Video
from codecfilt.plan.chains import prepared
from codecfilt.plan.plan import InputPlan
from codecfilt.plan.source import Source

# If excerpts would hold this share of the frames, all frames are taken: sampling would add error and save little.
_NEARLY_ALL = 0.8


class Sampling(NamedTuple):
    """Says how many excerpts are taken, and their length in frames."""

    most: int
    length: int
    #: A short input gets fewer excerpts, so that they hold at most this share of it, but never fewer than `fewest`.
    fraction: float = 1.0
    fewest: int | None = None

    def spread(self, within: Span) -> list[Span]:
        """Return one excerpt in the middle of each equal part."""
        (first, total), length = within, min(self.length, within.length)
        count = min(max(int(self.fraction * total / self.length), self.fewest or self.most), self.most)
        return [Span(first + int((n + 0.5) * total / count) - length // 2, length) for n in range(count)]

    def spans(self, within: Span) -> list[Span]:
        """Return the excerpts, or `within` itself if they would hold most of it."""
        spread = self.spread(within)
        return [within] if len(spread) * self.length >= _NEARLY_ALL * within.length else spread


class Excerpts:
    """Reads excerpts of the frames within --start and --duration, as the filter takes them.

    A chain that counts, remembers or retimes gives other frames if it starts elsewhere. Then the input's chain and the
    `later_chain`, which follows the filter, are both run from the start, and excerpts are taken of what comes out.
    """

    def __init__(
        self, settings: Settings, source: Source, plan: InputPlan, later_chain: Filters, control: Control
    ) -> None:
        self._settings, self._source, self._plan, self._control = settings, source, plan, control
        self._name, self._later_chain = source.name, later_chain
        #: True if the excerpts have been through the later chain too.
        self.chained = not graph.is_stateless(plan.chain + later_chain)
        self._index = None if self.chained else index_frames(source.name, settings, control)
        #: Frames in all, and the seconds that they last.
        self.count, self.seconds = (not self.chained and self._measure_packets()) or self._measure_frames()
        self.all = Span(0, self.count)

    @classmethod
    def of(cls, job: Job) -> "Excerpts":
        return cls(job.settings, job.plan.source, job.plan.input, job.output.finishing.chain, job.control)

    def everything(self) -> Generator[Video, None, None]:
        """Yield the input as one excerpt, without the later chain."""
        with self._reader() as reader:
            yield self._prepared(reader.video())

    def read(self, spans: Sequence[Span]) -> Generator[Video, None, None]:
        """Yield the spans. Each must be read before the next is asked for."""
        ready = (lambda video: video) if self.chained else self._prepared
        with self._reader() as reader:
            from_start, position = self._through_chains(reader.video()), 0
            for first, length in spans:
                if self._index is not None and first:
                    with self._reader() as other:
                        video = other.video(int(self._index.pts[first]), self._source.coded)
                        yield ready(Video(video.info, itertools.islice(video.frames, length)))
                    continue
                # without an index there is no seeking, so decode up to the span
                deque(itertools.islice(from_start.frames, first - position), maxlen=0)
                frames, position = itertools.islice(from_start.frames, length), first + length
                if (head := next(frames, None)) is not None:
                    yield ready(Video(from_start.info, itertools.chain([head], frames)))
                    deque(frames, maxlen=0)

    def sampled(self, sampling: Sampling) -> Iterator[Video]:
        """Yield excerpts to look at, and report them as a round of the search."""
        spans = sampling.spans(self.all)
        ends = list(itertools.accumulate(span.length for span in spans))
        for video, done in zip(self.read(spans), ends, strict=False):
            yield video
            self._control.report(SEARCH, done, ends[-1])

    def _prepared(self, video: Video) -> Video:
        return prepared(video, self._plan, self._settings.threads)

    def _through_chains(self, video: Video) -> Video:
        return graph.apply(self._prepared(video), self._later_chain, self._settings.threads) if self.chained else video

    def _reader(self) -> Reader:
        vectors, programme = self._settings.motion in ("auto", "codec"), self._source.programme
        return Reader(self._name, self._settings, Notices(silent=True), vectors, programme, control=self._control)

    def _measure_frames(self) -> tuple[int, float]:
        with self._reader() as reader:
            video, extent = self._through_chains(reader.video()), Extent()
            for frame in video.frames:
                extent.add(frame)
        return extent.count, extent.seconds(video.info)

    def _measure_packets(self) -> tuple[int, float] | None:
        """Return the frames' count and duration by their packets, or None if those lack times or may not decode."""
        with Demuxer(self._name, self._settings, Notices(silent=True), self._control) as source:
            if self._index is not None:
                times, count = list(self._index.pts[[0, -1]]), float(len(self._index.pts))
            else:
                inside = [(p.pts, source.is_field(p), p.is_keyframe) for p in source.packets() if source.shows(p)]
                times = [pts for pts, _, _ in inside if pts is not None]
                count = sum(1 - field / 2 for _, field, _ in inside)
                if len(times) < len(inside) or not any(key for _, _, key in inside[: len(inside) // 10 + 1]):
                    return None
            timed = max(times) > min(times)
            seconds = (max(times) - min(times)) * float(source.time_base) if timed else (count - 1) / source.rate
            return max(int(count), 1), float(max(seconds, 0) + 1 / source.rate)
