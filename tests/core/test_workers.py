import threading

import pytest

from codecfilt.core.workers import Workers


def test_a_task_shares_its_own_work_without_waiting_for_a_busy_thread():
    workers, inner_done = Workers(2), threading.Event()

    def task(index):
        if index:
            return inner_done.wait(20)
        squares = workers.map(lambda number: number**2, range(4))
        inner_done.set()
        return squares

    assert workers.map(task, range(2)) == [[0, 1, 4, 9], True]


def test_a_stopped_job_starts_no_task_even_on_its_own_thread():
    workers = Workers(2)
    workers.close()
    with pytest.raises(InterruptedError):
        workers.map(abs, [1])
