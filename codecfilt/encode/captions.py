"""Writes each frame's closed captions into the packet that the encoder made of it, as ATSC A/53 has them."""

from codecfilt.core.frame import Frame
from codecfilt.encode.job import Job
from codecfilt.grain.bitstream import av1, sei
from codecfilt.media.av_types import Packet, VideoStream
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.captions import MOST_TRIPLETS, says_anything, without_padding
from codecfilt.media.output.encoding import with_data

_CODECS = ("h264", "hevc", "av1")
_ATSC = b"\xb5\x00\x31GA94\x03"  # T.35's country and provider, ATSC's identifier, and the type for `cc_data`
_MOST_BYTES = 3 * MOST_TRIPLETS
_PROCESS_CC_DATA = 0x40


def _messages(captions: bytes) -> list[bytes]:
    """Return one message if that is possible, since FFmpeg reads only the last of an AV1 frame's."""
    captions = (len(captions) > _MOST_BYTES and without_padding(captions)) or captions
    pieces = (captions[at : at + _MOST_BYTES] for at in range(0, len(captions), _MOST_BYTES))
    return [_ATSC + bytes([_PROCESS_CC_DATA | len(piece) // 3, 0xFF]) + piece + b"\xff" for piece in pieces]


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
