"""Checks that each audio track is as long as the source's, in sync, and free of gaps, noise and clipping."""

import math
import threading
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codecfilt.core.arrays import Array
from codecfilt.media.av_types import Packet, audio_decoder
from codecfilt.media.input.loudness import HOPS_A_SECOND, WINDOW_HOPS, Loudness, Window
from codecfilt.media.input.reader import Reader
from codecfilt.media.timeline import tick_of
from codecfilt.verify.findings import Check, Findings
from codecfilt.verify.pairing import Pair

_AUDIBLE = 10 ** (-55 / 20)  # of full scale; encoders may drop what is quieter
_SILENCED = 10 ** (-30 / 20)  # against the source. No mixdown or change of volume takes as much
_BLOCK_HOPS = 50  # silence is judged over half a second
_IN_SYNC_HOPS = 9  # an encoder's priming and a frame's rounding add up to less, and from here on lips show it
_MOST_DELAY_HOPS = 300  # audio that is later than this matches nowhere, which is named too
_MATCH = 0.5  # a correlation of the loudness above this is no chance
_BETTER_MATCH = 0.2  # a beat matches at several delays, so another must be better than none by this
_LIVELY = 0.25  # loudness that varies by less than this share of its mean says little of its time
_LENGTH_SECONDS = 0.3  # padding and priming change a track's length by less
_PAIRS_BETWEEN_LISTENS = 100
_GAP_HOPS = 5  # a dropout of a twentieth of a second is heard in speech
_GAP_DEPTH = 10 ** (-24 / 20)  # against the source, at the result's volume
_PROMINENT = 10 ** (-30 / 20)  # against the loud parts of a window. A low bitrate may drop what is quieter
# Noise is this much louder than all that the source has nearby, in this share of a window. Levelling the volume, or an
# encoder's pre-echo, adds less.
_NOISE_RISE, _NOISY_SHARE = 10 ** (15 / 20), 0.08
_CLIPPED_SHARE = 0.01  # of the samples in half a second; and more than the source has near full scale
_LOUD_QUANTILE = 0.95
_OWN_PLACE = 0.1  # another track is taken for a source's only if it matches better by this than the one in its place


