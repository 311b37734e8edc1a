"""Puts a verdict, a chart and stretches into one file that loads nothing."""

import base64
import hashlib
import html
import json
import string
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

from rich import filesize

from codecfilt.core import files
from codecfilt.core.files import PathLike
from codecfilt.verify.comparison import Comparison, Details
from codecfilt.verify.findings import Findings
from codecfilt.verify.floor import LEAST_MEAN, LEAST_WORST
from codecfilt.viewer.stretches import Moment, stretch

#: Of pictures. With the rest, the page stays under 40 MB.
PICTURE_BYTES = 38_000_000
_SECONDS = 0.5  # of each stretch of a report, which loops
_MOST_REPAIRS, _REPAIR_SECONDS = 8, 0.16  # a repair needs only the frames around it
_MOST_POINTS = 2000  # of the chart. Each stands for the worst of the seconds that it covers
_SHOWS_PICTURE = 3  # a second whose cells spread by fewer levels is black, and no dark scene
_CHECKED = f"""<ul>
<li>Every frame: that it decodes, is in its place, and is not blank, frozen, broken, blurred or in wrong colours.
<li>Every audio track: its length and sync, and gaps, noise, clipping and silent channels.
<li>All that the source holds: tracks, subtitles, chapters, tags, camera data, HDR data and unknown parts.
<li>The picture's size, area, frame rate and depth; and VMAF {LEAST_MEAN} on average with {LEAST_WORST} in each second,
where noise that was removed does not count.
</ul>"""


class Label(NamedTuple):
    """Says what one version of the picture is."""

    name: str
    #: The size of the excerpt's video, and an estimate for the whole file.
    size: str = ""
    whole_size: str = ""
    vmaf: str = ""
    command: str = ""
    warnings: Sequence[str] = ()


def _text(value: object) -> str:
    return html.escape("".join(c if c.isprintable() else "\ufffd" for c in str(value)))


def _resource(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def _allowed(content: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(content.encode()).digest()).decode()}'"


def write_page(path: PathLike, title: str, summary: tuple[str, str], data: dict[str, Any]) -> None:
    """`summary` is the HTML above the pictures, and that below them."""
    script, style = _resource("page.js"), _resource("page.css")
    page = string.Template(_resource("page.html")).substitute(
        title=_text(title),
        policy=f"default-src 'none'; script-src {_allowed(script)}; style-src {_allowed(style)}",
        summary=summary[0],
        details=summary[1],
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        script=script,
        style=style,
    )
    files.write_atomically(path, page)


def _row_of_try(label: Label) -> str:
    warnings = "".join(f"<li>{_text(warning)}" for warning in label.warnings)
    return (
        f"<tr><th scope=row>{_text(label.name)}<td>{_text(label.size)}<td>{_text(label.whole_size)}"
        f"<td>{_text(label.vmaf)}<td class=command><code tabindex=0>{_text(label.command)}</code> "
        f"<button class=copy>Copy</button><ul class=warnings>{warnings}</ul>"
    )


def summary_of_tries(title: str, labels: Sequence[Label]) -> tuple[str, str]:
    """Return what stands above the pictures, and what stands below them."""
    heads = "<tr><td><th>Video of this excerpt<th>Of the whole file<th>VMAF<th class=command>Command for the whole file"
    return f"<h1>{_text(title)}</h1>", f"<table>{heads}{''.join(map(_row_of_try, labels))}</table>"


