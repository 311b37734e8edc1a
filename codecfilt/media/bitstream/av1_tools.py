"""The parts of AV1's frame header that set its coding tools up. Each is read to get past it."""

from codecfilt.media.bitstream.av1_sequence import SequenceHeader
from codecfilt.media.bitstream.bits import BitReader

MAX_SEGMENTS = 8
_MAX_TILE_WIDTH, _MAX_TILE_AREA, _MAX_TILES_ALONG = 4096, 4096 * 2304, 64
# The bits of each segmentation feature, with its sign. The first feature is the quantiser's.
_FEATURE_BITS = (9, 7, 7, 7, 7, 3, 0, 0)
_GM_ABS_ALPHA_BITS, _GM_ABS_TRANS_BITS, _GM_ABS_TRANS_ONLY_BITS = 12, 12, 9


def _tile_log2(block: int, target: int) -> int:
    return (-(-target // block) - 1).bit_length() if target > block else 0


def _increments(bits: BitReader, log2: int, most: int) -> int:
    while log2 < most and bits.f(1):
        log2 += 1
    return log2


def _tile_sizes(bits: BitReader, total: int, most: int) -> list[int]:
    sizes: list[int] = []
    while left := total - sum(sizes):
        sizes.append(bits.ns(min(left, most)) + 1)
    return sizes


def tile_info(bits: BitReader, sequence: SequenceHeader, frame_width: int, frame_height: int) -> None:
    side = 128 if sequence.use_128x128_superblock else 64
    sb_cols, sb_rows = -(-frame_width // side), -(-frame_height // side)
    min_log2_tile_cols = _tile_log2(_MAX_TILE_WIDTH // side, sb_cols)
    min_log2_tiles = max(min_log2_tile_cols, _tile_log2(_MAX_TILE_AREA // side**2, sb_rows * sb_cols))
    if bits.f(1):  # uniform_tile_spacing_flag
        cols_log2 = _increments(bits, min_log2_tile_cols, _tile_log2(1, min(sb_cols, _MAX_TILES_ALONG)))
        rows_log2 = _increments(bits, max(min_log2_tiles - cols_log2, 0), _tile_log2(1, min(sb_rows, _MAX_TILES_ALONG)))
    else:
        widths = _tile_sizes(bits, sb_cols, _MAX_TILE_WIDTH // side)
        area = sb_rows * sb_cols >> (min_log2_tiles + 1 if min_log2_tiles else 0)
        heights = _tile_sizes(bits, sb_rows, max(area // max(widths, default=1), 1))
        cols_log2, rows_log2 = _tile_log2(1, len(widths)), _tile_log2(1, len(heights))
    if cols_log2 or rows_log2:
        bits.f(cols_log2 + rows_log2 + 2)  # context_update_tile_id, tile_size_bytes_minus_1


def _optional_signed(bits: BitReader) -> int:
    return bits.su(7) if bits.f(1) else 0


def quantization_params(bits: BitReader, sequence: SequenceHeader) -> tuple[int, bool]:
    """Parse them, and return base_q_idx and whether any plane has a delta from it."""
    base_q_idx, deltas = bits.f(8), [_optional_signed(bits)]
    if not sequence.mono_chrome:
        diff_uv_delta = bits.f(sequence.separate_uv_delta_q)
        deltas += [_optional_signed(bits) for _ in range(4 if diff_uv_delta else 2)]
    if bits.f(1):  # using_qmatrix
        bits.f(12 if sequence.separate_uv_delta_q else 8)
    return base_q_idx, any(deltas)


def segmentation_params(bits: BitReader, inherited: list[int] | None) -> list[int]:
    """Parse them, and return what each segment adds to the quantiser. `inherited` is that of the primary reference."""
    if not bits.f(1):  # segmentation_enabled
        return [0] * MAX_SEGMENTS
    if inherited is not None:
        bits.f(bits.f(1))  # segmentation_update_map, segmentation_temporal_update
        if not bits.f(1):  # segmentation_update_data
            return inherited
    return [[bits.su(count) if bits.f(1) and count else 0 for count in _FEATURE_BITS][0] for _ in range(MAX_SEGMENTS)]


def delta_params(bits: BitReader, base_q_idx: int, allow_intrabc: int) -> None:
    """Parse delta_q_params and delta_lf_params."""
    if bits.f(base_q_idx > 0):  # delta_q_present
        bits.f(2)  # delta_q_res
        bits.f(3 * bits.f(not allow_intrabc))  # delta_lf_present; delta_lf_res, delta_lf_multi


def loop_filter_params(bits: BitReader, sequence: SequenceHeader) -> None:
    if bits.f(12) and not sequence.mono_chrome:  # loop_filter_level of luma, both ways
        bits.f(12)
    bits.f(3)  # loop_filter_sharpness
    if bits.f(1) and bits.f(1):  # loop_filter_delta_enabled, loop_filter_delta_update
        for _ in range(8 + 2):  # references, and modes
            _optional_signed(bits)


def cdef_params(bits: BitReader, sequence: SequenceHeader) -> None:
    if sequence.enable_cdef:
        _cdef_damping_minus_3, cdef_bits = bits.f(2), bits.f(2)
        bits.f((6 if sequence.mono_chrome else 12) << cdef_bits)


def lr_params(bits: BitReader, sequence: SequenceHeader) -> None:
    lr_types = [bits.f(2) for _ in range(sequence.enable_restoration * (1 if sequence.mono_chrome else 3))]
    if any(lr_types):
        lr_unit_shift = bits.f(1)
        bits.f(lr_unit_shift and not sequence.use_128x128_superblock)  # lr_unit_extra_shift
        bits.f(sequence.subsampling_x and sequence.subsampling_y and any(lr_types[1:]))  # lr_uv_shift


def _subexp(bits: BitReader, abs_bits: int) -> None:
    """Skip a subexponential code. Its length does not depend on the value that it is coded against."""
    symbols, passed, width = (2 << abs_bits) + 1, 0, 3
    while symbols > passed + (3 << width):
        if not bits.f(1):  # subexp_more_bits
            bits.f(width)
            return
        passed, width = passed + (1 << width), width + bool(passed)
    bits.ns(symbols - passed)


def global_motion_params(bits: BitReader, references: int, allow_high_precision_mv: int) -> None:
    for _ in range(references):
        if not bits.f(1):  # is_global
            continue
        alphas = 2 if bits.f(1) else 0 if bits.f(1) else 4  # is_rot_zoom, is_translation
        shift = _GM_ABS_TRANS_BITS if alphas else _GM_ABS_TRANS_ONLY_BITS - (not allow_high_precision_mv)
        for abs_bits in [_GM_ABS_ALPHA_BITS] * alphas + [shift] * 2:
            _subexp(bits, abs_bits)
