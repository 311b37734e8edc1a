"""Filtering and encoding a range of frames into sinks. Files, chunks, trials and first passes all come here."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from codecfilt.core.frame import bare
from codecfilt.encode.accounting import CROPPING, FILTERING, FINISHING, FrameCounts
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.captions import CaptionWriter
from codecfilt.encode.chains import finished
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import FrameRange
from codecfilt.encode.sinks import MuxerSink, Sink
from codecfilt.encode.stats import Stats
from codecfilt.grain.scenes import noted, with_grain
from codecfilt.grain.signalling import Signaller
from codecfilt.media import graph
from codecfilt.media.av_types import Picture
from codecfilt.media.input.live import is_live
from codecfilt.media.output import y4m
from codecfilt.media.output.conform import Conformer, with_held_end_stored_last
from codecfilt.media.output.containers import Y4M
from codecfilt.media.output.encoder_plan import EncoderPlan, choose_encoder, plan_encoder
from codecfilt.media.output.encoding import encode
from codecfilt.media.video import Video
from codecfilt.pipeline.scan import with_flag_watched
from codecfilt.pipeline.wiring import Pipeline


@dataclass(frozen=True)
class _Filtered(Video):
    """Holds frames as the encoder takes them, with what made them. A cache gives all this back for a second pass."""

    pipeline: Pipeline
    counts: FrameCounts


def encode_range(
    job: Job,
    frames: FrameRange,
    sinks: Sequence[Sink],
    cache: FrameCache | None = None,
    progress: Callable[[int], object] | None = None,
) -> Stats:
    """Filter and encode `frames` into the `sinks`, and tell `progress` how many are done.

    A `cache` spares work when the range is encoded again. Between two passes it holds the filtered frames. Otherwise it
    holds the analysed ones, since another CRF needs other filtering.
    """
    started, stats = time.perf_counter(), Stats()
    with contextlib.ExitStack() as stack:
        kept = cache.get(frames.span) if cache else None
        video = kept and frames.from_cache(kept)
        if not isinstance(video, _Filtered):
            video = _filtered(
                job, frames, sinks, video, cache, stack.enter_context(Pipeline(job.settings, job.control))
            )
        pipeline, counts, plan = video.pipeline, video.counts, sinks[0].plan(job, video.info)
        if frames.is_trial:
            plan = replace(plan, signals_grain=False)
        elif job.wants_grain_table:
            video = replace(video, frames=noted(video.frames, video.info, stats.grain))
        for stats.frames, stats.video_bytes in pipeline.stopwatch.timed(
            encode_steps(job, video, plan, sinks), "encode"
        ):
            if progress:
                progress(stats.frames)
        frames.check(job, counts, stats.frames)
    stats.duration = counts[FINISHING].seconds(video.info)
    stats.filter, stats.codec_vector_share = pipeline.stats, pipeline.codec_vector_share
    stats.elapsed, stats.timings = time.perf_counter() - started, pipeline.stopwatch.seconds
    return stats


def _filtered(
    job: Job,
    frames: FrameRange,
    sinks: Sequence[Sink],
    video: Video | None,
    cache: FrameCache | None,
    pipeline: Pipeline,
) -> _Filtered:
    """Return the range as the encoder takes it. `video` is what the cache had of it."""
    settings, counts, span = job.settings, FrameCounts(), frames.span
    if frames.is_trial:
        pipeline.stay_on_this_thread()
    if video is None:
        video = frames.read(job, pipeline, counts)
        if pipeline.filters and settings.scan is None and not frames.is_trial:
            video = Video(video.info, with_flag_watched(video.frames, video.info.field_order, job.source, job.notices))
        if cache and not settings.two_pass:
            video = cache.keeping(span, pipeline.analyse_video(video), span.length)
    video = counts.after(CROPPING, video)
    for sink in sinks:
        video = sink.watch_input(video)
    video, tune_for = frames.tuned(job, video)
    video = counts.after(FILTERING, pipeline.filter_video(video, job.container, tune_for))
    if (settings.grain_share or job.wants_grain_table) and not frames.is_trial:
        unchecked = replace(settings, grain=0, codec=choose_encoder(job.container, settings, video.info).name)
        video = with_grain(video, settings, plan_encoder(video.info, job.container, unchecked).info.pixels.subsampling)
    video = counts.after(FINISHING, frames.trimmed(finished(video, settings, job.notices)))
    made = _Filtered(video.info, map(bare, video.frames), pipeline, counts)
    return cache.keeping(span, made, span.length) if cache and settings.two_pass else made


def encode_steps(job: Job, video: Video, plan: EncoderPlan, sinks: Sequence[Sink]) -> Iterator[tuple[int, int]]:
    """Encode filtered frames into the `sinks`, one in each step. Yield the frames and the bytes of video so far."""
    output, threads = sinks[0], job.settings.threads
    video = output.conform(job, video, plan)
    if job.container is Y4M and isinstance(output, MuxerSink):  # it needs neither encoder nor muxer
        video = Video(video.info, map(CaptionWriter(job, None).noted, video.frames))
        with open(output.destination.file, "wb", closefd=not isinstance(output.destination.file, int)) as file:
            yield from y4m.write(graph.apply(video, plan.conversion, threads), plan.info, file)
        return
    stream, written = output.open(job, plan), 0
    for sink in sinks:
        sink.start(plan, stream)
    signaller = Signaller(stream, plan, job.target) if plan.signals_grain else None
    frames = map(signaller.noted, video.frames) if signaller else video.frames
    captions = CaptionWriter(job, stream)
    pictures: Iterator[Picture] = map(Conformer(video.info, plan, threads).convert, map(captions.noted, frames))
    if job.container.is_quicktime and not is_live(job.source):
        pictures = with_held_end_stored_last(pictures, video.info.frame_duration)
    for earlier, packets in enumerate(encode(pictures, stream, job.target, job.control.check)):
        packets = list(map(captions.written, map(signaller.signalled, packets) if signaller else packets))
        written += sum(packet.size for packet in packets)
        for sink in reversed(sinks):  # a muxer takes the packets' data away
            sink.write(packets)
        yield earlier, written  # the last round is the encoder's flush, so the count ends right
    for sink in sinks:
        sink.finish()
