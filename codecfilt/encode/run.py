"""Filtering a range of frames once, and encoding it for each output. Files, chunks and trials all come here."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import bare
from codecfilt.encode.accounting import CROPPING, FILTERING, FINISHING, FrameCounts
from codecfilt.encode.cache import FrameCache
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import FrameRange
from codecfilt.encode.sinks import MuxerSink, Sink
from codecfilt.encode.stats import Stats
from codecfilt.grain.scenes import noted, with_grain
from codecfilt.media import graph
from codecfilt.media.av_types import Picture
from codecfilt.media.frame_data.writing import FrameDataWriter
from codecfilt.media.output import y4m
from codecfilt.media.output.conform import Conformer, with_held_end_stored_last
from codecfilt.media.output.encoding import encode
from codecfilt.media.video import Extent, Video
from codecfilt.pipeline.scan import with_flag_watched
from codecfilt.pipeline.steered import steered_for, with_forced_keyframes
from codecfilt.pipeline.threads import branches
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.plan.chains import finished
from codecfilt.plan.plan import OutputPlan


@dataclass(frozen=True)
class _Finished(Video):
    """Holds frames as one encoder takes them, with what made them. A cache gives all this back for a second pass."""

    pipeline: Pipeline
    #: The counts of the steps that all outputs share, and that of this output's own frames.
    shared_counts: FrameCounts
    own_count: Extent


def encode_range(
    job: Job,
    frames: FrameRange,
    sinks: Sequence[Sink],
    cache: FrameCache | None = None,
    progress: Callable[[int], object] | None = None,
) -> Stats:
    """Do `encode_outputs` for a job with one output."""
    (stats,) = encode_outputs(job, frames, [sinks], cache, progress)
    return stats


def encode_outputs(
    job: Job,
    frames: FrameRange,
    sinks: Sequence[Sequence[Sink]],
    cache: FrameCache | None = None,
    progress: Callable[[int], object] | None = None,
) -> list[Stats]:
    """Filter `frames`, and encode them into the `sinks` of each output. `progress` gets the first output's count.

    A `cache` spares work when the range is encoded again. Between two passes of one output it holds the finished
    frames. Otherwise it holds the analysed ones, since another CRF needs other filtering.
    """
    started, outputs = time.perf_counter(), job.plan.outputs
    if frames.is_trial:  # synthetic grain would lower a trial's score
        outputs = tuple(replace(each, encoding=replace(each.encoding, signals_grain=False)) for each in outputs)
    all_stats = [Stats() for _ in outputs]
    with contextlib.ExitStack() as stack:
        kept = cache.get(frames.span) if cache else None
        cached = kept and frames.from_cache(kept)
        if isinstance(cached, _Finished):
            videos = [cached]
        else:
            pipeline = stack.enter_context(Pipeline(job.settings, job.plan.filter, job.control))
            videos = _finished(job, frames, [sink for own in sinks for sink in own], cached, cache, pipeline)
        pipeline, encodes = videos[0].pipeline, {}
        for place, (output, video, stats) in enumerate(zip(outputs, videos, all_stats, strict=True)):
            if job.wants_grain_table and not frames.is_trial:
                video = replace(video, frames=noted(video.frames, video.info, stats.grain))
            encodes[place] = pipeline.scheduler.stopwatch.timed(
                encode_steps(job, output, video, sinks[place]), "encode"
            )
        while encodes:  # the output that is furthest behind goes next, so that few filtered frames wait for it
            place = min(encodes, key=lambda place: videos[place].own_count.end_seconds(videos[place].info))
            if (step := next(encodes[place], None)) is None:
                del encodes[place]
                continue
            all_stats[place].frames, all_stats[place].video_bytes = step
            if progress and not place:
                progress(step[0])
    for output, video, stats in zip(outputs, videos, all_stats, strict=True):
        frames.check(job, output, FrameCounts(video.shared_counts | {FINISHING: video.own_count}), stats.frames)
        stats.duration = video.own_count.seconds(video.info)
        stats.filter, stats.codec_vector_share = pipeline.stats, pipeline.tally.codec_vector_share
        stats.elapsed, stats.timings = time.perf_counter() - started, pipeline.scheduler.stopwatch.seconds
    return all_stats


def _finished(
    job: Job,
    frames: FrameRange,
    sinks: Sequence[Sink],
    video: Video | None,
    cache: FrameCache | None,
    pipeline: Pipeline,
) -> list[_Finished]:
    """Return the range as each output's encoder takes it. `video` is what the cache had of it."""
    plan, settings, counts, span = job.plan, job.settings, FrameCounts(), frames.span
    if not frames.runs_ahead:
        pipeline.scheduler.stay_on_this_thread()
    if video is None:
        video = frames.read(job, pipeline, counts)
        if pipeline.filters and plan.input.scan is None and not frames.is_trial:
            video = Video(video.info, with_flag_watched(video.frames, video.info.field_order, job.source, job.notices))
        if cache and not plan.output.rate.two_pass:
            video = cache.keeping(span, pipeline.analyse_video(video), span.length)
    video = counts.after(CROPPING, video)
    for sink in sinks:
        video = sink.watch_input(video)
    if plan.filter.keyframes:  # the frame types are chosen before the filter
        video = with_forced_keyframes(video, plan.output.forced_keyframes)
    has_grain = bool(
        settings.grain_share or job.wants_grain_table
    )  # that is fitted to what was removed from each frame
    filtered, videos = counts.after(FILTERING, pipeline.filter_video(video, every_frame=has_grain)), []
    for output, branch in zip(plan.outputs, branches(filtered.frames, len(plan.outputs)), strict=True):
        video = Video(filtered.info, branch)
        if has_grain and not frames.is_trial:
            video = with_grain(
                video, settings, output.finishing.chain, output.encoding.info, plan.filter.is_low_latency
            )
        video = frames.trimmed(finished(video, output.finishing, settings.threads, job.notices))
        _check_as_planned(video, output)
        video = steered_for(
            output, plan, with_forced_keyframes(video, None if plan.filter.keyframes else output.forced_keyframes)
        )
        if len(plan.outputs) > 1 and pipeline.scheduler.has_spare_threads:
            # Otherwise one thread would scale each output's frames and choose their types, and also feed the encoders.
            video = replace(video, frames=pipeline.scheduler.ahead(video.frames, "encode"))
        videos.append(
            _Finished(video.info, map(bare, map((extent := Extent()).add, video.frames)), pipeline, counts, extent)
        )
    if cache and plan.output.rate.two_pass and len(videos) == 1:
        return [cache.keeping(span, videos[0], span.length)]
    return videos


