"""Wires motion, noise and the stages together."""

import functools
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from types import TracebackType
from typing import Any, cast

from codecfilt.core import repairs
from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.frame import AnalysedFrame, Frame, TrackedFrame, analysed, at_depth
from codecfilt.core.noise_profile import NoiseProfile, ProfileMean
from codecfilt.core.scan import INTERLACED
from codecfilt.core.settings import Settings
from codecfilt.core.target import AUTO, NONE, target_of
from codecfilt.core.workers import Workers
from codecfilt.media.output import encoder_options
from codecfilt.media.output.containers import Container
from codecfilt.media.output.encoder_plan import tuning_target, wanted_depth
from codecfilt.media.side_encode import with_encoder_vectors
from codecfilt.media.video import Video, VideoInfo
from codecfilt.motion.tracker import MotionTracker
from codecfilt.noise import colour
from codecfilt.noise.estimators import ESTIMATORS
from codecfilt.noise.storage import as_profile
from codecfilt.noise.tracker import track_noise
from codecfilt.pipeline import fields
from codecfilt.pipeline.dither import dithered
from codecfilt.pipeline.levels import restrained, stretched
from codecfilt.pipeline.stats import FilterStats
from codecfilt.pipeline.threads import Stopwatch, Threads
from codecfilt.repair import chain, largest
from codecfilt.stages.base import Context
from codecfilt.stages.registry import parse_chain, tunable

_THREADS_FOR_ONE_ANALYSIS = 4  # with more, motion and noise on one thread would set the pace
# Steady noise is measured on one frame in this many. That costs as much as filtering a frame of standard definition.
_NOISE_INTERVALS = {"fast": 6, "normal": 4, "best": 1}
_BETWEEN_STAGES = 16  # bits
# Frames after which the recursive filter and the noise estimate have all but forgotten how they started.
_PRE_ROLL_FRAMES = 24
_LIMITED_BLACK = 16


def pre_roll_frames(settings: Settings) -> int:
    """Return how many frames before one must be filtered for it to come out as in a run over the whole."""
    return _PRE_ROLL_FRAMES + chain.PRE_ROLL_FRAMES * (settings.repair != repairs.NONE)


def check_planes(rgb: bool, settings: Settings) -> None:
    if rgb and len(set(settings.strengths)) > 1:
        raise UsageError("RGB video has no chroma for --chroma-strength to act on; add --pre-vf format=yuv444p")


def wants_codec_vectors(settings: Settings) -> bool:
    filters = any(settings.strengths) and (parse_chain(settings.filter) or repairs.sensitivities(settings.repair))
    return bool(filters) and settings.motion in ("auto", "codec")


class AnalysedVideo(Video):
    """Its frames have been repaired, and have their motion and noise."""


