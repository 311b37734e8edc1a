"""AV1's sequence header (section 5.5), as far as frame headers and film grain depend on it."""

from dataclasses import dataclass, field

from codecfilt.media.bitstream.bits import BitReader, BitstreamError

SELECT = 2  # each frame says whether it has screen content tools, or integer vectors
_BT709, _SRGB, _IDENTITY = 1, 13, 0


@dataclass
class SequenceHeader:
    reduced_still_picture_header: int = 0
    decoder_model_info_present_flag: int = 0
    equal_picture_interval: int = 0
    buffer_removal_time_length: int = 0
    frame_presentation_time_length: int = 0
    #: The operating_point_idc of those that have a decoder model.
    modelled_operating_points: list[int] = field(default_factory=list)
    frame_width_bits: int = 0
    frame_height_bits: int = 0
    max_frame_width: int = 0
    max_frame_height: int = 0
    #: Both are 0 without frame_id_numbers_present_flag.
    delta_frame_id_length: int = 0
    frame_id_length: int = 0
    use_128x128_superblock: int = 0
    enable_warped_motion: int = 0
    enable_ref_frame_mvs: int = 0
    seq_force_screen_content_tools: int = SELECT
    seq_force_integer_mv: int = SELECT
    #: 0 without enable_order_hint.
    order_hint_bits: int = 0
    enable_superres: int = 0
    enable_cdef: int = 0
    enable_restoration: int = 0
    mono_chrome: int = 0
    subsampling_x: int = 1
    subsampling_y: int = 1
    separate_uv_delta_q: int = 0
    film_grain_params_present: int = 0
    #: The position of film_grain_params_present, in bits.
    grain_flag_position: int = 0


def parse_sequence_header(payload: bytes) -> SequenceHeader:
    bits, header = BitReader(payload), SequenceHeader()
    seq_profile, _still_picture, header.reduced_still_picture_header = bits.f(3), bits.f(1), bits.f(1)
    if seq_profile > 2:
        raise BitstreamError(f"AV1 has no profile {seq_profile}")
    if header.reduced_still_picture_header:
        bits.f(5)  # seq_level_idx
    else:
        _operating_points(bits, header)
    header.frame_width_bits, header.frame_height_bits = bits.f(4) + 1, bits.f(4) + 1
    header.max_frame_width = bits.f(header.frame_width_bits) + 1
    header.max_frame_height = bits.f(header.frame_height_bits) + 1
    if not header.reduced_still_picture_header and bits.f(1):  # frame_id_numbers_present_flag
        header.delta_frame_id_length = bits.f(4) + 2
        header.frame_id_length = header.delta_frame_id_length + bits.f(3) + 1
    header.use_128x128_superblock = bits.f(1)
    bits.f(2)  # enable_filter_intra, enable_intra_edge_filter
    if not header.reduced_still_picture_header:
        _inter_tools(bits, header)
    header.enable_superres, header.enable_cdef, header.enable_restoration = bits.f(1), bits.f(1), bits.f(1)
    _color_config(bits, seq_profile, header)
    header.grain_flag_position, header.film_grain_params_present = bits.position, bits.f(1)
    if not bits.f(1) or bits.f(8 * len(payload) - bits.position):
        raise BitstreamError("a sequence header does not end where it should")
    return header


def _operating_points(bits: BitReader, header: SequenceHeader) -> None:
    buffer_delay_length = 0
    if bits.f(1):  # timing_info_present_flag
        bits.f(64)  # num_units_in_display_tick, time_scale
        header.equal_picture_interval = bits.f(1)
        if header.equal_picture_interval:
            bits.ue()  # num_ticks_per_picture_minus_1
        header.decoder_model_info_present_flag = bits.f(1)
        if header.decoder_model_info_present_flag:
            buffer_delay_length, _num_units_in_decoding_tick = bits.f(5) + 1, bits.f(32)
            header.buffer_removal_time_length, header.frame_presentation_time_length = bits.f(5) + 1, bits.f(5) + 1
    initial_display_delay_present_flag = bits.f(1)
    for _ in range(bits.f(5) + 1):
        operating_point_idc, seq_level_idx = bits.f(12), bits.f(5)
        bits.f(seq_level_idx > 7)  # seq_tier
        if header.decoder_model_info_present_flag and bits.f(1):
            bits.f(2 * buffer_delay_length + 1)  # operating_parameters_info
            header.modelled_operating_points.append(operating_point_idc)
        if initial_display_delay_present_flag and bits.f(1):
            bits.f(4)  # initial_display_delay_minus_1


def _inter_tools(bits: BitReader, header: SequenceHeader) -> None:
    bits.f(2)  # enable_interintra_compound, enable_masked_compound
    header.enable_warped_motion, _enable_dual_filter, enable_order_hint = bits.f(1), bits.f(1), bits.f(1)
    if enable_order_hint:
        _enable_jnt_comp, header.enable_ref_frame_mvs = bits.f(1), bits.f(1)
    header.seq_force_screen_content_tools = SELECT if bits.f(1) else bits.f(1)
    if header.seq_force_screen_content_tools:
        header.seq_force_integer_mv = SELECT if bits.f(1) else bits.f(1)
    header.order_hint_bits = bits.f(3) + 1 if enable_order_hint else 0


def _color_config(bits: BitReader, seq_profile: int, header: SequenceHeader) -> None:
    high_bitdepth = bits.f(1)
    twelve_bit = bits.f(seq_profile == 2 and high_bitdepth)
    header.mono_chrome = bits.f(seq_profile != 1)
    description = (bits.f(8), bits.f(8), bits.f(8)) if bits.f(1) else None
    if header.mono_chrome:
        bits.f(1)  # color_range
        return
    if description == (_BT709, _SRGB, _IDENTITY):
        header.subsampling_x = header.subsampling_y = 0
    else:
        bits.f(1)  # color_range
        header.subsampling_x = bits.f(1) if twelve_bit else int(seq_profile != 1)
        header.subsampling_y = bits.f(header.subsampling_x) if twelve_bit else int(seq_profile == 0)
        bits.f(2 * header.subsampling_x * header.subsampling_y)  # chroma_sample_position
    header.separate_uv_delta_q = bits.f(1)
