"""Trial encodes of excerpts of a job's input: what a CRF would cost, and what it would give."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from codecfilt.core import process
from codecfilt.core.control import SEARCH
from codecfilt.core.settings import LIVE
from codecfilt.core.target import Target
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.job import Job
from codecfilt.encode.opening import Opening
from codecfilt.encode.ranges import Excerpt, Span
from codecfilt.encode.run import encode_range
from codecfilt.encode.sinks import SizeCounter
from codecfilt.encode.stats import Stats
from codecfilt.encode.vmaf import VmafSink
from codecfilt.media.output.encoder_config import Rate
from codecfilt.media.video import Video
from codecfilt.plan.chains import prepared
from codecfilt.plan.plan import Plan
from codecfilt.search.excerpts import Excerpts, Sampling
from codecfilt.stages.registry import tunable

# Excerpts for finding the CRF that a bitrate amounts to. The tuning needs it only roughly, so they are few.
FOR_TUNING = Sampling(5, 24, 0.15, fewest=2)
_TUNING_ROUNDS = 3  # size follows the CRF so evenly that more would change nothing
_RATE_OPTIONS = ("maxrate", "bufsize", "crf")
# The search for that CRF ends within this factor of the bitrate, over which the tuning changes little.
_NEAR_ENOUGH = 1.5


def try_spans(
    job: Job, excerpts: Excerpts, spans: Sequence[Span], cache: FrameCache | None = None, score: bool = False
) -> Stats:
    """Encode these spans as the job would, and return their statistics.

    Their duration is their share of the input's frames times its length, so that a recorder's pauses do not skew the
    bitrate.
    """
    is_everything, cached = list(spans) == [excerpts.all], {span for span in spans if cache and cache.get(span)}
    missing, lengths = [span for span in spans if span not in cached], []

    def ranges(videos: Iterator[Video]) -> Iterator[Excerpt]:
        for span in spans:
            if (video := None if span in cached else next(videos, None)) or span in cached:
                lengths.append(span.length)
                yield Excerpt(span, video)

    with contextlib.closing(excerpts.everything() if is_everything else excerpts.read(missing)) as videos:
        rest = job.with_plan(job.plan.after_chains()) if excerpts.chained and not is_everything else job
        stats = _encoded(rest, ranges(videos), sum(span.length for span in spans), is_everything, cache, score)
    if not stats.frames and not is_everything:  # no frame decodes there
        return try_spans(job, excerpts, [excerpts.all], cache, score)
    return replace(stats, duration=excerpts.seconds * (1 if is_everything else sum(lengths) / excerpts.count))


def _encoded(
    job: Job,
    excerpts: Iterable[Excerpt],
    length: int,
    is_everything: bool = False,
    cache: FrameCache | None = None,
    score: bool = False,
) -> Stats:
    """Return the statistics of the excerpts, which hold `length` frames in all."""
    job, started, parts = job.quiet(), time.perf_counter(), list[Stats]()

    def report(done: int) -> None:
        job.control.report(SEARCH, min(sum(part.frames for part in parts) + done, length), length)

    for excerpt in excerpts:
        counter, scorer = SizeCounter(), VmafSink(excerpt.span, job.plan, cache) if score and cache else None
        with scorer or contextlib.nullcontext():
            stats = encode_range(job, excerpt, [counter, scorer] if scorer else [counter], cache, report)
        stats.scores = scorer.scores if scorer else []
        parts.append(stats if is_everything else replace(stats, video_bytes=counter.as_part_of_file()))
        del counter, scorer  # they hold the encoder and the decoder
        process.release_memory()
    return replace(Stats.of(parts), elapsed=time.perf_counter() - started)


def needs_tuning_crf(plan: Plan) -> bool:
    """Return whether the filter is to be tuned for an encoder that has a bitrate or a cap, and so no CRF to go by."""
    config, rate = plan.output.config, plan.output.rate
    is_tuned = plan.filter.follows_crf and tunable(plan.filter.stages) and any(plan.settings.strengths)
    lacks_crf = rate.bitrate and config.crf is None
    is_capped = config.maxrate and config.tuning_target and not (rate.bitrate or rate.score)
    can_wait = plan.settings.purpose != LIVE
    return bool(is_tuned and can_wait and config.encoder.rate_model and (lacks_crf or is_capped))


def tuning_for_bitrate(job: Job, attempt: Callable[[Job], Stats]) -> Target:
    """Return the encoder with roughly the CRF at which an `attempt` comes out at the job's bitrate.

    A cap counts only where the job's own CRF would exceed it.
    """
    config, encoder = job.output.config, job.output.config.encoder
    assert encoder.rate_model and encoder.crf_range
    (lowest, highest), crf = encoder.crf_range, float(encoder.default_crf)
    bitrate, options = config.rate.bitrate or config.maxrate, config.options
    if not config.rate.bitrate:
        lowest = math.ceil(crf := config.crf or crf)
        options = {key: value for key, value in options.items() if key not in _RATE_OPTIONS}
    for _ in range(_TUNING_ROUNDS):
        unlimited = job.plan.with_config(replace(config, rate=Rate(crf=crf), options=options))
        ratio = attempt(job.with_plan(unlimited)).bitrate / bitrate
        before, crf = crf, min(max(round(crf + encoder.rate_model.size_halving * math.log2(ratio)), lowest, 1), highest)
        if 1 / _NEAR_ENOUGH < ratio < _NEAR_ENOUGH or crf == before:
            break
    return Target(encoder.name, float(crf))


def tuned_on_opening(job: Job, opening: Opening) -> Plan:
    """Return the plan of live input with a CRF to tune for, if it needs one. Its first frames stand for all of it."""
    if not needs_tuning_crf(job.plan):
        return job.plan
    return tuned_on(job, prepared(opening.look(), job.plan.input, job.settings.threads))


def tuned_on(job: Job, video: Video) -> Plan:
    """Return the plan tuned for the CRF at which the first frames of `video` come to the job's bitrate."""
    span = Span(0, FOR_TUNING.length)
    held = list(itertools.islice(video.frames, span.length))

    def attempt(tried: Job) -> Stats:
        first_only = tried.with_plan(replace(tried.plan, outputs=tried.plan.outputs[:1]))
        return _encoded(first_only, [Excerpt(span, Video(video.info, iter(held)))], span.length)

    return job.plan.tuned_for(tuning_for_bitrate(job, attempt))
