"""Writes each frame's grain into the packet that the encoder made of it."""

import contextlib
import zlib
from collections import deque
from collections.abc import Iterator

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.frame import Frame
from codecfilt.grain.bitstream import sei
from codecfilt.grain.bitstream.av1 import Av1Splicer, with_grain_flag
from codecfilt.grain.model import Av1Grain, Grain
from codecfilt.media.av_types import Packet, VideoStream
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.output.encoder_plan import EncoderPlan
from codecfilt.media.output.encoding import with_data


def _seed(pts: int) -> int:
    """Return a seed that goes by the time, so that it does not matter where a run starts."""
    return zlib.crc32(str(pts).encode()) % 0xFFFF + 1


@contextlib.contextmanager
def _failures_named(plan: EncoderPlan, target: str) -> Iterator[None]:
    try:
        yield
    except BitstreamError as error:
        raise CodecfiltError(
            f"{target}: grain cannot be written into what {plan.encoder.name} made, since {error}; "
            "leave out --grain, or any --encoder-option"
        ) from error


def announce_grain(stream: VideoStream, plan: EncoderPlan, target: str) -> VideoStream:
    """Return `stream`, whose AV1 sequence header now says that grain follows if the plan has any."""
    context = stream.codec_context
    if plan.signals_grain and plan.encoder.grain_syntax == "av1" and context.extradata:
        with _failures_named(plan, target):
            context.extradata = with_grain_flag(context.extradata)
    return stream


class Signaller:
    """Notes the grain of each frame that goes into an encoder, and writes it into the packet that comes out."""

    def __init__(self, stream: VideoStream, plan: EncoderPlan, target: str) -> None:
        self._stream, self._plan, self._target, self._splicer = stream, plan, target, Av1Splicer()
        self._grains: dict[int | None, list[Grain | None]] = {}
        # These are AV1's frames from the next one to be shown on. Its packets come in that order.
        self._coming: deque[tuple[Av1Grain | None, int]] = deque()

    def noted(self, frame: Frame) -> Frame:
        grain, pts = frame.props.grain, frame.props.pts
        if self._plan.encoder.grain_syntax == "av1":
            self._coming.append((grain and grain.av1, _seed(pts)))
        else:
            self._grains.setdefault(pts, []).append(grain)  # a chain can give two frames one time
        return frame

    def signalled(self, packet: Packet) -> Packet:
        with _failures_named(self._plan, self._target):
            return with_data(packet, self._with_grain(bytes(packet), packet.pts or 0), self._stream)

    def _with_grain(self, data: bytes, pts: int) -> bytes:
        info, syntax = self._plan.info, self._plan.encoder.grain_syntax
        if syntax == "av1":
            data = self._splicer.splice(data, self._av1_grain)
            self._coming.popleft()
            return data
        grain = self._grains[pts].pop(0)
        if not self._grains[pts]:
            del self._grains[pts]
        if syntax == "afgs1":
            chroma = None if info.pixels.family == "gray" else info.pixels.subsampling[::-1]
            payload = sei.av1_film_grain_param_sets(
                grain.av1 if grain else None, _seed(pts), (info.width, info.height), chroma
            )
            return sei.with_message(data, True, sei.USER_DATA_REGISTERED_ITU_T_T35, payload)
        if grain is None:
            return data
        return sei.with_message(data, False, sei.FILM_GRAIN_CHARACTERISTICS, sei.film_grain_characteristics(grain.h274))

    def _av1_grain(self, ahead: int) -> tuple[Av1Grain | None, int]:
        if ahead >= len(self._coming):
            raise BitstreamError("a frame's order hint lies beyond those that were encoded")
        return self._coming[ahead]
