"""Where tasks run: processes on this machine, or a Dask cluster that the user started."""

import collections
import concurrent.futures as futures
import time
from collections.abc import Collection, Iterator
from typing import Any, Protocol, TypeVar

from codecfilt.batching.worker_pool import WorkerPool
from codecfilt.core import parsing, system
from codecfilt.core.control import Control
from codecfilt.core.errors import CodecfiltError, UsageError
from codecfilt.core.notices import Notices
from codecfilt.core.process import release_memory

_CONNECT_SECONDS = 15
_WORKER_WAIT_SECONDS = 60
_CLUSTER_BACKLOG = 2  # tasks submitted for each slot, so that no worker waits for us


class Work(Protocol):
    """Can be sent to a worker, and may run twice."""

    def run(self) -> Any:
        """Return the outcome."""

    def failed(self, why: str) -> Any:
        """Return the outcome for a worker that has died."""


W = TypeVar("W", bound=Work)


class Runner(Protocol):
    #: The threads for each task; if negative, a worker's cores are shared among minus that many tasks.
    threads: int
    #: How many tasks run at once.
    slots: int

    def run(self, queue: collections.deque[W], control: Control) -> Iterator[tuple[W, Any]]:
        """Work through `queue`, which the caller may add to between outcomes."""

    def close(self) -> None: ...


def _failure(task: Work, error: BaseException) -> Any:
    why = f"its worker failed ({type(error).__name__}: {error}); try `codecfilt denoise` on it"
    if isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker":
        why = "its worker was killed, as the system does when memory runs out"
        why += "; try fewer --workers, or `codecfilt denoise` on it"
    return task.failed(why)


def _run_in_worker(task: Work) -> Any:
    system.keep_freed_memory()
    try:
        return task.run()
    finally:
        release_memory()


def _finished(running: Collection[futures.Future[Any]], when: str, control: Control) -> set[futures.Future[Any]]:
    while True:
        control.check()
        done, waiting = futures.wait(running, system.LONGEST_WAIT, when)
        if not waiting or (done and when == futures.FIRST_COMPLETED):
            return done


class LocalRunner:
    def __init__(self, workers: int | None, threads: int, notices: Notices) -> None:
        cores = system.available_cores()
        self.slots = min(workers or max(cores // (threads or 1), 1), cores, system.MOST_WORKERS)
        self.threads = min(threads or cores, cores // self.slots)
        if self.slots < (workers or 0) or self.threads < threads:
            notices.changed(
                "fewer_workers",
                f"this machine has {cores} cores, so it runs {self.slots} workers of {self.threads} threads",
            )
        self._pool = WorkerPool(self.slots)

    def run(self, queue: collections.deque[W], control: Control) -> Iterator[tuple[W, Any]]:
        running: dict[futures.Future[Any], W] = {}
        while queue or running:
            while queue and len(running) < self.slots:
                task = queue.popleft()
                running[self._submit(task)] = task
            done = _finished(running, futures.FIRST_COMPLETED, control)
            if any(isinstance(future.exception(), futures.BrokenExecutor) for future in done):
                done = _finished(running, futures.ALL_COMPLETED, control)
            for future in done:
                task = running.pop(future)
                if isinstance(future.exception(), futures.BrokenExecutor):
                    # A dead worker takes the pool with it. Each task gets a second try alone, which finds the culprit.
                    (future,) = _finished([self._submit(task)], futures.ALL_COMPLETED, control)
                error = future.exception()
                yield task, _failure(task, error) if error else future.result()

    def _submit(self, task: Work) -> Any:
        return self._pool.submit(_run_in_worker, task)

    def close(self) -> None:
        """Stop at once, since all that is worth keeping is on disk."""
        self._pool.close()


class ClusterRunner:
    """Dask's scheduler places the tasks, and runs them again when a worker is lost."""

    def __init__(self, address: str, threads: int) -> None:
        try:
            import distributed
        except ImportError as error:
            raise UsageError("--scheduler needs Dask; install codecfilt with its cluster extra") from error
        self._address, self._dask = address, distributed
        # older releases of Dask lack this error
        self._closed_error = getattr(distributed.client, "ClosedClientError", OSError)
        try:
            self._client: Any = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise CodecfiltError(
                f"{address}: no Dask scheduler answers there; start one with `dask scheduler`"
            ) from error
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
        except TimeoutError as error:
            self.close()
            raise CodecfiltError(f"{address}: the scheduler has no workers; start some with `dask worker`") from error
        slots: collections.Counter[str] = collections.Counter()
        for worker, count in self._client.nthreads().items():
            slots[worker.rpartition(":")[0]] += count
        self.slots = max(slots.total(), 1)
        self.threads = threads or -max(slots.values(), default=1)

    def run(self, queue: collections.deque[W], control: Control) -> Iterator[tuple[W, Any]]:
        running: dict[str, W] = {}
        finishing = self._dask.as_completed(loop=self._client.loop)
        try:
            while queue or running:
                room = _CLUSTER_BACKLOG * max(sum(self._client.nthreads().values()), 1)  # workers come and go
                while queue and len(running) < room:
                    task = queue.popleft()
                    future = self._client.submit(_run_in_worker, task, pure=False)
                    running[future.key] = task
                    finishing.add(future)
                while not finishing.has_ready():
                    control.check()
                    time.sleep(system.LONGEST_WAIT)
                for future in finishing.next_batch():
                    task = running.pop(future.key)
                    yield task, _failure(task, future.exception()) if future.status == "error" else future.result()
        except (OSError, futures.CancelledError, self._closed_error) as error:
            raise CodecfiltError(
                f"{self._address}: lost the scheduler; the same command goes on where this stopped"
            ) from error

    def close(self) -> None:
        self._client.close()


def threads_of_task(threads: int) -> int:
    """Return, on a worker, the count that `Runner.threads` stands for."""
    return threads if threads > 0 else max(system.available_cores() // -threads, 1)


def worker_count(workers: Any, scheduler: str | None) -> int | None:
    """Check --workers and --scheduler, and return the first."""
    count = None if workers is None else parsing.integer(workers, "--workers", 1)
    if scheduler and count:
        raise UsageError("--workers starts processes here, and --scheduler uses those of a cluster; leave one out")
    return count
