"""What a worker does. Each task leaves its work on disk before it returns, and may safely run twice."""

import errno
from dataclasses import dataclass, field, replace
from typing import Any

from codecfilt.errors import CodecfiltError
from codecfilt.files import write_error
from codecfilt.jobs import chunks
from codecfilt.jobs.chunks import Chunk, NotChunkable, Plan
from codecfilt.jobs.state import Job
from codecfilt.noise.storage import from_dict
from codecfilt.notices import Notices
from codecfilt.process import available_cores
from codecfilt.settings import Settings
from codecfilt.transcoding import run_transcode, write_grain_table

PREPARE, CHUNK, JOIN, WHOLE = "prepare", "chunk", "join", "whole"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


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
        return _STEPS[task.kind](task, Settings.of(job.options | {"threads": threads}))
    except NotChunkable:
        return Outcome(following=[replace(task, kind=WHOLE, chunk=None)])
    except CodecfiltError as error:
        return Outcome(error=str(error))
    except OSError as error:
        if error.errno in _NO_ROOM:
            return Outcome(error=str(write_error(job.target, error)))
        return Outcome(error=f"{error.filename or job.source}: {error.strerror}; check that every worker can reach it")


def _prepare(task: Task, settings: Settings) -> Outcome:
    job = replace(task.job, fingerprint=task.job.current_fingerprint())
    task = replace(task, job=job)
    if result := job.finished_result():
        return Outcome({"tuned_for": "none"} | result | {"status": "kept", "chunks_encoded": 0})
    job.clear_scratch(keep_current=True)
    plan = Plan.load(job)
    if plan is None:
        plan = chunks.plan_chunks(job, settings)
        if plan is None:
            return _whole(task, settings)
        plan.save(job)
    return _join(task, settings)


def _planned(job: Job, settings: Settings) -> tuple[Plan, Settings]:
    plan = Plan.load(job)
    if plan is None or job.current_fingerprint() != job.fingerprint:
        raise CodecfiltError(f"{job.source}: it or its scratch files changed during the run; run the command again")
    return plan, Settings.of(job.options | plan.options | {"threads": settings.threads})


def _chunk(task: Task, settings: Settings) -> Outcome:
    assert task.chunk is not None
    plan, settings = _planned(task.job, settings)
    chunks.encode_chunk(task.job, task.chunk, plan.programme, settings)
    return Outcome()


def _join(task: Task, settings: Settings) -> Outcome:
    """Or ask for the chunks that are missing or damaged."""
    plan, settings = _planned(task.job, settings)
    receipts = [chunks.receipt_of(task.job, chunk) for chunk in plan.chunks]
    missing = [
        replace(task, kind=CHUNK, chunk=chunk)
        for chunk, receipt in zip(plan.chunks, receipts, strict=True)
        if not receipt
    ]
    if missing:
        return Outcome(following=missing, chunk_count=len(plan.chunks))
    found = chunks.join_chunks(task.job, plan, list(filter(None, receipts)), settings)
    return _publish(task.job, found, len(plan.chunks), 0, settings)


def _whole(task: Task, settings: Settings) -> Outcome:
    job = task.job
    job.scratch.mkdir(parents=True, exist_ok=True)
    try:
        notices = Notices(settings.strict, silent=True)
        result = run_transcode(str(job.source), str(job.target), settings, notices, store_as=str(job.staged)).to_dict()
    except CodecfiltError:
        job.clear_scratch()
        raise
    return _publish(job, {key: result[key] for key in ("frames", "noise", "warnings", "tuned_for")}, 1, 1, settings)


def _publish(job: Job, found: dict[str, Any], count: int, encoded: int, settings: Settings) -> Outcome:
    result = found | {"source_bytes": job.source.stat().st_size, "bytes": job.staged.stat().st_size, "chunks": count}
    if job.grain_suffix and found["noise"]:
        job.target.parent.mkdir(parents=True, exist_ok=True)
        write_grain_table(f"{job.target}{job.grain_suffix}", from_dict(found["noise"], str(job.source)), settings)
    job.publish(result)
    return Outcome(result | {"status": "done", "chunks_encoded": encoded})


_STEPS = {PREPARE: _prepare, CHUNK: _chunk, JOIN: _join, WHOLE: _whole}
