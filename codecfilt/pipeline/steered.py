"""Tells an output's encoder how to code its finished frames."""

from dataclasses import replace

from codecfilt.core.frame import Frame
from codecfilt.core.keyframes import ForcedKeyframes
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


def with_forced_keyframes(video: Video, rule: str | None) -> Video:
    """Return the video with type I on the frames that `rule` names, which is as -force_key_frames takes it."""
    if not rule:
        return video
    forced, tick = ForcedKeyframes(rule), video.info.time_base

    def marked(frame: Frame) -> Frame:
        is_forced = forced.is_forced(float(frame.props.pts * tick), frame.kind == "I")
        return replace(frame, props=replace(frame.props, frame_type="I")) if is_forced else frame

    return replace(video, frames=map(marked, video.frames))
