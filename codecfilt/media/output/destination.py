"""Where the output goes: a file, numbered pictures or a pipe. Files appear only when they are whole."""

import contextlib
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from codecfilt.core import files
from codecfilt.media import names
from codecfilt.media.input.opening import widen_pipe


@dataclass(frozen=True)
class Destination:
    #: For FFmpeg, and for `open`.
    url: str
    file: Path | int
    seekable: bool


def size_on_disk(name: str) -> int | None:
    paths = names.local_files(name)
    return sum(path.stat().st_size for path in paths) if paths and all(path.is_file() for path in paths) else None


@contextlib.contextmanager
def open_destination(target: str, pictures: bool, name: str) -> Iterator[Destination]:
    """`name` is what the user calls it."""
    try:
        if target == names.PIPE:
            widen_pipe(1)
            yield Destination("pipe:1", 1, seekable=False)
        elif pictures:
            yield from _picture_folder(target)
        else:
            with files.whole_file(target) as partial:
                yield Destination(names.file_url(partial), partial, seekable=partial.is_file())
    except BrokenPipeError:
        raise
    except OSError as error:
        raise files.write_error(name, error) from error


def _picture_folder(target: str) -> Iterator[Destination]:
    folder, numbered = files.partial_name(Path(target)), names.is_sequence(target)
    pattern = str(folder / f"%d{Path(target).suffix}")
    folder.mkdir(0o700)
    try:
        yield Destination(names.sequence_url(pattern), folder, seekable=True)
        for number, path in names.sequence_files(pattern).items():
            files.move_over(path, names.numbered(target, number) if numbered else target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
