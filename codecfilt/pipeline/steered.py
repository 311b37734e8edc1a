"""Tells an output's encoder how to code its finished frames."""

from codecfilt.core.target import Target
from codecfilt.media.video import Video
from codecfilt.plan.plan import OutputPlan, Plan
from codecfilt.steering.frame_types import with_frame_types
from codecfilt.steering.offsets import with_offsets


def steered_for(output: OutputPlan, plan: Plan, video: Video) -> Video:
    """Return the frames with their types, unless they got those before the filter, and with quantiser offsets."""
    if not output.is_steered:
        return video
    encoder, info, frames = output.config.encoder, video.info, video.frames
    target = output.config.tuning_target if plan.filter.follows_crf else plan.filter.target
    target = (target or Target(encoder.name, encoder.default_crf))._replace(rate=float(info.mean_rate or info.rate))
    if not plan.filter.keyframes:
        typed = with_frame_types(frames, output.config.keyframe_rule, target, is_filtered=True)
        frames = (each.frame for each in typed)
    return Video(info, with_offsets(frames, target))
