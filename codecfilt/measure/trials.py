"""Trial encodes of samples of a job's input: what a CRF would cost, and what it would give."""

import contextlib
import itertools
import math
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from codecfilt.core.encoder_target import CALIBRATIONS
from codecfilt.core.settings import Settings
from codecfilt.media.output import round_trip
from codecfilt.media.output.containers import Container
from codecfilt.media.output.encoders import plan_encoder
from codecfilt.media.output.writer import Conformer
from codecfilt.media.scoring import VmafScorer
from codecfilt.media.video import Video
from codecfilt.pipeline.edges import finished, settle_grain
from codecfilt.pipeline.threads import branches
from codecfilt.pipeline.wiring import Pipeline

# A sample opens with a key frame that the whole would not have there. The whole has one about this often.
_KEY_FRAME_INTERVALS = {"libsvtav1": 161, "libvpx-vp9": 128}
_USUAL_INTERVAL = 250
_SCORED_EVERY = 3  # frames. It shares no factor with the lengths of encoders' pyramids, so it meets every layer
_BITRATE_ROUNDS, _NEAR_ENOUGH = 3, 1.5  # the tuning changes little within this factor of the bitrate


@dataclass(frozen=True)
class Trial:
    """What each sample came to. Frames and seconds are those of the output."""

    frames: list[int]
    seconds: list[float]
    bytes: list[float]
    #: Of each frame that was scored.
    scores: list[float]
    #: The wall time that it took.
    elapsed: float

    @property
    def bitrate(self) -> float:
        return 8 * sum(self.bytes) / sum(self.seconds)

    @property
    def vmaf(self) -> float:
        return float(np.mean(self.scores))


def try_samples(
    samples: Iterable[Video],
    name: str,
    container: Container,
    settings: Settings,
    whole: bool,
    score: bool = False,
    on_frame: Callable[[], None] | None = None,
) -> Trial:
    """Filter and encode each sample as the job would. `whole` says that there is just one, the job's whole input.

    With `score`, VMAF is taken against the frames with only their noise removed.
    """
    started, rows, scores = time.perf_counter(), [], []
    with tempfile.TemporaryDirectory(prefix="codecfilt-") as folder:
        for sample in samples:
            *row, found = _try_sample(
                sample, name, container, settings, whole, Path(folder) if score else None, on_frame
            )
            rows.append(row)
            scores += found
    frames, seconds, sizes = (list(column) for column in zip(*rows, strict=True))
    return Trial(frames, seconds, sizes, scores, time.perf_counter() - started)  # type: ignore[arg-type]


def _try_sample(
    sample: Video,
    name: str,
    container: Container,
    settings: Settings,
    whole: bool,
    folder: Path | None,
    on_frame: Callable[[], None] | None,
) -> tuple[int, float, float, list[float]]:
    with contextlib.ExitStack() as stack:
        versions = []
        for frames, tune_for in zip(
            branches(sample.frames, 2 if folder else 1), (settings.tune_for, "none"), strict=False
        ):
            pipeline = stack.enter_context(Pipeline(replace(settings, tune_for=tune_for)))
            pipeline.stay_on_this_thread()
            video, grained = settle_grain(pipeline.filter_video(Video(sample.info, frames), container), settings)
            versions.append(finished(video, settings))
        info = versions[0].info
        plan = plan_encoder(info, container, grained)
        conformer, codec = (
            Conformer(info, plan, settings.threads),
            round_trip.RoundTrip(plan, grained, name, decodes=bool(folder)),
        )
        scorer = VmafScorer(plan.info, folder, _SCORED_EVERY, settings.thread_count) if folder else None
        references: deque[Any] = deque()
        sizes: list[float] = []
        ticks = []
        for same in itertools.chain(zip(*(version.frames for version in versions), strict=True), [()]):
            pictures = [conformer.convert(frame) for frame in same]
            references += pictures[1:]
            if on_frame and same:
                on_frame()
            ticks += [(frame.props.pts, frame.props.pts + frame.props.duration) for frame in same[:1]]
            for decoded, size in codec.push(pictures[0] if pictures else None):
                sizes.append(size)
                if scorer:
                    scorer.add(
                        *(round_trip.as_format(p, plan.info.pixels.name) for p in (decoded, references.popleft()))
                    )
    if not whole and len(sizes) > 1:
        share = min(len(sizes) / _KEY_FRAME_INTERVALS.get(plan.codec, _USUAL_INTERVAL), 1)
        sizes[0] = share * sizes[0] + (1 - share) * min(sizes[0], float(np.mean(sizes[1:])))
    seconds = float((ticks[-1][1] - ticks[0][0]) * info.time_base)
    return len(ticks), seconds, sum(sizes), scorer.finish()["vmaf"] if scorer else []


def equivalent_crf(attempt: Callable[[Settings], Trial], codec: str, settings: Settings) -> float:
    """Roughly the CRF at which the samples come out at the job's bitrate."""
    assert settings.bitrate
    known = CALIBRATIONS[codec]
    crf = float(known.default_crf)
    for _ in range(_BITRATE_ROUNDS):
        ratio = attempt(replace(settings, crf=crf, bitrate=None, two_pass=False)).bitrate / settings.bitrate
        before, crf = (
            crf,
            float(np.clip(round(crf + known.halving * math.log2(ratio)), max(known.crfs[0], 1), known.crfs[1])),
        )
        if 1 / _NEAR_ENOUGH < ratio < _NEAR_ENOUGH or crf == before:
            break
    return crf


def opening_of(video: Video, count: int) -> tuple[Callable[[], Iterator[Video]], Video]:
    """For a pipe: its first frames as a sample that can be had again and again, and the video with all its frames."""
    held = list(itertools.islice(video.frames, count))
    return lambda: iter([Video(video.info, iter(held))]), Video(video.info, itertools.chain(iter(held), video.frames))
