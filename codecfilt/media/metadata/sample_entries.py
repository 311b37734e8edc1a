"""The boxes in a track's sample description, such as its gamma or the ambient light that its HDR was graded for."""

import contextlib
from typing import NamedTuple

from codecfilt.media.bitstream.dolby import DolbyRecord
from codecfilt.media.metadata import boxes
from codecfilt.media.metadata.trees import Damaged, Node

START = 8  # of the entries in `stsd`, after the version and the count
# The bytes of an entry before its boxes: of a visual one, and of an audio one by its version.
_VISUAL_BYTES, _AUDIO_BYTES = 78, {b"\0\0": 28, b"\0\1": 44, b"\0\2": 64}
# These set up the old codec, or say what FFmpeg reads and writes anew. All other boxes are copied.
_OF_OLD_ENCODE = frozenset(
    b"""avcC hvcC av1C vpcC vvcC evcC apvC esds glbl m4ds d263 dvc1 jp2h mvcC svcC lhvC hvcE avcE dvcC dvvC dvwC
    seib btrt pasp clap fiel chrm clli mdcv SmDm CoLL ccst auxi sinf ctab ACLR APRG ARES ADHR AALP uncC cmpd almo
    wave chan chnl dac3 dec3 dac4 dOps dfLa alac pcmC srat enda frma damr ddts udts dmlp mhaC mhaP iacb wfex
    free \0\0\0\0""".split()
) | {b"SMI "}
_IPOD_UUID = bytes.fromhex("6b6840f25f244fc5")  # it only says that an iPod can play the old encode
_ICC_TYPES = (b"prof", b"rICC")
#: Users' names of the boxes that say how colours are to be shown.
COLOUR = {
    b"gama": "gamma",
    b"amve": "ambient light",
    b"colr": "ICC profile",
    b"cclv": "colour volume",
    b"logs": "log curve",
}
#: The same for those that say how the picture is laid out.
LAYOUT = {
    b"st3d": "stereo 3D layout",
    b"sv3d": "360-degree mapping",
    b"vexu": "layout for headsets",
    b"hfov": "field of view",
}
_AUDIO = {b"SA3D": "ambisonic layout", b"SAND": "ambisonic layout"}
#: This box sets up the decoder of MV-HEVC's second view.
SECOND_VIEW = b"lhvC"


class Changes(NamedTuple):
    """Says what of a track's description still holds in the output, and what is new."""

    keeps_layout: bool = True
    keeps_colour: bool = True
    dolby: DolbyRecord | None = None


def description_of(trak: Node) -> Node:
    return trak.find(b"mdia", b"minf", b"stbl", b"stsd")


def entry_of(trak: Node) -> Node:
    """Return the first entry of a video or audio track with its boxes, or else an empty node."""
    handler = trak.find(b"mdia", b"hdlr").data[8:12]
    with contextlib.suppress(Damaged):  # some cameras end an entry with bytes that are no box
        for entry in boxes.parse(description_of(trak).data[START:])[:1]:
            if fixed := {b"vide": _VISUAL_BYTES, b"soun": _AUDIO_BYTES.get(entry.data[8:10])}.get(handler):
                return Node(entry.kind, entry.data[:fixed], boxes.parse(entry.data[fixed:]))
    return Node(b"")


def name_of(box: Node) -> str:
    return (COLOUR | LAYOUT | _AUDIO).get(box.kind, f"box {box.kind.decode('latin-1').strip()}")


def lasting_boxes(trak: Node) -> list[Node]:
    """Return the boxes of a track's description that do not describe its encode."""
    entry = entry_of(trak)
    stale = _OF_OLD_ENCODE | ({b"vexu"} if entry.all(SECOND_VIEW) else set())  # it would announce both eyes
    return [
        box
        for box in entry.children
        if box.kind not in stale
        and not box.data.startswith(_IPOD_UUID)
        and (box.kind != b"colr" or box.data.startswith(_ICC_TYPES))
    ]


def _store(entry: Node, trak: Node) -> None:
    description = description_of(trak)
    description.data = description.data[:START] + boxes.to_bytes(entry)


def drop_unknown(trak: Node) -> bool:
    """Remove the boxes that could hold anything, and return whether there were any."""
    if unknown := [box.kind for box in lasting_boxes(trak) if box.kind not in COLOUR | LAYOUT | _AUDIO]:
        (entry := entry_of(trak)).remove(*unknown)
        _store(entry, trak)
    return bool(unknown)


def copy_boxes(source: Node, target: Node, changes: Changes) -> None:
    """Add to the description of the track `target` what lasts of that of `source`."""
    untrue = [*(() if changes.keeps_layout else LAYOUT), *(() if changes.keeps_colour else COLOUR)]
    added, entry = [box for box in lasting_boxes(source) if box.kind not in untrue], entry_of(target)
    if changes.dolby:
        added.append(Node(changes.dolby.box_type, changes.dolby.to_bytes()))
        entry.kind = changes.dolby.sample_entry_type or entry.kind
    if added and entry.data:
        entry.remove(*(box.kind for box in added if box.kind != b"colr"))  # an ICC profile goes beside the colour tags
        entry.children += added
        _store(entry, target)
