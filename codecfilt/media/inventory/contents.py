"""Takes a file's inventory, from its header, its first picture and one pass over its packets."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import av

from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.av_types import Packet, Stream, audio_decoder
from codecfilt.media.bitstream import dolby, nal
from codecfilt.media.bitstream.messages import messages_in
from codecfilt.media.frame_data.captions import Captions, says_anything_in
from codecfilt.media.frame_data.dynamic_hdr import DolbyVision, Hdr10Plus
from codecfilt.media.frame_data.grain import FilmGrain
from codecfilt.media.frame_data.registry import KINDS, by_kind
from codecfilt.media.frame_data.user_data import ActiveFormat
from codecfilt.media.input.opening import is_cover
from codecfilt.media.input.programme import Programme
from codecfilt.media.input.reader import ICC, STEREO, Reader
from codecfilt.media.inventory.header import SECOND_EYE, header_items
from codecfilt.media.inventory.items import (
    AUDIO,
    CHAPTERS,
    COLOUR,
    FORMAT,
    LAYOUT,
    NOWHERE,
    PRIVATE,
    SUBTITLES,
    Inventory,
    Item,
)
from codecfilt.media.inventory.stray_bytes import has_stray_bytes
from codecfilt.media.inventory.tags import Tags
from codecfilt.media.metadata.source_header import SourceHeader
from codecfilt.media.output.carriers import codec_name
from codecfilt.media.output.tracks import TEXT_CODECS, is_bookkeeping
from codecfilt.media.video import VideoInfo

CAPTIONS = Item(Captions.name, "captions", ruin="subtitles_missing")
_ENHANCEMENT_LAYER = Item("enhancement layer of Dolby Vision", "side_data", home=NOWHERE)
_STRAY_BYTES = Item("data outside its tracks, such as a dashcam's route", "metadata", PRIVATE, home=NOWHERE)
_EMPTY_MP4_CUE = 2  # MP4 fills the gaps between subtitles with samples of this many bytes
# Each format of bitmap subtitles takes its own number of packets to show and clear one, so fewer need be no loss.
_LEAST_BITMAP_SHARE = 0.3
_LEAST_FRAME_SHARE = 0.9  # the frames before a broadcast's first keyframe are dropped with their data
_ROLES = av.stream.Disposition.forced | av.stream.Disposition.hearing_impaired | av.stream.Disposition.visual_impaired


def _counted(name: str, code: str, group: str, amount: int = 1, ruin: str = "") -> Item:
    return Item(name, code, group, amount=amount, is_counted=True, ruin=ruin)


@dataclass
class Contents:
    inventory: Inventory
    tags: Tags

    def lacking_in(self, result: "Contents") -> list[Item]:
        """Return all that this file has and the result lacks."""
        lost = self.inventory.lacking_in(result.inventory)
        gone = {f"frames with {item.name}" for item in lost}
        lost = [item for item in lost if item.left or item.name not in gone]
        # The loss of a whole track explains that of its channels, cues and tags.
        tracks = {item.group: item for item in lost if item.name in ("audio tracks", "subtitle tracks")}
        return [*(item for item in lost if tracks.get(item.group, item) is item), *self.tags.lacking_in(result.tags)]


def _of_picture(info: VideoInfo) -> Iterator[Item]:
    form = info.pixels
    yield _counted("bits of depth", "pixel_format", FORMAT, form.depth)
    yield _counted(
        "chroma samples in 16 pixels", "pixel_format", FORMAT, (16 >> sum(form.subsampling)) * (form.family != "gray")
    )
    yield Item("transparency", "pixel_format", FORMAT, amount=form.alpha)
    yield Item("HDR", "picture_properties", COLOUR, amount=info.is_hdr)
    yield Item("HDR mastering data", "picture_properties", COLOUR, amount=bool(info.mastering and any(info.mastering)))
    yield Item(
        "HDR light levels", "picture_properties", COLOUR, amount=bool(info.light_level and any(info.light_level))
    )


def _of_track(stream: Stream, packets: int, reader: Reader, header: SourceHeader) -> Iterator[Item]:
    """Yield the items of a stream that has this many packets. An empty track is no content."""
    if stream.type == "attachment" or is_cover(stream):
        yield _counted("attachments and cover pictures", "track_dropped", PRIVATE)
        return
    if not packets or is_bookkeeping(stream, reader) or header.is_needless(stream) or codec_name(stream) == "epg":
        return
    group = {"audio": AUDIO, "subtitle": SUBTITLES, "video": ""}.get(stream.type, PRIVATE)
    ruin = {"audio": "audio_missing", "subtitle": "subtitles_missing", "video": "video_missing"}.get(stream.type, "")
    yield _counted(f"{stream.type} tracks", "track_dropped", group, ruin=ruin)
    if decoder := audio_decoder(stream):
        channels = getattr(reader.programme.audio_tracks.get(stream.index), "channels", decoder.channels)
        yield _counted("audio channels", "mixdown", AUDIO, channels)
    if stream.type == "subtitle" and codec_name(stream) in TEXT_CODECS:
        yield _counted("subtitle cues", "track_dropped", SUBTITLES, packets, ruin)
    elif stream.type == "subtitle":
        cues = _counted("packets of bitmap subtitles", "track_dropped", SUBTITLES, packets, ruin)
        yield replace(cues, least_share=_LEAST_BITMAP_SHARE)
    if stream.type in ("audio", "subtitle"):
        yield _counted(f"languages of {stream.type} tracks", "tags", group, stream.language not in (None, "und"))
        yield _counted("marks of forced and accessible tracks", "tags", group, bool(stream.disposition & _ROLES))
    if language := header.language(stream):
        yield Item(f"language {language}", "tags", group)


def _in_packet(packet: Packet, reader: Reader, has_alpha: bool) -> Iterator[Item]:
    codec, extradata = reader.codec, reader.stream.codec_context.extradata
    for key, messages in by_kind(messages_in(memoryview(packet), codec, extradata)).items():
        kind = KINDS[key]
        if key == Captions.key:
            yield from [CAPTIONS] * any(map(says_anything_in, messages))
        elif key not in (FilmGrain.key, ActiveFormat.key):
            group, home = COLOUR if kind.is_hdr else PRIVATE, "" if kind.codecs else NOWHERE
            name = f"frames with {kind.name.removesuffix(' in its frames')}"
            yield Item(name, "side_data", group, is_counted=True, least_share=_LEAST_FRAME_SHARE, home=home)
    if codec in ("h264", "hevc"):
        for unit in nal.units(memoryview(packet), nal.length_size(codec, extradata)):
            if codec == "hevc" and nal.unit_type(unit, codec) == dolby.ENHANCEMENT_UNIT:
                yield _ENHANCEMENT_LAYER
            elif nal.is_of_another_layer(unit, codec) and not has_alpha:
                yield SECOND_EYE


def _of_side_data(reader: Reader, found: Inventory) -> Iterator[Item]:
    has_second_eye = SECOND_EYE in found
    for name in reader.side_data:
        is_colour = name in (ICC, DolbyVision.name, Hdr10Plus.name)
        is_bound = name == DolbyVision.name and reader.dolby and reader.dolby.is_bound_to_encode
        is_only_in_frames = name == DolbyVision.name and not reader.dolby
        if not (is_only_in_frames or (name == STEREO and has_second_eye)):
            # Without its data, Dolby Vision that has no fallback is shown in wrong colours.
            ruin = (
                "wrong_colours" if name == DolbyVision.name and reader.dolby and not reader.dolby.compatibility else ""
            )
            yield Item(name, "side_data", COLOUR if is_colour else LAYOUT, home=NOWHERE if is_bound else "", ruin=ruin)


def contents_of(
    name: str, settings: Settings, programme: Programme | None = None, control: Control = UNCONTROLLED
) -> Contents:
    """Return what the part of a file holds that the settings select."""

    def reader(all_streams: bool) -> Reader:
        return Reader(name, settings, Notices(silent=True), False, programme, all_streams, control)

    with reader(all_streams=True) as source:
        header, found, counts = SourceHeader.of(source), Inventory(), Counter[int]()
        with reader(all_streams=False) as first:
            info = first.video().info

        def count(packet: Packet) -> None:
            is_gap = packet.size <= _EMPTY_MP4_CUE and codec_name(packet.stream) == "mov_text"
            counts[packet.stream.index] += source.shows(packet) and not is_gap

        source.listeners.append(count)
        if source.begin is not None and source.can_seek:
            with contextlib.suppress(av.FFmpegError):  # then it is read from the start
                source.seek(int(source.begin / source.time_base))
        for packet in source.packets():
            if source.end is not None and (packet.dts or 0) * source.time_base >= source.end:
                source.read_until(None)
                break
            if source.shows(packet):
                found.frames = counts[source.stream.index] = found.frames + 1
                found.add(*_in_packet(packet, source, bool(info.pixels.alpha)))
        for stream in filter(source.is_selected, source.container.streams):
            found.add(*_of_track(stream, counts[stream.index], source, header))
        tags, chapters = Tags(source, header, settings), source.container.chapters()
        found.add(*header_items(header), *_of_picture(info), *tags.items())
        found.add(*_of_side_data(first, found), _counted("chapters", "tags", CHAPTERS, len(chapters)))
        found.add(
            _counted("titles of chapters", "tags", CHAPTERS, sum(bool(c["metadata"].get("title")) for c in chapters))
        )
        has_timecode = any(
            "timecode" in map(str.lower, each.metadata) for each in (source.container, *source.container.streams)
        )
        found.add(Item("timecode", "tags", amount=has_timecode))
        found.add(*[_STRAY_BYTES] * (os.path.isfile(name) and has_stray_bytes(name, header)))
    return Contents(found, tags)
