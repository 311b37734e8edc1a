"""Warnings of what an encoder and a container will change or lose."""

import numpy as np

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import names, scoring
from codecfilt.media.output import rehearsal
from codecfilt.media.output.containers import Y4M, Container
from codecfilt.media.output.encoder_plan import EncoderPlan, plan_encoder
from codecfilt.media.video import FULL_RANGE, VideoInfo


def plan_and_warn(
    info: VideoInfo, target: str, container: Container, settings: Settings, notices: Notices
) -> EncoderPlan:
    """Plan the encoding, and say what it will change or lose."""
    plan = plan_encoder(info, container, settings)
    source, stored, codec = info.pixels, plan.info.pixels, plan.encoder.name
    holder = container.name if codec == "rawvideo" else f"{codec} in {container.name}"
    if not settings.pix_fmt and stored != source:
        message = f"{target}: {holder} cannot hold {source.name}, so it becomes {plan.pix_fmt}"
        coarser = source.family != "gray" and any(np.greater(stored.subsampling, source.subsampling))
        lost = [
            name
            for name, gone in (
                ("alpha", source.alpha > stored.alpha),
                ("bit depth", source.depth > stored.depth),
                ("chroma detail", coarser),
            )
            if gone
        ]
        if lost:
            notices.lost(f"{message} and loses {' and '.join(lost)}; mkv with --codec ffv1 would keep it")
        else:
            notices.changed(message)
    if (plan.info.width, plan.info.height) != (info.width, info.height):
        notices.changed(
            f"{target}: {codec} refuses {info.width}x{info.height}; padded to {plan.info.width}x{plan.info.height}"
        )
    chosen = settings.codec or settings.pix_fmt
    if (
        container.muxer == "mp4"
        and not chosen
        and plan.pix_fmt not in (plan.encoder.playable_formats or [plan.pix_fmt])
    ):
        notices.changed(f"{target}: few players play {plan.pix_fmt} from {codec}; --pix-fmt yuv420p suits them all")
    if container is Y4M and plan.info.range == FULL_RANGE and names.is_stream(target):
        notices.changed(
            f"{target}: the video is full range, and many encoders ignore y4m's tag for that; "
            "tell yours, or convert with --post-vf scale=out_range=limited"
        )
    if plan.signals_grain and plan.encoder.grain_syntax != "av1":
        notices.changed(
            f"{target}: many players ignore grain in {codec}'s video, and show the clean picture instead; "
            "all must apply that of --codec av1"
        )
        if plan.info.display_matrix:
            notices.changed(
                f"{target}: FFmpeg 9.0 fails on rotated video with grain from {codec}, and players built on it "
                "may too; use --codec av1, or leave --grain out"
            )
    for doubt in scoring.doubts(plan.info, settings.vmaf_scale) if settings.vmaf else ():
        notices.changed(f"{target}: {doubt}")
    if lost := rehearsal.lost_properties(plan, container, target):
        notices.lost(f"{target}: {holder} cannot hold the {', '.join(lost)}; {rehearsal.way_to_keep(info, lost)}")
    return plan
