"""The VMAF of an encode, against its frames with only their noise removed."""

import contextlib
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

# One frame in this many is scored. It shares no factor with the sizes of encoders' B-frame pyramids, so every layer is
# sampled.
_SCORED_EVERY = 3
# The same interval for a long span, which gives enough scores with fewer frames.
_SCORED_EVERY_IF_LONG = 5
_LONG_FRAMES = 200  # a span of at least this many frames is long


class VmafSink(Decoder, contextlib.ExitStack):
    """Scores one encode of one `span`, inside a `with` block."""

    def __init__(self, span: Span, plan: Plan, cache: FrameCache) -> None:
        contextlib.ExitStack.__init__(self)
        super().__init__(self._score)
        self._span, self._job_plan, self._settings, self._cache = span, plan, plan.settings, cache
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
        self._reference = self._cache.keeping(key, Video(made.info, map(bare, made.frames)), self._span.length)
        return theirs

    def start(self, plan: EncoderPlan, stream: VideoStream) -> None:
        super().start(plan, stream)
        settings, self._format, folder = self._settings, plan.info.pixels.name, self.enter_context(scratch.folder())
        self._references = map(Conformer(self._reference.info, plan, settings.threads).convert, self._reference.frames)
        every = _SCORED_EVERY if self._span.length < _LONG_FRAMES else _SCORED_EVERY_IF_LONG
        self._scorer = VmafScorer(plan.info, folder, every, settings.thread_count, settings.vmaf_scale)

    def finish(self) -> None:
        super().finish()
        next(self._references, None)  # reading past the end tells the cache that the video is complete
        self.scores = self._scorer.finish()["vmaf"]

    def _score(self, picture: Picture) -> None:
        self._scorer.add(as_format(picture, self._format), as_format(next(self._references), self._format))
