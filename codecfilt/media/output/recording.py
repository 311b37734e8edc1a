"""The output file of live input, which cannot be read again. Neither it nor the file that it replaces may be lost."""

import contextlib
import os
import secrets
from pathlib import Path
from types import TracebackType

import av

from codecfilt.core import files, system
from codecfilt.core.notices import Notices
from codecfilt.media import log, names
from codecfilt.media.input.opening import TOLERANT_TAGS
from codecfilt.media.output.containers import Container
from codecfilt.media.output.destination import Destination, name_pictures, picture_pattern

# An MP4 without an index that is larger than this holds frames, which tools can often rescue.
_MOST_HEADER_BYTES = 4096


class Recording:
    """A context that yields where to write a recording, and gives the result its name afterwards.

    A format that plays unfinished is written under its final name, so that it outlasts a kill. If a file has that name
    already, the recording gets another beside it, and replaces that file only once it has ended well.
    """

    def __init__(self, target: str, container: Container, overwrite: bool, notices: Notices) -> None:
        self._target, self._container, self._overwrite, self._notices = target, container, overwrite, notices
        self._final = Path(os.path.realpath(target))
        self._is_sequence = container.is_pictures
        self._lock = contextlib.ExitStack()
        self._path = self._final
        #: What the result is called in the end.
        self.name = target
        #: True if an error in the input ended it. It is then finished, and replaces nothing.
        self.cut_short = False

    def __enter__(self) -> Destination:
        in_place = not self._is_sequence
        try:
            if not (in_place and files.claim(self._final)):
                if self._final.exists() and not self._overwrite:
                    raise files.exists_error(self._target)
                self._path = self._beside("recording") if in_place else files.partial_name(self._final)
                if self._is_sequence:
                    self._path.mkdir(0o700)
                    return Destination(names.sequence_url(self._pictures), self._path, seekable=True)
                self._path.touch(0o600 if self._final.exists() else 0o666, exist_ok=False)
            self._lock.enter_context(system.locked(self._path))
        except OSError as error:
            raise files.write_error(self._target, error) from error
        return Destination(names.file_url(self._path), self._path, seekable=True, in_place=in_place)

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._lock.close()
        if error is None and not self.cut_short:
            try:
                self._take_name(self._overwrite)
            except OSError as refusal:
                raise files.kept_aside(self._path, self._target, refusal) from refusal
        elif error is None:
            self._keep()
        else:
            self._salvage()
        if isinstance(error, OSError):
            raise files.write_error(self._target, error) from error

    @property
    def _pictures(self) -> str:
        return picture_pattern(self._path, self._target)

    def _beside(self, label: str) -> Path:
        suffix = "" if self._is_sequence else self._final.suffix
        return self._final.with_name(f"{label}-{secrets.token_hex(4)}{suffix}")

    def _take_name(self, overwrite: bool) -> None:
        if self._is_sequence:
            name_pictures(self._path, self._target, overwrite)
        elif self._path != self._final:
            files.move_over(self._path, self._final, overwrite)

    def _keep(self) -> None:
        """Give a recording that did not end well its final name if that is free, and else one that can be seen."""
        try:
            self._take_name(overwrite=False)
        except OSError:
            self._set_aside("recording")

    def _set_aside(self, label: str) -> None:
        with contextlib.suppress(OSError):
            self._path = self._path.rename(self._beside(label))
        self.name = str(self._path)

    def _salvage(self) -> None:
        if self._opens():
            self._keep()
            where = "" if self.name == self._target else f" as {self.name}"
            self._notices.changed("input_ended", f"{self._target}: what had been encoded so far is kept{where}")
        elif self._container.is_quicktime and self._path.stat().st_size > _MOST_HEADER_BYTES:
            self._set_aside("unfinished")
            self._notices.changed(
                "input_ended",
                f"{self._target}: the recording has no index, and does not open; a repair tool may rescue {self.name}",
            )
        else:
            files.remove(self._path)

    def _opens(self) -> bool:
        """Return whether a frame of the recording can be read back."""
        url = str(next(iter(names.sequence_files(self._pictures).values()), "")) if self._is_sequence else self._path
        if not self._container.describes_itself:
            return self._path.stat().st_size > 0
        with (
            contextlib.suppress(av.FFmpegError, OSError, IndexError, MemoryError),
            log.captured(),
            av.open(names.file_url(url), "r", **TOLERANT_TAGS) as written,
        ):
            return next(written.decode(video=0), None) is not None
        return False
