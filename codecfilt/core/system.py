"""All that differs between Linux, macOS and Windows. No other module asks which one it runs on."""

import contextlib
import ctypes
import errno
import importlib
import math
import mmap
import os
import selectors
import signal
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO
from urllib.parse import unquote

WINDOWS = sys.platform == "win32"
#: The signals that ask a program to stop. `TERMINAL_SIGNALS` are those that a terminal sends to all its processes.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
TERMINAL_SIGNALS = [number for number in STOP_SIGNALS if number != signal.SIGTERM]
#: On Windows, Ctrl-C cannot interrupt a wait. So the main thread waits for at most this many seconds at a time.
LONGEST_WAIT = 0.1
#: Windows can wait for 63 things at once, and a process pool needs two for itself.
MOST_WORKERS = 61 if WINDOWS else sys.maxsize
#: The largest pipe buffer that Linux grants without privileges.
PIPE_BYTES = 1 << 20
#: For `subprocess.Popen`: a child that Ctrl-C does not reach. On Windows it gets a console of its own, unseen.
APART_FROM_TERMINAL = (
    {"creationflags": 0x0200 | 0x0800_0000} if WINDOWS else {"start_new_session": True}
)  # CREATE_NEW_PROCESS_GROUP and CREATE_NO_WINDOW
#: Whether `st_ctime` moves with each write. On Windows it is the time of creation.
HAS_CHANGE_TIME = not WINDOWS
#: For `mmap.mmap`: memory that counts against the same limits as that of `malloc`.
PRIVATE_MAPPING: dict[str, Any] = {} if WINDOWS else {"flags": mmap.MAP_PRIVATE}

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
_COPYFILE_XATTR = 1 << 2  # the flag with which macOS's copyfile copies extended attributes alone
_SHARING_VIOLATION, _STDOUT = 32, -11  # Windows's numbers
# Virus scanners and indexers hold a new file for a moment. These are the seconds between tries at renaming it.
_RENAME_PAUSES = (0.05, 0.1, 0.25, 0.6, 1.0) if WINDOWS else ()
# Seconds between looks into an empty pipe on Windows, which cannot wait for one. Longer would slow a busy pipe down.
_PIPE_LOOK_INTERVAL = 0.0002
# Those of Debian and Arch, of Red Hat, of SUSE, and of Alpine, the BSDs and macOS.
_CERTIFICATE_BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
)


# Memory and processors


def keep_freed_memory() -> None:
    """Stop glibc from returning freed frames to the system, which makes each new one page-fault every 4 kB."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_TRIM_THRESHOLD, 128 << 20)
        mallopt(_MMAP_THRESHOLD, 32 << 20)


def release_holes() -> None:
    """Return free heap pages to the system. glibc seldom reuses the gaps that FFmpeg's aligned buffers leave."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_cores() -> int:
    """Return the cores that we may use. A container may see all of a machine's cores and have a quota of a few."""
    return max(math.ceil(min(visible_cores(), cpu_quota())), 1)


def cpu_quota(groups: Path = Path("/proc/self/cgroup"), mounted: Path = Path("/sys/fs/cgroup")) -> float:
    """Return the tightest CPU limit on our control group or one above it, in cores.

    loky's `cpu_count` reads only the root group, and so misses a limit on a pod or on a systemd slice.
    """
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


# Child processes


def block_terminal_signals() -> None:
    """Keep `TERMINAL_SIGNALS` from the calling thread and the processes that it starts. Windows cannot do that."""
    if not WINDOWS:
        signal.pthread_sigmask(signal.SIG_BLOCK, TERMINAL_SIGNALS)


def start_resource_tracker() -> None:
    """Start the process that cleans up after `multiprocessing`. Windows has none."""
    if not WINDOWS:
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()


# FFmpeg's libraries


@contextlib.contextmanager
def ordinary_priority() -> Iterator[None]:
    """Restore normal scheduling after the block.

    As root, SVT-AV1 gives threads real-time priority, starving all others.
    """
    if sys.platform != "linux":
        yield
        return
    policy, priority = os.sched_getscheduler(0), os.sched_getparam(0)
    earlier = _thread_ids() - {threading.get_native_id()}
    try:
        yield
    finally:
        for thread in _thread_ids() - earlier | {threading.get_native_id()}:
            with contextlib.suppress(OSError):  # it has ended
                if os.sched_getscheduler(thread) in {os.SCHED_FIFO, os.SCHED_RR} - {policy}:
                    os.sched_setscheduler(thread, policy, priority)


