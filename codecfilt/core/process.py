"""Locks that survive a fork, and process-wide settings that our commands make but the library must not."""

import gc
import os
import threading
from collections.abc import Hashable

from codecfilt.core import system

_locks: dict[tuple[int, Hashable], threading.Lock] = {}


def lock_for(subject: Hashable) -> threading.Lock:
    """Return the lock for `subject`. A forked child gets a new one, since the parent's may be held for ever there."""
    return _locks.setdefault((os.getpid(), subject), threading.Lock())


def release_memory() -> None:
    """Run the garbage collector.

    PyAV's small objects hold large codecs in reference cycles, and would stay for long.
    """
    gc.collect()
    system.release_holes()


def spare_start_up() -> None:
    """Make the process start faster. Call this before NumPy and numba are imported."""
    # Our own threads fill the cores. Those of the BLAS library would only compete, and take time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # the imports would otherwise set off dozens of collections