def _check_as_planned(video: Video, output: OutputPlan) -> None:
    """Raise if the real frames differ from the plan, which was made by running the chains on blank frames."""
    if any(getattr(video.info, name) != getattr(output.info, name) for name in ("width", "height", "time_base")):
        raise CodecfiltError(
            f"{output.target}: the size or rate that the filter chains give depends on the frames; "
            "end --post-vf with a scale filter of a fixed size"
        )


def encode_steps(job: Job, output: OutputPlan, video: Video, sinks: Sequence[Sink]) -> Iterator[tuple[int, int]]:
    """Encode finished frames into one output's `sinks`, a frame in each step. Yield the frames and bytes so far."""
    first, plan, threads = sinks[0], output.encoding, job.settings.threads
    video = first.conform(job, output, video)
    if output.container.is_y4m and isinstance(first, MuxerSink):  # it needs neither encoder nor muxer
        writer = FrameDataWriter(None, plan, output.target, job.notices)
        video = Video(video.info, map(writer.noted, video.frames))
        with open(first.destination.file, "wb", closefd=not isinstance(first.destination.file, int)) as file:
            yield from y4m.write(graph.apply(video, plan.conversion, threads), plan.info, file)
        return
    stream, written = first.open(job, output), 0
    for sink in sinks:
        sink.start(plan, stream)
    writer = FrameDataWriter(stream, plan, output.target, job.notices)
    pictures: Iterator[Picture] = map(Conformer(video.info, plan, threads).convert, map(writer.noted, video.frames))
    if output.container.is_quicktime and not job.plan.source.is_live:
        pictures = with_held_end_stored_last(pictures, video.info.frame_duration)
    for earlier_frames, packets in enumerate(encode(pictures, stream, output.target, job.control.check)):
        packets = list(map(writer.written, packets))
        written += sum(packet.size for packet in packets)
        for sink in reversed(sinks):  # the first may be a muxer, which changes the packets
            sink.write(packets)
        yield earlier_frames, written  # the last step is the encoder's flush, so the final count includes every frame
    for sink in sinks:
        sink.finish()
