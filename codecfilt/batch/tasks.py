"""What a worker does. Each task leaves its work on disk before it returns, and may safely run twice."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from codecfilt.batch import chunks, copies, migration, state
from codecfilt.batch.chunks import NotChunkable
from codecfilt.batch.identity import SourceIdentity
from codecfilt.batch.item import BatchItem
from codecfilt.batch.plans import Chunk, ChunkPlan, is_one_chunk, plan_chunks
from codecfilt.core import memory
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import move_over, write_error
from codecfilt.core.notices import Notices, as_json
from codecfilt.core.scratch import NO_ROOM
from codecfilt.core.settings import Settings
from codecfilt.core.system import available_cores, is_in_use
from codecfilt.encode.file import OutputFile
from codecfilt.encode.job import Job, checked_container
from codecfilt.encode.purposes import archive_rate
from codecfilt.media.input.index import excerpt_bytes
from codecfilt.media.input.programme import probe_programme
from codecfilt.pipeline.stats import FilterStats
from codecfilt.search import size
from codecfilt.search.goals import write_to_goal
from codecfilt.search.planner import FOR_SIZE, Decided, Planner
from codecfilt.verify.asked import compare_output, refuse_unless_whole

PREPARE, CHUNK, JOIN, WHOLE, PREDICT = "prepare", "chunk", "join", "whole", "predict"
# A file is skipped on a prediction only if it would fall short even at this share of the predicted size.
_BENEFIT_OF_DOUBT = 0.96


@dataclass(frozen=True)
class Task:
    kind: str
    item: BatchItem
    #: Threads to use; if negative, the machine's cores are shared among minus that many tasks.
    threads: int
    chunk: Chunk | None = None


@dataclass(frozen=True)
class Outcome:
    """Holds one of: the file's `result`, an `error`, or tasks that must follow. A finished chunk has none of them."""

    result: dict[str, Any] | None = None
    error: CodecfiltError | None = None
    following: list[Task] = field(default_factory=list)
    #: Of the file in all, where `following` are its missing chunks.
    chunk_count: int = 0


