"""Wires the analysis and the stages together."""

import functools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from types import TracebackType
from typing import Any, cast

from codecfilt.core import repairs
from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.frame import AnalysedFrame, Frame
from codecfilt.core.settings import Settings
from codecfilt.core.target import Target
from codecfilt.media.video import Video
from codecfilt.pipeline import fields, levels
from codecfilt.pipeline.analysis import Analysis
from codecfilt.pipeline.dither import dithered, needs_dither
from codecfilt.pipeline.stats import FilterStats, FilterTally
from codecfilt.pipeline.threads import Scheduler
from codecfilt.plan.plan import FilterPlan
from codecfilt.repair import chain
from codecfilt.stages.base import Context
from codecfilt.stages.registry import parse_chain, tunable
from codecfilt.steering import bypass
from codecfilt.steering.frame_types import with_frame_types

_DEPTH_BETWEEN_STAGES = 16  # bits per sample between chained stages, so that no stage's result is rounded
# Frames after which the recursive filter and the noise estimate have all but forgotten how they started.
_PRE_ROLL_FRAMES = 24


def pre_roll_frames(settings: Settings) -> int:
    """Return how many earlier frames must be filtered for a frame to come out as in a run from the start."""
    return _PRE_ROLL_FRAMES + chain.PRE_ROLL_FRAMES * (settings.repair != repairs.NONE)


def check_planes(rgb: bool, settings: Settings) -> None:
    if rgb and len(set(settings.strengths)) > 1:
        raise UsageError("RGB video has no chroma for --chroma-strength to act on; add --pre-vf format=yuv444p")


def wants_codec_vectors(settings: Settings) -> bool:
    filters = any(settings.strengths) and (parse_chain(settings.filter) or repairs.sensitivities(settings.repair))
    return bool(filters) and settings.motion in ("auto", "codec")


class AnalysedVideo(Video):
    """A video whose frames have been repaired, and have their motion and noise."""


