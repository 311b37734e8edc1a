"""How loud an audio track is from moment to moment."""

import contextlib
from collections import defaultdict

import av
import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.media.av_types import Packet

HOPS_A_SECOND = 100  # fine enough to see a delay that lips would show
WINDOW_HOPS = 1000  # a window holds ten seconds
# Audio is timed by its count of samples, unless a timestamp differs from that by over this many seconds.
_LONGEST_SLIP = 0.04


class Loudness:
    """Sums the power of one track's packets into windows, by their number from time zero."""

    def __init__(self) -> None:
        #: For each hop, the sum of the squared samples and their count.
        self._windows: defaultdict[int, Array] = defaultdict(lambda: np.zeros((2, WINDOW_HOPS)))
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
                    self._sum((times[inside] * HOPS_A_SECOND // 1).astype(int), _powers(frame)[inside])
                    self.end = times[inside][-1] + 1 / frame.sample_rate

    def _sum(self, hops: Array, powers: Array) -> None:
        for number in range(hops[0] // WINDOW_HOPS, hops[-1] // WINDOW_HOPS + 1):
            own = hops // WINDOW_HOPS == number
            for sums, weights in zip(self._windows[number], (powers[own], None), strict=True):
                sums += np.bincount(hops[own] % WINDOW_HOPS, weights, WINDOW_HOPS)

    @property
    def numbers(self) -> list[int]:
        return list(self._windows)

    def take(self, number: int) -> Array:
        """Return a window's root mean square for each hop, where full scale is 1, and forget it."""
        sums, counts = self._windows.pop(number, np.zeros((2, WINDOW_HOPS)))
        return np.sqrt(sums / np.maximum(counts, 1))  # type: ignore[no-any-return]


def _powers(frame: av.AudioFrame) -> Array:
    """Return each sample's power in its loudest channel, which a mixdown changes least."""
    samples = frame.to_ndarray()
    levels = (samples if frame.format.is_planar else samples.reshape(frame.samples, -1).T).astype(np.float32)
    if samples.dtype.kind != "f":
        half = 2.0 ** (8 * samples.itemsize - 1)
        levels = levels / half - (samples.dtype.kind == "u")
    return np.nan_to_num(np.square(levels)).max(axis=0)  # type: ignore[no-any-return]
