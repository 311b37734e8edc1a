"""What a worker does. Each task leaves its work on disk before it returns, and may safely run twice."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from codecfilt.batching import chunks, copies, migration, scenes, state, stored_plans
from codecfilt.batching.chunks import NotChunkable
from codecfilt.batching.identity import SourceIdentity
from codecfilt.batching.item import BatchItem
from codecfilt.batching.plans import Chunk, ChunkPlan, is_one_chunk, plan_chunks
from codecfilt.batching.rows import FileResult
from codecfilt.batching.runners import threads_of_task
from codecfilt.core import memory
from codecfilt.core.errors import CodecfiltError, Lost
from codecfilt.core.files import move_over, write_error
from codecfilt.core.notices import STRICT_REMARK, Notices
from codecfilt.core.scratch import NO_ROOM
from codecfilt.core.system import is_in_use
from codecfilt.encode.file import OutputFile, TranscodeResult
from codecfilt.encode.job import Job
from codecfilt.encode.losses import warn_of_foreseen_losses
from codecfilt.media.input.index import excerpt_bytes
from codecfilt.search import size
from codecfilt.search.goals import write_to_goal
from codecfilt.search.planner import FOR_SIZE, Decided, Planner
from codecfilt.verify.asked import compare_output, refuse_unless_whole
from codecfilt.verify.comparison import CLOSELY, QUICKLY

PREPARE, CHUNK, JOIN, UNCHUNKED, PREDICT = "prepare", "chunk", "join", "unchunked", "predict"
# A file is skipped on a prediction only if it would fall short even at this share of the predicted size.
_BENEFIT_OF_DOUBT = 0.96
_BENEFIT_OF_DOUBT_BY_SCENE = 0.75  # the same with --min-vmaf, whose prediction takes one CRF for all scenes


@dataclass(frozen=True)
class Task:
    kind: str
    item: BatchItem
    #: Threads to use; if negative, the worker's cores are shared among minus that many tasks.
    threads: int
    chunk: Chunk | None = None

    def job(self, record: dict[str, Any] | None = None) -> Job:
        """Return the item's job, with the plan in `record` or else with a new one."""
        return stored_plans.job_of(self.item, threads_of_task(self.threads), record)

    def run(self) -> "Outcome":
        return run_task(self)

    def failed(self, why: str) -> "Outcome":
        return Outcome(error=CodecfiltError(f"{self.item.source}: {why}", code="worker_failed"))


@dataclass(frozen=True)
class Outcome:
    """Holds one of: the file's `result`, an `error`, or tasks that must follow. A finished chunk has none of them."""

    result: FileResult | None = None
    error: CodecfiltError | None = None
    following: list[Task] = field(default_factory=list)
    #: When `following` lists a file's missing chunks, this is the count of all its chunks.
    chunk_count: int = 0
    #: With a `result`: True if this task encoded the file, in one piece.
    has_encoded: bool = False


def run_task(task: Task) -> Outcome:
    item = task.item
    try:
        if not item.source_identity:  # before any step, so that every task that follows from this one has it
            task = replace(task, item=(item := replace(item, source_identity=SourceIdentity.of(item.source))))
        if task.kind == PREPARE:
            migration.unfinished_file(item.scratch.with_name(item.earlier_fingerprint), item.scratch, item.options)
        with memory.explained_failures(item.source):
            if task.kind in (PREPARE, PREDICT) and (result := item.recorded_result()):
                if task.kind == PREPARE:
                    item.tidy_up()
                    result = _with_late_verdict(task, result)
                return Outcome(result)
            return _STEPS[task.kind](task)
    except NotChunkable:
        return Outcome(following=[replace(task, kind=UNCHUNKED, chunk=None)])
    except CodecfiltError as error:
        return _skip_for_loss(task, error) if isinstance(error, Lost) and item.must_replace else Outcome(error=error)
    except OSError as error:
        if error.errno in NO_ROOM or is_in_use(item.target):
            return Outcome(error=CodecfiltError(str(write_error(item.target, error)), code="cannot_write"))
        message = f"{error.filename or item.source}: {error.strerror}; check that every worker can reach it"
        return Outcome(error=CodecfiltError(message, code="bad_input"))


def _skip_for_loss(task: Task, error: Lost) -> Outcome:
    item = task.item
    why = str(error).removesuffix(STRICT_REMARK).removeprefix(f"{item.target}: ").removeprefix(f"{item.source}: ")
    result = FileResult(status="skipped", source_bytes=item.source.stat().st_size, why=why)
    if task.kind != PREDICT:
        item.skip(None, result)
    return Outcome(result)


