"""AV1's uncompressed frame header (section 5.9), in the standard's order.

The film grain parameters come last, and nothing says where. So all before them has to be read, though little is kept.
"""

from dataclasses import dataclass, field

from codecfilt.media.bitstream import av1_tools
from codecfilt.media.bitstream.av1_sequence import SELECT, SequenceHeader
from codecfilt.media.bitstream.bits import BitReader, BitstreamError

KEY_FRAME, INTER_FRAME, INTRA_ONLY_FRAME, SWITCH_FRAME = range(4)
NUM_REF_FRAMES, REFS_PER_FRAME, PRIMARY_REF_NONE = 8, 7, 7
_ALL_FRAMES = 0xFF
_SUPERRES_NUM, _SUPERRES_DENOM_MIN = 8, 9


@dataclass
class FrameHeader:
    show_existing_frame: int = 0
    frame_type: int = KEY_FRAME
    show_frame: int = 1
    showable_frame: int = 0
    order_hint: int = 0
    refresh_frame_flags: int = 0
    ref_frame_idx: list[int] = field(default_factory=list)
    upscaled_width: int = 0
    frame_width: int = 0
    frame_height: int = 0
    #: For each segment, what its feature adds to the quantiser.
    alt_q: list[int] = field(default_factory=lambda: [0] * av1_tools.MAX_SEGMENTS)
    #: The header's length in bits, up to where film_grain_params belongs.
    length: int = 0

    @property
    def is_intra(self) -> bool:
        return self.frame_type in (KEY_FRAME, INTRA_ONLY_FRAME)


