"""Checks that each audio track is there, as long, not silent and in sync; and that the subtitles are there."""

import math
import threading

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.core.notices import Notices
from codecfilt.media.av_types import Packet, audio_decoder
from codecfilt.media.input.loudness import HOPS_A_SECOND, WINDOW_HOPS, Loudness
from codecfilt.media.input.reader import Reader
from codecfilt.media.timeline import tick_of
from codecfilt.verify.faults import Faults

_AUDIBLE = 10 ** (-55 / 20)  # of full scale; encoders may drop what is quieter
_SILENCED = 10 ** (-30 / 20)  # against the source. No mixdown or change of volume takes as much
_BLOCK_HOPS = 50  # silence is judged over half a second
_IN_SYNC_HOPS = 9  # an encoder's priming and a frame's rounding add up to less, and from here on lips show it
_MOST_DELAY_HOPS = 300  # audio that is later than this matches nowhere, which is named too
_MATCH = 0.5  # a correlation of the loudness above this is no chance
_BETTER_MATCH = 0.2  # a beat matches at several delays, so another must be better than none by this
_LIVELY = 0.25  # loudness that varies by less than this share of its mean says little of its time
_LENGTH_SECONDS = 0.3  # padding and priming change a track's length by less
_LEAST_CUE_BYTES = 3  # MP4 fills the gaps between subtitles with samples of two bytes


