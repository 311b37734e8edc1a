"""Compiling in a process of its own, one for each thread that asks.

There, threads do not wait for each other's turn at numba, and numba can be told not to optimise every step apart:
that takes half the time, and `machine_code` optimises the whole kernel anyway.
"""

import contextlib
import gc
import importlib
import os
import pickle
import subprocess
import sys
import threading
import weakref
from pathlib import Path
from typing import Any

_own = threading.local()


class _Helper:
    def __init__(self) -> None:
        paths = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), *sys.path]))
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NUMBA_OPT": "0", "NUMBA_DISABLE_JIT": "0", "PYTHONPATH": paths},
        )
        self.stop = weakref.finalize(self, _stop, self.process)


def _stop(process: Any) -> None:
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with contextlib.suppress(OSError):
            pipe.close()


def machine_code_of(module: str, name: str, kinds: tuple[Any, ...], symbol: str) -> bytes | None:
    """None if it did not work, for whatever reason. Compiling in this process then either works or says why."""
    if getattr(sys, "frozen", False) or not sys.executable:
        return None
    helper, _own.helper = getattr(_own, "helper", None), None  # one that is interrupted is not used again
    try:
        helper = helper or _Helper()
        helper.process.stdin.write(pickle.dumps((module, name, kinds, symbol)))
        helper.process.stdin.flush()
        code = pickle.load(helper.process.stdout)
    except (OSError, EOFError, pickle.PickleError):
        return None
    _own.helper = helper
    return bytes(code)


def _serve() -> None:
    gc.disable()  # it would take a sixth of the time, to free little
    compiler = importlib.import_module("codecfilt.dsp.compiler")
    # These two make numba emit machine code for every step, which is never run. If they go, only time is lost.
    codegen = importlib.import_module("numba.core.codegen")
    codegen.JITCodeLibrary._finalize_specific = codegen.JITCPUCodegen.set_env = lambda *arguments: None
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while True:
        module, name, kinds, symbol = pickle.load(sys.stdin.buffer)
        answers.write(
            pickle.dumps(compiler.machine_code_of(getattr(importlib.import_module(module), name), kinds, symbol))
        )
        answers.flush()


if __name__ == "__main__":
    _serve()
