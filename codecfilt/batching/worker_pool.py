"""Worker processes on this machine, which start and end cleanly whenever a signal arrives."""

import concurrent.futures as futures
import contextlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import loky
import psutil

from codecfilt.core import memory, system

# The longest wait for a pool's feeder thread. It ends at once, unless it is stuck sending a task to a killed worker.
_FEEDER_SECONDS = 2

# loky replaces a worker whose memory has grown by 300 MB, as after a large picture, and warns although nothing is lost.
warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")

T = TypeVar("T")


class WorkerPool:
    """loky's pool of processes, made anew when a worker's death has broken it."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._executor = _uninterrupted(_new_executor, workers)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the future of a call in a worker."""
        try:
            return _uninterrupted(self._executor.submit, function, *arguments)
        except futures.BrokenExecutor:
            broken, self._executor = self._executor, _uninterrupted(_new_executor, self._workers)
            _shut_down(broken)
            return _uninterrupted(self._executor.submit, function, *arguments)

    def close(self) -> None:
        """Kill the workers. This starts no thread, since it must work when memory has run out."""
        _shut_down(self._executor)


def _uninterrupted(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` on a thread of its own, where no signal handler can raise and leave loky's work half done.

    The processes that it starts inherit its blocked signals, so Ctrl-C cannot kill a worker that is still importing.
    """
    memory.require()  # for the thread
    with futures.ThreadPoolExecutor(1, initializer=system.block_terminal_signals) as thread:
        return thread.submit(function, *arguments).result()


def _new_executor(workers: int) -> Any:
    # Starting Python's tracker unblocks SIGINT on the calling thread. Left to loky, that would happen just before it
    # starts the first worker.
    system.start_resource_tracker()
    return loky.ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(os.getpid(),))


def _shut_down(executor: Any) -> None:
    """Kill the workers, and wait for the thread that sent them their tasks.

    loky does not wait for that daemon thread, which holds three of its semaphores. If the program exited while the
    thread released them, loky's resource tracker would report them as leaked.
    """
    calls = executor._call_queue
    executor.shutdown(kill_workers=True)
    if calls._thread:
        calls._thread.join(_FEEDER_SECONDS)


def _start_worker(parent_pid: int) -> None:
    parent = psutil.Process(parent_pid)

    def end_with_parent() -> None:
        """Exit when the parent does, even after kill -9, so that no worker goes on writing."""
        with contextlib.suppress(psutil.Error):
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(system.LONGEST_WAIT)
        os._exit(1)

    for number in system.TERMINAL_SIGNALS:  # Ctrl-C reaches all processes of a terminal, and the parent handles it
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
