"""Tuning of a whole process, which our own programs may do and the library may not."""

import ctypes
import gc
import os
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters


def keep_freed_memory() -> None:
    """glibc hands each freed frame back to the system, and the next one then costs a page fault per 4 kB."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_TRIM_THRESHOLD, 128 << 20)
        mallopt(_MMAP_THRESHOLD, 32 << 20)


def spare_start_up() -> None:
    """Call before the heavy imports."""
    # Our own threads fill the cores. Those of the BLAS library would only compete, and take time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # importing numba would otherwise set off a hundred collections
