"""What is done to a video just before the filter, and just after it."""

import math
import os
from dataclasses import replace

from codecfilt.core.notices import Notices
from codecfilt.core.settings import WEB, Settings
from codecfilt.encode.job import Job
from codecfilt.media import colour_tags, graph
from codecfilt.media.cropping import alignment, cropped, rectangle_in, with_bars_watched
from codecfilt.media.input.reader import Reader
from codecfilt.media.output.encoder_plan import wanted_depth
from codecfilt.media.retiming import at_constant_rate
from codecfilt.media.video import Video, VideoInfo
from codecfilt.pipeline.tone_mapping import tone_mapped
from codecfilt.pipeline.wiring import Pipeline

# The limits of H.264's level 5.2, the highest that phones decode: macroblocks in a frame, and in a second.
_LEVEL_FRAME_MACROBLOCKS, _LEVEL_MACROBLOCK_RATE = 36_864, 2_073_600
_UHD_PIXELS = 3840 * 2160


def prepared(video: Video, settings: Settings, notices: Notices | None = None) -> Video:
    """Return the input as the filter takes it."""
    before = video.info
    if settings.crop:
        asked, (rows, columns) = rectangle_in(settings.crop, video.info.width, video.info.height), alignment(video.info)
        rectangle = asked._replace(x=asked.x // columns * columns, y=asked.y // rows * rows)
        if rectangle != asked and notices:
            notices.changed(
                "crop", f"--crop {settings.crop} would split chroma pixels, so it starts at {rectangle.x}:{rectangle.y}"
            )
        if settings.bar_limit is not None and notices:
            video = with_bars_watched(video, rectangle, settings.bar_limit, notices)
        video = cropped(video, rectangle)
    return _with_colours_kept(graph.apply(video, settings.pre_vf, settings.threads, notices), before)


def finished(video: Video, settings: Settings, notices: Notices | None = None) -> Video:
    """Return the filter's output as the encoder takes it."""
    video = _with_colours_kept(graph.apply(video, settings.post_vf, settings.threads, notices), video.info)
    if settings.purpose == WEB:
        video = _for_every_player(_within_level(video, settings, notices), settings, notices)
    return at_constant_rate(video, settings.fps) if settings.fps else video


def _with_colours_kept(video: Video, before: VideoInfo) -> Video:
    info = colour_tags.after_resizing(before, video.info)
    return video if info == video.info else Video(info, video.frames)


def _within_level(video: Video, settings: Settings, notices: Notices | None) -> Video:
    """Return the video no larger and no faster than H.264's level 5.2 allows. A rate from --fps stays."""

    def macroblocks(width: int, height: int) -> int:
        return -(-width // 16) * -(-height // 16)

    before = video.info
    if macroblocks(before.width, before.height) > _LEVEL_FRAME_MACROBLOCKS:
        shrinking = math.sqrt(_UHD_PIXELS / (before.width * before.height))
        width, height = (2 * round(side * shrinking / 2) for side in (before.width, before.height))
        video = graph.apply(video, f"scale={width}:{height}:interl=-1", settings.threads)
    divisor = math.ceil(macroblocks(video.info.width, video.info.height) * before.rate / _LEVEL_MACROBLOCK_RATE)
    if divisor > 1 and not settings.fps:
        video = at_constant_rate(video, before.rate / divisor)
    if notices and video.info != before:
        info = video.info
        notices.changed(
            "compatibility",
            f"--purpose web makes it {info.width}x{info.height} at {float(info.rate):.4g} frames a second, since "
            "phones decode no more; without that purpose it keeps its size and rate",
        )
    return video


def _for_every_player(video: Video, settings: Settings, notices: Notices | None) -> Video:
    """Return the video in SDR and the limited range. HDR stays where more than eight bits were asked for."""
    if video.info.is_hdr and wanted_depth(settings, video.info) == 8:
        if notices:
            notices.changed("tone_mapped", "--purpose web maps the HDR to SDR; keep the source for an HDR screen")
        return tone_mapped(video, settings.threads)
    is_full = video.info.full_range and video.info.pixels.family == "yuv"
    return graph.apply(video, "scale=out_range=limited" * is_full, settings.threads)


def output_info(video: Video, settings: Settings, notices: Notices | None = None) -> VideoInfo:
    """Return what an input will be like when it reaches the encoder. This reads its first frames."""
    settings = replace(settings, bar_limit=None)
    with Pipeline(replace(settings, filter="none", repair="none")) as pipeline:
        return finished(pipeline.filter_video(prepared(video, settings, notices)), settings).info


def probed_output(job: Job) -> VideoInfo:
    with job.quiet().reader() as reader:
        return output_info(reader.video(), job.settings)


def decoded_ahead(video: Video, reader: Reader, pipeline: Pipeline, settings: Settings) -> Video:
    """Return the reader's `video` as `prepared` does, made on a thread of its own where that pays."""
    video = prepared(video, settings, reader.notices)
    only_copies = reader.codec == "rawvideo" and not settings.pre_vf and os.path.isfile(reader.name)
    run = pipeline.stopwatch.timed if only_copies and not pipeline.has_spare_threads else pipeline.ahead
    return Video(video.info, run(video.frames, "decode"))
