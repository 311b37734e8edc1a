"""Reads a source and its result to the end, and gives the verdict."""

import statistics
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from codecfilt.core.control import UNCONTROLLED, VERIFY, Control
from codecfilt.core.errors import NoFrames
from codecfilt.core.notices import Notice, as_json
from codecfilt.core.settings import Settings
from codecfilt.encode.losses import without
from codecfilt.media.input.programme import probe_programme
from codecfilt.media.inventory.contents import CAPTIONS, contents_of
from codecfilt.media.inventory.items import AUDIO, CHAPTERS, FORMAT
from codecfilt.media.output.containers import Container
from codecfilt.media.output.destination import size_on_disk
from codecfilt.media.video import UNSPECIFIED
from codecfilt.verify.audio import AudioCheck, Listener
from codecfilt.verify.colours import ColourCheck
from codecfilt.verify.extent import ExtentCheck
from codecfilt.verify.findings import Check, Findings
from codecfilt.verify.floor import check_floor
from codecfilt.verify.order import OrderCheck
from codecfilt.verify.pictures import PictureCheck
from codecfilt.verify.quality import Change, Quality, Second
from codecfilt.verify.sharpness import SharpnessCheck
from codecfilt.verify.sides import Opened, Sides

#: One frame in this many is scored. Both share no factor with the lengths of most encoders' pyramids.
CLOSELY, QUICKLY = 3, 29
_TONE_MAPPING_LENIENCY = 2.5  # two tone mappers differ by this many times the usual limits
_VERDICT_FIELDS = (
    "can_replace_source",
    "reasons",
    "whole",
    "notices",
    "frames",
    "vmaf",
    "worst",
    "source_bytes",
    "bytes",
)


@dataclass(frozen=True)
class Details:
    """Holds what a report shows besides the verdict."""

    sides: Sides
    seconds: list[Second]
    largest_change: Change


