"""Writes one output again until it has the size or the score that was asked for."""

import contextlib
import itertools
import logging
from dataclasses import replace

from codecfilt.core import process
from codecfilt.core.settings import Settings
from codecfilt.jobs import passes
from codecfilt.jobs.decisions import Planner
from codecfilt.jobs.feeds import AnalysedOnce, Feed, FilteredOnce
from codecfilt.jobs.one_file import Transcode, TranscodeResult, Written
from codecfilt.measure import trials
from codecfilt.media.video import Extent
from codecfilt.pipeline.shelf import Shelf

_log = logging.getLogger("codecfilt")


class _Missed(Exception):
    """Throws a try at the output away."""


def run(job: Transcode, settings: Settings) -> TranscodeResult:
    """With `settings` that have been decided, but perhaps for the CRF that --vmaf needs."""
    searches, for_table = bool(settings.vmaf) and settings.crf is None, job.grain_table is not None
    if not (searches or settings.two_pass):
        return job.write(settings, Feed(job.target, job.container, for_table))
    planner = Planner(job.source, job.container, settings, job.programme)
    with contextlib.closing(Shelf()) as shelf:
        arguments = job.target, job.container, for_table, shelf, planner.excerpts.count
        if searches:
            return _for_score(job, settings, planner, AnalysedOnce(*arguments))
        return _in_two_passes(job, settings, planner, FilteredOnce(*arguments))


def _in_two_passes(job: Transcode, settings: Settings, planner: Planner, feed: Feed) -> TranscodeResult:
    attempts = itertools.count(1)

    def check(written: Written) -> None:
        assert settings.size and written.bytes is not None
        if factor := passes.correction(job.target, settings.size, written.bytes, written.video_bytes, next(attempts)):
            raise _Missed(factor)

    codec = planner.codec(settings)
    with passes.second_pass(codec, settings, lambda first: _first_pass(job, first, planner, feed)) as final:
        while True:
            try:
                return replace(job.write(final, feed, check if settings.size else None), settings=settings.to_dict())
            except _Missed as missed:
                final = replace(final, bitrate=round(final.bitrate * missed.args[0]))
            process.release_memory()


def _first_pass(job: Transcode, settings: Settings, planner: Planner, feed: Feed) -> float:
    """Returns the bitrate that it reached."""
    extent = Extent()
    with contextlib.ExitStack() as stack:
        video = feed.video(stack.enter_context(job.reader(settings)), settings, stack)
        video = trials.counted(video, extent, lambda: job.report(extent.count, planner.excerpts.count))
        sizes = trials.frame_sizes(video, job.source, job.container, settings, with_grain=True)
    return 8 * sum(sizes) / planner.excerpts.seconds


def _for_score(job: Transcode, settings: Settings, planner: Planner, feed: AnalysedOnce) -> TranscodeResult:
    """Each trial of the whole is the job itself, so that one which hits the score need not be encoded again."""
    search, kept = planner.rough_search(settings), list[TranscodeResult]()

    def attempt(crf: float) -> trials.Trial:
        made: list[trials.Trial] = []

        def check(written: Written) -> None:
            made.append(_as_trial(written, feed, planner))
            _log.info(f"{job.source}: CRF {crf:g} gives VMAF {made[0].vmaf:.1f} on all {written.frames} frames")
            if not search.hits(crf, made[0].vmaf):
                raise _Missed

        with contextlib.suppress(_Missed):
            kept.append(job.write(replace(settings, crf=crf), feed, check))
        process.release_memory()
        return made[0]

    found = search.settle(attempt)
    predicted = planner.prediction_from(found, replace(settings, grain=0))  # the trial's bytes hold the grain
    feed.scored = False
    return replace(kept[0] if kept else job.write(replace(settings, crf=found.crf), feed), predicted=predicted)


def _as_trial(written: Written, feed: Feed, planner: Planner) -> trials.Trial:
    assert feed.judge
    return trials.Trial(
        frames=written.frames,
        read=planner.excerpts.count,
        seconds=planner.excerpts.seconds,
        bytes=written.video_bytes,
        scores=feed.judge.scores(),
        elapsed=written.seconds,
        filtered_share=feed.pipeline.filtered_share,
    )
