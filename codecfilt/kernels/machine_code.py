"""Makes machine code for this CPU out of LLVM's IR, and loads it."""

import contextlib
import functools
import hashlib
import importlib.util
import os
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from codecfilt.core import memory, process


@functools.cache
def host() -> tuple[str, ...]:
    """Return all that machine code depends on besides its source. numba's variables can name another CPU."""
    cpu, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if cpu is None and features is None:
        with contextlib.suppress(RuntimeError):  # LLVM cannot tell on some systems
            features = llvm.get_host_cpu_features().flatten()
    # Kernels read NumPy's records of arrays, which lie behind Python's object header. Free threading doubles that.
    header = str(object.__basicsize__)
    versions = llvmlite.__version__, np.__version__, _numba_release()
    return llvm.get_process_triple(), cpu or llvm.get_host_cpu_name(), features or "", header, *versions


def _numba_release() -> str:
    """Return a hash of the file that holds numba's version, since importing numba would take too long."""
    spec = importlib.util.find_spec("numba")
    with contextlib.suppress(OSError, ValueError):
        return hashlib.sha256(Path(spec and spec.origin or "").with_name("_version.py").read_bytes()).hexdigest()[:12]
    return ""


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features = host()[:3]
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)


def from_ir(text: str, symbol: str) -> bytes:
    """Return the code optimised, with nothing but the function `symbol` and what that needs."""
    module, machine = llvm.parse_assembly(text, llvm.create_context()), _target_machine()
    for item in (*module.functions, *module.global_variables):
        if not item.is_declaration and item.name != symbol:
            item.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = True
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    # Loading code that calls what is not there would end the process.
    if missing := [f.name for f in module.functions if f.is_declaration and f.name.startswith(("numba", "NRT", "Py"))]:
        raise TypeError(f"a kernel needs {missing[0]} from numba's run time; make it an algebra_kernel")
    return bytes(machine.emit_object(module))


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())


def load(code: bytes, symbol: str) -> int:
    """Return the address of `symbol`, or 0 if `code` does not have it. The code stays for the life of the process."""
    if symbol.encode() + b"\0" not in code:
        return 0
    memory.require()  # LLVM aborts where it cannot allocate
    with process.lock_for(_engine):
        engine = _engine()
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return int(engine.get_function_address(symbol))
