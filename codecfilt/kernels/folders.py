"""Where compiled kernels are kept. They are machine code, so whoever can write there can run anything as us."""

import contextlib
import functools
import logging
import os
import sys
from pathlib import Path

import platformdirs

from codecfilt.core import system

PACKAGE = Path(__file__).parent.parent


def is_trusted(status: os.stat_result) -> bool:
    """Return whether only we, root or whoever installed the package can have written a file or folder."""
    return system.is_private(status, PACKAGE)


@functools.cache
def cache_folders() -> tuple[Path, ...]:
    """Return the folders to read.

    The first that takes a file is written to. The package's may hold installed kernels.
    """
    if asked := os.environ.get("NUMBA_CACHE_DIR"):
        folder = Path(asked, "codecfilt").absolute()
        if _is_usable(folder):
            return (folder,) if system.can_write(folder) else (folder, *_usual_folders())
        if folder.is_dir():
            logging.getLogger("codecfilt").warning(
                f"{folder}: others can write to it, so no kernel is kept there; run chmod go-w on it, or name "
                "another NUMBA_CACHE_DIR"
            )
    return _usual_folders()


def _usual_folders() -> tuple[Path, ...]:
    """Return the default cache folders.

    A frozen program may be unpacked anew for each run, so it keeps nothing beside itself.
    """
    personal = platformdirs.user_cache_path("codecfilt", appauthor=False, opinion=False)
    own = (
        [] if getattr(sys, "frozen", False) else [folder for folder in [PACKAGE / "__pycache__"] if _is_usable(folder)]
    )
    if own and system.can_write(own[0]):
        return tuple(own)
    return (*filter(_is_usable, [personal]), *own)


def _is_usable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(0o755, parents=True, exist_ok=True)
        return is_trusted(folder.stat())
    return False
