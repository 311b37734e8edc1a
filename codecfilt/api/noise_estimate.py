"""`estimate_noise`: the noise of a whole clip."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from codecfilt.api import arrays
from codecfilt.core.arrays import Array
from codecfilt.core.errors import NoFrames, UsageError
from codecfilt.core.files import PathLike
from codecfilt.core.noise_profile import NoiseProfile
from codecfilt.core.notices import Notices
from codecfilt.core.settings import FILTER, INPUT, Settings
from codecfilt.jobs.one_file import source_video
from codecfilt.media.input.reader import Reader
from codecfilt.pipeline import fields
from codecfilt.pipeline.wiring import Pipeline

# A long file is judged by this many excerpts of this many frames; a pipe by as many frames from its start.
_EXCERPTS = 12
_EXCERPT_FRAMES = 30


def estimate_noise(
    source: PathLike | Array | Sequence[Array], *, bit_depth: int | None = None, **options: Any
) -> NoiseProfile:
    """The mean noise of a file, or of arrays as `denoise` takes them. A long file is sampled.

    `options` are `estimator`, `motion`, `threads`, and those that choose the input.

    >>> estimate_noise("noisy.mp4").y.sigma  # doctest: +SKIP
    """
    settings = Settings.of(options, [FILTER, INPUT])
    with Pipeline(settings) as pipeline:
        pipeline.stay_on_this_thread()
        if isinstance(source, str | os.PathLike):
            _analyse_file(os.fspath(source), pipeline, settings)
        else:
            for _ in pipeline.analyse(arrays.frames_of(*arrays.checked_planes(source, bit_depth))):
                pass
        profile = pipeline.noise.result()
    if profile is None:
        raise UsageError("there are no frames to estimate the noise of; give at least one")
    return profile


def _analyse_file(name: str, pipeline: Pipeline, settings: Settings) -> None:
    notices = Notices()

    def read(reader: Reader, count: int) -> None:
        video = source_video(reader, pipeline, settings, reader.first_pts)
        frames = itertools.islice(video.frames, count)
        for _ in fields.by_field(frames, pipeline.analyse) if video.info.field_order else pipeline.analyse(frames):
            pass

    with Reader(name, settings, notices) as reader:
        seconds, count = reader.seconds, reader.expected_frames
        if not seconds or not count or count <= _EXCERPTS * _EXCERPT_FRAMES or not os.path.isfile(name):
            read(reader, _EXCERPTS * _EXCERPT_FRAMES)
            return
    for index in range(_EXCERPTS):
        excerpt = replace(settings, start=settings.start + seconds * index / _EXCERPTS, duration=seconds / _EXCERPTS)
        with Reader(name, excerpt, notices) as reader:
            try:
                read(reader, _EXCERPT_FRAMES)
            except NoFrames:  # the file is shorter than it says, or stands still here
                if not index:
                    raise
