"""Runs a stretch of video through every chain, and through an encoder for every chain and CRF.

All of it streams in step, so memory depends on the encoders' look-ahead and not on the length.
"""

import contextlib
import functools
import itertools
import operator
import statistics
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import Frame
from codecfilt.core.noise_profile import ProfileMean
from codecfilt.core.workers import Workers
from codecfilt.dsp.tone_mapping import tone_mapped
from codecfilt.encode.job import Job
from codecfilt.encode.run import encode_steps
from codecfilt.encode.sinks import Decoder, SizeCounter
from codecfilt.media import graph
from codecfilt.media.av_types import Picture
from codecfilt.media.frame_data.registry import KINDS
from codecfilt.media.output.conform import Conformer
from codecfilt.media.output.encoder_plan import EncoderPlan, plan_encoder
from codecfilt.media.pixels import as_format, as_rgb
from codecfilt.media.scoring import BandingScorer, Scorer, XpsnrScorer
from codecfilt.media.turning import Turn
from codecfilt.media.video import Video, VideoInfo, to_frame, to_picture
from codecfilt.pipeline.steered import steered_for
from codecfilt.pipeline.threads import Stopwatch, branches
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.plan.plan import Plan
from codecfilt.stages.registry import tunable

PLAIN, FILTERED = "plain", "filtered"
CLEAN, SOURCE = "clean", "source"
LAVFI = "lavfi:"
_Version = tuple[str, float | None]  # a chain's label, and the CRF that it filters for: None if it serves them all


@dataclass
class Tally:
    """Holds what one chain at one CRF has come to, over all excerpts."""

    excerpt_bytes: list[float] = field(default_factory=list)
    #: By reference, then by metric: a value for each counted frame.
    series: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    cambi: list[float] = field(default_factory=list)
    #: One decoded frame in RGB, for the report.
    still: Array | None = None


def _encoding_of(plan: Plan, info: VideoInfo) -> EncoderPlan:
    """Return how any version of the video is encoded: in the output's pixel format, and without synthetic grain."""
    output = plan.output
    encoding = plan_encoder(info, output.container, output.config, output.encoding.pix_fmt)
    return replace(encoding, steered_b_frames=output.encoding.steered_b_frames, withheld=tuple(KINDS))


def _as_shown(picture: Picture, info: VideoInfo) -> Array:
    """Return a picture in RGB, upright and in SDR."""
    if info.is_hdr:
        mapped = tone_mapped(Video(info, iter([to_frame(picture, info, 0, 1)])), 1)
        picture = to_picture(next(mapped.frames), mapped.info)
    return np.dstack([Turn.between(info, None).of(plane) for plane in np.moveaxis(as_rgb(picture), 2, 0)])


class _Rung(Decoder):
    """Runs one encoder, and scores what comes out of it."""

    def __init__(self, job: Job, info: VideoInfo, references: list[str], folder: Path, tally: Tally) -> None:
        super().__init__(self._score)
        plan, self._counter = _encoding_of(job.plan, info), SizeCounter()
        self._scorers: list[tuple[str, Scorer | XpsnrScorer]] = [
            (each, Scorer(plan.info, folder)) for each in references
        ]
        self._scorers += [(each, XpsnrScorer(plan.info)) for each in references if XpsnrScorer.suits(plan.info)]
        self._banding = BandingScorer(plan.info, folder) if BandingScorer.suits(plan.info) else None
        self._tally, self._info, self._planar = tally, plan.info, plan.info.pixels.name
        self._coming: deque[Frame | None] = deque()
        self._waiting: deque[tuple[dict[str, Picture], bool]] = deque()
        self._steps = encode_steps(
            job,
            replace(job.output, encoding=plan),
            Video(info, iter(self._coming.popleft, None)),
            [self._counter, self],
        )

    def push(self, frame: Frame, references: dict[str, Picture], is_still: bool) -> None:
        self._coming.append(frame)
        self._waiting.append((references, is_still))
        next(self._steps)

    def end(self) -> None:
        self._coming.append(None)
        deque(self._steps, maxlen=0)

    def add_to_tally(self, takes_every_frame: bool) -> None:
        self._tally.excerpt_bytes.append(
            sum(self._counter.sizes) if takes_every_frame else self._counter.as_part_of_file()
        )
        self._tally.cambi += self._banding.finish().get("cambi", []) if self._banding else []
        for reference, scorer in self._scorers:
            for metric, values in scorer.finish().items():
                self._tally.series.setdefault(reference, {}).setdefault(metric, []).extend(values)

    def _score(self, decoded: Picture) -> None:
        references, is_still = self._waiting.popleft()
        planar = as_format(decoded, self._planar)
        for name, scorer in self._scorers:
            scorer.add(planar, references[name])
        if self._banding:
            self._banding.add(planar, planar)
        if is_still:
            self._tally.still = _as_shown(planar, self._info)


