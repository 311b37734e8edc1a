"""Wires motion, noise and the stages together."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import TracebackType
from typing import Any

import numpy as np

from codecfilt import fields
from codecfilt.dsp.workers import Workers
from codecfilt.encoder_target import NONE, target_of
from codecfilt.errors import CodecfiltError, UsageError
from codecfilt.frame import Array, Frame, sample_type
from codecfilt.media import encoder_options, graph, pixels
from codecfilt.media.containers import Container
from codecfilt.media.cropping import alignment, cropped, window_in
from codecfilt.media.encoders import tuning_target
from codecfilt.media.retiming import at_constant_rate
from codecfilt.media.side_encode import with_encoder_vectors
from codecfilt.media.video import Video, VideoInfo
from codecfilt.motion.tracker import MotionTracker
from codecfilt.noise import colour
from codecfilt.noise.estimators import ESTIMATORS
from codecfilt.noise.grain import svt_grain_level
from codecfilt.noise.profile import NoiseProfile, ProfileMean
from codecfilt.noise.storage import as_profile
from codecfilt.noise.tracker import track_noise
from codecfilt.notices import Notices
from codecfilt.settings import Settings
from codecfilt.stages.base import Context
from codecfilt.stages.registry import parse_chain, tunable
from codecfilt.streams import Stopwatch, Threads

_BETWEEN_STAGES = 16  # bits
# Frames after which the recursive filter and the noise estimate have all but forgotten how they started.
WARM_UP_FRAMES = 24


class Pipeline:
    """The filtering of one job, and what it found on the way. Leaving the `with` block stops its threads."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        stages = parse_chain(settings.filter)
        self._stages = stages if any(settings.strengths) else []
        self._given_noise = NoiseProfile.white(settings.sigma) if settings.sigma else as_profile(settings.profile)
        self._target = target_of(settings.tune_for)
        self._tuned_stage = tunable(settings.filter) if self._stages else None
        self._workers = Workers(settings.thread_count)
        self._threads = Threads(settings.thread_count > 1)
        self.stopwatch = Stopwatch()
        self.noise = ProfileMean()
        self._codec_share_sum, self._fields_seen = 0.0, 0

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._workers.close()
        self._threads.stop()

    @property
    def filters(self) -> bool:
        return bool(self._stages)

    @property
    def has_spare_threads(self) -> bool:
        """With two cores, a further thread for a light step only takes turns with the filter, and evicts its cache."""
        return self._settings.thread_count > 2

    @property
    def wants_codec_vectors(self) -> bool:
        return self.filters and self._settings.motion in ("auto", "codec")

    @property
    def codec_vector_share(self) -> float:
        return self._codec_share_sum / max(self._fields_seen, 1)

    def stay_on_this_thread(self) -> None:
        """Read and analyse frames on the thread that asks for them. Stages still share their work out."""
        self._threads = Threads(enabled=False)

    def ahead(self, frames: Iterator[Any], step: str | None) -> Iterator[Any]:
        """`frames`, made on a thread of their own and timed as `step`."""
        return self.stopwatch.timed(self._threads.run(self.stopwatch.timed(frames, step), step or "analysis"), None)

    @property
    def tuned_for(self) -> str:
        """As --tune-for takes it."""
        return str(self._target) if self._target and self._tuned_stage else NONE

    def filter_video(self, video: Video, container: Container | None = None, tune_for: str | None = None) -> Video:
        """If --pix-fmt asks for more bits than the source has, they carry the filter's precision.

        `container` is where the result is encoded into, if anywhere. `tune_for` goes before the job's setting.
        """
        info, wanted = video.info, self._settings.pix_fmt
        self._target = tuning_target(
            container, replace(self._settings, tune_for=tune_for or self._settings.tune_for), info
        )
        if info.pixels.family == "gbr" and len(set(self._settings.strengths)) > 1:
            raise UsageError("RGB video has no chroma for --chroma-strength to act on; add --pre-vf format=yuv444p")
        deeper = info.pixels.at_least(max(pixels.planar_form(wanted).depth if wanted else 8, info.pixels.depth))
        form = deeper if deeper.subsampling == info.pixels.subsampling else info.pixels
        stretch = form.depth > info.pixels.depth and (info.full_range or form.alpha)
        frames = self.filter(video.frames, _BETWEEN_STAGES if stretch else form.depth, bool(info.field_order))
        if stretch:
            frames = (_stretched(frame, info, form.depth) for frame in frames)
        return Video(replace(info, pixels=form), frames)

    def filter(self, frames: Iterator[Frame], depth: int, interlaced: bool = False) -> Iterator[Frame]:
        if not self._stages:
            return (
                replace(frame, planes=tuple(_deepened(p, frame.depth, depth) for p in frame.planes), depth=depth)
                for frame in frames
            )
        if interlaced:  # the two streams draw on one source, so they share a thread
            return self.ahead(
                fields.by_field(frames, lambda half: self._run_stages(self.analyse(half), depth, iter)), "filter"
            )
        frames = self.analyse(frames)
        if self.has_spare_threads:
            frames = self.ahead(frames, None)
        return self.ahead(self._run_stages(frames, depth, lambda items: self.ahead(items, "filter")), "filter")

    def analyse(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """The frames with their motion, and with their noise at the strength asked for."""
        for frame in self._measured(frames):
            assert frame.noise is not None
            self.noise.add(frame.noise)
            if frame.motion is not None:
                self._codec_share_sum += frame.motion.codec_share
                self._fields_seen += 1
            yield self._at_strength(frame)

    def _measured(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        settings, given = self._settings, self._given_noise
        if settings.motion == "encoder":
            frames = with_encoder_vectors(frames)
        frames = self.stopwatch.timed(MotionTracker(settings.motion, settings.effort == "fast").track(frames), "motion")
        if given is not None:
            return (replace(frame, noise=_suited(given, frame)) for frame in frames)
        return self.stopwatch.timed(track_noise(frames, ESTIMATORS[settings.estimator]()), "noise")

    def _at_strength(self, frame: Frame) -> Frame:
        assert frame.noise is not None
        strengths = self._settings.strengths
        return frame if strengths == (1, 1) else replace(frame, noise=frame.noise.scaled(*strengths))

    def _run_stages(
        self, frames: Iterator[Frame], depth: int, ahead: Callable[[Iterator[Any]], Iterator[Any]]
    ) -> Iterator[Frame]:
        sources: deque[Frame] = deque()

        def remembered(frames: Iterator[Frame]) -> Iterator[Frame]:
            for frame in frames:
                sources.append(frame)
                yield frame

        def analyse_again(frames: Iterator[Frame]) -> Iterator[Frame]:
            return map(
                self._at_strength,
                self._measured(replace(frame, motion=None, repeated=False, upcoming=()) for frame in frames),
            )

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
                self._erased() if position == self._tuned_stage else None,
                encoder_options.is_live(self._settings),
            )
            frames = stage.run(frames, context)
            if followed:
                frames = ahead(replace(frame, upcoming=()) for frame in frames)
        for frame in frames:
            if not sources or frame.depth != depth:
                raise CodecfiltError(
                    f"the filter {self._settings.filter!r} added a frame or ignored the bit depth; tell its authors"
                )
            yield self._restrained(frame, sources.popleft())
        if sources:
            raise CodecfiltError(
                f"the filter {self._settings.filter!r} dropped {len(sources)} frames; tell its authors"
            )

    def _erased(self) -> tuple[float, float] | None:
        luma, chroma = self._settings.strengths
        return (self._target.erased * luma, self._target.erased * chroma) if self._target else None

    def _restrained(self, frame: Frame, source: Frame) -> Frame:
        """Apply --keep-noise and --limit, and put back planes whose strength is zero."""
        planes = list(frame.planes)
        for index, plane in enumerate(planes):
            limit = self._settings.limit if self._settings.strengths[min(index, 1)] else 0
            if limit is None and not self._settings.keep_noise:
                continue
            original = _deepened(source.planes[index], source.depth, frame.depth)
            if share := np.float32(self._settings.keep_noise):
                plane = np.rint(plane + share * np.subtract(original, plane, dtype=np.float32)).astype(plane.dtype)
            planes[index] = plane if limit is None else _within(plane, original, int(limit * (1 << frame.depth - 8)))
        return replace(source, planes=tuple(planes), depth=frame.depth)


def prepared(video: Video, settings: Settings, notices: Notices | None = None) -> Video:
    """The input as the filter takes it."""
    if settings.crop:
        asked, (rows, columns) = window_in(settings.crop, video.info.width, video.info.height), alignment(video.info)
        window = asked._replace(x=asked.x // columns * columns, y=asked.y // rows * rows)
        if window != asked and notices:
            notices.changed(f"--crop {settings.crop} would split chroma samples, so it starts at {window.x}:{window.y}")
        video = cropped(video, window)
    return graph.apply(video, settings.pre_vf, settings.threads)


def finished(video: Video, settings: Settings) -> Video:
    """The filter's output as the encoder takes it."""
    video = graph.apply(video, settings.post_vf, settings.threads)
    return at_constant_rate(video, settings.fps) if settings.fps else video


def output_info(video: Video, settings: Settings, notices: Notices | None = None) -> VideoInfo:
    """What an input will be like when it reaches the encoder. This reads its first frames."""
    with Pipeline(replace(settings, filter="none")) as pipeline:
        return finished(pipeline.filter_video(prepared(video, settings, notices)), settings).info


def settle_grain(video: Video, settings: Settings) -> tuple[Video, Settings]:
    """Turn --grain auto into a level, by the noise at the start of the filtered `video`."""
    if settings.grain != "auto":
        return video, settings
    first = next(video.frames)
    if first.noise is None:
        raise UsageError("--grain auto follows the noise that is removed, and these settings remove none; give a level")
    return Video(video.info, itertools.chain([first], video.frames)), replace(
        settings, grain=svt_grain_level(first.noise)
    )


def _suited(noise: NoiseProfile, frame: Frame) -> NoiseProfile:
    """A profile that the user gave, which may come from video with other planes."""
    noise = noise.for_planes(len(frame.planes))
    return colour.for_rgb(noise) if frame.rgb else NoiseProfile(noise.planes)


def _deepened(plane: Array, depth: int, new_depth: int) -> Array:
    return plane if depth == new_depth else plane.astype(sample_type(new_depth)) << (new_depth - depth)


def _within(plane: Array, original: Array, steps: int) -> Array:
    if not steps:
        return original
    lowest = np.maximum(original, steps) - steps
    highest = np.minimum(original, np.iinfo(original.dtype).max - steps) + steps
    return np.clip(plane, lowest, highest)


def _stretched(frame: Frame, source: VideoInfo, depth: int) -> Frame:
    """A 16-bit frame at `depth`. Full-range samples and alpha keep white at the top, which shifting would not."""
    ratio = ((1 << depth) - 1) / ((1 << source.pixels.depth) - 1)
    scale = ratio / (1 << 16 - source.pixels.depth) if source.full_range else 1 / (1 << 16 - depth)

    def rounded(values: Array) -> Array:
        return np.clip(np.rint(values), 0, (1 << depth) - 1).astype(np.uint16)

    planes = [rounded(plane * np.float32(scale)) for plane in frame.planes[: 1 if source.pixels.family == "yuv" else 3]]
    planes += [
        rounded((plane - np.float32(1 << 15)) * np.float32(scale) + (1 << depth - 1))
        for plane in frame.planes[len(planes) :]
    ]
    alpha = None if frame.cargo.alpha is None else rounded(frame.cargo.alpha * np.float32(ratio))
    return replace(frame, planes=tuple(planes), depth=depth, cargo=replace(frame.cargo, alpha=alpha))
