"""`Denoiser` and `Encoder`: frames are pushed in one by one, as from a callback or a PyAV loop."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

from codecfilt.api.arrays import denoised_pictures
from codecfilt.core import parsing
from codecfilt.core.errors import UsageError, unknown
from codecfilt.core.notices import Notices
from codecfilt.core.pushing import Pushed
from codecfilt.core.settings import FILTER, Settings
from codecfilt.core.target import Target
from codecfilt.encode.accounting import FrameCounts
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import FrameRange, Span
from codecfilt.encode.run import encode_range
from codecfilt.encode.sinks import Sink
from codecfilt.media import foreign_stream, pictures
from codecfilt.media.av_types import Packet, Picture, VideoStream
from codecfilt.media.graph import Filter
from codecfilt.media.output.containers import CONTAINERS
from codecfilt.media.video import Video, VideoInfo
from codecfilt.pipeline.delay import most_delay
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.plan.plan import FilterPlan, OutputPlan, Plan
from codecfilt.plan.resolve import OutputRequest, check_grain, resolve
from codecfilt.plan.source import Source
from codecfilt.search import trials

Out = TypeVar("Out")

_ENCODER_OPTIONS = ("grain", "frame_types")  # an Encoder takes these beside the filter's; the stream has all others


class _Pushing(Generic[Out]):
    #: The most frames that it holds back. An encoder holds back its own on top.
    delay: int

    def __init__(self, run: Callable[[Iterator[Picture]], Iterator[Out]]) -> None:
        self._run = run
        self._pushed: Pushed[Picture, Out] | None = None
        self._is_closed = False

    def _push(self, frame: Picture | None) -> list[Out]:
        if self._is_closed or (self._pushed and self._pushed.is_closed):
            if frame is None:
                return []
            raise UsageError(f"this {type(self).__name__} has been flushed or closed, or has failed; make a new one")
        checked = None if frame is None else pictures.checked_picture(frame)
        self._pushed = self._pushed or Pushed(self._run)
        return self._pushed.push(checked)

    def close(self) -> None:
        """Drop the frames that are held back, and end all threads. After a flush, none is left."""
        self._is_closed = True
        if self._pushed:
            self._pushed.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class Denoiser(_Pushing[Picture]):
    """Takes `av.VideoFrame`s one at a time, and gives those that are ready. `options` are the filter's.

    With `live`, it holds back as few frames as it can, and the opening frames keep a little more noise.
    """

    def __init__(self, *, live: bool = False, **options: Any) -> None:
        settings = Settings.of(options, [FILTER])
        plan = replace(FilterPlan.of(settings), is_low_latency=parsing.flag(live, "live"))
        super().__init__(functools.partial(denoised_pictures, pipeline=Pipeline(settings, plan)))
        self.delay = most_delay(settings, plan)

    def push(self, frame: Picture | None) -> list[Picture]:
        """Return new frames with the format and the times of their sources. None flushes all that are left."""
        return self._push(frame)


class Encoder(_Pushing[Packet]):
    """Wraps a PyAV video stream that is set up and not yet opened.

    `options` are the filter's, `grain` and `frame_types`.
    """

    def __init__(self, stream: VideoStream, **options: Any) -> None:
        foreign_stream.check(stream)
        Settings.of({name: value for name, value in options.items() if name not in _ENCODER_OPTIONS}, [FILTER])
        settings = Settings.of(options | foreign_stream.settings_of(stream))
        check_grain(settings, table=False)
        if settings.grain and not settings.grain_share:
            raise unknown("grain", settings.grain, ["auto", "a share such as 60%"])
        plan = _plan_for(settings, stream, foreign_stream.info_of(stream))
        foreign_stream.prepare(stream, plan.output.encoding)
        # The packets that `run` makes must come out with the push that made them, so it hands them over through a list.
        self._packets: list[Packet] = []
        super().__init__(functools.partial(_encode, settings, stream, self._packets))
        if _needs_trial(plan):
            plan = plan.tuned_for(Target(plan.output.config.encoder.name, 1))  # any CRF has the same delay
        self.delay = most_delay(settings, plan.filter, plan.output.is_steered)

    def encode(self, frame: Picture | None = None) -> list[Packet]:
        """Return the packets that are ready, as the stream's own `encode` does. None flushes all that are left."""
        self._push(frame)
        packets, self._packets[:] = self._packets.copy(), []
        return packets


def _plan_for(settings: Settings, stream: VideoStream, info: VideoInfo) -> Plan:
    size = foreign_stream.info_of(stream)
    chain = (Filter("scale", f"{size.width}:{size.height}"),) * ((info.width, info.height) != (size.width, size.height))
    request = OutputRequest(foreign_stream.NAME, CONTAINERS["mkv"], chain)  # Matroska holds every codec
    return resolve(settings, Source(foreign_stream.NAME, info, is_live=True), [request])


def _needs_trial(plan: Plan) -> bool:
    return trials.needs_tuning_crf(plan) and not plan.filter.is_low_latency


@dataclass
class _Frames(FrameRange):
    video: Video
    runs_ahead = False

    def read(self, job: Job, pipeline: Pipeline, counts: FrameCounts) -> Video:
        return self.video


@dataclass
class _IntoStream(Sink):
    stream: VideoStream
    packets: list[Packet]

    def open(self, job: Job, output: OutputPlan) -> VideoStream:
        return self.stream

    def write(self, packets: list[Packet]) -> None:
        self.packets += packets


def _encode(
    settings: Settings, stream: VideoStream, packets: list[Packet], given: Iterator[Picture]
) -> Iterator[Packet]:
    if video := foreign_stream.video_of(given, stream):
        job = Job(_plan_for(settings, stream, video.info), Notices())
        if _needs_trial(job.plan):
            held = list(itertools.islice(video.frames, trials.FOR_TUNING.length))
            job = job.with_plan(trials.tuned_on(job, Video(video.info, iter(held))))
            video = Video(video.info, itertools.chain(held, video.frames))
        encode_range(job, _Frames(Span(0, 0), video), [_IntoStream(stream, packets)])
    return iter(())
