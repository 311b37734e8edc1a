"""Telling a lack of memory from other failures. Libraries report it as damage or as a missing file, or hang on it."""

import contextlib
import errno
import importlib
import mmap
import sys
import threading
from collections.abc import Iterator
from types import ModuleType

from codecfilt.core import system
from codecfilt.core.errors import CodecfiltError, UsageError

# A failure with fewer free bytes than this is attributed to memory. Loading LLVM, the largest library, takes about this
# much.
_SCARCE_BYTES = 192 << 20
#: With less than this free, any small step may fail. It also holds a new thread's stack.
RESERVE_BYTES = 24 << 20
_WAY_OUT = "free some or raise the limit, or try fewer --threads, --effort fast or a smaller picture"


class OutOfMemory(CodecfiltError, MemoryError):
    """The job needs more memory than the process can get."""

    code = "out_of_memory"


def has_room(count: int) -> bool:
    """Return whether `count` more bytes can be allocated now. They are not touched, so that costs next to nothing."""
    try:
        mmap.mmap(-1, count, **system.PRIVATE_MAPPING).close()
    except (OSError, MemoryError):
        return False
    return True


def require(count: int = 0) -> None:
    """Raise MemoryError before a step that would crash or hang without `count` bytes."""
    if not has_room(count + RESERVE_BYTES):
        raise MemoryError


def raise_if_out_of_memory(error: BaseException | None, count: int = 0) -> None:
    """Raise MemoryError if `error`, which looks like damaged input, may be due to a lack of `count` bytes.

    The error alone does not tell. Decoders call a frame that they cannot allocate invalid, and demuxers ask for absurd
    amounts of memory where a size field is damaged.
    """
    require(max(count, _SCARCE_BYTES * isinstance(error, MemoryError)))


def start_thread(thread: threading.Thread) -> None:
    """Start a thread, or raise MemoryError. Python waits for ever for a thread that lacks the memory to start."""
    require()
    thread.start()


def import_module(name: str) -> ModuleType:
    """Import a module that may bring SciPy, whose BLAS tries for ever to allocate its buffer."""
    if name not in sys.modules:
        require(_SCARCE_BYTES)
    return importlib.import_module(name)


def _is_exhausted(failure: BaseException) -> bool:
    error: BaseException | None = failure
    while error is not None:
        if isinstance(error, MemoryError):
            return True
        if isinstance(error, OSError) and error.errno not in (None, errno.EAGAIN):
            return error.errno == errno.ENOMEM
        explained = isinstance(error, CodecfiltError) or isinstance(failure, UsageError)
        if not explained and not has_room(_SCARCE_BYTES):
            return True
        error = error.__cause__
    return False


@contextlib.contextmanager
def explained_failures(name: object) -> Iterator[None]:
    """Turn whatever a lack of memory causes in the job on `name` into one error that says so."""
    try:
        yield
    except OutOfMemory:
        raise
    except Exception as error:
        if not _is_exhausted(error):
            raise
        raise OutOfMemory(f"{name}: out of memory; {_WAY_OUT}") from error
