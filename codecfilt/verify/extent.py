"""Checks that a result has its source's length, frames, size, picture area and shape, and that all of it decodes."""

from collections.abc import Iterator

from codecfilt.media.frame_data.captions import Captions
from codecfilt.media.turning import Turn
from codecfilt.verify.findings import Check, Findings
from codecfilt.verify.pairing import Timed
from codecfilt.verify.sides import Opened, Sides

_SAME_LENGTH = 0.1  # seconds; or a frame and a half, if that is more
_SAME_SHAPE = 0.05  # a share. Rounding a size, or a bar that is too thin to be found, changes the shape by less
_SAME_SIZE = 2  # pixels, which rounding to an even size may take off
_SAME_COUNT = 0.98  # of the frames. Evening out a phone's timestamps drops fewer than the rest


class Tally:
    """Counts one side's frames as they pass."""

    def __init__(self, frames: Iterator[Timed]) -> None:
        self.count, self.last, self.end, self.has_captions = 0, 0.0, 0.0, False
        self.frames = map(self._add, frames)

    def _add(self, each: Timed) -> Timed:
        self.count, self.last, self.end = self.count + 1, each.time, each.time + each.duration
        self.has_captions = self.has_captions or Captions().is_missed(each.frame.props.data.get(Captions.key, b""))
        return each


class ExtentCheck(Check):
    """`written` is the count of frames that the result must have, if that is known."""

    def __init__(self, findings: Findings, sides: Sides, opened: Opened, written: int | None) -> None:
        super().__init__(findings)
        self._sides, self._opened, self._written = sides, opened, written
        self.source, self.result = Tally(opened.sources), Tally(opened.results)

    def finish(self) -> None:
        source, result, findings = self._opened.source, self._opened.result, self._findings
        if source.faults:
            findings.remark("source_damaged", f"its source is damaged: {'; '.join(source.faults)}")
            findings.lesser("source_damaged", "a part of the source does not decode, and a later tool might rescue it")
        if result.faults:
            findings.ruined("undecodable", "; ".join(result.faults))
        self._check_length()
        self._check_start()
        self._check_size()
        if self.result.count < _SAME_COUNT * self.source.count - 1 and not findings.ruins:
            findings.lesser("fewer_frames", f"it has {self.result.count} of the source's {self.source.count} frames")

    @property
    def is_turned_wrongly(self) -> bool:
        return self._sides.turn != Turn.between(self._opened.source_info, self._opened.result_info)

    @property
    def _tolerance(self) -> float:
        return max(_SAME_LENGTH, 1.5 * max(self._opened.periods))

    def _check_length(self) -> None:
        """Containers differ in how long they show the last frame, so either its start or its end may fit."""
        ours, theirs = self.source, self.result
        excess = min(theirs.last - ours.last, theirs.end - ours.end, key=abs)
        if self._written is not None and self._written != theirs.count:
            excess, what = (
                theirs.count - self._written,
                f"it has {theirs.count} frames, and {self._written} were written",
            )
        elif self._sides.by_order:
            excess, what = theirs.count - ours.count, f"it has {theirs.count} frames, and its source {ours.count}"
        else:
            excess *= abs(excess) > self._tolerance
            what = f"its picture lasts {theirs.end:.2f} s, and the source's {ours.end:.2f} s"
        if excess:
            self._findings.ruined("too_short" if excess < 0 else "too_long", what)

    def _check_start(self) -> None:
        if not (shift := self._sides.shift):
            return
        frames = abs(round(shift / self._opened.periods[0]))
        amount = f"{frames} frame{'s' * (frames != 1)}"
        self._findings.remark(
            "shifted", f"its picture is {amount} {'early' if shift > 0 else 'late'}, and was aligned for scoring"
        )
        if shift > 0:
            tell = self._findings.ruined if shift > self._tolerance else self._findings.lesser
            tell("too_short", f"it lacks the source's first {amount}")

    def _check_size(self) -> None:
        sides, source, result = self._sides, self._opened.source_info, self._opened.result_info
        whole = (source.height, source.width) if sides.turn.transposed else (source.width, source.height)
        part, shown = (sides.in_source or whole)[:2], (sides.in_result or (result.width, result.height))[:2]
        if any(theirs < ours - _SAME_SIZE for ours, theirs in zip(part, shown, strict=True)):
            self._findings.lesser("smaller", "it has {}x{} pixels, and the source {}x{}".format(*shown, *part))
        if self._opened.cropped_off.all:
            self._findings.lesser("cropped", "it shows only {}x{} of the source's {}x{} pixels".format(*part, *whole))
        ours = part[0] / part[1] * float(source.aspect or 1) ** (-1 if sides.turn.transposed else 1)
        theirs = shown[0] / shown[1] * float(result.aspect or 1)
        if sides.in_source and abs(theirs / ours - 1) > _SAME_SHAPE:  # it may be a correction, so it is no loss
            self._findings.remark(
                "aspect_differs", text := f"its shape is {theirs:.2f}:1, and the source's {ours:.2f}:1"
            )
            self._findings.lesser("aspect_differs", text)
