"""Where the output goes: a file, numbered pictures or a pipe. Files get their names only when complete."""

import contextlib
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from codecfilt.core import files, scratch
from codecfilt.core.system import widen_pipe
from codecfilt.media import names


@dataclass(frozen=True)
class Destination:
    #: The name to give FFmpeg. `file` is the path or the descriptor for Python's `open`; a URL has none.
    url: str
    file: Path | int
    seekable: bool
    #: True if it has its final name while it is written, so that it outlasts a kill.
    in_place: bool = False


def size_on_disk(name: str) -> int | None:
    paths = names.local_files(name)
    return sum(path.stat().st_size for path in paths) if paths and all(path.is_file() for path in paths) else None


@contextlib.contextmanager
def open_destination(
    target: str, pictures: bool, name: str, overwrite: bool = True, mode: int = files.ORDINARY_MODE
) -> Iterator[Destination]:
    """Yield where to write `target`. `name` is what messages call it, and a new file gets the permissions `mode`."""
    try:
        if target == names.PIPE:
            widen_pipe(1)
            yield Destination("pipe:1", 1, seekable=False)
        elif names.is_url(target):
            yield Destination(target, -1, seekable=False)
        elif pictures:
            yield from _picture_folder(target, overwrite)
        else:
            files.remove_abandoned(Path(target).parent)
            with files.atomic_file(target, precious=True, overwrite=overwrite, mode=mode) as partial:
                yield Destination(names.file_url(partial), partial, seekable=partial.is_file())
    except OSError as error:
        raise files.write_error(name, error) from error


@contextlib.contextmanager
def spooled(pipe: Destination) -> Iterator[Destination]:
    """Yield a file that goes into `pipe` if the block ends well: what was sent cannot be taken back."""
    with scratch.folder() as folder:
        path = Path(folder, "output")
        yield Destination(names.file_url(path), path, seekable=False)
        with path.open("rb") as written, open(pipe.file, "wb", closefd=not isinstance(pipe.file, int)) as sent:
            shutil.copyfileobj(written, sent)


def picture_pattern(folder: Path, target: str) -> str:
    """Return what the pictures for `target` are called while they wait in `folder`."""
    return str(folder / f"%d{Path(target).suffix}")


def name_pictures(folder: Path, target: str, overwrite: bool) -> None:
    """Move the pictures that wait in `folder` to their final names, and remove it."""
    numbered = names.is_sequence(target)
    for number, path in names.sequence_files(picture_pattern(folder, target)).items():
        files.move_over(path, names.numbered(target, number) if numbered else target, overwrite)
    files.remove(folder)


def _picture_folder(target: str, overwrite: bool) -> Iterator[Destination]:
    folder = files.partial_name(Path(target))
    folder.mkdir(0o700)
    try:
        yield Destination(names.sequence_url(picture_pattern(folder, target)), folder, seekable=True)
    except BaseException:
        files.remove(folder)
        raise
    try:
        name_pictures(folder, target, overwrite)
    except OSError as error:
        raise files.kept_aside(folder, target, error) from error
