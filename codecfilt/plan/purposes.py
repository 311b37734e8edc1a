"""What --purpose adds to an output, as far as that depends on the video."""

import math
from dataclasses import replace

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import scoring
from codecfilt.media.graph import Filter
from codecfilt.media.output.encoder_config import EncoderConfig, Rate
from codecfilt.media.output.encoder_plan import wanted_depth
from codecfilt.media.video import VideoInfo
from codecfilt.plan.plan import Finishing

# The floor of an archive's scenes. It lies far enough above the 90 that `can_replace_source` asks for, since that
# scores against the source and not against its denoised frames, and also asks for 85 in each second.
_ARCHIVE_VMAF = 94.0
# The CRF of an archive that cannot be searched. x264 and x265 are commonly taken to be transparent there.
_ARCHIVE_CRF = 18.0
# The limits of H.264's level 5.2, the highest that phones decode: macroblocks in a frame, and in a second.
_LEVEL_FRAME_MACROBLOCKS, _LEVEL_MACROBLOCK_RATE = 36_864, 2_073_600
_LIVE_KEYFRAME_SECONDS = 2  # what streaming services ask for
# The cap of live video, in bits a second: what those services advise for 1080p at 30 frames a second. It follows the
# pixels a second by this power, since larger pictures need fewer bits for each pixel.
_LIVE_BITRATE, _LIVE_PIXEL_RATE, _BITRATE_POWER = 6_000_000, 1920 * 1080 * 30, 0.75
_UHD_PIXELS = 3840 * 2160


def for_archive(config: EncoderConfig, info: VideoInfo, settings: Settings, is_live: bool) -> EncoderConfig:
    """Return `config` with the rate that keeps an archive from smearing, unless the user has given one."""
    if config.has_rate or not config.encoder.rate_model:
        return config
    cannot_search = is_live or settings.ladder or scoring.why_no_vmaf(scoring.on_screen(info, settings.vmaf_scale))
    return replace(config, rate=Rate(crf=_ARCHIVE_CRF) if cannot_search else Rate(min_vmaf=_ARCHIVE_VMAF))


def for_live(config: EncoderConfig, info: VideoInfo) -> EncoderConfig:
    """Return `config` without delay, with a keyframe for each new viewer, and with a cap unless the user has one."""
    options = {"g": str(max(round(_LIVE_KEYFRAME_SECONDS * info.rate), 1)), **config.encoder.live_options}
    if config.encoder.rate_control and not config.is_lossless and "vbv-maxrate" not in config.all_options:
        pixel_rate = info.width * info.height * float(info.rate)
        usual = round(_LIVE_BITRATE * (pixel_rate / _LIVE_PIXEL_RATE) ** _BITRATE_POWER)
        options["maxrate"] = str(config.rate.bitrate or usual)
    return config.with_defaults(options)


def _macroblocks(width: int, height: int) -> int:
    return -(-width // 16) * -(-height // 16)


def for_web(finishing: Finishing, info: VideoInfo, settings: Settings, notices: Notices) -> Finishing:
    """Return `finishing` with what makes its video play everywhere. `info` describes that after the chain.

    The video is kept within level 5.2, and brought to SDR and the limited range. A rate from --fps stays, and so does
    HDR where more than eight bits were asked for.
    """
    chain, fps, width, height = finishing.chain, finishing.fps, info.width, info.height
    if _macroblocks(width, height) > _LEVEL_FRAME_MACROBLOCKS:
        shrinking = math.sqrt(_UHD_PIXELS / (width * height))
        width, height = (2 * round(side * shrinking / 2) for side in (width, height))
        chain += (Filter("scale", f"{width}:{height}:interl=-1"),)
    divisor = math.ceil(_macroblocks(width, height) * info.rate / _LEVEL_MACROBLOCK_RATE)
    fps = fps or (info.rate / divisor if divisor > 1 else None)
    if (chain, fps) != (finishing.chain, finishing.fps):
        notices.changed(
            "compatibility",
            f"--purpose {settings.purpose} makes it {width}x{height} at {float(fps or info.rate):.4g} frames a second, "
            "since phones decode no more; without that purpose it keeps its size and rate",
        )
    maps_to_sdr = info.is_hdr and wanted_depth(settings, info) == 8
    if maps_to_sdr:
        notices.changed(
            "tone_mapped", f"--purpose {settings.purpose} maps the HDR to SDR; keep the source for an HDR screen"
        )
    elif info.full_range and info.pixels.family == "yuv":
        chain += (Filter("scale", "out_range=limited"),)
    return replace(finishing, chain=chain, maps_to_sdr=maps_to_sdr, fps=fps)
