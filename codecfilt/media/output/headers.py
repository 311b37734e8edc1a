"""Carries what FFmpeg leaves out of a header, by reading the source's own and changing the finished output's."""

import functools
import io
import os
from fractions import Fraction
from pathlib import Path

import av

from codecfilt.core.notices import Notices
from codecfilt.media import names
from codecfilt.media.av_types import Stream
from codecfilt.media.input.opening import is_cover
from codecfilt.media.input.reader import Reader
from codecfilt.media.metadata import matroska, quicktime
from codecfilt.media.metadata.privacy import Privacy
from codecfilt.media.metadata.trees import Damaged, Node
from codecfilt.media.output.containers import Container
from codecfilt.media.video import fraction

STEREO, SPHERICAL = "stereo 3D layout", "360-degree mapping"
# GoPro's index for rescuing the old file, and hints for streaming its packets.
_STALE_TRACKS = (b"fdsc", b"rtp ")


def is_editable(target: str, container: Container) -> bool:
    """Return whether the output's header can be changed once it is finished."""
    return container.has_editable_header and not names.is_stream(target)


@functools.cache
def _file_with_data_track() -> bytes:
    memory = io.BytesIO()
    with av.open(memory, "w", "mp4") as output:
        packet = av.Packet(bytes(4))
        packet.stream, packet.pts, packet.dts = output.add_data_stream("bin_data"), 0, 0
        output.mux_one(packet)
    return memory.getvalue()


def add_data_track(output: av.container.OutputContainer, source: Stream) -> Stream:
    """Return a stream of the one kind of data that FFmpeg writes. It gets the source's description in the end."""
    with av.open(io.BytesIO(_file_with_data_track())) as template:
        stream = output.add_stream_from_template(template.streams[0])
    stream.time_base = source.time_base
    return stream


class HeaderCopy:
    def __init__(self, reader: Reader, container: Container, target: str, keeps_layout: bool) -> None:
        self._reader, self._container, self._target = reader, container, target
        self._editable = is_editable(target, container)
        self._boxes: quicktime.Headers | None = None
        self._entries: list[Node] = []
        self._is_damaged = False
        demuxer = reader.container.format.name if os.path.isfile(reader.name) else ""
        try:
            if demuxer.startswith("mov"):
                self._boxes = quicktime.Headers.read(reader.name, reader.stream.id)
            elif demuxer.startswith("matroska"):
                self._entries = matroska.read_tracks(reader.name)
        except Damaged:
            self._is_damaged = True
        self._keeps_layout = keeps_layout
        #: The source's streams, each with its index in the output. The output's own stream objects die when it is
        #: closed.
        self._pairs: list[tuple[Stream, int]] = []
        self._matroska_tracks: list[matroska.TrackCopy] = []

    def make_public(self, privacy: Privacy) -> None:
        if self._boxes and privacy.is_on:
            self._boxes.make_public(privacy)

    @property
    def copies_boxes(self) -> bool:
        """Return whether the source's tags go over in their own boxes, so that FFmpeg need not write them."""
        return bool(self._boxes and self._editable and self._container.is_quicktime)

    @property
    def moves_header(self) -> bool:
        """Return whether an MP4's header is changed, and moved to the front while that is done."""
        has_languages = any(map(self._language, self._reader.container.streams))
        return self.copies_boxes or (self._editable and self._container.is_quicktime and has_languages)

    @property
    def kept_layouts(self) -> set[str]:
        kept = self._boxes.layouts if self._boxes and self.copies_boxes else set()
        if self._container.is_matroska:
            kept = {STEREO} if "stereo_mode" in self._reader.stream.metadata else set()
            kept |= {SPHERICAL} if self._editable and matroska.projection(self._entry(self._reader.stream)) else set()
        return kept if self._keeps_layout else set()

    def could_carry(self, stream: Stream) -> bool:
        """Return whether a stream is a data track that an MP4 file would keep."""
        return bool(stream.type == "data" and self._boxes and self._boxes.has_one_description(stream.id))

    def is_needless(self, stream: Stream) -> bool:
        """Return whether a stream is a data track that is empty, or that serves the old file alone."""
        if not (stream.type == "data" and self._boxes):
            return False
        return not len(stream.index_entries) or self._boxes.codec_of(stream.id) in _STALE_TRACKS

    def warn_of_losses(self, sources: list[Stream], notices: Notices) -> None:
        target, keep = self._target, "keep the source if you need that"
        if self._is_damaged:
            notices.lost("metadata", f"{self._reader.name}: its header is damaged, so only its plain tags are kept")
        if self._boxes and (unknown := dict.fromkeys(self._boxes.unknown)):
            notices.lost("metadata", f"{target}: no new file can hold the source's {', '.join(unknown)}; {keep}")
        if self._boxes and not self.copies_boxes and (own := dict.fromkeys(self._boxes.beyond_tags)):
            notices.lost("metadata", f"{target}: it cannot hold the source's {', '.join(own)}; an mp4 file would")
        languages = dict.fromkeys(filter(None, map(self._language, sources)))
        if languages and not self._editable and "languages" in self._container.keeps:
            notices.lost("tags", f"{target}: it cannot hold the language {', '.join(languages)}; an mkv file would")

    def prepare(self, source: Stream, stream: Stream) -> None:
        """Note a stream of the output, after its tags have been set."""
        if is_cover(source) or stream.type == "attachment":
            return
        self._pairs.append((source, stream.index))
        track = matroska.TrackCopy(self._language(source))
        if source.index == self._reader.stream.index:
            if not self._keeps_layout:
                stream.metadata.pop("stereo_mode", None)
            aspect = fraction(stream.codec_context.sample_aspect_ratio) or Fraction(1)  # type: ignore[attr-defined]
            projection = matroska.projection(self._entry(source)) if self._keeps_layout else None
            track = track._replace(projection=projection, aspect=None if aspect == 1 else aspect)
        if self._editable and self._container.is_matroska:
            self._matroska_tracks.append(track)
            if track.room:
                stream.metadata["title"] = stream.metadata.get("title", "") + " " * track.room

    def finish(self, path: Path, written: set[int]) -> None:
        """Edit the finished file's header.

        `written` has the indexes of the streams that got a packet, and so a track.
        """
        if any(track.room for track in self._matroska_tracks):
            matroska.copy_into(path, self._matroska_tracks, self._container.sizes_display_in_pixels)
        elif self.moves_header and written:
            video = self._reader.stream.index
            tracks = [
                quicktime.TrackCopy(
                    source.id,
                    self._language(source),
                    source.index == video and self._keeps_layout,
                    source.type == "data",
                )
                for source, index in self._pairs
                if index in written
            ]
            source, keeps_cover = self._boxes or quicktime.Headers(), "covers" in self._container.keeps
            quicktime.copy_into(path, source, tracks, keeps_cover, self._reader.control.check)

    def _entry(self, stream: Stream) -> Node:
        return self._entries[stream.index] if stream.index < len(self._entries) else Node(b"")

    def _language(self, stream: Stream) -> str | None:
        """Return a track's BCP 47 tag, if that says more than the three letters that FFmpeg carries."""
        tag = self._boxes.language(stream.id) if self._boxes else matroska.language(self._entry(stream))
        return tag if len(tag) > 2 and tag not in (stream.language, "und") and tag.isascii() else None
