"""Smaller renditions of a video: the scale for --height, and the rungs of --ladder."""

import math

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.graph import Filter, Filters
from codecfilt.media.output.encoder_config import EncoderConfig
from codecfilt.media.video import VideoInfo

SEGMENT_SECONDS = 4.0


def shorter_side(info: VideoInfo) -> int:
    """Return the shorter side of the picture as it is shown, in pixels."""
    return min(round(info.width * (info.aspect or 1)), info.height)


def scaling_to(height: int | None, info: VideoInfo) -> Filters:
    """Return the filters that scale the shorter side to `height`. Pixels become square unless that enlarges."""
    if not height or shorter_side(info) <= height:
        return ()
    factor = height / shorter_side(info)
    across, down = (
        max(2 * round(side * factor / 2 - 1e-6), 2) for side in (info.width * (info.aspect or 1), info.height)
    )
    scale = Filter("scale", f"{min(across, info.width)}:{down}:interl=-1")
    if across > info.width:
        return Filter("setsar", f"{info.aspect or 1}:max=65535"), scale
    return scale, Filter("setsar", "1")


def rungs_for(settings: Settings, info: VideoInfo, notices: Notices) -> list[tuple[int, int | None]]:
    """Return the heights and rates of the rungs that are no larger than the video.

    If all are, the lowest gets its size.
    """
    assert settings.ladder
    kept = [rung for rung in settings.ladder if rung[0] <= shorter_side(info)]
    if above := [str(height) for height, _ in settings.ladder if height > shorter_side(info)]:
        notices.changed(
            "rung_left_out", f"the picture has {shorter_side(info)} lines, so --ladder leaves out {', '.join(above)}"
        )
    return kept or [(shorter_side(info), settings.ladder[-1][1])]


def for_segments(config: EncoderConfig, seconds: float, info: VideoInfo) -> EncoderConfig:
    """Return `config` so that only forced keyframes are made, and so all rungs have the same."""
    beyond_a_segment = 2 * math.ceil(seconds * info.rate)
    return config.with_defaults({"g": str(beyond_a_segment), **config.encoder.segment_options})
