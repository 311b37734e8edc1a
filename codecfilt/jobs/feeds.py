"""How one input's frames get to the encoder: anew for each try at the output, or from what an earlier try kept."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import Frame, bare
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.jobs import decisions
from codecfilt.measure.judge import Judge
from codecfilt.media.accounting import DECODED, ENCODER_INPUT, FILTER_INPUT, FILTER_OUTPUT, FrameCounts
from codecfilt.media.input import live
from codecfilt.media.input.reader import Reader
from codecfilt.media.output.containers import Container
from codecfilt.media.video import Video
from codecfilt.pipeline.edges import prepared, ready_to_encode
from codecfilt.pipeline.shelf import Shelf
from codecfilt.pipeline.wiring import Pipeline


def source_video(
    reader: Reader,
    pipeline: Pipeline,
    settings: Settings,
    first_pts: int | None = None,
    counts: FrameCounts | None = None,
) -> Video:
    """The reader's frames after --crop and --pre-vf, decoded ahead."""
    video = prepared((counts or FrameCounts()).at(DECODED, reader.video(first_pts)), settings, reader.notices)
    if (
        reader.codec == "rawvideo"
        and not settings.pre_vf
        and not pipeline.has_spare_threads
        and os.path.isfile(reader.name)
    ):
        return Video(video.info, pipeline.stopwatch.timed(video.frames, "decode"))
    return Video(video.info, pipeline.ahead(video.frames, "decode"))


def report_uncarried(reader: Reader, target: str, notices: Notices) -> None:
    for what in reader.uncarried:
        notices.lost(
            f"{target}: the source's {what} cannot be carried into any format and is dropped; "
            "keep the source if you need it"
        )


class Feed:
    """Reads and filters. With `for_table`, frames carry their grain even if none is signalled."""

    def __init__(self, target: str, container: Container, for_table: bool) -> None:
        self._target, self._container, self._for_table = target, container, for_table
        #: What filtered the frames that were given last.
        self.pipeline: Pipeline
        #: What scores them, if anything.
        self.judge: Judge | None = None
        #: What ended live input early.
        self.failure: CodecfiltError | None = None
        self.counts = FrameCounts()

    def video(self, reader: Reader, settings: Settings, stack: contextlib.ExitStack) -> Video:
        """As it reaches the encoder. Its threads end with `stack`."""
        self.pipeline = stack.enter_context(Pipeline(settings))
        return self._filtered(self._source(reader, settings), reader, settings)

    def _source(self, reader: Reader, settings: Settings) -> Video:
        video = self.counts.at(FILTER_INPUT, source_video(reader, self.pipeline, settings, counts=self.counts))
        report_uncarried(reader, self._target, reader.notices)
        return Video(video.info, self._until_failure(video.frames)) if live.is_live(reader.name) else video

    def _filtered(self, video: Video, reader: Reader, settings: Settings) -> Video:
        video, tune_for = decisions.tune_for_pipe(reader.name, video, self._container, settings)
        video = self.counts.at(FILTER_OUTPUT, self.pipeline.filter_video(video, self._container, tune_for))
        video = ready_to_encode(video, self._container, settings, reader.notices, self._for_table)
        return self.counts.at(ENCODER_INPUT, video)

    def _until_failure(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """An error in reading ends the frames, so that those under way still reach the file."""
        try:
            yield from frames
        except CodecfiltError as error:
            self.failure = error


class _ShelvedFeed(Feed):
    """For a file of `count` frames."""

    def __init__(self, target: str, container: Container, for_table: bool, shelf: Shelf, count: int) -> None:
        super().__init__(target, container, for_table)
        self._shelf, self._span = shelf, (0, count)

    def _kept(self, reader: Reader) -> Video | None:
        """The reader then only passes on the other streams, in step with these frames."""
        kept = self._shelf.get(self._span)
        return kept and replace(kept, frames=reader.beside(kept))


class FilteredOnce(_ShelvedFeed):
    """For passes, which differ only in what the encoder is told."""

    def video(self, reader: Reader, settings: Settings, stack: contextlib.ExitStack) -> Video:
        if kept := self._kept(reader):
            return kept
        video = super().video(reader, settings, stack)
        return self._shelf.keeping(self._span, Video(video.info, map(bare, video.frames)), self._span[1])


class AnalysedOnce(_ShelvedFeed):
    """For a search, whose tries are each filtered for their own CRF. They are judged while `scored` is set."""

    scored = True

    def video(self, reader: Reader, settings: Settings, stack: contextlib.ExitStack) -> Video:
        self.judge = Judge(self._span, settings, self._shelf, stack) if self.scored else None
        self.pipeline = stack.enter_context(Pipeline(settings))
        video = self._kept(reader) or self._shelf.keeping(
            self._span, self.pipeline.analyse_video(self._source(reader, settings)), self._span[1]
        )
        return self._filtered(self.judge.share(video) if self.judge else video, reader, settings)
