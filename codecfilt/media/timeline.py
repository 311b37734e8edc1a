"""Every rule about time. One clock serves all streams of an input, so that nothing can drift against anything else.

`Clock` closes the source's jumps up as packets are read, `zero_of` says where the output's time starts, `Rising` makes
decoded frames follow each other, and `Cadence` and `Slots` put them on the clock of the output.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import cast

import av

from codecfilt.media.av_types import Packet, Stream
from codecfilt.media.video import fraction

# Seconds. A smaller step back is a sloppy timestamp, and moves one packet; a larger one is a clock that was reset.
_LEAST_STEP_BACK = 0.1
_LEAST_STEP_AHEAD = 1.0  # in a broadcast, a silence of all streams for this many seconds is a jump
_USUAL_STEPS = 5  # A silence is a jump only if it also lasts this many of the stream's usual steps between packets.
# How far apart in time the packets of different streams may be stored, in seconds.
INTERLEAVING = 3.0
#: The delay of the picture against its audio, in seconds, from which viewers notice it.
NOTICEABLE_DELAY = Fraction(45, 1000)
_MOST_HELD = 2000  # The most packets that are held at a jump, in case their times never advance.
_LEAST_GAP = Fraction(1, 1000)  # In seconds: the smallest gap that Matroska's clock can show.
_BROADCAST_WRAP = Fraction(1 << 33, 90_000)
_FINEST_CLOCK = 480_000  # ticks a second. MP4 counts in 32 bits where it can
_LEAST_TICKS_IN_FRAME = 4
_PULLDOWN_SLACK = 0.45  # The share of a frame by which 3:2 pulldown moves frames off an even grid.


def is_broadcast(container: av.container.InputContainer) -> bool:
    """Return whether the clock is a transmitter's or a recorder's, which starts anywhere and may jump."""
    # FFmpeg flags Ogg too, but a gap there is a scene in which nothing moves.
    return bool(container.format.flags & cast(int, av.format.Flags.ts_discont.value)) and container.format.name != "ogg"


def tick_of(timed: Stream | Packet) -> Fraction:
    """Return the seconds in one step of its timestamps."""
    return fraction(timed.time_base) or Fraction(0)


def zero_of(container: av.container.InputContainer, first_shown: Fraction | None, keep_clock: bool) -> Fraction:
    """Return the time on the source's clock that becomes zero.

    `first_shown` is that of the first frame that can decode.
    """
    shown = [] if first_shown is None else [first_shown]
    if not is_broadcast(container):
        return min([Fraction(0), *shown])
    audio = [s.start_time * tick_of(s) for s in container.streams.audio if s.start_time is not None]
    start = min([*shown, *audio], default=Fraction(0))
    if not keep_clock:
        return start
    return -_BROADCAST_WRAP if start < 0 else Fraction(0)  # FFmpeg counts the last minute before a wrap as negative


def standard_rate(rate: Fraction, tolerance: float = 1e-4) -> Fraction | None:
    """Return the integer rate, or the NTSC one, of which `rate` is a rounded form."""
    integer, ntsc = Fraction(round(rate)), round(rate * Fraction(1001, 1000)) * Fraction(1000, 1001)
    nearest = min(integer, ntsc, key=lambda candidate: abs(candidate - rate))
    return nearest if abs(nearest - rate) <= tolerance * rate else None


@dataclass
class _Track:
    """Follows audio or video: a stream that goes on without pauses. Times are seconds on the closed-up clock."""

    offset: Fraction = Fraction(0)
    #: When its last packet is decoded, and up to when it has been presented.
    last: float | None = None
    end: float = -math.inf
    longest_step: float = 0.0
    #: True if it has had no packet since a jump, so that its offset is still that of the earlier recording.
    absent: bool = False


class Clock:
    """Takes the packets of all streams in the order of the file, and gives them back with the jumps closed up.

    When one stream jumps, packets are held until the others have jumped too. All then get one offset: the least with
    which none of them overlaps its own past. `named` is told where that was, and by how many seconds the clock jumped.
    With `keep_gaps`, only jumps back are closed up.

    Take two recordings that were joined, with video frames of 0.04 s and audio packets of 0.03 s:

        arrives       what happens                                   leaves as
        video 59.96   it follows; the video now ends at 60.00        59.96
        video 10.00   a jump back, so holding begins
        audio 59.99   still the first recording; it ends at 60.02    59.99
        audio 10.00   the audio has jumped too
        ...           held until INTERLEAVING has passed

    The video needs an offset of 50.00, and the audio one of 50.02. The greater is rounded up to the video's grid of
    frames, which gives 50.04. So both go on at 60.04, in step as they were recorded.
    """

    def __init__(
        self,
        streams: Collection[int],
        video: int,
        period: Fraction,
        broadcast: bool,
        named: Callable[[float, float], None],
        keep_gaps: bool = False,
    ) -> None:
        self._closes_gaps = broadcast and not keep_gaps
        self._tracks = {index: _Track() for index in streams}
        self._video, self._period, self._broadcast, self._named = video, period, broadcast, named
        self._offset = self._earlier_offset = Fraction(0)
        self._held: list[Packet] = []
        #: For each stream that has jumped since holding began: where in `_held`, and its latest time.
        self._jumped: dict[int, int] = {}
        self._latest: dict[int, float] = {}
        self.jumps = 0

    def restart(self) -> None:
        """Start afresh after a seek."""
        self._tracks = {index: _Track() for index in self._tracks}
        self._held, self._jumped, self._latest = [], {}, {}

    def push(self, packet: Packet | None) -> list[Packet]:
        """Return the packets that can go on now. None ends the input."""
        ready: list[Packet] = []
        waiting = deque([packet])
        while waiting:
            packet = waiting.popleft()
            if not self._held:
                if packet is None:
                    break
                if self._follows(packet):
                    ready.append(self._moved(packet))
                else:
                    self._hold(packet)
            elif packet is None or self._ends_hold(packet):
                ready += self._release()
                waiting.appendleft(packet)
            else:
                self._hold(packet)
        return ready

    def _track_of(self, packet: Packet) -> _Track | None:
        """Return the packet's track, or None for a packet that says nothing about the clock."""
        return None if packet.is_discard or not _is_timed(packet) else self._tracks.get(packet.stream.index)

    def _is_jump(self, packet: Packet, time: float, last: float, now: float) -> bool:
        # Other containers store no decoding times, and those that FFmpeg guesses run back and forth between keyframes.
        in_order = packet.is_keyframe or (self._broadcast and packet.dts is not None)
        if in_order and time < last - _LEAST_STEP_BACK:
            return True
        patience = max(_LEAST_STEP_AHEAD, _USUAL_STEPS * self._tracks[packet.stream.index].longest_step)
        return self._closes_gaps and time > now + patience

    def _now(self) -> float:
        return max(track.end for track in self._tracks.values())

    def _follows(self, packet: Packet) -> bool:
        """Return whether it goes on from its stream's last one: as it is, or with another stream's offset."""
        track = self._track_of(packet)
        if track is None:
            return True
        if track.last is None:
            track.offset = self._nearest_offset(packet)
            return True
        if track.absent:  # only the other streams can tell whether it returns with a new recording
            return False
        for offset in (track.offset, *(other.offset for other in self._tracks.values() if not other.absent)):
            if not self._is_jump(packet, _time(packet) + offset, track.last, self._now()):
                track.offset = offset
                return True
        return False

    def _jumps_too(self, packet: Packet, track: _Track) -> bool:
        """Judge a stream that has not jumped since holding began."""
        index = packet.stream.index
        last = self._latest[index] + track.offset if index in self._latest else track.last
        if last is None or track.absent:
            return True
        return self._is_jump(packet, _time(packet) + track.offset, last, max(self._now(), last))

    def _hold(self, packet: Packet) -> None:
        index, track = packet.stream.index, self._track_of(packet)
        if track is not None:
            if index not in self._jumped and self._jumps_too(packet, track):
                self._jumped[index] = len(self._held)
            self._latest[index] = _time(packet)
        self._held.append(packet)

    def _ends_hold(self, packet: Packet) -> bool:
        """Return whether enough has been seen, or this packet belongs to a later jump."""
        index, time, track = packet.stream.index, _time(packet), self._track_of(packet)
        if track is None or len(self._held) > _MOST_HELD:
            return len(self._held) > _MOST_HELD
        if index not in self._jumped:
            leader = self._latest[self._held[0].stream.index]
            return abs(time - leader) > INTERLEAVING and self._jumps_too(packet, track)
        latest, first = self._latest[index], _time(self._held[self._jumped[index]])
        return self._is_jump(packet, time, latest, latest) or time > first + INTERLEAVING

    def _release(self) -> list[Packet]:
        held, jumped, latest = self._held, self._jumped, self._latest
        self._held, self._jumped, self._latest = [], {}, {}
        leader = next((index for index in jumped if not self._tracks[index].absent), held[0].stream.index)
        if self._tracks[leader].absent and abs(_time(held[0]) + self._offset - self._now()) < INTERLEAVING:
            self._continue_with(self._offset, jumped)  # it has returned within a recording, so nothing jumped
            return [self._moved(packet) for packet in held]
        # A stream that seemed to go on, but on the very clock that the leader jumped to, had paused before the join.
        starts = {index: 0 for index, time in latest.items() if abs(time - latest[leader]) < INTERLEAVING}
        starts |= jumped
        parts = [place >= starts.get(packet.stream.index, len(held)) for place, packet in enumerate(held)]
        before = [
            self._moved(p) for p, after in zip(held, parts, strict=True) if not after and p.stream.index in starts
        ]
        after = [packet for packet, after in zip(held, parts, strict=True) if after and self._track_of(packet)]
        offset, at = self._closing_offset(after), self._tracks[leader].end
        self._named(at, float(self._tracks[leader].offset - offset))
        self.jumps += 1
        self._earlier_offset, self._offset = self._offset, offset
        self._continue_with(offset, starts)
        done = set(map(id, before))
        ready = before + [self._moved(packet) for packet in held if id(packet) not in done]
        for index, track in self._tracks.items():
            track.absent |= index not in starts and track.end < self._now() - _LEAST_STEP_AHEAD
        return ready

    def _continue_with(self, offset: Fraction, streams: Collection[int]) -> None:
        for index in streams:
            track = self._tracks[index]
            track.offset, track.absent = offset, False
            track.last = None  # the gap at a join is none of its usual steps, and must not hide the next jump

    def _closing_offset(self, packets: Sequence[Packet]) -> Fraction:
        """Return the least offset with which no stream overlaps its past, rounded up to the video's grid of frames."""
        firsts: dict[int, float] = {}
        for packet in packets:
            shown = _time(packet) if packet.pts is None else packet.pts * _tick(packet)
            firsts[packet.stream.index] = min(shown, firsts.get(packet.stream.index, math.inf))
        needs = {index: self._tracks[index].end - first for index, first in firsts.items()}
        offset = max(needs.values())
        if math.isfinite(video := needs.get(self._video, math.nan)):
            offset = video + math.ceil((offset - video - _LEAST_GAP) / self._period) * self._period
        return Fraction(round(offset * 90_000_000), 90_000_000)

    def _nearest_offset(self, packet: Packet) -> Fraction:
        """Return the offset for subtitles and late streams, which may belong before the last jump or after it."""
        if self._offset == self._earlier_offset:
            return self._offset
        return min(self._offset, self._earlier_offset, key=lambda offset: abs(_time(packet) + offset - self._now()))

    def _moved(self, packet: Packet) -> Packet:
        if not _is_timed(packet):
            return packet
        track = self._tracks.get(packet.stream.index)
        if offset := track.offset if track else self._nearest_offset(packet):
            shift_packet(packet, offset)
        if track and not packet.is_discard:
            time, tick = _time(packet), _tick(packet)
            step = 0.0 if track.last is None else time - track.last
            length = packet.duration * tick if packet.duration else float(self._period)
            if packet.dts is not None or packet.is_keyframe:
                track.last, track.longest_step = time, max(track.longest_step, step)
            track.end = max(track.end, (time if packet.pts is None else packet.pts * tick) + length)
        return packet


