"""How loud an audio track is from moment to moment."""

import contextlib
from collections import defaultdict
from typing import NamedTuple

import av
import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.media.av_types import Packet

HOPS_A_SECOND = 100  # fine enough to see a delay that lips would show
WINDOW_HOPS = 1000  # a window holds ten seconds
# Audio is timed by its count of samples, unless a timestamp differs from that by over this many seconds.
_LONGEST_SLIP = 0.04


_LOUDEST = 100  # times full scale; floating-point audio that is damaged can hold any number
# A sample is near full scale from the first of these on, and clipped from the second.
_NEAR_FULL, _FULL = 0.7, 0.985


class Window(NamedTuple):
    """Holds ten seconds of a track, in which full scale is 1. All but `channels` have a value for each hop."""

    #: The RMS of the samples; and that of their change in a millisecond, which hiss raises and a low tone does not.
    level: Array
    slope: Array
    #: The shares of the samples that are near full scale, and that are clipped.
    near_full: Array
    clipped: Array
    #: The RMS of each channel.
    channels: Array


class Loudness:
    """Sums the power of one track's packets into windows, by their number from time zero."""

    def __init__(self) -> None:
        #: For each hop, the sums for the first four fields of `Window`, and the count of samples.
        self._windows: defaultdict[int, Array] = defaultdict(lambda: np.zeros((5, WINDOW_HOPS)))
        self._channel_powers: dict[int, Array] = {}
        #: In seconds. None until something has been decoded.
        self.end: float | None = None

    def add(self, packet: Packet, zero: float, first: float, last: float, speed: float = 1) -> None:
        """Take the samples from `first` to `last` seconds after `zero`, which is on the packet's clock.

        `speed` is that at which an edit list plays them.
        """
        with contextlib.suppress(av.FFmpegError, ValueError):  # a damaged packet counts as silence
            for frame in packet.decode():
                assert isinstance(frame, av.AudioFrame)
                stated = (self.end or 0) if frame.pts is None else float(frame.pts * packet.time_base) - zero
                start = stated if self.end is None or abs(stated - self.end) > _LONGEST_SLIP else self.end
                times = start + np.arange(frame.samples) / (frame.sample_rate * speed)
                inside = slice(*np.searchsorted(times, (first, last)))
                if times[inside].size:
                    self._sum(
                        (times[inside] * HOPS_A_SECOND // 1).astype(int), _levels(frame)[:, inside], frame.sample_rate
                    )
                    self.end = times[inside][-1] + 1 / frame.sample_rate

    def _sum(self, hops: Array, levels: Array, rate: int) -> None:
        """Each sample counts in its loudest channel, which a mixdown changes least."""
        squares, slopes = np.square(levels), np.square(np.diff(levels, prepend=levels[:, :1]) * (rate / 1000))
        powers = squares.max(axis=0)
        values = np.array([powers, slopes.max(axis=0), powers > _NEAR_FULL**2, powers > _FULL**2, np.ones(len(powers))])
        firsts = np.flatnonzero(np.diff(hops, prepend=hops[0] - 1))
        for hop, sums in zip(hops[firsts].tolist(), np.add.reduceat(values, firsts, axis=1).T, strict=True):
            self._windows[hop // WINDOW_HOPS][:, hop % WINDOW_HOPS] += sums
        known = self._channel_powers.get(number := int(hops[0] // WINDOW_HOPS), np.zeros(0))
        self._channel_powers[number] = squares.sum(axis=1) + (known if len(known) == len(squares) else 0)

    @property
    def numbers(self) -> list[int]:
        return list(self._windows)

    def take(self, number: int) -> Window:
        """Return a window, and forget it."""
        *sums, counts = self._windows.pop(number, np.zeros((5, WINDOW_HOPS)))
        power, slope, near_full, clipped = sums / np.maximum(counts, 1)
        channels = self._channel_powers.pop(number, np.zeros(0)) / max(counts.sum(), 1)
        return Window(np.sqrt(power), np.sqrt(slope), near_full, clipped, np.sqrt(channels))


def _levels(frame: av.AudioFrame) -> Array:
    """Return a row of samples for each channel."""
    samples = frame.to_ndarray()
    levels = (samples if frame.format.is_planar else samples.reshape(frame.samples, -1).T).astype(np.float32)
    if samples.dtype.kind != "f":
        half = 2.0 ** (8 * samples.itemsize - 1)
        levels = levels / half - (samples.dtype.kind == "u")
    return np.clip(np.nan_to_num(levels), -_LOUDEST, _LOUDEST)  # type: ignore[no-any-return]
