"""The VMAF of an encode, against its frames with only their noise removed."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from codecfilt.core import scratch
from codecfilt.core.encoder_target import NONE
from codecfilt.core.frame import bare
from codecfilt.core.settings import Settings
from codecfilt.measure.excerpts import Span
from codecfilt.media.av_types import Packet, Picture, VideoStream
from codecfilt.media.output import round_trip
from codecfilt.media.output.encoders import EncoderPlan
from codecfilt.media.output.writer import Conformer
from codecfilt.media.scoring import VmafScorer
from codecfilt.media.video import Video
from codecfilt.pipeline.edges import finished
from codecfilt.pipeline.shelf import Shelf
from codecfilt.pipeline.threads import branches
from codecfilt.pipeline.wiring import Pipeline

# One frame in this many is scored; in a span of the last length or more, one in the second. They share no factor with
# the lengths of encoders' pyramids, so they meet every layer.
_SCORED_EVERY, _SCORED_EVERY_IF_LONG, _LONG = 3, 5, 200


class Judge:
    """Of one encode of one `span` of the input. Call `share`, `expect`, `see` and `scores` in turn."""

    def __init__(self, span: Span, settings: Settings, shelf: Shelf, stack: contextlib.ExitStack) -> None:
        self._span, self._settings, self._shelf, self._stack = span, settings, shelf, stack
        self._folder = stack.enter_context(scratch.folder())
        self._playback: round_trip.Playback | None = None
        self._reference: Video
        self._references: Iterator[Picture]
        self._scorer: VmafScorer
        self._format: str

    def share(self, video: Video) -> Video:
        """Gives back `video`, which is about to be filtered. Unless it is on the shelf, the reference is made of it."""
        key = "reference", self._span
        if kept := self._shelf.get(key):
            self._reference = kept
            return video
        ours, theirs = (replace(video, frames=frames) for frames in branches(video.frames, 2))
        untuned = self._stack.enter_context(Pipeline(replace(self._settings, tune_for=NONE)))
        untuned.stay_on_this_thread()
        made = finished(untuned.filter_video(ours), self._settings)
        self._reference = self._shelf.keeping(key, Video(made.info, map(bare, made.frames)), self._span[1])
        return theirs

    def expect(self, plan: EncoderPlan) -> None:
        settings, self._format = self._settings, plan.info.pixels.name
        self._references = map(Conformer(self._reference.info, plan, settings.threads).convert, self._reference.frames)
        every = _SCORED_EVERY if self._span[1] < _LONG else _SCORED_EVERY_IF_LONG
        self._scorer = VmafScorer(plan.info, self._folder, every, settings.thread_count, settings.vmaf_scale)

    def see(self, stream: VideoStream, packets: list[Packet]) -> None:
        self._playback = self._playback or round_trip.Playback(stream)
        self._score(self._playback.pictures(packets))

    def scores(self) -> list[float]:
        """Of each frame that was scored."""
        self._score(self._playback.last_pictures() if self._playback else [])
        next(self._references, None)  # the shelf learns that it has them all
        return self._scorer.finish()["vmaf"]

    def _score(self, pictures: list[Picture]) -> None:
        for picture in pictures:
            self._scorer.add(*(round_trip.as_format(each, self._format) for each in (picture, next(self._references))))
