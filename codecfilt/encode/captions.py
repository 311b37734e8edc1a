"""Writes each frame's closed captions into the packet that the encoder made of it, as ATSC A/53 has them."""

from codecfilt.core.frame import Frame
from codecfilt.encode.job import Job
from codecfilt.grain.bitstream import av1, sei
from codecfilt.grain.bitstream.bits import BitstreamError
from codecfilt.media.av_types import Packet, VideoStream
from codecfilt.media.output.encoding import with_data

_CODECS = ("h264", "hevc", "av1")
_ATSC = b"\xb5\x00\x31GA94\x03"  # T.35's country and provider, ATSC's identifier, and the type for `cc_data`
_MOST_BYTES = 3 * 31  # `cc_count` has five bits
_PROCESS_CC_DATA, _CC_VALID = 0x40, 0x04
_NULL_PAIRS = (b"\x80\x80", b"\0\0")


def _messages(captions: bytes) -> list[bytes]:
    pieces = (captions[at : at + _MOST_BYTES] for at in range(0, len(captions), _MOST_BYTES))
    return [_ATSC + bytes([_PROCESS_CC_DATA | len(piece) // 3, 0xFF]) + piece + b"\xff" for piece in pieces]


def says_anything(captions: bytes) -> bool:
    """Broadcasts send padding where a programme has no captions."""
    return any(
        captions[at] & _CC_VALID and captions[at + 1 : at + 3] not in _NULL_PAIRS for at in range(0, len(captions), 3)
    )


class CaptionWriter:
    """Notes the captions of each frame that goes into the encoder of `stream`. Without one, they can only be named."""

    def __init__(self, job: Job, stream: VideoStream | None) -> None:
        self._job, self._stream = job, stream
        self._codec = stream.codec_context.codec.canonical_name if stream else ""
        self._waiting: dict[int | None, bytes] = {}

    def noted(self, frame: Frame) -> Frame:
        captions, pts = frame.props.captions, frame.props.pts
        if captions and self._codec in _CODECS:
            self._waiting[pts] = self._waiting.get(pts, b"") + captions
        elif says_anything(captions):
            self._name_loss()
        return frame

    def written(self, packet: Packet) -> Packet:
        if not (self._stream and (captions := self._waiting.pop(packet.pts, b""))):
            return packet
        data = bytes(packet)
        try:
            for message in _messages(captions):
                if self._codec == "av1":
                    data = av1.with_t35_metadata(data, message)
                else:
                    data = sei.with_message(data, self._codec == "hevc", sei.USER_DATA_REGISTERED_ITU_T_T35, message)
        except BitstreamError:
            self._name_loss()
            return packet
        return with_data(packet, data, self._stream)

    def _name_loss(self) -> None:
        self._job.notices.lost(
            "captions",
            f"{self._job.target}: the source's closed captions are dropped; --codec x264, x265 or av1 keeps them",
        )
