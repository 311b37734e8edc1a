"""--copy-rest: the files that a batch does not encode, copied so that its output folder is a complete tree."""

import filecmp
from pathlib import Path

from codecfilt.core import files
from codecfilt.core.control import Control
from codecfilt.core.errors import CodecfiltError

_PIECE_BYTES = 4 << 20  # a slow network copies this within a second, so that a stop is seen soon


def is_copy(source: Path, target: Path) -> bool:
    """Return whether `target` has the bytes of `source`. With its size and time, it is taken to."""
    return target.is_file() and source.is_file() and filecmp.cmp(source, target)


def copy(source: Path, target: Path, overwrite: bool, control: Control) -> None:
    """Copy with the source's times, unless that was done before. A stop leaves no part of it under its name."""
    try:
        if is_copy(source, target):
            return
        if target.exists() and not overwrite:
            raise CodecfiltError(
                f"{target}: the file exists, and is no copy of {source}; pass -y to replace it", code="exists"
            )
        target.parent.mkdir(parents=True, exist_ok=True)
        with files.whole_file(target) as partial:
            with source.open("rb") as original, partial.open("wb") as written:
                while piece := original.read(_PIECE_BYTES):
                    control.check()
                    written.write(piece)
            files.copy_time(source, partial)
    except OSError as error:
        raise CodecfiltError(
            f"{source}: cannot be copied to {target}: {error.strerror}; check both", code="cannot_write"
        ) from error
