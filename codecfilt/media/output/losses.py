"""Warnings of what an encoder and a container will change or lose."""

import numpy as np

from codecfilt.core.notices import Notices
from codecfilt.core.settings import WEB, Settings
from codecfilt.media import names, scoring
from codecfilt.media.output import rehearsal
from codecfilt.media.output.containers import Container
from codecfilt.media.output.encoder_plan import EncoderPlan, encoder_holding, playable_format
from codecfilt.media.output.headers import is_editable
from codecfilt.media.pixels import PixelFormat
from codecfilt.media.video import FULL_RANGE, VideoInfo


def _way_to_keep(form: PixelFormat, plan: EncoderPlan) -> str:
    """Name an encoder that holds this format. A lossless one is named only to those who already write such video."""
    wants_small_file = plan.encoder.rate_control and not plan.config.is_lossless
    codec = encoder_holding(form, ("libx264", "libx265", "libvpx-vp9") if wants_small_file else ("ffv1",))
    return f"mkv with --codec {codec} would keep it" if codec else "keep the source if you need that"


def warn_of_encoding(
    info: VideoInfo, plan: EncoderPlan, target: str, container: Container, settings: Settings, notices: Notices
) -> None:
    """Say what the `plan` will change or lose of a video that is like `info`."""
    source, stored, codec = info.pixels, plan.info.pixels, plan.encoder.name
    holder = container.name if codec == "rawvideo" else f"{codec} in {container.name}"
    playable = playable_format(plan.config, container, settings, info)
    if playable and playable != plan.pix_fmt:
        notices.changed(
            "compatibility",
            f"{target}: --strict keeps {plan.pix_fmt}, which few players play; add --pix-fmt {playable}",
        )
    if not settings.named_pix_fmt and stored != source:
        why, way_out = f"{holder} cannot hold {source.name}", _way_to_keep(source, plan)
        if is_for_phones := playable == plan.pix_fmt and not source.alpha:
            why, way_out = f"phones and browsers do not play {source.name} from {holder}", "--pix-fmt source keeps it"
        message = f"{target}: {why}, so it becomes {plan.pix_fmt}"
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
            notices.lost("pixel_format", f"{message} and loses {' and '.join(lost)}; {way_out}")
        else:
            notices.changed("pixel_format", f"{message}; {way_out}" if is_for_phones else message)
    if (plan.info.width, plan.info.height) != (info.width, info.height):
        notices.changed(
            "padded",
            f"{target}: {codec} refuses {info.width}x{info.height}; padded to {plan.info.width}x{plan.info.height}",
        )
    if settings.purpose == WEB and source.alpha > stored.alpha:
        notices.lost("pixel_format", f"{target}: --purpose web drops the alpha; webm without it would keep that")
    if container.is_y4m and plan.info.range == FULL_RANGE and names.is_stream(target):
        notices.changed(
            "compatibility",
            f"{target}: the video is full range, and many encoders ignore y4m's tag for that; "
            "tell yours, or convert with --post-vf scale=out_range=limited",
        )
    if plan.signals_grain and plan.encoder.grain_syntax != "av1":
        notices.changed(
            "compatibility",
            f"{target}: many players ignore grain in {codec}'s video, and show the clean picture instead; "
            "all must apply that of --codec av1",
        )
        if plan.info.display_matrix:
            notices.changed(
                "compatibility",
                f"{target}: FFmpeg 9.0 fails on rotated video with grain from {codec}, and players built on it "
                "may too; use --codec av1, or leave --grain out",
            )
    for doubt in scoring.doubts(plan.info, settings.vmaf_scale) if plan.config.rate.score else ():
        notices.changed("vmaf", f"{target}: {doubt}")
    if plan.info.is_hdr and stored.depth == 8 and (source.depth > 8 or settings.pre_vf or settings.post_vf):
        notices.changed(
            "hdr_in_8_bits",
            f"{target}: HDR in 8 bits bands, and looks washed out in many players; --purpose web maps it to SDR",
        )
    lost = rehearsal.lost_properties(plan, container, target)
    if container.is_matroska and is_editable(target, container):
        lost = [name for name in lost if name != rehearsal.ASPECT]
    if lost:
        # Losing the chroma siting shifts colour by a quarter of a pixel, and implied tags were never in the source.
        harmless = {rehearsal.SITING, *rehearsal.COLOUR_TAGS * info.has_implied_tags}
        tell = notices.changed if set(lost) <= harmless else notices.lost
        tell(
            "picture_properties",
            f"{target}: {holder} cannot hold the {', '.join(lost)}; {rehearsal.way_to_keep(info, lost)}",
        )
