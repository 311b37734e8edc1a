"""The messages that travel beside a picture in H.264, HEVC and AV1, and reading them out of a packet."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from codecfilt.media.bitstream import av1, dolby, nal, sei
from codecfilt.media.bitstream.bits import BitstreamError

CODECS = ("h264", "hevc", "av1")
_SEI_UNITS = {"h264": (6,), "hevc": (39, 40)}


class T35(NamedTuple):
    """Registered user data of ITU-T T.35, from its country code on. H.264, HEVC and AV1 all carry it."""

    payload: bytes


class Sei(NamedTuple):
    """Any other SEI message of H.264 or HEVC."""

    payload_type: int
    payload: bytes


class Av1Metadata(NamedTuple):
    """Any other metadata OBU of AV1, from its type on."""

    payload: bytes


class Rpu(NamedTuple):
    """Dolby Vision's data for one picture, without escapes, from after its prefix to its final 0x80."""

    payload: bytes


Found = T35 | Sei | Av1Metadata | Rpu


def messages_in(packet: memoryview, codec: str, extradata: bytes | None) -> list[Found]:
    """Return a packet's messages, up to any damage."""
    found: list[Found] = []
    if codec in CODECS:
        with contextlib.suppress(BitstreamError):
            for message in _in_obus(bytes(packet)) if codec == "av1" else _in_units(packet, codec, extradata):
                found.append(message)  # one by one, so that those before the damage stay
    return found


def _in_units(packet: memoryview, codec: str, extradata: bytes | None) -> Iterator[Found]:
    header_bytes = 2 if codec == "hevc" else 1
    for unit in nal.units(packet, nal.length_size(codec, extradata)):
        kind = nal.unit_type(unit, codec)
        if codec == "hevc" and kind == dolby.RPU_UNIT:
            yield Rpu(nal.unescaped(unit[header_bytes:])[len(dolby.RPU_PREFIX) :].rstrip(b"\0"))
        elif kind in _SEI_UNITS[codec] and not nal.is_of_another_layer(unit, codec):
            for payload_type, payload in sei.split_messages(nal.unescaped(unit[header_bytes:])):
                yield T35(payload) if payload_type == sei.USER_DATA_REGISTERED_ITU_T_T35 else Sei(payload_type, payload)


def _in_obus(temporal_unit: bytes) -> Iterator[Found]:
    for obu in av1.split_obus(temporal_unit):
        if obu.type != av1.OBU_METADATA:
            continue
        payload = obu.payload[1:].rstrip(b"\0")[:-1]  # without the trailing bits
        if obu.payload[:1] != bytes([av1.METADATA_TYPE_ITUT_T35]):
            yield Av1Metadata(obu.payload)
        else:
            yield Rpu(dolby.from_t35(payload)) if payload.startswith(dolby.T35_PREFIX) else T35(payload)
