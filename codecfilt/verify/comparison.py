"""Reads a source and its result to the end, and gives the verdict."""

import statistics
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from codecfilt.core.control import VERIFY
from codecfilt.core.errors import NoFrames
from codecfilt.core.notices import Notices, as_json
from codecfilt.media.frame_data.captions import Captions
from codecfilt.media.turning import Turn
from codecfilt.media.video import UNSPECIFIED
from codecfilt.verify.faults import Faults
from codecfilt.verify.pairing import Timed
from codecfilt.verify.pictures import PictureCheck
from codecfilt.verify.quality import Change, Quality, Second
from codecfilt.verify.sides import Opened, Sides
from codecfilt.verify.tags import check_tags
from codecfilt.verify.tracks import Listener, TrackCheck

#: One frame in this many is scored. Both share no factor with the lengths of encoders' pyramids.
CLOSELY, QUICKLY = 3, 29
_SAME_LENGTH = 0.1  # seconds; or a frame and a half, if that is more
_SAME_SHAPE = 0.05  # a share. Rounding a size, or a bar that is too thin to be found, changes the shape by less
_TONE_MAPPING_LENIENCY = 2.5  # two tone mappers differ by this many times the usual limits
_PAIRS_BETWEEN_LISTENS = 100


@dataclass(frozen=True)
class Details:
    """Holds what a report shows besides the verdict."""

    sides: Sides
    seconds: list[Second]
    largest_change: Change
    faults: Faults


@dataclass(frozen=True)
class Comparison:
    """Says whether a result is whole, and how good it is."""

    source: str
    result: str
    whole: bool
    #: Why it is not whole, and what else is worth knowing: each with its `code`, `message` and `lost`.
    notices: list[dict[str, Any]]
    #: Those that the result decodes to.
    frames: int
    #: The mean against the source, whose noise counts as picture. None for pictures under 64 pixels a side.
    vmaf: float | None
    #: The `time` and `vmaf` of the worst second.
    worst: dict[str, float] | None
    _details: Details | None = field(default=None, repr=False, compare=False)

    @property
    def verdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("whole", "notices", "frames", "vmaf", "worst")}

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as JSON values: what `--json` writes."""
        return {"source": self.source, "result": self.result} | self.verdict


@dataclass(frozen=True)
class Expected:
    """Says what a result must have, where that is less than all of its source, or is known exactly."""

    audio: bool = True
    subtitles: bool = True
    #: The date, the place, the rotation and the captions.
    metadata: bool = True
    frames: int | None = None


class _Tally:
    """Counts one side's frames as they pass."""

    def __init__(self, frames: Iterator[Timed]) -> None:
        self.count, self.last, self.end, self.has_captions = 0, 0.0, 0.0, False
        self.frames = map(self._add, frames)

    def _add(self, each: Timed) -> Timed:
        self.count, self.last, self.end = self.count + 1, each.time, each.time + each.duration
        self.has_captions = self.has_captions or Captions().is_missed(each.frame.props.data.get(Captions.key, b""))
        return each


def compare_sides(sides: Sides, name: str, expected: Expected, every: int, register: bool = False) -> Comparison:
    """`name` is what the result is called. With `register`, how it lies in the source is found out first."""
    notices, faults = Notices(silent=True), Faults()
    try:
        sides = sides.registered() if register else sides
        with sides.readers() as readers:
            listeners = [Listener(reader) for reader in readers]
            with sides.opened(*readers) as opened, Quality(opened.info, every, 1) as quality:
                for listener, zero in zip(listeners, opened.zeros, strict=True):
                    listener.start(zero, expected.audio)
                tracks = TrackCheck(listeners[0], listeners[1], faults)
                ours, theirs = _read(sides, opened, quality, faults, tracks)
            _warn_of_damage(opened, name, notices)
            _warn_of_length(ours, theirs, opened, sides.by_order, expected, name, notices)
            _warn_of_shape(sides, opened, name, notices)
            tracks.finish_audio(name, notices)
            faults.name(name, notices)
            if expected.subtitles:
                tracks.finish_subtitles(name, notices)
            if expected.metadata:
                _warn_of_lost_metadata(sides, opened, ours.has_captions > theirs.has_captions, name, notices)
    except NoFrames as error:
        if error.name != sides.result:
            raise
        notices.lost("undecodable", f"{name}: {error.reason}")
        return Comparison(sides.source, name, False, as_json(notices.all)["notices"], 0, None, None)
    scores = [score for second in quality.seconds for score in second.scores]
    worst = min(((each.vmaf, each.time) for each in quality.seconds if each.vmaf is not None), default=None)
    return Comparison(
        sides.source,
        name,
        not any(notice.lost for notice in notices.all),
        as_json(notices.all)["notices"],
        theirs.count,
        round(statistics.fmean(scores), 2) if scores else None,
        {"time": worst[1], "vmaf": round(worst[0], 2)} if worst else None,
        Details(replace(sides, zeros=opened.zeros), quality.seconds, quality.largest_change, faults),
    )


