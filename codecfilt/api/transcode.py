"""`transcode`: from one file or pipe to another."""

import functools
import os
import threading
import time
from dataclasses import replace
from typing import Any, BinaryIO, cast

from codecfilt.api.file_objects import through_files
from codecfilt.batching.scenes import write_by_scenes
from codecfilt.core import files, memory, parsing
from codecfilt.core.control import PROBE, Control, PhaseProgress, callback_errors_restored
from codecfilt.core.errors import UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.notices import Notices, Progress, as_json
from codecfilt.core.settings import ARCHIVE, Settings
from codecfilt.encode.file import OutputFile, TranscodeResult, write_files
from codecfilt.encode.job import Job
from codecfilt.encode.opening import Opening
from codecfilt.encode.stats import Stats
from codecfilt.media import names
from codecfilt.media.input import live
from codecfilt.media.input.reader import Reader
from codecfilt.media.output import guard, package
from codecfilt.pipeline.wiring import wants_codec_vectors
from codecfilt.plan.chains import prepared_info
from codecfilt.plan.plan import OutputPlan, Plan
from codecfilt.plan.resolve import OutputRequest, checked_request
from codecfilt.search import size
from codecfilt.search.framing import check_source, plan_for_file, plan_for_opening
from codecfilt.search.goals import write_to_goal
from codecfilt.search.planner import Planner
from codecfilt.search.trials import tuned_on_opening
from codecfilt.verify.asked import can_read_back, compare_output, refuse_unless_whole
from codecfilt.verify.comparison import CLOSELY, QUICKLY
from codecfilt.viewer.page import write_report

_OF_A_RUNG = ("target", "width", "height", "bytes", "video_bytes", "verdict")


def transcode(
    source: PathLike | BinaryIO,
    target: PathLike | BinaryIO,
    *,
    overwrite: bool = False,
    grain_table: PathLike | None = None,
    report: PathLike | None = None,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
    on_phase: PhaseProgress | None = None,
    **options: Any,
) -> TranscodeResult:
    """Denoise `source` into `target`, keeping its audio, subtitles and metadata. Either may be a binary file object.

    `options` are those of `codecfilt denoise`, spelled with underscores; docs/python.md lists them.
    `progress` is called after each frame with the count so far and the count expected, if that is known.
    `on_phase` gets the same for every phase, after its name: probe, search, first_pass, encode or verify.
    Setting `stop` cancels the job, which leaves no output and raises the code `cancelled`. For a pipe or URL it ends
    the recording, and the file is finished with all that was read.

    >>> result = transcode("noisy.mp4", "clean.mp4", crf=20)  # doctest: +SKIP
    >>> result.frames, result.bytes, result.noise.y.sigma  # doctest: +SKIP
    """
    settings, overwrite = Settings.of(options), parsing.flag(overwrite, "overwrite")
    if not all(isinstance(each, str | os.PathLike) for each in (source, target)):
        own: dict[str, Any] = {
            "grain_table": grain_table,
            "report": report,
            "progress": progress,
            "stop": stop,
            "on_phase": on_phase,
        }
        return through_files(
            functools.partial(transcode, overwrite=overwrite, **own, **options), source, target, settings
        )
    source, target = (names.as_path(os.fspath(cast(PathLike, each))) for each in (source, target))
    guard.check_video_pipe(target)
    request = checked_request(target, settings, grain_table is not None)
    guard.check_paths([source, settings.profile], [*_written_names(request, settings), grain_table, report], overwrite)
    if report and settings.ladder:
        raise UsageError("--report shows one result, and --ladder makes several; use `codecfilt compare` on a rung")
    check_source(source, settings)
    source_version = files.version_of(source)
    is_one_file = not (names.is_stream(target) or names.is_sequence(target) or request.container.packager)
    if settings.keep_time and (not is_one_file or names.is_sequence(source)):
        raise UsageError(
            "--keep-time takes the time of one file to another, and not of pipes or pictures; leave it out"
        )
    notices, is_asked = Notices(settings.strict), bool(settings.verify or report)
    reads_back = (settings.verifies or report) and can_read_back(source, target, request.container, is_asked, notices)
    read_back = functools.partial(_read_back, report=report) if reads_back else None
    started, control = time.perf_counter(), Control(source, stop, live.is_live(source), progress, on_phase)

    def job_of(plan: Plan) -> Job:
        return Job(plan, notices, control, wants_grain_table=grain_table is not None)

    def files_of(job: Job) -> list[OutputFile]:
        if settings.ladder:  # a ladder that is all above its source gets a rung that could not be foreseen
            guard.check_paths([source], dict.fromkeys(each.target for each in job.plan.outputs), overwrite)
        return [OutputFile(each.target, grain_table, overwrite, read_back, source_version) for each in job.plan.outputs]

    with callback_errors_restored(), memory.explained_failures(source):
        control.report(PROBE, 0, None)
        if control.is_live:
            with Reader(source, settings, notices, wants_codec_vectors(settings), control=control) as reader:
                job = job_of(plan_for_opening(opening := Opening(reader), settings, [request]))
                job, reader.scan = job.with_plan(tuned_on_opening(job, opening)), job.plan.input.scan
                results = write_files(job, files_of(job), reader, opening)
        else:
            results = _of_file(job := job_of(plan_for_file(source, settings, [request], control)), files_of(job))
    result = results[0]
    if settings.ladder:
        result = replace(result, renditions=[{name: getattr(each, name) for name in _OF_A_RUNG} for each in results])
    elif is_one_file or names.is_sequence(target):
        size.warn_if_larger(job, result)
    for output in job.plan.outputs if settings.keeps_time and source_version and is_one_file else ():
        files.copy_time(source, output.target)
    return replace(result, timings=result.timings | {"total": time.perf_counter() - started}, **as_json(notices.all))


def _written_names(request: OutputRequest, settings: Settings) -> list[str]:
    """Return the files that the job may write; of a package's many, those that exist."""
    if request.container.packager:
        return [request.target, *map(str, package.existing_files(request.target))]
    return [request.target.replace(names.RUNG, str(height)) for height, _ in settings.ladder or ()] or [request.target]


def _of_file(job: Job, outputs: list[OutputFile]) -> list[TranscodeResult]:
    """Write the outputs of a job that reads a file. Trials are made of the first, which the filter is tuned for."""
    decided = Planner(job.with_plan(replace(job.plan, outputs=job.plan.outputs[:1]))).decide(is_unchunked=True)
    if len(outputs) > 1:
        with job.reader(all_streams=True) as reader:
            return write_files(job.with_plan(replace(job.plan, filter=decided.plan.filter)), outputs, reader)
    write = write_by_scenes if decided.plan.output.rate.min_vmaf else write_to_goal
    result = write(job.with_plan(decided.plan), outputs[0])
    return [replace(result, predicted=result.predicted or decided.predicted)]


def _read_back(job: Job, output: OutputPlan, path: str, stats: Stats, report: PathLike | None) -> dict[str, Any]:
    """Verify an output, and write its report.

    The report is written before a failure is raised, since it shows the cause.
    """
    found = compare_output(
        job, output, path, stats.frames, CLOSELY if report or job.settings.purpose == ARCHIVE else QUICKLY
    )
    if report:
        repaired = prepared_info(job.plan.source.info, job.plan.source.first_pts, job.plan.input)
        write_report(report, found, stats.filter.largest_repairs, (repaired.width, repaired.height), stats.scenes)
    if job.settings.verifies:
        refuse_unless_whole(found)
    return found.verdict
