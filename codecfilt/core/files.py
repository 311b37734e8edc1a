"""Writing files atomically: under a temporary name, which is changed to the final one once they are complete."""

import contextlib
import errno
import os
import platform
import re
import secrets
import shutil
import tempfile
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from codecfilt.core import system
from codecfilt.core.errors import CodecfiltError

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".codecfilt-partial"
# A partial file's name says which machine and process write it, so that one which a killed run left can be known.
_MACHINE = f"{zlib.crc32(os.fsencode(platform.node())):08x}"
_PARTIAL_OF_THIS_MACHINE = re.compile(rf"\.{_MACHINE}-(\d{{1,9}})-")
#: The permissions of a new file, before the umask.
ORDINARY_MODE = 0o666


def shown(name: PathLike) -> str:
    """Return an output's name for a message."""
    return "standard output" if name == "-" else str(name)


def in_use_error(target: PathLike) -> CodecfiltError:
    return CodecfiltError(f"{target}: it is open in another program; close it there, and run this again", code="in_use")


def exists_error(target: PathLike) -> CodecfiltError:
    return CodecfiltError(f"{target}: the file exists; pass -y (overwrite=True) to replace it", code="exists")


def write_error(target: PathLike, error: OSError) -> Exception:
    """Return the error to raise for a failed write.

    A pipe that its reader closed gives BrokenPipeError, which is no failure.
    """
    if system.is_closed_pipe(error, os.fspath(target)):
        # FFmpeg's subclass of it would be mistaken for damaged input
        return BrokenPipeError(errno.EPIPE, "Broken pipe")
    if system.is_in_use(Path(target)):
        return in_use_error(target)
    return CodecfiltError(
        f"{shown(target)}: cannot write: {error.strerror}; check the free space, the name and its permissions",
        code="cannot_write",
    )


def folded(path: PathLike) -> str:
    """Return one form for all names that any file system takes for one: in case, accents, or a final dot or space."""
    parts = Path(unicodedata.normalize("NFC", os.fspath(path)).casefold()).parts
    return "/".join(part.rstrip(". ") for part in parts)


def are_one_name(first: PathLike, second: PathLike) -> bool:
    """Return whether two files that may not exist yet would be the same.

    Only their file system knows, so it is tried.
    """
    paths = [Path(os.path.realpath(each)) for each in (first, second)]
    if folded(paths[0]) != folded(paths[1]) or str(paths[0]) == str(paths[1]):
        return str(paths[0]) == str(paths[1])
    folders = [next(folder for folder in path.parents if folder.is_dir()) for path in paths]
    if not folders[0].samefile(folders[1]):
        return False
    try:
        with tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", folders[0]) as trial:
            ours, theirs = (Path(trial, *path.parts[len(folders[0].parts) :]) for path in paths)
            ours.mkdir(parents=True)
            return theirs.exists()
    except OSError:
        return True  # neither could be written there anyway


def claim(path: PathLike) -> bool:
    """Make an empty file, unless the name is taken. Of two programs that try this, only one succeeds."""
    try:
        Path(path).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def remove(path: Path) -> None:
    """Remove a file or a folder of ours, as far as that is possible."""
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def move_over(new: Path, target: PathLike, overwrite: bool = True) -> None:
    """Rename `new`. What it replaces hands down its permissions; a recording under way is never replaced."""
    final = os.path.realpath(target)
    if system.is_locked(final) or not (overwrite or claim(final)):
        raise FileExistsError(errno.EEXIST, "another program has made a file of that name meanwhile")
    if overwrite:  # without `overwrite`, the file there is the empty one that we made to claim the name
        with contextlib.suppress(FileNotFoundError):
            system.take_over_access(new, os.stat(final))
    try:
        system.replace(new, final)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with atomic_file(final, mode=0o600) as partial:  # the name is a link to another disk, so a rename cannot work
            shutil.copy2(new, partial)


def copy_time(source: PathLike, target: PathLike) -> None:
    status = os.stat(source)
    os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))


def mode_as_private_as(source: PathLike) -> int:
    """Return the permissions for a new file that is made of `source`: others get none that they lack there."""
    return 0o600 | os.stat(source).st_mode & ORDINARY_MODE if os.path.isfile(source) else ORDINARY_MODE


def version_of(path: PathLike) -> tuple[int, int, int] | None:
    """Return a value that changes when the file is written to or replaced. None if it is no regular file."""
    if not os.path.isfile(path):
        return None
    status = os.stat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns


def changed_error(source: PathLike) -> CodecfiltError:
    message = f"{source}: it changed while it was being read; wait until nothing writes to it, and run this again"
    return CodecfiltError(message, code="source_changed")


def partial_name(target: Path) -> Path:
    return target.with_name(f".{_MACHINE}-{os.getpid()}-{secrets.token_hex(4)}{PARTIAL_SUFFIX}")


def remove_abandoned(folder: Path, of_any_machine: bool = False) -> None:
    """Remove the partial files that killed runs left in `folder`.

    Only a caller who knows that no other machine writes there may ask for those `of_any_machine`.
    """
    with contextlib.suppress(OSError):
        for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
            import psutil  # only now, since few runs find such a file

            writer = _PARTIAL_OF_THIS_MACHINE.match(path.name)
            is_abandoned = not psutil.pid_exists(int(writer[1])) if writer else of_any_machine
            if is_abandoned and path.is_file():  # a folder may hold a recording's only pictures
                remove(path)


@contextlib.contextmanager
def atomic_file(
    target: PathLike, precious: bool = False, overwrite: bool = True, mode: int = ORDINARY_MODE
) -> Iterator[Path]:
    """Yield a path to write to, which is renamed to `target` if the block ends without an error.

    Devices and named pipes are written directly. A `precious` file took long to make, so it is kept under another name
    if the rename fails.
    """
    if os.path.exists(target) and not os.path.isfile(target):
        yield Path(target)
        return
    final = Path(os.path.realpath(target))
    partial, keep = partial_name(final), False
    try:
        partial.touch(0o600 if final.exists() else mode)  # what it replaces may be private
        yield partial
        flush_to_disk(partial)
        try:
            move_over(partial, final, overwrite)
        except OSError as error:
            keep = precious
            if precious:
                raise kept_aside(partial, target, error) from error
            raise
    finally:
        with contextlib.suppress(OSError):
            if not keep:
                partial.unlink()


def flush_to_disk(path: Path) -> None:
    """Call this before a rename, or a power cut could leave the new name on unwritten data."""
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def kept_aside(finished: Path, target: PathLike, error: OSError) -> CodecfiltError:
    """Give a finished file that could not become `target` a visible name, and return an error that says where it is."""
    why = "it is open in another program" if system.is_in_use(Path(target)) else f"cannot write: {error.strerror}"
    aside = finished.with_name(f"finished-{secrets.token_hex(4)}{Path(target).suffix * finished.is_file()}")
    with contextlib.suppress(OSError):
        finished = finished.rename(aside)
    return CodecfiltError(f"{target}: {why}; the result is whole, and is kept as {finished}", code="cannot_write")


def write_atomically(target: PathLike, content: str | bytes) -> None:
    try:
        with atomic_file(target) as partial:
            partial.write_bytes(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
    except OSError as error:
        raise write_error(target, error) from error
