"""How kernels are compiled and cached."""

import contextlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache

from codecfilt.dsp.kernel_store import KernelStore, source_hash

_NEWEST_KNOWN_NUMBA = (0, 68)  # the layout of its cache is private, so later ones get the plain cache

_compile_listeners: list[Callable[[], None]] = []
_listeners_lock = threading.Lock()


def on_first_compile(listener: Callable[[], None]) -> None:
    """Call `listener` once, just before the first kernel that is not in the disk cache is compiled."""
    _compile_listeners[:] = [listener]


class _Cache(FunctionCache):
    """numba's own files go by the time of a kernel's own module alone, and it trusts whatever it finds in them."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        name = f"{function.__module__}.{function.__name__}"
        self._store = KernelStore(self.cache_path, name, source_hash(Path(function.__code__.co_filename)))

    def _key(self, sig: Any, codegen: Any) -> Any:
        return sig, codegen.magic_tuple(), numba.__version__, np.__version__, sys.version

    def _load_overload(self, sig: Any, target_context: Any) -> Any:
        stored = self._store.load(self._key(sig, target_context.codegen()))
        return None if stored is None else self._impl.rebuild(target_context, stored)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full cache folder costs the next run its wait, and nothing else
            if self._impl.check_cachable(data):
                self._impl.locator.ensure_cache_path()
                self._store.save(self._key(sig, data.codegen), serialize.dumps(self._impl.reduce(data)))


def _without_bitcode(payload: Any) -> Any:
    """Beside its machine code, numba stores a kernel's bitcode for other kernels to link.

    Parsing that is most of the time of a load, and running the kernel needs only the names that it defines.
    """
    match payload:
        case ((name, "object", (machine_code, bytes(bitcode))), *rest):
            module = llvm.parse_bitcode(bitcode)
            names = [item.name for item in (*module.functions, *module.global_variables) if not item.is_declaration]
            outline = llvm.parse_assembly("\n".join(f'@"{symbol}" = global i8 0' for symbol in names if symbol))
            return ((name, "object", (machine_code, outline.as_bitcode())), *rest)
    return payload


class _LeanCache(_Cache):
    """Skips loading the compiler (0.3 s), which code that allocates nothing does not need in order to run."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        if numba.version_info.short <= _NEWEST_KNOWN_NUMBA:
            reduce = self._impl.reduce
            self._impl.reduce = lambda result: _without_bitcode(reduce(result))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        loaded = self._load_overload(sig, target_context)
        if loaded is None:
            with _listeners_lock:
                while _compile_listeners:
                    _compile_listeners.pop()()
        return loaded


def _cached(dispatcher: Any, cache: type[_Cache]) -> Any:
    with contextlib.suppress(RuntimeError, OSError):  # with no writable cache folder, or no source, every run compiles
        dispatcher._cache = cache(dispatcher.py_func)
    return dispatcher


# error_model="numpy" drops the zero test on every division; _nrt=False drops reference counting on arrays.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """A loop called from Python alone. It releases the GIL and may not allocate: callers hand it scratch arrays."""
    return _cached(numba.njit(**_OPTIONS)(function), _LeanCache)


def step(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, inlined where it is used."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def algebra_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that may allocate and call LAPACK, and whose sums may be reordered to vectorise."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    return _cached(numba.njit(**options)(function), _Cache)
