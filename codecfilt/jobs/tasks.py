"""What a worker does. Each task leaves its work on disk before it returns, and may safely run twice."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from codecfilt.core import memory
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import move_over, write_error
from codecfilt.core.notices import Notices
from codecfilt.core.scratch import NO_ROOM
from codecfilt.core.settings import Settings
from codecfilt.core.system import available_cores, is_in_use
from codecfilt.jobs import chunks, goals, passes, state
from codecfilt.jobs.chunks import NotChunkable
from codecfilt.jobs.decisions import Decided, Planner
from codecfilt.jobs.one_file import Transcode, checked_container
from codecfilt.jobs.plans import Chunk, Plan, is_one_chunk, plan_chunks
from codecfilt.jobs.state import Job
from codecfilt.media.input.index import excerpt_bytes
from codecfilt.media.input.programme import Programme, look_through
from codecfilt.media.output.containers import Container

PREPARE, CHUNK, JOIN, WHOLE, PREDICT = "prepare", "chunk", "join", "whole", "predict"
# A file is skipped on a prediction only if it would fall short even at this share of the predicted size.
_BENEFIT_OF_DOUBT = 0.96


@dataclass(frozen=True)
class Task:
    kind: str
    job: Job
    #: Threads to use; if negative, the machine's cores are shared among minus that many tasks.
    threads: int
    chunk: Chunk | None = None


@dataclass(frozen=True)
class Outcome:
    """One of: the file's `result`, an `error`, or tasks that must follow. A finished chunk has none of them."""

    result: dict[str, Any] | None = None
    error: str | None = None
    following: list[Task] = field(default_factory=list)
    #: Of the file in all, where `following` are its missing chunks.
    chunk_count: int = 0


