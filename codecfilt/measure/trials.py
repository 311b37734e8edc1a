"""Trial encodes of samples of a job's input: what a CRF would cost, and what it would give."""

import contextlib
import itertools
import math
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from codecfilt.core import process
from codecfilt.core.encoder_target import CALIBRATIONS, NONE
from codecfilt.core.frame import Frame
from codecfilt.core.settings import Settings
from codecfilt.media.output import round_trip
from codecfilt.media.output.containers import Container
from codecfilt.media.output.encoders import plan_encoder
from codecfilt.media.output.writer import Conformer
from codecfilt.media.scoring import VmafScorer
from codecfilt.media.video import Extent, Video, VideoInfo
from codecfilt.pipeline.edges import finished
from codecfilt.pipeline.threads import branches
from codecfilt.pipeline.wiring import Pipeline

# A sample opens with a key frame that the whole would not have there. The whole has one about this often.
_KEY_FRAME_INTERVALS = {"libsvtav1": 161, "libvpx-vp9": 128}
_USUAL_INTERVAL = 250
_SCORED_EVERY = 3  # frames. It shares no factor with the lengths of encoders' pyramids, so it meets every layer
_BITRATE_ROUNDS, _NEAR_ENOUGH = 3, 1.5  # the tuning changes little within this factor of the bitrate


@dataclass(frozen=True)
class Trial:
    """What the samples came to together."""

    #: Those that they gave to the encoder, and those that they took from the input.
    frames: int
    read: int
    #: How long they play; or for samples of a file, their share of its length by frames.
    seconds: float
    bytes: float
    #: Of each frame that was scored.
    scores: list[float]
    #: The wall time that it took.
    elapsed: float
    #: Of the frames.
    filtered_share: float

    @property
    def bitrate(self) -> float:
        return 8 * self.bytes / self.seconds

    @property
    def vmaf(self) -> float:
        return float(np.mean(self.scores))


class _Encoded(NamedTuple):
    """One sample."""

    read: int
    #: The bytes of each frame.
    sizes: list[float]
    seconds: float
    scores: list[float]
    filtered_share: float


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
    started, done = time.perf_counter(), []
    with tempfile.TemporaryDirectory(prefix="codecfilt-") as folder:
        for sample in samples:
            done.append(
                _try_sample(sample, name, container, settings, whole, Path(folder) if score else None, on_frame)
            )
            process.release_memory()
    return Trial(
        frames=sum(len(each.sizes) for each in done),
        read=sum(each.read for each in done),
        seconds=sum(each.seconds for each in done),
        bytes=sum(sum(each.sizes) for each in done),
        scores=[value for each in done for value in each.scores],
        elapsed=time.perf_counter() - started,
        filtered_share=sum(each.filtered_share for each in done) / max(len(done), 1),
    )


def _filtered(
    sample: Video, container: Container, settings: Settings, tune_for: str, stack: contextlib.ExitStack
) -> tuple[Video, Pipeline]:
    """As it reaches the encoder, and what filters it. No grain is signalled, since it would count as error."""
    pipeline = stack.enter_context(Pipeline(replace(settings, tune_for=tune_for)))
    pipeline.stay_on_this_thread()
    return finished(pipeline.filter_video(sample, container), settings), pipeline


def _try_sample(
    sample: Video,
    name: str,
    container: Container,
    settings: Settings,
    whole: bool,
    folder: Path | None,
    on_frame: Callable[[], None] | None,
) -> _Encoded:
    """With a `folder` for the scores, it is filtered a second time, untuned, to be its own reference."""
    read = itertools.count()
    copies = branches((frame for frame, _ in zip(sample.frames, read, strict=False)), 2 if folder else 1)
    with contextlib.ExitStack() as stack:
        video, pipeline = _filtered(Video(sample.info, copies[0]), container, settings, settings.tune_for, stack)
        plan = plan_encoder(video.info, container, settings)
        convert, span = Conformer(video.info, plan, settings.threads).convert, Extent()
        judge = None
        if folder:
            untuned = _filtered(Video(sample.info, copies[1]), container, settings, NONE, stack)[0]
            judge = _Judge(map(convert, untuned.frames), plan.info, folder, settings)
        codec, sizes = round_trip.RoundTrip(plan, settings, name, decodes=bool(judge)), list[float]()
        for picture in itertools.chain(map(convert, _counted(video.frames, span, on_frame)), [None]):
            for decoded, size in codec.push(picture):
                sizes.append(size)
                if judge:
                    judge.add(decoded)
    sizes = sizes if whole else _as_in_the_whole(sizes, plan.codec)
    scores = judge.scores() if judge else []
    return _Encoded(next(read), sizes, span.seconds(video.info), scores, pipeline.filtered_share)


def _counted(frames: Iterator[Frame], span: Extent, on_frame: Callable[[], None] | None) -> Iterator[Frame]:
    for frame in frames:
        span.add(frame)
        if on_frame:
            on_frame()
        yield frame


class _Judge:
    """Scores each decoded picture against the next of the `references`."""

    def __init__(self, references: Iterator[Any], info: VideoInfo, folder: Path, settings: Settings) -> None:
        self._references, self._format = references, info.pixels.name
        self._scorer = VmafScorer(info, folder, _SCORED_EVERY, settings.thread_count, settings.vmaf_scale)

    def add(self, decoded: Any) -> None:
        self._scorer.add(*(round_trip.as_format(each, self._format) for each in (decoded, next(self._references))))

    def scores(self) -> list[float]:
        return self._scorer.finish()["vmaf"]


def _as_in_the_whole(sizes: list[float], codec: str) -> list[float]:
    """The opening key frame counts only as often as the whole would have one."""
    if len(sizes) < 2:
        return sizes
    share = min(len(sizes) / _KEY_FRAME_INTERVALS.get(codec, _USUAL_INTERVAL), 1)
    return [share * sizes[0] + (1 - share) * min(sizes[0], float(np.mean(sizes[1:]))), *sizes[1:]]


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
