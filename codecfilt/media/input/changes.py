"""Follows and names what changes in a video on the way, since an output has one size, shape and field order."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import av

from codecfilt.core.scan import SHIFTED, TELECINED, Scan
from codecfilt.media.input.demuxer import Demuxer
from codecfilt.media.input.fitting import Fitter
from codecfilt.media.input.programme import Programme
from codecfilt.media.video import VideoInfo

_ORDER_NAMES = {"": "progressive", "tff": "interlaced, top field first", "bff": "interlaced, bottom field first"}
# Frames between checks in video whose frames are all keyframes, since describing a picture costs a millisecond.
_FRAMES_BETWEEN_LOOKS = 5
_WAY_OUT = "to keep both, convert each part with --start and --duration"


class ChangeWatch:
    """Compares pictures with what the video is `kept` as. `scan` gives what --deinterlace has found so far."""

    def __init__(self, source: Demuxer, kept: VideoInfo, programme: Programme, scan: Callable[[], Scan | None]) -> None:
        self._scan_now, self._programme = scan, programme
        self._name, self._notices, self._describe, self._kept = source.name, source.notices, source.describe, kept
        self._first: VideoInfo | None = None
        self._last: VideoInfo | None = None
        self._form: tuple[object, ...] = ()
        self._fitter: Fitter | None = None
        self._since_look = 0

    def see(self, picture: av.VideoFrame, closely: bool) -> Fitter | None:
        """Return the fitter that makes this picture like the others, or None if it is so already.

        With `closely`, the aspect ratio and the field order are checked too, which a keyframe of coded video may
        change.
        """
        form = picture.width, picture.height, picture.format.name, picture.colorspace, picture.color_range
        self._since_look += 1
        if form != self._form or (closely and picture.key_frame and self._since_look > _FRAMES_BETWEEN_LOOKS):
            self._form, self._since_look, seen = form, 0, self._describe(picture)
            self._first = self._first or seen
            if seen != self._last:
                self._last, fitter = seen, Fitter(replace(seen, aspect=self._aspect_of(seen)), self._kept)
                self._fitter = fitter if fitter.is_needed else None
                self._warn_of_changes(seen, fitter)
        return self._fitter

    def _aspect_of(self, seen: VideoInfo) -> Fraction | None:
        """A container's aspect ratio overrides that of the frames, unless those differ among themselves."""
        if self._programme.shape:
            return seen.aspect or (None if self._programme.shape[2] else self._kept.aspect)
        assert self._first
        return self._kept.aspect if seen.aspect in (None, self._first.aspect) else seen.aspect

    def _warn_of_changes(self, seen: VideoInfo, fitter: Fitter) -> None:
        kept, name, notices, scan = self._kept, self._name, self._notices, self._scan_now()
        if seen.width * seen.height > kept.width * kept.height:
            notices.lost(
                "size_changes",
                f"{name}: the frame size changes, and some frames are shrunk to {kept.width}x{kept.height}; {_WAY_OUT}",
            )
        elif (seen.width, seen.height) != (kept.width, kept.height):
            notices.changed(
                "size_changes", f"{name}: the frame size changes; all frames are scaled to {kept.width}x{kept.height}"
            )
        if fitter.adds_bars:
            notices.changed("aspect_changes", f"{name}: the aspect ratio changes, so a part of it gets black bars")
        if seen.is_hdr != kept.is_hdr:
            notices.lost("picture_properties", f"{name}: it changes between SDR and HDR, and gets one tag; {_WAY_OUT}")
        # Film's fields are matched frame by frame, by the picture, so their flags do not matter.
        if seen.field_order != kept.field_order and not (scan and scan.kind in (TELECINED, SHIFTED)):
            # progressive frames lose nothing by being coded as fields
            tell = notices.lost if seen.field_order else notices.changed
            fate = f"taken as {scan}" if scan else f"kept as {_ORDER_NAMES[kept.field_order]}"
            tell("field_order_changes", f"{name}: the field order changes, and all of it is {fate}; {_WAY_OUT}")
