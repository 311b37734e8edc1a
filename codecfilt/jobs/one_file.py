"""One input through the filter and the encoder into one output."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any

from codecfilt.core import files
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import PathLike
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.notices import Notices, Progress
from codecfilt.core.passwords import hidden
from codecfilt.core.settings import Settings
from codecfilt.jobs import passes
from codecfilt.jobs.feeds import Feed
from codecfilt.media import graph, names
from codecfilt.media.input import live
from codecfilt.media.input.index import excerpt_bytes
from codecfilt.media.input.programme import Programme
from codecfilt.media.input.reader import Reader
from codecfilt.media.output import rates, writer
from codecfilt.media.output.containers import Container, container_for
from codecfilt.media.output.destination import Destination, open_destination, size_on_disk, spooled
from codecfilt.media.output.encoders import choose_codec
from codecfilt.media.output.muxer import Muxer
from codecfilt.media.output.recording import Recording
from codecfilt.media.output.tracks import check_audio_settings
from codecfilt.media.video import Video
from codecfilt.noise.grain_av1 import grain_table
from codecfilt.pipeline.edges import check_grain
from codecfilt.pipeline.grain import noted
from codecfilt.pipeline.wiring import wants_codec_vectors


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
    #: With `start` or `duration`, what that part of the source takes.
    excerpt_bytes: int | None = None
    #: For each fault that `repair` mended, the share of the frames in which it did.
    repaired: dict[str, float] = field(default_factory=dict)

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
    rates.check_typed(choose_codec(container, settings), settings)
    check_audio_settings(container, settings)
    for chain in filter(None, (settings.pre_vf, settings.post_vf)):
        graph.split_chain(chain)
    check_grain(settings, grain_table)
    return container


@dataclass
class Written:
    """How far one try at the output has got."""

    frames: int = 0
    video_bytes: int = 0
    #: Of the whole file and of the time that it took, where it is checked.
    bytes: int | None = None
    seconds: float = 0.0
    grain_entries: list[tuple[float, str]] = field(default_factory=list)


class _CallbackFailed(Exception):
    """Carries an error of the caller's `progress` past the code that would take it for one of writing."""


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
    #: Ends live input.
    stop: threading.Event | None = None
    #: False if a file that has got the output's name meanwhile is to stay.
    overwrite: bool = True

    def reader(self, settings: Settings) -> Reader:
        vectors = wants_codec_vectors(settings)
        return Reader(self.source, settings, self.notices, vectors, self.programme, all_streams=True, stop=self.stop)

    def report(self, frames: int, expected: int | None) -> None:
        if self.progress:
            self.progress(frames, expected)

    def write(self, settings: Settings, feed: Feed, check: Callable[[Written], None] | None = None) -> TranscodeResult:
        """One try at the output. If `check` raises, nothing of it is left, not even in a pipe."""
        try:
            return self._write(settings, feed, check)
        except _CallbackFailed as failed:
            raise failed.args[0] from None

    def _write(self, settings: Settings, feed: Feed, check: Callable[[Written], None] | None) -> TranscodeResult:
        started, written = time.perf_counter(), Written()
        with contextlib.ExitStack() as stack:
            reader = stack.enter_context(self.reader(settings))
            muxer = Muxer(self.target, self.container, reader, settings, self.notices)
            recording = None
            if live.is_live(self.source) and not names.is_stream(self.target):
                recording = Recording(self.target, self.container, self.overwrite, self.notices)
            destination = stack.enter_context(recording or self._destination(checked=check is not None))
            stack.callback(muxer.abandon)
            video, pipeline, judge = feed.video(reader, settings, stack), feed.pipeline, feed.judge
            if self.grain_table is not None:
                video = Video(video.info, noted(video.frames, video.info, written.grain_entries))
            plan = writer.settle(video.info, self.target, self.container, settings, self.notices)
            if judge:
                judge.expect(plan)
            expected = reader.expected_frames and round(reader.expected_frames * video.info.rate / reader.rate)
            writing = writer.write_video(
                video,
                plan,
                self.target,
                self.container,
                destination,
                muxer,
                settings,
                self.notices,
                judge.see if judge else None,
            )
            for written.frames, written.video_bytes in pipeline.stopwatch.timed(writing, "encode"):
                try:
                    self.report(written.frames, expected)
                except OSError as error:
                    raise _CallbackFailed(error) from None
            feed.counts.check(self.source, settings, written.frames)
            if recording:
                recording.cut_short = feed.failure is not None
            if check:
                written.bytes, written.seconds = os.stat(destination.file).st_size, time.perf_counter() - started
                check(written)
            noise = pipeline.noise.result()
        if self.grain_table is not None:  # after the video, which must not be lost for its sake
            files.write_whole(self.grain_table, grain_table(written.grain_entries, written.frames / plan.info.rate))
        if live.is_live(self.source):
            hung_up = bool(reader.damage.hung_up or (names.is_url(self.source) and not expected))
            self._name_ending(recording.name if recording else self.target, written, feed.failure, hung_up)
        result = TranscodeResult(
            source=hidden(self.source),
            target=self.target,
            frames=written.frames,
            width=plan.info.width,
            height=plan.info.height,
            codec=plan.codec,
            pix_fmt=plan.pix_fmt,
            source_bytes=size_on_disk(self.source),
            bytes=size_on_disk(self.store_as or self.target),
            video_bytes=written.video_bytes,
            noise=noise,
            codec_vector_share=pipeline.codec_vector_share,
            timings={"total": time.perf_counter() - started, **pipeline.stopwatch.seconds},
            settings=settings.to_dict(),
            warnings=self.notices.messages,
            tuned_for=pipeline.tuned_for,
            filtered_share=pipeline.filtered_share,
            repaired=pipeline.repaired,
            excerpt_bytes=excerpt_bytes(self.source, settings),
        )
        for remark in passes.remarks(
            self.target, settings.size, written.bytes, result.excerpt_bytes or result.source_bytes
        ):
            self.notices.changed(remark)
        return result

    @contextlib.contextmanager
    def _destination(self, checked: bool) -> Iterator[Destination]:
        target, pictures = self.store_as or self.target, self.container.muxer == "image2"
        with (
            open_destination(target, pictures, self.target, self.overwrite) as final,
            spooled(final) if checked and not final.seekable else contextlib.nullcontext(final) as destination,
        ):
            yield destination

    def _name_ending(self, name: str, written: Written, failure: CodecfiltError | None, hung_up: bool) -> None:
        kept = f"{files.shown(name)} is finished with the {written.frames} frames that were read"
        if failure:
            raise CodecfiltError(f"{failure}; {kept}") from None
        if self.stop and self.stop.is_set():
            self.notices.changed(f"stopped; {kept}")
        elif hung_up:
            self.notices.changed(f"{self.source}: the stream ended; {kept}")
