"""Dolby Vision: the record that announces it in a container, and the RPU that each picture has."""

import re
import struct
import zlib
from dataclasses import dataclass, replace

from codecfilt.media.bitstream.bits import BitReader, BitWriter

#: HEVC's types of NAL unit for the RPU, and for the enhancement layer of profiles 4 and 7.
RPU_UNIT, ENHANCEMENT_UNIT = 62, 63
RPU_PREFIX = b"\x19"
#: In AV1 the RPU is T.35 data. These are its country, provider and provider-oriented code.
T35_PREFIX = bytes.fromhex("b5003b00000800")
# There it lies in an EMDF container (ETSI TS 102 366). These are its fixed header and footer: their bits and values.
_EMDF_HEADER, _EMDF_FOOTER = (27, 0x01BE6841), (17, 0x400)
_LISTED = re.compile(
    r"DOVI configuration record:.*?profile: (\d+), level: (\d+).*?el flag: (\d+).*?compatibility id: (\d+)"
    r"(?:, compression: (\d+))?"
)
# For each level from 1 on: the most pixels a second, and the greatest width.
_LEVELS = (
    *((1280 * 720 * rate, 1280) for rate in (24, 30)),
    *((1920 * 1080 * rate, width) for rate, width in ((24, 1920), (30, 2560), (60, 3840))),
    *((3840 * 2160 * rate, 3840) for rate in (24, 30, 48, 60, 120)),
    *((7680 * 4320 * rate, 7680) for rate in (30, 60, 120)),
)
_HEVC_WITHOUT_FALLBACK, _HEVC, _AV1 = 5, 8, 10  # the profiles that have a single layer of ten bits
_ACTIVE_AREA_HEADER = "0001000" + "00000101"  # of a level 5 block: its length of 7 bytes as ue(v), and its level
_OFFSET_BITS = 13


@dataclass(frozen=True)
class DolbyRecord:
    """Holds a DOVIDecoderConfigurationRecord."""

    profile: int
    level: int
    #: What a player without Dolby Vision takes the picture for: 1 is HDR10, 2 SDR and 4 HLG. With 0, it shows wrong
    #: colours.
    compatibility: int
    #: True if RPUs refer to an enhancement layer or to each other, and so hold only for the source's own encode.
    is_bound_to_encode: bool = False

    @classmethod
    def in_listing(cls, listed: str) -> "DolbyRecord | None":
        """Parse FFmpeg's listing of a stream, since PyAV gives no side data of streams."""
        if not (found := _LISTED.search(listed)):
            return None
        profile, level, has_layer, compatibility, compression = (int(part or 0) for part in found.groups())
        is_bound = has_layer or compression or profile not in (_HEVC_WITHOUT_FALLBACK, _HEVC, _AV1)
        return cls(profile, level, compatibility, bool(is_bound))

    def for_encode(self, codec: str, width: int, height: int, rate: float) -> "DolbyRecord":
        fitting = (
            n for n, (most, widest) in enumerate(_LEVELS, 1) if width * height * rate <= most and width <= widest
        )
        profile = _AV1 if codec == "av1" else _HEVC if self.compatibility else _HEVC_WITHOUT_FALLBACK
        return replace(self, profile=profile, level=next(fitting, len(_LEVELS)))

    @property
    def box_type(self) -> bytes:
        return b"dvcC" if self.profile < _HEVC else b"dvvC"

    @property
    def sample_entry_type(self) -> bytes | None:
        """Return the type that keeps other players from decoding a picture that they would show wrongly."""
        return None if self.compatibility else b"dav1" if self.profile == _AV1 else b"dvh1"

    def to_bytes(self) -> bytes:
        with_rpu_and_base_layer = 0b101
        flags = self.profile << 9 | self.level << 3 | with_rpu_and_base_layer
        return struct.pack(">BBHB", 1, 0, flags, self.compatibility << 4) + bytes(19)


def to_t35(rpu: bytes) -> bytes:
    bits = BitWriter()
    bits.f(*_EMDF_HEADER)
    if len(rpu) > 0xFF:  # variable_bits(8): each group but the last is followed by a one
        bits.f(9, (len(rpu) >> 8) - 1 << 1 | 1)
    bits.f(9, (len(rpu) & 0xFF) << 1)
    bits.copy(rpu, 8 * len(rpu))
    bits.f(*_EMDF_FOOTER)
    bits.f(padding := -bits.position & 7, (1 << padding) - 1)
    return T35_PREFIX + bits.to_bytes()


def from_t35(payload: bytes) -> bytes:
    bits = BitReader(payload[len(T35_PREFIX) :])
    bits.f(_EMDF_HEADER[0])
    size = bits.f(8)
    while bits.f(1):
        size = size + 1 << 8 | bits.f(8)
    return bits.f(8 * size).to_bytes(size)


def _crc_mpeg2(data: bytes) -> bytes:
    """Return CRC-32/MPEG-2, which is zlib's CRC without its reflection and its final inversion."""
    reflected = bytes(int(f"{byte:08b}"[::-1], 2) for byte in data)
    return int(f"{zlib.crc32(reflected) ^ 0xFFFFFFFF:032b}"[::-1], 2).to_bytes(4)


def with_active_area(rpu: bytes, old: tuple[int, ...], new: tuple[int, ...]) -> bytes:
    """Return the RPU with other widths of the bars (level 5): left, right, top and bottom, in pixels.

    The block is found by its known bits, which spares parsing all that comes before it.
    """
    body = rpu[:-5]  # the CRC and the final byte follow
    before, after = (_ACTIVE_AREA_HEADER + "".join(f"{n:0{_OFFSET_BITS}b}" for n in each) for each in (old, new))
    bits = f"{int.from_bytes(body):0{8 * len(body)}b}"
    if old == new or len(before) != len(after) or before not in bits:
        return rpu
    body = int(bits.replace(before, after), 2).to_bytes(len(body))
    return body + _crc_mpeg2(body) + rpu[-1:]
