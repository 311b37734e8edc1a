"""Runs a stretch of video through every chain once, and through an encoder for every chain and CRF.

All of it streams in step, so memory depends on the encoders' look-ahead and not on the length.
"""

import contextlib
import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from codecfilt.dsp.workers import Workers
from codecfilt.errors import CodecfiltError
from codecfilt.frame import Array
from codecfilt.measure.sampling import KEY_FRAME_INTERVAL
from codecfilt.media import graph, round_trip
from codecfilt.media.encoders import EncoderPlan, plan_encoder
from codecfilt.media.scoring import Scorer
from codecfilt.media.video import Video
from codecfilt.media.writer import Conformer
from codecfilt.noise.profile import ProfileMean
from codecfilt.pipeline import Pipeline, settle_grain
from codecfilt.settings import Settings
from codecfilt.streams import Stopwatch, branches

PLAIN, FILTERED = "plain", "filtered"
CLEAN, SOURCE = "clean", "source"
LAVFI = "lavfi:"


@dataclass
class Tally:
    """What one chain at one CRF has come to, over all segments."""

    segment_bytes: list[float] = field(default_factory=list)
    #: By reference, then by metric: a value for each counted frame.
    series: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    #: One decoded frame in RGB, for the report.
    still: Array | None = None


class _Rung:
    """One encoder, and the scoring of what comes out of it."""

    def __init__(
        self, plan: EncoderPlan, settings: Settings, name: str, references: list[str], folder: Path, tally: Tally
    ) -> None:
        self._codec = round_trip.RoundTrip(plan, settings, name)
        self._scorers = {reference: Scorer(plan.info, folder) for reference in references}
        self._tally, self._planar = tally, plan.info.pixels.name
        self._waiting: deque[tuple[float, dict[str, Any] | None, bool]] = deque()
        tally.segment_bytes.append(0)

    def push(
        self, picture: Any, weight: float = 0, references: dict[str, Any] | None = None, show: bool = False
    ) -> None:
        """`weight` is the share of the frame's bytes that counts. Without `references` it is not scored."""
        if picture is not None:
            self._waiting.append((weight, references, show))
        for decoded, size in self._codec.push(picture):
            weight, references, show = self._waiting.popleft()
            self._tally.segment_bytes[-1] += weight * size
            for name, scorer in self._scorers.items() if references else ():
                scorer.add(round_trip.as_format(decoded, self._planar), references[name])  # type: ignore[index]
            if show:
                self._tally.still = round_trip.as_rgb(decoded)

    def finish(self) -> None:
        for reference, scorer in self._scorers.items():
            for metric, values in scorer.finish().items():
                self._tally.series.setdefault(reference, {}).setdefault(metric, []).extend(values)


class Ladder:
    def __init__(
        self, name: str, settings: Settings, crfs: Sequence[float], compared: Sequence[str], folder: Path
    ) -> None:
        self._name, self._settings, self._folder = name, settings, folder
        self.chains = {PLAIN: "none", FILTERED: settings.filter, **{f"compare {chain}": chain for chain in compared}}
        self.tallies = {(label, crf): Tally() for label in self.chains for crf in crfs}
        self.stopwatch = Stopwatch()
        self.noise = ProfileMean()
        self.plan: EncoderPlan | None = None
        #: Counted frames of each segment, and all frames that were filtered.
        self.segment_frames: list[int] = []
        self.frames_done = 0

    def run(
        self, source: Video, clean: Video | None, warm_up: int, counted: int | None, stills: set[int]
    ) -> Iterator[None]:
        """Add one segment to the tallies. The frames in `stills` are kept as pictures. Yields after each frame."""
        settings = self._settings
        with contextlib.ExitStack() as stack:
            workers = Workers(settings.thread_count)
            stack.callback(workers.close)
            videos = self._filtered(source, stack) | ({CLEAN: clean} if clean else {})
            videos[FILTERED], settings = settle_grain(videos[FILTERED], settings)
            self.plan = plan = self.plan or plan_encoder(videos[FILTERED].info, round_trip.CONTAINER, settings)
            conformers = {label: self._conformer(video, plan) for label, video in videos.items()}
            references = {CLEAN: CLEAN} if clean else {SOURCE: PLAIN, FILTERED: FILTERED}
            rungs = [
                (label, _Rung(plan, replace(settings, crf=crf), self._name, list(references), self._folder, tally))
                for (label, crf), tally in self.tallies.items()
            ]
            self.segment_frames.append(0)
            for index, frames in enumerate(itertools.zip_longest(*(video.frames for video in videos.values()))):
                by_label = dict(zip(videos, frames, strict=True))
                self._check_count(by_label, index)
                pictures = {label: conformers[label].convert(frame) for label, frame in by_label.items()}
                if index >= warm_up:
                    self.segment_frames[-1] += 1
                    scored = {
                        name: round_trip.as_format(pictures[label], plan.info.pixels.name)
                        for name, label in references.items()
                    }
                    how: tuple[Any, ...] = (1, scored, index in stills)
                else:
                    how = ((counted or 0) / KEY_FRAME_INTERVAL if index == 0 else 0,)
                workers.map(lambda pair: pair[1].push(pictures[pair[0]], *how), rungs)  # noqa: B023
                self.frames_done += 1
                yield
            workers.map(lambda pair: pair[1].push(None), rungs)
            for _, rung in rungs:
                rung.finish()

    def _filtered(self, source: Video, stack: contextlib.ExitStack) -> dict[str, Video]:
        videos = {}
        for (label, chain), frames in zip(self.chains.items(), branches(source.frames, len(self.chains)), strict=True):
            video = Video(source.info, self.stopwatch.timed(frames, None))
            if chain.startswith(LAVFI):
                video = graph.apply(video, chain.removeprefix(LAVFI), self._settings.threads)
                if (video.info.width, video.info.height) != (source.info.width, source.info.height):
                    raise CodecfiltError(
                        f"{chain} changes the frame size, so it cannot be scored; put that part in --pre-vf"
                    )
            else:
                pipeline = stack.enter_context(Pipeline(replace(self._settings, filter=chain)))
                pipeline.stay_on_this_thread()
                if label == FILTERED:
                    pipeline.noise = self.noise
                video = pipeline.filter_video(video)
            videos[label] = Video(video.info, self.stopwatch.timed(video.frames, label))
        return videos

    def _conformer(self, video: Video, plan: EncoderPlan) -> Conformer:
        """Every chain and reference reaches the encoders and the scorers in one format."""
        settings = replace(self._settings, codec=plan.codec, pix_fmt=plan.pix_fmt)
        return Conformer(video.info, plan_encoder(video.info, round_trip.CONTAINER, settings), settings.threads)

    def _check_count(self, frames: dict[str, Any], index: int) -> None:
        for label, frame in frames.items():
            if (frame is None) != (frames[PLAIN] is None):
                other = "the reference" if label == CLEAN else self.chains[label]
                raise CodecfiltError(
                    f"{self._name}: {other} has {'fewer' if frame is None else 'more'} frames than the source "
                    f"(one of them ends after {index}); frames are paired in order, so trim both to the same frames"
                )