def _settled_ahead(item: BatchItem, job: Job) -> Outcome | None:
    """Skip what an archive can tell without encoding: a file of our own, or one that would lose something."""
    if item.is_archive and job.plan.source.is_ours:
        return Outcome(
            FileResult(status="skipped", source_bytes=item.source.stat().st_size, why="codecfilt has made it")
        )
    if item.must_replace:
        warn_of_foreseen_losses(replace(job, notices=Notices(strict=True, silent=True)))
    return None


def _verdict(item: BatchItem, job: Job, path: Path, frames: int | None, is_new: bool = False) -> dict[str, Any]:
    """Raise unless the result is whole. For a new result in a strict archive, the caller decides."""
    found = compare_output(job, job.output, str(path), frames, CLOSELY if item.is_archive else QUICKLY)
    if is_new and item.must_replace:
        return found.verdict
    if not found.whole:
        item.reject(found.verdict)
    refuse_unless_whole(found)
    return found.verdict


def _with_late_verdict(task: Task, result: FileResult) -> FileResult:
    """Read back a file that was finished without --verify, or with the weaker verdict of release 0.4."""
    item = task.item
    if not item.verify or result.status != "kept" or "can_replace_source" in (result.verdict or {}):
        return result
    (job := task.job(item.read_record())).notices.all.extend(result.notices)
    item.add_verdict(verdict := _verdict(item, job, item.target, result.frames))
    return replace(result, verdict=verdict)


def _stored_decisions(item: BatchItem) -> dict[str, Any] | None:
    return state.read_record(item.scratch / "decided.json")


def _decide(
    item: BatchItem, job: Job, stored: dict[str, Any] | None, planner: Planner, always_predict: bool
) -> Decided:
    """Return the decided plan and its prediction. If they were `stored` by an earlier run, no trial is repeated."""
    decided = Decided(job.plan, stored["predicted"]) if stored else planner.decide()
    # For a short file, a prediction would cost as much as the encode itself.
    may_skip = item.min_saving is not None and not planner.takes_every_frame(FOR_SIZE)
    if not decided.predicted and (always_predict or may_skip):
        return replace(decided, predicted=planner.predict(job.with_plan(decided.plan)))
    return decided


def _without_output(item: BatchItem, job: Job) -> FileResult:
    """Return what is known of a file before it is encoded."""
    return FileResult(
        status="skipped",
        source_bytes=item.source.stat().st_size,
        excerpt_bytes=excerpt_bytes(job.source, job.settings),
        predicted=(_stored_decisions(item) or {}).get("predicted"),
    )


def _saving(known: FileResult, total_bytes: float) -> float:
    return 1 - total_bytes / (known.excerpt_bytes or known.source_bytes or 1)


def _predict(task: Task) -> Outcome:
    """Do a dry run, which leaves nothing on disk."""
    item, job = task.item, task.job(stored := _stored_decisions(task.item))
    if outcome := _settled_ahead(item, job):
        return outcome
    predicted = _decide(item, job, stored, Planner(job), always_predict=True).predicted
    assert predicted is not None
    known = replace(
        _without_output(item, job), predicted=predicted, filter={"filtered_share": predicted.get("filtered_share")}
    )
    if item.falls_short(saving := _saving(known, predicted["bytes"])):
        return Outcome(replace(known, why=_too_little(saving)))
    return Outcome(replace(known, status="planned", bytes=predicted["bytes"]))


def _prepare(task: Task) -> Outcome:
    item = task.item
    item.clear_scratch(keep_current=True)
    if ChunkPlan.load(item) is None:
        planner = Planner(job := task.job(stored := _stored_decisions(item)))
        if outcome := _settled_ahead(item, job):
            return outcome
        searches = job.output.rate.vmaf and not stored
        if searches and planner.takes_every_frame() and is_one_chunk(item.chunk_seconds, planner.excerpts.seconds):
            return _write_unchunked(item, job)  # a trial would encode all of it, so the encode serves as the trial
        decided = _decide(item, job, stored, planner, always_predict=False)
        item.make_scratch()
        state.write_record(
            item.scratch / "decided.json", stored_plans.record_of(decided.plan) | {"predicted": decided.predicted}
        )
        job = job.with_plan(decided.plan)
        if decided.predicted:
            known = _without_output(item, job)
            doubt = _BENEFIT_OF_DOUBT_BY_SCENE if job.output.rate.min_vmaf else _BENEFIT_OF_DOUBT
            if item.falls_short(saving := _saving(known, doubt * decided.predicted["bytes"])):
                return _skip(item, saving, known, has_encoded=False)
        plan = plan_chunks(replace(job, notices=Notices(job.settings.strict, silent=True)), item.chunk_seconds)
        if plan is None:
            return _write_unchunked(item, job)
        plan.save(item)
    return _join(task)


def _chunk_plan(item: BatchItem) -> ChunkPlan:
    plan = ChunkPlan.load(item)
    item.check_source(in_full=False)
    if plan is None:
        raise CodecfiltError(f"{item.source}: its scratch files changed during the run; run the command again")
    return plan


