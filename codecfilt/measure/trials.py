"""Trial encodes of excerpts of a job's input: what a CRF would cost, and what it would give."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from codecfilt.core import process
from codecfilt.core.encoder_target import CALIBRATIONS
from codecfilt.core.frame import Frame
from codecfilt.core.settings import Settings
from codecfilt.measure.excerpts import Span
from codecfilt.measure.judge import Judge
from codecfilt.media.output import round_trip
from codecfilt.media.output.containers import Container
from codecfilt.media.output.encoders import plan_encoder
from codecfilt.media.output.grain import encode_frames
from codecfilt.media.output.writer import Conformer
from codecfilt.media.video import Extent, Video
from codecfilt.pipeline.edges import finished
from codecfilt.pipeline.shelf import Shelf
from codecfilt.pipeline.wiring import Pipeline

# An excerpt opens with a keyframe that the whole would not have there. The whole has one about this often.
_KEYFRAME_INTERVALS = {"libsvtav1": 161, "libvpx-vp9": 128}
_USUAL_INTERVAL = 250
_BITRATE_ROUNDS, _NEAR_ENOUGH = 3, 1.5  # the tuning changes little within this factor of the bitrate


@dataclass(frozen=True)
class Trial:
    """What the excerpts came to together."""

    #: Those that they gave to the encoder, and those that they took from the input.
    frames: int
    read: int
    #: How long they play; or for excerpts of a file, their share of its length by frames.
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
    """One excerpt."""

    read: int
    #: The bytes of each frame.
    sizes: list[float]
    seconds: float
    scores: list[float]
    filtered_share: float


@dataclass(frozen=True)
class Trials:
    """Of one input for one output. Each excerpt is put on the `shelf` once it is analysed, under its span."""

    name: str
    container: Container
    shelf: Shelf

    def run(
        self, excerpts: Iterable[tuple[Span, Video]], settings: Settings, whole: bool = False, score: bool = False
    ) -> Trial:
        """Filter and encode each as the job would. `whole` says that there is just one, the job's whole input."""
        started, done = time.perf_counter(), []
        for span, video in excerpts:
            done.append(self._encoded(span, video, settings, whole, score))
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

    def _encoded(self, span: Span, video: Video, settings: Settings, whole: bool, score: bool) -> _Encoded:
        read, given = Extent(), Extent()
        with contextlib.ExitStack() as stack:
            pipeline = stack.enter_context(Pipeline(settings))
            pipeline.stay_on_this_thread()
            judge = Judge(span, settings, self.shelf, stack) if score else None
            video = counted(self.shelf.keeping(span, pipeline.analyse_video(video), span[1]), read)
            video = pipeline.filter_video(judge.share(video) if judge else video, self.container)
            video = counted(finished(video, settings), given)
            sizes = frame_sizes(video, self.name, self.container, settings, judge, whole)
            scores = judge.scores() if judge else []
        return _Encoded(read.count, sizes, given.seconds(video.info), scores, pipeline.filtered_share)


def frame_sizes(
    video: Video,
    name: str,
    container: Container,
    settings: Settings,
    judge: Judge | None = None,
    whole: bool = True,
    with_grain: bool = False,
) -> list[float]:
    """Encode `video` into no file, and give the bytes of each frame. Grain is signalled only `with_grain`."""
    plan, sizes = plan_encoder(video.info, container, settings), list[float]()
    plan = plan if with_grain else replace(plan, signals_grain=False)
    encoder = round_trip.LoneEncoder(plan, settings, name)
    convert = Conformer(video.info, plan, settings.threads).convert
    if judge:
        judge.expect(plan)
    for packets in encode_frames(video.frames, convert, encoder.stream, plan, name):
        sizes += [packet.size for packet in packets]
        if judge:
            judge.see(encoder.stream, packets)
    return sizes if whole else _as_in_the_whole(sizes, plan.codec)


def counted(video: Video, extent: Extent, on_frame: Callable[[], None] | None = None) -> Video:
    def frames() -> Iterator[Frame]:
        for frame in video.frames:
            extent.add(frame)
            if on_frame:
                on_frame()
            yield frame

    return replace(video, frames=frames())


def _as_in_the_whole(sizes: list[float], codec: str) -> list[float]:
    """The opening keyframe counts only as often as the whole would have one."""
    if len(sizes) < 2:
        return sizes
    share = min(len(sizes) / _KEYFRAME_INTERVALS.get(codec, _USUAL_INTERVAL), 1)
    return [share * sizes[0] + (1 - share) * min(sizes[0], float(np.mean(sizes[1:]))), *sizes[1:]]


def equivalent_crf(attempt: Callable[[Settings], Trial], codec: str, settings: Settings) -> float:
    """Roughly the CRF at which the excerpts come out at the job's bitrate."""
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


def opening_of(video: Video, count: int) -> tuple[Callable[[], tuple[Span, Video]], Video]:
    """For a pipe: its first frames as an excerpt that can be had again and again, and the video with all its frames."""
    held = list(itertools.islice(video.frames, count))
    whole = Video(video.info, itertools.chain(iter(held), video.frames))
    return lambda: ((0, count), Video(video.info, iter(held))), whole
