"""A page of a few seconds through the real encoder: the source, a plain encode, and each set of options."""

import itertools
import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rich import filesize

from codecfilt.batching.inputs import name_beside, output_name
from codecfilt.core import parsing, scratch
from codecfilt.core.control import Control, PhaseProgress, callback_errors_restored
from codecfilt.core.errors import UsageError
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.encode.file import OutputFile
from codecfilt.encode.job import Job
from codecfilt.media.cropping import rectangle_in
from codecfilt.media.input.live import is_live
from codecfilt.media.input.reader import Reader
from codecfilt.plan.resolve import OutputRequest, checked_request
from codecfilt.search.framing import plan_for_file
from codecfilt.search.goals import write_to_goal
from codecfilt.search.planner import Planner
from codecfilt.verify.asked import compare_output
from codecfilt.verify.comparison import CLOSELY
from codecfilt.verify.sides import Sides
from codecfilt.viewer import page
from codecfilt.viewer.stretches import Moment, stretch

_SHOWN_SECONDS = 2.0
# Seconds that are encoded before the part that is shown, since the frames after a keyframe look better than the rest.
_LEAD_IN = 1.0
_PLAIN = {"filter": "none", "repair": "none", "grain": 0, "keep_noise": None}


class Try(NamedTuple):
    #: The options as `transcode` takes them. `words` has them as they were typed.
    options: Mapping[str, Any]
    words: Sequence[str]


class _Made(NamedTuple):
    job: Job
    sides: Sides
    label: page.Label


def _request_for(source: str, name: str, each: Try, excerpt: dict[str, float]) -> tuple[Settings, OutputRequest]:
    """Check a try's options. Its file is of the source's format, as a batch would write it."""
    settings = Settings.of({**each.options, **excerpt})
    if settings.size:
        raise UsageError("--size is that of the whole file, and a preview encodes seconds of it; try --bitrate")
    target = output_name(Path(source), settings)
    return settings, checked_request(str(target), settings)._replace(target=name)


def _encoded(
    source: str, name: str, each: Try, excerpt: dict[str, float], seconds: float, folder: Path, control: Control
) -> _Made:
    """`seconds` is the length of the whole source."""
    settings, request = _request_for(source, name, each, excerpt)
    target = str(folder / f"{name}.{request.container.name}")
    job = Job(plan_for_file(source, settings, [request], control), Notices(), control)
    job = job.with_plan(Planner(job).decide().plan)
    result = write_to_goal(job, OutputFile(target))
    found = compare_output(job, job.output, target, result.frames, CLOSELY)
    assert found._details
    length = float(result.frames / job.output.info.rate)
    paths = (f"./{path}" if path.startswith("-") else path for path in (source, name_beside(source, settings)))
    label = page.Label(
        name,
        f"{result.video_bytes / 1000:,.0f} kB, {8 * result.video_bytes / length / 1000:,.0f} kb/s",
        f"about {filesize.decimal(round((result.bytes or 0) * seconds / length))}" if seconds else "",
        f"{found.vmaf:.1f}" if found.vmaf else "",
        shlex.join(["codecfilt", "denoise", *paths, *each.words]),
        [warning.removeprefix(f"{name}: ") for warning in result.warnings],
    )
    return _Made(job, found._details.sides, label)


def _shape(made: _Made) -> tuple[Any, ...]:
    """Return what tries must share to be shown on the same frame."""
    return made.job.plan.input, made.job.output.finishing, made.job.settings.video_stream


def write_tries(
    source: str, target: str, at: str | None, crop: str | None, tries: Sequence[Try], on_phase: PhaseProgress | None
) -> float:
    """Write the page, and return the time in seconds at which its video starts.

    The plain encode uses the encoder of the first try.
    """
    if is_live(source):
        raise UsageError(f"{source}: a page of tries reads its input several times; save it to a file first")
    with Reader(source, first := Settings.of(tries[0].options), Notices(silent=True)) as reader:
        seconds = reader.seconds or 0
    time = first.start + max(seconds - _SHOWN_SECONDS, 0) / 2 if at is None else parsing.seconds(at, "--at")
    if seconds and time > first.start + seconds:
        raise UsageError(f"{source}: --at {time:g} lies past its end at {seconds:.2f} s; give an earlier time")
    start = max(time - _LEAD_IN, 0)
    excerpt, control = {"start": start, "duration": time - start + _SHOWN_SECONDS}, Control(source, on_phase=on_phase)
    for each in tries:  # a mistake in the last must not show only after all others have run
        _request_for(source, "Try", each, excerpt)
    with callback_errors_restored(), scratch.folder() as folder:
        groups: dict[tuple[Any, ...], list[_Made]] = {}
        for number, each in enumerate(tries, 1):
            made = _encoded(source, f"Try {number}", each, excerpt, seconds, folder, control)
            if _shape(made) not in groups:
                undone = [
                    word
                    for name in ("repair", "grain")
                    if each.options.get(name)
                    for word in (f"--{name}", str(_PLAIN[name]))
                ]
                plain = Try({**each.options, **_PLAIN}, [*each.words, "--filter", "none", *undone])
                groups[_shape(made)] = [
                    _encoded(source, f"Plain {number}" if groups else "Plain", plain, excerpt, seconds, folder, control)
                ]
            groups[_shape(made)].append(made)
        stretches = []
        for group in groups.values():
            names, info = [made.label.name for made in group], group[0].job.output.info
            moment = Moment(", ".join(names[1:]), time - start, _SHOWN_SECONDS, (0.5, 0.5))
            moment = moment._replace(window=crop and rectangle_in(crop, info.width, info.height) or None)
            if shown := stretch([made.sides for made in group], moment, page.PICTURE_BYTES // len(groups)):
                stretches.append(shown | {"names": ["Source", *names], "times": [start + t for t in shown["times"]]})
    labels = [made.label for made in itertools.chain(*groups.values())]
    title = f"{os.path.basename(source)} at {time:.1f} s"
    page.write_page(target, title, page.summary_of_tries(title, labels), {"stretches": stretches})
    return time
