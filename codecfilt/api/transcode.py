"""`transcode`: from one file or pipe to another."""

import functools
import os
import threading
import time
from dataclasses import replace
from typing import Any

from codecfilt.core import files, memory, parsing
from codecfilt.core.control import PROBE, Control, PhaseProgress, callback_errors_restored
from codecfilt.core.errors import UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.notices import Notices, Progress, as_json
from codecfilt.core.settings import Settings
from codecfilt.encode.chains import probed_output
from codecfilt.encode.file import OutputFile, TranscodeResult
from codecfilt.encode.job import Job, checked_container
from codecfilt.encode.purposes import archive_rate
from codecfilt.encode.stats import Stats
from codecfilt.media import names
from codecfilt.media.input import live
from codecfilt.media.input.programme import probe_programme
from codecfilt.media.output import guard
from codecfilt.search import size
from codecfilt.search.goals import write_to_goal
from codecfilt.search.planner import Decided, Planner, check_source
from codecfilt.verify.asked import can_read_back, compare_output, refuse_unless_whole
from codecfilt.verify.comparison import CLOSELY, QUICKLY
from codecfilt.viewer.page import write_report


def transcode(
    source: PathLike,
    target: PathLike,
    *,
    overwrite: bool = False,
    grain_table: PathLike | None = None,
    report: PathLike | None = None,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
    on_phase: PhaseProgress | None = None,
    **options: Any,
) -> TranscodeResult:
    """Denoise `source` into `target`, keeping its audio, subtitles and metadata.

    `options` are those of `codecfilt denoise`, spelled with underscores; docs/python.md lists them.
    `progress` is called after each frame with the count so far and the count expected, if that is known.
    `on_phase` gets the same for every phase, after its name: probe, search, first_pass, encode or verify.
    Setting `stop` cancels the job, which leaves no output and raises the code `cancelled`. For a pipe or URL it ends
    the recording, and the file is finished with all that was read.

    >>> result = transcode("noisy.mp4", "clean.mp4", crf=20)  # doctest: +SKIP
    >>> result.frames, result.bytes, result.noise.y.sigma  # doctest: +SKIP
    """
    settings, overwrite = Settings.of(options), parsing.flag(overwrite, "overwrite")
    source, target = names.as_path(os.fspath(source)), names.as_path(os.fspath(target))
    guard.check_video_pipe(target)
    guard.check_paths([source, settings.profile], [target, grain_table, report], overwrite)
    container = checked_container(target, settings, grain_table is not None)
    check_source(source, settings)
    source_version = files.version_of(source)
    has_file_times = source_version and not (names.is_stream(target) or names.is_sequence(target))
    if settings.keep_time and (names.is_stream(target) or names.is_sequence(target) or names.is_sequence(source)):
        raise UsageError(
            "--keep-time takes the time of one file to another, and not of pipes or pictures; leave it out"
        )
    notices = Notices(settings.strict)
    reads_back = (settings.verifies or report) and can_read_back(
        source, target, container, bool(settings.verify or report), notices
    )
    started = time.perf_counter()
    control = Control(source, stop, live.is_live(source), progress, on_phase)
    with callback_errors_restored(), memory.failures_named(source):
        control.report(PROBE, 0, None)
        programme = probe_programme(source, settings, "timestamps" not in container.keeps, control)
        job = Job(source, target, container, settings, programme, notices, grain_table is not None, control)
        job = job.with_settings(**archive_rate(job))
        read_once = names.is_stream(source) or names.is_url(source)
        decided = Decided() if read_once else Planner(job).decide(in_one_piece=True)
        read_back = functools.partial(_read_back, report=report) if reads_back else None
        output = OutputFile(target, grain_table, overwrite, read_back, source_version)
        result = write_to_goal(job.with_settings(**decided.options), output)
    size.warn_if_larger(job, result)
    if settings.keeps_time and has_file_times:
        files.copy_time(source, target)
    timings = result.timings | {"total": time.perf_counter() - started}
    used = result.settings | {"pre_vf": settings.pre_vf, "post_vf": settings.post_vf}  # without --deinterlace's filters
    predicted = result.predicted or decided.predicted
    return replace(result, predicted=predicted, timings=timings, settings=used, **as_json(notices.all))


def _read_back(job: Job, path: str, stats: Stats, report: PathLike | None) -> dict[str, Any]:
    """The page is written also of a result that fails, since it shows why."""
    found = compare_output(job, path, stats.frames, CLOSELY if report else QUICKLY)
    if report:
        repaired = probed_output(job.with_settings(post_vf=None))
        write_report(report, found, stats.filter.largest_repairs, (repaired.width, repaired.height))
    if job.settings.verifies:
        refuse_unless_whole(found)
    return found.verdict
