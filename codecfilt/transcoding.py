"""`transcode`: from one file or pipe to another."""

import contextlib
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from codecfilt import decisions, files
from codecfilt.errors import UsageError
from codecfilt.files import PathLike
from codecfilt.media import graph, guard, names, writer
from codecfilt.media.containers import container_for
from codecfilt.media.destination import open_destination, size_on_disk
from codecfilt.media.encoders import choose_codec
from codecfilt.media.muxer import Muxer
from codecfilt.media.programme import look_through
from codecfilt.media.reader import Reader
from codecfilt.media.tracks import check_sound_settings
from codecfilt.media.video import Video
from codecfilt.noise.grain import grain_table as format_grain_table
from codecfilt.noise.profile import NoiseProfile
from codecfilt.notices import Notices
from codecfilt.pipeline import Pipeline, prepared, settle_grain
from codecfilt.settings import Settings

Progress = Callable[[int, int | None], None]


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

    @property
    def fps(self) -> float:
        return self.frames / self.timings["total"]

    def to_dict(self) -> dict[str, Any]:
        """As JSON values: what `--json` writes."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return values | {"noise": self.noise and self.noise.to_dict(), "fps": self.fps}


def transcode(
    source: PathLike,
    target: PathLike,
    *,
    overwrite: bool = False,
    grain_table: PathLike | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> TranscodeResult:
    """Denoise `source` into `target`, keeping its sound, subtitles and metadata.

    `options` are those of `codecfilt denoise`, spelled with underscores; docs/python.md lists them.
    `progress` is called after each frame with the count so far and the count expected, if that is known.

    >>> result = transcode("noisy.mp4", "clean.mp4", crf=20)  # doctest: +SKIP
    >>> result.frames, result.bytes, result.noise.y.sigma  # doctest: +SKIP
    """
    settings = Settings.of(options)
    source, target = names.as_path(os.fspath(source)), names.as_path(os.fspath(target))
    guard.check_video_pipe(target)
    guard.check_paths([source, settings.profile], [target, grain_table], overwrite)
    return run_transcode(source, target, settings, Notices(settings.strict), progress, grain_table)


def source_video(reader: Reader, pipeline: Pipeline, settings: Settings, first_pts: int | None = None) -> Video:
    """The reader's frames after --pre-vf, decoded ahead."""
    video = prepared(reader.video(first_pts), settings)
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
    files.write_whole(path, format_grain_table(noise.scaled(*(min(strength, 1) for strength in settings.strengths))))


def run_transcode(
    source: str,
    target: str,
    settings: Settings,
    notices: Notices,
    progress: Progress | None = None,
    grain_table: PathLike | None = None,
    store_as: str | None = None,
) -> TranscodeResult:
    """`store_as` is where the output really goes; `target` then only gives its format, and its name in messages."""
    started = time.perf_counter()
    container = container_for(target, settings.format)
    choose_codec(container, settings)
    check_sound_settings(container, settings)
    with contextlib.ExitStack() as stack:
        pipeline = Pipeline(settings)
        if grain_table is not None and not pipeline.filters:
            raise UsageError(
                "--grain-table describes the noise that is removed, and these settings remove none; leave it out"
            )
        programme = look_through(source, settings, needs_rate="timestamps" not in container.keeps)
        reader = stack.enter_context(Reader(source, settings, notices, pipeline.wants_codec_vectors, programme))
        muxer = Muxer(target, container, reader, settings, notices)
        destination = stack.enter_context(open_destination(store_as or target, container.muxer == "image2", target))
        stack.callback(muxer.abandon)
        stack.enter_context(pipeline)
        video = source_video(reader, pipeline, settings)
        report_uncarried(reader, target, notices)
        video, tuned = decisions.tune_for_bitrate(source, video, container, programme, settings)
        video, settings = settle_grain(pipeline.filter_video(video, container, tuned.tune_for), settings)
        video = graph.apply(video, settings.post_vf, settings.threads)
        plan = writer.settle(video.info, target, container, settings, notices)
        frames, video_bytes, expected = 0, 0, reader.expected_frames
        writing = writer.write_video(video, plan, target, container, destination, muxer, settings, notices)
        for written in pipeline.stopwatch.timed(writing, "encode"):
            frames, video_bytes = written
            if progress:
                progress(frames, expected)
        noise = pipeline.noise.result()
        if grain_table is not None and noise is not None:
            write_grain_table(grain_table, noise, settings)
    return TranscodeResult(
        source=source,
        target=target,
        frames=frames,
        width=plan.info.width,
        height=plan.info.height,
        codec=plan.codec,
        pix_fmt=plan.pix_fmt,
        source_bytes=size_on_disk(source),
        bytes=size_on_disk(store_as or target),
        video_bytes=video_bytes,
        noise=noise,
        codec_vector_share=pipeline.codec_vector_share,
        timings={"total": time.perf_counter() - started, **pipeline.stopwatch.seconds},
        settings=settings.to_dict(),
        warnings=notices.messages,
        tuned_for=pipeline.tuned_for,
    )
