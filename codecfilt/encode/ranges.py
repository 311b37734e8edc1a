"""The ranges of an input's frames that are encoded: all of them, or an excerpt. A batch adds its chunks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import Frame
from codecfilt.encode.accounting import DECODING, FrameCounts
from codecfilt.encode.chains import decoded_ahead
from codecfilt.encode.job import Job
from codecfilt.media.input import live
from codecfilt.media.input.reader import Reader
from codecfilt.media.output.headers import SPHERICAL, STEREO, HeaderCopy
from codecfilt.media.video import Video
from codecfilt.pipeline.wiring import Pipeline

#: Looks at a video's first frames. It returns the video whole, and a value for --tune-for.
Tuner = Callable[[Job, Video], tuple[Video, str]]


class Span(NamedTuple):
    """Names a run of frames, by their numbers. It is also their key in a cache."""

    first: int
    length: int


@dataclass
class FrameRange:
    """Says which frames `encode_range` takes."""

    span: Span
    #: A trial runs on the caller's thread, and has no grain, which would count against its score.
    is_trial: ClassVar[bool] = False

    def read(self, job: Job, pipeline: Pipeline, counts: FrameCounts) -> Video:
        """Return the frames as the filter takes them, with any pre-roll."""
        raise NotImplementedError

    def from_cache(self, video: Video) -> Video:
        """Return frames that a cache has given in place of those of `read`."""
        return video

    def tuned(self, job: Job, video: Video) -> tuple[Video, str]:
        return video, job.settings.tune_for

    def trimmed(self, video: Video) -> Video:
        """Return the filtered frames without those that were read only for their neighbours' sake."""
        return video

    def check(self, job: Job, counts: FrameCounts, written: int) -> None:
        counts.check(job.source, job.settings, written)


@dataclass
class Excerpt(FrameRange):
    #: None if the cache has it.
    video: Video | None
    is_trial = True

    def read(self, job: Job, pipeline: Pipeline, counts: FrameCounts) -> Video:
        assert self.video
        return self.video


@dataclass
class WholeInput(FrameRange):
    """Reads all the frames of a reader that passes the other streams on as well."""

    reader: Reader
    tuner: Tuner | None = None
    #: The reader's frames, if some have been looked at.
    video: Video | None = None
    #: What ended live input early.
    failure: CodecfiltError | None = None

    def read(self, job: Job, pipeline: Pipeline, counts: FrameCounts) -> Video:
        video = decoded_ahead(
            counts.after(DECODING, self.video or self.reader.video()), self.reader, pipeline, job.settings
        )
        report_uncarried(self.reader, job)
        return Video(video.info, self._until_failure(video.frames)) if live.is_live(job.source) else video

    def from_cache(self, video: Video) -> Video:
        return replace(video, frames=self.reader.beside(video))

    def tuned(self, job: Job, video: Video) -> tuple[Video, str]:
        return self.tuner(job, video) if self.tuner else super().tuned(job, video)

    def _until_failure(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """End the frames at an error in reading, so that those under way still reach the file."""
        try:
            yield from frames
        except CodecfiltError as error:
            self.failure = error


def report_uncarried(reader: Reader, job: Job) -> None:
    if reader.uncarried:
        kept = HeaderCopy(reader, job.container, job.target, job.settings).kept_layouts
        for what in (what for what in reader.uncarried if what not in kept):
            way_out = "keep the source if you need it"
            way_out = "the source's own format keeps one, without a crop" if what in (STEREO, SPHERICAL) else way_out
            job.notices.lost("side_data", f"{job.target}: the source's {what} is dropped; {way_out}")
