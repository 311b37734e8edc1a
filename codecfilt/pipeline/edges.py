"""What is done to a video just before the filter, and just after it."""

import itertools
from dataclasses import replace

from codecfilt.core.errors import UsageError
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import graph
from codecfilt.media.cropping import alignment, cropped, window_in, with_bars_watched
from codecfilt.media.retiming import at_constant_rate
from codecfilt.media.video import Video, VideoInfo
from codecfilt.noise.grain import svt_grain_level
from codecfilt.pipeline.wiring import Pipeline


def prepared(video: Video, settings: Settings, notices: Notices | None = None) -> Video:
    """The input as the filter takes it."""
    if settings.crop:
        asked, (rows, columns) = window_in(settings.crop, video.info.width, video.info.height), alignment(video.info)
        window = asked._replace(x=asked.x // columns * columns, y=asked.y // rows * rows)
        if window != asked and notices:
            notices.changed(f"--crop {settings.crop} would split chroma samples, so it starts at {window.x}:{window.y}")
        if settings.bar_limit is not None and notices:
            video = with_bars_watched(video, window, settings.bar_limit, notices)
        video = cropped(video, window)
    return graph.apply(video, settings.pre_vf, settings.threads, notices)


def finished(video: Video, settings: Settings, notices: Notices | None = None) -> Video:
    """The filter's output as the encoder takes it."""
    video = graph.apply(video, settings.post_vf, settings.threads, notices)
    return at_constant_rate(video, settings.fps) if settings.fps else video


def output_info(video: Video, settings: Settings, notices: Notices | None = None) -> VideoInfo:
    """What an input will be like when it reaches the encoder. This reads its first frames."""
    settings = replace(settings, bar_limit=None)
    with Pipeline(replace(settings, filter="none", repair="none")) as pipeline:
        return finished(pipeline.filter_video(prepared(video, settings, notices)), settings).info


def settle_grain(video: Video, settings: Settings) -> tuple[Video, Settings]:
    """Turn --grain auto into a level, by the noise at the start of the filtered `video`."""
    if settings.grain != "auto":
        return video, settings
    first = next(video.frames)
    if first.noise is None:
        raise UsageError("--grain auto follows the noise that is removed, and these settings remove none; give a level")
    return Video(video.info, itertools.chain([first], video.frames)), replace(
        settings, grain=svt_grain_level(first.noise)
    )
