"""A function that is to be compiled, and the names that its machine code goes by."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from codecfilt.kernels import machine_code
from codecfilt.kernels.folders import cache_folders
from codecfilt.kernels.store import KernelStore, source_hash


class KernelSource:
    def __init__(self, function: Callable[..., Any], inlined: bool = False, allocates: bool = False) -> None:
        self.function, self.inlined, self.allocates = function, inlined, allocates
        self.__doc__ = function.__doc__

    def store(self) -> KernelStore:
        module = self.function.__module__
        path = Path(self.function.__globals__.get("__file__") or self.function.__code__.co_filename)
        return KernelStore(cache_folders(), f"{module}.{self.function.__name__}", source_hash(path))

    def symbol(self, kinds: tuple[Any, ...]) -> str:
        return self.store().symbol((kinds, machine_code.host()))
