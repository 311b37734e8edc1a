"""Writes each frame's data into the packet that the encoder made of it."""

from collections import defaultdict, deque
from collections.abc import Sequence

from codecfilt.core.frame import Frame
from codecfilt.core.notices import Notices
from codecfilt.media.av_types import Packet, VideoStream, with_payload
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.bitstream.writers import Message, writer_for
from codecfilt.media.frame_data.grain import FilmGrain
from codecfilt.media.frame_data.kind import Kind
from codecfilt.media.frame_data.registry import KINDS
from codecfilt.media.metadata.privacy import warn_of_private_data
from codecfilt.media.output.encoder_plan import EncoderPlan


class FrameDataWriter:
    """Notes the data of each frame that goes into the encoder of `stream`. Without one, it can only warn of losses.

    The loss of HDR data that the plan withholds has been named before the encode.
    """

    def __init__(self, stream: VideoStream | None, plan: EncoderPlan, target: str, notices: Notices) -> None:
        self._stream, self._info, self._target, self._notices = stream, plan.info, target, notices
        self._kinds = [kind for key, kind in KINDS.items() if key != FilmGrain.key or plan.signals_grain]
        self._withheld = plan.withheld
        self._codec = stream.codec_context.codec.canonical_name if stream else ""
        self._writer = writer_for(self._codec)
        #: By time, since a filter chain can give two frames the same: each frame's messages, kind by kind.
        self._waiting: dict[int | None, deque[list[tuple[Kind, Sequence[Message]]]]] = defaultdict(deque)

    def noted(self, frame: Frame) -> Frame:
        data, pts, by_kind = frame.props.data, frame.props.pts, []
        for kind in (kind for kind in self._kinds if kind.key in data):
            if kind.key in self._withheld and kind.is_private:
                warn_of_private_data(self._target, self._notices)
            elif self._writer and kind.key not in self._withheld and kind.fits(data[kind.key], self._codec):
                by_kind.append((kind, messages := kind.messages(data[kind.key], self._codec, self._info, pts)))
                self._writer.expect(messages)
            elif kind.is_missed(data[kind.key]) and not (kind.is_hdr and kind.key in self._withheld):
                kind.warn_of_loss(self._target, self._notices, None)
        if by_kind:
            self._waiting[pts].append(by_kind)
        return frame

    def written(self, packet: Packet) -> Packet:
        if not (self._writer and self._stream and packet.pts in self._waiting):
            return packet
        payload = bytes(packet)
        for kind, messages in self._waiting[packet.pts].popleft():
            try:
                payload = self._writer.written(payload, messages)
            except BitstreamError as error:
                kind.warn_of_loss(self._target, self._notices, error)
        if not self._waiting[packet.pts]:
            del self._waiting[packet.pts]
        return with_payload(packet, payload, self._stream)
