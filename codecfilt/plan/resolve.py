"""From the settings and the source to a plan. Nothing is read here: what only excerpts can tell comes as `Framing`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from codecfilt.core import keyframes, repairs
from codecfilt.core.errors import UsageError
from codecfilt.core.notices import Notice, Notices
from codecfilt.core.scan import Scan
from codecfilt.core.settings import ARCHIVE, LIVE, WEB, Settings
from codecfilt.core.target import AUTO, Target
from codecfilt.media import names
from codecfilt.media.cropping import Rectangle, alignment, rectangle_in
from codecfilt.media.graph import Filters, parse_filters
from codecfilt.media.output import rates
from codecfilt.media.output.audio import check_audio_settings
from codecfilt.media.output.containers import Container, container_for
from codecfilt.media.output.encoder_config import EncoderConfig
from codecfilt.media.output.encoder_plan import choose_encoder, plan_encoder, playable_format, wanted_depth
from codecfilt.media.video import VideoInfo
from codecfilt.plan import purposes, renditions
from codecfilt.plan.chains import finished_info, prepared_info
from codecfilt.plan.frame_data import has_dynamic_hdr, with_frame_data
from codecfilt.plan.plan import FilterPlan, Finishing, InputPlan, OutputPlan, Plan
from codecfilt.plan.source import Source
from codecfilt.stages.registry import parse_chain, tunable
from codecfilt.steering import bypass
from codecfilt.steering.residuals import LEAST_SIDE, LONGEST_MINI_GOP

_FRAGMENTING = re.compile(r"frag|empty_moov|separate_moof|dash|cmaf|isml")  # of MP4's flags; we edit no fragments
# At fewer frames a second, x264 quantises so finely that it must meet any earlier encode's frame types. A source that
# does not tell those is left to x264's own lookahead, which finds them.
_LEAST_RATE_WITHOUT_TYPES = 15
# The format of a purpose's output into a pipe, which has no extension to go by.
_PIPED: dict[str | None, str] = {WEB: "mp4", ARCHIVE: "mkv", LIVE: "ts"}


class OutputRequest(NamedTuple):
    """Names one output that the user wants."""

    target: str
    container: Container
    #: Filters for this output alone, after the user's.
    chain: Filters = ()
    #: Its height and its maxrate, if it is a rung of a ladder.
    rung: tuple[int, int | None] | None = None


@dataclass(frozen=True)
class Deinterlacing:
    """Holds the filters with which --deinterlace is done for one source."""

    scan: Scan | None = None
    #: FFmpeg filters that run before the denoiser. Those in `after` run after it, and make a frame of each field.
    before: Filters = ()
    after: Filters = ()
    #: The frame rate of soft-telecined film, whose frames are only flagged to repeat fields.
    fps: Fraction | None = None
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Framing:
    """Holds what a look at the picture has found for --crop auto and --deinterlace."""

    crop: Rectangle | None = None
    bar_limit: float | None = None
    deinterlacing: Deinterlacing = Deinterlacing()


_AS_IT_IS = Framing()


def checked_request(target: str, settings: Settings, grain_table: bool = False) -> OutputRequest:
    """Return the request for the user's output, after all the checks of the settings that need no input."""
    container = container_for(
        target, settings.format or (_PIPED.get(settings.purpose) if target == names.PIPE else None)
    )
    if _FRAGMENTING.search((settings.format_options or {}).get("movflags", "")):
        container = replace(container, has_editable_header=False)
    _check_renditions(target, container, settings, grain_table)
    rates.check_typed(choose_encoder(container, settings))
    check_audio_settings(container, settings)
    for chain in (settings.pre_vf, settings.post_vf):
        parse_filters(chain)
    check_grain(settings, grain_table)
    return OutputRequest(target, container)


