"""However a pool of workers ends, it prints nothing and leaves no semaphore behind."""

import os
import subprocess
import sys

import psutil
import pytest

from codecfilt.batching.worker_pool import WorkerPool
from codecfilt.core import memory, system

pytestmark = pytest.mark.skipif(system.WINDOWS, reason="Windows has neither process groups nor named POSIX semaphores")

# The program ends as abruptly as the command line may. loky's resource tracker reports whatever is left at that point.
PROGRAM = """
import collections, contextlib, os, signal, threading, time
import multiprocessing.connection
import loky.backend.fork_exec
from codecfilt.batching.runners import LocalRunner
from codecfilt.core import system
from codecfilt.core.control import Control
from codecfilt.core.notices import Notices

class Task:
    def run(self):
        return "done"

    def failed(self, why):
        return why

def around(owner, name, before=lambda *_: None, after=lambda *_: None):
    original = getattr(owner, name)

    def wrapped(*arguments, **options):
        before(*arguments)
        result = original(*arguments, **options)
        after(*arguments)
        return result

    setattr(owner, name, wrapped)

{preparation}

try:
    with contextlib.closing(LocalRunner(1, 1, Notices())) as runner:
        for _, outcome in runner.run(collections.deque([Task()]), Control()):
            print(outcome, flush=True)
except KeyboardInterrupt:
    print("interrupted", flush=True)
os._exit(0)
"""


def outputs(preparation):
    command = [sys.executable, "-c", PROGRAM.format(preparation=preparation)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **system.APART_FROM_TERMINAL)
    return done.stdout.split(), done.stderr


def test_a_feeder_thread_that_is_slow_to_end():
    preparation = """
def delay_feeder(_):
    if threading.current_thread().name == "QueueFeederThread":
        print("delayed", flush=True)
        time.sleep(0.3)
around(multiprocessing.connection.Connection, "close", before=delay_feeder)
"""
    assert outputs(preparation) == (["done", "delayed"], "")


@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"])
def test_a_signal_from_the_terminal_while_a_worker_starts(name):
    """The parent carries on here, so a worker or a tracker that died of the signal would show."""
    preparation = f"""
signal.signal(signal.{name}, lambda *_: print("signalled", flush=True))
around(loky.backend.fork_exec, "fork_exec", after=lambda *_: os.killpg(0, signal.{name}))
"""
    assert outputs(preparation) == (["signalled", "done"], "")


def test_an_interrupt_while_the_pool_starts_its_manager_thread():
    preparation = """
signal.signal(signal.SIGTERM, signal.default_int_handler)
def interrupt(thread):
    if thread.name == "ExecutorManagerThread":
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.3)
around(threading.Thread, "start", before=interrupt)
"""
    assert outputs(preparation) == (["interrupted"], "")


def test_a_pool_without_memory_refuses_tasks_and_still_kills_its_worker(monkeypatch):
    pool = WorkerPool(1)
    try:
        worker = pool.submit(os.getpid).result()
        monkeypatch.setattr(memory, "has_room", lambda count: False)
        with pytest.raises(MemoryError):
            pool.submit(os.getpid)
    finally:
        pool.close()
    assert not psutil.pid_exists(worker)
