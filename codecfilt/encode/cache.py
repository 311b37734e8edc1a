"""Frames kept in a temporary file, so that a job that needs them again need not make them again."""

import contextlib
import pickle
import shutil
import tempfile
import threading
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import IO, NamedTuple, TypeVar

from codecfilt.core.frame import Frame
from codecfilt.media.video import Video, VideoInfo

AnyVideo = TypeVar("AnyVideo", bound=Video)

# The cache's largest size: twenty seconds of 1080p. Caching more would wear a disk to save little, since encoding takes
# most of the time.
MOST_BYTES = 2_000_000_000
_LEAST_FREE = 500_000_000  # Bytes that are always left free in the temporary folder.
# Further bytes that are left free for each byte cached, since other jobs may be filling the folder too.
_FREE_FOR_EACH_BYTE = 3


class _Place(NamedTuple):
    """Holds the place of one frame in the file."""

    start: int
    size: int
    #: Whether its noise profile is the very object of the frame before. The filter skips work in that case, so reading
    #: restores it.
    same_noise: bool


class FrameCache:
    """Holds videos up to `MOST_BYTES` in all. One that does not fit is not found, and must be made anew."""

    def __init__(self) -> None:
        self._most_bytes = MOST_BYTES
        self._videos: dict[Hashable, tuple[Video, list[_Place]]] = {}
        self._file: IO[bytes] | None = None
        self._bytes = 0
        self._lock = threading.Lock()  # one video may be read while another is written

    def __enter__(self) -> "FrameCache":
        return self

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._videos.clear()
            self._most_bytes = 0
            if self._file:
                self._file.close()

    def get(self, key: Hashable) -> Video | None:
        if key not in self._videos:
            return None
        video, places = self._videos[key]
        return replace(video, frames=self._read(places))

    def keeping(self, key: Hashable, video: AnyVideo, count: int) -> AnyVideo:
        """Return `video`, of about `count` frames, and cache them as they pass. `get` finds it once all have passed."""
        if key in self._videos or not self._has_room(count * _frame_bytes(video.info)):
            return video
        return replace(video, frames=self._written(key, replace(video, frames=iter(())), video.frames))

    def _written(self, key: Hashable, empty: Video, frames: Iterator[Frame]) -> Iterator[Frame]:
        places: list[_Place] = []
        noise = None
        for frame in frames:
            stored = self._append(frame)
            yield frame
            if stored is None:
                yield from frames
                return
            places.append(_Place(*stored, frame.noise is noise))
            noise = frame.noise
        self._videos[key] = empty, places

    def _has_room(self, more: int) -> bool:
        held = self._bytes + more
        try:
            free = shutil.disk_usage(tempfile.gettempdir()).free - more
        except OSError:
            return False
        return held < self._most_bytes and free > _LEAST_FREE + _FREE_FOR_EACH_BYTE * held

    def _append(self, frame: Frame) -> tuple[int, int] | None:
        """Return where the frame starts in the file and its size, or None if there is no room."""
        with self._lock, contextlib.suppress(OSError):
            if self._has_room(sum(plane.nbytes for plane in frame.planes)):
                # Without a buffer, since a write that failed would stay in it and fail every later read too.
                self._file = self._file or tempfile.TemporaryFile(buffering=0, prefix="codecfilt-")  # noqa: SIM115
                start, data = self._file.seek(self._bytes), pickle.dumps(frame, pickle.HIGHEST_PROTOCOL)
                if self._file.write(data) == len(data):
                    self._bytes += len(data)
                    return start, len(data)
        return None

    def _read(self, places: list[_Place]) -> Iterator[Frame]:
        noise = None
        for start, size, same_noise in places:
            with self._lock:
                assert self._file
                self._file.seek(start)
                data = self._file.read(size)
            frame: Frame = pickle.loads(data)  # safe: the file has no name, so no other process can have written it
            noise = noise if same_noise else frame.noise
            yield replace(frame, noise=noise)


def _frame_bytes(info: VideoInfo) -> int:
    form = info.pixels
    planes = 1 + form.alpha + (0 if form.family == "gray" else 2 / 2 ** sum(form.subsampling))
    return round(info.width * info.height * planes * (1 if form.depth == 8 else 2))