def _summary(found: Comparison) -> tuple[str, str]:
    """Return what stands above the pictures, and what stands below them."""
    kind, answer = ("good", "✓ The source may go") if found.can_replace_source else ("bad", "✗ Keep the source")
    sizes = [filesize.decimal(count or 0) for count in (found.bytes, found.source_bytes)]
    names = f"<b>{_text(found.result)}</b> ({sizes[0]}) against <b>{_text(found.source)}</b> ({sizes[1]})."
    figures = f"{'It is whole' if found.whole else 'It is not whole'}, and has {found.frames} frames."
    if found.worst:
        figures += f" VMAF {found.vmaf:.1f} on average, and {found.worst['vmaf']:.1f} in the worst second."
    texts = [notice["message"].removeprefix(f"{found.result}: ") for notice in found.notices]
    reasons = "".join(f"<li>{_text(text)}" for text in dict.fromkeys([*(r["message"] for r in found.reasons), *texts]))
    above = f"<h1 class={kind}>{answer}</h1><p>{names}</p><ul id=reasons>{reasons}</ul>"
    return (
        above,
        f"<p id=figures>{figures}</p><details id=checked><summary>What was checked</summary>{_CHECKED}</details>",
    )


def _moments(
    details: Details, findings: Findings, repairs: Sequence[dict[str, Any]], size: tuple[int, int]
) -> list[Moment]:
    """`size` is that of the frames in which the `repairs` have their places."""

    def around(title: str, time: float, place: tuple[float, float] | None, seconds: float = _SECONDS) -> Moment:
        return Moment(title, max(time - seconds / 4, 0), seconds, place, opens_at=time)

    seconds = details.seconds[: max(len(details.seconds) - 1, 1)]  # the last one may be a single frame
    by_score, worst = (
        sorted(some, key=lambda each: each.vmaf or 0) for some in (seconds, [s for s in details.seconds if s.scores])
    )
    faults = [known[0][0] for (code, _), known in findings.stretches.items() if not code.startswith("audio")]
    moments = [around("First fault", min(faults), None)] if faults else []
    dark = min(seconds, key=lambda each: (each.contrast < _SHOWS_PICTURE, each.brightness))
    moments += [
        around("Worst", (worst or seconds)[0].worst_time, None),
        Moment("Dark", dark.time, _SECONDS, is_dark=True),
        Moment("Typical", by_score[len(by_score) // 2].time, _SECONDS, (0.5, 0.5)),
    ]
    zero = (details.sides.zeros or (0, 0))[0]
    marks = [(each["time"] - zero, each["x"] / size[0], each["y"] / size[1]) for each in repairs]
    for number, (time, x, y) in enumerate(marks[:_MOST_REPAIRS], 1):
        moments.append(around(f"Repair {number}", time, (x, y), _REPAIR_SECONDS)._replace(marks=marks))
    change = details.largest_change
    return moments if repairs else [*moments, around("Largest change", change.time, (change.x, change.y))]


def _chart(details: Details, findings: Findings) -> dict[str, Any]:
    scored = [(each.time, round(each.vmaf, 1)) for each in details.seconds if each.vmaf is not None]
    step = -(-len(scored) // _MOST_POINTS) or 1
    return {
        "points": [min(scored[at : at + step], key=lambda point: point[1]) for at in range(0, len(scored), step)],
        "faults": [times for known in findings.stretches.values() for times in known],
        "seconds": details.seconds[-1].time + 1,
    }


def write_report(
    path: PathLike,
    found: Comparison,
    repairs: Sequence[dict[str, Any]] = (),
    size: tuple[int, int] = (1, 1),
    scenes: Sequence[dict[str, float]] = (),
) -> None:
    """`repairs` are a job's largest, in frames of this width and height. `scenes` are those of --min-vmaf."""
    details, data = found._details, dict[str, Any](stretches=[])
    if details and details.seconds:
        moments = _moments(details, found._findings, repairs, size)
        share = PICTURE_BYTES / sum(moment.seconds for moment in moments)
        made = (stretch([details.sides], moment, int(share * moment.seconds)) for moment in moments)
        data = {
            "chart": _chart(details, found._findings) | {"scenes": list(scenes)},
            "stretches": [each | {"names": ["Source", "Result"]} for each in made if each],
        }
    write_page(path, found.result, _summary(found), data)
