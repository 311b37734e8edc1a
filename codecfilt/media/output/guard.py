"""The one check that a command passes before it does any work: nothing that it writes is anything else that it uses."""

import contextlib
import os
import stat
import sys
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

from codecfilt.core import files, system
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.media import names


def check_paths(reads: Iterable[Any], writes: Iterable[Any], overwrite: bool, own: Iterable[Any] = ()) -> None:
    """Refuse what would fail, or would destroy something that the user has not given up.

    Names may be pipes, URLs, picture sequences or playlists; what is no name (None, a profile) is passed over.
    `own` are written too, but the caller makes their folders and decides whether they may be replaced.
    """
    inputs = {identity for name in _names(reads) for identity in _read_identities(name)}
    plain, outputs = [name for name in _names(writes) if not names.is_url(name)], _names(own)
    outputs = plain + outputs
    taken: dict[Hashable, list[str]] = {}
    for name in outputs:
        for path in _written_paths(name):
            identity = _identity(path)
            if identity in inputs:
                raise CodecfiltError(
                    f"{files.shown(path)}: this is also the input, which is never overwritten; choose another name"
                )
            for other in taken.get(identity, ()):
                if not isinstance(identity, str) or files.are_one_name(other, path):
                    raise UsageError(f"two outputs have the same name: {other} and {path}; give each its own")
            if identity is not None:
                taken.setdefault(identity, []).append(path)
    _check_nesting(outputs)
    for name in plain:
        for path in _written_paths(name) if name != names.PIPE else ():
            _check_place(path, overwrite)


def check_video_pipe(target: str) -> None:
    if target == names.PIPE and (sys.stdout is None or system.is_terminal(sys.stdout)):
        raise UsageError("-: standard output is a terminal, and video is never written to one; pipe it, or name a file")


def _names(given: Iterable[Any]) -> list[str]:
    return [names.as_path(os.fspath(name)) for name in given if name and isinstance(name, str | os.PathLike)]  # type: ignore[arg-type]


def _read_identities(name: str) -> Iterator[Hashable]:
    paths = [inner for path in names.local_files(name) for inner in (path, *names.listed_files(path))]
    for path in [0] if name == names.PIPE else paths:
        with contextlib.suppress(OSError, ValueError):
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode) or stat.S_ISBLK(status.st_mode):  # a socket may be read and written
                yield status.st_dev, status.st_ino


def _written_paths(name: str) -> list[str]:
    """Return the paths that are written: of a sequence, those that exist."""
    return [name, *map(str, names.local_files(name))] if names.is_sequence(name) else [name]


def _identity(path: str) -> Hashable:
    """Return one value for all names of one file, or None for a device that takes anything.

    Of a file that does not exist yet it is a text, which names of other files may share.
    """
    try:
        status = os.stat(1 if path == names.PIPE else path)
    except (OSError, ValueError):
        return files.folded(os.path.realpath(path.replace("\0", "")))
    if path != names.PIPE and stat.S_ISCHR(status.st_mode):
        return None
    return status.st_dev, status.st_ino


def _check_nesting(outputs: list[str]) -> None:
    """Refuse an output that is a picture of another one's sequence, or lies where another needs a folder."""
    real = {name: Path(os.path.realpath(name)) for name in outputs if name != names.PIPE}
    by_folded = {files.folded(path): name for name, path in real.items()}
    sequences = [name for name in outputs if names.is_sequence(name)]
    for name, path in real.items():
        alike = ((by_folded.get(files.folded(folder)), folder) for folder in path.parents)
        others = [other for other, folder in alike if other and files.are_one_name(other, folder)]
        others += [pattern for pattern in sequences if names.could_number(pattern, name)]
        if others:
            raise UsageError(f"the output {name} would be written over or inside {others[0]}; give each its own name")


def _check_place(target: str, overwrite: bool) -> None:
    path = Path(target)
    try:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
            path.stat()  # it fails for a name that the file system does not allow
        if path.is_dir():
            raise CodecfiltError(f"{target}: this is a folder; give a file name")
        if not path.parent.is_dir():
            raise CodecfiltError(
                f"{target}: the folder {path.parent} does not exist; create it first", code="cannot_write"
            )
        if path.is_file() and not overwrite:
            raise files.exists_error(target)
        if path.is_file() and (system.is_in_use(path) or system.is_locked(path)):
            raise files.in_use_error(target)
    except OSError as error:
        raise files.write_error(target, error) from error
