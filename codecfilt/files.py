"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

from codecfilt.errors import CodecfiltError

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".codecfilt-partial"


def check_target(target: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse to write where that would fail, or would destroy something that the user has not given up."""
    path = Path(target)
    try:
        if path.is_dir():
            raise CodecfiltError(f"{target}: this is a folder; give a file name")
        if not path.parent.is_dir():
            raise CodecfiltError(f"{target}: the folder {path.parent} does not exist; create it first")
        if not path.is_file():
            return
    except OSError as error:
        raise write_error(target, error) from error
    if any(os.path.exists(source) and path.samefile(source) for source in inputs):
        raise CodecfiltError(f"{target}: this is also the input, which is never overwritten; choose another name")
    if not overwrite:
        raise CodecfiltError(f"{target}: the file exists; pass -y (overwrite=True) to replace it")


def write_error(target: PathLike, error: OSError) -> CodecfiltError:
    return CodecfiltError(
        f"{target}: cannot write: {error.strerror}; check the free space, the name and its permissions"
    )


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
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())  # else a power cut could leave the new name on unwritten data
        os.replace(partial, final)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_whole(target: PathLike, content: str | bytes) -> None:
    try:
        with whole_file(target) as partial:
            partial.write_bytes(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
    except OSError as error:
        raise write_error(target, error) from error
