"""One writer for each bitstream, which puts messages into the packets that an encoder has made."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from codecfilt.media.bitstream import av1, sei
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.bitstream.film_grain import Av1Grain


class T35(NamedTuple):
    """Registered user data of ITU-T T.35, from its country code on. H.264, HEVC and AV1 all carry it."""

    payload: bytes


class Sei(NamedTuple):
    """Any SEI message of H.264 or HEVC."""

    payload_type: int
    payload: bytes


class Av1FilmGrain(NamedTuple):
    """The film_grain_params of an AV1 frame header. In a stream with grain, each frame must have one."""

    grain: Av1Grain | None
    seed: int


Message = T35 | Sei | Av1FilmGrain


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
        for message in messages:
            assert not isinstance(message, Av1FilmGrain)
            payload_type = message.payload_type if isinstance(message, Sei) else sei.USER_DATA_REGISTERED_ITU_T_T35
            packet = sei.with_message(packet, self._is_hevc, payload_type, message.payload)
        return packet


class Av1Writer:
    """Writes into AV1. A packet may also hold frames that are shown later, and their headers need their grain now."""

    def __init__(self) -> None:
        self._splicer = av1.Av1Splicer()
        #: The grain of the frames from the next one to be shown on. Packets come in that order.
        self._coming: deque[Av1FilmGrain] = deque()

    def expect(self, messages: Sequence[Message]) -> None:
        self._coming.extend(message for message in messages if isinstance(message, Av1FilmGrain))

    def written(self, packet: bytes, messages: Sequence[Message]) -> bytes:
        for message in messages:
            if isinstance(message, Av1FilmGrain):
                packet = self._splicer.splice(packet, self._grain_ahead)
                self._coming.popleft()
            else:
                assert isinstance(message, T35)
                packet = av1.with_t35_metadata(packet, message.payload)
        return packet

    def _grain_ahead(self, frames: int) -> Av1FilmGrain:
        if frames >= len(self._coming):
            raise BitstreamError("a frame's order hint lies beyond those that were encoded")
        return self._coming[frames]


def writer_for(codec: str) -> BitstreamWriter | None:
    """Return None for a codec, by FFmpeg's name, that carries no messages."""
    return Av1Writer() if codec == "av1" else NalWriter(codec == "hevc") if codec in ("h264", "hevc") else None