class Pipeline:
    """Runs the filtering of one job, and what it found on the way. Leaving the `with` block stops its threads."""

    def __init__(self, settings: Settings, control: Control = UNCONTROLLED) -> None:
        self._settings = settings
        stages = parse_chain(settings.filter)
        self._stages = stages if any(settings.strengths) else []
        self._faults = repairs.sensitivities(settings.repair) if any(settings.strengths) else {}
        self._black = _LIMITED_BLACK
        self._repair_counts: Counter[str] = Counter()
        self._largest_repairs: list[dict[str, Any]] = []
        self._given_noise = NoiseProfile.white(settings.sigma) if settings.sigma else as_profile(settings.profile)
        self._target = target_of(settings.tune_for)
        self._tuned_stage = tunable(settings.filter) if self._stages else None
        self._workers = Workers(settings.thread_count)
        self._threads = Threads(settings.thread_count > 1, control)
        self.stopwatch = Stopwatch()
        self.noise = ProfileMean()
        self._codec_share_sum, self._fields_seen = 0.0, 0
        self._frames_out = self._frames_left_alone = 0

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._workers.close()
        self._threads.stop()
        self._workers.join()

    @property
    def filters(self) -> bool:
        return bool(self._stages or self._faults)

    @property
    def _dithers(self) -> bool:
        """Grain of another kind does the same, and a limit or a strength of zero promises no further change."""
        settings = self._settings
        return settings.dither == AUTO and not settings.grain and settings.limit is None and bool(settings.strength)

    @property
    def has_spare_threads(self) -> bool:
        """With two cores, a further thread for a light step only takes turns with the filter, and evicts its cache."""
        return self._settings.thread_count > 2

    @property
    def codec_vector_share(self) -> float:
        return self._codec_share_sum / max(self._fields_seen, 1)

    @property
    def stats(self) -> FilterStats:
        """Return what was found in the frames so far."""
        frames, mended = max(self._frames_out, 1), self._repair_counts
        return FilterStats(
            noise=self.noise.result(),
            tuned_for=str(self._target) if self._target and self._tuned_stage else NONE,
            filtered_share=(self._frames_out - self._frames_left_alone) / frames,
            repaired={fault: mended[fault] / frames for fault in repairs.FAULTS if mended[fault]},
            largest_repairs=self._largest_repairs,
        )

    def stay_on_this_thread(self) -> None:
        """Read and analyse frames on the thread that asks for them. Stages still share their work out."""
        self._threads = Threads(enabled=False)

    def ahead(self, frames: Iterator[Any], step: str | None) -> Iterator[Any]:
        """Return `frames`, made on a thread of their own and timed as `step`."""
        return self.stopwatch.timed(self._threads.run(self.stopwatch.timed(frames, step), step or "analysis"), None)

    def expect(self, full_range: bool, rate: float = 0, tick: float = 0) -> None:
        """Note what frames do not say of themselves. Arrays are taken to have the limited range."""
        if self._target and rate:
            self._target = self._target._replace(rate=rate, tick=tick)
        self._black = 0 if full_range else _LIMITED_BLACK

    def analyse_video(self, video: Video) -> Video:
        """Return the part of `filter_video` that does not depend on the encoder.

        Fields are analysed as they are filtered.
        """
        if not self._stages or video.info.field_order or isinstance(video, AnalysedVideo):
            return video
        self.expect(video.info.full_range)
        return AnalysedVideo(video.info, self._measured(self.repair(video.frames)))

    def filter_video(self, video: Video, container: Container | None = None, tune_for: str | None = None) -> Video:
        """If --pix-fmt asks for more bits than the source has, they carry the filter's precision.

        `container` is where the result is encoded into, if anywhere. `tune_for` goes before the job's setting.
        """
        info = video.info
        self._target = tuning_target(
            container, replace(self._settings, tune_for=tune_for or self._settings.tune_for), info
        )
        self.expect(info.full_range, *_encoded_timing(info, self._settings, container))
        check_planes(info.pixels.family == "gbr", self._settings)
        deeper = info.pixels.at_least(max(wanted_depth(self._settings, info), info.pixels.depth))
        form = deeper if deeper.subsampling == info.pixels.subsampling else info.pixels
        stretch = form.depth > info.pixels.depth and (info.full_range or form.alpha)
        depth = _BETWEEN_STAGES if stretch else form.depth
        if isinstance(video, AnalysedVideo):
            frames = self._filter_analysed(self._noted(cast(Iterator[AnalysedFrame], video.frames)), depth)
        else:
            frames = self.filter(video.frames, depth, bool(info.field_order))
        if self._faults:
            frames = map(functools.partial(self._with_repairs_listed, time_base=info.time_base), frames)
        frames = self.dither(frames, form.depth, form.family == "gbr")
        if stretch:
            frames = (stretched(frame, info, form.depth) for frame in frames)
        return Video(replace(info, pixels=form), frames)

    def dither(self, frames: Iterator[Frame], depth: int, rgb: bool) -> Iterator[Frame]:
        """Return filtered frames with dither, if they go to an encoder that would show bands without."""
        if self._target and depth == 8 and not rgb and self._dithers:
            return self.stopwatch.timed(dithered(frames, self._target), "filter")
        return frames

    def _with_repairs_listed(self, frame: Frame, time_base: Fraction) -> Frame:
        self._largest_repairs = largest.with_those_of(frame, time_base, self._largest_repairs)
        return frame

    def filter(self, frames: Iterator[Frame], depth: int, interlaced: bool = False) -> Iterator[Frame]:
        if not self.filters:
            return (
                replace(frame, planes=tuple(at_depth(p, frame.depth, depth) for p in frame.planes), depth=depth)
                for frame in frames
            )
        if not self._stages:
            only = functools.partial(self._only_repaired, depth=depth)
            return self.ahead(fields.by_field(frames, only) if interlaced else only(frames), "filter")
        if interlaced:  # the two streams draw on one source, so they share a thread
            return self.ahead(
                fields.by_field(frames, lambda half: self._run_stages(self.analyse(half), depth, False)), "filter"
            )
        apart = self.has_spare_threads or bool(self._faults)
        known = self.ahead(self.analyse(frames, apart=True), None) if apart else self.analyse(frames)
        return self._filter_analysed(known, depth)

    def _filter_analysed(self, frames: Iterator[AnalysedFrame], depth: int) -> Iterator[Frame]:
        return self.ahead(self._run_stages(frames, depth, self._threads.enabled), "filter")

    def analyse(self, frames: Iterator[Frame], apart: bool = False) -> Iterator[AnalysedFrame]:
        """Return the frames with their motion, and with their noise at the strength asked for.

        With `apart` and threads to spare, motion is found on a thread of its own.
        """
        return self._noted(self._measured(self.repair(frames, apart), apart))

    def _noted(self, frames: Iterator[AnalysedFrame]) -> Iterator[AnalysedFrame]:
        for frame in frames:
            self.noise.add(frame.noise)
            if frame.motion is not None:
                self._codec_share_sum += frame.motion.codec_share
                self._fields_seen += 1
            yield self._at_strength(frame)

    def repair(self, frames: Iterator[Frame], apart: bool = False) -> Iterator[TrackedFrame]:
        """Return the frames with their motion, and with the repairs that were asked for."""
        moving = self._tracked(frames)
        if not self._faults:
            return moving
        ahead = functools.partial(self.ahead, step="repair") if apart else iter
        return self.stopwatch.timed(
            chain.repaired(moving, self._faults, self._black, self._new_tracker, self._workers, ahead), "repair"
        )

    def _new_tracker(self, half_size: bool) -> MotionTracker:
        half_size = half_size or self._settings.effort == "fast"
        return MotionTracker(self._settings.motion, half_size, flickers=repairs.FLICKER in self._faults)

    def _tracked(self, frames: Iterator[Frame]) -> Iterator[TrackedFrame]:
        if self._settings.motion == "encoder":
            frames = with_encoder_vectors(frames)
        return self.stopwatch.timed(self._new_tracker(half_size=False).track(frames), "motion")

    def _only_repaired(self, frames: Iterator[Frame], depth: int) -> Iterator[Frame]:
        for frame in self.repair(frames):
            deep = replace(frame, planes=tuple(at_depth(p, frame.depth, depth) for p in frame.planes), depth=depth)
            yield self._finished(deep, frame)

    def _finished(self, frame: Frame, source: Frame) -> Frame:
        self._frames_out += 1
        self._frames_left_alone += len(self._stages) < 2 and (
            frame.tuning.left_alone if frame.tuning else not self._stages
        )
        self._repair_counts.update(source.repairs.faults if source.repairs else ())
        return restrained(frame, source, self._settings)

    def _measured(self, moving: Iterator[TrackedFrame], apart: bool = False) -> Iterator[AnalysedFrame]:
        settings, given = self._settings, self._given_noise
        if self._settings.thread_count > _THREADS_FOR_ONE_ANALYSIS and apart:
            moving = self.ahead(moving, None)
        if given is not None:
            suited = functools.cache(functools.partial(_suited, given))
            return (analysed(frame, suited(len(frame.planes), frame.rgb)) for frame in moving)
        return self.stopwatch.timed(
            track_noise(moving, ESTIMATORS[settings.estimator](), _NOISE_INTERVALS[settings.effort]), "noise"
        )

    def _at_strength(self, frame: AnalysedFrame) -> AnalysedFrame:
        strengths = self._settings.strengths
        return frame if strengths == (1, 1) else replace(frame, noise=frame.noise.scaled(*strengths))

    def _run_stages(self, frames: Iterator[AnalysedFrame], depth: int, threaded: bool) -> Iterator[Frame]:
        sources: deque[Frame] = deque()

        def ahead(items: Iterator[Any]) -> Iterator[Any]:
            return self.ahead(items, "filter") if threaded else items

        def remembered(frames: Iterator[AnalysedFrame]) -> Iterator[AnalysedFrame]:
            for frame in frames:
                sources.append(frame)
                yield frame

        def analyse_again(frames: Iterator[Frame]) -> Iterator[AnalysedFrame]:
            afresh = (replace(frame, motion=None, repeated=False, upcoming=()) for frame in frames)
            return map(self._at_strength, self._measured(self._tracked(afresh)))

        frames = remembered(frames)
        for position, stage in enumerate(self._stages, 1):
            followed = position < len(self._stages)
            context = Context(
                self._workers,
                _BETWEEN_STAGES if followed else depth,
                self._settings.effort,
                followed,
                analyse_again,
                ahead,
                self._target if position == self._tuned_stage else None,
                self._settings.strengths,
                encoder_options.is_low_latency(self._settings),
            )
            frames = stage.run(frames, context)
            if followed:
                frames = ahead(replace(frame, upcoming=()) for frame in frames)
        for frame in frames:
            if not sources or frame.depth != depth:
                raise CodecfiltError(
                    f"the filter {self._settings.filter!r} added a frame or ignored the bit depth; tell its authors"
                )
            yield self._finished(frame, sources.popleft())
        if sources:
            raise CodecfiltError(
                f"the filter {self._settings.filter!r} dropped {len(sources)} frames; tell its authors"
            )


def _encoded_timing(info: VideoInfo, settings: Settings, container: Container | None) -> tuple[float, float]:
    """Return a `Target`'s rate and tick, which --fps and --deinterlace change on the way to the encoder."""
    frames = 1 + (settings.scan or "").startswith(INTERLACED)
    is_even = settings.fps or (container and "timestamps" not in container.keeps)
    return float(settings.fps or (info.mean_rate or info.rate) * frames), 0 if is_even else float(
        info.time_base / frames
    )


def _suited(noise: NoiseProfile, planes: int, rgb: bool) -> NoiseProfile:
    """Return a profile that the user gave, which may come from video with other planes."""
    noise = noise.for_planes(planes)
    return colour.for_rgb(noise) if rgb else NoiseProfile(noise.planes)
