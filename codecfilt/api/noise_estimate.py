"""`estimate_noise`: the noise of a whole clip."""

import itertools
import os
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from codecfilt.api import arrays
from codecfilt.core.arrays import Array
from codecfilt.core.errors import NoFrames, UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.frame import Frame
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.notices import Notices
from codecfilt.core.repairs import AUTO
from codecfilt.core.scan import PROGRESSIVE, Scan
from codecfilt.core.settings import FILTER, INPUT, Settings
from codecfilt.encode.ranges import decoded_ahead
from codecfilt.media.av_types import Picture
from codecfilt.media.input.reader import Reader
from codecfilt.media.pictures import Pictures
from codecfilt.pipeline import fields
from codecfilt.pipeline.scan import counted_votes, scan_of
from codecfilt.pipeline.wiring import Pipeline
from codecfilt.plan.resolve import resolve_input
from codecfilt.repair.survey import Survey

# A long file is judged by this many excerpts of this many frames; a pipe by as many frames from its start.
_EXCERPTS = 12
_EXCERPT_FRAMES = 30


def estimate_noise(
    source: PathLike | Array | Iterable[Any], *, bit_depth: int | None = None, **options: Any
) -> NoiseProfile:
    """Return the mean noise of a file, of `av.VideoFrame`s, or of arrays as `denoise` takes them.

    A long file is sampled. `options` are `estimator`, `motion`, `threads`, and those that choose the input.

    >>> estimate_noise("noisy.mp4").y.sigma  # doctest: +SKIP
    """
    return _estimate(source, bit_depth, Settings.of(options, [FILTER, INPUT]), None)


@dataclass
class _Findings:
    faults: Survey = field(default_factory=Survey)
    votes: Counter[Scan] = field(default_factory=Counter)
    flagged_order: str = ""


def noise_and_faults(name: str, options: Mapping[str, Any]) -> tuple[NoiseProfile, dict[str, dict[str, Any]], Scan]:
    """Return the recorded noise; each fault's `share` of the frames and the `flag` for it; and the scan."""
    profile = _estimate(name, None, Settings.of(options, [FILTER, INPUT]), found := _Findings())
    faults = {fault: {"share": share, "flag": f"--repair {fault}"} for fault, share in found.faults.shares().items()}
    if (scan := scan_of(found.votes)).field_order and not found.flagged_order:
        combed = 1 - found.votes[Scan(PROGRESSIVE)] / found.votes.total()
        faults["combing"] = {"share": combed, "flag": "--deinterlace auto"}
    return profile, faults, scan


def _estimate(source: Any, bit_depth: int | None, settings: Settings, found: _Findings | None) -> NoiseProfile:
    with Pipeline(settings) as pipeline:
        pipeline.scheduler.stay_on_this_thread()
        if isinstance(source, str | os.PathLike):
            _analyse_file(os.fspath(source), pipeline, settings, found)
        elif isinstance(source, Picture | Iterator) or (
            isinstance(source, Sequence) and source and isinstance(source[0], Picture)
        ):
            for video in Pictures([source] if isinstance(source, Picture) else source).videos():
                pipeline.analysis.full_range = video.info.full_range
                deque(pipeline.analyse(video.frames), maxlen=0)
        else:
            pipeline.analysis.full_range = rgb = arrays.is_rgb(source)
            deque(pipeline.analyse(arrays.frames_of(*arrays.checked_planes(source, bit_depth), rgb)), maxlen=0)
        profile = pipeline.tally.noise.result()
    if profile is None:
        raise UsageError("there are no frames to estimate the noise of; give at least one")
    return profile


def _analyse_file(name: str, pipeline: Pipeline, settings: Settings, found: _Findings | None) -> None:
    notices, repairer = (
        Notices(),
        Pipeline(Settings(repair=AUTO, effort=settings.effort, motion=settings.motion, threads=1)).analysis,
    )

    def read(reader: Reader, count: int) -> None:
        video = reader.video(reader.first_pts)
        video = decoded_ahead(video, reader, pipeline, resolve_input(settings, video.info), settings.threads)
        frames: Iterator[Frame] = itertools.islice(video.frames, count)
        if found:
            frames, found.flagged_order = counted_votes(frames, found.votes), video.info.field_order
        pipeline.analysis.full_range = repairer.full_range = video.info.full_range

        def analyse(frames: Iterator[Frame]) -> Iterator[Frame]:
            return pipeline.analyse(found.faults.as_recorded(repairer.repaired(frames)) if found else frames)

        for _ in fields.by_field(frames, analyse) if video.info.field_order else analyse(frames):
            pass

    with Reader(name, settings, notices) as reader:
        seconds, count = reader.seconds, reader.expected_frames
        if not seconds or not count or count <= _EXCERPTS * _EXCERPT_FRAMES or not os.path.isfile(name):
            read(reader, _EXCERPTS * _EXCERPT_FRAMES)
            return
    for index in range(_EXCERPTS):
        with Reader(
            name, settings, notices, excerpt=(settings.start + seconds * index / _EXCERPTS, seconds / _EXCERPTS)
        ) as reader:
            try:
                read(reader, _EXCERPT_FRAMES)
            except NoFrames:  # the file is shorter than its header says, or has no frame in this excerpt
                if not index:
                    raise
