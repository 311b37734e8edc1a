"""Runs many files through the tasks, and collects what became of each."""

import contextlib
import json
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import filelock

from codecfilt.batching import copies, state
from codecfilt.batching.inputs import Entry, Inputs, find_inputs
from codecfilt.batching.item import BatchItem
from codecfilt.batching.naming import with_names
from codecfilt.batching.rows import BatchResult, FileResult, Row
from codecfilt.batching.runners import ClusterRunner, LocalRunner, Runner, worker_count
from codecfilt.batching.tasks import CHUNK, JOIN, PREDICT, PREPARE, Outcome, Task
from codecfilt.core import files, parsing
from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.errors import CodecfiltError, NotWhole, UsageError
from codecfilt.core.notices import Notices
from codecfilt.core.settings import ARCHIVE, Settings
from codecfilt.media.output import guard
from codecfilt.noise.storage import as_profile
from codecfilt.plan.resolve import checked_request
from codecfilt.search import size
from codecfilt.verify.asked import can_read_back

# Long enough that a chunk's extra keyframe and pre-roll cost about 1%, short enough to lose little at a stop.
DEFAULT_CHUNK_SECONDS = 60
_ARCHIVE_SAVING = "5%"  # a smaller saving is not worth a generation of loss
# The most times that one file's missing chunks are queued. Needing more means that the disk loses what is written.
_MOST_ROUNDS = 2 + size.MOST_ATTEMPTS


@dataclass
class _Progress:
    """Follows one file through its tasks."""

    source: Path
    target: Path
    usual_target: Path
    #: Set once the file has ended, well or badly.
    row: Row | None = None
    chunks_encoded: int = 0
    running_chunks: int = 0
    chunk_count: int = 1
    rounds: int = 0
    #: An outcome that replaces joining the chunks, such as an error. It takes effect once the running chunks have
    #: ended.
    instead: Outcome | None = None

    @property
    def share_done(self) -> float:
        return 1.0 if self.row else 1 - self.running_chunks / self.chunk_count if self.rounds else 0.0

    def end(self, result: FileResult, error: CodecfiltError | None = None) -> None:
        taken = None if self.target == self.usual_target else str(self.usual_target)
        texts = (str(error), error.code) if error else (None, None)
        self.row = Row(str(self.source), str(self.target), taken, result, self.chunks_encoded, *texts)