class Ladder:
    def __init__(self, crfs: Sequence[float], compared: Sequence[str], folder: Path) -> None:
        self._folder = folder
        #: By label, as --filter or --compare takes them. The plan brings the filter's own.
        self.chains = {PLAIN: "none", FILTERED: "", **{f"compare {chain}": chain for chain in compared}}
        self.tallies = {(label, crf): Tally() for label in self.chains for crf in crfs}
        self._crfs = list(crfs)
        #: For the filtered video at each CRF, as --tune-for takes it.
        self.tuned_for: dict[float, str] = {}
        #: For each of its versions, the share of each excerpt's frames that was filtered.
        self._filtered_shares: dict[float | None, list[float]] = {}
        self.stopwatch = Stopwatch()
        self.noise = ProfileMean()
        self.encoding: EncoderPlan | None = None
        #: The frames of each excerpt.
        self.excerpt_frames: list[int] = []

    @property
    def frames_done(self) -> int:
        return sum(self.excerpt_frames)

    def run(
        self, job_plan: Plan, source: Video, clean: Video | None, takes_every_frame: bool, stills: set[int]
    ) -> Iterator[None]:
        """Add one excerpt to the tallies. The frames in `stills` are kept as pictures. Yields after each frame."""
        self._plan, settings = job_plan, job_plan.settings
        self.chains[FILTERED] = job_plan.filter.stages
        with contextlib.ExitStack() as stack:
            workers = Workers(settings.thread_count)
            stack.callback(workers.close)
            keys = {rung: self._version(*rung) for rung in self.tallies}
            videos = self._filtered(source, list(dict.fromkeys(keys.values())), stack)
            videos |= {(CLEAN, None): clean} if clean else {}
            self.encoding = plan = job_plan.output.encoding
            references: dict[float, dict[str, _Version]] = {
                crf: {CLEAN: (CLEAN, None)} if clean else {SOURCE: (PLAIN, None), FILTERED: keys[FILTERED, crf]}
                for crf in self._crfs
            }
            conformers = {
                key: Conformer(videos[key].info, _encoding_of(job_plan, videos[key].info), settings.threads)
                for named in references.values()
                for key in named.values()
            }
            rungs = {
                (label, crf): _Rung(
                    Job((job_plan if label == FILTERED else job_plan.unsteered()).with_rate(crf=crf)),
                    videos[keys[label, crf]].info,
                    list(references[crf]),
                    self._folder,
                    tally,
                )
                for (label, crf), tally in self.tallies.items()
            }
            self.excerpt_frames.append(0)
            for index, frames in enumerate(itertools.zip_longest(*(video.frames for video in videos.values()))):
                by_key = dict(zip(videos, frames, strict=True))
                self._check_count(by_key, index)
                form = plan.info.pixels.name
                pictures = {key: as_format(each.convert(by_key[key]), form) for key, each in conformers.items()}
                self.excerpt_frames[-1] += 1
                pushes = []
                for (label, crf), rung in rungs.items():
                    scored = {name: pictures[key] for name, key in references[crf].items()}
                    pushes.append(functools.partial(rung.push, by_key[keys[label, crf]], scored, index in stills))
                workers.map(operator.call, pushes)
                yield
            workers.map(_Rung.end, rungs.values())
            for rung in rungs.values():  # one at a time, since a scorer needs the garbage collector to itself
                rung.add_to_tally(takes_every_frame)

    def filtered_share(self, crf: float) -> float:
        return statistics.fmean(self._filtered_shares.get(crf) or self._filtered_shares[None])

    def _note_share(self, crf: float | None, pipeline: Pipeline) -> None:
        self._filtered_shares.setdefault(crf, []).append(pipeline.stats.filtered_share)

    def _version(self, label: str, crf: float) -> _Version:
        """A chain runs once for each CRF only if it is tuned to that, as it would be in `denoise`."""
        chain, tuning = self.chains[label], self._plan.with_rate(crf=crf).filter
        tunes = not chain.startswith(LAVFI) and tunable(chain) and any(self._plan.settings.strengths)
        target = tuning.target if tunes else None
        if label == FILTERED:
            self.tuned_for[crf] = str(target or "none")
        return label, crf if target and tuning.follows_crf else None

    def _filtered(self, source: Video, keys: list[_Version], stack: contextlib.ExitStack) -> dict[_Version, Video]:
        videos: dict[_Version, Video] = {}
        for (label, crf), frames in zip(keys, branches(source.frames, len(keys)), strict=True):
            chain, first = self.chains[label], all(other != label for other, _ in videos)
            video = Video(source.info, self.stopwatch.timed(frames, None))
            if chain.startswith(LAVFI):
                video = graph.apply(video, chain.removeprefix(LAVFI), self._plan.settings.threads)
                if (video.info.width, video.info.height) != (source.info.width, source.info.height):
                    raise CodecfiltError(
                        f"{chain} changes the frame size, so it cannot be scored; put that part in --pre-vf"
                    )
            else:
                plan = (self._plan if label == FILTERED else self._plan.unsteered()).with_rate(crf=crf)
                tuning = plan.filter
                tuning = tuning.untuned() if crf is None and tuning.follows_crf else tuning
                tuning = tuning.plain() if label == PLAIN else replace(tuning, stages=chain)
                pipeline = stack.enter_context(Pipeline(self._plan.settings, tuning))
                pipeline.scheduler.stay_on_this_thread()
                if label == FILTERED:
                    stack.callback(self._note_share, crf, pipeline)
                if label == FILTERED and first:
                    pipeline.tally.noise = self.noise
                video = steered_for(plan.output, plan, pipeline.filter_video(video))
            videos[label, crf] = Video(video.info, self.stopwatch.timed(video.frames, label if first else None))
        return videos

    def _check_count(self, frames: dict[_Version, Any], index: int) -> None:
        for (label, _), frame in frames.items():
            if (frame is None) != (frames[PLAIN, None] is None):
                other = "the reference" if label == CLEAN else self.chains[label]
                raise CodecfiltError(
                    f"{self._plan.source.name}: {other} has {'fewer' if frame is None else 'more'} frames than the "
                    f"source (one of them ends after {index}); frames are paired in order, so trim both alike"
                )
