"""What is done to a video just before the filter, and just after it."""

from dataclasses import replace

from codecfilt.core.errors import UsageError
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import graph
from codecfilt.media.cropping import alignment, cropped, window_in, with_bars_watched
from codecfilt.media.output.containers import Container
from codecfilt.media.output.encoders import choose_codec, plan_encoder
from codecfilt.media.retiming import at_constant_rate
from codecfilt.media.video import Video, VideoInfo
from codecfilt.pipeline.grain import with_grain
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.stages.registry import parse_chain


def prepared(video: Video, settings: Settings, notices: Notices | None = None) -> Video:
    """The input as the filter takes it."""
    if settings.crop:
        asked, (rows, columns) = window_in(settings.crop, video.info.width, video.info.height), alignment(video.info)
        window = asked._replace(x=asked.x // columns * columns, y=asked.y // rows * rows)
        if window != asked and notices:
            notices.changed(f"--crop {settings.crop} would split chroma pixels, so it starts at {window.x}:{window.y}")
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


def ready_to_encode(
    video: Video, container: Container, settings: Settings, notices: Notices | None, for_table: bool = False
) -> Video:
    """As `finished`, with the grain for --grain, or `for_table`."""
    if settings.grain_share or for_table:
        unchecked = replace(settings, grain=0, codec=choose_codec(container, settings, video.info))
        video = with_grain(video, settings, plan_encoder(video.info, container, unchecked).info.pixels.subsampling)
    return finished(video, settings, notices)


def check_grain(settings: Settings, table: bool) -> None:
    flag = "--grain-table" if table else f"--grain {settings.grain}"
    if (table or settings.grain_share) and not (parse_chain(settings.filter) and any(settings.strengths)):
        raise UsageError(f"{flag} describes the noise that is removed, and these settings remove none; leave it out")
