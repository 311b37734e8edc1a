"""Evenly spread samples of a file."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.input.demuxer import Demuxer
from codecfilt.media.input.index import index_frames
from codecfilt.media.input.programme import Programme
from codecfilt.media.input.reader import Reader
from codecfilt.media.video import Video
from codecfilt.pipeline.edges import prepared

Span = tuple[int, int]  # the first frame, and the count


class Excerpts:
    """Of the frames within --start and --duration."""

    def __init__(self, name: str, settings: Settings, programme: Programme) -> None:
        self._name, self._settings, self._programme = name, settings, programme
        self._index = index_frames(name, settings)
        #: Frames in all, and the seconds that they last.
        self.count, self.seconds = self._measure()

    def spread(self, count: int, length: int) -> list[Span]:
        """One in the middle of each equal part; or the whole, if they would hold most of it."""
        if 4 * self.count <= 5 * count * length:
            return [(0, self.count)]
        return [(int((n + 0.5) * self.count / count) - length // 2, length) for n in range(count)]

    def read(self, spans: Sequence[Span], settings: Settings) -> Iterator[Video]:
        """As they reach the filter with these `settings`. Each must be read before the next is asked for."""
        with self._reader() as reader:
            whole, position = reader.video(), 0
            for first, length in spans:
                if self._index is not None and first:
                    with self._reader() as other:
                        video = other.video(int(self._index.pts[first]), reader.coded)
                        yield prepared(Video(video.info, itertools.islice(video.frames, length)), settings)
                    continue
                deque(itertools.islice(whole.frames, first - position), maxlen=0)  # no way there but through
                frames, position = (
                    itertools.islice(whole.frames, length if length < self.count else None),
                    first + length,
                )
                if (head := next(frames, None)) is not None:
                    yield prepared(Video(whole.info, itertools.chain([head], frames)), settings)
                    deque(frames, maxlen=0)

    def _reader(self) -> Reader:
        vectors = self._settings.motion in ("auto", "codec")
        return Reader(self._name, self._settings, Notices(silent=True), vectors, self._programme)

    def _measure(self) -> tuple[int, float]:
        with Demuxer(self._name, self._settings, Notices(silent=True)) as source:
            if self._index is not None:
                times, count = self._index.pts, float(len(self._index.pts))
            else:
                inside = [(p.pts, source.is_field(p)) for p in source.packets() if source.shows(p)]
                times, count = [pts for pts, _ in inside if pts is not None], sum(1 - field / 2 for _, field in inside)  # type: ignore[assignment]
            timed = len(times) > 1 and max(times) > min(times)
            seconds = (max(times) - min(times)) * float(source.time_base) if timed else (count - 1) / source.rate
            return max(int(count), 1), float(max(seconds, 0) + 1 / source.rate)
