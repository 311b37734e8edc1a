"""One frame before and after, what was removed, the motion field and the noise map."""

import itertools
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from codecfilt.api.plots import MAP_COLOURS, rendered
from codecfilt.core import files, parsing
from codecfilt.core.arrays import Array
from codecfilt.core.errors import UsageError
from codecfilt.core.frame import Frame
from codecfilt.core.motion_field import BLOCK, SUBPEL
from codecfilt.core.notices import Notices
from codecfilt.core.repairs import NONE
from codecfilt.core.settings import ENCODER, FILTER, INPUT, Settings
from codecfilt.encode.job import Job
from codecfilt.encode.ranges import decoded_ahead
from codecfilt.encode.run import encode_steps
from codecfilt.encode.sinks import Decoder
from codecfilt.grain.scenes import with_grain
from codecfilt.media.cropping import rectangle_in
from codecfilt.media.frame_data.grain import FilmGrain
from codecfilt.media.input.reader import Reader
from codecfilt.media.output.containers import CONTAINERS
from codecfilt.media.pixels import as_rgb, planar_form
from codecfilt.media.video import Video, VideoInfo, to_picture
from codecfilt.pipeline.levels import deepened
from codecfilt.pipeline.threads import branches
from codecfilt.pipeline.wiring import Pipeline, pre_roll_frames, wants_codec_vectors
from codecfilt.plan.resolve import OutputRequest, check_grain, resolve, resolve_input
from codecfilt.plan.source import Source

_LEAST_PANEL_WIDTH = 480  # smaller pictures are enlarged by an integer factor, so that pixels stay sharp
_TITLE_HEIGHT = 32
_DPI = 100
_ARROWS_ACROSS = 48
# The difference picture is amplified until its standard deviation is this many 8-bit levels, by a gain within `_GAINS`.
_DIFFERENCE_SPREAD = 32
_GAINS = (2, 32)
_FULL_MARK = 12  # a repair of this many levels is shown in full colour


@dataclass(frozen=True)
class _Moment:
    info: VideoInfo
    source: Frame
    result: Frame
    seconds: float
    repairs_asked: bool


def write_preview(source: str, target: str, at: str | None, crop: str | None, options: Mapping[str, Any]) -> float:
    """Write the preview as a PNG file, and return the time in seconds of the frame that it shows."""
    if not target.lower().endswith(".png"):
        raise UsageError(f"{target}: a preview is a picture or a page; end its name in .png or .html")
    settings = Settings.of(options, [FILTER, INPUT, ENCODER])
    if settings.grain and not settings.grain_share:
        raise UsageError(f"--grain {settings.grain} is made inside SVT-AV1, and cannot be shown; give auto or a share")
    check_grain(settings, table=False)
    moment = _filter_up_to(source, None if at is None else parsing.seconds(at, "--at"), settings)
    files.write_atomically(target, rendered(_draw(moment, parse_crop(crop, moment.info.width, moment.info.height))))
    return moment.seconds


def parse_crop(text: str | None, width: int, height: int) -> tuple[slice, slice]:
    """Return rows and columns for W:H[:X:Y] or WxH[+X+Y]. Without X and Y it is the centre."""
    rectangle = rectangle_in(text or f"{width}:{height}", width, height)
    return slice(rectangle.y, rectangle.y + rectangle.height), slice(rectangle.x, rectangle.x + rectangle.width)


def _filter_up_to(name: str, at: float | None, settings: Settings) -> _Moment:
    notices, skipped = Notices(), settings.start
    if os.path.isfile(name):
        with Reader(name, settings, notices) as reader:
            at = settings.start + (reader.seconds or 0) / 2 if at is None else at
            skipped = max(at - float(pre_roll_frames(settings) / reader.rate), 0)
    at = settings.start if at is None else at
    pipeline = Pipeline(settings)
    pipeline.scheduler.stay_on_this_thread()
    with Reader(name, settings, notices, wants_codec_vectors(settings), excerpt=(skipped, None)) as reader, pipeline:
        video = reader.video()
        video = decoded_ahead(video, reader, pipeline, resolve_input(settings, video.info), settings.threads)
        sources, to_filter = branches(video.frames, 2)
        clock = float(video.info.time_base)
        filtered = pipeline.filter_video(Video(video.info, to_filter))
        stored = replace(filtered.info, pixels=planar_form("yuv420p"))
        results = (with_grain(filtered, settings, (), stored, False) if settings.grain_share else filtered).frames
        first = next(results)
        origin = 0 if skipped else first.props.pts
        for result in itertools.chain([first], results):
            source, seconds = next(sources), skipped + (result.props.pts - origin) * clock
            if seconds + result.props.duration * clock > at + 1e-6:
                break
        if at > seconds + result.props.duration * clock + 1e-3 and at > (reader.seconds or 0) + skipped:
            raise UsageError(f"{name}: --at {at:g} lies past its end at {seconds:.2f} s; give an earlier time")
        return _Moment(video.info, source, result, seconds, settings.repair != NONE)


