"""Where the output goes: a file, numbered pictures or a pipe. Files appear only when whole, but for live recordings."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from codecfilt.core import files
from codecfilt.core.system import widen_pipe
from codecfilt.media import names


@dataclass(frozen=True)
class Destination:
    #: For FFmpeg, and for `open`.
    url: str
    file: Path | int
    seekable: bool
    #: True if it has its final name while it is written, so that it outlasts a kill.
    in_place: bool = False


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
            with files.whole_file(target, precious=True) as partial:
                yield Destination(names.file_url(partial), partial, seekable=partial.is_file())
    except OSError as error:
        raise files.write_error(name, error) from error


@contextlib.contextmanager
def in_place(target: str) -> Iterator[Destination]:
    """For what is recorded live. Nothing is made or replaced until the muxer writes its header."""
    existed = os.path.lexists(target)
    try:
        yield Destination(names.file_url(target), Path(target), seekable=True, in_place=True)
    except BaseException as error:
        if not existed:
            Path(target).unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise files.write_error(target, error) from error
        raise


@contextlib.contextmanager
def spooled(pipe: Destination) -> Iterator[Destination]:
    """A file that goes into `pipe` if the block ends well: what has been sent cannot be measured, or taken back."""
    with tempfile.TemporaryDirectory(prefix="codecfilt-") as folder:
        path = Path(folder, "output")
        yield Destination(names.file_url(path), path, seekable=False)
        with path.open("rb") as written, open(pipe.file, "wb", closefd=not isinstance(pipe.file, int)) as sent:
            shutil.copyfileobj(written, sent)


def _picture_folder(target: str) -> Iterator[Destination]:
    folder, numbered = files.partial_name(Path(target)), names.is_sequence(target)
    pattern = str(folder / f"%d{Path(target).suffix}")
    folder.mkdir(0o700)
    try:
        yield Destination(names.sequence_url(pattern), folder, seekable=True)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    for number, path in names.sequence_files(pattern).items():
        final = names.numbered(target, number) if numbered else target
        try:
            files.move_over(path, final)
        except OSError as error:
            raise files.kept_aside(folder, final, error) from error
    shutil.rmtree(folder, ignore_errors=True)
