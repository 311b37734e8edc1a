import compileall
import gc
import json
import tempfile
from collections import deque
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import codecfilt
from codecfilt.batching import run as batch
from codecfilt.batching import tasks
from codecfilt.core import process, system
from tests import support

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """So that no test meets the first run's wait. This comes before the workers start, or each would compile alike."""
    if not hasattr(session.config, "workerinput"):
        process.spare_start_up()  # the workers inherit one thread of BLAS, since they fill the cores themselves
        with tempfile.TemporaryDirectory() as folder:
            codecfilt.transcode(support.NOISY, Path(folder, "out.y4m"), tune_for="x264:23")
        compileall.compile_dir(codecfilt.__path__[0], quiet=2)  # under PYTHONDONTWRITEBYTECODE, each command would


@pytest.fixture(scope="module", autouse=True)
def process_tuned():
    gc.collect()
    gc.freeze()  # jobs collect between their trials, and need not go through all that the tests import and compile
    process.spare_start_up()  # as the command does, here and below
    system.keep_freed_memory()


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def growth_is_expected(request, monkeypatch):
    """The tests' clips are so small that most results are larger. Only tests marked `sizes` are warned of that."""
    if not request.node.get_closest_marker("sizes"):
        monkeypatch.setattr("codecfilt.search.size.warn_if_larger", lambda job, result: None)


@pytest.fixture
def small_planes_shared(monkeypatch):
    """Has mcwave use its threads on the tests' pictures, which are too small to be worth them."""
    monkeypatch.setattr("codecfilt.stages.mcwave.strips._LEAST_WORK", 1)


@pytest.fixture
def cli(capfd):
    """Runs a command in this process."""
    from codecfilt.cli import run

    def call(*arguments):
        capfd.readouterr()
        status = run([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        return support.Run(status, out, support.said(err))

    return call


class InlineRunner:
    """Spares the start of worker processes where they are not what is tested. Stops after `budget` tasks."""

    threads, slots, budget = 1, 1, None

    def __init__(self, *arguments):
        pass

    def run(self, queue: deque, control):
        for _ in range(self.budget or 10**6):
            if not queue:
                return
            task = queue.popleft()
            yield task, tasks.run_task(task) if isinstance(task, tasks.Task) else task.run()
        raise KeyboardInterrupt

    def close(self):
        pass


@pytest.fixture
def run(cli, monkeypatch):
    monkeypatch.setattr(batch, "LocalRunner", InlineRunner)

    def call(*arguments, budget=None):
        monkeypatch.setattr(InlineRunner, "budget", budget)
        done = cli("batch", *arguments, "--out-dir", "out", "--json", "-")
        return json.loads(done.out)["files"] if done.out else done

    return call
