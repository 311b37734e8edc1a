"""Putting one video stream and the source's other streams into a container."""

import contextlib
import errno
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import av

from codecfilt.core.errors import CodecfiltError
from codecfilt.core.files import write_error
from codecfilt.core.notices import Notices
from codecfilt.core.settings import LIVE, Settings
from codecfilt.core.system import is_closed_pipe
from codecfilt.media import log, names, timeline
from codecfilt.media.av_types import Packet, Stream, VideoStream
from codecfilt.media.input.opening import is_cover
from codecfilt.media.input.reader import SPHERICAL, STEREO, Reader
from codecfilt.media.inventory.header import header_items
from codecfilt.media.inventory.items import COLOUR, PRIVATE, foreseen_losses
from codecfilt.media.metadata import quicktime
from codecfilt.media.metadata.privacy import Privacy
from codecfilt.media.metadata.sample_entries import SECOND_VIEW, Changes, entry_of
from codecfilt.media.output import format_options, package, tags
from codecfilt.media.output.containers import Container, open_output, open_unchecked
from codecfilt.media.output.destination import Destination
from codecfilt.media.output.enabled_tracks import WithSubtitlesOff, enabled_among
from codecfilt.media.output.headers import HeaderCopy, is_editable
from codecfilt.media.output.tracks import Tracks
from codecfilt.media.video import fraction

# How much a live recording may hold back, and so lose in a kill. FFmpeg's defaults are five seconds of Matroska, and
# ten more beside subtitles.
_LIVE_CLUSTER_MILLISECONDS, _LIVE_INTERLEAVING_MICROSECONDS = "1000", "4000000"
_LIVE_FRAGMENT_MICROSECONDS = "1000000"


_LOW_DELAY_MICROSECONDS = "100000"  # with --purpose live, a picture waits at most this long for the other streams
_DATAGRAM_BYTES = 1316  # seven packets of MPEG-TS, which fit Ethernet and are what receivers expect


