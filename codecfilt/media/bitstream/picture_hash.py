"""HEVC's decoded picture hash (H.265, D.3.20) in the two forms that FFmpeg does not check. It does check MD5."""

import binascii
import re
from typing import NamedTuple

import av
import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.media import pixels
from codecfilt.media.bitstream import nal

# A suffix SEI unit that ends the packet, with one message of type 132: CRCs of two bytes, or checksums of four.
_MESSAGE = re.compile(
    rb"\x50[\x01-\x07]\x84(?:\x03\x01(..)|\x07\x01(..).{4}|\x05\x02(.{4})|\x0d\x02(.{4}).{8})\x80$", re.DOTALL
)
# Bytes at a packet's end that are searched for that unit. This covers it with its emulation prevention bytes.
_TAIL_BYTES = 32
# The standard starts at 0xFFFF and appends 16 zero bits. This start gives the same without them.
_CRC_START = 0x1D0F


class LumaHash(NamedTuple):
    #: Two bytes for a CRC, and four for a checksum.
    value: bytes

    @classmethod
    def of(cls, packet: memoryview) -> "LumaHash | None":
        message = _MESSAGE.search(nal.unescaped(packet[-_TAIL_BYTES:]))
        return cls(next(filter(None, message.groups()))) if message else None

    def fits(self, picture: av.VideoFrame) -> bool:
        luma = pixels.read_planes(picture, picture.format.components[0].bits)[0]
        found = binascii.crc_hqx(luma.data, _CRC_START) if len(self.value) == 2 else _checksum(luma)
        return found == int.from_bytes(self.value)


def _checksum(plane: Array) -> int:
    down, across = (((places & 0xFF) ^ places >> 8).astype(np.uint8) for places in map(np.arange, plane.shape))
    sample_bytes = plane.view(np.uint8).reshape(*plane.shape, -1)
    return int((sample_bytes ^ (down[:, None] ^ across)[..., None]).sum(dtype=np.uint32))
