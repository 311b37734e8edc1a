"""Encoding twice, to hit a bitrate."""

import contextlib
import os
import re
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace

from codecfilt.core import process, scratch
from codecfilt.encode.job import Job
from codecfilt.media.output.encoder_config import EncoderConfig

# The largest factor by which a bitrate is corrected. A greater miss means that the pictures need no more bits, or
# cannot do with fewer.
MOST_CORRECTION = 2.0


@contextlib.contextmanager
def final_pass(job: Job, first_pass: Callable[[Job], float]) -> Iterator[Job]:
    """Yield the job for the real encode. With two passes, run `first_pass` before, which returns its bitrate.

    For an encoder whose statistics PyAV cannot fetch, the first pass only shows by how much it misses the bitrate.
    """
    config, rate = job.output.config, job.output.rate
    if not (rate.two_pass and rate.bitrate):
        yield job
    elif not config.encoder.two_pass:
        yield job.with_rate(bitrate=round(rate.bitrate * bounded(rate.bitrate / first_pass(job))))
    else:
        with scratch.folder() as folder:
            stats = os.path.join(folder, "stats")
            with _encoder_freed():
                first_pass(job.with_plan(job.plan.with_config(_for_pass(1, config, stats))))
            scratch.check_room(folder)
            with _encoder_freed():
                yield job.with_plan(job.plan.with_config(_for_pass(2, config, stats)))


@contextlib.contextmanager
def _encoder_freed() -> Iterator[None]:
    """Free the encoder at the end. Only then does it close its files, and Windows removes no open file."""
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)  # the traceback's local variables refer to the encoder
        raise
    finally:
        process.release_memory()


def _for_pass(number: int, config: EncoderConfig, stats: str) -> EncoderConfig:
    if config.encoder.two_pass == "flags":
        flags = f"{config.options.get('flags', '')}+pass{number}"
        return replace(config, options={**config.options, "flags": flags, "stats": stats})
    escaped = re.sub(r"([\\:'=])", r"\\\1", stats)
    return config.with_params(f"pass={number}:stats={escaped}:slow-firstpass=0")


def bounded(factor: float) -> float:
    return min(max(factor, 1 / MOST_CORRECTION), MOST_CORRECTION)
