"""Writing one output again and again, until it has the size or the score that was asked for."""

import contextlib
import functools
import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from codecfilt.core import process
from codecfilt.core.control import FIRST_PASS, SEARCH
from codecfilt.core.notices import as_json
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.file import OutputFile, TranscodeResult
from codecfilt.encode.job import Job
from codecfilt.encode.passes import final_pass
from codecfilt.encode.ranges import EntireInput
from codecfilt.encode.run import encode_range
from codecfilt.encode.sinks import Sink
from codecfilt.encode.stats import Stats
from codecfilt.encode.vmaf import VmafSink
from codecfilt.search import size
from codecfilt.search.floor import search_floor
from codecfilt.search.planner import Planner

_log = logging.getLogger("codecfilt")


_STRETCH_SECONDS = 4  # a file that cannot be cut is scored in stretches of about a usual scene's length


class _ScoreMissed(Exception):
    """Discards an attempt at the output whose score missed the goal."""


class _TooLarge(Exception):
    """Discards an attempt at the output that exceeds --size."""


def _refuse_over(ceiling: int, stats: Stats, total: int) -> None:
    if total > ceiling:
        raise _TooLarge


def write_to_goal(job: Job, output: OutputFile) -> TranscodeResult:
    """Write the output of a job that reads a file. Its plan is decided, except perhaps for the CRF of --vmaf."""
    rate = job.output.rate
    if rate.size and not rate.two_pass:  # the size is only a ceiling
        with contextlib.suppress(_TooLarge):
            return output.write(job, functools.partial(_refuse_over, rate.size))
        process.release_memory()
        job = job.with_plan(Planner(job).to_fill_size())
    if rate.min_vmaf and rate.crf is None:
        return _for_floor(job, output)
    searches = rate.vmaf and rate.crf is None
    if not (searches or job.output.rate.two_pass):
        return output.write(job)
    with FrameCache() as cache:
        return (_for_score if searches else _in_two_passes)(job, output, Planner(job), cache)


def _in_two_passes(job: Job, output: OutputFile, planner: Planner, cache: FrameCache) -> TranscodeResult:
    excerpts, totals, final = planner.excerpts, [], job

    def first_pass(first: Job) -> float:
        def report(done: int) -> None:
            job.control.report(FIRST_PASS, done, excerpts.count)

        with first.reader(all_streams=True) as reader:
            stats = encode_range(first, EntireInput(excerpts.all, reader), [Sink()], cache, report)
        return 8 * stats.video_bytes / excerpts.seconds

    def write(check_size: Callable[[float, int], None]) -> TranscodeResult:
        def check(stats: Stats, total: int) -> None:
            totals.append(total)
            check_size(stats.video_bytes, total)

        return output.write(final, check if job.output.rate.size else None, cache, excerpts.count)

    def rescale(factor: float) -> None:
        nonlocal final
        final = final.with_rate(bitrate=round((final.output.rate.bitrate or 0) * factor))

    with final_pass(job, first_pass) as second:
        final = second
        result = size.fit_size(job, write, rescale)
    if totals:
        size.remark_on_size(job, totals[-1], result.excerpt_bytes or result.source_bytes)
    return replace(result, settings=job.plan.settings_used(job.output), **as_json(job.notices.all))


def _for_score(job: Job, output: OutputFile, planner: Planner, cache: FrameCache) -> TranscodeResult:
    """Search --vmaf with full encodes. Each trial writes the real output, so the one that hits is simply kept."""
    search, excerpts, kept = planner.rough_search(), planner.excerpts, list[TranscodeResult]()

    def attempt(crf: float) -> Stats:
        made: list[Stats] = []

        def check(stats: Stats, total: int) -> None:
            made.append(replace(stats, scores=scorer.scores, duration=excerpts.seconds))
            _log.info(f"{job.source}: CRF {crf:g} gives VMAF {made[0].vmaf:.1f} on all {stats.frames} frames")
            if not search.hits(crf, made[0].vmaf):
                raise _ScoreMissed

        process.release_memory()
        with contextlib.suppress(_ScoreMissed), VmafSink(excerpts.all, job.plan, cache) as scorer:
            kept.append(output.write(job.with_rate(crf=crf), check, cache, excerpts.count, [scorer]))
        return made[0]

    found = search.settle(attempt)
    predicted = planner.prediction_from(found, lacks_grain=False)
    process.release_memory()
    result = kept[0] if kept else output.write(job.with_rate(crf=found.crf), None, cache, excerpts.count)
    return replace(result, predicted=predicted)


def _for_floor(job: Job, output: OutputFile) -> TranscodeResult:
    """Search --min-vmaf for a file that cannot be cut into scenes: one CRF, at which its worst stretch reaches it."""
    planner, wanted, scores = Planner(job), job.output.rate.min_vmaf, dict[float, float]()
    excerpts = planner.excerpts
    assert wanted
    if excerpts.seconds > _STRETCH_SECONDS:
        job.notices.changed("one_crf", f"{job.source}: it cannot be cut into scenes, so all get the CRF of the hardest")

    def attempt(crf: float) -> float:
        with job.quiet().reader() as reader, VmafSink(excerpts.all, job.plan, cache) as scorer:
            trial = job.quiet().with_rate(crf=crf)
            encode_range(trial, EntireInput(excerpts.all, reader), [Sink(), scorer], cache, report)
        stretches = np.array_split(
            scorer.scores, min(math.ceil(excerpts.seconds / _STRETCH_SECONDS), len(scorer.scores))
        )
        scores[crf] = float(min(each.mean() for each in stretches))
        process.release_memory()
        return scores[crf]

    def report(done: int) -> None:
        job.control.report(SEARCH, done, excerpts.count)

    with FrameCache() as cache:
        crf = search_floor(wanted, job.output.config.encoder, planner.rough_search().crf, attempt)
        result = output.write(job.with_rate(crf=crf), None, cache, excerpts.count)
    return replace(
        result, scenes=[{"time": 0, "seconds": round(excerpts.seconds, 3), "crf": crf, "vmaf": round(scores[crf], 2)}]
    )
