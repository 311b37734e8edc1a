import threading

import pytest

from codecfilt.dsp.workers import Load, Workers


@pytest.mark.parametrize(
    ("threads", "busy", "in_bursts", "shared"),
    [(1, 1, True, False), (2, 1, False, True), (2, 0.8, False, False), (2, 0.8, True, True), (3, 0.1, False, True)],
)
def test_work_is_shared_by_the_thread_that_sets_the_pace(monkeypatch, threads, busy, in_bursts, shared):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr("time.thread_time", lambda: now[0] * busy)
    load = Load(Workers(threads))
    for _ in range(50):
        now[0] += 0.01
        load.update(in_bursts)
    assert load.shared == shared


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
        Load(workers).map(abs, [1])