def _check_renditions(target: str, container: Container, settings: Settings, grain_table: bool) -> None:
    if container.packager and names.is_stream(target):
        raise UsageError(f"{target}: {container.name} is written as many files; name a playlist in a folder")
    if container.packager and settings.size:
        raise UsageError(f"{target}: --size is that of one file; give --bitrate for {container.name}")
    if settings.ladder and not container.packager and (names.RUNG not in target or names.is_stream(target)):
        raise UsageError(f"{target}: --ladder makes several outputs; name a .m3u8, a .mpd, or files such as out-%v.mp4")
    if settings.ladder and (grain_table or container.is_pictures):
        raise UsageError(f"{target}: --ladder makes video files alone; leave out --grain-table, and name no pictures")
    if settings.segment_seconds and not (settings.ladder or container.packager):
        raise UsageError("--segment-seconds is for --ladder, HLS and DASH; for one file give -force_key_frames")
    if settings.format_options and container.is_y4m:
        raise UsageError(f"{target}: y4m has no options; leave out --format-option")


def _rung_requests(
    request: OutputRequest, settings: Settings, info: VideoInfo, notices: Notices
) -> list[OutputRequest]:
    """`info` describes the video that the rungs are scaled from."""

    def target(height: int) -> str:
        return request.target if request.container.packager else request.target.replace(names.RUNG, str(height))

    return [
        request._replace(target=target(rung[0]), rung=rung) for rung in renditions.rungs_for(settings, info, notices)
    ]


def check_grain(settings: Settings, table: bool) -> None:
    flag = "--grain-table" if table else f"--grain {settings.grain}"
    if (table or settings.grain_share) and not (parse_chain(settings.filter) and any(settings.strengths)):
        raise UsageError(f"{flag} describes the noise that is removed, and these settings remove none; leave it out")


