"""What most of a broadcast or disc is like. Its first frame may belong to a trailer, a logo or the last programme."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import av

from codecfilt.core import memory
from codecfilt.core.control import UNCONTROLLED, Control
from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import timeline
from codecfilt.media.av_types import Packet, audio_decoder
from codecfilt.media.bitstream import frame_size
from codecfilt.media.input.demuxer import Demuxer
from codecfilt.media.input.live import is_live
from codecfilt.media.video import VideoInfo

# Tapes and discs may change their picture midway, as broadcasts do.
_CHANGING_CODECS = ("mpeg1video", "mpeg2video", "dvvideo")
# Formats that are copies of live streams, whose picture may change midway too.
_CHANGING_FORMATS = ("flv", "h264", "hevc")
_AUDIO_INTERVAL = 0.25  # the audio is probed at steps of this many seconds
# After each probed keyframe, this share of the frames so far is skipped, so that a long file costs few probes.
_PICTURE_INTERVAL = 0.02
_OPENING_PACKETS = 32  # enough to see whether frames come at the stated rate
# In a broadcast, a frame size that lasts under this many seconds and this share of the frames is a logo's, or damage.
_BRIEF_SECONDS, _BRIEF_SHARE = 1, 0.02
_SAME_RATE = 0.004  # a mean rate this near to a standard one is that


@dataclass(frozen=True)
class AudioTrack:
    #: The most channels and the highest sample rate that the track ever has.
    channels: int
    rate: int
    #: True if its packets cannot all be decoded with the first one's headers.
    changes_headers: bool
    #: FFmpeg's name of the layout that has those channels; "" if unknown.
    layout: str = ""


@dataclass(frozen=True)
class Programme:
    """Holds what a probe found. The defaults stand for a file without one, whose first frame decides."""

    #: Width, height, and the aspect ratio of a pixel as text ("" if unknown).
    shape: tuple[int, int, str] | None = None
    field_order: str | None = None
    #: The mean frame rate as a fraction in text, if that differs from the stated rate.
    mean_rate: str | None = None
    #: By stream index.
    audio_tracks: dict[int, AudioTrack] = field(default_factory=dict)
    #: True if some streams are found only by probing the whole file.
    late_streams: bool = False

    def applied_to(self, info: VideoInfo) -> VideoInfo:
        if self.shape:
            width, height, aspect = self.shape
            info = replace(info, width=width, height=height, aspect=Fraction(aspect) if aspect else info.aspect)
        info = info if self.field_order is None else replace(info, field_order=self.field_order)
        return replace(info, mean_rate=Fraction(self.mean_rate)) if self.mean_rate else info

    @classmethod
    def from_version_3(cls, data: dict[str, Any]) -> "Programme":
        """Parse it as a batch stored it in versions 2 and 3."""
        audio_tracks = {int(index): AudioTrack(**track) for index, track in data["sounds"].items()}
        return cls(data["shape"], data["field_order"], data["mean_rate"], audio_tracks, data.get("late_streams", False))


def probe_programme(
    name: str, settings: Settings, needs_rate: bool = False, control: Control = UNCONTROLLED
) -> Programme:
    """Probe a file whose picture or audio may change on the way, by reading its packets once. Pipes are not probed.

    With `needs_rate`, any file whose frames do not come at its stated rate is probed too.
    """
    if is_live(name):
        return Programme()
    with Demuxer(name, settings, Notices(silent=True), control) as source:
        changing = source.codec in _CHANGING_CODECS or source.container.format.name in _CHANGING_FORMATS
        found = (
            _Look(source, pictures=True).programme() if changing or timeline.is_broadcast(source.container) else None
        )
        if found and not found.late_streams:
            return found
        is_uneven = not found and needs_rate and source.codec != "rawvideo" and not _keeps_its_rate(source)
    is_resized = not found and _has_several_sizes(name, settings, control)
    if not (found or is_uneven or is_resized):
        return Programme()
    with Demuxer(name, settings, Notices(silent=True), control, thorough=bool(found)) as source:
        return replace(_Look(source, pictures=bool(found or is_resized)).programme(), late_streams=bool(found))


def _has_several_sizes(name: str, settings: Settings, control: Control) -> bool:
    """Return whether the headers that state the frame size differ within the excerpt. Nothing is decoded."""
    with Demuxer(name, settings, Notices(silent=True), control) as source:
        if source.codec not in frame_size.CODECS:
            return False
        for stream in source.container.streams:  # an MP4's other packets are then not even read from the disk
            stream.discard = av.stream.Discard.all
        source.stream.discard = av.stream.Discard.default if source.codec == "vp9" else av.stream.Discard.nonkey
        if source.begin is not None and source.can_seek:
            with contextlib.suppress(av.FFmpegError):  # then it is read from the start
                source.seek(int(source.begin / source.time_base))
        headers, extradata = set[Hashable](), source.stream.codec_context.extradata
        for packet in source.packets():
            if len(headers) > 1 or (source.end is not None and (packet.pts or 0) * source.time_base >= source.end):
                break
            headers.update(filter(None, [frame_size.size_header(packet, source.codec, extradata)]))
        return len(headers) > 1


def _largest(shapes: Counter[tuple[int, int, str]], source: Demuxer) -> tuple[int, int, str]:
    """Return the shape with the most pixels, so that no part is shrunk. Of two as large, that is the commoner."""
    brief = min(_BRIEF_SECONDS * float(source.rate), _BRIEF_SHARE * shapes.total(), max(shapes.values()))
    brief *= timeline.is_broadcast(source.container)
    return max((shape for shape in shapes if shapes[shape] >= brief), key=lambda s: (s[0] * s[1], shapes[s]))


def _keeps_its_rate(source: Demuxer) -> bool:
    """Return whether frames come at the stated rate, going by the first ones and by the stated count of frames."""
    times = sorted(
        packet.pts for packet in itertools.islice(source.packets(), _OPENING_PACKETS) if packet.pts is not None
    )
    places = [(time - times[0]) * source.time_base * source.rate for time in times[: _OPENING_PACKETS // 2]]
    stream = source.stream
    counted = not stream.frames or abs((stream.duration or 0) * source.time_base * source.rate - stream.frames) < 2
    return counted and all(abs(place - index) < 0.5 for index, place in enumerate(places))


def headers_of(packet: Packet) -> bytes | None:
    """Return the audio's description that an AAC packet brings along, and other containers store once."""
    if packet.has_sidedata("new_extradata"):
        return bytes(packet.get_sidedata("new_extradata"))
    start = bytes(memoryview(packet)[:4])
    is_adts = packet.stream.codec_context.name == "aac" and len(start) == 4 and start[0] == 0xFF and start[1] >= 0xF0
    return bytes([start[2] & 0xFD, start[3] & 0xC0]) if is_adts else None