def _chunk(task: Task) -> Outcome:
    assert task.chunk is not None
    plan = _chunk_plan(task.item)
    folder, job = task.item.scratch, task.job(plan.stored_plan)
    if "group" in task.chunk:
        list(scenes.encode_group(folder, job, plan, task.chunk["group"]))
    else:
        chunks.encode_chunk(folder, job, plan, task.chunk)
    return Outcome()


def _join(task: Task) -> Outcome:
    """Join the chunks, or ask for those that are missing or damaged."""
    item, plan = task.item, _chunk_plan(task.item)
    job = task.job(plan.stored_plan)

    def write(check_size: Callable[[float, int], None]) -> Outcome:
        found = [(chunk, chunks.receipt_of(item.scratch, chunk)) for chunk in plan.chunks]
        # One task encodes all scenes of a group.
        if missing := {chunk.get("group", chunk["number"]): chunk for chunk, receipt in found if not receipt}:
            count = len({chunk.get("group", chunk["number"]) for chunk in plan.chunks})
            return Outcome(
                following=[replace(task, kind=CHUNK, chunk=each) for each in missing.values()], chunk_count=count
            )
        result = chunks.join_chunks(item.scratch, job, [receipt for _, receipt in found if receipt], _staged(item))
        known, total, rate = _without_output(item, job), item.staged.stat().st_size, job.output.rate
        if rate.size and not rate.two_pass:  # the size is only a ceiling
            if total > rate.size:
                raise NotChunkable("at its usual quality it is too large")
        elif rate.size:
            check_size(result.video_bytes, total)
            size.remark_on_size(job, total, known.excerpt_bytes or known.source_bytes)
        return _publish(item, job, plan.stored_plan, _made(known, result, len(found)), has_encoded=False)

    def rescale(factor: float) -> None:
        nonlocal plan
        (plan := plan.rescaled(factor)).save(item)

    return size.fit_size(job, write, rescale, plan.attempt)


def _staged(item: BatchItem) -> OutputFile:
    return OutputFile(str(item.staged), item.staged_table if item.grain_suffix else None)


def _made(known: FileResult, result: TranscodeResult, chunk_count: int) -> FileResult:
    found = FileResult.from_dict(result.to_dict(), "done")
    predicted = found.predicted or known.predicted
    return replace(
        known,
        frames=found.frames,
        chunks=chunk_count,
        filter=found.filter,
        predicted=predicted,
        scenes=found.scenes or None,
    )


def _write_unchunked(item: BatchItem, job: Job) -> Outcome:
    """Encode the file in one piece. Its plan has been decided, but perhaps for the CRF of --vmaf."""
    item.make_scratch()
    result = write_to_goal(job, _staged(item))
    made = _made(_without_output(item, job), result, 1)
    return _publish(item, job, stored_plans.record_of(job.plan), made, has_encoded=True)


def _too_little(saving: float) -> str:
    return f"it would {'shrink by only' if saving > 0 else 'grow by'} {abs(saving):.0%}"


def _skip(item: BatchItem, saving: float | None, known: FileResult, has_encoded: bool) -> Outcome:
    item.check_source(in_full=True)
    item.skip(saving, known := known if saving is None else replace(known, why=_too_little(saving)))
    return Outcome(known, has_encoded=has_encoded)


def _publish(item: BatchItem, job: Job, stored_plan: dict[str, Any], made: FileResult, has_encoded: bool) -> Outcome:
    """Check the staged output, and give it its name."""
    made = replace(made, status="done", bytes=(total := item.staged.stat().st_size))
    if item.falls_short(saving := _saving(made, total)):
        return _skip(item, saving, _without_output(item, job), has_encoded)
    item.check_source(in_full=True)
    if item.verify:
        made = replace(made, verdict=(verdict := _verdict(item, job, item.staged, made.frames, is_new=True)))
        if item.must_replace and verdict["reasons"]:
            known = replace(_without_output(item, job), verdict=verdict, why=verdict["reasons"][0]["message"])
            return _skip(item, None, known, has_encoded)
        item.check_source(in_full=True)
    copies.copy_access(item.source, item.staged, item.target, job.notices)
    if item.staged_table.exists():
        move_over(item.staged_table, item.outputs[-1])
    item.publish(made := replace(made, notices=tuple(job.notices.all)), stored_plan)
    return Outcome(made, has_encoded=has_encoded)


_STEPS: dict[str, Callable[[Task], Outcome]] = {
    PREPARE: _prepare,
    CHUNK: _chunk,
    JOIN: _join,
    UNCHUNKED: lambda task: _write_unchunked(task.item, task.job(_stored_decisions(task.item))),
    PREDICT: _predict,
}
