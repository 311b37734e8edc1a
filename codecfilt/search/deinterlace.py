"""What --deinterlace comes to for one input: FFmpeg's filters before and after ours."""

import itertools
import logging
from collections import Counter
from fractions import Fraction

from codecfilt.core.control import Control
from codecfilt.core.notices import Notices
from codecfilt.core.scan import FIELD_MATCHING, FRAME_PER_FIELD, INTERLACED, PROGRESSIVE, SHIFTED, TELECINED, Scan
from codecfilt.core.settings import Settings
from codecfilt.encode.opening import Opening
from codecfilt.media.graph import Filter, parse_filters
from codecfilt.media.video import Video, VideoInfo
from codecfilt.pipeline.scan import scan_of, votes_of
from codecfilt.plan.chains import prepared, prepared_info
from codecfilt.plan.resolve import Deinterlacing, resolve_input
from codecfilt.plan.source import Source
from codecfilt.search.excerpts import Excerpts, Sampling

_log = logging.getLogger("codecfilt")

# Each excerpt shows two cycles of a pulldown, and there are enough of them to meet some motion.
_SAMPLING = Sampling(16, 12)
_OPENING_FRAMES = 50  # a pipe is judged by this many, which delays it by two seconds
_FILM_SHARE = Fraction(4, 5)  # film's frame rate as a share of the rate after 3:2 pulldown
# A mean rate within this share of film's rate means soft telecine: frames that are only flagged to repeat fields.
_SAME_RATE = 0.02


def deinterlacing_of_file(settings: Settings, source: Source, control: Control) -> Deinterlacing:
    plan, votes = resolve_input(settings, source.info), Counter[Scan]()
    for video in Excerpts(settings, source, plan, (), control).sampled(_SAMPLING):
        votes += votes_of(video.frames)
    return _deinterlacing(settings, source.name, votes, prepared_info(source.info, source.first_pts, plan))


def deinterlacing_of_opening(settings: Settings, opening: Opening) -> Deinterlacing:
    """Judge live input by its first frames."""
    video = opening.look()
    video = Video(video.info, itertools.islice(video.frames, _OPENING_FRAMES))
    video = prepared(video, resolve_input(settings, video.info), settings.threads)
    return _deinterlacing(settings, opening.source.name, votes_of(video.frames), video.info)


def _deinterlacing(settings: Settings, name: str, votes: Counter[Scan], info: VideoInfo) -> Deinterlacing:
    """Go by how the frames look, which `votes` count. Their flag decides only where the picture says nothing."""
    found, notices = scan_of(votes), Notices(silent=True)
    order = found.field_order or info.field_order or "tff"
    kind = found.kind or (INTERLACED if info.field_order else PROGRESSIVE)
    is_flagged_film = bool(info.mean_rate and abs(info.mean_rate / info.rate / _FILM_SHARE - 1) < _SAME_RATE)
    if settings.deinterlace == "fields":
        kind = INTERLACED
    elif settings.deinterlace == "film" and kind != SHIFTED:
        kind = PROGRESSIVE if is_flagged_film else TELECINED
    in_order, as_progressive = (Filter("setfield", order),), (Filter("setfield", "prog"),)
    scan = Scan(kind, order * (kind != PROGRESSIVE))
    _log.info(f"{name}: taken as {scan}")
    if kind == INTERLACED:  # fields become frames after the repairs, or a dropout would be copied into a second frame
        return Deinterlacing(scan, in_order * (order != info.field_order), parse_filters(FRAME_PER_FIELD))
    if kind != PROGRESSIVE or (info.field_order and not is_flagged_film and set(votes) - {Scan(PROGRESSIVE)}):
        if info.pixels.depth > 8:
            notices.lost(
                "pixel_format", f"{name}: FFmpeg matches fields at 8 bits; --deinterlace fields would keep the rest"
            )
        before = in_order + parse_filters(FIELD_MATCHING) + (Filter("decimate"),) * (kind == TELECINED) + as_progressive
        return Deinterlacing(scan, before, notices=tuple(notices.all))
    return Deinterlacing(
        scan, as_progressive * bool(info.field_order), fps=info.rate * _FILM_SHARE if is_flagged_film else None
    )
