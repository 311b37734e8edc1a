"""Encoding twice, to hit a bitrate."""

import contextlib
import os
import re
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace

from codecfilt.core import process, scratch
from codecfilt.core.encoders import Encoder
from codecfilt.core.settings import Settings
from codecfilt.encode.job import Job
from codecfilt.media.output.encoder_options import with_params

# A greater miss than this factor is not the rate control's: the pictures need no more, or cannot do with less.
MOST_CORRECTION = 2.0


@contextlib.contextmanager
def final_pass(job: Job, encoder: Encoder, first_pass: Callable[[Job], float]) -> Iterator[Job]:
    """Give the job for the real encode. With two passes, run `first_pass` before, which returns its bitrate.

    An encoder whose statistics PyAV cannot fetch is told how far it missed instead.
    """
    settings = job.settings
    if not (settings.two_pass and settings.bitrate):
        yield job
    elif not encoder.two_pass:
        yield job.with_settings(bitrate=round(settings.bitrate * bounded(settings.bitrate / first_pass(job))))
    else:
        with scratch.folder() as folder:
            stats = os.path.join(folder, "stats")
            with _encoder_freed():
                first_pass(replace(job, settings=_for_pass(1, encoder, settings, stats)))
            scratch.check_room(folder)
            with _encoder_freed():
                yield replace(job, settings=_for_pass(2, encoder, settings, stats))


@contextlib.contextmanager
def _encoder_freed() -> Iterator[None]:
    """Free the encoder at the end. Only then does it close its files, and Windows removes no open file."""
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)  # their variables hold it
        raise
    finally:
        process.release_memory()


def _for_pass(number: int, encoder: Encoder, settings: Settings, stats: str) -> Settings:
    if encoder.two_pass == "flags":
        given = dict(settings.encoder_options or {})
        flags = f"{given.get('flags', '')}+pass{number}"
        return replace(settings, encoder_options=given | {"flags": flags, "stats": stats})
    escaped = re.sub(r"([\\:'=])", r"\\\1", stats)
    return with_params(encoder, settings, f"pass={number}:stats={escaped}:slow-firstpass=0")


def bounded(factor: float) -> float:
    return min(max(factor, 1 / MOST_CORRECTION), MOST_CORRECTION)
