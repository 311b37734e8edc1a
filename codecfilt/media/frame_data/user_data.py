"""All other messages in a source's frames, such as a car's speed or a camcorder's exposure. They travel unread."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from codecfilt.core.notices import Notices
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.bitstream.messages import T35, Av1Metadata, Found, Sei
from codecfilt.media.bitstream.writers import Message
from codecfilt.media.frame_data.kind import Decoded, Kind
from codecfilt.media.video import VideoInfo

_UNREGISTERED, _AMBIENT_LIGHT = 5, 148  # SEI types that H.264 and HEVC spell alike
# SEI types that say how the old stream is buffered, predicted, layered or checked; and those that the reader turns into
# properties of the video: grain, stereo packing, orientation, HDR10's levels and the transfer curve.
_OF_OLD_ENCODE = {*range(55), *range(128, 136), 137, 143, 144, 145, 147, *range(160, 182)} - {_UNREGISTERED}
_OF_OLD_AV1_ENCODE = (b"\1", b"\2", b"\3")  # HDR10's levels, and scalability
_UUID_BYTES = 16
# Encoders name themselves under these UUIDs: x264, x265, and Apple's two.
_BANNER_UUIDS = tuple(
    map(bytes.fromhex, ("dc45e9bde6d948b7", "2ca2de09b51747db", "47564adc5c4c433f", "0387f44ecd0a4bdc"))
)
_BANNER_WORDS = re.compile(rb"x26[45]|Lav[cf]\d|MainConcept|Elemental|[Ee]ncoder|[Cc]odec")
_TEXT = re.compile(rb"[ -~\r\n\t]+\0*")
_LCEVC = bytes.fromhex("b40050")  # its residuals fit the old encode's pictures alone
_FORMAT_PREFIXES = b"\xb5\x00\x31DTG1", b"\xb5\x00\x31GA94\x06"


def _is_banner(payload: bytes) -> bool:
    text = payload[_UUID_BYTES:]
    return payload.startswith(_BANNER_UUIDS) or bool(_TEXT.fullmatch(text) and _BANNER_WORDS.search(text))


class ActiveFormat(Kind):
    """A broadcast's AFD and bar data, which say what part of the frame is picture."""

    key, name, needs_layout = "active_format", "active format description", True

    def owns(self, message: Found) -> bool:
        return isinstance(message, T35) and message.payload.startswith(_FORMAT_PREFIXES)

    def is_missed(self, value: object) -> bool:
        return False


class Enhancement(Kind):
    key, name, codecs = "lcevc", "LCEVC enhancement", ()

    def owns(self, message: Found) -> bool:
        return isinstance(message, T35) and message.payload.startswith(_LCEVC)

    def warn_of_loss(self, target: str, notices: Notices, error: BitstreamError | None) -> None:
        notices.lost("side_data", f"{target}: no new file can hold the source's {self.name}; keep the source for that")


class _Messages(NamedTuple):
    #: The codec that they were found in.
    codec: str
    messages: tuple[Found, ...]


class UserData(Kind):
    key, name, is_private = "user_data", "camera data in its frames", True

    def owns(self, message: Found) -> bool:
        if isinstance(message, Sei):
            is_banner = message.payload_type == _UNREGISTERED and _is_banner(message.payload)
            return message.payload_type not in _OF_OLD_ENCODE and not is_banner
        return not (isinstance(message, Av1Metadata) and message.payload[:1] in _OF_OLD_AV1_ENCODE)

    def read(self, picture: Decoded, messages: Sequence[Found]) -> _Messages | None:
        return _Messages(picture.codec, tuple(messages)) if messages else None

    def fits(self, value: _Messages, codec: str) -> bool:
        def is_portable(message: Found) -> bool:
            is_shared_sei = isinstance(message, Sei) and message.payload_type in (_UNREGISTERED, _AMBIENT_LIGHT)
            return isinstance(message, T35) or (is_shared_sei and codec != "av1")

        return codec == value.codec or (codec in self.codecs and all(map(is_portable, value.messages)))

    def messages(self, value: _Messages, codec: str, info: VideoInfo, pts: int) -> Sequence[Message]:
        return value.messages

    def warn_of_loss(self, target: str, notices: Notices, error: BitstreamError | None) -> None:
        notices.lost("side_data", f"{target}: the source's {self.name} is dropped; the source's own codec keeps it")