def _read(sides: Sides, opened: Opened, quality: Quality, faults: Faults, tracks: TrackCheck) -> tuple[_Tally, _Tally]:
    ours, theirs, total = _Tally(opened.sources), _Tally(opened.results), opened.result.expected_frames
    is_mapped = (
        opened.source_info.is_hdr and not opened.result_info.is_hdr and opened.result_info.transfer != UNSPECIFIED
    )
    pictures = PictureCheck(faults, _TONE_MAPPING_LENIENCY if is_mapped else 1)
    for number, pair in enumerate(sides.pairs(replace(opened, sources=ours.frames, results=theirs.frames)), 1):
        pictures.see(pair)
        quality.see(pair)
        if not number % _PAIRS_BETWEEN_LISTENS:
            tracks.advance()
        sides.control.report(VERIFY, theirs.count, total and max(total, theirs.count))
    quality.finish()
    for tally, reader in ((ours, opened.source), (theirs, opened.result)):
        deque(tally.frames, maxlen=0)
        reader.read_until(None)
    return ours, theirs


def _warn_of_damage(opened: Opened, name: str, notices: Notices) -> None:
    if opened.source.faults:
        notices.changed("source_damaged", f"{opened.source.name}: {'; '.join(opened.source.faults)}")
    if opened.result.faults:
        notices.lost("undecodable", f"{name}: {'; '.join(opened.result.faults)}")


def _warn_of_length(
    ours: _Tally, theirs: _Tally, opened: Opened, by_order: bool, expected: Expected, name: str, notices: Notices
) -> None:
    """Containers differ in how long they show the last frame, so either its start or its end may fit."""
    excess = min(theirs.last - ours.last, theirs.end - ours.end, key=abs)
    if expected.frames not in (None, theirs.count):
        excess, what = (
            theirs.count - (expected.frames or 0),
            f"it has {theirs.count} frames, and {expected.frames} were written",
        )
    elif by_order:
        excess, what = theirs.count - ours.count, f"it has {theirs.count} frames, and its source {ours.count}"
    else:
        excess *= abs(excess) > max(_SAME_LENGTH, 1.5 * max(opened.periods))
        what = f"its picture lasts {theirs.end:.2f} s, and the source's {ours.end:.2f} s"
    if excess < 0:
        notices.lost("too_short", f"{name}: {what}")
    elif excess > 0:
        notices.lost("too_long", f"{name}: {what}")


def _warn_of_shape(sides: Sides, opened: Opened, name: str, notices: Notices) -> None:
    """A user may have meant to correct the aspect ratio, so this is no loss."""
    part, shown = sides.in_source, sides.in_result
    if not (part and shown):
        return
    ours = part.width / part.height * float(opened.source_info.aspect or 1) ** (-1 if sides.turn.transposed else 1)
    theirs = shown.width / shown.height * float(opened.result_info.aspect or 1)
    if abs(theirs / ours - 1) > _SAME_SHAPE:
        notices.changed("aspect_differs", f"{name}: its shape is {theirs:.2f}:1, and the source's {ours:.2f}:1")


def _warn_of_lost_metadata(sides: Sides, opened: Opened, lacks_captions: bool, name: str, notices: Notices) -> None:
    check_tags(opened.source, opened.result, sides.settings, name, notices)
    if sides.turn != Turn.between(opened.source_info, opened.result_info):
        notices.lost("rotation_missing", f"{name}: players turn it otherwise than its source")
    if lacks_captions:
        notices.lost("subtitles_missing", f"{name}: it lacks the source's closed captions")
