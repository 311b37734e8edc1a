"""Puts a verdict, a chart and stretches into one file that loads nothing."""

import base64
import hashlib
import html
import json
import string
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

from codecfilt.core import files
from codecfilt.core.files import PathLike
from codecfilt.verify.comparison import Comparison, Details
from codecfilt.viewer.stretches import Moment, stretch

#: Of pictures. With the rest, the page stays under 40 MB.
PICTURE_BYTES = 38_000_000
_SECONDS = 0.5  # of each stretch of a report, which loops
_MOST_REPAIRS = 2
_MOST_POINTS = 2000  # of the chart. Each stands for the worst of the seconds that it covers
_SHOWS_PICTURE = 3  # a second whose cells spread by fewer levels is black, and no dark scene
_APART = 1.0  # seconds between two repairs that are both shown


class Label(NamedTuple):
    """Says what one version of the picture is."""

    name: str
    size: str = ""
    vmaf: str = ""
    command: str = ""


def _text(value: object) -> str:
    return html.escape("".join(c if c.isprintable() else "\ufffd" for c in str(value)))


def _resource(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def _allowed(content: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(content.encode()).digest()).decode()}'"


def write_page(path: PathLike, title: str, summary: str, data: dict[str, Any]) -> None:
    """`summary` is HTML."""
    script, style = _resource("page.js"), _resource("page.css")
    page = string.Template(_resource("page.html")).substitute(
        title=_text(title),
        policy=f"default-src 'none'; script-src {_allowed(script)}; style-src {_allowed(style)}",
        summary=summary,
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        script=script,
        style=style,
    )
    files.write_atomically(path, page)


def summary_of_tries(title: str, labels: Sequence[Label]) -> str:
    rows = "".join(
        f"<tr><th scope=row>{_text(each.name)}<td>{_text(each.size)}<td>{_text(each.vmaf)}"
        f"<td class=command><code>{_text(each.command)}</code>"
        for each in labels
    )
    return f"<h1>{_text(title)}</h1><table><tr><td><th>Size<th>VMAF<th class=command>For the whole file{rows}</table>"


def _summary(found: Comparison) -> str:
    verdict = "<h1 class=whole>✓ Whole</h1>" if found.whole else "<h1 class=not-whole>✗ Not whole</h1>"
    reasons = "".join(f"<li>{_text(notice['message'].removeprefix(f'{found.result}: '))}" for notice in found.notices)
    figures = f"{found.frames} frames."
    if found.worst:
        figures += f" VMAF {found.vmaf:.1f} on average, and {found.worst['vmaf']:.1f} in the worst second."
    names = f"<b>{_text(found.result)}</b> against <b>{_text(found.source)}</b>."
    return f"{verdict}<p>{names} {figures}</p><ul id=reasons>{reasons}</ul>"


def _moments(details: Details, repairs: Sequence[dict[str, Any]], size: tuple[int, int]) -> list[Moment]:
    """`size` is that of the frames in which the `repairs` have their places."""

    def around(title: str, time: float, place: tuple[float, float] | None) -> Moment:
        return Moment(title, max(time - _SECONDS / 4, 0), _SECONDS, place, opens_at=time)

    seconds = details.seconds[: max(len(details.seconds) - 1, 1)]  # the last one may be a single frame
    by_score, worst = (
        sorted(some, key=lambda each: each.vmaf or 0) for some in (seconds, [s for s in details.seconds if s.scores])
    )
    faults = [known[0][0] for (code, _), known in details.faults.stretches.items() if not code.startswith("audio")]
    moments = [around("First fault", min(faults), None)] if faults else []
    dark = min(seconds, key=lambda each: (each.contrast < _SHOWS_PICTURE, each.brightness))
    moments += [
        Moment("Worst", (worst or seconds)[0].time, _SECONDS),
        Moment("Dark", dark.time, _SECONDS, is_dark=True),
        Moment("Typical", by_score[len(by_score) // 2].time, _SECONDS, (0.5, 0.5)),
    ]
    chosen: list[dict[str, Any]] = []
    for each in repairs:
        chosen += [each] * all(abs(each["time"] - other["time"]) > _APART for other in chosen)
    for number, each in enumerate(chosen[:_MOST_REPAIRS], 1):
        time = each["time"] - (details.sides.zeros or (0, 0))[0]
        moments.append(around(f"Repair {number}", time, (each["x"] / size[0], each["y"] / size[1])))
    change = details.largest_change
    return moments if chosen else [*moments, around("Largest change", change.time, (change.x, change.y))]


def _chart(details: Details) -> dict[str, Any]:
    scored = [(each.time, round(each.vmaf, 1)) for each in details.seconds if each.vmaf is not None]
    step = -(-len(scored) // _MOST_POINTS) or 1
    return {
        "points": [min(scored[at : at + step], key=lambda point: point[1]) for at in range(0, len(scored), step)],
        "faults": [times for known in details.faults.stretches.values() for times in known],
        "seconds": details.seconds[-1].time + 1,
    }


def write_report(
    path: PathLike, found: Comparison, repairs: Sequence[dict[str, Any]] = (), size: tuple[int, int] = (1, 1)
) -> None:
    """`repairs` are a job's largest, in frames of this width and height."""
    details, data = found._details, dict[str, Any](stretches=[])
    if details and details.seconds:
        moments = _moments(details, repairs, size)
        made = (stretch([details.sides], moment, PICTURE_BYTES // len(moments)) for moment in moments)
        data = {
            "chart": _chart(details),
            "stretches": [each | {"names": ["Source", "Result"]} for each in made if each],
        }
    write_page(path, found.result, _summary(found), data)
