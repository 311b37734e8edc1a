"""The VMAF of an encode, against its frames with only their noise removed."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from codecfilt.core import scratch
from codecfilt.core.frame import bare
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.ranges import Span
from codecfilt.encode.sinks import Decoder
from codecfilt.media.av_types import Picture, VideoStream
from codecfilt.media.output.conform import Conformer
from codecfilt.media.output.encoder_plan import EncoderPlan
from codecfilt.media.pixels import as_format
from codecfilt.media.scoring import VmafScorer
from codecfilt.media.video import Video
from codecfilt.pipeline.threads import branches
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.plan.chains import finished
from codecfilt.plan.plan import Plan

# libvmaf scores one frame in this many. That would always meet the same layer of a mini-GOP of this length, and
# P-frames score better than B-frames. So in two of every three intervals a frame is given twice, which makes the steps
# 5, 4 and 4.
_SCORED_EVERY = 5
# The places in such a round of the frames that are given twice. They are no neighbours of a scored frame.
_ROUND, _DOUBLED = 13, (7, 11)
FRAMES_PER_SCORE = _ROUND / 3
_SHORT_FRAMES, _SCORED_EVERY_IF_SHORT = 48, 3  # a span of fewer frames needs denser scores


class VmafSink(Decoder, contextlib.ExitStack):
    """Scores one encode of one `span`, inside a `with` block."""

    def __init__(
        self, span: Span, plan: Plan, cache: FrameCache, trimmed: Callable[[Video], Video] | None = None
    ) -> None:
        """`trimmed` cuts a chunk's pre-roll and post-roll off its reference."""
        contextlib.ExitStack.__init__(self)
        super().__init__(self._score)
        self._span, self._job_plan, self._settings, self._cache = span, plan, plan.settings, cache
        self._trimmed, self._count = trimmed, 0
        self.scores: list[float] = []

    def watch_input(self, video: Video) -> Video:
        """Make the reference of `video`, unless that is cached."""
        key = "reference", self._span
        if kept := self._cache.get(key):
            self._reference = kept
            return video
        ours, theirs = (replace(video, frames=frames) for frames in branches(video.frames, 2))
        untuned = self.enter_context(Pipeline(self._settings, self._job_plan.filter.untuned()))
        untuned.scheduler.stay_on_this_thread()
        made = finished(untuned.filter_video(ours), self._job_plan.output.finishing, self._settings.threads)
        made = self._trimmed(made) if self._trimmed else made
        self._reference = self._cache.keeping(key, Video(made.info, map(bare, made.frames)), self._span.length)
        return theirs

    def start(self, plan: EncoderPlan, stream: VideoStream) -> None:
        super().start(plan, stream)
        settings, self._format, folder = self._settings, plan.info.pixels.name, self.enter_context(scratch.folder())
        self._references = map(Conformer(self._reference.info, plan, settings.threads).convert, self._reference.frames)
        every = _SCORED_EVERY_IF_SHORT if self._span.length < _SHORT_FRAMES else _SCORED_EVERY
        self._scorer = VmafScorer(plan.info, folder, every, settings.thread_count, settings.vmaf_scale)

    def finish(self) -> None:
        super().finish()
        next(self._references, None)  # reading past the end tells the cache that the video is complete
        self.scores = self._scorer.finish()["vmaf"]

    def _score(self, picture: Picture) -> None:
        pair = as_format(picture, self._format), as_format(next(self._references), self._format)
        is_doubled = self._span.length >= _SHORT_FRAMES and self._count % _ROUND in _DOUBLED
        for _ in range(1 + is_doubled):
            self._scorer.add(*pair)
        self._count += 1
