"""Closed captions as ATSC A/53's `cc_data`: triplets of a header byte and two bytes of CTA-608 or CTA-708 data."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from fractions import Fraction

from codecfilt.core.frame import Frame
from codecfilt.core.notices import Notices
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.bitstream.messages import T35, Found
from codecfilt.media.bitstream.writers import Message
from codecfilt.media.frame_data.kind import Decoded, Kind
from codecfilt.media.video import Video, VideoInfo, with_data

_MOST_TRIPLETS = 31  # in one message, since `cc_count` has five bits
_ATSC = b"\xb5\x00\x31GA94\x03"  # T.35's country and provider, ATSC's identifier, and the type for `cc_data`
_PROCESS_CC_DATA = 0x40
_CC_VALID, _CC_TYPE = 0x04, 0x03
_DTVCC_PACKET_START = 3  # cc_type. 0 and 1 are CTA-608's two fields, and 2 goes on with a CTA-708 packet
_NULL_PAIRS = (b"\x80\x80", b"\0\0")
_PADDING = b"\xfa\0\0"
_TRIPLET_RATE = 600  # triplets in each second: CTA-708's 9600 bits
_FIELD_RATE = Fraction(60_000, 1001)  # CTA-608 sends a pair for each field of NTSC
_MOST_WAITING_PAIRS = 4  # more than this wait only if the source sends faster than CTA-608 allows


def _triplets(captions: bytes) -> Iterator[bytes]:
    return (captions[at : at + 3] for at in range(0, len(captions) - 2, 3))


def _says_anything(captions: bytes) -> bool:
    """Return whether the data holds more than padding, which broadcasts send where a programme has no captions."""
    return any(each[0] & _CC_VALID and each[1:] not in _NULL_PAIRS for each in _triplets(captions))


def without_padding(captions: bytes) -> bytes:
    return b"".join(
        each
        for each in _triplets(captions)
        if each[0] & _CC_VALID and (each[0] & _CC_TYPE > 1 or each[1:] not in _NULL_PAIRS)
    )


class _CaptionQueue:
    """Holds caption data between frames of one rate and frames of another."""

    def __init__(self) -> None:
        self._fields: tuple[deque[bytes], deque[bytes]] = deque(), deque()
        self._dtvcc: deque[bytes] = deque()
        #: A CTA-708 packet waits here until it is complete, since padding in its middle would end it.
        self._open_packet: list[bytes] = []

    def __bool__(self) -> bool:
        return any((*self._fields, self._dtvcc, self._open_packet))

    def add(self, captions: bytes) -> None:
        for triplet in _triplets(captions):
            kind, is_valid = triplet[0] & _CC_TYPE, triplet[0] & _CC_VALID
            if kind < 2:
                self._fields[kind].extend([triplet] * bool(is_valid and triplet[1:] not in _NULL_PAIRS))
                continue
            if kind == _DTVCC_PACKET_START or not is_valid:
                self._close_packet()
            if is_valid:
                self._open_packet.append(triplet)
                if len(self._open_packet) >= (self._open_packet[0][1] & 63 or 64):  # packet_size_code counts pairs
                    self._close_packet()

    def _close_packet(self) -> None:
        self._dtvcc.extend(self._open_packet)
        self._open_packet = []

    def take(self, fields: range, count: int) -> bytes:
        """Return `count` triplets for a frame that spans these `fields` of NTSC, counted from time zero."""
        taken = []
        # Below 20 frames a second there is no room for all of a frame's triplets, so nulls are left out.
        has_room = count < _MOST_TRIPLETS
        for field in fields:
            pairs = self._fields[field % 2]
            taken += [pairs.popleft()] if pairs else [bytes([0xFC | field % 2]) + _NULL_PAIRS[0]] * has_room
        for pairs in self._fields:
            taken += [pairs.popleft() for _ in range(len(pairs) - _MOST_WAITING_PAIRS)]
        taken += [self._dtvcc.popleft() for _ in range(min(len(self._dtvcc), count - len(taken)))]
        return b"".join(taken) + _PADDING * (count - len(taken))

    def rest(self) -> bytes:
        self._close_packet()
        return b"".join([*self._fields[0], *self._fields[1], *self._dtvcc])


def _repacked(video: Video) -> Video:
    """Return a video whose rate has changed, with as many triplets in each frame as CTA-708 has for its new rate."""
    info = video.info
    count = min(max(round(_TRIPLET_RATE / info.rate), 1), _MOST_TRIPLETS)

    def field_at(ticks: int) -> int:
        return math.floor(ticks * info.time_base * _FIELD_RATE + Fraction(1, 4))  # the quarter allows for rounded times

    def frames() -> Iterator[Frame]:
        queue, has_begun, held = _CaptionQueue(), False, None
        for frame in video.frames:
            if held:
                yield held
            props, has_begun = frame.props, has_begun or Captions.key in frame.props.data
            if has_begun:
                queue.add(props.data.get(Captions.key, b""))
                captions = queue.take(range(field_at(props.pts), field_at(props.pts + props.duration)), count)
                frame = with_data(frame, {Captions.key: captions})
            held = frame if queue else None  # it may be the last, which must take all that is left
            if not held:
                yield frame
        if held:
            captions = without_padding(held.props.data[Captions.key] + queue.rest())
            captions = b"".join(sorted(_triplets(captions), key=lambda each: each[0] & _CC_TYPE > 1))
            yield with_data(held, {Captions.key: captions + _PADDING * (count - len(captions) // 3)})

    return Video(info, frames())


class Captions(Kind):
    key, name, is_stream = "captions", "closed captions", True

    def owns(self, message: Found) -> bool:
        return isinstance(message, T35) and message.payload.startswith(_ATSC)

    def read(self, picture: Decoded, messages: Sequence[Found]) -> bytes | None:
        """Take them from the decoder, which also knows the forms that MPEG-2 has."""
        return bytes(picture.side_data.get("A53_CC") or b"") or None

    def at_new_rate(self, video: Video) -> Video:
        return _repacked(video)

    def messages(self, value: bytes, codec: str, info: VideoInfo, pts: int) -> Sequence[Message]:
        """Return one message if that is possible, since FFmpeg reads only the last of an AV1 frame's."""
        most = 3 * _MOST_TRIPLETS
        value = (len(value) > most and without_padding(value)) or value
        pieces = (value[at : at + most] for at in range(0, len(value), most))
        return [T35(_ATSC + bytes([_PROCESS_CC_DATA | len(piece) // 3, 0xFF]) + piece + b"\xff") for piece in pieces]

    def is_missed(self, value: bytes) -> bool:
        return _says_anything(value)

    def warn_of_loss(self, target: str, notices: Notices, error: BitstreamError | None) -> None:
        notices.lost(
            "captions", f"{target}: the source's closed captions are dropped; --codec x264, x265 or av1 keeps them"
        )


def says_anything_in(message: Found) -> bool:
    """Return whether a message of captions holds more than padding."""
    return _says_anything(message.payload[len(_ATSC) + 2 :])
