"""Compiling in a process of its own, one for each thread that asks.

There, threads do not wait for each other's turn at numba, and numba can be told not to optimise every step apart:
that takes half the time, and `machine_code` optimises the whole kernel anyway.

A request goes to the helper's standard input. The answer comes in a file that is made for it alone, so nothing that
Python prints, and no answer to another request, can be taken for it.
"""

import contextlib
import gc
import importlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from pathlib import Path
from typing import Any

from codecfilt.core import system

# Seconds after which a helper is taken to hang. The largest kernel takes ten.
_PATIENCE = 90.0
# Seconds between looks for its answer, short against any compile.
_LOOK_INTERVAL = 0.005
# Seconds without a request after which a helper ends, and frees its 600 MB. A new one costs about a second.
_IDLE_SECONDS = 4.0

_own = threading.local()
_failed = threading.Event()  # Set once a helper has failed. No other is started, since it would fail in the same way.


class _Helper:
    def __init__(self) -> None:
        paths = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), *sys.path]))
        self.owner = os.getpid()
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(_IDLE_SECONDS)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=os.environ | {"NUMBA_OPT": "0", "NUMBA_DISABLE_JIT": "0", "PYTHONPATH": paths},
            **system.APART_FROM_TERMINAL,  # Ctrl-C on live input does not end the job, which may still need its kernels
        )
        weakref.finalize(self, _stop, self._process, self.owner)

    def ask(self, module: str, name: str, kinds: tuple[Any, ...]) -> tuple[str, bytes]:
        """Return the symbol of what it compiled, and the code."""
        with tempfile.TemporaryDirectory(prefix="codecfilt-") as folder:
            answer, deadline = Path(folder, "answer"), time.monotonic() + _PATIENCE
            self._process.stdin.write(pickle.dumps((module, name, kinds, str(answer))))
            while not answer.exists():
                if self._process.poll() is not None or time.monotonic() > deadline:
                    raise ChildProcessError("the helper gave no answer")
                time.sleep(_LOOK_INTERVAL)
            symbol, _, code = answer.read_bytes().partition(b"\n")
        return symbol.decode(), code


def _stop(process: Any, owner: int) -> None:
    if os.getpid() == owner:  # a forked child has a copy of its parent's helper
        process.kill()
        process.wait()
    with contextlib.suppress(OSError):
        process.stdin.close()


def _has_interpreter() -> bool:
    """In a frozen program, or inside a host such as a VapourSynth editor, `sys.executable` would start that again."""
    return not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith("python")


def machine_code_of(module: str, name: str, kinds: tuple[Any, ...], symbol: str) -> bytes | None:
    """Return the kernel's machine code from a helper process, or None if that failed for any reason.

    The caller then compiles in its own process, which either works or reports the cause.
    """
    if not _has_interpreter() or _failed.is_set() or not module.startswith("codecfilt."):
        return None
    helper, _own.helper = getattr(_own, "helper", None), None  # one that is interrupted is not used again
    try:
        answer = None
        if helper and helper.owner == os.getpid():
            with contextlib.suppress(OSError):  # the helper may have exited while it was idle
                answer = helper.ask(module, name, kinds)
        if answer is None:
            answer = (helper := _Helper()).ask(module, name, kinds)
    except (OSError, pickle.PickleError):
        _failed.set()
        return None
    _own.helper = helper
    answered, code = answer
    return code if answered == symbol else None  # the symbol differs if the source has changed since this process began


def _serve(idle_seconds: float) -> None:
    gc.disable()  # garbage collection would take a sixth of the time, and free little
    from codecfilt.kernels import compiler

    # These two numba methods emit machine code for every step, which is never run. If a later numba renames them,
    # compiling only gets slower.
    codegen = importlib.import_module("numba.core.codegen")
    codegen.JITCodeLibrary._finalize_specific = codegen.JITCPUCodegen.set_env = lambda *arguments: None
    while True:
        idle = threading.Timer(idle_seconds, os._exit, [0])
        idle.daemon = True
        idle.start()
        module, name, kinds, answer = pickle.load(sys.stdin.buffer)
        idle.cancel()
        kernel, partial = getattr(importlib.import_module(module), name), Path(f"{answer}.partial")
        symbol = kernel.symbol(kinds)
        partial.write_bytes(f"{symbol}\n".encode() + compiler.machine_code_of(kernel, kinds, symbol))
        partial.rename(answer)


if __name__ == "__main__":
    _serve(float(sys.argv[1]))