def _tick(packet: Packet) -> float:
    """Return what `tick_of` does, without the cost of a Fraction for every packet."""
    time_base = packet.time_base
    return float(time_base.numerator / time_base.denominator)


def _is_timed(packet: Packet) -> bool:
    return packet.pts is not None or packet.dts is not None


def _time(packet: Packet) -> float:
    """Return when it is decoded, in seconds; 0 if it does not say."""
    return ((packet.pts or 0) if packet.dts is None else packet.dts) * _tick(packet)


def shift_packet(packet: Packet, seconds: Fraction) -> None:
    ticks = round(seconds / (tick_of(packet) or 1))
    packet.pts, packet.dts = (None if stamp is None else stamp + ticks for stamp in (packet.pts, packet.dts))


class Rising:
    """Gives decoded frames times that rise, which encoders insist on. `step` is a frame's length in ticks."""

    def __init__(self, step: int, time_base: Fraction, has_rate: bool, moved: Callable[[], None]) -> None:
        self._step, self._time_base, self._has_rate, self._moved = step, time_base, has_rate, moved
        self._last: int | None = None
        self._offset = 0

    def next(self, stated: int | None) -> int:
        last = self._last
        following = 0 if last is None else last + self._step
        pts = following if stated is None else stated + self._offset
        if last is not None and pts <= last:
            self._moved()
            if self._has_rate:
                pts = last + max(int(_LEAST_GAP / self._time_base), 1)
            else:  # the stream states no rate, so its timestamps are only FFmpeg's guesses
                self._offset, pts = self._offset + following - pts, following
        self._last = pts
        return pts


