"""How kernels are declared and called.

Importing numba takes longer than filtering a frame, and only compiling needs it. So a kernel is compiled once for each
kind of arguments into a piece of machine code that stands alone, and later runs just load that.
"""

import contextlib
import ctypes
import functools
import struct
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from codecfilt.core import memory, process
from codecfilt.core.errors import CodecfiltError
from codecfilt.kernels import machine_code
from codecfilt.kernels.source import KernelSource

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p)
# The memory that numba and LLVM need for the largest kernel. LLVM aborts the process if it cannot allocate.
_COMPILER_BYTES = 600 << 20
_compile_listeners: list[Callable[[], None]] = []


def on_first_compile(listener: Callable[[], None]) -> None:
    """Call `listener` once, just before the first kernel that is not in the disk cache is compiled."""
    _compile_listeners[:] = [listener]


@functools.cache
def _compiler() -> Any:
    memory.require(_COMPILER_BYTES)
    from codecfilt.kernels import compiler

    return compiler


class Entry(NamedTuple):
    """Holds one compiled form of a kernel."""

    function: Callable[[bytes], float]
    layout: struct.Struct


class Kernel(KernelSource):
    """Wraps a function for numba. Python can call it, and so can other kernels."""

    def __init__(self, function: Callable[..., Any], inlined: bool = False, allocates: bool = False) -> None:
        super().__init__(function, inlined, allocates)
        self._entries: dict[Hashable, Entry] = {}

    def __call__(self, *arguments: Any) -> Any:
        """Takes arrays, numbers and tuples of those. Releases the GIL. A result comes back as a float."""
        if self.allocates:
            return _compiler().dispatcher(self)(*arguments)
        words: list[Any] = []
        kinds = _flatten(arguments, words)
        entry = self._entries.get(kinds) or self._load(kinds, words)
        return entry.function(entry.layout.pack(*words))

    def _load(self, kinds: tuple[Any, ...], words: list[Any]) -> Entry:
        with process.lock_for(self):
            if kinds not in self._entries:
                store, key, symbol = self.store(), (kinds, machine_code.host()), self.symbol(kinds)
                address = machine_code.load(store.load(key) or b"", symbol)
                if not address:
                    address = machine_code.load(code := self._compiled(kinds, symbol), symbol)
                    if not address:
                        raise CodecfiltError(f"{symbol}: this kernel cannot be loaded; reinstall numba and llvmlite")
                    store.save(key, code)
                layout = struct.Struct("".join("d" if type(word) is float else "q" for word in words))
                self._entries[kinds] = Entry(_ENTRY(address), layout)
            return self._entries[kinds]

    def _compiled(self, kinds: tuple[Any, ...], symbol: str) -> bytes:
        from codecfilt.kernels import compile_helper

        with contextlib.suppress(IndexError):
            _compile_listeners.pop()()
        code = compile_helper.machine_code_of(self.function.__module__, self.function.__qualname__, kinds, symbol)
        return code or _compiler().machine_code_of(self, kinds, symbol)  # type: ignore[no-any-return]


class Packed:
    """Holds kernel arguments that are the same in many calls, so that they are flattened only once."""

    def __init__(self, *values: Any) -> None:
        self.values = values  # kept alive, since the flattened words hold only their addresses
        self.words: list[Any] = []
        self.kinds = _flatten(values, self.words)


def _flatten(values: tuple[Any, ...], words: list[Any]) -> tuple[Any, ...]:
    """Adds a word for each array or number to `words`, and returns their kinds.

    An array goes as its address: the kernel reads NumPy's own record of it, which is far quicker than asking here.
    """
    kinds: list[Any] = []
    for value in values:
        if isinstance(value, np.ndarray):
            words.append(id(value))
            kinds.append((value.dtype.char, value.ndim, value.flags.c_contiguous))
        elif type(value) is int or type(value) is bool or type(value) is float:
            words.append(value)
            kinds.append(type(value))
        elif type(value) is Packed:
            words += value.words
            kinds += value.kinds
        elif isinstance(value, tuple):
            kinds.append((type(value), _flatten(value, words)))
        else:
            kinds += _flatten((value.item(),), words)
    return tuple(kinds)


def kernel(function: Callable[..., Any]) -> Any:
    """Declare a loop. It may not allocate or raise: callers hand it scratch arrays."""
    return Kernel(function)


#: A piece of a kernel, inlined where it is used.
step: Callable[[Callable[..., Any]], Any] = functools.partial(Kernel, inlined=True)
#: A kernel that may allocate, call LAPACK and return anything, and whose sums may be reordered. It needs numba to run.
algebra_kernel: Callable[[Callable[..., Any]], Any] = functools.partial(Kernel, allocates=True)
