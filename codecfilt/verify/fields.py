"""Finds out whether a result has been deinterlaced, so that its source can be too."""

import itertools

from codecfilt.core.scan import FIELD_MATCHING, FRAME_PER_FIELD, INTERLACED, PROGRESSIVE, Scan
from codecfilt.media.video import Video
from codecfilt.pipeline.scan import scan_of, votes_of

_OPENING_FRAMES = 20  # four cycles of a pulldown
_FIELD_RATE = 1.5  # a result with this many times the source's rate has a frame for each field


def _opening_scan(video: Video) -> Scan:
    return scan_of(votes_of(itertools.islice(video.frames, _OPENING_FRAMES)))


def deinterlacer(source: Video, result: Video) -> str:
    """Return the filters for the source. Pictures decide, and flags count only where the opening says nothing."""
    found = _opening_scan(source)
    order = found.field_order or source.info.field_order
    if not order:
        return ""
    left = _opening_scan(result)
    if left.kind != PROGRESSIVE and (left.field_order or result.info.field_order):
        return ""
    # A frame for each field also serves a lower rate, which may show either of them.
    by_field = found.kind == INTERLACED or result.info.rate > _FIELD_RATE * source.info.rate
    return f"setfield={order},{FRAME_PER_FIELD if by_field else FIELD_MATCHING}"
