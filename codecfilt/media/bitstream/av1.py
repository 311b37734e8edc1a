"""Splices film_grain_params (AV1, section 5.9.30) into the frame headers of a stream that has none."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from codecfilt.media.bitstream.av1_frame import INTER_FRAME, NUM_REF_FRAMES, FrameHeader, FrameHeaderParser
from codecfilt.media.bitstream.av1_sequence import SequenceHeader, parse_sequence_header
from codecfilt.media.bitstream.bits import BitReader, BitstreamError, BitWriter
from codecfilt.media.bitstream.film_grain import Av1Grain

OBU_SEQUENCE_HEADER, OBU_FRAME_HEADER, OBU_FRAME, OBU_REDUNDANT_FRAME_HEADER = 1, 3, 6, 7
OBU_METADATA, METADATA_TYPE_ITUT_T35 = 5, 4
#: Chroma's scaling is looked up by luma alone: cb_mult, cb_luma_mult and cb_offset, and the same for cr.
BY_LUMA = (128, 192, 256)

#: Takes how many frames after the packet's own a frame is shown. Returns that frame's grain, if any, and its seed.
GrainAt = Callable[[int], tuple[Av1Grain | None, int]]


class Obu(NamedTuple):
    type: int
    temporal_id: int
    spatial_id: int
    header: bytes
    payload: bytes

    def with_payload(self, payload: bytes) -> bytes:
        size = BitWriter()
        size.leb128(len(payload))
        return self.header + size.to_bytes() + payload


def split_obus(data: bytes) -> Iterator[Obu]:
    bits = BitReader(data)
    while (start := bits.position >> 3) < len(data):
        forbidden, obu_type, obu_extension_flag, obu_has_size_field, _ = (bits.f(count) for count in (1, 4, 1, 1, 1))
        if forbidden or not obu_has_size_field:
            raise BitstreamError("an OBU has no valid header")
        temporal_id, spatial_id, _ = (bits.f(count * obu_extension_flag) for count in (3, 2, 3))
        header, size = data[start : bits.position >> 3], bits.leb128()
        payload = data[bits.position >> 3 : (bits.position >> 3) + size]
        if len(payload) < size:
            raise BitstreamError("an OBU is cut short")
        bits.position += 8 * size
        yield Obu(obu_type, temporal_id, spatial_id, header, payload)


def _flagged(payload: bytes) -> bytes:
    sequence = parse_sequence_header(payload)
    if sequence.film_grain_params_present:
        raise BitstreamError("the encoder signals grain of its own")
    changed = bytearray(payload)
    changed[sequence.grain_flag_position >> 3] |= 0x80 >> (sequence.grain_flag_position & 7)
    return bytes(changed)


def with_grain_flag(data: bytes) -> bytes:
    """Return the OBUs that a container keeps in its own header, with the flag for grain set."""
    return b"".join(
        obu.with_payload(_flagged(obu.payload) if obu.type == OBU_SEQUENCE_HEADER else obu.payload)
        for obu in split_obus(data)
    )


def with_metadata(temporal_unit: bytes, payloads: Iterable[bytes]) -> bytes:
    """Put metadata OBUs just before the unit's last frame, which is the one that it shows."""
    obus = list(split_obus(temporal_unit))
    frames = [place for place, obu in enumerate(obus) if obu.type in (OBU_FRAME, OBU_FRAME_HEADER)]
    if not frames:
        raise BitstreamError("a packet has no frame")
    header = bytes([OBU_METADATA << 3 | 2])  # with obu_has_size_field
    obus[frames[-1] : frames[-1]] = [Obu(OBU_METADATA, 0, 0, header, payload) for payload in payloads]
    return b"".join(obu.with_payload(obu.payload) for obu in obus)


