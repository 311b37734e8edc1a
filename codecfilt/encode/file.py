"""One input through the filter and the encoder into one output."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from fractions import Fraction
from typing import Any

from codecfilt.core import files
from codecfilt.core.control import ENCODE
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import PathLike
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.notices import as_json
from codecfilt.core.passwords import hidden
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import Span, Tuner, WholeInput
from codecfilt.encode.run import encode_range
from codecfilt.encode.sinks import MuxerSink, Sink
from codecfilt.encode.stats import Stats
from codecfilt.grain.av1 import grain_table
from codecfilt.media import names
from codecfilt.media.input import live
from codecfilt.media.input.index import excerpt_bytes
from codecfilt.media.output.destination import Destination, open_destination, size_on_disk, spooled
from codecfilt.media.output.muxer import Muxer
from codecfilt.media.output.recording import Recording
from codecfilt.media.video import Video

#: Takes an encode's statistics and the bytes of its whole file. If it raises, nothing is left, not even in a pipe.
Check = Callable[[Stats, int], None]
#: Takes the job, its finished file and its statistics, and returns the verdict. If it raises, nothing is left either.
ReadBack = Callable[[Job, str, Stats], dict[str, Any]]


@dataclass(frozen=True)
class TranscodeResult:
    """Says what `transcode` did. Sizes of pipes are None."""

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
    #: The largest of those repairs, each with its `time`, `x`, `y`, `change`, `energy` and `faults`.
    largest_repairs: list[dict[str, Any]] = field(default_factory=list)
    #: How `deinterlace` took the video, such as "interlaced, tff"; None without that option.
    scan: str | None = None
    #: The `warnings` as data, each with its `code`, its `message`, and whether something was `lost`.
    notices: list[dict[str, Any]] = field(default_factory=list)
    #: With `verify` or `report`, what reading the result back found: `whole`, `notices`, `frames`, `vmaf` and `worst`.
    verdict: dict[str, Any] | None = None

    @property
    def fps(self) -> float:
        return self.frames / self.timings["total"]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values: what `--json` writes."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return values | {"noise": self.noise and self.noise.to_dict(), "fps": self.fps}


@dataclass(frozen=True)
class OutputFile:
    #: Where the output really goes. A batch stages it under another name than the job's target.
    path: str
    grain_table: PathLike | None = None
    #: False if a file that has got the output's name meanwhile is to stay.
    overwrite: bool = True
    read_back: ReadBack | None = None
    #: `files.version_of` the source when the job began. If that changes, the output gets no name.
    source_version: tuple[int, int, int] | None = None

    def write(
        self,
        job: Job,
        check: Check | None = None,
        cache: FrameCache | None = None,
        frame_count: int = 0,
        scorers: Sequence[Sink] = (),
        tuner: Tuner | None = None,
        decide: Callable[[Job, Video], tuple[Job, Video]] | None = None,
    ) -> TranscodeResult:
        """Make one attempt at the output. A `cache` needs the input's `frame_count`.

        For a pipe, `decide` settles the job on the first frames that are read, and `tuner` on those that are prepared.
        """
        is_live = live.is_live(job.source)
        records = is_live and not names.is_stream(job.target)
        recording = Recording(job.target, job.container, self.overwrite, job.notices) if records else None
        with job.reader(all_streams=True) as reader:
            muxer = Muxer(job.target, job.container, reader, job.settings, job.notices)
            with recording or self._destination(job, bool(check)) as destination, contextlib.ExitStack() as stack:
                stack.callback(muxer.abandon)
                expected = reader.expected_frames
                job, video = decide(job, reader.video()) if decide else (job, None)
                frames = WholeInput(Span(0, frame_count), reader, tuner, video)
                sink = MuxerSink(muxer, destination)
                report = functools.partial(_report, job, sink, expected and expected / reader.rate)
                stats = encode_range(job, frames, [sink, *scorers], cache, report)
                if recording:
                    recording.cut_short = frames.failure is not None
                if self.source_version and files.version_of(job.source) != self.source_version:
                    raise files.changed_error(job.source)
                if check:
                    check(stats, os.stat(destination.file).st_size)
                verdict = self.read_back(job, str(destination.file), stats) if self.read_back else None
        plan = sink.planned
        if self.grain_table is not None:  # after the video, which must not be lost for its sake
            files.write_whole(self.grain_table, grain_table(stats.grain, stats.frames / plan.info.rate))
        if is_live:
            hung_up = bool(reader.damage.hung_up or (names.is_url(job.source) and not expected))
            _report_ending(job, frames.failure, hung_up, recording.name if recording else job.target, stats.frames)
        return TranscodeResult(
            source=hidden(job.source),
            target=job.target,
            frames=stats.frames,
            width=plan.info.width,
            height=plan.info.height,
            codec=plan.encoder.name,
            pix_fmt=plan.pix_fmt,
            source_bytes=size_on_disk(job.source),
            bytes=size_on_disk(self.path),
            video_bytes=int(stats.video_bytes),
            codec_vector_share=stats.codec_vector_share,
            timings={"total": stats.elapsed, **stats.timings},
            settings=job.settings.to_dict(),
            excerpt_bytes=excerpt_bytes(job.source, job.settings),
            scan=job.settings.scan,
            verdict=verdict,
            **as_json(job.notices.all),
            **vars(stats.filter),
        )

    @contextlib.contextmanager
    def _destination(self, job: Job, checked: bool) -> Iterator[Destination]:
        mode = files.mode_as_private_as(job.source)
        with (
            open_destination(self.path, job.container.muxer == "image2", job.target, self.overwrite, mode) as final,
            spooled(final) if checked and not final.seekable else contextlib.nullcontext(final) as destination,
        ):
            yield destination


def _report(job: Job, sink: MuxerSink, seconds: Fraction | int | None, done: int) -> None:
    """As a closure, this would keep the encoder and its files open for as long as an error's traceback lives."""
    job.control.report(ENCODE, done, None if seconds is None else round(seconds * sink.info.rate))


def _report_ending(job: Job, failure: CodecfiltError | None, hung_up: bool, name: str, count: int) -> None:
    """Say why live input ended."""
    kept = f"{files.shown(name)} is finished with the {count} frames that were read"
    if failure:
        raise CodecfiltError(f"{failure}; {kept}", code=failure.code) from None
    if job.control.is_stopped:
        job.notices.changed("input_ended", f"stopped; {kept}")
    elif hung_up:
        job.notices.changed("input_ended", f"{job.source}: the stream ended; {kept}")