def run_batch(
    inputs: Sequence[str],
    out_dir: str,
    *,
    workers: Any = None,
    chunk_seconds: Any = None,
    scheduler: str | None = None,
    grain_table: str | None = None,
    report: str | None = None,
    overwrite: bool = False,
    min_saving: Any = None,
    dry_run: bool = False,
    exclude: Sequence[str] = (),
    copy_rest: bool = False,
    progress: Callable[[float, int], None] | None = None,
    control: Control = UNCONTROLLED,
    options: Mapping[str, Any],
) -> BatchResult:
    """Run a batch. `report` is where the caller will write its JSON, which no output may take the place of."""
    started, notices = time.perf_counter(), Notices()
    settings = Settings.of(options)
    seconds = parsing.number(
        parsing.seconds(chunk_seconds or DEFAULT_CHUNK_SECONDS, "--chunk-seconds"), "--chunk-seconds", 0.01
    )
    count = worker_count(workers, scheduler)
    overwrite, dry_run = parsing.flag(overwrite, "overwrite"), parsing.flag(dry_run, "--dry-run")
    copy_rest = parsing.flag(copy_rest, "--copy-rest")
    min_saving = _ARCHIVE_SAVING if min_saving is None and settings.purpose == ARCHIVE else min_saving
    least = None if min_saving is None else parsing.share(min_saving, "--min-saving")
    if grain_table is not None and (not grain_table.startswith(".") or {"/", os.sep} & set(grain_table)):
        raise UsageError(
            f"in a batch --grain-table is added to each output's name; give a suffix such as .tbl, not {grain_table!r}"
        )
    # Without --format each file has a container of its own, and only VP9 takes a CRF beside a bitrate.
    usual = "webm" if settings.crf is not None and settings.bitrate and not settings.codec else "mkv"
    container = checked_request(f"any.{usual}", settings, grain_table is not None).container
    if settings.ladder or container.packager:
        raise UsageError("a batch makes one file of each video; use `codecfilt denoise` for --ladder, HLS and DASH")
    verifies = settings.verifies and can_read_back("", f"{out_dir}/*", container, bool(settings.verify), notices)
    found, folder = find_inputs(inputs, Path(out_dir), settings, exclude, copy_rest, notices), Path(out_dir)
    shaping = _shaping_options(settings, options)
    unnamed = [
        BatchItem(
            source=entry.source.absolute(),
            out_dir=folder.absolute(),
            relative=name,
            options=shaping,
            chunk_seconds=seconds,
            grain_suffix=grain_table,
            overwrite=overwrite,
            min_saving=least,
            keep_time=settings.keeps_time,
            copy_rest=copy_rest,
            verify=verifies,
            is_archive=settings.purpose == ARCHIVE,
            must_replace=settings.purpose == ARCHIVE and settings.strict,
        )
        for entry, name in found.videos
    ]
    _check_paths(unnamed, found, folder, report, settings, overwrite, dry_run)
    holding_videos = {parent for item in unnamed for parent in item.relative.parents}
    folders = [entry for entry in found.folders if copy_rest or entry.relative in holding_videos]
    with contextlib.nullcontext() if dry_run else _locked(folder, folders, notices):
        items = with_names(unnamed, folder, (entry.relative for entry in folders), control)
        tracked = {
            item.relative: _Progress(entry.source, folder / item.relative, folder / usual)
            for item, (entry, usual) in zip(items, found.videos, strict=True)
        }
        for file in (file for file in tracked.values() if file.target != file.usual_target):
            notices.changed(
                "renamed",
                f"{file.source}: {file.usual_target} is another video's name, so its output is {file.target.name}",
            )
        runner: Runner = (
            ClusterRunner(scheduler, settings.threads) if scheduler else LocalRunner(count, settings.threads, notices)
        )
        with contextlib.closing(runner):
            queue, done = deque(Task(PREDICT if dry_run else PREPARE, item, runner.threads) for item in items), 0.0
            for task, outcome in runner.run(queue, control):
                file = tracked[task.item.relative]
                done -= file.share_done
                _advance(file, task, outcome, queue)
                done += file.share_done
                for notice in file.row.result.notices if file.row and file.row.result.status == "done" else ():
                    notices.add(notice)
                if progress:
                    progress(done, len(items))
        rows = [file.row for file in tracked.values() if file.row]
        copier = copies.RestCopier(folder, overwrite, notices, control) if copy_rest and not dry_run else None
        if copier:
            outputs, others = dict[Path, Path](), dict[Path, Path]()
            for (name, file), row in zip(tracked.items(), rows, strict=True):
                (outputs if row.result.has_output else others)[file.source] = name
            before = len(notices.all)
            copier.copy_all(found, outputs, others)
            rows = [replace(row, copy=copier.videos.get(Path(row.source))) for row in rows]
    result = BatchResult(
        rows, time.perf_counter() - started, notices.all, found.left_out, runner.slots if dry_run else None
    )
    if not copier:
        return result
    has_lost = any(notice.lost for notice in notices.all[before:])
    return replace(result, copied=copier.copied, copy_errors=copier.errors, copies_lost_attributes=has_lost)


def _check_paths(
    items: list[BatchItem],
    found: Inputs,
    out_dir: Path,
    report: str | None,
    settings: Settings,
    overwrite: bool,
    dry_run: bool,
) -> None:
    """Refuse to write over an input or the report. Whether an output may be replaced is for its item to say."""
    reads = [settings.profile, *(item.source for item in items), *(entry.source for entry in found.others)]
    written = [
        *(path for item in items for path in item.outputs),
        *(out_dir.absolute() / e.relative for e in found.others),
    ]
    # Each output name is checked once, since files that would share one are renamed later. Names of folders are left
    # out.
    distinct = {files.folded(path): path for path in written}
    for entry in found.folders:
        distinct.pop(files.folded(out_dir.absolute() / entry.relative), None)
    own: list[Any] = [out_dir / state.FOLDER, *distinct.values()]
    if (
        report
        and os.path.abspath(Path(report).parent) == os.path.abspath(out_dir)
        and not (out_dir.exists() or dry_run)
    ):
        own, report = [*own, report], None
    # A batch is resumed by running the same command, so it may replace the report that it wrote before.
    guard.check_paths(reads, [report], overwrite or _is_own_report(report, out_dir), own)