class Listener:
    """Takes a reader's other packets. They wait until the time of the first frame is known."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._zero = reader, math.nan
        self._waiting: list[Packet] = []
        self.lock = threading.Lock()
        self.audio = {s.index: Loudness() for s in reader.container.streams if audio_decoder(s)}
        #: The indexes of the subtitle tracks that have shown anything.
        self.subtitles: set[int] = set()
        reader.listeners.append(self._take)

    def start(self, zero: float, with_audio: bool) -> None:
        self.audio = self.audio if with_audio else {}
        self._zero = zero + float(self._reader.shift)
        while self._waiting:
            self._take(self._waiting.pop(0))

    def _take(self, packet: Packet) -> None:
        reader, stream = self._reader, packet.stream
        if stream.type == "subtitle" and packet.size >= _LEAST_CUE_BYTES and reader.shows(packet):
            self.subtitles.add(stream.index)
        elif stream.index in self.audio and math.isnan(self._zero):
            self._waiting.append(packet)
        elif stream.index in self.audio and not packet.is_discard:
            first = -math.inf if reader.begin is None else float(reader.begin) - self._zero
            last = math.inf if reader.end is None else float(reader.end) - self._zero
            speeds = reader.speeds.get(stream.index)
            speed = float(speeds.speed_at((packet.pts or 0) * tick_of(packet))) if speeds else 1
            with self.lock:
                self.audio[stream.index].add(packet, self._zero, first, last, speed)


def _delay(source: Array, result: Array) -> int | None:
    """Return by how many hops `result` is late. It is 0 where nothing speaks against that, and None if nothing fits."""
    sounding = np.flatnonzero((source > _AUDIBLE) | (result > _AUDIBLE))
    if len(sounding) < _BLOCK_HOPS:
        return 0
    ours, theirs = (each[sounding[0] : sounding[-1] + 1] for each in (source, result))
    is_lively = ours.std() > _LIVELY * ours.mean()
    ours, theirs = ours - ours.mean(), theirs - theirs.mean()
    matches = np.correlate(theirs, ours, "full") / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-12)
    delays = np.abs(np.arange(len(matches)) - len(ours) + 1)
    best, in_sync = (
        int(np.where(delays <= _MOST_DELAY_HOPS, matches, -1).argmax()),
        matches[delays <= _IN_SYNC_HOPS].max(),
    )
    if matches[best] > max(_MATCH, in_sync + _BETTER_MATCH) and is_lively:
        return best - len(ours) + 1
    return None if is_lively and in_sync < _MATCH - _BETTER_MATCH else 0


class _AudioCheck:
    def __init__(self, name: str, source: Loudness, result: Loudness, faults: Faults) -> None:
        self._name, self._source, self._result, self._faults = name, source, result, faults
        self._has_started = False

    def judge(self, to_the_end: bool) -> None:
        """Judge the windows that both tracks have passed."""
        passed = min(self._source.end or 0, self._result.end or 0) * HOPS_A_SECOND
        for number in sorted({*self._source.numbers, *self._result.numbers}):
            if to_the_end or (number + 1) * WINDOW_HOPS < passed:
                shared = int(np.clip(passed - number * WINDOW_HOPS, 0, WINDOW_HOPS))
                self._judge(number * WINDOW_HOPS, self._source.take(number), self._result.take(number), shared)

    def _judge(self, first: int, source: Array, result: Array, shared: int) -> None:
        start, end = first / HOPS_A_SECOND, (first + shared) / HOPS_A_SECOND
        ours, theirs = (each.reshape(-1, _BLOCK_HOPS) for each in (source, result))
        silenced = (np.median(ours, axis=1) > _AUDIBLE) & (theirs.max(axis=1) < _SILENCED * ours.max(axis=1))
        silent_blocks = np.flatnonzero(silenced[: -(-shared // _BLOCK_HOPS)])
        for time in start + silent_blocks * _BLOCK_HOPS / HOPS_A_SECOND:
            self._faults.fault(
                "audio_silent", f"{self._name} is silent", time, min(time + _BLOCK_HOPS / HOPS_A_SECOND, end)
            )
        if len(silent_blocks) or first < 0:
            return
        delay, late_start = _delay(source[:shared], result[:shared]), self._late_start(source, result)
        delay = late_start if delay == 0 else delay
        if delay is None or abs(delay) > _IN_SYNC_HOPS:
            way = "does not fit the source's" if delay is None else "is late" if delay > 0 else "is early"
            by = f" by {round(abs(delay), -1) / HOPS_A_SECOND:g} s" if delay else ""
            self._faults.fault("audio_sync", f"{self._name} {way}{by}", start, end)

    def _late_start(self, source: Array, result: Array) -> int:
        """A steady tone shows its delay only where it sets in."""
        if self._has_started or source.max() < _AUDIBLE:
            return 0
        self._has_started = True
        is_steady = (source[source > _AUDIBLE] > source.max() / 2).mean() > 1 - _LIVELY
        ours, theirs = (int((each > each.max() / 4).argmax()) for each in (source, result))
        return (theirs - ours) * is_steady

    def warn_of_length(self, result: str, notices: Notices) -> None:
        ours, theirs = self._source.end or 0, self._result.end or 0
        if abs(ours - theirs) > _LENGTH_SECONDS:
            notices.lost(
                "audio_length", f"{result}: {self._name} ends at {theirs:.2f} s, and the source's at {ours:.2f} s"
            )


class TrackCheck:
    def __init__(self, source: Listener, result: Listener, faults: Faults) -> None:
        self._source, self._result, self._faults = source, result, faults
        self._made: list[_AudioCheck] = []

    def _pairs(self) -> list[tuple[Loudness, Loudness]]:
        """A track in which nothing decodes counts as none."""
        ours, theirs = (
            [each for each in side.audio.values() if each.end is not None] for side in (self._source, self._result)
        )
        return list(zip(ours, theirs, strict=False))

    def advance(self) -> None:
        """Judge what has been read, where there is no doubt which tracks belong together."""
        if len(self._source.audio) == len(self._result.audio) == len(self._pairs()):
            with self._source.lock, self._result.lock:
                for check in self._checks():
                    check.judge(to_the_end=False)

    def _checks(self) -> list[_AudioCheck]:
        if not self._made:
            self._made = [
                _AudioCheck(f"audio track {n}", *pair, self._faults) for n, pair in enumerate(self._pairs(), 1)
            ]
        return self._made

    def finish_audio(self, result: str, notices: Notices) -> None:
        wanted = sum(each.end is not None for each in self._source.audio.values())
        if (found := len(self._pairs())) < wanted:
            notices.lost("audio_missing", f"{result}: it has {found} of the source's {wanted} audio tracks")
            return
        for check in self._checks():
            check.judge(to_the_end=True)
            check.warn_of_length(result, notices)

    def finish_subtitles(self, result: str, notices: Notices) -> None:
        wanted, found = len(self._source.subtitles), len(self._result.subtitles)
        if found < wanted:
            notices.lost("subtitles_missing", f"{result}: it has {found} of the source's {wanted} subtitle tracks")
