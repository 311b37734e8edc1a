"""--copy-rest: the files that a batch does not encode, copied so that its output folder is a complete tree."""

import filecmp
import shutil
from pathlib import Path

from codecfilt.core import files
from codecfilt.core.errors import CodecfiltError


def is_copy(source: Path, target: Path) -> bool:
    """Return whether `target` has the bytes of `source`. With its size and time, it is taken to."""
    return target.is_file() and source.is_file() and filecmp.cmp(source, target)


def copy(source: Path, target: Path, overwrite: bool) -> None:
    """Copy with the source's times, unless that was done before. A stop leaves no part of it under its name."""
    try:
        if is_copy(source, target):
            return
        if target.exists() and not overwrite:
            raise CodecfiltError(f"{target}: the file exists, and is no copy of {source}; pass -y to replace it")
        target.parent.mkdir(parents=True, exist_ok=True)
        with files.whole_file(target) as partial:
            shutil.copyfile(source, partial)
            files.copy_time(source, partial)
    except OSError as error:
        raise CodecfiltError(f"{source}: cannot be copied to {target}: {error.strerror}; check both") from error
