"""Names what changes in a video on the way, since an output has one size, aspect ratio and field order."""

from fractions import Fraction

import av

from codecfilt.core.scan import SHIFTED, TELECINED
from codecfilt.media.input.demuxer import Demuxer
from codecfilt.media.video import VideoInfo

_ORDER_NAMES = {"": "progressive", "tff": "interlaced, top field first", "bff": "interlaced, bottom field first"}
_FRAMES_BETWEEN_LOOKS = 5  # where every frame is a keyframe; a look costs a millisecond
_SAME_SHAPE = 0.01


class ChangeWatch:
    """`scan` is what --deinterlace has found the picture to be, if that was asked for."""

    def __init__(self, source: Demuxer, kept: VideoInfo, scan: str | None) -> None:
        self._scan = scan
        self._name, self._notices, self._describe, self._kept = source.name, source.notices, source.describe, kept
        self._first_shape: Fraction | None = None
        self._since_look = _FRAMES_BETWEEN_LOOKS

    def see(self, picture: av.VideoFrame, closely: bool) -> None:
        """`closely` is for coded video, whose keyframes may bring other headers."""
        kept = self._kept
        if (picture.width, picture.height) != (kept.width, kept.height):
            self._notices.changed(
                "size_changes",
                f"{self._name}: the frame size changes; all frames are scaled to {kept.width}x{kept.height}",
            )
        self._since_look += 1
        if closely and picture.key_frame and self._since_look > _FRAMES_BETWEEN_LOOKS:
            self._since_look = 0
            self._compare(self._describe(picture))

    def _compare(self, seen: VideoInfo) -> None:
        kept, way_out = self._kept, "to keep both, convert each part with --start and --duration"
        shape = (seen.aspect or 1) * Fraction(seen.width, seen.height)
        self._first_shape = self._first_shape or shape
        if abs(shape / self._first_shape - 1) > _SAME_SHAPE:
            shown = ((kept.aspect or 1) * Fraction(kept.width, kept.height)).limit_denominator(30)
            self._notices.lost(
                "aspect_changes",
                f"{self._name}: the aspect ratio changes, and all of it is shown as "
                f"{shown.numerator}:{shown.denominator}; {way_out}",
            )
        # Film's fields are matched frame by frame, by the picture, so their flags do not matter.
        if seen.field_order != kept.field_order and not (self._scan or "").startswith((TELECINED, SHIFTED)):
            tell = self._notices.lost if seen.field_order else self._notices.changed  # whole frames survive as fields
            fate = f"taken as {self._scan}" if self._scan else f"kept as {_ORDER_NAMES[kept.field_order]}"
            tell("field_order_changes", f"{self._name}: the field order changes, and all of it is {fate}; {way_out}")
