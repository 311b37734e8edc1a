"""What is settled by trial before a job starts."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace

from codecfilt.encoder_target import AUTO, CALIBRATIONS, Target
from codecfilt.measure import trials
from codecfilt.measure.excerpts import Excerpts
from codecfilt.media import encoder_options
from codecfilt.media.containers import Container
from codecfilt.media.encoders import choose_codec
from codecfilt.media.programme import Programme
from codecfilt.media.video import Video
from codecfilt.settings import Settings
from codecfilt.stages.registry import tunable

_BITRATE_SAMPLES, _BITRATE_FRAMES = 5, 24


def tune_for_bitrate(
    name: str, video: Video, container: Container, programme: Programme, settings: Settings
) -> tuple[Video, Settings]:
    """Turn --tune-for auto into the CRF that gives the job's bitrate. `video` is the input, and is given back whole."""
    codec = choose_codec(container, settings, video.info)
    needed = settings.tune_for == AUTO and settings.bitrate and encoder_options.crf_of(codec, settings) is None
    if not needed or codec not in CALIBRATIONS or not (tunable(settings.filter) and any(settings.strengths)):
        return video, settings
    samples: Callable[[], Iterator[Video]]
    if os.path.isfile(name):
        excerpts = Excerpts(name, settings, programme)
        spans = excerpts.spread(_BITRATE_SAMPLES, _BITRATE_FRAMES)
        samples, whole = lambda: excerpts.read(spans, settings), len(spans) == 1
    else:
        (samples, video), whole = trials.opening_of(video, _BITRATE_FRAMES), False
    crf = trials.equivalent_crf(
        lambda tried: trials.try_samples(samples(), name, container, tried, whole), codec, settings
    )
    return video, replace(settings, tune_for=str(Target(codec, crf)))