def run_task(task: Task) -> Outcome:
    item = task.item
    try:
        threads = task.threads if task.threads > 0 else max(available_cores() // -task.threads, 1)
        if not item.source_identity:  # before any step, so that every task that follows from this one has it
            task = replace(task, item=(item := replace(item, source_identity=SourceIdentity.of(item.source))))
        if task.kind == PREPARE:
            migration.unfinished_file(item.scratch.with_name(item.earlier_fingerprint), item.scratch, item.options)
        with memory.failures_named(item.source):
            if task.kind in (PREPARE, PREDICT) and (result := task.item.recorded_result()):
                if task.kind == PREPARE:
                    task.item.tidy_up()
                    result = _with_late_verdict(task.item, result, threads)
                return Outcome(result | {"chunks_encoded": 0})
            return _STEPS[task.kind](task, _job_of(item, threads))
    except NotChunkable:
        return Outcome(following=[replace(task, kind=WHOLE, chunk=None)])
    except CodecfiltError as error:
        return Outcome(error=error)
    except OSError as error:
        if error.errno in NO_ROOM or is_in_use(item.target):
            return Outcome(error=CodecfiltError(str(write_error(item.target, error)), code="cannot_write"))
        message = f"{error.filename or item.source}: {error.strerror}; check that every worker can reach it"
        return Outcome(error=CodecfiltError(message, code="bad_input"))


def _verdict(item: BatchItem, job: Job, path: Path, frames: int) -> dict[str, Any]:
    found = compare_output(job, str(path), frames)
    if not found.whole:
        item.reject(found.verdict)
    refuse_unless_whole(found)
    return found.verdict


def _with_late_verdict(item: BatchItem, result: dict[str, Any], threads: int) -> dict[str, Any]:
    """A file that was finished without --verify is read back now, and not made again."""
    if not item.verify or result["status"] != "kept" or result.get("verdict"):
        return result
    job = _probed(_job_of(item, threads)).with_settings(**item.read_record()["options"])
    verdict = _verdict(item, job.with_settings(**Planner(job).framing()), item.target, result["frames"])
    item.add_verdict(verdict)
    return result | {"verdict": verdict}


def _job_of(item: BatchItem, threads: int) -> Job:
    settings = Settings.of(item.options | {"threads": threads})
    container = checked_container(str(item.target), settings, grain_table=False)
    job = Job(str(item.source), str(item.target), container, settings, wants_grain_table=bool(item.grain_suffix))
    return _unwarned(job)


def _unwarned(job: Job) -> Job:
    return replace(job, notices=Notices(job.settings.strict, silent=True))


def _probed(job: Job) -> Job:
    return replace(job, programme=probe_programme(job.source, job.settings, "timestamps" not in job.container.keeps))


def _with_rate(job: Job) -> Job:
    """Return the job, probed and with its purpose's rate, as it is before anything has been decided."""
    job = _probed(job)
    return job.with_settings(**archive_rate(job))


def _stored_decisions(item: BatchItem) -> Decided | None:
    recorded = state.read_record(item.scratch / "decided.json")
    return None if recorded is None else Decided(**recorded)


def _decide(item: BatchItem, job: Job, planner: Planner, always_predict: bool) -> Decided:
    decided = _stored_decisions(item) or planner.decide()
    # A short file cannot be predicted for less than it costs to encode it.
    if not decided.predicted and (always_predict or (item.min_saving is not None and not planner.is_whole(FOR_SIZE))):
        return replace(decided, predicted=planner.predict(job.with_settings(**decided.options)))
    return decided


def _sizes(item: BatchItem) -> dict[str, Any]:
    excerpt = excerpt_bytes(str(item.source), Settings.of(item.options))
    return {"source_bytes": item.source.stat().st_size, "excerpt_bytes": excerpt}


def _size_before(item: BatchItem) -> int:
    sizes = _sizes(item)
    return int(sizes["excerpt_bytes"] or sizes["source_bytes"])


def _saving(item: BatchItem, total: float) -> float:
    return 1 - total / _size_before(item)


def _predict(task: Task, job: Job) -> Outcome:
    """Do a dry run, which leaves nothing on disk."""
    item, job = task.item, _with_rate(job)
    predicted = _decide(item, job, Planner(job), always_predict=True).predicted
    assert predicted is not None
    skipped = item.falls_short(_saving(item, predicted["bytes"]))
    found: dict[str, Any] = {"status": "skipped"} if skipped else {"status": "planned", "bytes": predicted["bytes"]}
    found["filtered_share"] = predicted.get("filtered_share")
    return Outcome(found | _sizes(item) | {"predicted": predicted, "chunks_encoded": 0})


def _prepare(task: Task, job: Job) -> Outcome:
    item = task.item
    item.clear_scratch(keep_current=True)
    if ChunkPlan.load(item) is None:
        planner = Planner(job := _with_rate(job))
        if job.settings.vmaf and planner.is_whole() and is_one_chunk(item, planner.excerpts.seconds):
            return _write_whole(item, job)  # it is its own trial
        decided = _decide(item, job, planner, always_predict=False)
        item.make_scratch()
        if decided != Decided():
            state.write_record(item.scratch / "decided.json", vars(decided))
        saving = _saving(item, _BENEFIT_OF_DOUBT * decided.predicted["bytes"]) if decided.predicted else 1
        if item.falls_short(saving):
            return _skip(item, saving, 0)
        plan = plan_chunks(item, _unwarned(job.with_settings(**decided.options)))
        if plan is None:
            return _write_whole(item, job)
        replace(plan, options={"vmaf": job.settings.vmaf} | decided.options | plan.options).save(item)
    return _join(task, job)


def _planned(item: BatchItem, job: Job) -> tuple[Job, ChunkPlan]:
    plan = ChunkPlan.load(item)
    item.check_source(in_full=False)
    if plan is None:
        raise CodecfiltError(f"{item.source}: its scratch files changed during the run; run the command again")
    return replace(job.with_settings(**plan.options), programme=plan.programme), plan


def _chunk(task: Task, job: Job) -> Outcome:
    assert task.chunk is not None
    chunks.encode_chunk(task.item, *_planned(task.item, job), task.chunk)
    return Outcome()


def _join(task: Task, job: Job) -> Outcome:
    """Join the chunks, or ask for those that are missing or damaged."""
    item, (job, plan) = task.item, _planned(task.item, job)

    def write(check_size: Callable[[float, int], None]) -> Outcome:
        found = [(chunk, chunks.receipt_of(item, chunk)) for chunk in plan.chunks]
        if missing := [replace(task, kind=CHUNK, chunk=chunk) for chunk, receipt in found if not receipt]:
            return Outcome(following=missing, chunk_count=len(found))
        stats = chunks.join_chunks(item, job, [receipt for _, receipt in found if receipt])
        total = item.staged.stat().st_size
        if job.settings.size and not job.settings.two_pass:  # it is only a ceiling
            if total > job.settings.size:
                raise NotChunkable("at its usual quality it is too large")
        elif job.settings.size:
            check_size(stats.video_bytes, total)
            size.remark_on_size(job, total, _size_before(item))
        result = {"frames": stats.frames} | as_json(job.notices.all) | stats.filter.to_dict()
        return _publish(item, job, plan.options, result, len(found), 0)

    def rescale(factor: float) -> None:
        nonlocal plan
        (plan := plan.rescaled(factor)).save(item)

    return size.fit_size(job, write, rescale, plan.attempt)


def _write_whole(item: BatchItem, job: Job) -> Outcome:
    item.make_scratch()
    decided = _stored_decisions(item) or Planner(job).decide(in_one_piece=True)
    output = OutputFile(str(item.staged), item.staged_table if item.grain_suffix else None)
    result = write_to_goal(job := job.with_settings(**decided.options), output).to_dict()
    kept = ["frames", "warnings", "notices", *FilterStats().to_dict(), *["predicted"] * bool(result["predicted"])]
    return _publish(item, job, decided.options, {key: result[key] for key in kept}, 1, 1)


def _facts(item: BatchItem) -> dict[str, Any]:
    return _sizes(item) | {"predicted": (_stored_decisions(item) or Decided()).predicted}


def _skip(item: BatchItem, saving: float, encoded: int) -> Outcome:
    item.check_source(in_full=True)
    item.skip(saving, result := _facts(item))
    return Outcome(result | {"status": "skipped", "chunks_encoded": encoded})


def _publish(
    item: BatchItem, job: Job, options: dict[str, Any], found: dict[str, Any], chunk_count: int, encoded: int
) -> Outcome:
    """Check the staged output, and give it its name. `options` are the settings that were decided for it."""
    total = item.staged.stat().st_size
    if item.min_saving is not None and item.falls_short(saving := _saving(item, total)):
        return _skip(item, saving, encoded)
    result = _facts(item) | found | {"bytes": total, "chunks": chunk_count}
    item.check_source(in_full=True)
    if item.verify:
        result["verdict"] = _verdict(item, job, item.staged, result["frames"])
        item.check_source(in_full=True)
    copies.copy_access(item.source, item.staged, item.target, job.notices)
    if item.staged_table.exists():
        move_over(item.staged_table, item.outputs[-1])
    item.publish(result := result | as_json(job.notices.all), options)
    return Outcome(result | {"status": "done", "chunks_encoded": encoded})


_STEPS: dict[str, Callable[[Task, Job], Outcome]] = {
    PREPARE: _prepare,
    CHUNK: _chunk,
    JOIN: _join,
    WHOLE: lambda task, job: _write_whole(task.item, _with_rate(job)),
    PREDICT: _predict,
}
