"""The ranges of an input's frames that are encoded: all of them, or an excerpt. A batch adds its chunks."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import Frame
from codecfilt.encode.accounting import CROPPING, DECODING, FINISHING, FrameCounts
from codecfilt.encode.job import Job
from codecfilt.media.input.reader import Reader
from codecfilt.media.video import Video
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.plan.chains import prepared
from codecfilt.plan.plan import InputPlan, OutputPlan


def decoded_ahead(video: Video, reader: Reader, pipeline: Pipeline, plan: InputPlan, threads: int) -> Video:
    """Return the reader's `video` as `prepared` does, made on a thread of its own where that pays."""
    video, scheduler = prepared(video, plan, threads, reader.notices), pipeline.scheduler
    only_copies = reader.codec == "rawvideo" and not plan.chain and os.path.isfile(reader.name)
    run = scheduler.stopwatch.timed if only_copies and not scheduler.has_spare_threads else scheduler.ahead
    return Video(video.info, run(video.frames, "decode"))


class Span(NamedTuple):
    """Names a run of frames by the first one's number and their count. It also serves as their key in a cache."""

    first: int
    length: int


@dataclass
class FrameRange:
    """Says which frames `encode_range` takes."""

    span: Span
    #: A trial has no grain, which would count against its score.
    is_trial: ClassVar[bool] = False
    #: False if all steps are to run on the caller's thread.
    runs_ahead: ClassVar[bool] = True

    def read(self, job: Job, pipeline: Pipeline, counts: FrameCounts) -> Video:
        """Return the frames as the filter takes them, with any pre-roll."""
        raise NotImplementedError

    def from_cache(self, video: Video) -> Video:
        """Return frames that a cache has given in place of those of `read`."""
        return video

    def trimmed(self, video: Video) -> Video:
        """Return the filtered frames without the pre-roll and post-roll, which were read only as references."""
        return video

    def check(self, job: Job, output: OutputPlan, counts: FrameCounts, written: int) -> None:
        """Raise unless each frame that was read has been written, or was dropped or repeated as the plan asks."""
        asked = [CROPPING] * bool(job.plan.input.chain) + [FINISHING] * output.finishing.may_change_count
        counts.check(job.source, asked, written)


@dataclass
class Excerpt(FrameRange):
    #: None if the cache has it.
    video: Video | None
    is_trial = True
    runs_ahead = False

    def read(self, job: Job, pipeline: Pipeline, counts: FrameCounts) -> Video:
        assert self.video
        return self.video


@dataclass
class EntireInput(FrameRange):
    """Reads every frame of the input. Its reader also passes the other streams' packets to the muxers."""

    reader: Reader
    #: The reader's video, if its start has been read already.
    video: Video | None = None
    #: The error that ended live input early, if any.
    failure: CodecfiltError | None = None

    def read(self, job: Job, pipeline: Pipeline, counts: FrameCounts) -> Video:
        video = counts.after(DECODING, self.video or self.reader.video(coded=job.plan.source.coded))
        video = decoded_ahead(video, self.reader, pipeline, job.plan.input, job.settings.threads)
        return Video(video.info, self._until_failure(video.frames)) if job.plan.source.is_live else video

    def from_cache(self, video: Video) -> Video:
        return replace(video, frames=self.reader.beside(video))

    def _until_failure(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """Stop quietly at an error in reading, and note it, so that the frames already read still reach the file."""
        try:
            yield from frames
        except CodecfiltError as error:
            self.failure = error
