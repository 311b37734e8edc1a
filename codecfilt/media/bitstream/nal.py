"""The NAL units of H.264 and HEVC."""

import re
from collections.abc import Iterator

_START_CODE = re.compile(rb"\0\0\x01")
_NEEDS_ESCAPE = re.compile(rb"\0\0(?=[\0-\3])")
_H264_SLICE_EXTENSION = 20
_LENGTH_SIZE_BYTE = {"h264": 4, "hevc": 21}  # where avcC and hvcC hold lengthSizeMinusOne


def length_size(codec: str, extradata: bytes | None) -> int:
    """Return the bytes of the length before each unit, as in MP4 and Matroska; or 0 for start codes, as in Annex B."""
    place = _LENGTH_SIZE_BYTE[codec]
    return (extradata[place] & 3) + 1 if extradata and len(extradata) > place and extradata[0] == 1 else 0


def units(data: memoryview, length_bytes: int) -> Iterator[memoryview]:
    """Yield a packet's NAL units, still escaped. `length_bytes` is as `length_size` gives it."""
    if length_bytes:
        start = length_bytes
        while start < len(data):
            end = start + int.from_bytes(data[start - length_bytes : start])
            if end > start:
                yield data[start:end]
            start = end + length_bytes
        return
    code = _START_CODE.search(data)
    while code:
        start, code = code.end(), _START_CODE.search(data, code.end())
        end = code.start() if code else len(data)
        while end > start and not data[end - 1]:  # a zero here belongs to the next start code, or is padding
            end -= 1
        if end > start:
            yield data[start:end]


def unit_type(unit: memoryview | bytes, codec: str) -> int:
    return unit[0] >> 1 & 63 if codec == "hevc" else unit[0] & 31


def unescaped(unit: memoryview | bytes) -> bytes:
    """Return the unit without its emulation prevention bytes."""
    return bytes(unit).replace(b"\0\0\3", b"\0\0")


def escaped(content: bytes) -> bytes:
    """Return a unit's content with emulation prevention bytes."""
    return _NEEDS_ESCAPE.sub(b"\0\0\3", content)


def is_of_another_layer(unit: memoryview, codec: str) -> bool:
    """Return whether a unit belongs to a layer or a view beyond the base, such as the second eye."""
    if codec == "hevc":
        return len(unit) > 1 and bool(unit[0] & 1 or unit[1] >> 3)
    return unit_type(unit, codec) == _H264_SLICE_EXTENSION