class Listener:
    """Takes a reader's other packets. They wait until the time of the first frame is known."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._zero = reader, math.nan
        self._waiting: list[Packet] = []
        self.lock = threading.Lock()
        self.audio = {
            s.index: Loudness() for s in reader.container.streams if audio_decoder(s) and reader.is_selected(s)
        }
        reader.listeners.append(self._take)

    def start(self, zero: float, with_audio: bool) -> None:
        self.audio = self.audio if with_audio else {}
        self._zero = zero + float(self._reader.shift)
        while self._waiting:
            self._take(self._waiting.pop(0))

    def _take(self, packet: Packet) -> None:
        reader, stream = self._reader, packet.stream
        if stream.index in self.audio and math.isnan(self._zero):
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


def _nearby(levels: Array) -> Array:
    """Return a row for each hop, of all hops that count as in sync with it."""
    return sliding_window_view(np.pad(levels, _IN_SYNC_HOPS, "edge"), 2 * _IN_SYNC_HOPS + 1)


def _gaps(source: Array, result: Array, gain: float) -> Array:
    """Return the hops from which the result drops out. `result` must have been moved into step."""
    is_prominent = source > max(_AUDIBLE, _PROMINENT * np.quantile(source, _LOUD_QUANTILE))
    is_prominent &= _nearby(source).min(axis=1) > 0  # a conversion may move a gap of the source's own a little
    is_gone = is_prominent & (result < _GAP_DEPTH * gain * source)
    return np.flatnonzero(sliding_window_view(is_gone, _GAP_HOPS).all(axis=1))


def _is_noisy(source: Array, result: Array, gain: float) -> bool:
    least = max(_AUDIBLE, _PROMINENT * gain * float(np.quantile(source, _LOUD_QUANTILE)))
    return bool(((result > least) & (result > _NOISE_RISE * gain * _nearby(source).max(axis=1))).mean() > _NOISY_SHARE)


def _has_silent_channel(source: Array, result: Array, gain: float) -> bool:
    """Channels are compared from the loudest down, since layouts order them differently."""
    if len(source) != len(result):
        return False
    ours, theirs = np.sort(source), np.sort(result)
    return bool(((ours > max(_AUDIBLE, _PROMINENT * ours.max(initial=0))) & (theirs < _SILENCED * gain * ours)).any())


def _match(source: Array, result: Array) -> float:
    ours, theirs = source - source.mean(), result - result.mean()
    return float((ours @ _nearby(theirs)).max() / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-12))


def _partners(sources: list[Window], results: list[Window]) -> list[int]:
    """Return which of the result's tracks is each of the source's. Tracks may have been reordered."""
    matches = np.array([[_match(ours.level, theirs.level) for theirs in results] for ours in sources])
    matches += _OWN_PLACE * np.eye(*matches.shape)
    partners = [0] * len(sources)
    for _ in sources:
        row, column = divmod(int(matches.argmax()), len(results))
        partners[row], matches[row], matches[:, column] = column, -np.inf, -np.inf
    return partners


class _Track:
    """Judges one of the source's tracks, a window at a time."""

    def __init__(self, name: str, findings: Findings) -> None:
        self._name, self._findings = name, findings
        self._has_started = False

    def judge(self, first: int, source: Window, result: Window, shared: int) -> None:
        """`first` is the number of the window's first hop, and both tracks have its first `shared` hops."""

        def fault(code: str, what: str, hop: int = 0, hops: int = shared) -> None:
            start, end = ((first + each) / HOPS_A_SECOND for each in (hop, min(hop + hops, shared)))
            self._findings.fault(code, f"{self._name} {what}", start, end)

        ours, theirs = (each.level.reshape(-1, _BLOCK_HOPS) for each in (source, result))
        silenced = (np.median(ours, axis=1) > _AUDIBLE) & (theirs.max(axis=1) < _SILENCED * ours.max(axis=1))
        silent_blocks = np.flatnonzero(silenced[: -(-shared // _BLOCK_HOPS)])
        for block in silent_blocks.tolist():
            fault("audio_silent", "is silent", block * _BLOCK_HOPS, _BLOCK_HOPS)
        if len(silent_blocks) or first < 0:
            return
        delay = _delay(source.level[:shared], result.level[:shared])
        late_start = self._late_start(source.level, result.level)
        delay = late_start if delay == 0 else delay
        if delay is not None and abs(delay) > _IN_SYNC_HOPS:
            fault("audio_sync", f"is {'late' if delay > 0 else 'early'} by {round(abs(delay), -1) / HOPS_A_SECOND:g} s")
            return
        flaws = list(_flaws(source, result, shared)) if shared >= _BLOCK_HOPS else []
        for flaw in flaws:
            fault(*flaw)
        if delay is None and not flaws:
            fault("audio_sync", "does not fit the source's")

    def _late_start(self, source: Array, result: Array) -> int:
        """A steady tone shows its delay only where it sets in."""
        if self._has_started or source.max() < _AUDIBLE:
            return 0
        self._has_started = True
        is_steady = (source[source > _AUDIBLE] > source.max() / 2).mean() > 1 - _LIVELY
        ours, theirs = (int((each > each.max() / 4).argmax()) for each in (source, result))
        return (theirs - ours) * is_steady


def _flaws(source: Window, result: Window, shared: int) -> Iterator[tuple[str, str, int, int]]:
    """Yield the code, the text, the first hop and the length of each flaw in a window that is in sync."""
    # The ends are left out, where an encoder's priming and padding differ from the source's.
    inner = slice(_IN_SYNC_HOPS, shared - _IN_SYNC_HOPS)
    shifted, distances = _nearby(result.level[:shared]), np.abs(np.arange(-_IN_SYNC_HOPS, _IN_SYNC_HOPS + 1))
    # The ends do count for the shift, since a steady tone shows it only where it sets in.
    matches = (source.level[:shared] - source.level[:shared].mean()) @ shifted
    ours, theirs = source.level[inner], shifted[inner, (matches - 1e-9 * distances).argmax()]
    gain = float((np.quantile(theirs, _LOUD_QUANTILE) + _AUDIBLE) / (np.quantile(ours, _LOUD_QUANTILE) + _AUDIBLE))
    near_full, clipped = (each.reshape(-1, _BLOCK_HOPS).mean(axis=1) for each in (source.near_full, result.clipped))
    clipped_blocks = np.flatnonzero(clipped > _CLIPPED_SHARE + near_full)
    for block in clipped_blocks.tolist():
        yield "audio_clipped", "is clipped", block * _BLOCK_HOPS, _BLOCK_HOPS
    for hop in _gaps(ours, theirs, gain):
        yield "audio_gaps", "drops out", inner.start + hop, _GAP_HOPS
    is_noisy = _is_noisy(ours, theirs, gain) or _is_noisy(source.slope[inner], result.slope[inner], gain)
    if is_noisy and not len(clipped_blocks):
        yield "audio_noise", "has noise that the source has not", 0, shared
    if _has_silent_channel(source.channels, result.channels, gain):
        yield "audio_silent", "has a silent channel", 0, shared


class AudioCheck(Check):
    """Tracks that are missing altogether are the inventory's to name."""

    def __init__(self, findings: Findings, source: Listener, result: Listener) -> None:
        super().__init__(findings)
        self._sides, self._count = (source, result), 0
        self._tracks = [_Track(f"audio track {number + 1}", findings) for number in range(len(source.audio))]

    def see(self, pair: Pair) -> None:
        self._count += 1
        if not self._count % _PAIRS_BETWEEN_LISTENS:
            with self._sides[0].lock, self._sides[1].lock:
                self._judge(up_to=pair.time - WINDOW_HOPS / HOPS_A_SECOND)

    def finish(self) -> None:
        self._judge(up_to=math.inf)
        ours, theirs = ([each.end or 0 for each in self._heard(side)] for side in self._sides)
        if len(theirs) < len(ours) <= len(self._sides[1].audio):
            self._findings.ruined("audio_missing", f"{len(ours) - len(theirs)} of its audio tracks do not decode")
        for wanted, found in zip(sorted(ours), sorted(theirs), strict=True) if len(ours) == len(theirs) else ():
            if abs(wanted - found) > _LENGTH_SECONDS:
                self._findings.ruined(
                    "audio_length", f"an audio track ends at {found:.2f} s, and the source's at {wanted:.2f} s"
                )

    @staticmethod
    def _heard(side: Listener) -> list[Loudness]:
        return [each for each in side.audio.values() if each.end is not None]

    def _judge(self, up_to: float) -> None:
        """Judge the windows that end before this time in seconds, and forget them."""
        ours, theirs = map(self._heard, self._sides)
        for number in sorted({number for each in (*ours, *theirs) for number in each.numbers}):
            if (number + 1) * WINDOW_HOPS / HOPS_A_SECOND > up_to:
                return
            sources, results = ([each.take(number) for each in side] for side in (ours, theirs))
            for place, partner in enumerate(_partners(sources, results) if 0 < len(ours) <= len(theirs) else ()):
                passed = min(ours[place].end or 0, theirs[partner].end or 0) * HOPS_A_SECOND
                shared = int(np.clip(passed - number * WINDOW_HOPS, 0, WINDOW_HOPS))
                self._tracks[place].judge(number * WINDOW_HOPS, sources[place], results[partner], shared)
