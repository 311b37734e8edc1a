"""A signal's handler raises in whatever code happens to run, and some code drops the exception."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import make

# The command line, which calls a function of this script once its output is open.
DISTURBED_COMMAND = """
import contextlib, pathlib, signal, sys, time, weakref
from codecfilt import cli
from codecfilt.core import files

def press(*_):
    signal.raise_signal(signal.SIGINT)

def in_a_destructor():
    type("Doomed", (), {"__del__": press})()

def in_a_weak_reference_callback():
    weakref.finalize(set(), press)

def in_code_that_catches_everything():
    with contextlib.suppress(BaseException):
        press()

def again_while_cleaning_up():
    try:
        press()
    finally:
        press()
        time.sleep(0.3)
        pathlib.Path("cleaned").touch()

def in_a_destructor_that_fails():
    type("Doomed", (), {"__del__": lambda self: 1 / 0})()
    press()

@contextlib.contextmanager
def disturbed(*arguments, **options):
    with atomic_file(*arguments, **options) as partial:
        disturb()
        for _ in range(100):  # stands for a long encode
            time.sleep(0.05)
        yield partial

disturb, atomic_file = globals()[sys.argv.pop(1)], files.atomic_file
files.atomic_file = disturbed
cli.main()
"""


def interrupted(how):
    """Return what the command printed, after checking that it stopped and left the earlier output alone."""
    Path("out.mkv").write_bytes(b"precious")
    words = ["denoise", make("in.y4m"), "out.mkv", "-y", "-q", "--filter", "none"]
    run = subprocess.run([sys.executable, "-c", DISTURBED_COMMAND, how, *words], capture_output=True, text=True)
    assert run.returncode == 130
    assert Path("out.mkv").read_bytes() == b"precious" and not list(Path().glob(".*partial*"))
    return run.stderr.strip()


@pytest.mark.parametrize("how", ["in_a_destructor", "in_a_weak_reference_callback", "in_code_that_catches_everything"])
def test_a_signal_stops_the_command_wherever_it_arrives(how):
    assert interrupted(how) == "codecfilt: interrupted"


def test_a_second_signal_does_not_cut_the_clean_up_short():
    assert interrupted("again_while_cleaning_up") == "codecfilt: interrupted"
    assert Path("cleaned").exists()


def test_other_errors_of_destructors_are_still_shown():
    assert "ZeroDivisionError" in interrupted("in_a_destructor_that_fails")