class Pipeline:
    """Runs the filtering of one job. Leaving the `with` block stops its threads.

    Without a `plan`, the frames go to no encoder of ours, and the settings say all.
    """

    def __init__(self, settings: Settings, plan: FilterPlan | None = None, control: Control = UNCONTROLLED) -> None:
        self._settings, self._plan = settings, plan or FilterPlan.of(settings)
        stages = parse_chain(self._plan.stages)
        self._stages = stages if any(settings.strengths) else []
        self._tuned_stage = tunable(self._plan.stages) if self._stages else None
        #: The encoder that is tuned for. `filter_video` fills in its frame rate; a caller of `filter` sets that itself.
        self.target: Target | None = self._plan.target
        self.scheduler = Scheduler(settings.thread_count, control)
        self.analysis = Analysis(settings, self._plan.repair, self.scheduler, self._plan.is_low_latency)
        self.tally = FilterTally()

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.scheduler.stop()

    @property
    def filters(self) -> bool:
        return bool(self._stages or self.analysis.faults)

    @property
    def stats(self) -> FilterStats:
        """Return what was found in the frames so far."""
        return self.tally.stats(self.target if self._tuned_stage else None)

    def analyse(self, frames: Iterator[Frame], apart: bool = False) -> Iterator[AnalysedFrame]:
        """Return the frames repaired, with their motion, and with their noise at the strength that was asked for."""
        return self._counted(self.analysis.measured(self.analysis.repaired(frames, apart), apart))

    def analyse_video(self, video: Video) -> Video:
        """Do the part of `filter_video` that does not depend on the encoder.

        Interlaced video is left for that, and so is video of which some frames may need no analysis.
        """
        if not self._stages or video.info.field_order or self._plan.keyframes or isinstance(video, AnalysedVideo):
            return video
        self.analysis.full_range = video.info.full_range
        return AnalysedVideo(video.info, self.analysis.measured(self.analysis.repaired(video.frames)))

    def filter_video(self, video: Video, every_frame: bool = False) -> Video:
        """Return the filtered video. With `every_frame`, none bypasses the filter."""
        info, result = video.info, self._plan.filtered(video.info)
        self.target, self.analysis.full_range = self._plan.timed_target(info), info.full_range
        check_planes(rgb := info.pixels.family == "gbr", self._settings)
        is_stretched = levels.needs_stretching(info, result.pixels.depth)
        depth = _DEPTH_BETWEEN_STAGES if is_stretched else result.pixels.depth

        def run(frames: Iterator[Frame]) -> Iterator[Frame]:
            if isinstance(video, AnalysedVideo):
                frames = self._filter_analysed(self._counted(cast(Iterator[AnalysedFrame], frames)), depth)
            else:
                frames = self.filter(frames, depth, bool(info.field_order))
            if self.analysis.faults:
                frames = (self.tally.add_repairs(frame, info.time_base) for frame in frames)
            return self.dither(frames, result.pixels.depth, rgb)

        frames = self.steered(video.frames, run, depth, every_frame) if self._plan.keyframes else run(video.frames)
        if is_stretched:
            frames = (levels.stretched(frame, info, result.pixels.depth) for frame in frames)
        return Video(result, frames)

    def steered(self, frames: Iterator[Frame], run: fields.Filter, depth: int, every_frame: bool) -> Iterator[Frame]:
        """Choose the frames' types, and `run` the filter on those that need it."""
        assert self._plan.keyframes and self.target
        typed = with_frame_types(frames, self._plan.keyframes, self.target, is_filtered=False)
        scheduler = self.scheduler
        typed = (scheduler.ahead if scheduler.has_spare_threads else scheduler.stopwatch.timed)(typed, "lookahead")
        if every_frame:
            return run(each.frame for each in typed)

        def unchanged(frame: Frame) -> Frame:
            self.tally.add_bypassed()
            return levels.deepened(frame, depth)

        return bypass.filtered_where_needed(typed, bypass.LIMITS[self._settings.effort], run, unchanged)

    def dither(self, frames: Iterator[Frame], depth: int, rgb: bool) -> Iterator[Frame]:
        """Return filtered frames with dither, if they go to an encoder that would show bands without."""
        if self.target and needs_dither(self._settings, depth, rgb):
            return self.scheduler.stopwatch.timed(dithered(frames, self.target), "filter")
        return frames

    def filter(self, frames: Iterator[Frame], depth: int, interlaced: bool = False) -> Iterator[Frame]:
        ahead = self.scheduler.ahead
        if not self.filters:
            return (levels.deepened(frame, depth) for frame in frames)
        if not self._stages:
            only = functools.partial(self._only_repaired, depth=depth)
            return ahead(fields.by_field(frames, only) if interlaced else only(frames), "filter")
        if interlaced:  # the two streams of fields draw on one source, so they share a thread
            return ahead(
                fields.by_field(frames, lambda half: self._run_stages(self.analyse(half), depth, False)), "filter"
            )
        apart = self.scheduler.has_spare_threads or bool(self.analysis.faults)
        return self._filter_analysed(
            ahead(self.analyse(frames, apart=True), None) if apart else self.analyse(frames), depth
        )

    def _filter_analysed(self, frames: Iterator[AnalysedFrame], depth: int) -> Iterator[Frame]:
        return self.scheduler.ahead(self._run_stages(frames, depth, self.scheduler.runs_ahead), "filter")

    def _counted(self, frames: Iterator[AnalysedFrame]) -> Iterator[AnalysedFrame]:
        return (self.analysis.at_strength(self.tally.add_analysed(frame)) for frame in frames)

    def _only_repaired(self, frames: Iterator[Frame], depth: int) -> Iterator[Frame]:
        return (self._finished(levels.deepened(frame, depth), frame) for frame in self.analysis.repaired(frames))

    def _finished(self, frame: Frame, source: Frame) -> Frame:
        is_left_alone = frame.tuning.left_alone if frame.tuning else not self._stages
        self.tally.add_filtered(source, is_left_alone and len(self._stages) < 2)
        return levels.restrained(frame, source, self._settings)

    def _run_stages(self, frames: Iterator[AnalysedFrame], depth: int, threaded: bool) -> Iterator[Frame]:
        sources: deque[Frame] = deque()
        analysis = self.analysis

        def ahead(items: Iterator[Any]) -> Iterator[Any]:
            return self.scheduler.ahead(items, "filter") if threaded else items

        def remembered(frames: Iterator[AnalysedFrame]) -> Iterator[AnalysedFrame]:
            for frame in frames:
                sources.append(frame)
                yield frame

        def analyse_again(frames: Iterator[Frame]) -> Iterator[AnalysedFrame]:
            afresh = (replace(frame, motion=None, repeated=False, upcoming=()) for frame in frames)
            return map(analysis.at_strength, analysis.measured(analysis.tracked(afresh)))

        frames = remembered(frames)
        for position, stage in enumerate(self._stages, 1):
            followed = position < len(self._stages)
            context = Context(
                self.scheduler.workers,
                _DEPTH_BETWEEN_STAGES if followed else depth,
                self._settings.effort,
                followed,
                analyse_again,
                ahead,
                self.target if position == self._tuned_stage else None,
                self._settings.strengths,
                self._plan.is_low_latency,
            )
            frames = stage.run(frames, context)
            if followed:
                frames = ahead(replace(frame, upcoming=()) for frame in frames)
        for frame in frames:
            if not sources or frame.depth != depth:
                raise CodecfiltError(
                    f"the filter {self._plan.stages!r} added a frame or ignored the bit depth; tell its authors"
                )
            yield self._finished(frame, sources.popleft())
        if sources:
            raise CodecfiltError(f"the filter {self._plan.stages!r} dropped {len(sources)} frames; tell its authors")
