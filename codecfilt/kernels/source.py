"""A function that is to be compiled, and the names that its machine code goes by."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from codecfilt.kernels import machine_code, snapshot
from codecfilt.kernels.folders import cache_folders
from codecfilt.kernels.store import KernelStore, source_hash


class KernelSource:
    def __init__(self, function: Callable[..., Any], inlined: bool = False, allocates: bool = False) -> None:
        self.function, self.inlined, self.allocates = function, inlined, allocates
        self.__doc__ = function.__doc__
        self._path = Path(function.__globals__.get("__file__") or function.__code__.co_filename)
        snapshot.note(self._path)

    def store(self) -> KernelStore:
        """Return the kernel's place in the cache. One whose source has changed since its import has none."""
        name, source = f"{self.function.__module__}.{self.function.__name__}", source_hash(self._path)
        return KernelStore(cache_folders(), name, source) if source else KernelStore((), name, f"pid{os.getpid()}")

    def symbol(self, kinds: tuple[Any, ...]) -> str:
        return self.store().symbol((kinds, machine_code.host()))
