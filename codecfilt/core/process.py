"""Locks that survive a fork; and the tuning of the process, which our own programs may do and the library may not."""

import gc
import os
import threading
from collections.abc import Hashable

from codecfilt.core import system

_locks: dict[tuple[int, Hashable], threading.Lock] = {}


def lock_for(subject: Hashable) -> threading.Lock:
    """A forked child gets its own, since the thread that held its parent's is not there to let go."""
    return _locks.setdefault((os.getpid(), subject), threading.Lock())


def release_memory() -> None:
    """Free what a task has left. PyAV's objects hold whole codecs in cycles, which the collector takes for small."""
    gc.collect()
    system.release_holes()


def spare_start_up() -> None:
    """Call before the heavy imports."""
    # Our own threads fill the cores. Those of the BLAS library would only compete, and take time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # the imports would otherwise set off dozens of collections
