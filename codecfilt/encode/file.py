"""One input through the filter and the encoder into its output files."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, cast

from codecfilt.core import files
from codecfilt.core.control import ENCODE
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import PathLike
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.notices import as_json
from codecfilt.core.passwords import hidden
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.job import Job
from codecfilt.encode.losses import warn_of_losses
from codecfilt.encode.opening import Opening
from codecfilt.encode.ranges import EntireInput, Span
from codecfilt.encode.run import encode_outputs
from codecfilt.encode.sinks import MuxerSink, RungSink, Sink
from codecfilt.encode.stats import Stats
from codecfilt.grain.av1 import grain_table
from codecfilt.media import names
from codecfilt.media.input.index import excerpt_bytes
from codecfilt.media.input.reader import Reader
from codecfilt.media.output import package
from codecfilt.media.output.destination import Destination, open_destination, size_on_disk, spooled
from codecfilt.media.output.recording import Recording
from codecfilt.plan.plan import OutputPlan

#: Called with an encode's statistics and its file's size in bytes. If it raises, the output is discarded, also for a
#: pipe.
Check = Callable[[Stats, int], None]
#: Called with the job, an output, the path of its finished file and its statistics. It returns the verdict, or raises
#: to discard the output.
ReadBack = Callable[[Job, OutputPlan, str, Stats], dict[str, Any]]
#: Writes packets that were encoded before into an output's sink, with the reader's other streams.
Join = Callable[[Reader, MuxerSink], Stats]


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
    #: The size of the output file, and that of its video packets alone.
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
    #: With `start` or `duration`, the bytes that this part of the source takes.
    excerpt_bytes: int | None = None
    #: For each fault that `repair` mended, the share of the frames in which it did.
    repaired: dict[str, float] = field(default_factory=dict)
    #: The largest of those repairs, each with its `time`, `x`, `y`, `change`, `energy` and `faults`.
    largest_repairs: list[dict[str, Any]] = field(default_factory=list)
    #: How `deinterlace` took the video, such as "interlaced, tff"; None without that option.
    scan: str | None = None
    #: The `warnings` as data, each with its `code`, its `message`, and whether something was `lost`.
    notices: list[dict[str, Any]] = field(default_factory=list)
    #: With `verify` or `report`, what reading the result back found, as `Comparison.verdict` gives it.
    verdict: dict[str, Any] | None = None
    #: With `min_vmaf`, each scene's `time` and `seconds`, its `crf`, and the `vmaf` that it scored.
    scenes: list[dict[str, float]] = field(default_factory=list)
    #: With `ladder`, each rung's `target`, `width`, `height`, `bytes`, `video_bytes` and `verdict`. The other fields
    #: are those of the highest.
    renditions: list[dict[str, Any]] = field(default_factory=list)

    @property
    def fps(self) -> float:
        return self.frames / self.timings["total"] if self.timings["total"] else 0.0

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values: what `--json` writes."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return values | {"noise": self.noise and self.noise.to_dict(), "fps": self.fps}


@dataclass(frozen=True)
class OutputFile:
    #: Where the output really goes. A batch stages it under another name than the job's target.
    path: str
    grain_table: PathLike | None = None
    #: If False, a file that appears under the output's name during the job is not replaced.
    overwrite: bool = True
    read_back: ReadBack | None = None
    #: `files.version_of` the source when the job began. If the source changes meanwhile, the output is discarded.
    source_version: tuple[int, int, int] | None = None

    def write(
        self,
        job: Job,
        check: Check | None = None,
        cache: FrameCache | None = None,
        frame_count: int = 0,
        scorers: Sequence[Sink] = (),
    ) -> TranscodeResult:
        """Make one attempt at the only output of a job that reads a file. A `cache` needs the input's `frame_count`."""
        with job.reader(all_streams=True) as reader:
            return write_files(job, [self], reader, check=check, cache=cache, frame_count=frame_count, scorers=scorers)[
                0
            ]

    def join(self, job: Job, join: Join) -> TranscodeResult:
        with job.reader(all_streams=True) as reader:
            return write_files(job, [self], reader, join=join)[0]

    @contextlib.contextmanager
    def _destination(self, job: Job, output: OutputPlan, is_checked: bool) -> Iterator[Destination]:
        mode = files.mode_as_private_as(job.source)
        with (
            open_destination(self.path, output.container.is_pictures, output.target, self.overwrite, mode) as final,
            spooled(final) if is_checked and not final.seekable else contextlib.nullcontext(final) as destination,
        ):
            yield destination


