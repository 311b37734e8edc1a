"""Encoding twice, to hit a bitrate or a size."""

import contextlib
import os
import re
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace

from codecfilt.core import process, scratch
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.settings import Settings
from codecfilt.media.output.encoder_options import X26X, with_parameters

# A file lands between these shares of --size, and aims between them.
_LEAST_SHARE, _AIM = 0.95, 0.98
_LEAST_AIM = 0.9  # of what the other streams leave, where they take nearly all
MOST_ATTEMPTS = 4
_INFLATED = 1.1
_MOST_CORRECTION = 2.0  # a greater miss is not the rate control's: the pictures need no more, or cannot do with less


@contextlib.contextmanager
def second_pass(codec: str, settings: Settings, first_pass: Callable[[Settings], float]) -> Iterator[Settings]:
    """Runs `first_pass`, which returns the bitrate that it reached, and gives the settings for the real encode.

    PyAV cannot fetch the statistics of other encoders than x264 and x265. Those are told how far they missed instead.
    """
    if not settings.two_pass:
        yield settings
        return
    assert settings.bitrate
    if codec not in X26X:
        yield replace(settings, bitrate=round(settings.bitrate * _bounded(settings.bitrate / first_pass(settings))))
        return
    with scratch.folder() as folder:
        with _encoder_freed():
            first_pass(_for_pass(1, codec, settings, os.path.join(folder, "stats")))
        scratch.check_room(folder)
        with _encoder_freed():
            yield _for_pass(2, codec, settings, os.path.join(folder, "stats"))


@contextlib.contextmanager
def _encoder_freed() -> Iterator[None]:
    """Only then does it finish and close its files, and Windows removes no file that is open."""
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)  # their variables hold it
        raise
    finally:
        process.release_memory()


def _for_pass(number: int, codec: str, settings: Settings, stats: str) -> Settings:
    if codec == "libx264":
        given = dict(settings.encoder_options or {})
        flags = f"{given.get('flags', '')}+pass{number}"
        return replace(settings, encoder_options=given | {"flags": flags, "stats": stats})
    escaped = re.sub(r"([\\:'=])", r"\\\1", stats)
    return with_parameters(codec, settings, f"pass={number}:stats={escaped}:slow-firstpass=0")


def room_for_video(wanted: int, rest: float) -> float:
    """The bytes to aim at, beside `rest` of the size that is `wanted`. Only the video's part is uncertain."""
    return max(_AIM * wanted - rest, _LEAST_AIM * (wanted - rest))


def _bounded(factor: float) -> float:
    return min(max(factor, 1 / _MOST_CORRECTION), _MOST_CORRECTION)


def correction(name: str, wanted: int, total: int, video: int, attempt: int) -> float | None:
    """The factor on the bitrate for another try at the size `wanted`, or None if the file stands as it is."""
    factor = room_for_video(wanted, total - video) / max(video, 1)
    if total > wanted and attempt >= MOST_ATTEMPTS:
        raise CodecfiltError(
            f"{name}: the encoder cannot get under {wanted} bytes ({total} at the last try); "
            "give a larger --size, or scale the picture down with --post-vf"
        )
    if total <= wanted and (
        total >= _LEAST_SHARE * wanted or attempt >= MOST_ATTEMPTS - 1 or factor > _MOST_CORRECTION
    ):
        return None
    return _bounded(factor)


def remarks(name: str, wanted: int | None, total: int | None, before: int | None) -> list[str]:
    """Warnings on a file of `total` bytes that was made for --size `wanted`, out of `before` bytes."""
    found = []
    if wanted and total and total < _LEAST_SHARE * wanted:
        found.append(f"{name}: it takes only {total / wanted:.0%} of --size, since the encoder found no use for more")
    if wanted and total and before and total > _INFLATED * before:
        found.append(
            f"{name}: --size makes it {total / before:.1f} times as large as its source, which fits already; "
            "keep the source, or give --crf instead"
        )
    return found
