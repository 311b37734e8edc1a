"""An estimate of what many cores could do with the default effort at 1080p, from times taken on few.

A step that runs on one thread caps the speed, and so does the interpreter's lock, which all Python shares. The lock is
taken to be held for all user time outside the kernels. That overstates it: NumPy and FFmpeg let go of it too.
"""

import os
import time
from collections import Counter

from common import FOOTAGE, header, noisy_footage, row, run

import codecfilt
from codecfilt.core import system
from codecfilt.kernels import jit

FRAMES = 300
SERIAL_STEPS = ("decode", "motion", "noise")
kernel_calls = []


def time_kernels():
    """From here on, each call leaves its package and its processor time in `kernel_calls`."""
    load = jit.Kernel._load

    def load_timed(kernel, kinds, words):
        entry, package = load(kernel, kinds, words), kernel.function.__module__.split(".")[1]

        def timed(arguments):
            start, result = time.thread_time(), entry.function(arguments)
            kernel_calls.append((package, time.thread_time() - start))
            return result

        kernel._entries[kinds] = entry._replace(function=timed)
        return kernel._entries[kinds]

    jit.Kernel._load = load_timed


def milliseconds(source, threads):
    """For each frame: the time of each step, that of each package's kernels, and all user and system time."""
    kernel_calls.clear()
    before = os.times()
    timings = codecfilt.transcode(source, os.devnull, format="y4m", threads=threads).timings
    after, kernels, scale = os.times(), Counter(), 1000 / FRAMES
    for package, seconds in kernel_calls:
        kernels[package] += seconds * scale
    steps = {step: seconds * scale for step, seconds in timings.items()}
    return steps, kernels, (after.user - before.user) * scale, (after.system - before.system) * scale


def estimate(options, folder):
    source = noisy_footage(options.footage, folder / "noisy.y4m", FRAMES)
    milliseconds(source, 1)
    steps, kernels, _, _ = milliseconds(source, 1)
    header("step", "ms a frame", "of that under the lock", "caps the speed at, fps")
    for step in SERIAL_STEPS:
        row(step, steps[step], steps[step] - kernels[step], round(1000 / steps[step]), digits=1)
    row("filter, shared out in planes and strips", steps["filter"], steps["filter"] - kernels["stages"], "", digits=1)
    for threads in (8, 16):
        _, kernels, user, system = milliseconds(source, threads)
        spent, locked = user + system, user - kernels.total()
        row(f"all, with {threads} threads", spent, locked, round(1000 / max(locked, spent / threads)), digits=1)


if __name__ == "__main__":
    system.keep_freed_memory()  # as the command line does
    time_kernels()
    run(__doc__, {"estimate": estimate}, footage=FOOTAGE)