class Cadence:
    """Undoes the rounding of a constant rate to a clock that cannot count it, such as Matroska's milliseconds."""

    def __init__(self, rate: Fraction, source_base: Fraction, time_base: Fraction) -> None:
        #: The finer clock that packets are moved to.
        self.time_base = time_base
        self._scale, self._period = int(source_base / time_base), int(1 / (rate * time_base))
        self._first: int | None = None

    @classmethod
    def of(cls, rate: Fraction, time_base: Fraction) -> "Cadence | None":
        """Return None if there is nothing to undo."""
        exact = standard_rate(rate)
        if exact is None or time_base > _LEAST_GAP or time_base.numerator != 1:
            return None
        ticks, finer = 1 / (exact * time_base), math.lcm(time_base.denominator, exact.numerator)
        useful = ticks.denominator > 1 and ticks >= _LEAST_TICKS_IN_FRAME and finer <= _FINEST_CLOCK
        return cls(exact, time_base, Fraction(1, finer)) if useful else None

    def restore(self, packet: Packet) -> None:
        """Times that are off the grid by more than rounding explains stay as they are."""
        assert packet.pts is not None
        self._first = packet.pts * self._scale if self._first is None else self._first
        pts = self._on_grid(packet.pts, self._first, 1)
        if packet.dts is not None:  # an encoder works its first decoding times out from two rounded ones
            packet.dts = min(self._on_grid(packet.dts, self._first, 2), pts)
        packet.pts, packet.duration = pts, self._on_grid(packet.duration or 0, 0, 1)
        packet.time_base = self.time_base

    def _on_grid(self, stamp: int, origin: int, slack: int) -> int:
        time = stamp * self._scale
        nearest = origin + (2 * (time - origin) + self._period) // (2 * self._period) * self._period
        return nearest if abs(nearest - time) <= slack * _LEAST_GAP / self.time_base else time


class Slots:
    """Numbers frames for a codec or container that counts them at one `rate`.

    With `gaps`, a frame takes the free slot nearest to its time. Without, it takes the next one. `missed` is called
    when that puts a frame further from its time than film shown at the rate of video ever is.
    """

    def __init__(self, rate: Fraction, gaps: bool, missed: Callable[[], None]) -> None:
        self._rate, self._gaps, self._missed = rate, gaps, missed
        self._origin: Fraction | None = None
        self._last = -1

    def next(self, time: Fraction) -> int:
        self._origin = time if self._origin is None else self._origin
        exact = (time - self._origin) * self._rate
        self._last = max(self._last + 1, round(exact) if self._gaps else 0)
        if abs(self._last - exact) > _PULLDOWN_SLACK:
            self._missed()
        return self._last
