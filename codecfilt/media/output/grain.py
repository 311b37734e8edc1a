"""Writes each frame's grain into the packet that the encoder made of it."""

import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import av

from codecfilt.bitstream import sei
from codecfilt.bitstream.av1 import Av1Splicer
from codecfilt.bitstream.bits import BitstreamError
from codecfilt.core.frame import Frame
from codecfilt.core.grain_model import Av1Grain, Grain
from codecfilt.media.av_types import Packet, VideoStream
from codecfilt.media.output.encoders import EncoderPlan, encode, grain_error


def _seed(pts: int) -> int:
    """By the time, so that it does not matter where a run starts."""
    return zlib.crc32(str(pts).encode()) % 0xFFFF + 1


class _Signaller:
    def __init__(self, plan: EncoderPlan) -> None:
        self._plan, self._splicer = plan, Av1Splicer()
        self._grains: dict[int, list[Grain | None]] = {}
        # AV1's frames from the next one to be shown on. Its packets come in that order.
        self._coming: deque[tuple[Av1Grain | None, int]] = deque()

    def note(self, frame: Frame) -> None:
        grain, pts = frame.props.grain, frame.props.pts
        if self._plan.codec == "libsvtav1":
            self._coming.append((grain and grain.av1, _seed(pts)))
        else:
            self._grains.setdefault(pts, []).append(grain)  # a chain can give two frames one time

    def signalled(self, data: bytes, pts: int) -> bytes:
        info = self._plan.info
        if self._plan.codec == "libsvtav1":
            data = self._splicer.splice(data, self._av1_grain)
            self._coming.popleft()
            return data
        grain = self._grains[pts].pop(0)
        if not self._grains[pts]:
            del self._grains[pts]
        if self._plan.codec == "libx265":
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


def encode_frames(
    frames: Iterable[Frame],
    convert: Callable[[Frame], av.VideoFrame],
    stream: VideoStream,
    plan: EncoderPlan,
    target: str,
) -> Iterator[list[Packet]]:
    """As `encode`, with grain if the plan has that."""
    if not plan.signals_grain:
        yield from encode(map(convert, frames), stream, target)
        return
    signaller = _Signaller(plan)

    def noted(frame: Frame) -> av.VideoFrame:
        signaller.note(frame)
        return convert(frame)

    def signalled(packet: Packet) -> Packet:
        assert packet.pts is not None
        try:
            changed = av.Packet(signaller.signalled(bytes(packet), packet.pts))
        except BitstreamError as error:
            raise grain_error(target, plan.codec, error) from error
        changed.stream, changed.time_base, changed.is_keyframe = stream, packet.time_base, packet.is_keyframe
        changed.pts, changed.dts, changed.duration = packet.pts, packet.dts, packet.duration
        return changed

    for packets in encode(map(noted, frames), stream, target):
        yield list(map(signalled, packets))