class Av1Splicer:
    """Takes the temporal units of one stream in their order."""

    def __init__(self) -> None:
        self._parser: FrameHeaderParser | None = None
        #: The grain that each reference frame has.
        self._held: list[Av1Grain | None] = [None] * NUM_REF_FRAMES

    def splice(self, data: bytes, grain_at: GrainAt) -> bytes:
        """Return a temporal unit with grain in its frame headers.

        A unit shows one frame. Before that it may hold hidden ones, whose order hints say when they are shown.
        """
        parsed = [(obu, self._parse(obu)) for obu in split_obus(data)]
        shown = [header for _, header in parsed if header and header.show_frame]
        if len(shown) != 1 or self._parser is None:
            raise BitstreamError(f"a packet shows {len(shown)} frames")
        sequence, pieces = self._parser.sequence, []
        for obu, header in parsed:
            payload = _flagged(obu.payload) if obu.type == OBU_SEQUENCE_HEADER else obu.payload
            if header:
                ahead = (header.order_hint - shown[0].order_hint) % (1 << sequence.order_hint_bits)
                payload = self._spliced(obu, header, sequence, *grain_at(ahead))
            pieces.append(obu.with_payload(payload))
        return b"".join(pieces)

    def _parse(self, obu: Obu) -> FrameHeader | None:
        if obu.type == OBU_SEQUENCE_HEADER:
            sequence = parse_sequence_header(obu.payload)
            self._parser = self._parser or FrameHeaderParser(sequence)
            self._parser.sequence = sequence
        if obu.type == OBU_REDUNDANT_FRAME_HEADER:
            raise BitstreamError("redundant frame headers are not supported")
        if obu.type not in (OBU_FRAME, OBU_FRAME_HEADER):
            return None
        if self._parser is None:
            raise BitstreamError("a frame comes before the sequence header")
        header = self._parser.parse(obu.payload, obu.temporal_id, obu.spatial_id)
        rest = BitReader(obu.payload)
        rest.position = header.length
        if (obu.type == OBU_FRAME_HEADER and not rest.f(1)) or rest.f(-rest.position & 7):
            raise BitstreamError("a frame header does not end where it should")
        return header

    def _spliced(
        self, obu: Obu, header: FrameHeader, sequence: SequenceHeader, grain: Av1Grain | None, seed: int
    ) -> bytes:
        bits, has_params = BitWriter(), not header.show_existing_frame and (header.show_frame or header.showable_frame)
        if has_params:
            bits.copy(obu.payload, header.length)
            known = [index for index in header.ref_frame_idx if self._held[index] == grain]
            film_grain_params(
                bits, sequence, header.frame_type == INTER_FRAME, grain, seed, known[0] if known else None
            )
        kept = self._held[header.ref_frame_idx[0]] if header.show_existing_frame else grain if has_params else None
        self._held = [kept if header.refresh_frame_flags >> index & 1 else old for index, old in enumerate(self._held)]
        if not has_params:
            return obu.payload
        if obu.type == OBU_FRAME_HEADER:
            bits.f(1, 1)  # trailing_one_bit
            return bits.to_bytes()
        return bits.to_bytes() + obu.payload[(header.length + 7) >> 3 :]


def film_grain_params(
    bits: BitWriter, sequence: SequenceHeader, is_inter: bool, grain: Av1Grain | None, seed: int, reference: int | None
) -> None:
    """Write film_grain_params.

    `reference` is the slot of a frame with the same grain, which is then not written again.
    """
    bits.f(1, grain is not None)  # apply_grain
    if grain is None:
        return
    bits.f(16, seed)
    if is_inter:
        bits.f(1, reference is None)  # update_grain
        if reference is not None:
            bits.f(3, reference)  # film_grain_params_ref_idx
            return
    luma, *chroma = grain.planes
    chroma = [] if sequence.mono_chrome else chroma
    _points(bits, luma.points)
    bits.f(bool(chroma), 0)  # chroma_scaling_from_luma
    for plane in chroma:
        _points(bits, plane.points)
    bits.f(2, grain.grain_scaling - 8)
    bits.f(2, grain.ar_coeff_lag)
    for coefficient in (*luma.ar_coeffs, *(c for plane in chroma if plane.points for c in (*plane.ar_coeffs, 0))):
        bits.f(8, coefficient + 128)
    bits.f(2, grain.ar_coeff_shift - 6)
    bits.f(2, grain.grain_scale_shift)
    for plane in chroma:
        by_luma(bits, plane.points)
    bits.f(1, 1)  # overlap_flag
    bits.f(1, 0)  # clip_to_restricted_range, which would change the picture itself


def _points(bits: BitWriter, points: tuple[tuple[int, int], ...]) -> None:
    bits.f(4, len(points))
    for value, scaling in points:
        bits.f(8, value)
        bits.f(8, scaling)


def by_luma(bits: BitWriter, points: tuple[tuple[int, int], ...]) -> None:
    for count, value in zip((8, 8, 9), BY_LUMA, strict=True) if points else ():
        bits.f(count, value)
