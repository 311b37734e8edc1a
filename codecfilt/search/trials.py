"""Trial encodes of excerpts of a job's input: what a CRF would cost, and what it would give."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from codecfilt.core import process
from codecfilt.core.control import SEARCH
from codecfilt.core.encoders import Encoder
from codecfilt.core.settings import Settings
from codecfilt.core.target import AUTO, Target
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import Excerpt, Span
from codecfilt.encode.run import encode_range
from codecfilt.encode.sinks import SizeCounter
from codecfilt.encode.stats import Stats
from codecfilt.encode.vmaf import VmafSink
from codecfilt.media.output import encoder_options
from codecfilt.media.output.encoder_plan import choose_encoder
from codecfilt.media.output.rates import maxrate_of
from codecfilt.media.video import Video
from codecfilt.search.excerpts import Excerpts, Sampling
from codecfilt.stages.registry import tunable

# The tuning needs only a rough CRF, so it gets the fewest frames.
FOR_TUNING = Sampling(5, 24, 0.15, fewest=2)
_TUNING_ROUNDS = 3  # size follows the CRF so evenly that more would change nothing
_RATE_OPTIONS = ("maxrate", "bufsize", "crf")
_NEAR_ENOUGH = 1.5  # the tuning changes little within this factor of the bitrate


def try_spans(
    job: Job, excerpts: Excerpts, spans: Sequence[Span], cache: FrameCache | None = None, score: bool = False
) -> Stats:
    """Encode these spans as the job would. Their duration goes by frames, since a recorder may pause anywhere."""
    whole, cached = list(spans) == [excerpts.all], {span for span in spans if cache and cache.get(span)}
    missing, lengths = [span for span in spans if span not in cached], []

    def ranges(videos: Iterator[Video]) -> Iterator[Excerpt]:
        for span in spans:
            if (video := None if span in cached else next(videos, None)) or span in cached:
                lengths.append(span.length)
                yield Excerpt(span, video)

    with contextlib.closing(excerpts.whole(job.settings) if whole else excerpts.read(missing, job.settings)) as videos:
        rest = job.with_settings(post_vf=None) if excerpts.chained and not whole else job
        stats = _encoded(rest, ranges(videos), sum(span.length for span in spans), whole, cache, score)
    if not stats.frames and not whole:  # no frame decodes there
        return try_spans(job, excerpts, [excerpts.all], cache, score)
    return replace(stats, duration=excerpts.seconds * (1 if whole else sum(lengths) / excerpts.count))


def _encoded(
    job: Job,
    excerpts: Iterable[Excerpt],
    length: int,
    whole: bool = False,
    cache: FrameCache | None = None,
    score: bool = False,
) -> Stats:
    """Return the statistics of the excerpts, which hold `length` frames in all."""
    job, started, parts = replace(job.quiet(), target=job.source), time.perf_counter(), list[Stats]()

    def report(done: int) -> None:
        job.control.report(SEARCH, min(sum(part.frames for part in parts) + done, length), length)

    for excerpt in excerpts:
        counter, scorer = SizeCounter(), VmafSink(excerpt.span, job.settings, cache) if score and cache else None
        with scorer or contextlib.nullcontext():
            stats = encode_range(job, excerpt, [counter, scorer] if scorer else [counter], cache, report)
        stats.scores = scorer.scores if scorer else []
        parts.append(stats if whole else replace(stats, video_bytes=counter.as_part_of_whole()))
        del counter, scorer  # they hold the encoder and the decoder
        process.release_memory()
    return replace(Stats.of(parts), elapsed=time.perf_counter() - started)


def _is_capped(encoder: Encoder, settings: Settings) -> bool:
    is_lossy = encoder.rate_model and encoder_options.crf_of(encoder, settings) not in (None, encoder.lossless_crf)
    return bool(is_lossy and maxrate_of(settings) and not (settings.bitrate or settings.vmaf))


def needs_tuning_crf(encoder: Encoder, settings: Settings) -> bool:
    """Return whether the filter is to be tuned for an encoder that has a bitrate or a cap, and so no CRF to go by."""
    filters = tunable(settings.filter) and any(settings.strengths)
    lacks_crf = encoder.rate_model and encoder_options.crf_of(encoder, settings) is None
    return bool(
        settings.tune_for == AUTO and filters and (settings.bitrate and lacks_crf or _is_capped(encoder, settings))
    )


def tuning_for_bitrate(job: Job, encoder: Encoder, attempt: Callable[[Job], Stats]) -> str:
    """Return, as --tune-for takes it, roughly the CRF at which an `attempt` comes out at the job's bitrate.

    A cap counts only where the job's own CRF would exceed it.
    """
    assert encoder.rate_model and encoder.crf_range
    settings, (lowest, highest) = job.settings, encoder.crf_range
    crf, bitrate = float(encoder.default_crf), settings.bitrate or maxrate_of(settings)
    free = job.with_settings(bitrate=None, two_pass=False)
    if not settings.bitrate:
        lowest = math.ceil(crf := encoder_options.crf_of(encoder, settings) or crf)
        options = {key: value for key, value in (settings.encoder_options or {}).items() if key not in _RATE_OPTIONS}
        free = free.with_settings(encoder_options=options)
    for _ in range(_TUNING_ROUNDS):
        ratio = attempt(free.with_settings(crf=crf)).bitrate / bitrate
        before, crf = crf, min(max(round(crf + encoder.rate_model.size_halving * math.log2(ratio)), lowest, 1), highest)
        if 1 / _NEAR_ENOUGH < ratio < _NEAR_ENOUGH or crf == before:
            break
    return str(Target(encoder.name, crf))


def tune_for_pipe(job: Job, video: Video) -> tuple[Video, str]:
    """Return `video` whole, and what to tune for. With a bitrate, a pipe's first frames stand for all of it."""
    encoder, span = choose_encoder(job.container, job.settings, video.info), Span(0, FOR_TUNING.length)
    if not needs_tuning_crf(encoder, job.settings):
        return video, job.settings.tune_for
    held = list(itertools.islice(video.frames, span.length))
    found = tuning_for_bitrate(
        job, encoder, lambda tried: _encoded(tried, [Excerpt(span, Video(video.info, iter(held)))], span.length)
    )
    return Video(video.info, itertools.chain(iter(held), video.frames)), found
