"""The streams that are not filtered: each is copied, converted, or dropped with a warning."""

import itertools
import operator
import os
from dataclasses import replace
from typing import cast

import av

from codecfilt.core import memory
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.notices import Notices
from codecfilt.core.settings import ARCHIVE, LIVE, WEB, Settings
from codecfilt.media import log, timeline
from codecfilt.media.av_types import Packet, Stream, audio_decoder, is_discarded, own_decoder
from codecfilt.media.input.opening import is_cover
from codecfilt.media.input.programme import AudioTrack, headers_of
from codecfilt.media.input.reader import Reader
from codecfilt.media.input.selection import ONE_OF_EACH
from codecfilt.media.metadata.privacy import Privacy
from codecfilt.media.output import channels
from codecfilt.media.output.audio import AudioConversion, encoder_name
from codecfilt.media.output.carriers import PRIMING_SAMPLES, Copy, TextConversion, codec_name, is_in_quicktime
from codecfilt.media.output.containers import CONTAINERS, Container, prepare_encoder
from codecfilt.media.output.copy_checks import can_copy, can_copy_unchecked, plays_as_copy
from codecfilt.media.output.headers import HeaderCopy
from codecfilt.media.video import fraction

TEXT_CODECS = ("subrip", "srt", "ass", "ssa", "mov_text", "webvtt", "text")
BITMAP_CODECS = ("hdmv_pgs_subtitle", "dvd_subtitle", "dvb_subtitle", "xsub")
# The most pixels by which the picture is padded for an encoder. A larger change of size moves bitmap subtitles.
_MOST_PADDING = 3
# Every container with timestamps that takes one of these codecs holds it correctly.
_COMMON_AUDIO = ("aac", "mp3", "ac3", "eac3", "alac", "opus", "flac")


def is_bookkeeping(stream: Stream, reader: Reader) -> bool:
    """Return whether it is one of QuickTime's timecode or chapter tracks, whose content is carried by other means."""
    if stream.type != "data" or not is_in_quicktime(stream):
        return False
    return "timecode" in stream.metadata or (codec_name(stream) == "bin_data" and bool(reader.container.chapters()))


def _is_audible(stream: Stream) -> bool:
    decoder = audio_decoder(stream)
    return bool(decoder and decoder.sample_rate and decoder.channels)


def _why_unreadable(stream: Stream, reader: Reader) -> str | None:
    """Return why a track cannot be read, with the way out, where the fault is not the container's."""
    if stream.type in ("audio", "video", "subtitle") and stream.codec_context is None:
        return "this FFmpeg build does not know its codec; keep the source if you need it"
    if stream.type == "audio" and not _is_audible(stream):
        if os.path.isfile(reader.name):
            return "it is empty or damaged; keep the source if you need it"
        return "none of it had come when the output's header was written; from a file it is kept"
    return None


def _title(stream: Stream) -> str:
    language = f", {stream.language}" if stream.language and stream.language != "und" else ""
    kind = "cover art" if stream.type == "video" and is_cover(stream) else stream.type
    return f"{kind} track {stream.index} ({stream.metadata.get('filename') or codec_name(stream)}{language})"