def write_files(
    job: Job,
    output_files: Sequence[OutputFile],
    reader: Reader,
    opening: Opening | None = None,
    *,
    check: Check | None = None,
    cache: FrameCache | None = None,
    frame_count: int = 0,
    scorers: Sequence[Sink] = (),
    join: Join | None = None,
) -> list[TranscodeResult]:
    """Write each of the plan's outputs into its file. None gets its final name before all are written and checked.

    For live input, pass its `opening`. `check` and `scorers` apply to the first output. With `join`, nothing is
    encoded.
    """
    outputs, sinks, recordings = job.plan.outputs, list[MuxerSink](), dict[int, Recording]()
    with contextlib.ExitStack() as stack:
        for place, (output, file) in enumerate(zip(outputs, output_files, strict=True)):
            if output.container.packager:
                sinks.append(_rung_sink(job, file, reader, sinks, stack))
                continue
            muxer = job.muxer(output, reader)
            if opening and not names.is_stream(output.target):
                recordings[place] = Recording(output.target, output.container, file.overwrite, job.notices)
            destination = recordings.get(place) or file._destination(job, output, bool(check))
            is_paced = names.is_url(output.target) and not opening and not output.target.lower().startswith("tcp:")
            sinks.append(MuxerSink(muxer, stack.enter_context(destination), is_paced))
            stack.callback(muxer.abandon)
        frames = EntireInput(Span(0, frame_count), reader, opening.replay() if opening else None)
        count = reader.expected_frames
        expected = count and round(count / reader.rate * job.output.info.rate)
        all_sinks = [list[Sink]([sinks[0], *scorers]), *(list[Sink]([sink]) for sink in sinks[1:])]
        if join:
            all_stats = [join(reader, sinks[0])]
        else:
            all_stats = encode_outputs(
                job, frames, all_sinks, cache, lambda done: job.control.report(ENCODE, done, expected)
            )
        for recording in recordings.values():
            recording.cut_short = frames.failure is not None
        if any(each.source_version not in (None, files.version_of(job.source)) for each in output_files):
            raise files.changed_error(job.source)
        if check:
            check(all_stats[0], os.stat(sinks[0].destination.file).st_size)
        for output, sink in zip(outputs, sinks, strict=True):
            warn_of_losses(job, output, str(sink.destination.file))
        verdicts = [
            file.read_back(job, output, str(sink.destination.file), stats) if file.read_back else None
            for file, output, sink, stats in zip(output_files, outputs, sinks, all_stats, strict=True)
        ]
    for file, output, stats in zip(output_files, outputs, all_stats, strict=True):
        if file.grain_table is not None:  # after the video, which must not be lost for the table's sake
            files.write_atomically(file.grain_table, grain_table(stats.grain, stats.frames / output.encoding.info.rate))
    if opening:
        hung_up = bool(reader.damage.hung_up or (names.is_url(job.source) and not count))
        name = recordings[0].name if 0 in recordings else job.output.target
        _report_ending(job, frames.failure, hung_up, name, all_stats[0].frames)
    return [_result(job, *each) for each in zip(output_files, outputs, all_stats, verdicts, strict=True)]


def _rung_sink(
    job: Job, file: OutputFile, reader: Reader, before: list[MuxerSink], stack: contextlib.ExitStack
) -> RungSink:
    """Return the sink of a package's next rung. The first opens the package."""
    if before:
        return replace(cast(RungSink, before[0]), place=len(before))
    mode, muxer = files.mode_as_private_as(job.source), job.muxer(job.output, reader)
    destination = stack.enter_context(package.open_package(file.path, file.overwrite, mode, job.plan.source.is_live))
    stack.callback(muxer.abandon)
    return RungSink(muxer, destination)


def _bytes_of(file: OutputFile, output: OutputPlan) -> int | None:
    if not output.container.packager:
        return size_on_disk(file.path)
    return sum(path.stat().st_size for path in (Path(file.path), *package.existing_files(file.path)))


def _result(
    job: Job, file: OutputFile, output: OutputPlan, stats: Stats, verdict: dict[str, Any] | None
) -> TranscodeResult:
    encoding, scan = output.encoding, job.plan.input.scan
    return TranscodeResult(
        source=hidden(job.source),
        target=hidden(output.target),
        frames=stats.frames,
        width=encoding.info.width,
        height=encoding.info.height,
        codec=encoding.encoder.name,
        pix_fmt=encoding.pix_fmt,
        source_bytes=size_on_disk(job.source),
        bytes=_bytes_of(file, output),
        video_bytes=int(stats.video_bytes),
        codec_vector_share=stats.codec_vector_share,
        timings={"total": stats.elapsed, **stats.timings},
        settings=job.plan.settings_used(output),
        excerpt_bytes=excerpt_bytes(job.source, job.settings),
        scan=str(scan) if scan else None,
        verdict=verdict,
        scenes=stats.scenes,
        **as_json(job.notices.all),
        **vars(stats.filter),
    )


def _report_ending(job: Job, failure: CodecfiltError | None, hung_up: bool, name: str, count: int) -> None:
    """Say why live input ended."""
    kept = f"{files.shown(name)} is finished with the {count} frames that were read"
    if failure:
        raise CodecfiltError(f"{failure}; {kept}", code=failure.code) from None
    if job.control.is_stopped:
        job.notices.changed("input_ended", f"stopped; {kept}")
    elif hung_up:
        job.notices.changed("input_ended", f"{job.source}: the stream ended; {kept}")
