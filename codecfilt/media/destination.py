"""Where the output goes: a file, numbered pictures or a pipe. Files appear only when they are whole."""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from codecfilt import files
from codecfilt.errors import UsageError
from codecfilt.media import names
from codecfilt.media.opening import widen_pipe


@dataclass(frozen=True)
class Destination:
    #: For FFmpeg, and for `open`.
    url: str
    file: Path | int
    seekable: bool


def check_destination(target: str, source: str, overwrite: bool) -> None:
    if target == names.PIPE:
        if sys.stdout is None or sys.stdout.isatty():
            raise UsageError(
                "-: standard output is a terminal, and video is never written to one; pipe it, or name a file"
            )
        return
    inputs: list[files.PathLike] = ["/dev/stdin"] if source == names.PIPE else list(names.local_files(source))
    existing = names.local_files(target) if names.is_sequence(target) else []
    shared = set(map(os.path.realpath, inputs))
    for path in existing:
        files.check_target(path, overwrite, [path] if os.path.realpath(path) in shared else [])
    files.check_target(target, overwrite, inputs)


def size_on_disk(name: str) -> int | None:
    paths = names.local_files(name)
    return sum(path.stat().st_size for path in paths) if paths and all(path.is_file() for path in paths) else None


@contextlib.contextmanager
def open_destination(target: str, pictures: bool) -> Iterator[Destination]:
    try:
        if target == names.PIPE:
            widen_pipe(1)
            yield Destination("pipe:1", 1, seekable=False)
        elif pictures:
            yield from _picture_folder(target)
        else:
            with files.whole_file(target) as partial:
                yield Destination(names.file_url(partial), partial, seekable=not partial.exists())
    except BrokenPipeError:
        raise
    except OSError as error:
        raise files.write_error(target, error) from error


def _picture_folder(target: str) -> Iterator[Destination]:
    folder, numbered = files.partial_name(Path(target)), names.is_sequence(target)
    pattern = str(folder / f"%d{Path(target).suffix}")
    folder.mkdir()
    try:
        yield Destination(names.sequence_url(pattern), folder, seekable=True)
        for number, path in names.sequence_files(pattern).items():
            os.replace(path, names.numbered(target, number) if numbered else target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