def _is_own_report(path: str | None, out_dir: Path) -> bool:
    """Return whether `path` is the report of a batch into this very folder."""
    if not path or not os.path.isfile(path):
        return False
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError), open(path, "rb") as file:
        # check the start first: the file may be a film, too large to parse
        if file.read(32).split()[:2] == [b"{", b'"files":']:
            file.seek(0)
            report, folder = json.load(file), os.path.abspath(out_dir)
            inside = [Path(os.path.abspath(row["target"])).is_relative_to(folder) for row in report["files"]]
            return {"done", "kept", "failed", "seconds"} <= set(report) and bool(inside) and all(inside)
    return False


def _shaping_options(settings: Settings, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that shape the output, as far as the user gave them, with a profile in place of its path.

    They go into each file's fingerprint. A default must not, or a release that changed it would redo finished files.
    """
    profile = as_profile(settings.profile)
    values = settings.to_dict() | {"profile": profile and profile.to_dict(), "threads": 0}
    values["input_options"] = settings.input_options and dict(settings.input_options)
    del values["keep_time"], values["verify"]
    defaults = Settings().to_dict(), Settings.of({"purpose": settings.purpose}).to_dict()
    return {
        name: value
        for name, value in values.items()
        if given.get(name) is not None and value != {} and any(value != each[name] for each in defaults)
    }


@contextlib.contextmanager
def _locked(out_dir: Path, folders: list[Entry], notices: Notices) -> Iterator[None]:
    """Hold the output folder for this run alone, with its `folders` made and cleared of what a killed run left.

    The system frees the lock when its holder dies, so a killed run never blocks the next.
    """
    copies.make_folders([entry for entry in folders if not entry.relative.name], out_dir, notices)
    lock = filelock.FileLock(out_dir / state.FOLDER / "lock", timeout=0)
    try:
        (out_dir / state.FOLDER).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout as error:
        raise CodecfiltError(
            f"{out_dir}: another batch is writing here; wait for it, or use another --out-dir", code="in_use"
        ) from error
    except OSError as error:
        raise files.write_error(out_dir, error) from error
    try:
        copies.make_folders(folders, out_dir, notices)
        for relative in {Path(), *(entry.relative for entry in folders)}:
            files.remove_abandoned(out_dir / relative, of_any_machine=True)
        yield
    finally:
        lock.release()


def _advance(file: _Progress, task: Task, outcome: Outcome, queue: deque[Task]) -> None:
    """Note an outcome and queue what follows from it. Files under way go first, which keeps scratch small."""
    if task.kind == CHUNK:
        file.running_chunks -= 1
        if outcome == Outcome():
            file.chunks_encoded += 1
        elif file.instead is None:
            file.instead = outcome
            for waiting in [other for other in queue if other.item.relative == task.item.relative]:
                queue.remove(waiting)
                file.running_chunks -= 1
        if file.running_chunks:
            return
        outcome, file.instead = file.instead or Outcome(following=[replace(task, kind=JOIN, chunk=None)]), None
    if outcome.chunk_count:
        file.running_chunks, file.chunk_count, file.rounds = (
            len(outcome.following),
            outcome.chunk_count,
            file.rounds + 1,
        )
        if file.rounds > _MOST_ROUNDS:
            outcome = Outcome(
                error=CodecfiltError(
                    f"{task.item.scratch}: chunks keep turning up damaged; "
                    "check the disk, and that all workers share it",
                    code="cannot_write",
                )
            )
    if outcome.error:
        verdict = outcome.error.verdict if isinstance(outcome.error, NotWhole) else None
        file.end(FileResult(status="failed", verdict=verdict), outcome.error)
    elif outcome.result:
        file.chunks_encoded = 1 if outcome.has_encoded else file.chunks_encoded  # any chunks before were thrown away
        file.end(outcome.result)
    queue.extendleft(reversed(outcome.following))
