"""Footage, and ways to look at results, that many tests share."""

import contextlib
import functools
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import av
import imageio_ffmpeg
import numpy as np
import pytest
import pywt.data
from scipy import ndimage

from codecfilt.core.frame import Frame
from codecfilt.core.system import WINDOWS
from codecfilt.dsp import canvas
from codecfilt.dsp.canvas import MARGIN

SAMPLES = Path(__file__).parent.parent / "samples"
NOISY, CLEAN = SAMPLES / "noisy.mp4", SAMPLES / "clean.mp4"
COMMAND = [sys.executable, "-m", "codecfilt"]
FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y"]
QUICK = {"filter": "none", "preset": "ultrafast"}
TONE = "-f lavfi -i sine=d=0.4:r=48000"


def needs_unix(what):
    return pytest.mark.skipif(WINDOWS, reason=f"it needs Unix's {what}")


class Run(NamedTuple):
    status: int
    out: str
    err: str


def said(text):
    """Without the line that a kernel's first use adds: which test meets that depends on their order and the cache."""
    return "".join(line for line in text.splitlines(keepends=True) if "compiling kernels" not in line)


def ffmpeg(words, *more):
    return subprocess.run([*FFMPEG, "-nostdin", *words.split(), *map(str, more)], check=True, capture_output=True)


def shell(line):
    """Commands with pipes between them, on any system."""
    with contextlib.ExitStack() as stack:
        processes = []
        for program, *words in map(shlex.split, line.split(" | ")):
            fed = processes[-1].stdout if processes else subprocess.DEVNULL
            command = [*{"codecfilt": COMMAND, "ffmpeg": FFMPEG}[program], *words]
            processes.append(stack.enter_context(subprocess.Popen(command, stdin=fed, stdout=subprocess.PIPE)))
        for process in processes[:-1]:
            process.stdout.close()
        assert [process.wait(120) for process in processes] == [0] * len(processes)


def link(target, name):
    """Symbolic where that is possible. Windows lets few users make those, and Wine makes none."""
    (os.link if WINDOWS else os.symlink)(target, name)


def make(name, words="", inputs="", size="96x64", seconds=0.4):
    """A small noisy test pattern at 25 frames a second. `inputs` are further ffmpeg inputs; `words` output options."""
    ffmpeg(
        f"-f lavfi -i testsrc=s={size}:r=25:d={seconds},format=yuv444p,noise=alls=12:allf=t "
        f"{inputs} -pix_fmt yuv420p {words}",
        f"file:{name}",
    )
    return str(name)


def describe(name):
    """What ffmpeg itself says of a file and its first frame."""
    command = [
        FFMPEG[0],
        "-hide_banner",
        "-noautorotate",
        "-i",
        f"file:{name}",
        "-vf",
        "showinfo",
        "-frames:v",
        "1",
        "-f",
        "null",
        "-",
    ]
    text = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace").stderr
    return text.partition("Stream mapping")[0] + "".join(line for line in text.splitlines(True) if "showinfo" in line)


def pictures(name, **options):
    with av.open(f"file:{name}", **options) as container:
        return list(container.decode(video=0))


def samples_of(picture):
    kind = np.uint8 if picture.format.components[0].bits <= 8 else np.uint16
    return [np.frombuffer(p, kind).reshape(p.height, -1)[:, : p.width].copy() for p in picture.planes]


def planes(name):
    return tuple(np.stack(plane) for plane in zip(*map(samples_of, pictures(name)), strict=True))


def times(name):
    return [picture.time for picture in pictures(name)]


def packets(name, kind="audio"):
    with av.open(f"file:{name}") as container:
        found = [
            (p.stream.index, float((p.pts or 0) * p.time_base), bytes(p))
            for p in container.demux()
            if p.size and p.stream.type == kind
        ]
    return sorted(found, key=lambda packet: packet[0])


def same(first, second):
    return all(np.array_equal(a, b) for a, b in zip(first, second, strict=True))


def frame_psnrs(a, b, peak=255):
    errors = ((a.astype(float) - b) ** 2).mean(axis=(-2, -1))
    return 10 * np.log10(peak**2 / np.maximum(errors, peak**2 / 1e6))


def psnr(a, b, peak=255):
    return float(np.mean(frame_psnrs(a, b, peak)))


@functools.cache
def photograph(name="camera"):
    """Kept away from black and white, so that added noise is not clipped."""
    return 48 + getattr(pywt.data, name)() * 0.62


@functools.cache
def _spline(name):
    return ndimage.spline_filter(photograph(name), mode="mirror")


def pan(count=12, size=(96, 128), step=(0.4, 1.3), name="camera", corner=(90, 160)):
    rows, columns = np.indices(size)
    places = ([rows + corner[0] + step[0] * t, columns + corner[1] + step[1] * t] for t in range(count))
    return np.array([ndimage.map_coordinates(_spline(name), place, mode="mirror", prefilter=False) for place in places])


def noisy(clean, sigma=10, seed=0, depth=8):
    levels = clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)
    return np.clip(np.rint(levels * 2 ** (depth - 8)), 0, 2**depth - 1).astype(np.uint8 if depth == 8 else np.uint16)


def coloured(luma):
    chroma = luma[:, ::2, ::2]
    return luma, 100 + chroma / 4, 160 - chroma / 4


def frames_of(luma, **fields):
    return [Frame((np.ascontiguousarray(plane),), **fields) for plane in luma]


def on_canvas(plane, dtype=np.int16):
    result = canvas.new_canvas(*plane.shape, dtype)
    inside(result, plane.shape)[:] = plane
    canvas.mirror_margins(result, *plane.shape, 0, plane.shape[0])
    return result


def inside(padded, shape):
    return padded[MARGIN : MARGIN + shape[0], MARGIN : MARGIN + shape[1]]


def stress_data(kind, shape, peak=canvas.PEAK, seed=0):
    rng = np.random.default_rng(seed)
    low, high = {"random": (0, peak), "near zero": (0, 8), "near peak": (peak - 8, peak), "extremes": (0, 1)}[kind]
    return rng.integers(low, high + 1, shape) * (peak if kind == "extremes" else 1)


STRESS = ("random", "near zero", "near peak", "extremes")


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)
