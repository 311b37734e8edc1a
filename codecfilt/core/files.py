"""Files that appear whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path

from codecfilt.core.errors import CodecfiltError

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".codecfilt-partial"


def shown(name: PathLike) -> str:
    """An output, for a message."""
    return "standard output" if name == "-" else str(name)


def write_error(target: PathLike, error: OSError) -> CodecfiltError:
    return CodecfiltError(
        f"{shown(target)}: cannot write: {error.strerror}; check the free space, the name and its permissions"
    )


def move_over(new: Path, target: PathLike) -> None:
    """Rename `new`. What it replaces hands down its permissions, and as far as we may, its owner."""
    final = os.path.realpath(target)
    with contextlib.suppress(FileNotFoundError):
        old = os.stat(final)
        for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():  # others than root can still keep the group
            with contextlib.suppress(OSError):
                os.chown(new, owner, old.st_gid)
        with contextlib.suppress(PermissionError):  # some file systems have no permissions to set
            os.chmod(new, stat.S_IMODE(old.st_mode))
    try:
        os.replace(new, final)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with whole_file(final) as partial:  # a link led to another disk
            shutil.copyfile(new, partial)


def copy_time(source: PathLike, target: PathLike) -> None:
    status = os.stat(source)
    os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))


def partial_name(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(6)}{PARTIAL_SUFFIX}")


@contextlib.contextmanager
def whole_file(target: PathLike) -> Iterator[Path]:
    """A path to write to, which becomes `target` if the block ends well. Devices and named pipes are written as is."""
    if os.path.exists(target) and not os.path.isfile(target):
        yield Path(target)
        return
    final = Path(os.path.realpath(target))
    partial = partial_name(final)
    try:
        partial.touch(0o600 if final.exists() else 0o666)  # what it replaces may be private
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())  # else a power cut could leave the new name on unwritten data
        move_over(partial, final)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_whole(target: PathLike, content: str | bytes) -> None:
    try:
        with whole_file(target) as partial:
            partial.write_bytes(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
    except OSError as error:
        raise write_error(target, error) from error
