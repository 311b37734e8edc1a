"""From the settings and the source to a plan. Nothing is read here: what only excerpts can tell comes as `Framing`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from codecfilt.core import repairs
from codecfilt.core.errors import UsageError
from codecfilt.core.notices import Notice, Notices
from codecfilt.core.scan import Scan
from codecfilt.core.settings import ARCHIVE, WEB, Settings
from codecfilt.core.target import AUTO
from codecfilt.media import names
from codecfilt.media.cropping import Rectangle, alignment, rectangle_in
from codecfilt.media.graph import Filters, parse_filters
from codecfilt.media.output import rates
from codecfilt.media.output.audio import check_audio_settings
from codecfilt.media.output.containers import Container, container_for
from codecfilt.media.output.encoder_config import EncoderConfig
from codecfilt.media.output.encoder_plan import choose_encoder, plan_encoder, playable_format, wanted_depth
from codecfilt.media.video import VideoInfo
from codecfilt.plan import purposes
from codecfilt.plan.chains import finished_info, prepared_info
from codecfilt.plan.frame_data import has_dynamic_hdr, with_frame_data
from codecfilt.plan.plan import FilterPlan, Finishing, InputPlan, OutputPlan, Plan
from codecfilt.plan.source import Source
from codecfilt.stages.registry import parse_chain, tunable
from codecfilt.steering import bypass
from codecfilt.steering.residuals import LEAST_SIDE, LONGEST_MINI_GOP

# At fewer frames a second, x264 quantises so finely that it must meet any earlier encode's frame types. A source that
# does not tell those is left to x264's own lookahead, which finds them.
_LEAST_RATE_WITHOUT_TYPES = 15
# The format of a purpose's output into a pipe, which has no extension to go by.
_PIPED: dict[str | None, str] = {WEB: "mp4", ARCHIVE: "mkv"}


class OutputRequest(NamedTuple):
    """Names one output that the user wants."""

    target: str
    container: Container
    #: Filters for this output alone, after the user's.
    chain: Filters = ()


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
    rates.check_typed(choose_encoder(container, settings))
    check_audio_settings(container, settings)
    for chain in (settings.pre_vf, settings.post_vf):
        parse_filters(chain)
    check_grain(settings, grain_table)
    return OutputRequest(target, container)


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
    outputs = tuple(
        _resolve_output(settings, source, filter_plan.filtered(info), request, framing.deinterlacing, notices)
        for request in requests
    )
    first, follows_crf = outputs[0], settings.tune_for == AUTO
    filter_plan = replace(
        filter_plan,
        target=first.config.tuning_target if follows_crf else filter_plan.target,
        follows_crf=follows_crf,
        is_low_latency=first.config.is_low_latency,
        frames_per_frame=2 if framing.deinterlacing.after else 1,
        constant_rate=first.finishing.fps,
        is_timed="timestamps" in first.container.keeps,
        keyframes=first.config.keyframe_rule if _filter_can_use_types(settings, outputs) else None,
    )
    plan = Plan(settings, source, input_plan, filter_plan, outputs, tuple(notices.all))
    return replace(
        plan, outputs=tuple(with_frame_data(each, source, settings, plan.keeps_layout(each)) for each in outputs)
    )


def _resolve_output(
    settings: Settings,
    source: Source,
    filtered: VideoInfo,
    request: OutputRequest,
    deinterlacing: Deinterlacing,
    notices: Notices,
) -> OutputPlan:
    chain, container = deinterlacing.after + parse_filters(settings.post_vf) + request.chain, request.container
    finishing = Finishing(chain, fps=settings.fps or deinterlacing.fps)
    if settings.purpose == WEB:
        finishing = purposes.for_web(finishing, finished_info(filtered, Finishing(chain)), settings, notices)
    info = finished_info(filtered, finishing)
    config = choose_encoder(container, settings, info, has_dynamic_hdr(source))
    if settings.purpose == ARCHIVE:
        config = purposes.for_archive(config, info, settings, source.is_live)
    # Under --strict, losing nothing goes before playing everywhere.
    pix_fmt = settings.named_pix_fmt or (
        None if settings.strict else playable_format(config, container, settings, info)
    )
    encoding = plan_encoder(info, container, config, pix_fmt, signals_grain=bool(settings.grain_share))
    if _steers(settings, config, info) and (source.has_frame_types or info.rate >= _LEAST_RATE_WITHOUT_TYPES):
        encoding = replace(encoding, steered_b_frames=LONGEST_MINI_GOP - 1)
    return OutputPlan(request.target, container, finishing, info, encoding)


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