@dataclass(frozen=True)
class Comparison:
    """Says whether a result can replace its source, whether it is whole, and how good it is."""

    source: str
    result: str
    #: True if it is whole, has lost nothing, has the source's size, frames and depth, and scores enough.
    can_replace_source: bool
    #: Why it cannot: each with its `code` and `message`.
    reasons: list[dict[str, str]]
    #: True if nothing in it is ruined.
    whole: bool
    #: What is ruined or lost, and what else is worth knowing: each with its `code`, `message` and `lost`.
    notices: list[dict[str, Any]]
    #: Those that the result decodes to.
    frames: int
    #: The mean against the source, whose noise counts as picture. None for pictures under 64 pixels a side.
    vmaf: float | None
    #: The `time` and `vmaf` of the worst second.
    worst: dict[str, float] | None
    #: The sizes of the source and of the result.
    source_bytes: int | None
    bytes: int | None
    _findings: Findings = field(repr=False, compare=False)
    _details: Details | None = field(default=None, repr=False, compare=False)

    @property
    def verdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _VERDICT_FIELDS}

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as JSON values: what `--json` writes."""
        return {"source": self.source, "result": self.result} | self.verdict


@dataclass(frozen=True)
class Expected:
    """Says what is known of how a result was made."""

    #: The groups of the inventory's items that the user has given up.
    given_up: Collection[str] = ()
    container: Container | None = None
    #: True if its format holds the picture alone, so that it is whole without the rest.
    is_bare: bool = False
    frames: int | None = None
    #: The warnings of the job that made it.
    notices: Sequence[Notice] = ()


def compare_files(source: str, result: str, settings: Settings, control: Control = UNCONTROLLED) -> Comparison:
    """Compare the result of any encoder. `settings` say which part of the source it was made of."""
    sides = Sides(source, result, settings, control, probe_programme(source, settings, control=control))
    given_up = [CHAPTERS] if settings.start or settings.duration else []
    return compare_sides(sides, result, Expected(given_up), CLOSELY, register=True)


def compare_sides(sides: Sides, name: str, expected: Expected, every: int, register: bool = False) -> Comparison:
    """`name` is what the result is called. With `register`, how it lies in the source is found out first."""
    findings = Findings(name)
    try:
        sides = sides.registered() if register else sides
        with sides.readers() as readers:
            listeners = [Listener(reader) for reader in readers]
            with sides.opened(*readers) as opened, Quality(findings, opened.info, every, 1) as quality:
                for listener, zero in zip(listeners, opened.zeros, strict=True):
                    listener.start(zero, AUDIO not in expected.given_up and not expected.is_bare)
                extent = ExtentCheck(findings, sides, opened, expected.frames)
                checks = [extent, *_picture_checks(opened, expected, findings), AudioCheck(findings, *listeners)]
                _run([*checks, quality], sides, opened, extent)
    except NoFrames as error:
        if error.name != sides.result:
            raise
        findings.ruined("undecodable", error.reason)
        return _concluded(sides, findings, 0, None)
    findings.name_faults()
    if extent.is_turned_wrongly and not expected.is_bare:
        findings.ruined("rotation_missing", "players turn it otherwise than its source")
    _name_losses(sides, expected, extent, findings)
    sides = replace(sides, zeros=opened.zeros)
    check_floor(sides, quality.seconds, findings)
    return _concluded(sides, findings, extent.result.count, Details(sides, quality.seconds, quality.largest_change))


def _picture_checks(opened: Opened, expected: Expected, findings: Findings) -> list[Check]:
    source, result = opened.source_info, opened.result_info
    is_mapped = source.is_hdr and not result.is_hdr and result.transfer != UNSPECIFIED
    is_grey_as_asked = result.pixels.family == "gray" and FORMAT in expected.given_up
    return [
        PictureCheck(findings, _TONE_MAPPING_LENIENCY if is_mapped else 1),
        *([] if expected.is_bare or is_grey_as_asked else [ColourCheck(findings, source, result, is_mapped)]),
        OrderCheck(findings),
        SharpnessCheck(findings),
    ]


def _run(checks: list[Check], sides: Sides, opened: Opened, extent: ExtentCheck) -> None:
    total = opened.result.expected_frames
    for pair in sides.pairs(replace(opened, sources=extent.source.frames, results=extent.result.frames)):
        for check in checks:
            check.see(pair)
        sides.control.report(VERIFY, extent.result.count, total and max(total, extent.result.count))
    for tally, reader in ((extent.source, opened.source), (extent.result, opened.result)):
        deque(tally.frames, maxlen=0)
        reader.read_until(None)
    for check in checks:
        check.finish()


def _name_losses(sides: Sides, expected: Expected, extent: ExtentCheck, findings: Findings) -> None:
    """Name the difference of the two inventories, and whatever else the job has called a loss."""
    source = contents_of(sides.source, sides.settings, sides.programme, sides.control)
    result = contents_of(sides.result, Settings(threads=sides.settings.threads), control=sides.control)
    for contents, tally in ((source, extent.source), (result, extent.result)):
        contents.inventory.add(*[CAPTIONS] * tally.has_captions)  # only the decoder finds those of MPEG-2
    losses = without(source.lacking_in(result), set(expected.given_up))
    for item in losses:
        if item.ruin and not expected.is_bare:
            findings.ruined(item.ruin, item.message(expected.container))
        else:
            findings.lost(item.code, item.message(expected.container))
    for notice in expected.notices:
        if notice.lost and notice.code not in {item.code for item in losses}:
            findings.lost(notice.code, notice.message.removeprefix(f"{findings.result}: "))


def _concluded(sides: Sides, findings: Findings, frames: int, details: Details | None) -> Comparison:
    seconds = details.seconds if details else []
    scores = [score for second in seconds for score in second.scores]
    worst = min(((each.vmaf, each.time) for each in seconds if each.vmaf is not None), default=None)
    return Comparison(
        source=sides.source,
        result=findings.result,
        can_replace_source=not findings.reasons,
        reasons=[{"code": code, "message": text} for code, text in findings.reasons],
        whole=not findings.ruins,
        notices=as_json(findings.notices)["notices"],
        frames=frames,
        vmaf=round(statistics.fmean(scores), 2) if scores else None,
        worst={"time": worst[1], "vmaf": round(worst[0], 2)} if worst else None,
        source_bytes=size_on_disk(sides.source),
        bytes=size_on_disk(sides.result),
        _findings=findings,
        _details=details,
    )