class Muxer:
    """Takes the reader's other packets from the moment it is made; holds them until `open`."""

    def __init__(
        self,
        target: str,
        container: Container,
        reader: Reader,
        settings: Settings,
        notices: Notices,
        changes: Changes,
    ) -> None:
        """`changes` says what of the description of the source's video still holds."""
        self._target, self._container, self._reader, self._notices = target, container, reader, notices
        self._settings, self._keeps_layout = settings, changes.keeps_layout
        self._lock = threading.Lock()  # other streams arrive on the reading thread
        self._waiting: list[Packet] = []
        self._output: av.container.OutputContainer | None = None
        self._last_dts: dict[int, int] = {}
        self._cadence: timeline.Cadence | None = None
        self._privacy = Privacy(settings, target, notices, is_published=bool(container.packager))
        self._headers = HeaderCopy(reader, container, target, changes, self._privacy, settings)
        self._tracks = Tracks(
            reader, container, settings, target, notices, self._headers, self._privacy, bool(reader.listeners)
        )
        self._sources = sorted(
            [reader.stream, *(stream for stream, _ in self._tracks.carried.values())], key=self._stream_order
        )
        #: Whether the source has audio that the picture must stay in step with.
        self.has_audio = bool(reader.container.streams.audio)
        self._enabled = enabled_among(self._sources) if container.is_quicktime else {}
        self._pipe: BinaryIO | None = None
        are_copied = self._headers.copies_boxes or self._headers.copies_elements
        self._tags = self._privacy.public_tags(tags.file_tags(reader, settings, container, are_copied))
        self._tags = tags.overridden(self._tags, tags.given_for_file(settings))
        if (lost := tags.lost_tags(reader, self._tags, container, self._sources)) and not self._is_sent:
            notices.lost("tags", f"{target}: {container.name} cannot hold the source's {', '.join(lost)}; mkv would")
        self._headers.warn_of_languages(self._sources, notices)
        for item in foreseen_losses(header_items(self._headers.source), container, is_editable(target, container)):
            if not (self._privacy.is_on and item.group == PRIVATE) and (changes.keeps_colour or item.group != COLOUR):
                notices.lost(item.code, f"{target}: {item.message(container, is_editable(target, container))}")
        if self._tracks.carried or container.audio_codec:
            reader.listeners.append(self._take)

    def warn_of_side_data(self, side_data: Sequence[str], in_frames: Sequence[str]) -> None:
        """Name the video's side data that neither the header keeps, nor the kinds of frame data `in_frames`."""
        boxes = self._headers.source.boxes
        is_spatial = boxes and entry_of(boxes.trak(self._reader.stream.id)).all(SECOND_VIEW)  # named as the second eye
        covered = {*self._headers.kept_side_data, *in_frames, *[STEREO] * bool(is_spatial)}
        for what in (what for what in side_data if what not in covered):
            source = self._headers.source
            is_in_header = what in (STEREO, SPHERICAL) and (source.boxes or source.elements)
            is_own_format = self._headers.copies_boxes or self._headers.copies_elements
            way_out = "keep the source if you need it"
            if is_in_header and not (is_own_format and self._keeps_layout):
                way_out = "the source's own format keeps one, without a crop"
            self._notices.lost("side_data", f"{self._target}: the source's {what} is dropped; {way_out}")

    def open(
        self,
        destination: Destination,
        add_video: Callable[[av.container.OutputContainer], VideoStream] | None,
        segmenting: package.Segmenting | None = None,
    ) -> VideoStream | None:
        """Write the header. Return the video stream that `add_video` made, or None without `add_video`.

        A package needs its `segmenting`. Its `add_video` adds all rungs, and returns the first.
        """
        with self._lock, self._failures():
            output, video = self._opened(destination, segmenting), None
            for source in sorted(self._sources, key=lambda each: bool(segmenting) and each.type != "video"):
                if source.index != self._reader.stream.index:
                    stream = self._tracks.add_stream(output, source.index, self._waiting)
                elif add_video:
                    stream = video = add_video(output)
                else:
                    continue
                own_tags = self._privacy.public_tags(
                    tags.stream_tags(self._reader, source, self._headers.copies_elements)
                )
                own_tags = tags.overridden(own_tags, tags.given_for_stream(self._settings, source, self._sources))
                tags.copy_stream_tags(source, own_tags, stream, self._container)
                if source.index in self._enabled:  # FFmpeg enables each track that is flagged as default
                    default = av.stream.Disposition.default
                    stream.disposition = (source.disposition & ~default) | default * self._enabled[source.index]
                self._headers.prepare(source, stream)
            tags.copy_file_tags(self._reader, self._tags | self._headers.padding_tags, output, video)
            if "chapters" in self._container.keeps and not self._headers.copies_chapters:
                tags.copy_chapters(self._reader, output)
            if video is not None:
                self._tracks.warn_of_displaced(video.codec_context.width, video.codec_context.height)
                if self._container.needs_colour_flag and video.codec_context.color_range:
                    for flags in (each for each in (output.options, output.container_options) if "movflags" in each):
                        flags["movflags"] += "+write_colr"  # else a range without other tags is lost
                self._restore_cadence(video)
            self._output, self._destination = output, destination
            try:  # FFmpeg's log says which stream a muxer refuses, and its error does not
                with (
                    log.captured(av.logging.ERROR) as messages,
                    format_options.all_taken(output.options, self._target, self._container.name),
                ):
                    output.start_encoding()
            except (OSError, av.FFmpegError) as error:
                raise self._explained(error, messages) from error
            waiting, self._waiting = self._waiting, []
            for packet in waiting:
                self._carry(packet)
        return video

    @property
    def _is_sent(self) -> bool:
        """Return whether the output is for watching, where no one looks for a file's tags."""
        return bool(self._container.packager) or names.is_url(self._target)

    def _stream_order(self, stream: Stream) -> tuple[bool, int]:
        """Return the order of --map or of the source, but with attachments last:

        Matroska numbers tracks as if they were.
        """
        order = self._reader.selected or []
        return stream.type == "attachment" or is_cover(stream), order.index(
            stream.index
        ) if stream.index in order else stream.index

    def _opened(self, destination: Destination, segmenting: package.Segmenting | None) -> av.container.OutputContainer:
        container, given = self._container, self._settings.format_options or {}
        file, options = self._file_for(destination), self._options(destination)
        if container.packager and segmenting:
            audio = [stream for stream in self._sources if stream.type == "audio"]
            # A package's streams are its rungs, and then its audio.
            numbered = [(place, stream.language) for place, stream in enumerate(audio, len(segmenting.rungs))]
            file, options = package.muxing(container.packager, destination, segmenting, numbered)
            container = replace(container, muxer=container.packager)
        fragments = container.is_quicktime and not container.has_editable_header
        given = format_options.joined(options, given, self._headers.moves_header, fragments)
        if self._tracks.unchecked:
            return open_unchecked(file, container, options | given)
        output = open_output(file, container, options | given)
        output.options.update(given)  # av 18 reports unused options only among these, and av 19 only among the others
        return output

    @property
    def _keeps_subtitles_off(self) -> bool:
        """Return whether FFmpeg would enable a subtitle track although all are off."""
        subtitles = [self._enabled[s.index] for s in self._sources if s.type == "subtitle" and s.index in self._enabled]
        return bool(subtitles) and not any(subtitles)

    def _file_for(self, destination: Destination) -> Any:
        if destination.url.lower().startswith("udp:") and "pkt_size=" not in destination.url:
            return f"{destination.url}{'&' if '?' in destination.url else '?'}pkt_size={_DATAGRAM_BYTES}"
        if destination.seekable or not self._keeps_subtitles_off or names.is_url(self._target):
            return destination.url
        self._pipe = open(destination.file, "wb", closefd=not isinstance(destination.file, int))  # noqa: SIM115
        return WithSubtitlesOff(self._pipe)

    def write(self, packet: Packet, stream: Stream) -> None:
        """Write a packet of the video."""
        with self._lock, self._failures():
            if self._cadence:
                self._cadence.restore(packet)
            self._mux(packet, stream)

    @property
    def carries_others(self) -> bool:
        return bool(self._tracks.carried)

    def finish(self) -> None:
        with self._lock, self._failures():
            assert self._output is not None
            for packet, stream in self._tracks.flush():
                self._mux(packet, stream)
            self._output.close()
            if isinstance(self._destination.file, Path) and not self._container.packager:
                self._headers.finish(self._destination.file, set(self._last_dts))
            if self._keeps_subtitles_off and self._destination.seekable:
                with open(self._destination.file, "rb+") as file:
                    quicktime.disable_subtitles(file)

    def abandon(self) -> None:
        """Let go of the file after a failure. Harmless after `finish`."""
        if self._take in self._reader.listeners:
            self._reader.listeners.remove(self._take)
        if self._lock.acquire(timeout=0.5):  # else the reading thread is stuck writing to a full pipe
            output, self._output, self._waiting = self._output, None, []
            self._lock.release()
            with contextlib.suppress(av.FFmpegError, OSError):
                if output is not None:
                    output.close()
            if self._pipe:
                with contextlib.suppress(OSError):
                    self._pipe.close()

    def _options(self, destination: Destination) -> dict[str, str]:
        seekable, options = destination.seekable, {}
        if self._container.is_quicktime:
            flags = "+faststart" if seekable else "+frag_keyframe+delay_moov+default_base_moof"
            flags = "-faststart" if self._headers.moves_header else flags
            # A recording is written in fragments, which outlast a kill. Closing it makes an ordinary file of them.
            flags = "+hybrid_fragmented+delay_moov" if destination.in_place else flags
            if tags.needs_key_list(self._tags, self._container, self._sources):
                flags += "+use_metadata_tags"
            options = {"movflags": flags, "movie_timescale": "90000"}
            options |= {"frag_duration": _LIVE_FRAGMENT_MICROSECONDS} if destination.in_place else {}
        elif self._container.is_matroska:
            # Audio that is primed before zero would otherwise push every frame later.
            options = {"avoid_negative_ts": "disabled"}
            options |= {"cluster_time_limit": _LIVE_CLUSTER_MILLISECONDS} if destination.in_place else {}
        options |= {"max_interleave_delta": _LIVE_INTERLEAVING_MICROSECONDS} if destination.in_place else {}
        if self._settings.purpose == LIVE:
            options["max_interleave_delta"] = _LOW_DELAY_MICROSECONDS
            options |= {"cluster_time_limit": "0"} if self._container.is_matroska else {}
        return options if seekable and not destination.in_place else options | {"flush_packets": "1"}

    def _take(self, packet: Packet) -> None:
        with self._lock, self._failures():
            if not self._tracks.admits(packet):
                return
            if self._output is None:
                self._waiting.append(packet)
            else:
                self._carry(packet)

    def _carry(self, packet: Packet) -> None:
        for converted, stream in self._tracks.convert(packet):
            try:
                self._mux(converted, stream)
            except av.InvalidDataError:  # the packet was damaged in transmission
                self._tracks.warn_of_damage(stream)

    def _restore_cadence(self, video: VideoStream) -> None:
        encoder = video.codec_context
        rate, time_base = fraction(encoder.framerate), fraction(encoder.time_base)
        if rate and time_base and self._container.has_fine_clock:
            self._cadence = timeline.Cadence.of(rate, time_base)
        if self._cadence:
            video.time_base = self._cadence.time_base

    def _mux(self, packet: Packet, stream: Stream) -> None:
        assert self._output is not None
        packet.stream = stream
        packet.rescale_ts(av.AVRational(*timeline.tick_of(stream).as_integer_ratio()))
        last = self._last_dts.get(stream.index)
        if packet.pts is None and packet.dts is None:
            packet.pts = packet.dts = 0 if last is None else last + max(packet.duration or 0, 1)
        if packet.dts is not None:
            earliest = packet.dts if last is None else last + self._container.needs_rising_dts
            if packet.dts < earliest or (packet.pts is not None and packet.pts < packet.dts):
                self._notices.changed(
                    "timestamps",
                    f"{self._target}: some timestamps of track {stream.index} ran backward and were moved later",
                )
                packet.dts = max(packet.dts, earliest)
                packet.pts = packet.dts if packet.pts is None else max(packet.pts, packet.dts)
            self._last_dts[stream.index] = packet.dts
        self._output.mux_one(packet)

    @contextlib.contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except (OSError, av.FFmpegError) as error:
            raise self._explained(error) from error

    def _explained(self, error: Exception, messages: Sequence[str] = ()) -> Exception:
        # PyAV has no classes for the errors of Windows's sockets.
        of_network = OSError, av.ProtocolNotFoundError, av.EOFError, av.error.UndefinedError
        if names.is_url(self._target) and isinstance(error, of_network):
            return _send_error(self._target, error, has_begun=bool(self._last_dts))
        if isinstance(error, OSError):
            return write_error(self._target, error)
        if is_closed_pipe(error, self._target):
            return BrokenPipeError(errno.EPIPE, "Broken pipe")
        why = f"{self._container.name} refused a stream or packet ({log.reason(error, messages)})"
        return CodecfiltError(f"{self._target}: {why}; try .mkv, --no-audio or --no-subtitles")


def _send_error(url: str, error: Exception, has_begun: bool) -> CodecfiltError:
    why = f"cannot connect ({log.reason(error)}); check the address, and that the receiver is running"
    if isinstance(error, av.ProtocolNotFoundError):
        why = "this build of PyAV lacks that protocol; write to - and pipe that into ffmpeg"
    elif has_begun:
        why = f"the receiver has gone away ({log.reason(error)}); start it again, and then this command"
    return CodecfiltError(f"{url}: {why}", code="cannot_send")
