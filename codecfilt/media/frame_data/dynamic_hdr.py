"""Metadata that tells an HDR screen how to map each picture: Dolby Vision, HDR10+ and HDR Vivid."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from codecfilt.core.notices import Notices
from codecfilt.media.bitstream import dolby
from codecfilt.media.bitstream.bits import BitstreamError
from codecfilt.media.bitstream.messages import T35, Found, Rpu
from codecfilt.media.bitstream.writers import Message
from codecfilt.media.frame_data.kind import Decoded, Kind
from codecfilt.media.video import VideoInfo

# FFmpeg's AVDOVIMetadata: three offsets, then the offset, the size and the count of its extension blocks.
_METADATA = struct.Struct("@5Ni")
_BLOCK = struct.Struct("=B3x4H")  # the level, and for level 5 the bars: left, right, top and bottom
_ACTIVE_AREA = 5
_NO_BARS = (0, 0, 0, 0)
_SAME_SHAPE = 0.01  # rounding a scaled picture's sides changes its shape by a smaller share


class _DynamicHdr(Kind):
    codecs, is_hdr = ("hevc", "av1"), True

    def warn_of_loss(self, target: str, notices: Notices, error: BitstreamError | None) -> None:
        notices.lost(
            "side_data", f"{target}: the source's {self.name} is dropped; x265 and av1 keep it in HDR of ten bits"
        )


class Hdr10Plus(_DynamicHdr):
    key, name = "hdr10_plus", "HDR10+"
    #: T.35's country, provider and provider-oriented code.
    prefix = bytes.fromhex("b5003c000104")

    def owns(self, message: Found) -> bool:
        return isinstance(message, T35) and message.payload.startswith(self.prefix)


class HdrVivid(Hdr10Plus):
    key, name = "hdr_vivid", "HDR Vivid"
    prefix = bytes.fromhex("2600040005")


class _Picture(NamedTuple):
    rpu: bytes
    #: The bars that the RPU states, in pixels of a picture of this width and height.
    bars: tuple[int, ...]
    width: int
    height: int

    def bars_at(self, width: int, height: int) -> tuple[int, ...]:
        """Return the bars after scaling. Another shape is taken for an even crop or padding of the bars."""
        if abs(width * self.height / (height * self.width) - 1) < _SAME_SHAPE:
            scales = (width / self.width,) * 2 + (height / self.height,) * 2
            return tuple(round(bar * scale) for bar, scale in zip(self.bars, scales, strict=True))
        shape = max(self.width - sum(self.bars[:2]), 1) / max(self.height - sum(self.bars[2:]), 1)
        across, down = (max(round(spare / 2), 0) for spare in (width - height * shape, height - width / shape))
        return across, across, down, down


def _bars(metadata: bytes) -> tuple[int, ...]:
    *_, start, size, count = _METADATA.unpack_from(metadata)
    blocks = (_BLOCK.unpack_from(metadata, start + number * size) for number in range(count))
    return next((tuple(bars) for level, *bars in blocks if level == _ACTIVE_AREA), _NO_BARS)


class DolbyVision(_DynamicHdr):
    key, name = "dolby_vision", "Dolby Vision"

    def owns(self, message: Found) -> bool:
        return isinstance(message, Rpu)

    def read(self, picture: Decoded, messages: Sequence[Found]) -> _Picture | None:
        if not messages:
            return None
        parsed = picture.side_data.get("DOVI_METADATA")
        bars = _NO_BARS if parsed is None else _bars(bytes(parsed))
        return _Picture(messages[-1].payload, bars, picture.width, picture.height)

    def messages(self, value: _Picture, codec: str, info: VideoInfo, pts: int) -> Sequence[Message]:
        if value.bars == _NO_BARS:
            return [Rpu(value.rpu)]
        return [Rpu(dolby.with_active_area(value.rpu, value.bars, value.bars_at(info.width, info.height)))]
