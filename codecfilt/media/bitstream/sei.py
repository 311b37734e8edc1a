"""SEI messages, and film grain in them: H.274's own in H.264, and AV1's model in HEVC, as AOM's AFGS1 has it."""

import itertools
import re
from collections.abc import Iterable, Iterator

from codecfilt.media.bitstream import nal
from codecfilt.media.bitstream.av1 import by_luma
from codecfilt.media.bitstream.bits import BitstreamError, BitWriter
from codecfilt.media.bitstream.film_grain import Av1Grain, Av1Plane, H274Grain

FILM_GRAIN_CHARACTERISTICS, USER_DATA_REGISTERED_ITU_T_T35 = 19, 4
_H264_SEI, _H264_SLICES = 6, range(1, 6)
_HEVC_PREFIX_SEI, _HEVC_SLICES = 39, range(32)
AOM_GRAIN = b"\xb5\x58\x90\x01"  # T.35's country, provider, and provider-oriented code
_START_CODE = re.compile(rb"\x00?\x00\x00\x01")
_MESSAGE_HEADER = re.compile(rb"(\xff*+[^\xff])(\xff*+[^\xff])")  # the type and the size, each as a sum of bytes


def film_grain_characteristics(grain: H274Grain) -> bytes:
    bits = BitWriter()
    bits.f(1, 0)  # fg_characteristics_cancel_flag
    bits.f(2, 0)  # fg_model_id: frequency filtering
    bits.f(1, 0)  # fg_separate_colour_description_present_flag
    bits.f(2, 0)  # fg_blending_mode_id: additive
    bits.f(4, grain.log2_scale_factor)
    for intervals in grain.planes:
        bits.f(1, bool(intervals))  # fg_comp_model_present_flag
    for intervals in filter(None, grain.planes):
        bits.f(8, len(intervals) - 1)
        bits.f(3, len(intervals[0].comp_model_values) - 1)
        for interval in intervals:
            bits.f(8, interval.lower_bound)
            bits.f(8, interval.upper_bound)
            for value in interval.comp_model_values:
                bits.se(value)
    bits.ue(0)  # film_grain_characteristics_repetition_period: this frame only
    bits.f(bool(bits.position & 7), bool(bits.position & 7))  # a one leads the bits that fill the last byte
    return bits.to_bytes()


def av1_film_grain_param_sets(
    grain: Av1Grain | None, seed: int, size: tuple[int, int], chroma: tuple[int, int] | None
) -> bytes:
    """Return the message for a picture of this width and height, whose `chroma` is halved so often across and down.

    Each frame gets the whole model: FFmpeg keeps the old seed in one that refers back.
    """
    bits = BitWriter()
    bits.f(1, grain is not None)  # afgs1_enable_flag
    if grain is not None:
        params = _av1_film_grain_params(grain, seed, size, chroma)
        bits.f(4, 0)  # reserved_4bits
        bits.f(3, 0)  # num_film_grain_sets_minus1
        bits.f(1, 0)  # payload_less_than_4byte_flag
        bits.f(8, (9 + params.position + 7) >> 3)  # payload_size, which counts itself and the flag
        bits.extend(params)
    return AOM_GRAIN + bits.to_bytes()


