"""What the process is given, and its tuning, which our own programs may do and the library may not."""

import ctypes
import gc
import math
import os
import sys
import threading
from collections.abc import Hashable
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
_locks: dict[tuple[int, Hashable], threading.Lock] = {}


def lock_for(subject: Hashable) -> threading.Lock:
    """A forked child gets its own, since the thread that held its parent's is not there to let go."""
    return _locks.setdefault((os.getpid(), subject), threading.Lock())


def keep_freed_memory() -> None:
    """glibc hands each freed frame back to the system, and the next one then costs a page fault per 4 kB."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_TRIM_THRESHOLD, 128 << 20)
        mallopt(_MMAP_THRESHOLD, 32 << 20)


def release_memory() -> None:
    """Between tasks. PyAV's objects hold whole codecs in reference cycles, which count for nothing to the collector."""
    gc.collect()
    release_holes()


def release_holes() -> None:
    """glibc seldom reuses the place of one of FFmpeg's aligned buffers, so frames that are held long leave holes."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_cores() -> int:
    """A container may see all of a machine's cores, and be allowed the time of a few."""
    return max(math.ceil(min(visible_cores(), cpu_quota())), 1)


def cpu_quota(groups: Path = Path("/proc/self/cgroup"), mounted: Path = Path("/sys/fs/cgroup")) -> float:
    """In cores: the tightest limit on our control group or one above it, of either version."""
    least = math.inf
    for line in _text(groups).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        for folder in (mounted / controllers / part for part in (own, *own.parents)):
            words = " ".join(
                _text(folder / name) for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
            ).split()
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                least = min(least, int(words[0]) / int(words[1]))
    return least


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def spare_start_up() -> None:
    """Call before the heavy imports."""
    # Our own threads fill the cores. Those of the BLAS library would only compete, and take time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # the imports would otherwise set off dozens of collections
