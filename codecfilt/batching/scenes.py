"""--min-vmaf: each scene is a chunk whose CRF is searched with real encodes."""

import contextlib
import logging
import math
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

from codecfilt.batching import state
from codecfilt.batching.chunks import NotChunkable, Receipt, encoded, join_chunks, log_path, receipt_of
from codecfilt.batching.identity import sha256_of
from codecfilt.batching.plans import Chunk, ChunkPlan, plan_chunks
from codecfilt.core import files, memory, process, scratch, system
from codecfilt.core.control import ENCODE, Control
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.file import OutputFile, TranscodeResult
from codecfilt.encode.job import Job
from codecfilt.encode.stats import Stats
from codecfilt.media.output import packet_log
from codecfilt.plan import stored
from codecfilt.search.floor import search_floor
from codecfilt.search.goals import write_to_goal

_log = logging.getLogger("codecfilt")

# After a cut, this share of the last scene's correction is kept: one camera's scenes err alike, but less than the
# stretches of one take.
_TRUST_ACROSS_CUT = 0.3
# A short encode spends much of its time filling and draining, with cores idle. So up to this many pixels, two scenes
# are searched at once. Beyond, that would take too much memory.
_MOST_PIXELS_SIDE_BY_SIDE = 1920 * 1088
_POLL_SECONDS = 0.1


def encode_group(folder: Path, job: Job, plan: ChunkPlan, group: int) -> Iterator[Receipt]:
    """Yield the receipt of each scene of a group, once it is encoded.

    A search starts from the scene's forecast, corrected by how the group's last scene came out. Groups do not learn
    from each other, so the result does not depend on workers or on a stop.
    """
    correction, trust = 0.0, 1.0
    for chunk in plan.chunks:
        trust = _TRUST_ACROSS_CUT if chunk["follows_cut"] else trust
        if chunk["group"] == group:
            guess = chunk["forecast_crf"] + correction * trust
            yield (receipt := receipt_of(folder, chunk) or _searched(folder, job, plan, chunk, guess))
            correction, trust = receipt.stats.scenes[0]["crf"] - chunk["forecast_crf"], 1.0


def _searched(folder: Path, job: Job, plan: ChunkPlan, chunk: Chunk, guess: float) -> Receipt:
    """Search a scene's CRF with real encodes, and keep the one that is chosen."""
    path, trials, wanted = log_path(folder, chunk), dict[float, tuple[Stats, str, Path]](), job.output.rate.min_vmaf
    start = float(chunk["first_pts"] * job.plan.source.info.time_base)

    def attempt(crf: float) -> float:
        stack.callback((partial := files.partial_name(path)).unlink, missing_ok=True)
        trials[crf] = *encoded(job.with_rate(crf=crf), plan, chunk, partial, cache), partial
        process.release_memory()
        _log.debug(f"{job.source}: from {start:.2f} s, CRF {crf:g} gives VMAF {trials[crf][0].vmaf:.1f}")
        return trials[crf][0].vmaf

    assert wanted
    with FrameCache() as cache, contextlib.ExitStack() as stack:
        stats, headers, kept = trials[crf := search_floor(wanted, job.output.config.encoder, guess, attempt)]
        stats.scenes = [
            {"time": round(start, 3), "seconds": round(stats.duration, 3), "crf": crf, "vmaf": round(stats.vmaf, 2)}
        ]
        receipt = Receipt(chunk, sha256_of(kept), packet_log.reorder_delay(kept), headers, job.notices.all, stats)
        system.replace(kept, path)
    state.write_record(path.with_suffix(".json"), receipt.to_dict())
    return receipt


def _encode_all(folder: Path, job: Job, plan: ChunkPlan) -> None:
    """Encode the groups on other threads, while this one reports progress and watches for a stop."""
    info, stop = job.plan.source.info, threading.Event()
    is_side_by_side = job.settings.thread_count > 1 and info.width * info.height <= _MOST_PIXELS_SIDE_BY_SIDE
    worker_job = replace(job, control=Control(job.control.name, stop))
    groups = [encode_group(folder, worker_job, plan, group) for group in {chunk["group"] for chunk in plan.chunks}]
    done, total = 0, sum(chunk["frames"] for chunk in plan.chunks)
    memory.require()  # for the threads
    with ThreadPoolExecutor(1 + is_side_by_side) as pool:
        try:
            running = {pool.submit(next, group, None): group for group in groups}
            while running:
                job.control.check()
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    group = running.pop(future)
                    if receipt := future.result():
                        running[pool.submit(next, group, None)] = group
                        job.control.report(ENCODE, done := done + receipt.chunk["frames"], total)
        finally:
            stop.set()


def write_by_scenes(job: Job, output: OutputFile) -> TranscodeResult:
    """Write the output of --min-vmaf outside a batch. Its chunks wait in the temporary folder."""
    if plan := plan_chunks(job, math.inf):
        names = job.source, job.output.target
        chunked = job.with_plan(stored.from_json(plan.stored_plan["plan"], job.settings, *names, job.output.container))
        with contextlib.suppress(NotChunkable), scratch.folder() as folder:
            _encode_all(folder, chunked, plan)
            receipts = [receipt_of(folder, chunk) for chunk in plan.chunks]
            return join_chunks(folder, chunked, [receipt for receipt in receipts if receipt], output)
    return write_to_goal(job, output)