def _av1_film_grain_params(
    grain: Av1Grain, seed: int, size: tuple[int, int], chroma: tuple[int, int] | None
) -> BitWriter:
    bits, units_log2 = BitWriter(), next(n for n in itertools.count() if -(-max(size) >> n) < 1 << 12)
    luma, *others = grain.planes[: 3 if chroma else 1]
    # After `num_cb_points = 0` FFmpeg reads fields that the standard does not have. One point of no grain suits both.
    others = [plane if plane.points else Av1Plane(((0, 0),), (0,) * len(luma.ar_coeffs)) for plane in others]
    bits.f(3, 0)  # film_grain_param_set_idx
    bits.f(1, 1)  # apply_grain_flag
    bits.f(16, seed)
    bits.f(1, 1)  # update_grain_flag
    bits.f(4, units_log2)  # apply_units_resolution_log2
    for side in size:
        bits.f(12, -(-side >> units_log2))
    bits.f(1, not chroma)  # luma_only_flag
    for halvings in chroma or ():
        bits.f(1, halvings)  # subsampling_x, subsampling_y
    bits.f(1, 0)  # video_signal_characteristics_flag
    bits.f(1, 0)  # predict_scaling_flag
    _points(bits, luma, is_chroma=False)
    bits.f(bool(chroma), 0)  # chroma_scaling_from_luma_flag
    for plane in others:
        _points(bits, plane, is_chroma=True)
    bits.f(2, grain.grain_scaling - 8)
    bits.f(2, grain.ar_coeff_lag)
    for coefficients in (luma.ar_coeffs, *((*plane.ar_coeffs, 0) for plane in others)):
        width = max([5, *((value if value >= 0 else ~value).bit_length() + 1 for value in coefficients)])
        bits.f(2, width - 5)  # bits_per_ar_coeff_minus5
        for value in coefficients:
            bits.f(width, value + (1 << width - 1))
    bits.f(2, grain.ar_coeff_shift - 6)
    bits.f(2, grain.grain_scale_shift)
    for plane in others:
        by_luma(bits, plane.points)
    bits.f(1, 1)  # overlap_flag
    bits.f(1, 0)  # clip_to_restricted_range_flag
    return bits


def _points(bits: BitWriter, plane: Av1Plane, is_chroma: bool) -> None:
    steps = [b - a for a, b in itertools.pairwise([0, *(value for value, _ in plane.points)])]
    step_bits = max([1, *(step.bit_length() for step in steps)])
    scaling_bits = max([5, *(scaling.bit_length() for _, scaling in plane.points)])
    bits.f(4, len(plane.points))
    bits.f(3, step_bits - 1)  # point_value_increment_bits_minus1
    bits.f(2, scaling_bits - 5)  # point_scaling_bits_minus5
    bits.f(8 * is_chroma, 0)  # scaling_offset
    for step, (_, scaling) in zip(steps, plane.points, strict=True):
        bits.f(step_bits, step)
        bits.f(scaling_bits, scaling)


def split_messages(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the payload of each message in an unescaped SEI unit."""
    at = 0
    while header := _MESSAGE_HEADER.match(content, at):
        payload_type, size = map(sum, header.groups())
        if (at := header.end() + size) > len(content):
            raise BitstreamError("an SEI message is cut short")
        yield payload_type, content[header.end() : at]


def _in_bytes_of_255(value: int) -> bytes:
    return b"\xff" * (value // 255) + bytes([value % 255])


def with_messages(access_unit: bytes, hevc: bool, messages: Iterable[tuple[int, bytes]]) -> bytes:
    """Put each type and payload into a unit of its own, just before the first slice. `access_unit` has start codes."""
    if not _START_CODE.match(access_unit):
        raise BitstreamError("a packet does not begin with a start code")
    for code in _START_CODE.finditer(access_unit):
        unit = access_unit[code.end() : code.end() + 2]
        if len(unit) < 2 or unit[0] & 0x80:
            raise BitstreamError("a NAL unit has no valid header")
        if (unit[0] >> 1 in _HEVC_SLICES) if hevc else (unit[0] & 31 in _H264_SLICES):
            header = bytes([_HEVC_PREFIX_SEI << 1 | unit[0] & 1, unit[1]] if hevc else [_H264_SEI])  # the slice's layer
            contents = (
                _in_bytes_of_255(kind) + _in_bytes_of_255(len(data)) + data + b"\x80" for kind, data in messages
            )
            added = b"".join(b"\0\0\0\1" + header + nal.escaped(content) for content in contents)
            return access_unit[: code.start()] + added + access_unit[code.start() :]
    raise BitstreamError("a packet has no slice")