class FrameHeaderParser:
    """Parses the frame headers of one stream in coding order, since each depends on those of its references."""

    def __init__(self, sequence: SequenceHeader) -> None:
        self.sequence = sequence
        self._slots: list[FrameHeader | None] = [None] * NUM_REF_FRAMES

    def parse(self, payload: bytes, temporal_id: int = 0, spatial_id: int = 0) -> FrameHeader:
        bits, sequence = BitReader(payload), self.sequence
        if not sequence.reduced_still_picture_header and bits.f(1):
            return self._existing(bits)
        header = FrameHeader()
        error_resilient_mode = self._kind(bits, header)
        disable_cdf_update = bits.f(1)
        screen_content = self._chosen(bits, sequence.seq_force_screen_content_tools)
        force_integer_mv = screen_content and self._chosen(bits, sequence.seq_force_integer_mv)
        bits.f(sequence.frame_id_length)  # current_frame_id
        size_override = header.frame_type == SWITCH_FRAME or bool(bits.f(not sequence.reduced_still_picture_header))
        header.order_hint = bits.f(sequence.order_hint_bits)
        primary_ref_frame = PRIMARY_REF_NONE if header.is_intra or error_resilient_mode else bits.f(3)
        self._buffer_removal_times(bits, temporal_id, spatial_id)
        self._refreshing(bits, header, error_resilient_mode)
        allow_intrabc = allow_high_precision_mv = 0
        if header.is_intra:
            self._frame_size(bits, header, size_override)
            allow_intrabc = bits.f(screen_content and header.upscaled_width == header.frame_width)
        else:
            self._references(bits, header, size_override, error_resilient_mode)
            allow_high_precision_mv = bits.f(not force_integer_mv)
            bits.f(0 if bits.f(1) else 2)  # is_filter_switchable, interpolation_filter
            bits.f(1)  # is_motion_mode_switchable
            bits.f(sequence.enable_ref_frame_mvs and not error_resilient_mode)  # use_ref_frame_mvs
        bits.f(not (sequence.reduced_still_picture_header or disable_cdf_update))  # disable_frame_end_update_cdf
        self._coding_tools(bits, header, primary_ref_frame, allow_intrabc)
        if not header.is_intra:
            reference_select = bits.f(1)
            bits.f(reference_select and self._skip_mode_allowed(header))  # skip_mode_present
            bits.f(sequence.enable_warped_motion and not error_resilient_mode)  # allow_warped_motion
        bits.f(1)  # reduced_tx_set
        if not header.is_intra:
            av1_tools.global_motion_params(bits, REFS_PER_FRAME, allow_high_precision_mv)
        header.length = bits.position
        self._store(header, header.refresh_frame_flags)
        return header

    def _slot(self, index: int) -> FrameHeader:
        if (header := self._slots[index]) is None:
            raise BitstreamError("a frame refers to one that never came")
        return header

    def _store(self, header: FrameHeader, flags: int) -> None:
        self._slots = [header if flags >> index & 1 else old for index, old in enumerate(self._slots)]

    def _chosen(self, bits: BitReader, forced: int) -> int:
        return bits.f(1) if forced == SELECT else forced

    def _temporal_point_info(self, bits: BitReader) -> None:
        bits.f(0 if self.sequence.equal_picture_interval else self.sequence.frame_presentation_time_length)

    def _existing(self, bits: BitReader) -> FrameHeader:
        shown = self._slot(index := bits.f(3))
        self._temporal_point_info(bits)
        bits.f(self.sequence.frame_id_length)  # display_frame_id
        refreshed = _ALL_FRAMES if shown.frame_type == KEY_FRAME else 0
        self._store(shown, refreshed)
        return FrameHeader(1, shown.frame_type, 1, 0, shown.order_hint, refreshed, [index], length=bits.position)

    def _kind(self, bits: BitReader, header: FrameHeader) -> int:
        """Parse the frame's type and whether it is shown. Return error_resilient_mode."""
        if self.sequence.reduced_still_picture_header:
            return 1
        header.frame_type, header.show_frame = bits.f(2), bits.f(1)
        if header.show_frame:
            self._temporal_point_info(bits)
        header.showable_frame = header.frame_type != KEY_FRAME if header.show_frame else bits.f(1)
        return 1 if _refreshes_all(header) else bits.f(1)

    def _buffer_removal_times(self, bits: BitReader, temporal_id: int, spatial_id: int) -> None:
        if bits.f(self.sequence.decoder_model_info_present_flag):  # buffer_removal_time_present_flag
            for idc in self.sequence.modelled_operating_points:
                if not idc or (idc >> temporal_id & 1 and idc >> spatial_id + 8 & 1):
                    bits.f(self.sequence.buffer_removal_time_length)

    def _refreshing(self, bits: BitReader, header: FrameHeader, error_resilient_mode: int) -> None:
        header.refresh_frame_flags = _ALL_FRAMES if _refreshes_all(header) else bits.f(8)
        if error_resilient_mode and not (header.is_intra and header.refresh_frame_flags == _ALL_FRAMES):
            for index in range(NUM_REF_FRAMES if self.sequence.order_hint_bits else 0):
                ref_order_hint, held = bits.f(self.sequence.order_hint_bits), self._slots[index]
                if held is None or held.order_hint != ref_order_hint:
                    self._slots[index] = FrameHeader(order_hint=ref_order_hint)

    def _superres_params(self, bits: BitReader, header: FrameHeader) -> None:
        denominator = bits.f(3) + _SUPERRES_DENOM_MIN if bits.f(self.sequence.enable_superres) else _SUPERRES_NUM
        header.frame_width = (header.upscaled_width * _SUPERRES_NUM + denominator // 2) // denominator

    def _frame_size(self, bits: BitReader, header: FrameHeader, size_override: bool) -> None:
        """Parse frame_size and render_size."""
        sequence = self.sequence
        header.upscaled_width = bits.f(sequence.frame_width_bits) + 1 if size_override else sequence.max_frame_width
        header.frame_height = bits.f(sequence.frame_height_bits) + 1 if size_override else sequence.max_frame_height
        self._superres_params(bits, header)
        bits.f(32 * bits.f(1))  # render_and_frame_size_different, and that size

    def _references(self, bits: BitReader, header: FrameHeader, size_override: bool, error_resilient_mode: int) -> None:
        if bits.f(bool(self.sequence.order_hint_bits)):
            raise BitstreamError("frame_refs_short_signaling is not supported")
        for _ in range(REFS_PER_FRAME):
            header.ref_frame_idx.append(bits.f(3))
            bits.f(self.sequence.delta_frame_id_length)
        for index in header.ref_frame_idx if size_override and not error_resilient_mode else ():
            if bits.f(1):  # found_ref
                header.upscaled_width, header.frame_height = (
                    self._slot(index).upscaled_width,
                    self._slot(index).frame_height,
                )
                self._superres_params(bits, header)
                return
        self._frame_size(bits, header, size_override)

    def _coding_tools(self, bits: BitReader, header: FrameHeader, primary_ref_frame: int, allow_intrabc: int) -> None:
        sequence = self.sequence
        av1_tools.tile_info(bits, sequence, header.frame_width, header.frame_height)
        base_q_idx, has_deltas = av1_tools.quantization_params(bits, sequence)
        inherited = (
            None if primary_ref_frame == PRIMARY_REF_NONE else self._slot(header.ref_frame_idx[primary_ref_frame]).alt_q
        )
        header.alt_q = av1_tools.segmentation_params(bits, inherited)
        av1_tools.delta_params(bits, base_q_idx, allow_intrabc)
        coded_lossless = not has_deltas and all(base_q_idx + step <= 0 for step in header.alt_q)
        if not (coded_lossless or allow_intrabc):
            av1_tools.loop_filter_params(bits, sequence)
            av1_tools.cdef_params(bits, sequence)
        if not (allow_intrabc or coded_lossless and header.frame_width == header.upscaled_width):
            av1_tools.lr_params(bits, sequence)
        bits.f(not coded_lossless)  # tx_mode_select

    def _skip_mode_allowed(self, header: FrameHeader) -> bool:
        """Return skipModeAllowed: there is a reference before this frame, and one after it or a second before it."""
        span = 1 << self.sequence.order_hint_bits
        hints = (self._slot(index).order_hint for index in header.ref_frame_idx)
        distances = {(hint - header.order_hint + span // 2) % span - span // 2 for hint in hints}
        before = sum(distance < 0 for distance in distances)
        return before > 1 or (before == 1 and max(distances) > 0)


def _refreshes_all(header: FrameHeader) -> bool:
    return header.frame_type == SWITCH_FRAME or (header.frame_type == KEY_FRAME and bool(header.show_frame))
