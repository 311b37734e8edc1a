"""Finds the packets at which a video's frame size may change, without decoding them."""

import contextlib
import re
from collections.abc import Hashable
from typing import NamedTuple

from codecfilt.media.av_types import Packet
from codecfilt.media.bitstream import nal
from codecfilt.media.bitstream.bits import BitReader, BitstreamError

#: The codecs whose headers `size_header` reads.
CODECS = ("h264", "hevc", "av1", "vp8", "vp9", "mjpeg", "png")
_SPS_TYPES = {"h264": 7, "hevc": 33}
_LEADING_BYTES = 1024  # parameter sets lead their packet, after at most a delimiter and an SEI message or two
_AV1_SEQUENCE_HEADER = re.compile(rb"(?:\x12\0)?\x0a(.)", re.DOTALL)  # with its size, after any temporal delimiter
_JPEG_FRAME_HEADER = re.compile(rb"\xff[\xc0-\xc2]\0[\x0b\x11]\x08(....)", re.DOTALL)
# A JPEG's headers are searched this far, since they hold EXIF data, whose thumbnail has a frame header of its own.
_JPEG_HEADER_BYTES = 1 << 17
_VP9_RGB = 7  # its color_space


class Size(NamedTuple):
    width: int
    height: int


def size_header(packet: Packet, codec: str, extradata: bytes | None) -> Hashable:
    """Return the header with which a packet states its frame size, or None if it has none.

    For VP9, which may change its size at any frame, that is the `Size` itself.
    """
    data = memoryview(packet)
    if codec == "vp9":
        with contextlib.suppress(BitstreamError):
            return _vp9_size(BitReader(bytes(data[:16])))
        return None
    if packet.has_sidedata("new_extradata"):
        return bytes(packet.get_sidedata("new_extradata"))
    if not packet.is_keyframe:
        return None
    if codec in _SPS_TYPES:
        units = nal.units(data[:_LEADING_BYTES], nal.length_size(codec, extradata))
        return next((bytes(unit) for unit in units if nal.unit_type(unit, codec) == _SPS_TYPES[codec]), extradata)
    if codec == "av1":
        header = _AV1_SEQUENCE_HEADER.match(data)
        return header and bytes(data[header.end() :][: header[1][0]])
    if codec == "mjpeg":
        return tuple(_JPEG_FRAME_HEADER.findall(data[:_JPEG_HEADER_BYTES]))
    return {"vp8": bytes(data[6:10]), "png": bytes(data[16:24])}.get(codec)


def _vp9_size(bits: BitReader) -> Size | None:
    """Read uncompressed_header up to the size. None says that the frame has the size of one that it refers to."""
    bits.f(2)  # frame_marker
    profile = bits.f(1) | bits.f(1) << 1
    bits.f(profile == 3)  # reserved_zero
    if bits.f(1):  # show_existing_frame
        return None
    is_inter, show_frame, error_resilient_mode = bits.f(1), bits.f(1), bits.f(1)
    if is_inter:
        if not show_frame and bits.f(1):  # intra_only
            return None
        bits.f(2 * (not error_resilient_mode) + 8 + 3 * 4)  # reset_frame_context, refresh_frame_flags, three references
        if any(bits.f(1) for _ in range(3)):  # found_ref
            return None
    else:
        bits.f(24 + (profile >= 2))  # frame_sync_code, ten_or_twelve_bit
        is_rgb, has_subsampling = bits.f(3) == _VP9_RGB, profile & 1
        bits.f(has_subsampling if is_rgb else 1 + 3 * has_subsampling)  # color_range, subsampling, reserved_zero
    return Size(bits.f(16) + 1, bits.f(16) + 1)