class _Look:
    def __init__(self, source: Demuxer, pictures: bool) -> None:
        self._source, self._pictures = source, pictures
        self._audio_tracks: dict[int, AudioTrack] = {}
        self._headers: dict[int, bytes] = {}
        self._heard_at: dict[int, Fraction] = {}
        # Streams that the header lists, but of which nothing had come when the probing ended.
        self._silent_at_first = {
            s.index for s in source.container.streams.audio if s.codec_context and not s.codec_context.sample_rate
        }
        self._undescribed = False
        source.listeners += [self._listen] * pictures

    def programme(self) -> Programme:
        shapes: Counter[tuple[int, int, str]] = Counter()
        orders: Counter[str] = Counter()
        times: list[int] = []  # the first and the last
        count = 0.0
        for packet, picture in self._looked_at():
            if picture is not None:
                shapes[picture.width, picture.height, str(picture.aspect or "")] += 1
                orders[picture.field_order] += 1
            count += 0.5 if self._source.is_field(packet) else 1
            times = [min([packet.pts, *times]), max([packet.pts, *times])] if packet.pts is not None else times
        # A container's own aspect ratio overrides that of the frames, unless they differ among themselves.
        shape = _largest(shapes, self._source) if len(shapes) > 1 else None
        order = orders.most_common(1)[0][0] if orders else None
        late = self._pictures and (self._undescribed or bool(self._source.late_streams()))
        return Programme(shape, order, self._mean_rate(count, times), self._audio_tracks, late)

    def _mean_rate(self, count: float, times: list[int]) -> str | None:
        source = self._source
        if count < 2 or not times or times[0] == times[1]:
            return None
        rate = Fraction(count - 1) / ((times[1] - times[0]) * source.time_base)
        if abs(rate / source.rate - 1) * count < 2:  # some packets lack a time, so the ends are not exact
            return None
        return str(timeline.standard_rate(rate, min(_SAME_RATE, 1 / count)) or rate.limit_denominator(1001))

    def _looked_at(self) -> Iterator[tuple[Packet, VideoInfo | None]]:
        """Yield the excerpt's packets, each with what the last keyframe that was decoded is like."""
        source, picture, next_look, count = self._source, None, 0.0, 0
        header: Hashable = None
        extradata = source.stream.codec_context.extradata
        for packet, following in itertools.pairwise(itertools.chain(source.packets(), [None])):
            assert packet is not None
            time = None if packet.pts is None else packet.pts * source.time_base
            if time is not None and source.end is not None and time >= source.end:
                return
            before = header
            header = (self._pictures and frame_size.size_header(packet, source.codec, extradata)) or header
            if self._pictures and packet.is_keyframe and (count >= next_look or header != before):
                # The following packet may hold the keyframe's second field.
                picture = self._described([packet, following] if following else [packet]) or picture
                next_look = count * (1 + _PICTURE_INTERVAL)
            elif picture and isinstance(header, frame_size.Size) and header != before:
                picture = replace(picture, width=header.width, height=header.height)
            if source.shows(packet):
                count += 1
                yield packet, picture

    def _described(self, packets: list[Packet]) -> VideoInfo | None:
        decoder, pictures = self._source.stream.codec_context, []
        for packet in [*packets, None]:
            try:
                pictures += decoder.decode(packet)
            except av.FFmpegError as error:
                memory.raise_if_out_of_memory(error)
        decoder.flush_buffers()
        return self._source.describe(pictures[0]) if pictures else None

    def _listen(self, packet: Packet) -> None:
        stream, source = packet.stream, self._source
        self._undescribed |= stream.index in self._silent_at_first
        if (decoder := audio_decoder(stream)) is None or packet.pts is None:
            return
        time, index, headers = packet.pts * Fraction(str(packet.time_base)), stream.index, headers_of(packet)
        if (source.begin is not None and time < source.begin) or (source.end is not None and time >= source.end):
            return
        new_headers = headers is not None and headers != self._headers.get(index, headers)
        if index in self._heard_at and time < self._heard_at[index] + _AUDIO_INTERVAL and not new_headers:
            return
        with contextlib.suppress(av.FFmpegError):  # a damaged packet tells nothing
            for frame in decoder.decode(packet):
                known = self._audio_tracks.get(index, AudioTrack(0, frame.sample_rate, False))
                differs = bool(known.channels) and (frame.layout.nb_channels, frame.sample_rate) != (
                    known.channels,
                    known.rate,
                )
                self._audio_tracks[index] = AudioTrack(
                    max(known.channels, frame.layout.nb_channels),
                    max(known.rate, frame.sample_rate),
                    known.changes_headers or new_headers or (differs and headers is not None),
                    frame.layout.name if frame.layout.nb_channels > known.channels else known.layout,
                )
                self._heard_at[index] = time
                if headers is not None:
                    self._headers[index] = headers
