"""What is done to a video just before the filter, and just after it."""

from dataclasses import replace

from codecfilt.core.notices import Notices
from codecfilt.dsp.tone_mapping import tone_mapped
from codecfilt.media import colour_tags, graph
from codecfilt.media.cropping import cropped, with_bars_watched
from codecfilt.media.retiming import at_constant_rate
from codecfilt.media.turning import Turn
from codecfilt.media.video import Video, VideoInfo
from codecfilt.plan.plan import Finishing, InputPlan


def prepared(video: Video, plan: InputPlan, threads: int, notices: Notices | None = None) -> Video:
    """Return the source's video as the filter takes it."""
    before = video.info
    if plan.crop:
        if plan.bar_limit is not None and notices:
            video = with_bars_watched(video, plan.crop, plan.bar_limit, notices)
        video = cropped(video, plan.crop)
    return _with_colours_kept(graph.apply(video, plan.chain, threads, notices), before)


def finished(video: Video, plan: Finishing, threads: int, notices: Notices | None = None) -> Video:
    """Return the filter's output as the encoder takes it."""
    if plan.turns_upright:
        turned = graph.apply(video, ",".join(Turn.between(video.info, None).filters), threads)
        video = Video(replace(turned.info, display_matrix=None), turned.frames)
    video = _with_colours_kept(graph.apply(video, plan.chain, threads, notices), video.info)
    video = tone_mapped(video, threads) if plan.maps_to_sdr else video
    return at_constant_rate(video, plan.fps) if plan.fps else video


def prepared_info(info: VideoInfo, first_pts: int, plan: InputPlan) -> VideoInfo:
    """Return what `prepared` makes of a video, by putting blank frames through it."""
    return prepared(graph.blank_video(info, first_pts), replace(plan, chain=graph.for_blank_video(plan.chain)), 1).info


def finished_info(info: VideoInfo, plan: Finishing) -> VideoInfo:
    """Return what `finished` makes of a video, by putting blank frames through it."""
    return finished(graph.blank_video(info), replace(plan, chain=graph.for_blank_video(plan.chain)), 1).info


def _with_colours_kept(video: Video, before: VideoInfo) -> Video:
    info = colour_tags.after_resizing(before, video.info)
    return video if info == video.info else Video(info, video.frames)
