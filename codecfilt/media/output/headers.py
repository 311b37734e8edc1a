"""Carries what FFmpeg leaves out of a header, by reading the source's own and changing the finished output's."""

import functools
import io
from fractions import Fraction
from pathlib import Path

import av

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media import names
from codecfilt.media.av_types import Stream
from codecfilt.media.frame_data.dynamic_hdr import DolbyVision
from codecfilt.media.input.opening import is_cover
from codecfilt.media.input.reader import ICC, SPHERICAL, STEREO, Reader
from codecfilt.media.metadata import matroska, quicktime
from codecfilt.media.metadata.privacy import Privacy
from codecfilt.media.metadata.sample_entries import Changes, lasting_boxes, name_of
from codecfilt.media.metadata.source_header import SourceHeader
from codecfilt.media.output.containers import Container
from codecfilt.media.output.tags import STALE_TAGS, given_for_file
from codecfilt.media.video import fraction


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
    def __init__(
        self, reader: Reader, container: Container, target: str, changes: Changes, privacy: Privacy, settings: Settings
    ) -> None:
        """`changes` are those of the video."""
        self._reader, self._container, self._target, self._changes = reader, container, target, changes
        self._editable, self.source = is_editable(target, container), SourceHeader.of(reader)
        self._boxes, self._elements = self.source.boxes, self.source.elements or matroska.Header()
        if self._boxes and privacy.is_on:
            self._boxes.make_public(privacy)
        #: Whether Matroska's tags go over as their own elements, so that FFmpeg need not write them.
        self.copies_elements = bool(
            self.source.elements and self._editable and container.is_matroska and not privacy.is_on
        )
        if self._boxes and (given := set(map(str.lower, given_for_file(settings)))):
            self._boxes.drop_plain_tags(
                value for key, value in reader.container.metadata.items() if key.lower() in given
            )
        stale = (*STALE_TAGS, "timecode", *(key.rpartition(":")[2].lower() for key in settings.tags or ()))
        is_uncut = reader.begin is None and reader.end is None and not reader.shift
        self._copied = self._elements.lasting(stale, is_uncut) if self.copies_elements else matroska.Header()
        #: The source's streams, each with its index in the output. The output's own stream objects die when it is
        #: closed.
        self._pairs: list[tuple[Stream, int]] = []
        self._matroska_tracks: list[matroska.TrackCopy] = []

    @property
    def copies_boxes(self) -> bool:
        """Return whether the source's tags go over in their own boxes, so that FFmpeg need not write them."""
        return bool(self._boxes and self._editable and self._container.is_quicktime)

    @property
    def copies_chapters(self) -> bool:
        return bool(self._copied.editions)

    @property
    def padding_tags(self) -> dict[str, str]:
        return {matroska.PADDING_TAG: " " * room} if (room := self._copied.room) else {}

    @property
    def moves_header(self) -> bool:
        """Return whether an MP4's header is changed, and moved to the front while that is done."""
        has_news = self._changes.dolby or any(map(self.source.language, self._reader.container.streams))
        return self.copies_boxes or bool(self._editable and self._container.is_quicktime and has_news)

    @property
    def kept_side_data(self) -> set[str]:
        """Return the names of the video's side data that the header keeps."""
        kept, has_icc = set[str](), False
        if self._boxes and self.copies_boxes:
            kept = self._boxes.layouts
            has_icc = ICC in map(name_of, lasting_boxes(self._boxes.trak(self._reader.stream.id)))
        if self._container.is_matroska:
            entry = self._elements.entry(self._reader.stream.index)
            kept = {STEREO} if "stereo_mode" in self._reader.stream.metadata else set()
            kept |= {SPHERICAL} if self._editable and matroska.projection(entry) else set()
        others = {ICC: has_icc and self._changes.keeps_colour, DolbyVision.name: self._changes.dolby and self._editable}
        return (kept if self._changes.keeps_layout else set()) | {name for name, is_kept in others.items() if is_kept}

    def could_carry(self, stream: Stream) -> bool:
        """Return whether a stream is a data track that an MP4 file would keep."""
        return bool(stream.type == "data" and self._boxes and self._boxes.has_one_description(stream.id))

    def warn_of_languages(self, sources: list[Stream], notices: Notices) -> None:
        languages = dict.fromkeys(filter(None, map(self.source.language, sources)))
        if languages and not self._editable and "languages" in self._container.keeps:
            notices.lost(
                "tags", f"{self._target}: it cannot hold the language {', '.join(languages)}; an mkv file would"
            )

    def prepare(self, source: Stream, stream: Stream) -> None:
        """Note a stream of the output, after its tags have been set."""
        if is_cover(source) or stream.type == "attachment":
            return
        self._pairs.append((source, stream.index))
        entry, keeps_layout = self._elements.entry(source.index), self._changes.keeps_layout
        is_relabelled = stream.metadata.get("language") != source.metadata.get("language")
        track = matroska.TrackCopy(matroska.uid(entry), None if is_relabelled else self.source.language(source))
        if source.index == self._reader.stream.index:
            if not keeps_layout:
                stream.metadata.pop("stereo_mode", None)
            aspect = fraction(stream.codec_context.sample_aspect_ratio) or Fraction(1)  # type: ignore[attr-defined]
            projection = matroska.projection(entry) if keeps_layout else None
            track = track._replace(
                projection=projection, aspect=None if aspect == 1 else aspect, dolby=self._changes.dolby
            )
        if self._editable and self._container.is_matroska:
            self._matroska_tracks.append(track)
            if track.room:
                stream.metadata["title"] = stream.metadata.get("title", "") + " " * track.room

    def finish(self, path: Path, written: set[int]) -> None:
        """Edit the finished file's header.

        `written` has the indexes of the streams that got a packet, and so a track.
        """
        if self.copies_elements or any(track.room for track in self._matroska_tracks):
            matroska.copy_into(path, self._matroska_tracks, self._copied, self._container.sizes_display_in_pixels)
        elif self.moves_header and written:
            video = self._reader.stream.index
            tracks = [
                quicktime.TrackCopy(
                    source.id,
                    self.source.language(source),
                    self._changes if source.index == video else Changes(keeps_layout=False),
                    source.type == "data",
                )
                for source, index in self._pairs
                if index in written
            ]
            source, keeps_cover = self._boxes or quicktime.Headers(), "covers" in self._container.keeps
            quicktime.copy_into(path, source, tracks, keeps_cover, self._reader.control.check)
