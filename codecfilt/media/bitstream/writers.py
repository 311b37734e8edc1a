"""One writer for each bitstream, which puts messages into the packets that an encoder has made."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from codecfilt.media.bitstream import av1, dolby, nal, sei
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.bitstream.film_grain import Av1Grain
from codecfilt.media.bitstream.messages import T35, Av1Metadata, Found, Rpu, Sei

_RPU_START = b"\0\0\0\1" + bytes([dolby.RPU_UNIT << 1, 1])


class Av1FilmGrain(NamedTuple):
    """The film_grain_params of an AV1 frame header. In a stream with grain, each frame must have one."""

    grain: Av1Grain | None
    seed: int


Message = Found | Av1FilmGrain


class BitstreamWriter(Protocol):
    def expect(self, messages: Sequence[Message]) -> None:
        """Take the messages of the frame that goes into the encoder next."""

    def written(self, packet: bytes, messages: Sequence[Message]) -> bytes:
        """Return the next packet from the encoder, with the `messages` of the frame that it shows."""


class NalWriter:
    """Writes into H.264 or HEVC with start codes, as x264 and x265 make it."""

    def __init__(self, is_hevc: bool) -> None:
        self._is_hevc = is_hevc

    def expect(self, messages: Sequence[Message]) -> None:
        pass

    def written(self, packet: bytes, messages: Sequence[Message]) -> bytes:
        contents = [
            each if isinstance(each, Sei) else (sei.USER_DATA_REGISTERED_ITU_T_T35, each.payload)
            for each in messages
            if isinstance(each, Sei | T35)
        ]
        rpus = (_RPU_START + nal.escaped(dolby.RPU_PREFIX + each.payload) for each in messages if isinstance(each, Rpu))
        return sei.with_messages(packet, self._is_hevc, contents) + b"".join(rpus)  # an RPU ends its access unit


def _as_metadata(message: Found) -> bytes:
    if isinstance(message, Av1Metadata):
        return message.payload
    payload = dolby.to_t35(message.payload) if isinstance(message, Rpu) else message.payload
    return bytes([av1.METADATA_TYPE_ITUT_T35]) + payload + b"\x80"


class Av1Writer:
    """Writes into AV1. A packet may also hold frames that are shown later, and their headers need their grain now."""

    def __init__(self) -> None:
        self._splicer = av1.Av1Splicer()
        #: The grain of the frames from the next one to be shown on. Packets come in that order.
        self._coming: deque[Av1FilmGrain] = deque()

    def expect(self, messages: Sequence[Message]) -> None:
        self._coming.extend(message for message in messages if isinstance(message, Av1FilmGrain))

    def written(self, packet: bytes, messages: Sequence[Message]) -> bytes:
        if any(isinstance(message, Av1FilmGrain) for message in messages):
            packet = self._splicer.splice(packet, self._grain_ahead)
            self._coming.popleft()
        others = [_as_metadata(message) for message in messages if not isinstance(message, Av1FilmGrain)]
        return av1.with_metadata(packet, others) if others else packet

    def _grain_ahead(self, frames: int) -> Av1FilmGrain:
        if frames >= len(self._coming):
            raise BitstreamError("a frame's order hint lies beyond those that were encoded")
        return self._coming[frames]


def writer_for(codec: str) -> BitstreamWriter | None:
    """Return None for a codec, by FFmpeg's name, that carries no messages."""
    return Av1Writer() if codec == "av1" else NalWriter(codec == "hevc") if codec in ("h264", "hevc") else None