def run_task(task: Task) -> Outcome:
    job = task.job
    try:
        threads = task.threads if task.threads > 0 else max(available_cores() // -task.threads, 1)
        if not job.fingerprint:  # before any step, so that every task that follows from this one has it
            task = replace(task, job=replace(job, fingerprint=job.current_fingerprint()))
        with memory.failures_named(job.source):
            return _STEPS[task.kind](task, Settings.of(job.options | {"threads": threads}))
    except NotChunkable:
        return Outcome(following=[replace(task, kind=WHOLE, chunk=None)])
    except CodecfiltError as error:
        return Outcome(error=str(error))
    except OSError as error:
        if error.errno in NO_ROOM or is_in_use(job.target):
            return Outcome(error=str(write_error(job.target, error)))
        return Outcome(error=f"{error.filename or job.source}: {error.strerror}; check that every worker can reach it")


def _container(job: Job, settings: Settings) -> Container:
    return checked_container(str(job.target), settings, grain_table=False)


def _programme(job: Job, settings: Settings) -> Programme:
    return look_through(str(job.source), settings, needs_rate="timestamps" not in _container(job, settings).keeps)


def _stored_decisions(job: Job) -> Decided | None:
    recorded = state.read_record(job.scratch / "decided.json")
    return None if recorded is None else Decided(**recorded)


def _decide(job: Job, programme: Programme, settings: Settings, always_predict: bool) -> Decided:
    planner = Planner(str(job.source), _container(job, settings), settings, programme)
    decided = _stored_decisions(job) or planner.decide()
    if decided.predicted is None and (always_predict or (job.min_saving is not None and not planner.is_short)):
        return replace(decided, predicted=planner.predict(decided.applied_to(settings)))
    return decided


def _sizes(job: Job) -> dict[str, Any]:
    excerpt = excerpt_bytes(str(job.source), Settings.of(job.options))
    return {"source_bytes": job.source.stat().st_size, "excerpt_bytes": excerpt}


def _size_before(job: Job) -> int:
    sizes = _sizes(job)
    return int(sizes["excerpt_bytes"] or sizes["source_bytes"])


def _saving(job: Job, size: float) -> float:
    return 1 - size / _size_before(job)


def _predict(task: Task, settings: Settings) -> Outcome:
    """For a dry run, which leaves nothing on disk."""
    job = task.job
    if result := job.recorded_result():
        return Outcome(result | {"chunks_encoded": 0})
    predicted = _decide(job, _programme(job, settings), settings, always_predict=True).predicted
    assert predicted is not None
    skipped = job.falls_short(_saving(job, predicted["bytes"]))
    found: dict[str, Any] = {"status": "skipped"} if skipped else {"status": "planned", "bytes": predicted["bytes"]}
    found["filtered_share"] = predicted.get("filtered_share")
    return Outcome(found | _sizes(job) | {"predicted": predicted, "chunks_encoded": 0})


def _prepare(task: Task, settings: Settings) -> Outcome:
    job = task.job
    if result := job.recorded_result():
        job.tidy_up()
        return Outcome(result | {"chunks_encoded": 0})
    job.clear_scratch(keep_current=True)
    if Plan.load(job) is None:
        programme = _programme(job, settings)
        if _searches_by_itself(job, programme, settings):
            return _whole(task, settings, programme)
        decided = _decide(job, programme, settings, always_predict=False)
        job.scratch.mkdir(parents=True, exist_ok=True)
        if decided != Decided():
            state.write_record(job.scratch / "decided.json", vars(decided), version=3)
        if decided.predicted and job.falls_short(
            saving := _saving(job, _BENEFIT_OF_DOUBT * decided.predicted["bytes"])
        ):
            return _skip(job, saving, 0)
        plan = plan_chunks(job, _container(job, settings), programme, decided.applied_to(settings))
        if plan is None:
            return _whole(task, settings, programme)
        replace(plan, options=decided.options | plan.options).save(job)
    return _join(task, settings)


def _searches_by_itself(job: Job, programme: Programme, settings: Settings) -> bool:
    """A file too short for chunks is its own trial for --vmaf."""
    planner = Planner(str(job.source), _container(job, settings), settings, programme)
    return bool(settings.vmaf) and planner.is_scored_whole and is_one_chunk(job, planner.excerpts.seconds)


def _planned(job: Job, settings: Settings) -> tuple[Plan, Settings]:
    plan = Plan.load(job)
    if plan is None or job.current_fingerprint() != job.fingerprint:
        raise CodecfiltError(f"{job.source}: it or its scratch files changed during the run; run the command again")
    return plan, replace(settings, **plan.options)


def _chunk(task: Task, settings: Settings) -> Outcome:
    assert task.chunk is not None
    plan, settings = _planned(task.job, settings)
    chunks.encode_chunk(task.job, plan, task.chunk, settings)
    return Outcome()


def _join(task: Task, asked: Settings) -> Outcome:
    """Or ask for the chunks that are missing or damaged."""
    job = task.job
    plan, settings = _planned(job, asked)
    receipts = [receipt for chunk in plan.chunks if (receipt := chunks.receipt_of(job, chunk))]
    if len(receipts) < len(plan.chunks):
        done = {receipt["chunk"]["number"] for receipt in receipts}
        missing = [replace(task, kind=CHUNK, chunk=chunk) for chunk in plan.chunks if chunk["number"] not in done]
        return Outcome(following=missing, chunk_count=len(plan.chunks))
    found = chunks.join_chunks(job, plan, receipts, settings)
    if settings.size:
        total, video = job.staged.stat().st_size, sum(receipt["bytes"] for receipt in receipts)
        if factor := passes.correction(str(job.target), settings.size, total, video, plan.attempt):
            plan.rescaled(factor).save(job)
            return _join(task, asked)
        found["warnings"] += passes.remarks(str(job.target), settings.size, total, _size_before(job))
    return _publish(job, found, len(plan.chunks), 0)


def _whole(task: Task, settings: Settings, programme: Programme | None = None) -> Outcome:
    job, notices = task.job, Notices(settings.strict, silent=True)
    job.scratch.mkdir(parents=True, exist_ok=True)
    programme = programme or _programme(job, settings)
    container = _container(job, settings)
    decided = _stored_decisions(job) or Planner(str(job.source), container, settings, programme).decide(
        in_one_piece=True
    )
    transcode = Transcode(
        source=str(job.source),
        target=str(job.target),
        container=container,
        programme=programme,
        notices=notices,
        grain_table=job.staged_table if job.grain_suffix else None,
        store_as=str(job.staged),
    )
    result = goals.run(transcode, decided.applied_to(settings)).to_dict()
    found = {key: result[key] for key in ("frames", "noise", "warnings", "tuned_for", "filtered_share", "repaired")}
    found |= {"predicted": result["predicted"]} if result["predicted"] else {}
    return _publish(job, found, 1, 1)


def _facts(job: Job) -> dict[str, Any]:
    return _sizes(job) | {"predicted": (_stored_decisions(job) or Decided()).predicted}


def _skip(job: Job, saving: float, encoded: int) -> Outcome:
    job.skip(saving, result := _facts(job))
    return Outcome(result | {"status": "skipped", "chunks_encoded": encoded})


def _publish(job: Job, found: dict[str, Any], count: int, encoded: int) -> Outcome:
    size = job.staged.stat().st_size
    if job.min_saving is not None and job.falls_short(saving := _saving(job, size)):
        return _skip(job, saving, encoded)
    result = _facts(job) | found | {"bytes": size, "chunks": count}
    if job.staged_table.exists():
        job.target.parent.mkdir(parents=True, exist_ok=True)
        move_over(job.staged_table, job.outputs[-1])
    job.publish(result)
    return Outcome(result | {"status": "done", "chunks_encoded": encoded})


_STEPS: dict[str, Callable[[Task, Settings], Outcome]] = {
    PREPARE: _prepare,
    CHUNK: _chunk,
    JOIN: _join,
    WHOLE: _whole,
    PREDICT: _predict,
}