def _thread_ids() -> set[int]:
    return set(map(int, os.listdir("/proc/self/task"))) if os.path.isdir("/proc/self/task") else set()


def linked_library(extension: str, name: str) -> ctypes.CDLL:
    """Return a library that a wheel's `extension` uses. Outside Windows, its functions are found through that."""
    bundled = Path(f"{Path(extension).parent}.libs").glob(f"{name}-*.dll")
    return ctypes.CDLL(str(next(bundled, extension)) if WINDOWS else extension)


def default_variable(name: str, value: str) -> None:
    """Set a variable for FFmpeg's libraries. On Windows they read the old C runtime's environment, not Python's."""
    value = os.environ.setdefault(name, value)
    if WINDOWS:
        ctypes.CDLL("msvcrt")._wputenv(f"{name}={value}")


# Pipes


def widen_pipe(descriptor: int) -> None:
    """Enlarge a pipe's buffer. At the default 64 kB, a 1080p frame costs 50 switches between processes."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, PIPE_BYTES)


def open_pipe(name: str) -> int:
    """Open a named pipe or a device for reading, without waiting for a writer."""
    return os.open(name, os.O_RDONLY | getattr(os, "O_BINARY" if WINDOWS else "O_NONBLOCK"))


def wait_for_input(descriptor: int, seconds: float) -> bool:
    """Return whether a read would not block, after waiting for at most `seconds`."""
    if not WINDOWS:
        # The default selector refuses plain files, and the `poll` of macOS refuses devices.
        with selectors.SelectSelector() if sys.platform == "darwin" else selectors.PollSelector() as selector:
            selector.register(descriptor, selectors.EVENT_READ)
            return bool(selector.select(seconds))
    handle, waiting = ctypes.c_void_p(importlib.import_module("msvcrt").get_osfhandle(descriptor)), ctypes.c_ulong()
    peek, deadline = ctypes.WinDLL("kernel32").PeekNamedPipe, time.monotonic() + seconds  # type: ignore[attr-defined]
    # `peek` fails at the end of the pipe, which also ends the wait
    while peek(handle, None, 0, None, ctypes.byref(waiting), None) and not waiting.value:
        if time.monotonic() > deadline:
            return False
        time.sleep(_PIPE_LOOK_INTERVAL)
    return True


def is_terminal(stream: TextIO) -> bool:
    if WINDOWS and stream.isatty():  # that holds for NUL too, but only a console has a mode
        handle = ctypes.c_void_p(importlib.import_module("msvcrt").get_osfhandle(stream.fileno()))
        return bool(ctypes.WinDLL("kernel32").GetConsoleMode(handle, ctypes.byref(ctypes.c_ulong())))  # type: ignore[attr-defined]
    return stream.isatty()


def is_closed_pipe(error: BaseException, target: str) -> bool:
    """Return whether writing `target` failed because its reader has gone. Windows calls that an invalid argument."""
    if WINDOWS and target == "-" and getattr(error, "errno", 0) == errno.EINVAL:
        kernel, written = ctypes.WinDLL("kernel32"), ctypes.c_ulong()  # type: ignore[attr-defined]
        kernel.GetStdHandle.restype = ctypes.c_ssize_t
        # A muxer's refusal has the same number, so we try writing nothing.
        return not kernel.WriteFile(ctypes.c_void_p(kernel.GetStdHandle(_STDOUT)), b"", 0, ctypes.byref(written), None)
    return isinstance(error, BrokenPipeError)


# Files and folders


def path_of_url(host: str, path: str) -> str:
    """Return the path of a file: URL. It begins with a slash."""
    if host not in ("", "localhost"):
        path = f"//{host}{path}"
    elif WINDOWS and path[2:3] == ":":
        path = path[1:]
    return path if os.path.exists(path) else unquote(path, errors="surrogateescape")


def is_in_use(path: str | Path) -> bool:
    """Return whether another program keeps this file from being replaced, as a player does on Windows."""
    if not WINDOWS:
        return False
    delete_access, share_all, open_existing = 0x1_0000, 7, 3
    kernel = ctypes.WinDLL("kernel32", use_last_error=True)  # type: ignore[attr-defined]
    kernel.CreateFileW.restype = ctypes.c_ssize_t
    handle = kernel.CreateFileW(os.fspath(path), delete_access, share_all, None, open_existing, 0, None)
    if handle == -1:
        return bool(ctypes.get_last_error() == _SHARING_VIOLATION)  # type: ignore[attr-defined]
    kernel.CloseHandle(ctypes.c_void_p(handle))
    return False


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Mark a file as being written, for `is_locked`. On Windows, `is_in_use` sees any file that is open."""
    with contextlib.ExitStack() as stack:
        if not WINDOWS:
            import fcntl

            with contextlib.suppress(OSError):  # some file systems have no locks
                fcntl.flock(stack.enter_context(path.open("rb")), fcntl.LOCK_EX)
        yield


