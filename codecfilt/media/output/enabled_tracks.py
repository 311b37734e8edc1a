"""Which tracks of an MP4 or QuickTime file are enabled. Players play all of those at once."""

import contextlib
import io
from collections.abc import Sequence
from typing import BinaryIO

from av.stream import Disposition

from codecfilt.media.av_types import Stream
from codecfilt.media.input.opening import is_cover
from codecfilt.media.metadata import boxes, quicktime
from codecfilt.media.metadata.trees import Damaged


def enabled_among(streams: Sequence[Stream]) -> dict[int, bool]:
    """Return, by index, whether each audio and subtitle stream is on: one of the audio, and at most one of the others.

    Matroska may flag several as default, and leaves the choice to the player. Subtitles come on only if they are
    flagged as default, or else as forced.
    """
    chosen: dict[int, bool] = {}
    for kind, flags in ("audio", [Disposition.default]), ("subtitle", [Disposition.default, Disposition.forced]):
        own = [stream for stream in streams if stream.type == kind and not is_cover(stream)]
        ranked = [stream for flag in flags for stream in own if stream.disposition & flag] + own * (kind == "audio")
        chosen |= {stream.index: stream is next(iter(ranked), None) for stream in own}
    return chosen


class WithSubtitlesOff:
    """A file for PyAV that passes a fragmented MP4 on to `file`, with its subtitle tracks disabled.

    A pipe's header cannot be changed once it is sent, so it is held until it is complete.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._held: io.BytesIO | None = io.BytesIO()

    def write(self, data: bytes) -> int:
        if self._held is None:
            self._file.write(data)
        else:
            size = self._held.seek(0, io.SEEK_END) + self._held.write(data)
            with contextlib.suppress(Damaged):
                if any(moov.end <= size for moov in boxes.children(self._held, None, b"moov")):
                    quicktime.disable_subtitles(self._held)
                    self._file.write(self._held.getvalue())
                    self._held = None
        self._file.flush()
        return len(data)
