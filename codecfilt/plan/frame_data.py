"""Which of the source's frame data stay true of an output."""

from dataclasses import replace

from codecfilt.core.errors import Lost
from codecfilt.core.settings import Settings
from codecfilt.media.frame_data.dynamic_hdr import DolbyVision
from codecfilt.media.frame_data.registry import KINDS
from codecfilt.media.output.headers import is_editable
from codecfilt.plan.plan import OutputPlan
from codecfilt.plan.source import Source

_DOLBY_FORMAT = "yuv420p10le"


def has_dynamic_hdr(source: Source) -> bool:
    return bool(source.dolby) or any(KINDS[key].is_hdr for key in source.frame_data)


def with_frame_data(output: OutputPlan, source: Source, settings: Settings, keeps_layout: bool) -> OutputPlan:
    """Return the output with what it withholds, and its record of Dolby Vision.

    Raise if that would ruin its colours.
    """
    stored, record, codec = output.encoding.info, source.dolby, output.config.encoder.bitstream
    keeps_hdr = stored.transfer == source.info.transfer and stored.pixels.depth >= min(source.info.pixels.depth, 10)
    keeps_dolby = (
        keeps_hdr
        and codec in DolbyVision.codecs
        and (stored.pixels.name, stored.full_range) == (_DOLBY_FORMAT, source.info.full_range)
        and not (record and record.is_bound_to_encode)
    )
    is_hopeless = record and (record.is_bound_to_encode or DolbyVision.key not in source.frame_data)
    can_announce = keeps_dolby and is_editable(output.target, output.container)
    if record and not record.compatibility and (is_hopeless or not can_announce):
        way_out = (
            "its data cannot be carried, so keep the source"
            if is_hopeless
            else "write an mp4 or mkv file with x265 in ten bits"
        )
        raise Lost(
            f"{source.name}: it is Dolby Vision profile {record.profile}, whose colours would turn purple and green in "
            f"{output.target}; {way_out}",
            code="side_data",
        )
    withheld = tuple(
        key
        for key, kind in KINDS.items()
        if (kind.is_hdr and not (keeps_dolby if key == DolbyVision.key else keeps_hdr))
        or (kind.needs_layout and not keeps_layout)
        or (kind.is_private and (settings.metadata == "public" or output.container.packager))
    )
    announced = record.for_encode(codec, stored.width, stored.height, float(stored.rate)) if record else None
    return replace(
        output, encoding=replace(output.encoding, withheld=withheld, dolby=announced if keeps_dolby else None)
    )
