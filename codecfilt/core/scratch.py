"""Temporary folders, and the error for one that is full."""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from codecfilt.core.errors import CodecfiltError

#: The errors for a full disk, a used-up quota and a limit on the size of files.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Bytes written to test for room. It exceeds a file system's block, so it cannot fit into the slack of the last one.
_PROBE_BYTES = 1 << 16


class ScratchError(CodecfiltError):
    """The temporary folder cannot take what the job must keep there."""

    code = "cannot_write"

    @classmethod
    def of(cls, error: OSError) -> "ScratchError":
        where = tempfile.tempdir or "the temporary folder"
        return cls(f"{where}: cannot write: {error.strerror}; free some space there, or set TMPDIR to another folder")


def check_room(folder: Path) -> None:
    """Raise unless the largest file in `folder` could still grow.

    Encoders ignore errors in writing their statistics.
    """
    try:
        files = (path for path in folder.rglob("*") if path.is_file())
        with max(files, key=os.path.getsize, default=folder / "probe").open("ab", buffering=0) as file:
            size = file.seek(0, os.SEEK_END)
            try:
                while file.tell() < size + _PROBE_BYTES:
                    file.write(bytes(_PROBE_BYTES))
            finally:
                file.truncate(size)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise ScratchError.of(error) from error


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    """Yield a temporary folder. A failure while it is full is put down to that."""
    try:
        made = tempfile.TemporaryDirectory(prefix="codecfilt-", ignore_cleanup_errors=True)
    except OSError as error:
        raise ScratchError.of(error) from error
    with made as name:
        try:
            yield Path(name)
        except (CodecfiltError, OSError):
            check_room(Path(name))
            raise
