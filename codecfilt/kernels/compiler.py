"""Compiles kernels with numba. A run that finds them all in the cache never imports this."""

import contextlib
import functools
import pickle
import re
import sys
import types as python_types
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, register_jitable

from codecfilt.kernels import machine_code, simd_ir
from codecfilt.kernels.simd import Primitive
from codecfilt.kernels.source import KernelSource
from codecfilt.kernels.store import KernelStore

# error_model="numpy" drops the zero test on every division; _nrt=False drops reference counting on arrays.
_BARE = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_ALGEBRA = {"error_model": "numpy", "nogil": True, "fastmath": {"reassoc", "contract", "nsz"}}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# Offsets of these fields in NumPy's array object, in 8-byte words. They are part of its binary interface.
_DATA = object.__basicsize__ // 8
_SHAPE, _STRIDES = _DATA + 2, _DATA + 3
_WORD = ir.IntType(64)
# numba's functions take two pointers first: one for the result, and one for an exception.
_ENTRY = """
define double @"{symbol}"(ptr %words) {{
  %result = alloca double
  %error = alloca ptr
  %status = call i32 @{inner}(ptr %result, ptr %error, ptr %words)
  %value = load double, ptr %result
  ret double %value
}}
"""


@functools.cache
def dispatcher(kernel: KernelSource) -> Any:
    """Return the kernel as numba knows it."""
    source = kernel.function
    names = source.__code__.co_names
    scope = source.__globals__ | {
        name: _for_numba(source.__globals__[name], names) for name in names if name in source.__globals__
    }
    function = functools.wraps(source)(python_types.FunctionType(source.__code__, scope, None, source.__defaults__))
    if not kernel.allocates:
        # Unlike njit, this does not compile a step anew for each constant that it is called with.
        return register_jitable(forceinline=kernel.inlined, **_BARE)(function)
    compiled = numba.njit(**_ALGEBRA)(function)
    with contextlib.suppress(RuntimeError):  # with no writable folder, every run compiles
        compiled._cache = _AlgebraCache(function, kernel.store())
    return compiled


def _for_numba(value: Any, names: tuple[str, ...]) -> Any:
    """Return what a global of a function that uses `names` stands for."""
    if isinstance(value, KernelSource):
        return dispatcher(value)
    if isinstance(value, Primitive):
        return getattr(simd_ir, value.name)
    if isinstance(value, python_types.ModuleType) and value.__name__.startswith("codecfilt"):
        twin = python_types.ModuleType(value.__name__)
        vars(twin).update({name: _for_numba(vars(value)[name], ()) for name in names if name in vars(value)})
        return twin
    return value


def machine_code_of(kernel: KernelSource, kinds: tuple[Any, ...], symbol: str) -> bytes:
    """Return a C function `symbol` that takes the words of arguments of these `kinds`, and returns a double."""
    body, arguments = dispatcher(kernel), _unpacker(types.Tuple([_type_of(kind) for kind in kinds]))

    @numba.njit(types.float64(types.voidptr), **_BARE)
    def kernel_entry(words):  # type: ignore[no-untyped-def]
        return _as_double(body(*arguments(words)))

    text = kernel_entry.inspect_llvm(kernel_entry.signatures[0])
    inner = re.search(r'^define [^@]*@("?_ZN[^(]*kernel_entry[^(]*)\(', text, re.MULTILINE)
    assert inner is not None
    return machine_code.from_ir(text + _ENTRY.format(symbol=symbol, inner=inner[1]), symbol)


def _type_of(kind: Any) -> Any:
    if kind in _SCALARS:
        return _SCALARS[kind]
    if isinstance(kind[0], str):
        return types.Array(numba.from_dtype(np.dtype(kind[0])), kind[1], "C" if kind[2] else "A")
    return types.BaseTuple.from_types([_type_of(part) for part in kind[1]], kind[0])


def _unpacker(wanted: Any) -> Any:
    @intrinsic
    def unpack(typing: Any, words: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _value(context, builder, wanted, (_word(builder, args[0], index) for index in range(1 << 16)))

        return wanted(words), emit

    return unpack


def _word(builder: Any, address: Any, index: int) -> Any:
    cast = builder.inttoptr if address.type == _WORD else builder.bitcast
    return builder.load(builder.gep(cast(address, _WORD.as_pointer()), [_WORD(index)]))


def _value(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_value(context, builder, part, words) for part in kind])
    word = next(words)
    if not isinstance(kind, types.Array):
        return (
            builder.bitcast(word, ir.DoubleType())
            if kind == types.float64
            else context.cast(builder, word, types.int64, kind)
        )
    array = context.make_array(kind)(context, builder)
    shape, strides = (
        [_word(builder, _word(builder, word, at), axis) for axis in range(kind.ndim)] for at in (_SHAPE, _STRIDES)
    )
    data = builder.inttoptr(_word(builder, word, _DATA), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=_WORD(np.dtype(str(kind.dtype)).itemsize), meminfo=None
    )
    return array._getvalue()


@intrinsic
def _as_double(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.DoubleType()(0) if value == types.none else context.cast(builder, args[0], value, types.float64)

    return types.float64(value), emit


class _AlgebraCache(FunctionCache):
    """Caches algebra kernels in our own store.

    numba's cache checks only the time of a kernel's own module, and does not detect a damaged file.
    """

    def __init__(self, function: Any, store: KernelStore) -> None:
        super().__init__(function)
        self._store = store

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        stored = self._store.load((sig, machine_code.host(), numba.__version__, sys.version))
        return None if stored is None else self._impl.rebuild(target_context, pickle.loads(stored))

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            key = sig, machine_code.host(), numba.__version__, sys.version
            self._store.save(key, serialize.dumps(self._impl.reduce(data)))