def is_locked(path: str | Path) -> bool:
    if WINDOWS or not os.path.isfile(path):
        return False
    import fcntl

    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def certificate_bundle() -> str | None:
    """Return the file of the system's certificate authorities. FFmpeg finds those of Windows by itself."""
    import ssl

    places = (*_CERTIFICATE_BUNDLES, ssl.get_default_verify_paths().openssl_cafile)
    return None if WINDOWS else next(filter(os.path.isfile, places), None)


def replace(new: str | Path, target: str | Path) -> None:
    for pause in _RENAME_PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(new, target)
        time.sleep(pause)
    os.replace(new, target)


def take_over_access(path: Path, old: os.stat_result) -> None:
    """Give `path` the permissions of an older file, and as far as we may, its owner."""
    if WINDOWS:  # on Windows a file inherits its permissions from its folder
        return
    for owner in (old.st_uid, -1):  # others than root can still keep the group
        with contextlib.suppress(OSError):
            os.chown(path, owner, old.st_gid)
    mode = stat.S_IMODE(old.st_mode)
    # a set-user-ID bit must not pass to a file with another owner
    if not path.is_dir() and path.stat().st_uid != old.st_uid:
        mode &= ~(stat.S_ISUID | stat.S_ISGID)
    with contextlib.suppress(PermissionError):  # some file systems have no permissions to set
        os.chmod(path, mode)


def copy_access(source: Path, path: Path) -> list[str]:
    """Give `path` the owner, permissions and extended attributes of `source`, as far as we may.

    Return the names of the user's attributes that the file system of `path` refused.
    """
    refused = []
    if sys.platform == "linux":
        for name in _attribute_names(source):
            try:
                os.setxattr(path, name, os.getxattr(source, name))
            except OSError:  # the system's own, such as SELinux labels, may need privileges
                refused += [name] * name.startswith("user.")
    elif sys.platform == "darwin":
        failed = ctypes.CDLL(None).copyfile(os.fsencode(source), os.fsencode(path), None, _COPYFILE_XATTR)
        refused += ["of the Finder"] * bool(failed)
    take_over_access(path, source.stat())
    return refused


def _attribute_names(path: Path) -> list[str]:
    try:
        return os.listxattr(path)
    except OSError:  # its file system has none
        return []


def is_private(status: os.stat_result, installed: Path) -> bool:
    """Return whether only we, root or the owner of `installed` can have written a file or folder."""
    if WINDOWS:  # it has no such bits, and keeps each user's folders private
        return True
    owners = {0, os.getuid()}
    with contextlib.suppress(OSError):
        owners.add(installed.stat().st_uid)
    return status.st_uid in owners and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def can_write(folder: Path) -> bool:
    if not os.access(folder, os.W_OK):
        return False
    if WINDOWS:  # it says yes for every folder, so we must try
        try:
            (probe := folder / f"{os.urandom(6).hex()}.probe").touch()
            probe.unlink()
        except OSError:
            return False
    return True


def folder_for_c_library(preferred: Path) -> Path:
    """Return a new folder whose name any library can open. On Windows some, such as libvmaf, can open only ASCII."""
    places = [preferred]
    if WINDOWS and not str(preferred).isascii():
        places = [_short_name(preferred), *(Path(os.environ.get(name, "")) for name in ("PUBLIC", "ProgramData"))]
        places = [place for place in places if place.is_absolute() and str(place).isascii() and can_write(place)]
    return Path(tempfile.mkdtemp(prefix="codecfilt-", dir=places[0] if places else preferred))


def _short_name(path: Path) -> Path:
    """Return its DOS name, where the disk keeps those."""
    found = ctypes.create_unicode_buffer(1 << 15)
    ctypes.WinDLL("kernel32").GetShortPathNameW(str(path), found, len(found))  # type: ignore[attr-defined]
    return Path(found.value)
