"""One input through the filter and the encoder into one output."""

import contextlib
import itertools
import os
import time
from dataclasses import dataclass, fields, replace
from typing import Any

from codecfilt.core import files
from codecfilt.core.errors import UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.notices import Notices, Progress
from codecfilt.core.settings import Settings
from codecfilt.jobs import decisions, passes
from codecfilt.jobs.decisions import Sampler
from codecfilt.media import graph
from codecfilt.media.input.programme import Programme
from codecfilt.media.input.reader import Reader
from codecfilt.media.output import writer
from codecfilt.media.output.containers import Container, container_for
from codecfilt.media.output.destination import open_destination, size_on_disk
from codecfilt.media.output.encoders import choose_codec
from codecfilt.media.output.muxer import Muxer
from codecfilt.media.output.tracks import check_sound_settings
from codecfilt.media.video import Video
from codecfilt.noise.grain import grain_table as format_grain_table
from codecfilt.pipeline.edges import finished, prepared, settle_grain
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.stages.registry import parse_chain


@dataclass(frozen=True)
class TranscodeResult:
    """What `transcode` did. Sizes of pipes are None."""

    source: str
    target: str
    frames: int
    width: int
    height: int
    codec: str
    pix_fmt: str
    source_bytes: int | None
    #: The whole output, and its video packets alone.
    bytes: int | None
    video_bytes: int
    #: The mean over the clip, before --strength. None if nothing was filtered.
    noise: NoiseProfile | None
    #: The share of blocks that took a vector from the codec.
    codec_vector_share: float
    #: Seconds of wall time: "total", and each step's own. Steps overlap, so they add up to more.
    timings: dict[str, float]
    settings: dict[str, Any]
    warnings: list[str]
    #: The encoder and CRF that the filter worked for, as `tune_for` takes them; or "none".
    tuned_for: str = "none"
    #: After a search for --vmaf: the `crf` that it found, and the `vmaf`, `bytes` and `seconds` expected there.
    predicted: dict[str, Any] | None = None
    #: The share of the frames that were filtered. Tuning leaves the others as they came, since that would not pay.
    filtered_share: float = 1.0

    @property
    def fps(self) -> float:
        return self.frames / self.timings["total"]

    def to_dict(self) -> dict[str, Any]:
        """As JSON values: what `--json` writes."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return values | {"noise": self.noise and self.noise.to_dict(), "fps": self.fps}


def checked_container(target: str, settings: Settings, grain_table: bool) -> Container:
    """Checks all that can be checked of the settings without looking at an input."""
    container = container_for(target, settings.format)
    choose_codec(container, settings)
    check_sound_settings(container, settings)
    for chain in filter(None, (settings.pre_vf, settings.post_vf)):
        graph.split_chain(chain)
    if not (parse_chain(settings.filter) and any(settings.strengths)) and grain_table:
        raise UsageError(
            "--grain-table describes the noise that is removed, and these settings remove none; leave it out"
        )
    return container


def source_video(reader: Reader, pipeline: Pipeline, settings: Settings, first_pts: int | None = None) -> Video:
    """The reader's frames after --crop and --pre-vf, decoded ahead."""
    video = prepared(reader.video(first_pts), settings, reader.notices)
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


def write_grain_table(path: PathLike, noise: NoiseProfile, settings: Settings) -> None:
    """Of the noise that was removed, which a strength above one does not add to."""
    files.write_whole(
        path,
        format_grain_table(
            noise.scaled(*(min(strength, 1) * (1 - settings.keep_noise) for strength in settings.strengths))
        ),
    )


class _Missed(Exception):
    """The file is not of the size that was asked for. It holds the factor on the bitrate for another try."""


@dataclass(frozen=True)
class Transcode:
    """A job whose paths have been checked."""

    source: str
    target: str
    container: Container
    programme: Programme
    notices: Notices
    progress: Progress | None = None
    grain_table: PathLike | None = None
    #: Where the output really goes. `target` then only gives its name in messages.
    store_as: str | None = None

    def run(self, settings: Settings) -> TranscodeResult:
        """With `settings` that have been decided."""
        if not settings.two_pass:
            return self._write(settings, 1)
        sampler = Sampler(self.source, self.container, settings, self.programme)
        with passes.second_pass(
            sampler.codec(settings), settings, lambda first: self._first_pass(sampler, first)
        ) as final:
            for attempt in itertools.count(1):
                try:
                    result = self._write(final, attempt)
                    break
                except _Missed as missed:
                    final = replace(final, bitrate=round(final.bitrate * missed.args[0]))
        for message in passes.shortfall(self.target, settings.size, result.bytes):
            self.notices.changed(message)
        return replace(result, settings=settings.to_dict())

    def _first_pass(self, sampler: Sampler, settings: Settings) -> float:
        count, done = sampler.excerpts.count, itertools.count(1)
        on_frame = (lambda: self.progress(next(done), count)) if self.progress else None  # type: ignore[misc]
        return sampler.attempt([(0, count)], settings, on_frame=on_frame).bitrate

    def _write(self, settings: Settings, attempt: int) -> TranscodeResult:
        started, source, target, container, notices = (
            time.perf_counter(),
            self.source,
            self.target,
            self.container,
            self.notices,
        )
        with contextlib.ExitStack() as stack:
            pipeline = Pipeline(settings)
            reader = stack.enter_context(
                Reader(source, settings, notices, pipeline.wants_codec_vectors, self.programme)
            )
            muxer = Muxer(target, container, reader, settings, notices)
            destination = stack.enter_context(
                open_destination(self.store_as or target, container.muxer == "image2", target)
            )
            stack.callback(muxer.abandon)
            stack.enter_context(pipeline)
            video = source_video(reader, pipeline, settings)
            report_uncarried(reader, target, notices)
            video, tune_for = decisions.tune_for_pipe(source, video, container, settings)
            video, settings = settle_grain(pipeline.filter_video(video, container, tune_for), settings)
            video = finished(video, settings)
            plan = writer.settle(video.info, target, container, settings, notices)
            frames, video_bytes, expected = 0, 0, reader.expected_frames
            expected = expected and round(expected * video.info.rate / reader.rate)
            writing = writer.write_video(video, plan, target, container, destination, muxer, settings, notices)
            for frames, video_bytes in pipeline.stopwatch.timed(writing, "encode"):  # noqa: B007
                if self.progress:
                    self.progress(frames, expected)
            if settings.size and destination.seekable:
                total = os.stat(destination.file).st_size
                if factor := passes.correction(target, settings.size, total, video_bytes, attempt):
                    raise _Missed(factor)
            noise = pipeline.noise.result()
            if self.grain_table is not None and noise is not None:
                write_grain_table(self.grain_table, noise, settings)
        return TranscodeResult(
            source=source,
            target=target,
            frames=frames,
            width=plan.info.width,
            height=plan.info.height,
            codec=plan.codec,
            pix_fmt=plan.pix_fmt,
            source_bytes=size_on_disk(source),
            bytes=size_on_disk(self.store_as or target),
            video_bytes=video_bytes,
            noise=noise,
            codec_vector_share=pipeline.codec_vector_share,
            timings={"total": time.perf_counter() - started, **pipeline.stopwatch.seconds},
            settings=settings.to_dict(),
            warnings=notices.messages,
            tuned_for=pipeline.tuned_for,
            filtered_share=pipeline.filtered_share,
        )