def resolve_input(
    settings: Settings, info: VideoInfo, framing: Framing = _AS_IT_IS, notices: Notices | None = None
) -> InputPlan:
    """Return the plan for a source whose frames are like `info`."""
    crop = framing.crop
    if settings.crop and settings.crop != AUTO:
        asked, (rows, columns) = rectangle_in(settings.crop, info.width, info.height), alignment(info)
        crop = asked._replace(x=asked.x // columns * columns, y=asked.y // rows * rows)
        if crop != asked and notices:
            notices.changed(
                "crop", f"--crop {settings.crop} would split chroma pixels, so it starts at {crop.x}:{crop.y}"
            )
    deinterlacing = framing.deinterlacing
    return InputPlan(crop, framing.bar_limit, deinterlacing.scan, parse_filters(settings.pre_vf) + deinterlacing.before)


def resolve(
    settings: Settings, source: Source, requests: Sequence[OutputRequest], framing: Framing = _AS_IT_IS
) -> Plan:
    notices = Notices(silent=True)
    notices.repeat(framing.deinterlacing.notices)
    input_plan = resolve_input(settings, source.info, framing, notices)
    info = prepared_info(source.info, source.first_pts, input_plan)
    filter_plan = replace(FilterPlan.of(settings), depth=wanted_depth(settings, info))
    if settings.ladder:
        unscaled = _finishing(settings, info, requests[0], framing.deinterlacing)
        requests = _rung_requests(requests[0], settings, finished_info(filter_plan.filtered(info), unscaled), notices)
    outputs = tuple(
        _resolve_output(settings, source, filter_plan.filtered(info), request, framing.deinterlacing, notices)
        for request in requests
    )
    first, follows_crf = outputs[0], settings.tune_for == AUTO
    filter_plan = replace(
        filter_plan,
        target=_target(settings, first.config) if follows_crf else filter_plan.target,
        follows_crf=follows_crf,
        is_low_latency=first.config.is_low_latency or settings.purpose == LIVE,
        frames_per_frame=2 if framing.deinterlacing.after else 1,
        constant_rate=first.finishing.fps,
        is_timed="timestamps" in first.container.keeps,
        keyframes=first.config.keyframe_rule if _filter_can_use_types(settings, outputs) else None,
    )
    plan = Plan(settings, source, input_plan, filter_plan, outputs, tuple(notices.all))
    return replace(
        plan, outputs=tuple(with_frame_data(each, source, settings, plan.keeps_layout(each)) for each in outputs)
    )


def _target(settings: Settings, config: EncoderConfig) -> Target | None:
    """Live video cannot wait for a trial that finds the CRF of its bitrate, so it is tuned for the default."""
    is_guessed = settings.purpose == LIVE and config.crf is None and config.encoder.rate_model
    return Target(config.encoder.name, config.encoder.default_crf) if is_guessed else config.tuning_target


def _finishing(settings: Settings, info: VideoInfo, request: OutputRequest, deinterlacing: Deinterlacing) -> Finishing:
    """Return what the user's options do to the filtered frames, but for --height and a purpose."""
    chain = deinterlacing.after + parse_filters(settings.post_vf) + request.chain
    # A deinterlacer needs the fields as they were recorded, so such video keeps its display matrix.
    turns = settings.autorotate and bool(info.display_matrix) and not info.field_order
    return Finishing(chain, fps=settings.fps or deinterlacing.fps, turns_upright=turns)


def _resolve_output(
    settings: Settings,
    source: Source,
    filtered: VideoInfo,
    request: OutputRequest,
    deinterlacing: Deinterlacing,
    notices: Notices,
) -> OutputPlan:
    finishing, container = _finishing(settings, filtered, request, deinterlacing), request.container
    if height := request.rung[0] if request.rung else settings.height:
        scaling = renditions.scaling_to(height, finished_info(filtered, finishing))
        finishing = replace(finishing, chain=finishing.chain + scaling)
    if settings.purpose in (WEB, LIVE):
        finishing = purposes.for_web(
            finishing, finished_info(filtered, replace(finishing, fps=None)), settings, notices
        )
    info = finished_info(filtered, finishing)
    config = choose_encoder(container, settings, info, has_dynamic_hdr(source))
    if request.rung and request.rung[1]:
        config = replace(config, options={**config.options, "maxrate": str(request.rung[1])})
    forced = settings.force_key_frames
    if request.rung or container.packager:
        seconds = settings.segment_seconds or renditions.SEGMENT_SECONDS
        config, forced = renditions.for_segments(config, seconds, info), forced or keyframes.every(seconds)
    if settings.purpose == LIVE:
        config = purposes.for_live(config, info)
    if settings.purpose == ARCHIVE:
        config = purposes.for_archive(config, info, settings, source.is_live)
    # Under --strict, losing nothing goes before playing everywhere.
    pix_fmt = settings.named_pix_fmt or (
        None if settings.strict else playable_format(config, container, settings, info)
    )
    encoding = plan_encoder(info, container, config, pix_fmt, signals_grain=bool(settings.grain_share))
    if _steers(settings, config, info) and (source.has_frame_types or info.rate >= _LEAST_RATE_WITHOUT_TYPES):
        encoding = replace(encoding, steered_b_frames=LONGEST_MINI_GOP - 1)
    return OutputPlan(
        request.target, container, finishing, info, encoding, forced, request.rung[0] if request.rung else None
    )


def _steers(settings: Settings, config: EncoderConfig, info: VideoInfo) -> bool:
    """Return whether we choose the frame types of an output. That is a part of tuning the filter for its encoder."""
    is_tuned = settings.tune_for == AUTO and tunable(settings.filter) and any(settings.strengths)
    has_target = config.tuning_target or config.rate.bitrate or config.rate.size
    is_large_enough = min(info.width, info.height) >= LEAST_SIDE
    return bool(is_tuned and has_target and is_large_enough and settings.frame_types == AUTO and config.can_be_steered)


def _filter_can_use_types(settings: Settings, outputs: Sequence[OutputPlan]) -> bool:
    """Return whether frames may bypass the filter: the encoder gets them directly, and no step needs them all."""
    needs_every_frame = settings.repair != repairs.NONE or len(parse_chain(settings.filter)) > 1
    is_direct = len(outputs) == 1 and outputs[0].finishing == Finishing()
    return outputs[0].is_steered and is_direct and settings.effort in bypass.LIMITS and not needs_every_frame