def _with_its_grain(frame: Frame, info: VideoInfo) -> Array:
    """Return the frame in RGB as it comes back from AV1 at its finest, with the grain that a decoder adds."""
    settings = Settings(codec="libsvtav1", crf=1, preset="10", grain="auto", pix_fmt="yuv420p10le")
    plan, shown = resolve(settings, Source("", info), [OutputRequest("the preview", CONTAINERS["mkv"])]), list[Array]()
    decoder = Decoder(lambda picture: shown.append(as_rgb(picture)), with_grain=True)
    list(
        encode_steps(
            Job(plan),
            plan.output,
            Video(plan.output.info, iter([deepened(frame, plan.output.info.pixels.depth)])),
            [decoder],
        )
    )
    return shown[0]


def _draw(moment: _Moment, crop: tuple[slice, slice]) -> Figure:
    before, after = (as_rgb(to_picture(frame, moment.info))[crop] for frame in (moment.source, moment.result))
    grainy = moment.result.props.data.get(FilmGrain.key) is not None
    shown = _with_its_grain(moment.result, moment.info)[crop] if grainy else after
    removed = (moment.source.levels(0) - moment.result.levels(0))[crop]
    gain = int(np.clip(_DIFFERENCE_SPREAD / (removed.std() + 1e-6), *_GAINS))
    backdrop = np.full_like(after, 128) + after // 2
    panels = [
        (f"source at {moment.seconds:.2f} s", before),
        ("result, with its grain as in AV1" if grainy else "result", shown),
        (f"removed from luma, x{gain} (rms {np.sqrt(np.mean(removed**2)):.2f})", _grey(128 + gain * removed)),
        _repairs_panel(moment, crop, backdrop) if moment.repairs_asked else ("motion before refinement", backdrop),
        ("motion after refinement", backdrop),
        ("noise map", backdrop),
    ]
    zoom = -(-_LEAST_PANEL_WIDTH // removed.shape[1]) if removed.shape[0] < 2 * _LEAST_PANEL_WIDTH else 1
    height, width = (zoom * size for size in removed.shape)
    total_width, total_height = 3 * width, 2 * (height + _TITLE_HEIGHT)
    figure = Figure(figsize=(total_width / _DPI, total_height / _DPI), dpi=_DPI)
    extent = crop[1].start, crop[1].stop, crop[0].stop, crop[0].start
    for index, (title, picture) in enumerate(panels):
        bottom = (1 - index // 3) * (height + _TITLE_HEIGHT)
        axes = figure.add_axes(
            (index % 3 * width / total_width, bottom / total_height, width / total_width, height / total_height)
        )
        axes.imshow(picture, interpolation="nearest", extent=extent, aspect="auto")
        motion = moment.result.motion
        if index == 5:
            title += _draw_map(axes, moment)
        elif index == 3 and moment.repairs_asked:
            pass
        elif index >= 3 and motion is not None:
            _draw_arrows(axes, motion.raw if index == 3 else motion.vectors, removed.shape[1])
        elif index >= 3:
            title += ": none (first frame, cut, or no filter)"
        axes.set(xlim=extent[:2], ylim=extent[2:])
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    return figure


def _repairs_panel(moment: _Moment, crop: tuple[slice, slice], backdrop: Array) -> tuple[str, Array]:
    """Return a picture that is red where luma was darkened, and blue where it was brightened."""
    repairs = moment.result.repairs
    if repairs is None:
        return "repaired: nothing", backdrop
    change = np.subtract(repairs.after[0], repairs.before[0], dtype=np.float32)[crop] / (1 << moment.source.depth - 8)
    cover = np.clip(np.abs(change) / _FULL_MARK, 0, 1)[..., None]
    marks = np.where(change[..., None] < 0, (255, 0, 0), (0, 0, 255))
    return f"repaired: {', '.join(repairs.faults)}", (backdrop + cover * (marks - backdrop)).astype(np.uint8)


def _draw_map(axes: Any, moment: _Moment) -> str:
    """Draw the noise map, and return the text that ends the panel's title."""
    profile = moment.result.noise
    noise = (profile.decorrelated or profile).y if profile else None
    if noise is None or noise.measured is None:
        return ": none (the noise is given, or taken as even)"
    sigmas, extent = np.sqrt(noise.measured), (0, moment.info.width, moment.info.height, 0)
    axes.imshow(sigmas, MAP_COLOURS, vmin=0, extent=extent, aspect="auto", alpha=0.85, interpolation="bilinear")
    return f": luma sigma from 0 (black) to {sigmas.max():.1f} (yellow)"


def _grey(levels: Array) -> Array:
    return np.clip(levels, 0, 255).astype(np.uint8)[..., None].repeat(3, axis=2)


def _draw_arrows(axes: Any, vectors: Array, width: int) -> None:
    """Arrows show which way the content moved, scaled so that the longer ones span the gap between them."""
    step = max(width // (BLOCK * _ARROWS_ACROSS), 1)
    moves = -vectors[::step, ::step] / SUBPEL
    rows, columns = (np.indices(moves.shape[:2]) * step + 0.5) * BLOCK
    scale = max(np.percentile(np.hypot(moves[..., 0], moves[..., 1]), 90), 1) / (BLOCK * step)
    axes.quiver(
        columns,
        rows,
        moves[..., 1],
        moves[..., 0],
        angles="xy",
        scale_units="xy",
        scale=scale,
        color="#b00020",
        width=0.003,
    )