class Tracks:
    """Holds the fate of every other stream of a reader, settled when this is made."""

    def __init__(
        self,
        reader: Reader,
        container: Container,
        settings: Settings,
        target: str,
        notices: Notices,
        headers: HeaderCopy,
        privacy: Privacy,
        shares_reader: bool,
    ) -> None:
        self._header_copy, self._privacy = headers, privacy
        self._reader, self._container, self._target, self._notices = reader, container, target, notices
        #: Streams to carry, by index, with the codec to convert each to, or None to copy it.
        self.carried: dict[int, tuple[Stream, str | None]] = {}
        #: True if the output must be opened with `open_unchecked`.
        self.unchecked = False
        self._settings = settings
        # The reader has one decoder for each stream, and an earlier output may be converting with it.
        self._decoder_of = own_decoder if shares_reader else operator.attrgetter("codec_context")
        self._carriers: dict[int, Copy | AudioConversion] = {}
        self._headers: dict[int, bytes] = {}
        self._started: set[int] = set()
        #: The warnings for data tracks that cannot be carried. Broadcasts list many that stay empty, and are no loss.
        self._unheard: dict[int, str] = {}
        unwanted = {"audio": not settings.audio, "subtitle": not settings.subtitles}
        for stream in reader.container.streams:
            if (
                stream.index != reader.stream.index
                and not unwanted.get(stream.type)
                and not is_bookkeeping(stream, reader)
                and not privacy.drops_track(stream)
            ):
                self._settle(stream) if reader.is_selected(stream) else self._leave_out(stream)

    def _leave_out(self, stream: Stream) -> None:
        if ONE_OF_EACH in (self._settings.map or ()) and not self._header_copy.source.is_needless(stream):
            self._notices.lost(
                "track_dropped", f"{self._target}: {_title(stream)} is left out, as by ffmpeg; -map 0 keeps it"
            )

    def _settle(self, stream: Stream) -> None:
        container, refusal = self._container, f"{self._target}: {self._container.name} cannot hold {_title(stream)}"
        if container.audio_codec and _is_audible(stream):
            self.carried[stream.index] = stream, self._audio_codec(stream, container.audio_codec, refusal)
        elif (
            self._header_copy.source.is_needless(stream) or codec_name(stream) == "epg"
        ):  # a broadcast's programme guide
            self._notices.changed(
                "track_dropped", f"{self._reader.name}: {_title(stream)} holds nothing of use, and is dropped"
            )
        elif can_copy(stream, container) or (self._header_copy.copies_boxes and self._header_copy.could_carry(stream)):
            self.carried[stream.index] = stream, None
        elif why := _why_unreadable(stream, self._reader):
            self._notices.lost("track_dropped", f"{self._reader.name}: {_title(stream)} is dropped, since {why}")
        elif stream.type == "subtitle" and codec_name(stream) in TEXT_CODECS and container.text_codec:
            self.carried[stream.index] = stream, container.text_codec
            self._notices.changed("track_converted", f"{refusal} as it is; it is converted to {container.text_codec}")
        else:
            keeper = next((name for name in ("mkv", "mp4", "ts") if can_copy(stream, CONTAINERS[name])), None)
            keeper = "an mp4 file" if self._header_copy.could_carry(stream) else keeper
            way_out = f"{keeper} would keep it" if keeper else "no format here can, so keep the source if you need it"
            if stream.type == "data" and container.audio_codec and not is_in_quicktime(stream):
                self._unheard[stream.index] = f"{refusal}, so it is dropped; {way_out}"
            else:
                self._notices.lost("track_dropped", f"{refusal}, so it is dropped; {way_out}")

    def _audio_codec(self, stream: Stream, usual: str, refusal: str) -> str | None:
        """Return the codec to convert to, or None to copy."""
        container, asked = self._container, self._settings.audio_codec
        if asked != "copy" and (asked or self._settings.converts_audio):
            return encoder_name(asked or usual)
        if self._settings.purpose in (WEB, LIVE) and not asked and codec_name(stream) != usual.removeprefix("lib"):
            return usual
        if stream.index in self._reader.speeds:
            why = f"{self._reader.name}: its edit list changes the speed of {_title(stream)}"
        elif self._is_unplayable(stream):
            why = f"{self._target}: Apple's players refuse {_title(stream)} in MP4, which --audio-codec copy keeps"
        elif self._audio_of(stream).changes_headers and not container.repeats_audio_headers:
            why = f"{refusal}, whose channels or rate change on the way"
        elif can_copy(stream, container) and self._plays_as_copy(stream):
            return None
        elif can_copy_unchecked(stream, container, self._reader):
            self.unchecked = True
            return None
        else:
            why = f"{refusal} as it is"
            is_lossless = codec_name(stream).startswith("pcm_") or not stream.codec_context.codec.lossy
            usual = (is_lossless and container.lossless_audio_codec) or usual
        if asked:
            raise CodecfiltError(f"{why}; leave out --audio-codec copy, or use another format")
        self._notices.changed("track_converted", f"{why}; it is converted to {usual}")
        return usual

    def _is_unplayable(self, stream: Stream) -> bool:
        """Return whether a copy would be silent in common players, and nothing says that it is wanted all the same."""
        settings, playable = self._settings, self._container.playable_audio
        is_wanted = settings.audio_codec == "copy" or settings.purpose == ARCHIVE
        return (
            bool(playable)
            and codec_name(stream) not in playable
            and not is_wanted
            and can_copy(stream, self._container)
        )

    def _plays_as_copy(self, stream: Stream) -> bool:
        """Return whether a copy decodes. Common codecs are not tried, unless the container times them by its header."""
        if codec_name(stream) in _COMMON_AUDIO and "timestamps" in self._container.keeps:
            return True
        return plays_as_copy(self._reader.name, self._settings, stream, self._container)

    def _audio_of(self, stream: Stream) -> AudioTrack:
        decoder = audio_decoder(stream)
        assert decoder
        first = AudioTrack(decoder.channels, decoder.sample_rate, False, decoder.layout.name)
        return self._reader.programme.audio_tracks.get(stream.index, first)

    def add_stream(self, output: av.container.OutputContainer, index: int, waiting: list[Packet]) -> Stream:
        """Return the output stream for source stream `index`.

        `waiting` are the packets read so far, cover art among them.
        """
        source, codec = self.carried[index]
        if source.type == "video" and is_cover(source) and self._container.attaches_covers:
            suffix, mime = ("png", "image/png") if codec_name(source) == "png" else ("jpg", "image/jpeg")
            data = b"".join(itertools.islice((bytes(packet) for packet in waiting if packet.stream.index == index), 1))
            return output.add_attachment(
                source.metadata.get("filename", f"cover.{suffix}"), source.metadata.get("mimetype", mime), data
            )
        if codec is None:
            self._carriers[index] = Copy(output, self._container, source)
        elif source.type == "audio":
            self._carriers[index] = self._audio_conversion(output, source, codec)
        else:
            self._carriers[index] = TextConversion(output, self._decoder_of(source), codec)
        return self._carriers[index].stream

    def _audio_conversion(self, output: av.container.OutputContainer, source: Stream, codec: str) -> AudioConversion:
        bitrate, track = self._settings.audio_bitrate, self._audio_of(source)
        if count := self._settings.audio_channels:
            track = replace(track, channels=count, layout=track.layout * (count == track.channels))
        track = replace(track, rate=self._settings.audio_rate or track.rate)
        decoder = cast(av.AudioCodecContext, self._decoder_of(source))
        conversion = AudioConversion(output, self._container, decoder, codec, bitrate, track)
        if speeds := self._reader.speeds.get(source.index):
            conversion.speed_at = lambda time: speeds.speed_at(time + self._reader.shift)
        prepare_encoder(output, conversion.stream.codec_context)
        try:
            with log.captured(av.logging.ERROR) as messages:
                conversion.stream.codec_context.open()
        except av.FFmpegError as error:
            raise CodecfiltError(
                f"{self._target}: {codec} refuses {_title(source)}: {log.reason(error, messages)}; "
                "give another --audio-codec or --audio-bitrate"
            ) from error
        return conversion

    def convert(self, packet: Packet) -> list[tuple[Packet, Stream]]:
        """Return the packets to write for one that was admitted, each with its output stream."""
        index = packet.stream.index
        return self._converted(index, packet) if index in self._carriers else []

    def flush(self) -> list[tuple[Packet, Stream]]:
        return [pair for index in self._carriers for pair in self._converted(index, None)]

    def warn_of_damage(self, stream: Stream) -> None:
        """Warn that some of the packets for this output stream could not be written."""
        index = next(index for index, carrier in self._carriers.items() if carrier.stream.index == stream.index)
        self._notices.lost(
            "damage", f"{self._reader.name}: parts of {_title(self.carried[index][0])} are damaged and were left out"
        )

    def _converted(self, index: int, packet: Packet | None) -> list[tuple[Packet, Stream]]:
        carrier, source = self._carriers[index], self.carried[index][0]
        try:
            if isinstance(carrier, Copy) and source.type == "audio" and packet is not None:
                self._check_headers(packet)
            converted = [(each, carrier.stream) for each in carrier.convert(packet)]
        except (av.FFmpegError, ValueError) as error:
            memory.raise_if_out_of_memory(error)
            self.warn_of_damage(carrier.stream)
            return []
        if isinstance(carrier, AudioConversion):
            self._warn_of_changes(carrier, source)
        return converted

    def _warn_of_changes(self, conversion: AudioConversion, source: Stream) -> None:
        if conversion.mixed_down and not self._settings.audio_channels:
            if channels.without_a_place(conversion.expected, conversion.layout):
                why = f"{conversion.stream.codec_context.name} in {self._container.name} has no layout that holds them"
                way_out = "mkv with --audio-codec flac or copy would keep them"
            else:
                why, way_out = "they turned up on the way", "read from a .ts file, they are kept"
            self._notices.lost(
                "mixdown",
                f"{self._target}: {_title(source)} is mixed down to {conversion.layout} and loses "
                f"{', '.join(conversion.mixed_down)}, since {why}; {way_out}",
            )
        if conversion.overlap > timeline.NOTICEABLE_DELAY:
            self._notices.changed(
                "timestamps",
                f"{self._reader.name}: {_title(source)} has more samples than its timestamps leave room for; "
                "it is shortened to stay in step with the picture",
            )

    def warn_of_displaced(self, width: int, height: int) -> None:
        """Warn if bitmap subtitles, which are placed in the source's pixels, no longer fit a picture of this size."""
        shown = self._reader.shown
        if 0 <= width - shown.width <= _MOST_PADDING and 0 <= height - shown.height <= _MOST_PADDING:
            return
        for stream, _ in self.carried.values():
            if codec_name(stream) in BITMAP_CODECS:
                self._notices.lost(
                    "subtitles_misplaced",
                    f"{self._target}: {_title(stream)} is drawn for {shown.width}x{shown.height}, and may be misplaced "
                    f"or cut off at {width}x{height}; keep the picture's size, or give --no-subtitles",
                )

    def _check_headers(self, packet: Packet) -> None:
        """Warn if a copied audio track changes its headers. For a file, the probe has already seen to that."""
        headers, index = headers_of(packet), packet.stream.index
        if (
            headers is None
            or self._container.repeats_audio_headers
            or self._headers.setdefault(index, headers) == headers
        ):
            return
        if index in self._reader.programme.audio_tracks or packet.is_corrupt:
            raise ValueError("the header is damaged")
        raise CodecfiltError(
            f"{self._reader.name}: the channels or rate of {_title(packet.stream)} change on the way, "
            "and a copy could not be played from there on; add --audio-codec aac, or write to .ts"
        )

    def admits(self, packet: Packet) -> bool:
        """Return whether a packet is to be carried. If so, it is moved to the excerpt's clock."""
        reader, time_base = self._reader, fraction(packet.time_base)
        if packet.stream.index not in self.carried:
            if message := self._unheard.pop(packet.stream.index, None):
                self._notices.lost("track_dropped", message)
            return False
        if self._privacy.drops_packet(packet, is_cover(packet.stream)):
            return False
        if packet.pts is None or time_base is None or is_cover(packet.stream):
            return True
        time = packet.pts * time_base
        if reader.end is not None and time >= reader.end:
            return False
        if is_discarded(packet) and packet.stream.type == "audio" and not self._primes(packet):
            return False
        begin = reader.begin
        if (
            begin is not None
            and packet.stream.type == "subtitle"
            and time < begin < time + (packet.duration or 0) * time_base
        ):
            late = -((time - begin) // time_base)  # a line that is already showing starts with the excerpt
            packet.pts = packet.dts = packet.pts + late
            packet.duration = (packet.duration or 0) - late
        elif (
            begin is not None and packet.stream.index not in self._started and (time < begin or not packet.is_keyframe)
        ):
            return False
        if reader.end is not None and packet.stream.type == "subtitle" and packet.duration:
            packet.duration = min(packet.duration, max(reader.end // time_base - packet.pts, 1))
        if packet.stream.type in ("data", "subtitle") and packet.duration and (end := reader.end_of(packet.stream)):
            if packet.pts >= end:  # an edit list has cut it away, and FFmpeg leaves such samples whole
                return False
            packet.duration = min(packet.duration, end - packet.pts)
        if not is_discarded(packet):
            self._started.add(packet.stream.index)
        timeline.shift_packet(packet, -reader.shift)
        return True

    def _primes(self, packet: Packet) -> bool:
        stream = packet.stream
        early = ((stream.start_time or 0) - (packet.pts or 0)) * timeline.tick_of(packet)
        return stream.index not in self._started and 0 < early * self._audio_of(stream).rate <= PRIMING_SAMPLES
