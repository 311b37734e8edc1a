"""A source's own header, where it is of a format that we read beside FFmpeg."""

import os
import struct
from typing import NamedTuple

from codecfilt.media.av_types import Stream
from codecfilt.media.input.demuxer import Demuxer
from codecfilt.media.metadata import matroska, quicktime
from codecfilt.media.metadata.trees import Damaged

# GoPro's index for rescuing the old file, and hints for streaming its packets.
_STALE_TRACKS = (b"fdsc", b"rtp ")


class SourceHeader(NamedTuple):
    boxes: quicktime.Headers | None = None
    elements: matroska.Header | None = None
    is_damaged: bool = False

    @classmethod
    def of(cls, source: Demuxer) -> "SourceHeader":
        demuxer = source.container.format.name if os.path.isfile(source.name) else ""
        try:
            if demuxer.startswith("mov"):
                return cls(boxes=quicktime.Headers.read(source.name, source.stream.id))
            return cls(elements=matroska.Header.read(source.name)) if demuxer.startswith("matroska") else cls()
        except (Damaged, struct.error, OverflowError):
            return cls(is_damaged=True)

    def language(self, stream: Stream) -> str | None:
        """Return a track's BCP 47 tag, if that says more than the three letters that FFmpeg carries."""
        tag = self.boxes.language(stream.id) if self.boxes else ""
        tag = matroska.language(self.elements.entry(stream.index)) if self.elements else tag
        return tag if len(tag) > 2 and tag not in (stream.language, "und") and tag.isascii() else None

    def is_needless(self, stream: Stream) -> bool:
        """Return whether a stream is a data track that is empty, or that serves the old file alone."""
        if not (stream.type == "data" and self.boxes):
            return False
        return not len(stream.index_entries) or self.boxes.codec_of(stream.id) in _STALE_TRACKS
